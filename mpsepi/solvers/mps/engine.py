"""One trial on an MPS, at a fixed time step and a fixed truncation. A subclass says what a step does."""

import abc
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.generator.order import positions
from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence
from mpsepi.runs.clock import Clock
from mpsepi.solvers.engine import Engine, Reading, Record, Resolution, Tally, Unresolved
from mpsepi.solvers.mps.absorbing_sets import Leak, Timed
from mpsepi.solvers.mps.adjoint import Adjoint, Likelihood, Measures, posterior
from mpsepi.solvers.mps.archive import MPSArchive
from mpsepi.solvers.mps.light_cone import largest_sum
from mpsepi.solvers.mps.message import Message, remaining
from mpsepi.solvers.mps.record import Place, arrays_of, restore
from mpsepi.state.mps import algebra
from mpsepi.state.mps.kernels.split import SATURATED
from mpsepi.state.mps.products import overlap
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.mps.working import Snapshot, prepared
from mpsepi.state.starts import Start

if TYPE_CHECKING:
    from mpsepi.solvers.mps.discretisation import MPSDiscretisation

WHOLE_JOINT = 2**12  # Up to so many configurations, all their probabilities are compared.
_PAIR_ENTRIES = 2**21  # Pair probabilities that one trial records.
_MOST_ANCHORS, _POSTERIOR_ANCHORS, _FEWEST_PAIRINGS = 32, 6, 4
AnyStep = TypeVar("AnyStep", bound=Timed)


