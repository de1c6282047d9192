"""The Trotter schedule of a generator that stays the same: equal steps from each stop to the next."""

import functools
from collections.abc import Iterator

import numpy as np

from mpsepi.generator.trotter.multirate import Multirate
from mpsepi.generator.trotter.schedule import COARSEST_STEP, Step, Walk, step_length, steps_within
from mpsepi.machine import Floats, Ints

_FINE_ENOUGH_FOR_TWO_TRIALS = 0.5


def first_level(longest_step: float) -> int:
    """From its length times the rate scale. If steps are short anyway, two trials may do, not three."""
    return 1 if longest_step <= _FINE_ENOUGH_FOR_TWO_TRIALS else 2


class SteadySchedule:
    """A `TrotterSchedule`. With multirate splitting, counts must be `coarsest` times a power of 2."""

    def __init__(self, multirate: Multirate, order: Ints, intervals: Floats, rate_scale: float) -> None:
        self._multirate, self._order, self._intervals = multirate, order, intervals
        self.first_level, self.grain = first_level(intervals.max(initial=0) * rate_scale), list[Ints]()
        self.fitted = [
            multirate.fitted(n) for n in self.steps_for(COARSEST_STEP / rate_scale if rate_scale else np.inf).tolist()
        ]

    @property
    def coarsest(self) -> Floats:
        return np.array([steps for steps, _ in self.fitted], dtype=float)

    @property
    def updates_by_bond(self) -> Floats:
        return self._multirate.updates_by_bond(max(self.fitted, default=(0, 1))[1])

    def steps_for(self, dt: float) -> Floats:
        return steps_within(self._intervals, dt)

    def order_at(self, stop: int) -> Ints:
        return self._order

    def walk(self) -> Walk:
        exponentials = functools.lru_cache(1)(self._multirate.exponentials)

        def steps(interval: int, count: int, backward: bool) -> Iterator[Step]:
            dt, longest = step_length(self._intervals[interval], count), self.fitted[interval][1]
            for step in range(count)[:: -1 if backward else 1]:
                yield Step(self._multirate.circuit(step, longest), exponentials(dt, longest), self._order, dt)

        return steps
