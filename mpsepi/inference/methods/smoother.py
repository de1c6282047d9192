"""One pass of the filter and the smoother, at a fixed step and a fixed truncation.

Forward goes p, the distribution given the evidence so far. Backward goes b, the likelihood of the evidence still to
come, under the transposed gates. Their entrywise product is the posterior, and its sum is the same at every time.

    time   0 ──────── ● ──────── ● ──────── ● ────────▶      ● multiplies by an observation's likelihood
    p      ─────────────────▶ t
    b                         t ◀───────────

b is no distribution, so the chain holds m ⊙ b, for a product measure m near p, and the covariance rule applies again.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.generator.order import positions
from mpsepi.generator.trotter.schedule import Transposed, steps_within
from mpsepi.inference.methods.message import LOG_MARGIN, EvidenceStepper, Message, Unresolved
from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence
from mpsepi.runs.clock import Clock, ReplayClock
from mpsepi.runs.problem import Problem
from mpsepi.runs.replay import Checkpoints, Replay
from mpsepi.runs.timeline import Timeline
from mpsepi.solvers.tebd.engine import WHOLE_JOINT, Trial
from mpsepi.state.core import Checks
from mpsepi.state.mps import algebra
from mpsepi.state.mps.kernels.split import SATURATED
from mpsepi.state.mps.products import multiplied_within, overlap
from mpsepi.state.mps.storage import MPSState
from mpsepi.state.mps.truncation import Metric, Truncation
from mpsepi.state.mps.working import Snapshot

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

    def likelihood(self) -> algebra.MPS | None:
        if self.backward is None or self.measure is None:
            return None
        return [tensor / row[:, None] for tensor, row in zip(self.backward.mps(), self.measure, strict=True)]

    def posterior(self, limit: Truncation) -> algebra.MPS:
        forward, later = self.forward.mps(), self.likelihood()
        if later is None:
            return forward
        return multiplied_within(forward, later, overlap(forward, later).marginals, limit).mps

    @property
    def size(self) -> int:
        return sum(half.store.nbytes for half in (self.forward, self.backward) if half is not None)


class Smoother(EvidenceStepper):
    """A pass's marginals are `[output, smoothed or filtered, node, compartment]`, and its snapshots are `Halves` from
    the last output to the first. The log-likelihood's error is the estimate over `log_weight`.
    """

    def __init__(self, problem: Problem, timeline: Timeline, backend: str | None) -> None:
        super().__init__(replace(problem, times=timeline.times), timeline, backend)
        self._asked = dict(enumerate(problem.times.tolist(), len(timeline.outputs) - len(problem.times)))
        self.log_weight = 1 / max(1, len(timeline.factors) / _OBSERVATIONS_A_TOL)
        steps = steps_within(self.intervals, 1 / (problem.terms.rate_scale or 1e-300))
        self.repeats = 1 + float(steps[timeline.outputs[0] + 1 : timeline.last_seen + 1].sum() / max(steps.sum(), 1))

    def memory(self, max_bond: int, busy: float = 1.0) -> float:
        return 4 * super().memory(max_bond)

    def run(self, steps: Ints, limit: Truncation, margin: float, clock: Clock) -> Trial:
        course = _Course(self, steps, limit, margin, clock)
        again = functools.partial(_Course, self, steps, limit, margin)
        snapshots = Replay(lambda: (halves for halves, _ in again(ReplayClock()).halves()))
        readings = []
        for stop, (halves, log_later) in zip(self.timeline.outputs[::-1], course.halves(), strict=True):
            snapshots.append(halves, halves.size)
            readings.append(self._read(halves, self.schedule.order_at(stop), log_later, margin))
        marginals, joints, logs_later = (np.array(part[::-1]) for part in zip(*readings, strict=True))
        log_earlier, leaks, bonds, discarded = map(np.array, zip(*course.forward_readings, strict=True))
        mismatch = (log_earlier + logs_later - course.log_likelihood) * self.log_weight
        return Trial(
            np.diff(steps.cumsum()[self.timeline.outputs], prepend=0),
            limit,
            marginals,
            np.append(joints, course.log_likelihood * self.log_weight * _AS_JOINT),
            np.exp(np.minimum(mismatch, 100)),
            leaks,
            bonds,
            discarded,
            course.saturated,
            course.dropped,
            snapshots,
            True,
        )

    @property
    def watched_outputs(self) -> dict[int, float]:
        return self._asked

    def halves_at(self, run: Trial, index: int) -> Halves:
        return run.snapshots[len(self.timeline.outputs) - 1 - index]

    def mps_at(self, run: Trial, index: int) -> algebra.MPS:
        """The product is cut at a bond that grows with the pass's, so that what it loses shows between rungs."""
        limit = replace(run.limit, max_bond=2 * run.limit.max_bond)
        return self.problem.lumped_mps(self.halves_at(run, index).posterior(limit))

    def state_of(self, mps: algebra.MPS, index: int, error: float | None, checks: Checks | None = None) -> MPSState:
        return super().state_of(mps, int(self.timeline.outputs[index]), error, checks)

    def log_likelihood(self, run: Trial) -> float:
        return float(run.joints[-1]) / self.log_weight / _AS_JOINT + self.timeline.log_scale

    def _read(self, halves: Halves, order: Ints, log_later: float, margin: float) -> tuple[Floats, Floats, float]:
        """Marginals, joints, and the logarithm of the later evidence's probability."""
        forward, ones = halves.forward.mps(), [np.ones((1, self.d, 1))] * self.n
        anchors = self._anchors[:: -(-len(self._anchors) // _ANCHORS)]
        filtered, later = overlap(forward, ones, anchors), halves.likelihood()
        smoothed = filtered if later is None else overlap(forward, later, anchors)
        if smoothed.sign <= 0:
            raise Unresolved("the later evidence", False)
        marginals = self.problem.lumped(np.array([smoothed.marginals, filtered.marginals])[:, positions(order)])
        if not marginals.min() >= -margin:
            raise DivergenceError(f"a probability came out as {marginals.min():.3g}")
        joints = [smoothed.pairs, filtered.pairs]
        if self.problem.terms.space.has_at_most(WHOLE_JOINT):
            joints.append(whole := algebra.contracted(forward))
            joints.append((whole := whole * algebra.contracted(later or ones)) / whole.sum())
        return marginals, np.concatenate([part.ravel() for part in joints]), log_later + smoothed.log_size


class _Course:
    """The working state of one pass."""

    def __init__(self, smoother: Smoother, steps: Ints, limit: Truncation, margin: float, clock: Clock) -> None:
        self._smoother, self._timeline, self._steps = smoother, smoother.timeline, steps.tolist()
        self._limit, self._margin, self._clock = limit, margin, clock
        self._measures: dict[tuple[int, int], Floats] = {}  # By stop and step: the m that holds from there on.
        self._taken: dict[int, int] = {}  # By stop: the steps that lead to it.
        self.forward_readings: list[tuple[float, float, Ints, float]] = []
        self.log_likelihood, self.saturated, self.dropped = 0.0, False, 0.0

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
        first, walk = int(timeline.outputs[output]) + 1 if output >= 0 else 0, smoother.schedule.walk()
        message = Message(start, self._limit, smoother.schedule.order_at(first - 1), smoother.backend)
        gates_for, leaked, due = smoother.gate_tables(message.working), 0.0, timeline.times[timeline.outputs[0]]
        reports, span = np.bincount(timeline.outputs[output + 1 :], minlength=len(timeline.times)), self._span()
        if output >= 0:
            yield from [start] * reports[timeline.outputs[output]]
        for stop in range(first, len(timeline.times)):
            now, leak = timeline.times[stop - 1], smoother.leak_from(message.working)
            for number, step in enumerate(walk(stop, self._steps[stop], False)):
                if first_time and stop <= timeline.last_seen and now + step.dt / 2 > due:
                    self._measures[stop, number], due = _floored(message.marginals()), now + span / _MEASURES
                smoother.step(message.working, step.circuit, gates_for(step), self._margin, self._clock)
                leak.step(step, message.working)
                message.order, now, self._taken[stop] = step.order, now + step.dt, number + 1
            log_share, leaked = message.absorb(timeline.evidence[stop], timeline.place(stop)), max(leaked, leak.size)
            if first_time:
                self.log_likelihood += log_share
                self.saturated |= bool(message.working.tally[SATURATED])
                self.dropped = smoother.dropped_from(message.working)
                reading = self.log_likelihood, leaked, message.working.bonds, message.discarded
                self.forward_readings += [reading] * reports[stop]
            if reports[stop]:
                yield from [message.working.snapshot()] * reports[stop]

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
        message = Message.of_product(measure, limit, smoother.schedule.order_at(timeline.last_seen), smoother.backend)
        walk, circuit, plain = smoother.schedule.walk(), None, None
        for stop in range(timeline.last_seen, timeline.outputs[0], -1):
            message.absorb(timeline.evidence[stop], timeline.place(stop))
            for number, step in zip(range(self._taken[stop])[::-1], walk(stop, self._steps[stop], True), strict=True):
                if (stop, number) < since:
                    (since, measure), former, plain = measures.popitem(), measure, None
                    message.absorb(Evidence(np.arange(smoother.n), measure / former), "the later evidence")
                if step.circuit is not circuit:
                    circuit, back, plain = step.circuit, Transposed.of(step), None
                if step.gates is not plain:
                    plain, gates = (
                        step.gates,
                        message.working.in_basis(back.gates(step.gates, measure), stochastic=False),
                    )
                smoother.step(message.working, back.circuit, gates, self._margin, self._clock)
                message.order = back.order
            self.saturated |= bool(message.working.tally[SATURATED])
            self.dropped = max(self.dropped, smoother.dropped_from(message.working))
            if reports[stop - 1]:
                yield from [(message.working.snapshot(), measure[message.order], message.log_total)] * reports[stop - 1]


def _floored(marginals: Floats) -> Floats:
    """b is needed wherever p may be, and an m that is almost certain would hide it there."""
    measure = np.maximum(marginals, _FLOOR / (marginals.shape[1] - 1))
    return measure / measure.sum(axis=1, keepdims=True)
