"""The steps that TDVP takes from each stop to the next.

No step crosses a change of the generator, not even the start or end of one timed contact. Steps that averaged over
contacts would all lose their order in time, agree, and be wrong.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from mpsepi.generator.epochs import Epoch
from mpsepi.generator.trotter.schedule import steps_within
from mpsepi.machine import Floats, Ints
from mpsepi.runs.problem import Problem
from mpsepi.runs.timeline import Timeline

COARSEST_STEP = 4.0  # Over the rate scale.
# The commutator-free Magnus method of order 4: two exponentials, of these sums of the generator at Gauss's points.
_POINTS = 0.5 + np.array([-1, 1]) * np.sqrt(3) / 6
_MAGNUS = 0.5 + np.array([[1, -1], [-1, 1]]) * np.sqrt(3) / 3


@dataclass(frozen=True, eq=False)
class Step:
    """The shares from `begin` to `end` of an epoch, which run backward for the adjoint. With no `dt`, its pulse.

    It `opens` if the generator has just changed, or the vector.
    """

    epoch: Epoch
    dt: float
    begin: float = 0.0
    end: float = 0.0
    opens: bool = False

    def part(self, first: float, last: float) -> "Step":
        begin, end = (self.begin + share * (self.end - self.begin) for share in (first, last))
        return Step(self.epoch, self.dt * (last - first), begin, end)

    @property
    def scales(self) -> Floats:
        """`[sweep, term]`."""
        times = self.begin + _POINTS * (self.end - self.begin)
        values = [polynomial.polyval(times, self.epoch.shape(term)) for term in self.epoch.terms.all]
        return np.asarray(_MAGNUS @ np.reshape(values, (-1, 2)).T)


class Interval(NamedTuple):
    """`grain` has each epoch's number of steps at step level 0, which other counts scale."""

    epochs: list[Epoch]
    grain: Ints


class Schedule:
    def __init__(self, problem: Problem, timeline: Timeline) -> None:
        self._problem, self._timeline = problem, timeline

    @functools.cached_property
    def _intervals(self) -> list[Interval]:
        timing, intervals = self._problem.timing, []
        for stop, (begin, end) in enumerate(itertools.pairwise([0.0, *self._timeline.times.tolist()])):
            steady = [Epoch(end - begin, self._problem.terms, (), np.zeros((0, 2)), {}, ())] * (end > begin)
            epochs = (
                steady if timing is None else [part for each in timing.epochs(begin, end) for part in each.sliced()]
            )
            sizes = [each.length * (each.at_most() if each.shapes else each.terms).rate_scale for each in epochs]
            # A step that opens is in parts, so halving a single one would hardly shorten its longest.
            fewest = 1 + np.greater(sizes, 1.0) * (self._opens(stop, False) or self._opens(stop, True))
            grain = np.ceil(np.divide(sizes, COARSEST_STEP)).clip(fewest, 2**52)
            intervals.append(Interval(epochs, grain.astype(np.int64)))
        return intervals

    def _opens(self, stop: int, backward: bool) -> bool:
        """Whether the first step of each epoch does."""
        timeline = self._timeline
        changed = timeline.evidence[stop] if backward else not timeline.begins[stop] or timeline.evidence[stop - 1]
        return bool(changed) or self._problem.timing is not None

    @property
    def grain(self) -> list[Ints]:
        return [interval.grain for interval in self._intervals]

    def hold(self, grain: list[Ints]) -> None:
        """Take that of the same question at other rates."""
        if list(map(len, grain)) == list(map(len, self.grain)):
            self._intervals = [each._replace(grain=own) for each, own in zip(self._intervals, grain, strict=True)]

    @property
    def coarsest(self) -> Floats:
        return np.array([grain.sum(dtype=float) for grain in self.grain])

    def steps_for(self, dt: float) -> Floats:
        """The count for each interval that keeps every step within `dt`."""
        factors = [
            np.max(steps_within(np.array([epoch.length for epoch in epochs]), dt) / grain, initial=0)
            for epochs, grain in self._intervals
        ]
        return np.asarray(np.ceil(self.coarsest * factors * (1 - 1e-12)))

    def steps(self, stop: int, count: int, backward: bool) -> Iterator[Step]:
        (epochs, grain), way, opens = self._intervals[stop], -1 if backward else 1, self._opens(stop, backward)
        counts = np.ceil(grain * (count / max(grain.sum(), 1)) * (1 - 1e-12)).astype(np.int64).tolist()
        for epoch, own in list(zip(epochs, counts, strict=True))[::way]:
            shares = itertools.pairwise(k / own for k in range(own + 1)[::way])
            flow = (
                Step(epoch, epoch.length / own, begin, end, opens and not k) for k, (begin, end) in enumerate(shares)
            )
            yield from itertools.chain(*(flow, [Step(epoch, 0.0)] * bool(epoch.kicks))[::way])
