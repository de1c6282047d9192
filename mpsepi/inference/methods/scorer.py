"""One MPS pass over the segments of a likelihood, at a fixed step and a fixed truncation."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from mpsepi.inference.methods.message import LOG_MARGIN, NOISE, EvidenceStepper, Message, Unresolved
from mpsepi.machine import Floats, Ints
from mpsepi.runs.clock import Clock
from mpsepi.runs.problem import Problem
from mpsepi.runs.replay import Replay
from mpsepi.runs.segments import Segment, Segments
from mpsepi.runs.timeline import Timeline
from mpsepi.solvers.tebd.engine import Trial
from mpsepi.state.mps import algebra
from mpsepi.state.mps.kernels.split import SATURATED
from mpsepi.state.mps.truncation import Truncation


@dataclass(frozen=True)
class Plan:
    """Settings that can be repeated at other rates: the node order, the course's grain, and each pass's weight, steps
    and truncation.
    """

    order: Ints
    grain: list[Ints]
    passes: tuple[tuple[float, Ints, Truncation], ...]


class Scorer(EvidenceStepper):
    """A pass's `marginals` are the running sum of the log-likelihood, from which `value` takes the whole.

    Two passes could agree on the total by chance, but hardly on every partial sum and on the last marginals, which
    are its `joints`.
    """

    def __init__(self, problem: Problem, timeline: Timeline, segments: Segments, backend: str | None) -> None:
        stops = segments.intervals.cumsum() if problem.timing is None else timeline.times[: len(segments.intervals)]
        super().__init__(replace(problem, times=stops), timeline, backend)
        self.intervals, self._segments = segments.intervals, segments

    def run(self, steps: Ints, limit: Truncation, margin: float, clock: Clock) -> Trial:
        counts, gates_for, walk, done = steps.tolist(), None, self.schedule.walk(), 0
        parts, bonds, leaked, discarded, saturated = [], np.ones(self.n - 1, dtype=np.int64), 0.0, 0.0, False
        dropped = 0.0
        for segment in self._segments.segments:
            message = self._message(segment, limit, self.schedule.order_at(done - 1))
            gates_for = gates_for or self.gate_tables(message.working)
            for stop, evidence in zip(segment.stops, segment.evidence, strict=True):
                leak = self.leak_from(message.working)
                for step in walk(done, counts[done], False):
                    self.step(message.working, step.circuit, gates_for(step), margin, clock)
                    leak.step(step, message.working)
                message.order, done = self.schedule.order_at(done), done + 1
                parts.append(segment.repeats * message.absorb(evidence, self.timeline.place(stop)))
                leaked = max(leaked, leak.size)
            if segment.ends:
                parts += list(self._of_ends(segment, message))
            bonds, discarded = np.maximum(bonds, message.working.bonds), max(discarded, message.discarded)
            saturated |= bool(message.working.tally[SATURATED])
            dropped = max(dropped, self.dropped_from(message.working))
        readings = LOG_MARGIN * np.cumsum(parts), message.marginals(), np.ones(1), np.array([leaked]), bonds[None]
        return Trial(steps, limit, *readings, np.array([discarded]), saturated, dropped, Replay(lambda: iter(())), True)

    def value(self, marginals: Floats) -> float:
        return float(marginals[-1]) / LOG_MARGIN + self._segments.constant

    def plan(self, passes: Iterable[tuple[float, Trial]]) -> Plan:
        return Plan(self.order, self.schedule.grain, tuple((weight, run.steps, run.limit) for weight, run in passes))

    def repeat(self, plan: Plan, clock: Clock) -> float:
        if list(map(len, plan.grain)) == list(map(len, self.schedule.grain)):
            self.schedule.grain = plan.grain
        work = sum(float(steps.sum()) * self.update_cost(limit.max_bond) for _, steps, limit in plan.passes)
        clock.begin(f"bond {plan.passes[-1][2].max_bond}", work)
        return sum(
            weight * self.value(self.run(steps, limit, 1.0 if limit.metric else np.inf, clock).marginals)
            for weight, steps, limit in plan.passes
        )

    def _message(self, segment: Segment, limit: Truncation, order: Ints) -> Message:
        if segment.start is None:
            return Message(self.start(limit.metric)[0], limit, order, self.backend)
        return Message.of_product(np.eye(self.d)[segment.start], limit, order, self.backend)

    def _of_ends(self, segment: Segment, message: Message) -> Floats:
        ends, counts = segment.end_table
        signs, logs = algebra.entries(message.working.snapshot().mps(), ends[:, message.order])
        if signs.min() <= 0:
            start = self.timeline.times[max(segment.stops[0] - 1, 0)]
            raise Unresolved(f"a snapshot that follows the state at time {start:g}", message.discarded < NOISE)
        return counts * logs
