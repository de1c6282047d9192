"""A question laid out for TEBD: the nodes in an order along the MPS, their gates, and the Trotter schedule."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from mpsepi.generator.order import choose_order
from mpsepi.generator.pruning import pruned
from mpsepi.generator.trotter.gates import build_gates
from mpsepi.generator.trotter.multirate import Multirate, choose_periods
from mpsepi.generator.trotter.schedule import TrotterSchedule
from mpsepi.generator.trotter.steady import SteadySchedule, first_level
from mpsepi.generator.trotter.varying import VaryingSchedule
from mpsepi.machine import Floats, Ints, require_memory
from mpsepi.runs.checkpoint import Checkpoint
from mpsepi.runs.clock import Clock
from mpsepi.runs.fingerprint import fingerprint
from mpsepi.runs.method import Context, Forecast
from mpsepi.runs.options import Options
from mpsepi.runs.replay import STATE_MEMORY
from mpsepi.solvers.discretisation import Cost, Discretisation
from mpsepi.solvers.engine import TAIL_CUTOFF, Engine, Resolution
from mpsepi.solvers.question import Question, Trial
from mpsepi.solvers.tebd.absorbing_sets import absorbing_sets
from mpsepi.solvers.tebd.adjoint import posterior
from mpsepi.solvers.tebd.engine import TEBDEngine
from mpsepi.solvers.tebd.forecast import rule_of_thumb, update_seconds
from mpsepi.solvers.tebd.light_cone import cone_starts
from mpsepi.state.mps import algebra
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.mps.truncation import NO_LIMIT, Metric, Truncation, metric_for_counts
from mpsepi.state.mps.working import ROUNDING_CUTOFF, WorkingMPS, compressed, full_bond, prepared
from mpsepi.state.storage import Storage

_BYTES_A_GATE_ENTRY = 128.0  # The tables of gates have several matrices of d² × d².
# The first suits most networks. The second, which favours low orders more, suits outbreaks that fill large trees.
_USUAL, _FOR_TREES = Metric(), Metric(weight=0.25, cap=0.01)
_LARGE_TREE, _FOR_LARGE_TREES = 256, Metric(weight=0.15, cap=0.01)
_HEAVIEST = 2.0  # Under a higher weight, time steps need far larger bonds.
_SHARE_OF_ERROR = 1e-3  # The cutoff of a posterior state, whose bond would otherwise be the square of a trial's.
_PLAIN_CUTOFF = 1e-12


class TEBD(Discretisation):
    """Second-order Trotter steps of two-site gates, with swap gates for the edges between far sites.

    Where only absolute errors matter, trials spend little on weak far edges and on the tails of bonds that are not
    saturated, and nothing on interactions that cannot happen. Their steps must then be `coarsest` times a power of 2.
    """

    stable = truncates = True
    most_slack = 0.7  # At 1 the cutoff would feed on itself.
    metric: Metric | None = None  # The one to try first, if not the network's own.

    def __init__(
        self, question: Question, options: Options, checkpoint: Checkpoint | None = None, order: Ints | None = None
    ) -> None:
        super().__init__(question, options, checkpoint)
        problem, terms = self.problem, self.problem.terms
        require_memory(_BYTES_A_GATE_ENTRY * self.d**4, f"An MPS of {self.d:,} compartments", "Use fewer stages.")
        given = next((each for each in (order, problem.order, problem.start.order) if each is not None), None)
        self.order = choose_order(terms.coupling) if given is None else given
        self.has_fallback = options.truncation == "covariance"
        self.parallel = self.has_fallback and options.backend is None
        self.slack = self.most_slack * (self.has_fallback and options.dt is None and not question.keeps_tails)
        steady = self.slack and problem.timing is None
        # Multirate splitting needs three trials: in the coarsest it may not read the same in both directions.
        multirate = steady and first_level(self.stops.intervals.max() * terms.rate_scale) > 1
        periods = functools.partial(choose_periods, rate_scale=terms.rate_scale) if multirate else None
        live = pruned(terms, problem.start.state.storage.marginals()) if steady else terms
        self._left_out = sum(len(term.rates) for term in terms.pairs) - sum(len(term.rates) for term in live.pairs)
        self.gates = build_gates(live, self.order, periods)
        self.multirate, self.absorbing = Multirate(self.gates, self.n), absorbing_sets(terms)
        self.start = functools.cache(functools.partial(prepared, problem.start.mps(self.order)))
        if len(shares := np.array(question.timeline.large_counts)) > 1:  # The second reads what the first has set.
            self.metric = metric_for_counts(np.column_stack([shares, 1 - shares]), _HEAVIEST)
        # `order` and `gates` are those of the average network, from which timed contacts lead elsewhere.
        self.schedule: TrotterSchedule = (
            SteadySchedule(self.multirate, self.order, self.stops.intervals, terms.rate_scale)
            if problem.timing is None
            else VaryingSchedule(problem.timing, self.order, self.stops.times)
        )
        self.first_level, self.coarsest = self.schedule.first_level, self.schedule.coarsest

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.question, self.options, None, self.order)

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
        return rule_of_thumb(self, context)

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

    def load(self) -> None:
        metric = self.truncation(1, 0.0).metric
        working = WorkingMPS(self.start(metric)[0], Truncation(1, 0.0, metric), self.options.backend)
        working.apply(np.zeros((0, 4), dtype=np.int32), np.eye(self.d**2)[None])
        working.read(np.zeros(0, dtype=np.int64))
        working.all_within(self.absorbing[0][:0])

    def across_cuts(self, values: Floats) -> Floats:
        """For each cut, the sum of `values` over the gates that cross it."""
        left, right = self.gates.sites.T
        return (np.bincount(left, values, self.n) - np.bincount(right, values, self.n)).cumsum()[:-1]

    @functools.cached_property
    def rates(self) -> Floats:
        """The coupling of each gate's edge; 0 for a gate that only serves a node without edges."""
        return np.asarray(self.problem.terms.coupling[tuple(self.order[self.gates.sites].T)]).ravel()

    @property
    def width(self) -> int:
        """The most edges that cross one cut."""
        return int(self.across_cuts((self.rates > 0).astype(float)).max())

    @functools.cached_property
    def light_cones(self) -> Ints:
        speeds = self.across_cuts(self.rates * np.diff(self.gates.sites)[:, 0])
        return cone_starts(speeds, float(self.stops.intervals.sum()))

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

    def combined(
        self, trials: Sequence[tuple[float, Trial]], output: int, smoothed: bool, error: float | None
    ) -> Storage:
        if not self.question.has_evidence:
            return super().combined(trials, output, smoothed, error)
        weights, bond = [weight for weight, _ in trials], self.options.max_bond or NO_LIMIT
        cutoff = _PLAIN_CUTOFF if error is None else max(ROUNDING_CUTOFF, _SHARE_OF_ERROR * error)
        limit, last = Truncation(bond, cutoff), ROUNDING_CUTOFF
        if self.question.timeline.large_counts:  # Their high orders lie below any cutoff.
            marginals = sum(weight * trial.compared[output, 1 - smoothed] for weight, trial in trials)
            bond, last = min(bond, 2 * trials[-1][1].limit.max_bond), TAIL_CUTOFF
            limit = Truncation(bond, last, metric_for_counts(np.asarray(marginals)))
        order, parts = self.schedule.order_at(self.stops.outputs[output]), []
        for forward, backward in (self.question.pair(trial, output) for _, trial in trials):
            part = MPSStorage(order, posterior(forward, backward if smoothed else None, limit))
            parts.append(self.problem.lumped_storage(part).as_mps().tensors)
        return MPSStorage(order, compressed(algebra.weighted_sum(weights, parts), replace(limit, cutoff=last)))