class MPSEngine(Engine[Message], Generic[AnyStep]):
    """A forward snapshot is a `Snapshot`, and an adjoint one a `Likelihood`. Pairs are read from a few anchor sites."""

    def __init__(self, layout: "MPSDiscretisation", at: Resolution, clock: Clock) -> None:
        super().__init__(layout.problem, layout.stops, at, clock)
        self._layout, self._backend, self._measures = layout, layout.options.backend, Measures(self.timeline)
        self._record: Record | None = None
        n, stops, entries = layout.n, len(self.timeline.times), layout.n * layout.d**2
        anchors = min(n - 1, _MOST_ANCHORS, max(1, _PAIR_ENTRIES // (stops * entries)))
        self._anchors = ((np.arange(anchors) + 0.5) * (n - 1) / anchors).astype(np.int64)
        self._stops_a_pairing = math.ceil(stops / max(_FEWEST_PAIRINGS, _PAIR_ENTRIES // entries))

    def start(self, initial: Start, stop: int = 0) -> Message:
        order, metric = self._layout.order_at(stop - 1), self.at.limit.metric
        snapshot, log_scale = (
            self._layout.start(metric) if initial is self.problem.start else prepared(initial.mps(order), metric)
        )
        return Message(snapshot, self.at.limit, order, self._backend, log_scale)

    def start_adjoint(self) -> Adjoint:
        order = self._layout.order_at(self.timeline.last_seen)
        return Adjoint(
            self._measures, self._layout.for_adjoint(self.at.limit), self._layout.metric, order, self._backend
        )

    @abc.abstractmethod
    def steps(self, stop: int, adjoint: bool) -> Iterable[AnyStep]:
        """Those of an interval, from last to first for the `adjoint`."""

    @abc.abstractmethod
    def take(self, vector: Message, step: AnyStep) -> None:
        """One step in place, under the transposed generator if the vector is an `Adjoint`."""

    def advance(self, vector: Message, stop: int, *, adjoint: bool = False) -> Message:
        steps = self.steps(stop, adjoint)
        if isinstance(vector, Adjoint):
            for step in remaining(self, vector, vector.following(steps, stop)):
                self.take(vector, step)
            return vector
        working, checkpoint, leak = vector.working, self._layout.checkpoint, self._leak(vector)
        for number, step in remaining(self, vector, enumerate(steps)):
            if self._record is not None and checkpoint.is_due:
                self._record.place = Place.of(stop, number, working, leak.least)
                checkpoint.write()
            self._measures.follow(vector, stop, number, step.dt)
            self.take(vector, step)
            leak.step(step, working)
        return vector

    def _leak(self, vector: Message) -> Leak:
        if vector.leak is None:
            sets, rates = (each[: None if self.at.limit.metric else 0] for each in self._layout.absorbing)
            vector.leak = Leak(sets, rates, vector.working)
        return vector.leak

    def observe(self, vector: Message, evidence: Evidence, place: str) -> tuple[Message, float]:
        return vector, vector.absorb(evidence, place)

    def snapshot(self, vector: Message, *, adjoint: bool = False) -> Snapshot | Likelihood:
        return vector.likelihood() if isinstance(vector, Adjoint) else vector.working.snapshot()

    def restore(self, snapshot: Snapshot, stop: int) -> Message:
        return Message(snapshot, self.at.limit, self._layout.order_at(stop), self._backend)

    def read(self, forward: Snapshot, backward: Likelihood | None, stop: int) -> MPSStorage:
        """A product is cut at a bond dimension that grows with the trial's, so that what it loses shows."""
        limit = replace(self.at.limit, max_bond=2 * self.at.limit.max_bond)
        return MPSStorage(self._layout.order_at(stop), posterior(forward, backward, limit))

    def read_adjoint(self, backward: Likelihood, stop: int) -> MPSStorage:
        return MPSStorage(self._layout.order_at(stop), backward.mps())

    def tally(self, vector: Message) -> Tally:
        """The size of what an adjoint vector discards is no probability."""
        working, saturated = vector.working, bool(vector.working.tally[SATURATED])
        length = largest_sum(working.dropped, self._layout.light_cones)
        faint = min(length, working.limit.cutoff * self._layout.updates * float(self.at.steps.sum()))
        dropped = working.limit.in_probability(length + (self._layout.at_a_hub - 1) * faint)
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
        return Reading(marginals[positions(self._layout.order_at(stop))], joints, total)

    def posterior_reading(self, forward: Snapshot, backward: Likelihood | None, stop: int) -> tuple[Reading, float]:
        """Without forming the product."""
        mps, ones = forward.mps(), [np.ones((1, self._layout.d, 1))] * self._layout.n
        anchors = self._anchors[:: -(-len(self._anchors) // _POSTERIOR_ANCHORS)]
        filtered, later = overlap(mps, ones, anchors), None if backward is None else backward.mps()
        smoothed = filtered if later is None else overlap(mps, later, anchors)
        if smoothed.sign <= 0:
            raise Unresolved("the later evidence", False)
        joints = [smoothed.pairs, filtered.pairs]
        if self.problem.terms.space.has_at_most(WHOLE_JOINT):
            joints.append(whole := algebra.contracted(mps))
            joints.append((whole := whole * algebra.contracted(later or ones)) / whole.sum())
        marginals = np.array([smoothed.marginals, filtered.marginals])[:, positions(self._layout.order_at(stop))]
        log_later = smoothed.log_size + (0.0 if backward is None else backward.log_scale)
        return Reading(marginals, np.concatenate([part.ravel() for part in joints]), 1.0), log_later

    def log_chances(self, vector: Message, stop: int, configurations: Ints) -> Floats:
        signs, logs = algebra.entries(vector.working.snapshot().mps(), configurations[:, vector.order])
        return np.where(signs > 0, logs, -np.inf)

    def archive(self) -> MPSArchive | None:
        if (checkpoint := self._layout.checkpoint).path is None:
            return None
        return MPSArchive(checkpoint, self._layout.entry(self.at), self, self._measures, self._leak)

    def resume(self, record: Record) -> Message:
        layout, limit = self._layout, self.at.limit
        if layout.checkpoint.path is not None:
            self._record, entry = record, layout.entry(self.at)
            restore(
                record,
                (limit not in layout.anew and layout.checkpoint.saved(entry)) or {},
                layout.start(limit.metric)[0],
            )
            layout.checkpoint.keep(entry, lambda: arrays_of(record))
        if record.failure:
            raise DivergenceError(record.failure)
        if (place := record.place) is None:
            return self.start(self.problem.start)
        vector = self.restore(place.state, place.output - 1)
        working, vector.steps_done, self._leak(vector).least = vector.working, place.step, place.least
        working.tally[:], working.cutoff, working.dropped[:] = place.tally, place.cutoff, place.dropped
        return vector
