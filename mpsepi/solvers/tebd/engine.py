"""One trial of time-evolving block decimation, at a fixed Trotter step and a fixed truncation."""

import itertools
import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.generator.order import positions
from mpsepi.generator.trotter.schedule import Step
from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence
from mpsepi.runs.clock import Clock
from mpsepi.solvers.engine import Engine, Reading, Record, Resolution, Tally, Unresolved
from mpsepi.solvers.tebd.absorbing_sets import Leak
from mpsepi.solvers.tebd.adjoint import Adjoint, Likelihood, Measures, posterior
from mpsepi.solvers.tebd.light_cone import largest_sum
from mpsepi.solvers.tebd.message import Message
from mpsepi.solvers.tebd.record import Place, arrays_of, restore
from mpsepi.state.mps import algebra
from mpsepi.state.mps.kernels.split import DISCARDED, SATURATED
from mpsepi.state.mps.products import overlap
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.mps.working import Snapshot, WorkingMPS, prepared
from mpsepi.state.starts import Start

if TYPE_CHECKING:
    from mpsepi.solvers.tebd.discretisation import TEBD

WHOLE_JOINT = 2**12  # Up to so many configurations, all their probabilities are compared.
_PAIR_ENTRIES = 2**21  # Pair probabilities that one trial records.
_MOST_ANCHORS, _POSTERIOR_ANCHORS, _FEWEST_PAIRINGS = 32, 6, 4
_SECONDS_A_CALL = 0.2  # Between two looks at the clock, and at Ctrl-C.
_UPDATES_A_BACKEND_CALL = 64


