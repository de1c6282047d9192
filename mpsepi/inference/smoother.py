"""One pass of the filter and the smoother, at a fixed step and a fixed truncation.

Forward goes p, the distribution given the evidence so far. Backward goes b, the likelihood of the evidence still to
come, under the transposed gates. Their entrywise product is the posterior, and its sum is the same at every time.

    time   0 ──────── ● ──────── ● ──────── ● ────────▶      ● multiplies by an observation's likelihood
    p      ─────────────────▶ t
    b                         t ◀───────────

b is no distribution, so the chain holds m ⊙ b, for a product measure m near p, and the covariance rule applies again.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.generator.circuit import step_circuit
from mpsepi.inference.message import LOG_MARGIN, EvidenceStepper, Message, Unresolved
from mpsepi.inference.timeline import Timeline
from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence
from mpsepi.solvers.clock import Clock
from mpsepi.solvers.problem import Problem
from mpsepi.solvers.replay import Checkpoints, Replay
from mpsepi.solvers.tebd import WHOLE_JOINT, Pass, step_length
from mpsepi.state import trains
from mpsepi.state.chain import Snapshot
from mpsepi.state.products import multiplied_within, overlap
from mpsepi.state.split import CROWDED
from mpsepi.state.update import Metric, Truncation

_FLOOR = 0.1  # The least share of m outside a node's likeliest compartment.
_BACKWARD = Metric(weight=1.0)  # Evidence on many nodes lives in the high orders, which a lower weight would drop.
_MEASURES = 16  # How often m follows p.
_ANCHORS = 6
_AS_JOINT = 2 * LOG_MARGIN  # The log-likelihood is compared as the last joint, and joints count half.
_OBSERVATIONS_A_TOL = 20  # The log-likelihood's error grows with their number, and the posterior's does not.


@dataclass(frozen=True)
class Halves:
    """p and m ⊙ b at one time. After the last observation b is 1, and `backward` is None."""

    forward: Snapshot
    backward: Snapshot | None = None
    measure: Floats | None = None

    def likelihood(self) -> trains.Train | None:
        if self.backward is None or self.measure is None:
            return None
        return [tensor / row[:, None] for tensor, row in zip(self.backward.train(), self.measure, strict=True)]

    def posterior(self, limit: Truncation) -> trains.Train:
        forward, later = self.forward.train(), self.likelihood()
        if later is None:
            return forward
        return multiplied_within(forward, later, overlap(forward, later).marginals, limit).train

    @property
    def size(self) -> int:
        return sum(half.store.nbytes for half in (self.forward, self.backward) if half is not None)


class Smoother(EvidenceStepper):
    """A pass's marginals are `[output, smoothed or filtered, node, compartment]`, and its snapshots are `Halves` from
    the last output to the first. The log-likelihood's error is the estimate over `log_weight`.
    """

    def __init__(self, problem: Problem, timeline: Timeline, backend: str | None) -> None:
        super().__init__(replace(problem, times=timeline.times), timeline, backend)
        self._asked = range(len(timeline.outputs))[-len(problem.times) :]
        self.log_weight = 1 / max(1, len(timeline.factors) / _OBSERVATIONS_A_TOL)
        steps = self.steps_for(1 / (problem.terms.pace or 1e-300))
        self.repeats = 1 + float(steps[timeline.outputs[0] + 1 : timeline.last_seen + 1].sum() / max(steps.sum(), 1))

    def memory(self, max_bond: int, busy: float = 1.0) -> float:
        return 4 * super().memory(max_bond)

    @functools.cached_property
    def circuit_by_edge(self) -> Ints:
        """The step reads the same in both directions, so its transpose is the step with each gate transposed."""
        by_edge = replace(self.gates, kinds=1 + np.arange(len(self.gates.kinds)))
        return step_circuit(by_edge, self.schedule.trips(self.schedule.periods))

    def run(self, steps: Ints, limit: Truncation, margin: float, clock: Clock) -> Pass:
        course = _Course(self, steps, limit, margin, clock)
        again = functools.partial(_Course, self, steps, limit, margin)
        snapshots = Replay(lambda: (halves for halves, _ in again(Clock(np.inf, None)).halves()))
        readings = []
        for halves, log_later in course.halves():
            snapshots.append(halves, halves.size)
            readings.append(self._read(halves, log_later, margin))
        marginals, joints, logs_later = (np.array(part[::-1]) for part in zip(*readings, strict=True))
        log_earlier, leaks, bonds, discarded = map(np.array, zip(*course.forward_readings, strict=True))
        mismatch = (log_earlier + logs_later - course.log_likelihood) * self.log_weight
        return Pass(
            np.diff(steps.cumsum()[self.timeline.outputs], prepend=0),
            limit,
            marginals,
            np.append(joints, course.log_likelihood * self.log_weight * _AS_JOINT),
            np.exp(np.minimum(mismatch, 100)),
            leaks,
            bonds,
            discarded,
            course.crowded,
            snapshots,
            True,
        )

    @property
    def watched_outputs(self) -> Sequence[int]:
        return self._asked

    def halves_at(self, run: Pass, index: int) -> Halves:
        return run.snapshots[len(self.timeline.outputs) - 1 - index]

    def train_at(self, run: Pass, index: int) -> trains.Train:
        """The product is cut at a bond that grows with the pass's, so that what it loses shows between rungs."""
        return self.halves_at(run, index).posterior(replace(run.limit, max_bond=2 * run.limit.max_bond))

    def log_likelihood(self, run: Pass) -> float:
        return float(run.joints[-1]) / self.log_weight / _AS_JOINT + self.timeline.log_scale

    def _read(self, halves: Halves, log_later: float, margin: float) -> tuple[Floats, Floats, float]:
        """Marginals, joints, and the logarithm of the later evidence's probability."""
        forward, ones = halves.forward.train(), [np.ones((1, self.d, 1))] * self.n
        anchors = self._anchors[:: -(-len(self._anchors) // _ANCHORS)]
        filtered, later = overlap(forward, ones, anchors), halves.likelihood()
        smoothed = filtered if later is None else overlap(forward, later, anchors)
        if smoothed.sign <= 0:
            raise Unresolved("the later evidence", False)
        marginals = np.array([smoothed.marginals, filtered.marginals])[:, self.site_of]
        if not marginals.min() >= -margin:
            raise DivergenceError(f"a probability came out as {marginals.min():.3g}")
        joints = [smoothed.pairs, filtered.pairs]
        if self.problem.terms.space.has_at_most(WHOLE_JOINT):
            joints.append(whole := trains.contracted(forward))
            joints.append((whole := whole * trains.contracted(later or ones)) / whole.sum())
        return marginals, np.concatenate([part.ravel() for part in joints]), log_later + smoothed.log_size


class _Course:
    """The working state of one pass."""

    def __init__(self, smoother: Smoother, steps: Ints, limit: Truncation, margin: float, clock: Clock) -> None:
        self._smoother, self._timeline, self._steps = smoother, smoother.timeline, steps.tolist()
        self._limit, self._margin, self._clock = limit, margin, clock
        self._measures: dict[tuple[int, int], Floats] = {}  # By stop and step: the m that holds from there on.
        self.forward_readings: list[tuple[float, float, Ints, float]] = []
        self.log_likelihood, self.crowded = 0.0, False

    def halves(self) -> Iterator[tuple[Halves, float]]:
        """From the last output to the first, with the logarithm of the factor that is taken out of b."""
        trail = Checkpoints(lambda k, start: self._forward(k, start, False), lambda each: each.store.nbytes)
        for snapshot in self._forward(-1, self._smoother.start(self._limit.metric)[0], True):
            trail.append(snapshot)
        for snapshot, (backward, measure, log_scale) in zip(trail.backwards(), self._backward(), strict=True):
            yield Halves(snapshot, backward, measure), log_scale

    def _forward(self, output: int, start: Snapshot, first_time: bool) -> Iterator[Snapshot]:
        """The snapshots at the outputs after this one. The first time through, all else is recorded too."""
        smoother, timeline = self._smoother, self._timeline
        message = Message(start, self._limit, smoother.site_of, smoother.backend)
        gates_for, leaked, due = smoother.gate_tables(message.chain), 0.0, timeline.times[timeline.outputs[0]]
        reports, span = np.bincount(timeline.outputs[output + 1 :], minlength=len(timeline.times)), self._span()
        if output >= 0:
            yield from [start] * reports[timeline.outputs[output]]
        for stop in range(timeline.outputs[output] + 1 if output >= 0 else 0, len(timeline.times)):
            dt, leak = step_length(smoother.intervals[stop], self._steps[stop]), smoother.leak_from(message.chain)
            for step in range(self._steps[stop]):
                now = timeline.times[stop - 1] + step * dt
                if first_time and stop <= timeline.last_seen and now + dt / 2 > due:
                    self._measures[stop, step], due = _floored(message.marginals()), now + span / _MEASURES
                smoother.step(message.chain, gates_for(dt), self._margin, self._clock)
                leak.step(dt, message.chain)
            log_share, leaked = message.absorb(timeline.evidence[stop], timeline.place(stop)), max(leaked, leak.size)
            if first_time:
                self.log_likelihood += log_share
                self.crowded |= bool(message.chain.tally[CROWDED])
                reading = self.log_likelihood, leaked, message.chain.bonds, message.discarded
                self.forward_readings += [reading] * reports[stop]
            if reports[stop]:
                yield from [message.chain.snapshot()] * reports[stop]

    def _span(self) -> float:
        timeline = self._timeline
        return float(timeline.times[timeline.last_seen] - timeline.times[timeline.outputs[0]])

    def _backward(self) -> Iterator[tuple[Snapshot | None, Floats | None, float]]:
        smoother, timeline, measures = self._smoother, self._timeline, self._measures
        reports = np.bincount(timeline.outputs, minlength=len(timeline.times))
        yield from [(None, None, 0.0)] * reports[timeline.last_seen :].sum()
        if not measures:
            return
        since, measure = measures.popitem()
        limit = replace(self._limit, metric=self._limit.metric and (smoother.metric or _BACKWARD))
        message = Message.of_product(measure, limit, smoother.site_of, smoother.backend)
        for stop in range(timeline.last_seen, timeline.outputs[0], -1):
            message.absorb(timeline.evidence[stop], timeline.place(stop))
            plain = smoother.gates.exponentials(step_length(smoother.intervals[stop], self._steps[stop]) / 2)
            gates = None
            for step in reversed(range(self._steps[stop])):
                if (stop, step) < since:
                    (since, measure), former, gates = measures.popitem(), measure, None
                    message.absorb(Evidence(smoother.order, measure / former), "the later evidence")
                gates = self._transposed(plain, measure, message) if gates is None else gates
                smoother.step(message.chain, gates, self._margin, self._clock, smoother.circuit_by_edge)
            self.crowded |= bool(message.chain.tally[CROWDED])
            if reports[stop - 1]:
                yield from [(message.chain.snapshot(), measure, message.log_total)] * reports[stop - 1]

    def _transposed(self, plain: Floats, measure: Floats, message: Message) -> Floats:
        """m · Gᵀ · 1/m for each edge, after the identity."""
        gates = self._smoother.gates
        pairs = (measure[gates.sites[:, 0], :, None] * measure[gates.sites[:, 1], None]).reshape(len(gates.sites), -1)
        by_edge = pairs[:, :, None] * plain[gates.kinds].transpose(0, 2, 1) / pairs[:, None]
        return message.chain.in_basis(np.concatenate([plain[:1], by_edge]), stochastic=False)


def _floored(marginals: Floats) -> Floats:
    """b is needed wherever p may be, and an m that is almost certain would hide it there."""
    measure = np.maximum(marginals, _FLOOR / (marginals.shape[1] - 1))
    return measure / measure.sum(axis=1, keepdims=True)
