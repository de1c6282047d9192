"""A question laid out for TEBD: the nodes in an order along the MPS, their gates, and the Trotter schedule."""

import functools
from typing import Any, Self

import numpy as np

from mpsepi.generator.pruning import pruned
from mpsepi.generator.trotter.gates import build_gates
from mpsepi.generator.trotter.multirate import Multirate, choose_periods
from mpsepi.generator.trotter.schedule import TrotterSchedule
from mpsepi.generator.trotter.steady import SteadySchedule, first_level
from mpsepi.generator.trotter.varying import VaryingSchedule
from mpsepi.machine import Floats, Ints
from mpsepi.runs.checkpoint import Checkpoint
from mpsepi.runs.clock import Clock
from mpsepi.runs.fingerprint import fingerprint
from mpsepi.runs.method import Context, Forecast
from mpsepi.runs.options import Options
from mpsepi.runs.replay import STATE_MEMORY
from mpsepi.solvers.discretisation import Cost
from mpsepi.solvers.engine import TAIL_CUTOFF, Engine, Resolution
from mpsepi.solvers.mps.discretisation import MPSDiscretisation
from mpsepi.solvers.mps.forecast import rule_of_thumb, update_seconds
from mpsepi.solvers.question import Question
from mpsepi.solvers.tebd.engine import TEBDEngine
from mpsepi.state.mps.truncation import Metric, Truncation
from mpsepi.state.mps.working import ROUNDING_CUTOFF, full_bond

# The first suits most networks. The second, which favours low orders more, suits outbreaks that fill large trees.
_USUAL, _FOR_TREES = Metric(), Metric(weight=0.25, cap=0.01)
_LARGE_TREE, _FOR_LARGE_TREES = 256, Metric(weight=0.15, cap=0.01)


class TEBD(MPSDiscretisation):
    """Second-order Trotter steps of two-site gates, with swap gates for the edges between far sites.

    Where only absolute errors matter, trials spend little on weak far edges and on the tails of bonds that are not
    saturated, and nothing on interactions that cannot happen. Their steps must then be `coarsest` times a power of 2.
    """

    stable = True
    most_slack = 0.7  # At 1 the cutoff would feed on itself.

    def __init__(
        self, question: Question, options: Options, checkpoint: Checkpoint | None = None, order: Ints | None = None
    ) -> None:
        super().__init__(question, options, checkpoint, order)
        problem, terms = self.problem, self.problem.terms
        self.has_fallback = options.truncation == "covariance"
        self.parallel = self.has_fallback and options.backend is None
        self.slack = self.most_slack * (self.has_fallback and options.dt is None and not question.keeps_tails)
        steady = self.slack and problem.timing is None and not question.stops_at_every_step
        # Multirate splitting needs three trials: in the coarsest it may not read the same in both directions.
        multirate = steady and first_level(self.stops.intervals.max() * terms.rate_scale) > 1
        periods = functools.partial(choose_periods, rate_scale=terms.rate_scale) if multirate else None
        live = pruned(terms, problem.start.state.storage.marginals()) if steady else terms
        self._left_out = sum(len(term.rates) for term in terms.pairs) - sum(len(term.rates) for term in live.pairs)
        self.gates = build_gates(live, self.order, periods)
        self.multirate = Multirate(self.gates, self.n)
        # `order` and `gates` are those of the average network, from which timed contacts lead elsewhere.
        self.schedule: TrotterSchedule = (
            SteadySchedule(self.multirate, self.order, self.stops.intervals, terms.rate_scale)
            if problem.timing is None
            else VaryingSchedule(problem.timing, self.order, self.stops.times)
        )
        self.first_level, self.coarsest = self.schedule.first_level, self.schedule.coarsest

    def engine(self, at: Resolution, clock: Clock) -> Engine[Any]:
        """Plain SVD strays from the range of probabilities without diverging."""
        return TEBDEngine(self, at if at.limit.metric else at._replace(margin=np.inf), clock)

    def steps_for(self, dt: float) -> Floats:
        return self.schedule.steps_for(dt)

    @functools.cached_property
    def updates(self) -> int:
        return max(1, round(self.schedule.updates_by_bond.sum()))

    def cost(self, bond: float, busy: float = 1.0) -> Cost:
        """The bytes are for the circuit, the working MPS and the snapshots; twice over for each of two vectors."""
        bond, both = min(bond, full_bond(self.n, self.d)), self.question.directions > 1
        state = 8.0 * bond**2 * self.d * self.n * (1.0 if both else busy)
        copies = min(2 * STATE_MEMORY, state * len(self.stops.times)) + state * (self.checkpoint.path is not None)
        memory = 60.0 * self.updates + 8.0 * bond * self.n + state + 48.0 * (bond * self.d) ** 2 + copies
        return Cost(float(update_seconds(self.d, bond)) * self.updates, 4 * memory if both else memory)

    def forecast(self, context: Context) -> Forecast:
        updates = self.schedule.updates_by_bond
        return rule_of_thumb(self, context, lambda bonds: float(updates @ update_seconds(self.d, bonds)) + 3e-5)

    def truncation(self, bond: int, cutoff: float, fallback: bool = False) -> Truncation:
        """The fallback gets no slack, which can itself make a large correlated region diverge."""
        cutoff = TAIL_CUTOFF if self.question.keeps_tails else max(cutoff, ROUNDING_CUTOFF)
        return Truncation(
            bond, cutoff, self._metrics[fallback] if self.has_fallback else None, 0.0 if fallback else self.slack
        )

    @functools.cached_property
    def _metrics(self) -> tuple[Metric, Metric]:
        """The high orders of n correlated nodes add up to about exp(n · weight²), so a large tree wants a low weight.

        But an error feeds back along an edge by 1/weight. So that comes first only where infection goes one way.
        """
        terms, large = self.problem.terms, self.n >= _LARGE_TREE
        linked = (degrees := np.diff(terms.coupling.indptr))[degrees > 0]
        tree_like = len(linked) >= 30 and linked.mean() < 2.4 and np.mean(linked == 1) > 0.1
        if self.metric or self.options.dt is not None or not tree_like:
            return self.metric or _USUAL, _FOR_TREES
        if large and 3 * self._left_out > sum(len(term.rates) for term in terms.pairs):
            return _FOR_LARGE_TREES, _FOR_TREES
        return _FOR_TREES, _FOR_LARGE_TREES if self.slack and large else _USUAL

    @property
    def edges(self) -> Ints:
        return self.gates.sites

    def order_at(self, stop: int) -> Ints:
        return self.schedule.order_at(stop)

    def entry(self, at: Resolution) -> str:
        """A trial's name in a checkpoint."""
        periods, schedule = self.gates.periods[self.gates.kinds], self.schedule
        plan = schedule.fitted if isinstance(schedule, SteadySchedule) else schedule.grain
        entry = fingerprint(None, self.order, self.gates.sites, periods, plan, *at)
        return fingerprint(None, entry, self._left_out) if self._left_out else entry

    @property
    def plan(self) -> tuple[Ints, list[Ints]]:
        return self.order, self.schedule.grain

    @classmethod
    def like(cls, plan: tuple[Ints, list[Ints]], question: Question, options: Options) -> Self:
        tebd, grain = cls(question, options, None, plan[0]), plan[1]
        if list(map(len, grain)) == list(map(len, tebd.schedule.grain)):
            tebd.schedule.grain = grain
        return tebd