class TEBDEngine(Engine[Message]):
    """A forward snapshot is a `Snapshot`, and an adjoint one a `Likelihood`. Pairs are read from a few anchor sites."""

    def __init__(self, tebd: "TEBD", at: Resolution, clock: Clock) -> None:
        super().__init__(tebd.problem, tebd.stops, at, clock)
        self._tebd, self._schedule, self._backend = tebd, tebd.schedule, tebd.options.backend
        self._walk, self._measures = tebd.schedule.walk(), Measures(self.timeline)
        self._update_seconds = tebd.cost(at.limit.max_bond).seconds / tebd.updates
        self._plain = self._gates = np.zeros(0)
        self._record: Record | None = None
        n, stops, entries = tebd.n, len(self.timeline.times), tebd.n * tebd.d**2
        anchors = min(n - 1, _MOST_ANCHORS, max(1, _PAIR_ENTRIES // (stops * entries)))
        self._anchors = ((np.arange(anchors) + 0.5) * (n - 1) / anchors).astype(np.int64)
        self._stops_a_pairing = math.ceil(stops / max(_FEWEST_PAIRINGS, _PAIR_ENTRIES // entries))

    def start(self, initial: Start, stop: int = 0) -> Message:
        order, metric = self._schedule.order_at(stop - 1), self.at.limit.metric
        snapshot, log_scale = (
            self._tebd.start(metric) if initial is self.problem.start else prepared(initial.mps(order), metric)
        )
        return Message(snapshot, self.at.limit, order, self._backend, log_scale)

    def start_adjoint(self) -> Adjoint:
        order = self._schedule.order_at(self.timeline.last_seen)
        return Adjoint(self._measures, self.at.limit, self._tebd.metric, order, self._backend)

    def advance(self, vector: Message, stop: int, *, adjoint: bool = False) -> Message:
        steps = self._walk(stop, int(self.at.steps[stop]), adjoint)
        if isinstance(vector, Adjoint):
            for circuit, gates in vector.transposed(steps, stop):
                self.step(vector.working, circuit, gates)
            return vector
        working, checkpoint, leak = vector.working, self._tebd.checkpoint, self._leak(vector)
        for number, step in itertools.islice(enumerate(steps), vector.steps_done, None):
            if self._record is not None and checkpoint.is_due:
                so_far = working.tally.copy(), working.cutoff, leak.least, working.dropped.copy()
                self._record.place = Place(stop, number, working.snapshot(), *so_far)
                checkpoint.write()
            self._measures.follow(vector, stop, number, step.dt)
            self.step(working, step.circuit, self._gates_for(step, working))
            leak.step(step, working)
            vector.order = step.order
        vector.steps_done = 0
        return vector

    def step(self, working: WorkingMPS, circuit: Ints, gates: Floats) -> None:
        """One Trotter step, in parts short enough to watch the clock."""
        seconds, before = self._update_seconds, working.tally[DISCARDED]
        stride = max(1, int(_SECONDS_A_CALL / seconds)) if self._backend is None else _UPDATES_A_BACKEND_CALL
        for first in range(0, len(circuit), stride):
            self.clock.check()
            if not working.apply(part := circuit[first : first + stride], gates, self.at.margin):
                raise DivergenceError("the probabilities left the range from 0 to 1")
            self.clock.advance(seconds * len(part))
        working.relax(before, max(len(circuit), 1))

    def _gates_for(self, step: Step, working: WorkingMPS) -> Floats:
        """For tails each bond dimension gets other last digits, so that rounding shows as a change between them."""
        if step.gates is not self._plain:
            self._plain, self._gates = step.gates, (gates := working.in_basis(step.gates))
            if self._tebd.question.keeps_tails:
                signs = np.random.default_rng(working.limit.max_bond).choice([-1.0, 1.0], gates.shape)
                self._gates = np.where(np.isin(gates, (0, 1)), gates, gates + signs * np.spacing(gates))
        return self._gates

    def _leak(self, vector: Message) -> Leak:
        if vector.leak is None:
            sets, rates = (each[: None if self.at.limit.metric else 0] for each in self._tebd.absorbing)
            vector.leak = Leak(sets, rates, vector.working)
        return vector.leak

    def observe(self, vector: Message, evidence: Evidence, place: str) -> tuple[Message, float]:
        return vector, vector.absorb(evidence, place)

    def snapshot(self, vector: Message, *, adjoint: bool = False) -> Snapshot | Likelihood:
        return vector.likelihood() if isinstance(vector, Adjoint) else vector.working.snapshot()

    def restore(self, snapshot: Snapshot, stop: int) -> Message:
        return Message(snapshot, self.at.limit, self._schedule.order_at(stop), self._backend)

    def read(self, forward: Snapshot, backward: Likelihood | None, stop: int) -> MPSStorage:
        """A product is cut at a bond dimension that grows with the trial's, so that what it loses shows."""
        limit = replace(self.at.limit, max_bond=2 * self.at.limit.max_bond)
        return MPSStorage(self._schedule.order_at(stop), posterior(forward, backward, limit))

    def tally(self, vector: Message) -> Tally:
        """The size of what an adjoint vector discards is no probability."""
        working, saturated = vector.working, bool(vector.working.tally[SATURATED])
        dropped = working.limit.in_probability(largest_sum(working.dropped, self._tebd.light_cones))
        if isinstance(vector, Adjoint):
            return Tally(saturated=saturated, dropped=dropped)
        return Tally(vector.leaked, working.bonds, vector.discarded, saturated, dropped)

    def reading(self, vector: Message, stop: int) -> Reading:
        """Pairs are read at the last output, and at as many earlier ones as their memory allows."""
        outputs, working = len(self.timeline.outputs), vector.working
        paired = outputs and (outputs - 1 - stop) % self._stops_a_pairing == 0
        marginals, pairs, total = working.read(self._anchors[: None if paired else 0])
        small = outputs and self.problem.terms.space.has_at_most(WHOLE_JOINT)
        joints = np.append(pairs, algebra.contracted(working.snapshot().mps()) if small else [])
        return Reading(marginals[positions(self._schedule.order_at(stop))], joints, total)

    def posterior_reading(self, forward: Snapshot, backward: Likelihood | None, stop: int) -> tuple[Reading, float]:
        """Without forming the product."""
        mps, ones = forward.mps(), [np.ones((1, self._tebd.d, 1))] * self._tebd.n
        anchors = self._anchors[:: -(-len(self._anchors) // _POSTERIOR_ANCHORS)]
        filtered, later = overlap(mps, ones, anchors), None if backward is None else backward.mps()
        smoothed = filtered if later is None else overlap(mps, later, anchors)
        if smoothed.sign <= 0:
            raise Unresolved("the later evidence", False)
        joints = [smoothed.pairs, filtered.pairs]
        if self.problem.terms.space.has_at_most(WHOLE_JOINT):
            joints.append(whole := algebra.contracted(mps))
            joints.append((whole := whole * algebra.contracted(later or ones)) / whole.sum())
        marginals = np.array([smoothed.marginals, filtered.marginals])[:, positions(self._schedule.order_at(stop))]
        log_later = smoothed.log_size + (0.0 if backward is None else backward.log_scale)
        return Reading(marginals, np.concatenate([part.ravel() for part in joints]), 1.0), log_later

    def log_chances(self, vector: Message, stop: int, configurations: Ints) -> Floats:
        signs, logs = algebra.entries(vector.working.snapshot().mps(), configurations[:, vector.order])
        return np.where(signs > 0, logs, -np.inf)

    def resume(self, record: Record) -> Message:
        tebd, limit = self._tebd, self.at.limit
        if tebd.checkpoint.path is not None:
            self._record, entry = record, tebd.entry(self.at)
            restore(
                record, (limit not in tebd.anew and tebd.checkpoint.saved(entry)) or {}, tebd.start(limit.metric)[0]
            )
            tebd.checkpoint.keep(entry, lambda: arrays_of(record))
        if record.failure:
            raise DivergenceError(record.failure)
        if (place := record.place) is None:
            return self.start(self.problem.start)
        vector = self.restore(place.state, place.output - 1)
        working, vector.steps_done, self._leak(vector).least = vector.working, place.step, place.least
        working.tally[:], working.cutoff, working.dropped[:] = place.tally, place.cutoff, place.dropped
        return vector
