"""A question laid out for TDVP: the nodes in an order along the MPS, the MPO, and the steps."""

import functools
import threading
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from mpsepi.generator.order import positions
from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats, Ints
from mpsepi.model.labels import Nodes
from mpsepi.runs.checkpoint import Checkpoint
from mpsepi.runs.clock import Clock, ReplayClock
from mpsepi.runs.fingerprint import fingerprint
from mpsepi.runs.method import Context, Forecast
from mpsepi.runs.options import Options
from mpsepi.runs.replay import STATE_MEMORY
from mpsepi.solvers.discretisation import Cost
from mpsepi.solvers.engine import TAIL_CUTOFF, Engine, Resolution
from mpsepi.solvers.mps.discretisation import MPSDiscretisation
from mpsepi.solvers.mps.forecast import rule_of_thumb
from mpsepi.solvers.question import Question
from mpsepi.solvers.tdvp.engine import OPENING, TDVPEngine
from mpsepi.solvers.tdvp.operator import MPO, Operator
from mpsepi.solvers.tdvp.schedule import Schedule
from mpsepi.solvers.tdvp.sweeps import Sweeps
from mpsepi.solvers.tdvp.update import Settings
from mpsepi.state.mps.truncation import Metric, Truncation
from mpsepi.state.mps.working import ROUNDING_CUTOFF, Snapshot, full_bond

_USUAL, _FALLBACK = Metric(weight=0.6), Metric(weight=0.25, cap=0.01)
_PRODUCTS, _PRODUCTS_FOR_TAILS = 5, 12  # In one exponential.
_SECONDS_A_FLOP, _SECONDS_A_SITE, _SECONDS_A_LAYOUT = 3e-11, 2e-5, 2e-4
_STRONG_CHANNELS = 6  # The others take next to no time in a product, unless tails matter.
_NARROW, _POWER_OF_WIDTH = 3.0, -0.25  # TEBD truncates at every swap gate, so beyond this width it needs larger bonds.
_MORE_STEPS = 2.0  # Than in the first attempt, on average.
_TIGHTEST_FOR_SINGLES = 3e-5
_MILD_HUB = 3.0  # A node's summed rates over the rate scale. Beyond it, long steps diverge and short ones are needed.


