"""One pass of time-evolving block decimation, at a fixed step and a fixed truncation."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.generator.order import choose_order, positions
from mpsepi.generator.pruning import pruned
from mpsepi.generator.trotter.gates import build_gates
from mpsepi.generator.trotter.multirate import Multirate, choose_periods
from mpsepi.generator.trotter.schedule import Step, TrotterSchedule
from mpsepi.generator.trotter.steady import SteadySchedule, first_level
from mpsepi.generator.trotter.varying import VaryingSchedule
from mpsepi.machine import Floats, Ints, require_memory
from mpsepi.runs.checkpoint import Checkpoint
from mpsepi.runs.clock import Clock, OutOfTime, ReplayClock
from mpsepi.runs.fingerprint import fingerprint
from mpsepi.runs.problem import Problem
from mpsepi.runs.replay import STATE_MEMORY, Replay
from mpsepi.solvers.tebd.absorbing_sets import Leak, absorbing_sets
from mpsepi.solvers.tebd.light_cone import cone_starts, largest_sum
from mpsepi.solvers.tebd.record import Place, Reading, Record
from mpsepi.state.core import Checks
from mpsepi.state.mps import algebra
from mpsepi.state.mps.kernels.split import DISCARDED, LOG_SCALE, SATURATED
from mpsepi.state.mps.storage import MPSState
from mpsepi.state.mps.truncation import Metric, Truncation
from mpsepi.state.mps.working import ROUNDING_CUTOFF, WorkingMPS, full_bond, prepared

TAIL_CUTOFF = 1e-50
_BYTES_A_GATE_ENTRY = 128.0  # The tables of gates have several matrices of d² × d².
_SLACK = 0.7  # At 1 the cutoff would feed on itself.
_PAIR_ENTRIES = 2**21  # Pair probabilities that one pass records.
_MOST_ANCHORS, _FEWEST_PAIRINGS = 32, 4
WHOLE_JOINT = 2**12
_SECONDS_A_CALL = 0.2  # Between two looks at the clock, and at Ctrl-C.
_UPDATES_A_BACKEND_CALL = 64


@dataclass(frozen=True)
class Trial:
    """Arrays run over the output times.

    `joints` are probabilities of pairs of nodes, and of every configuration if there are few. `saturated` says that the
    bond limit, not only the cutoff, discarded something. `dropped` is the probability that truncation may have moved
    within one node's light cone, by the last output; NaN if its checkpoint lacked that. A pass that is not `whole`
    ran out of time.
    """

    steps: Ints
    limit: Truncation
    marginals: Floats
    joints: Floats
    totals: Floats
    leaks: Floats
    bonds: Ints
    discarded: Floats
    saturated: bool
    dropped: float
    snapshots: Replay[Any]
    whole: bool


def update_seconds(d: int, bond: Floats | float) -> Floats:
    """The time of one compiled update, fitted on one core of a 2.4 GHz AMD EPYC."""
    return np.asarray(1e-6 * (0.4 + 0.008 * d**4 + (d * bond) ** 2 * (0.004 + (1.6e-4 + 3e-5 * d) * bond)))


class TEBD:
    """A problem laid out along a chain, ready for any number of passes. It needs two nodes or more.

    If `thrifty`, passes spend little on what matters little in absolute terms: weak far edges, and the tails of bonds
    that are not full; and nothing on interactions that cannot happen. Their steps must then be `coarsest`
    times a power of 2.
    """

    repeats = 1.0  # How often a pass goes over its intervals, for the progress shown.
    metric: Metric | None = None  # The one to try first, if not the network's own.

    def __init__(self, problem: Problem, backend: str | None = None, *, thrifty: bool = False) -> None:
        self.problem, self.backend, self.keeps_tails = problem, backend, problem.watch is not None
        self.n, self.d = problem.terms.space.n, problem.terms.space.d
        require_memory(_BYTES_A_GATE_ENTRY * self.d**4, f"An MPS of {self.d:,} compartments", "Use fewer stages.")
        given = problem.start.order if problem.order is None else problem.order
        self.order = choose_order(problem.terms.coupling) if given is None else given
        self.intervals, self.slack = np.diff(problem.times, prepend=0), _SLACK * thrifty
        # Periods need three passes: in the coarsest they may not read the same in both directions.
        steady = thrifty and problem.timing is None
        multirate = steady and first_level(self.intervals.max() * problem.terms.rate_scale) > 1
        periods = functools.partial(choose_periods, rate_scale=problem.terms.rate_scale) if multirate else None
        live = pruned(problem.terms, problem.start.state._marginals()) if steady else problem.terms
        self.left_out = sum(len(term.rates) for term in problem.terms.pairs) - sum(len(t.rates) for t in live.pairs)
        self.gates, self.checkpoint = build_gates(live, self.order, periods), Checkpoint()
        self.anew: set[Truncation] = set()  # Of passes that are not to be taken from the checkpoint.
        self.multirate = Multirate(self.gates, self.n)
        anchors = min(self.n - 1, _MOST_ANCHORS, max(1, _PAIR_ENTRIES // (len(problem.times) * self.n * self.d**2)))
        self._anchors = ((np.arange(anchors) + 0.5) * (self.n - 1) / anchors).astype(np.int64)
        self._outputs_a_pairing = math.ceil(
            len(problem.times) / max(_FEWEST_PAIRINGS, _PAIR_ENTRIES // (self.n * self.d**2))
        )
        self.sets = absorbing_sets(problem.terms)
        self.start = functools.cache(functools.partial(prepared, problem.start.mps(self.order)))

    @functools.cached_property
    def schedule(self) -> TrotterSchedule:
        """`order` and `gates` are those of the average network, from which timed contacts lead elsewhere."""
        if self.problem.timing is None:
            return SteadySchedule(self.multirate, self.order, self.intervals, self.problem.terms.rate_scale)
        return VaryingSchedule(self.problem.timing, self.order, self.problem.times)

    @property
    def first_level(self) -> int:
        return self.schedule.first_level

    @functools.cached_property
    def coarsest(self) -> Floats:
        """The steps in each interval at level 0."""
        return self.schedule.coarsest

    @functools.cached_property
    def updates_by_bond(self) -> Floats:
        return self.schedule.updates_by_bond

    @functools.cached_property
    def updates(self) -> int:
        return max(1, round(self.updates_by_bond.sum()))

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
    def _cone_starts(self) -> Ints:
        speeds = self.across_cuts(self.rates * np.diff(self.gates.sites)[:, 0])
        return cone_starts(speeds, float(self.problem.times[-1]))

    def dropped_from(self, working: WorkingMPS) -> float:
        """As in a `Trial`."""
        return working.limit.in_probability(largest_sum(working.dropped, self._cone_starts))

    def update_cost(self, max_bond: int) -> float:
        """The expected seconds of one update with every bond full. Progress is counted in steps times this."""
        return float(update_seconds(self.d, min(max_bond, full_bond(self.n, self.d))))

    def cutoff(self, enough: float) -> float:
        """The cutoff of a pass, given one that is enough for the tolerance in absolute terms.

        A tail lies below any such cutoff, and passes that all drop it would agree.
        """
        return TAIL_CUTOFF if self.keeps_tails else max(enough, ROUNDING_CUTOFF)

    @property
    def watched_outputs(self) -> dict[int, float]:
        """With their times. At time 0 the start itself is known."""
        return {index: time for index, time in enumerate(self.problem.times.tolist()) if time}

    def mps_at(self, run: Trial, index: int) -> algebra.MPS:
        """The distribution that a pass gives at an output time."""
        return self.problem.lumped_mps(run.snapshots[index].mps())

    def state_of(self, mps: algebra.MPS, index: int, error: float | None, checks: Checks | None = None) -> MPSState:
        """From an MPS at an output time."""
        return MPSState(self.problem.space, self.schedule.order_at(index), mps, error, checks)

    def memory(self, max_bond: int, busy: float = 1.0) -> float:
        """Bytes for the circuit, the working copy and the snapshots, if the share `busy` of the bonds is above 1."""
        bond = min(max_bond, full_bond(self.n, self.d))
        state = 8.0 * bond**2 * self.d * self.n * busy
        copies = min(2 * STATE_MEMORY, state * len(self.intervals)) + state * (self.checkpoint.path is not None)
        return 60.0 * self.updates + 8.0 * bond * self.n + state + 48.0 * (bond * self.d) ** 2 + copies

    def load(self, metric: Metric | None) -> None:
        """Call the kernels once with nothing to do, so that they are compiled."""
        working = WorkingMPS(self.start(metric)[0], Truncation(1, 0.0, metric), self.backend)
        working.apply(np.zeros((0, 4), dtype=np.int32), np.eye(self.d**2)[None])
        working.read(self._anchors[:0])
        working.all_within(self.sets[0][:0])

    def run(self, steps: Ints, limit: Truncation, margin: float, clock: Clock) -> Trial:
        """Raises DivergenceError once a probability leaves [−margin, 1 + margin]. Out of time, it stops short."""
        record = Record(lambda: (each.snapshot() for each, _ in self._advanced(steps, limit, margin, ReplayClock())))
        if self.checkpoint.path is not None:
            periods = self.gates.periods[self.gates.kinds]
            plan = self.schedule.fitted if isinstance(self.schedule, SteadySchedule) else self.schedule.grain
            entry = fingerprint(None, self.order, self.gates.sites, periods, plan, steps, limit, margin)
            entry = fingerprint(None, entry, self.left_out) if self.left_out else entry
            saved = None if limit in self.anew else self.checkpoint.saved(entry)
            record.restore(saved or {}, self.start(limit.metric)[0])
            self.checkpoint.keep(entry, record.arrays)
        try:
            for working, leak in () if record.ended else self._advanced(steps, limit, margin, clock, record):
                self._note(working, leak, margin, record)
            record.ended, record.place = True, None
        except DivergenceError as cause:
            record.failure, record.ended, record.place = str(cause), True, None
        except OutOfTime:
            if not record.readings:
                raise
        if record.failure:
            raise DivergenceError(record.failure)
        marginals, joints, totals, leaks, bonds, discarded, saturated, dropped = record.columns().values()
        truncated = discarded, bool(saturated[-1]), float(dropped[-1])
        return Trial(steps, limit, marginals, joints, totals, leaks, bonds, *truncated, record.snapshots, record.ended)

    def _note(self, working: WorkingMPS, leak: float, margin: float, record: Record) -> None:
        """Pairs are read at the last output, and at as many earlier ones as their memory allows."""
        paired = (len(self.intervals) - 1 - len(record.readings)) % self._outputs_a_pairing == 0
        marginals, pairs, total = working.read(self._anchors[: None if paired else 0])
        if not marginals.min() >= -margin:
            raise DivergenceError(f"a probability came out as {marginals.min():.3g}")
        small = self.problem.terms.space.has_at_most(WHOLE_JOINT)
        joints, tally = np.append(pairs, algebra.contracted(working.snapshot().mps()) if small else []), working.tally
        record.snapshots.append(working.snapshot() if working.size <= STATE_MEMORY else None, working.size)
        marginals = self.problem.lumped(marginals[positions(self.schedule.order_at(len(record.readings)))])
        truncated = tally[DISCARDED], bool(tally[SATURATED]), self.dropped_from(working)
        record.readings.append(Reading(marginals, joints, total, leak, working.bonds, *truncated))

    def _advanced(
        self, steps: Ints, limit: Truncation, margin: float, clock: Clock, record: Record | None = None
    ) -> Iterator[tuple[WorkingMPS, float]]:
        """The MPS at each output time, with what has leaked from its absorbing sets. A `record` keeps its place."""
        (start, log_scale), place = self.start(limit.metric), record and record.place
        working = WorkingMPS(place.state if place else start, limit, self.backend)
        working.tally[LOG_SCALE] = log_scale
        leak, gates_for = self.leak_from(working), self.gate_tables(working)
        walk = self.schedule.walk()
        if place:
            working.tally[:], working.cutoff, leak.least = place.tally, place.cutoff, place.least
            working.dropped[:] = place.dropped
        for output in range(place.output if place else 0, len(steps)):
            done = place.step if place and output == place.output else 0
            for number, step in itertools.islice(enumerate(walk(output, int(steps[output]), False)), done, None):
                if record and self.checkpoint.is_due:
                    so_far = working.tally.copy(), working.cutoff, leak.least, working.dropped.copy()
                    record.place = Place(output, number, working.snapshot(), *so_far)
                    self.checkpoint.write()
                self.step(working, step.circuit, gates_for(step), margin, clock)
                leak.step(step, working)
            yield working, leak.size

    def leak_from(self, working: WorkingMPS) -> Leak:
        used = slice(None if working.limit.metric else 0)
        return Leak(self.sets[0][used], self.sets[1][used], working)

    def gate_tables(self, working: WorkingMPS) -> Callable[[Step], Floats]:
        """From a step to its gates, as chains like this one take them.

        For tails each bond gets other last digits, so that rounding shows as a change between rungs.
        """
        plain = gates = np.zeros(0)

        def gates_for(step: Step) -> Floats:
            nonlocal plain, gates
            if step.gates is not plain:
                plain, gates = step.gates, working.in_basis(step.gates)
                if self.keeps_tails:
                    signs = np.random.default_rng(working.limit.max_bond).choice([-1.0, 1.0], gates.shape)
                    gates = np.where(np.isin(gates, (0, 1)), gates, gates + signs * np.spacing(gates))
            return gates

        return gates_for

    def step(self, working: WorkingMPS, circuit: Ints, gates: Floats, margin: float, clock: Clock) -> None:
        """One time step, in parts short enough to watch the clock."""
        seconds, before = self.update_cost(working.limit.max_bond), working.tally[DISCARDED]
        stride = max(1, int(_SECONDS_A_CALL / seconds)) if self.backend is None else _UPDATES_A_BACKEND_CALL
        for first in range(0, len(circuit), stride):
            clock.check()
            if not working.apply(part := circuit[first : first + stride], gates, margin):
                raise DivergenceError("the probabilities left the range from 0 to 1")
            clock.advance(seconds * len(part) / self.updates)
        working.relax(before, max(len(circuit), 1))


def pass_diagnostics(run: Trial) -> dict[str, Any]:
    """xarray variables."""
    return {
        "bonds": (("time", "cut"), run.bonds),
        "discarded_weight": ("time", run.discarded),
        "dropped_probability": run.dropped,
        "total_probability": ("time", run.totals),
        "leaked_probability": ("time", run.leaks),
        "steps": ("time", run.steps[: len(run.totals)].cumsum()),
        "max_bond": run.limit.max_bond,
        "cutoff": run.limit.cutoff,
    }
