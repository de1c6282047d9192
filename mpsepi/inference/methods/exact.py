"""method="exact": the same forward and backward sums on dense vectors, with every entry right to rounding."""

import functools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from mpsepi.inference.methods.message import Unresolved
from mpsepi.inference.posterior import Inference
from mpsepi.machine import Floats
from mpsepi.model.factors import Evidence
from mpsepi.runs.clock import Clock, ReplayClock
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem
from mpsepi.runs.replay import Checkpoints, Replay
from mpsepi.runs.run import Solution
from mpsepi.runs.segments import Segment, Segments
from mpsepi.runs.timeline import Timeline
from mpsepi.solvers.exact.propagator import EPSILON, LARGEST_SPARSE
from mpsepi.solvers.exact.solve import propagator_for, rounding_shortfall
from mpsepi.state.dense import DenseState, dense_marginals
from mpsepi.state.mps.weighing import weigh_dense

_LOG_UNDERFLOW = -640.0  # Entries this small have begun to lose digits.
_ENTRIES_AT_ONCE = 2**17


def infer_exactly(problem: Problem, timeline: Timeline, options: Options, clock: Clock) -> Inference:
    space, course = problem.terms.space, _Course(problem, timeline, clock)
    vectors, rows = Replay(lambda: _Course(problem, timeline, ReplayClock()).both()), []
    for pair in course.both():
        vectors.append(pair, 2 * pair[0].nbytes)
        rows.append([problem.lumped(dense_marginals(vector, space)) for vector in pair])
    smoothed, filtered = np.array(rows[::-1]).transpose(1, 0, 2, 3)
    error = 4 * sum(map(course.forward.rounding, timeline.intervals, timeline.begins))

    def states(which: int, index: int) -> DenseState:
        return DenseState(problem.space, problem.lumped_vector(vectors[len(rows) - 1 - index][which]), error)

    diagnostics = {"configurations": space.d**space.n}
    solution = Solution(
        smoothed, error, functools.partial(states, 0), diagnostics, rounding_shortfall(error, options.tol)
    )
    log_likelihood = course.log_likelihood + timeline.log_scale
    return Inference(
        solution, filtered, functools.partial(states, 1), log_likelihood, error + _last_digits(log_likelihood)
    )


class _Course:
    def __init__(self, problem: Problem, timeline: Timeline, clock: Clock) -> None:
        self._problem, self._timeline, self._clock = problem, timeline, clock
        self._shape, self._intervals = (timeline.d,) * problem.terms.space.n, timeline.intervals
        self._begins = timeline.begins
        self._reports = np.bincount(timeline.outputs, minlength=len(timeline.times))
        self.forward, self.log_likelihood = propagator_for(problem, clock, relative=True), 0.0

    def both(self) -> Iterator[tuple[Floats, Floats]]:
        """The smoothed and the filtered distribution, from the last output to the first."""
        self._clock.begin("exact filter", float(self._timeline.times[-1]))
        trail = Checkpoints(self._filtered, lambda vector: vector.nbytes)
        for vector in self._filtered(-1, self._problem.start.state.to_dense().ravel()):
            trail.append(vector)
        for vector, later in zip(trail.backwards(), self._later(), strict=True):
            product = vector * later
            if not product.sum() > np.exp(_LOG_UNDERFLOW):
                raise Unresolved("the later evidence", True)
            yield product / product.sum(), vector

    def _filtered(self, output: int, vector: Floats) -> Iterator[Floats]:
        timeline, first = self._timeline, 0
        if output >= 0:
            first = timeline.outputs[output] + 1
            yield from [vector] * np.count_nonzero(timeline.outputs[output + 1 :] < first)
        for stop in range(first, len(timeline.times)):
            vector = self.forward.apply(vector, self._intervals[stop], self._begins[stop])
            vector, log_share = _absorbed(vector, self._shape, timeline.evidence[stop], timeline.place(stop))
            self.log_likelihood += log_share * (output < 0)
            yield from [vector] * self._reports[stop]

    def _later(self) -> Iterator[Floats | float]:
        timeline = self._timeline
        yield from [1.0] * self._reports[timeline.last_seen :].sum()
        backward = propagator_for(self._problem, self._clock, relative=True, transposed=True)
        self._clock.begin(
            "exact smoother", float(self._intervals[timeline.outputs[0] + 1 : timeline.last_seen + 1].sum())
        )
        vector = np.ones(self._shape).ravel()
        for stop in range(timeline.last_seen, timeline.outputs[0], -1):
            vector = _absorbed(vector, self._shape, timeline.evidence[stop], timeline.place(stop))[0]
            vector = backward.apply(vector, self._intervals[stop], self._begins[stop])
            yield from [vector] * self._reports[stop - 1]


def _absorbed(vector: Floats, shape: tuple[int, ...], evidence: Evidence, place: str) -> tuple[Floats, float]:
    if not evidence:
        return vector, 0.0
    array, sign, log_share = weigh_dense(vector.reshape(shape), evidence)
    if sign <= 0:
        raise Unresolved(place, True)
    return array.ravel(), log_share


def score_exactly(problem: Problem, timeline: Timeline, segments: Segments, clock: Clock) -> tuple[float, float]:
    """The log-likelihood and a bound on its rounding."""
    space, total = problem.terms.space, segments.constant
    propagator, shape = propagator_for(problem, clock, relative=True), (space.d,) * space.n
    digits, size, begins = space.d ** np.arange(space.n)[::-1], space.d**space.n, timeline.begins
    batches = _batches(segments, size) if problem.timing is None else [[segment] for segment in segments.segments]
    clock.begin("exact likelihood", sum(batch[0].intervals.sum() for batch in batches))
    for batch in batches:
        vectors = np.zeros((size, len(batch)))
        for column, segment in enumerate(batch):
            if segment.start is None:
                vectors[:, column] = problem.start.state.to_dense().ravel()
            else:
                vectors[segment.start @ digits, column] = 1.0
        vectors, segment = vectors[:, 0] if len(batch) == 1 else vectors, batch[0]
        for stop, interval, evidence in zip(segment.stops, segment.intervals, segment.evidence, strict=True):
            vectors = propagator.apply(vectors, interval, begins[stop])
            vectors, log_share = _absorbed(vectors, shape, evidence, timeline.place(stop))
            total += segment.repeats * log_share
        for vector, segment in zip(vectors.reshape(len(vectors), -1).T, batch, strict=True):
            if segment.ends:
                ends, counts = segment.end_table
                if not (chances := vector[ends @ digits]).min() > np.exp(_LOG_UNDERFLOW):
                    raise Unresolved(timeline.place(segment.stops[-1]), True)
                total += float(counts @ np.log(chances))
    rounding = propagator.rounding(timeline.times[-1], 0.0) + len(timeline.times) * propagator.rounding(0.0, 0.0)
    return total, rounding + _last_digits(total)


def _batches(segments: Segments, size: int) -> list[list[Segment]]:
    """Segments that go straight from one snapshot to the next in the same time are evolved together."""
    alike: dict[object, list[Segment]] = defaultdict(list)
    for segment in segments.segments:
        direct = size <= LARGEST_SPARSE and len(segment.evidence) == 1 and not segment.evidence[0]
        alike[segment.intervals[0] if direct else segment.stops].append(segment)
    most = max(1, _ENTRIES_AT_ONCE // size)
    return [group[first : first + most] for group in alike.values() for first in range(0, len(group), most)]


def _last_digits(log_likelihood: float) -> float:
    return 16 * EPSILON * abs(log_likelihood)