class TDVP(MPSDiscretisation):
    """A step is a sweep to the right and one back. It is exact where the bonds hold all that it leads to.

    So the error of a step goes with that of truncation, follows no power of the step, and is not extrapolated away.
    """

    first_level = 1
    extrapolates = False
    has_fallback = parallel = True

    def __init__(
        self, question: Question, options: Options, checkpoint: Checkpoint | None = None, order: Ints | None = None
    ) -> None:
        super().__init__(question, options, checkpoint, order)
        self.slack = 0.2 * (options.dt is None and not question.keeps_tails)
        self.schedule, self._mpos = Schedule(self.problem, self.stops), dict[int, tuple[Terms, MPO]]()
        self._building = threading.Lock()

    def mpo(self, terms: Terms) -> MPO:
        """Those of timed contacts are too many to keep."""
        if self.problem.timing is not None and self.problem.timing.recordings:
            return MPO(terms, self.order)
        with self._building:  # Two trials begin at once.
            if id(terms) not in self._mpos:
                self._mpos[id(terms)] = terms, MPO(terms, self.order)
            return self._mpos[id(terms)][1]

    def engine(self, at: Resolution, clock: Clock) -> Engine[Any]:
        return TDVPEngine(self, at, clock)

    @functools.cached_property
    def coarsest(self) -> Floats:
        return self.schedule.coarsest

    def steps_for(self, dt: float) -> Floats:
        return self.schedule.steps_for(dt)

    @functools.cached_property
    def updates(self) -> int:
        return 2 * (self.n - 1)

    @functools.cached_property
    def edges(self) -> Ints:
        ends = sparse.triu(self.problem.terms.coupling, format="coo")
        return np.sort(positions(self.order)[np.column_stack([ends.row, ends.col])], axis=1)

    @functools.cached_property
    def _channels(self) -> Floats:
        """A bound for each cut, without building the MPO: the nodes of the side on which fewer reach across."""
        (left, right), sites = self.edges.T, np.arange(self.n)
        last, first = sites.copy(), sites.copy()
        np.maximum.at(last, left, right)
        np.minimum.at(first, right, left)
        reaching = ((1 - np.bincount(last, minlength=self.n)), (np.bincount(first, minlength=self.n) - 1))
        products = sum(len(term.products(self.d)) for term in self.problem.terms.pairs)
        return np.asarray(2.0 * products * np.minimum(*(each.cumsum()[:-1] for each in reaching)))

    def _step_seconds(self, bonds: Floats) -> float:
        """Fitted on one core of a 2.6 GHz AMD EPYC."""
        d, channels, tails = self.d, self._channels, self.question.keeps_tails
        products, strong = (_PRODUCTS_FOR_TAILS, channels) if tails else (_PRODUCTS, channels.clip(0, _STRONG_CHANNELS))
        flops = 4 * bonds**3 * (d * (channels + d) + products * (d + 1) * (strong + d)) + 2 * (bonds * channels) ** 2
        return 2 * float((_SECONDS_A_SITE + _SECONDS_A_FLOP * flops).sum())

    def cost(self, bond: float, busy: float = 1.0) -> Cost:
        """The bytes are for the environments, the MPO, one update and the snapshots; twice over with an adjoint."""
        nearest_end = np.minimum(np.arange(1, self.n), np.arange(self.n - 1, 0, -1))
        bonds, channels = np.minimum(bond, float(self.d) ** np.minimum(nearest_end, 20)), self._channels + 1
        state, widest = 8.0 * self.d * float(bonds @ bonds), float(bonds.max()) ** 2
        held = 8.0 * channels @ (bonds**2 + 3 * channels + 6 * self.d**2) + 2000.0 * self.n + 4 * state
        memory = held + 8.0 * widest * (25 * self.d + 30 * self.d**2 + 3 * channels.max())
        memory += min(2 * STATE_MEMORY, state * len(self.stops.times))
        return Cost(self._step_seconds(bonds), self.question.directions * float(memory))

    def forecast(self, context: Context) -> Forecast:
        """With timed contacts it counts an MPO for each stretch between two changes, without listing them."""
        if (timing := self.problem.timing) is not None and timing.recordings:
            seconds = 8 * timing.changes * (self.cost(4).seconds + _SECONDS_A_LAYOUT * self.n)
            return Forecast(seconds, "or more, as every contact ends a step")
        width = float(self.across_cuts(np.ones(len(self.edges))).mean())
        openings = sum(map(len, self.schedule.grain)) if timing else 1 + sum(map(bool, self.stops.evidence))
        factor = _MORE_STEPS + (len(OPENING) - 2) * openings / max(2**self.first_level * self.coarsest.sum(), 1)
        terms = self.problem.terms
        factor *= max(terms.coupling.sum(axis=1).max() / max(_MILD_HUB * terms.rate_scale, 1e-300), 1.0) ** 2
        share = max(width / _NARROW, 1.0) ** _POWER_OF_WIDTH
        return rule_of_thumb(self, context, lambda bonds: factor * self._step_seconds(bonds), share)

    def truncation(self, bond: int, cutoff: float, fallback: bool = False) -> Truncation:
        cutoff = TAIL_CUTOFF if self.question.keeps_tails else max(cutoff, ROUNDING_CUTOFF)
        usual = Truncation(bond, cutoff, self.metric or _USUAL, self.slack)
        return replace(usual, metric=_FALLBACK, slack=0.0) if fallback else usual

    def room_for_singles(self, limit: Truncation) -> int:
        """For both factors of the largest product. None where single precision might show in the answer."""
        if not limit.slack or self.options.tol * self.question.adjoint_size < _TIGHTEST_FOR_SINGLES:
            return 0
        bond = min(limit.max_bond, full_bond(self.n, self.d))
        return int(2 * bond**2 * max(self.d**2, self._channels.max(initial=0) + 1))

    def load(self) -> None:
        state = Snapshot.of([np.eye(self.d, 1)[None]] * 2, True)
        idle = Operator(MPO(Terms(replace(self.problem.terms.space, nodes=Nodes("ab")), (), ()), np.arange(2)))
        settings = Settings(0.0, 0.0, 1.0, 1, 1.0, 1.0, 1.0)
        Sweeps(state, _USUAL.contrasts(self.d), ReplayClock().check).sweep(idle, settings, np.zeros(3))
        super().load()

    def entry(self, at: Resolution) -> str:
        return fingerprint(None, "tdvp", self.order, self.schedule.grain, *at)

    @property
    def plan(self) -> tuple[Ints, list[Ints]]:
        return self.order, self.schedule.grain

    @classmethod
    def like(cls, plan: tuple[Ints, list[Ints]], question: Question, options: Options) -> Self:
        tdvp = cls(question, options, None, plan[0])
        tdvp.schedule.hold(plan[1])
        return tdvp
