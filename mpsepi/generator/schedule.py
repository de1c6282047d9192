"""Which edges each sweep serves. Weak far edges cost the most and change the least, so they are served less often.

An edge of period P gets one gate, P times as long, in the middle of each P sweeps. Forward and backward sweeps take
turns at it, so that 2P sweeps read the same in both directions and the step stays second order.

    sweep       0  1  2  3  4  5  6  7
    period 1    >  <  >  <  >  <  >  <
    period 2       <  >        <  >
    period 4          >        <
"""

import functools
from dataclasses import replace

import numpy as np
from scipy import sparse

from mpsepi.generator.circuit import Trips, plan_trips, sweep_of, there_and_back
from mpsepi.generator.gates import Gates
from mpsepi.machine import Floats, Ints

LONGEST_PERIOD = 8
_EXPONENT = 1 / 3
_SCALE = 0.3


def choose_periods(coupling: sparse.coo_array, pace: float) -> Ints:
    """For each entry of the coupling between sites. An edge between neighbours costs nothing extra."""
    spans = np.abs(coupling.col - coupling.row)
    wanted = (_SCALE * np.sqrt(spans) * pace / np.maximum(coupling.data, 1e-100 * pace)) ** _EXPONENT
    return np.where(spans > 1, 2 ** np.log2(wanted.clip(1, LONGEST_PERIOD)).astype(np.int64), 1)


class Schedule:
    """A short interval between outputs has no room for long periods, which are then cut to its `longest`."""

    def __init__(self, gates: Gates, n: int) -> None:
        self._gates, self._n = gates, n
        self.periods: list[int] = np.unique(gates.periods[gates.kinds]).tolist()
        self.trips = functools.cache(self._trips)
        self._circuits = functools.cache(self._circuit)

    def circuit(self, step: int, longest: int) -> Ints:
        """The two sweeps of the `step`-th step of an interval."""
        return self._circuits(self._served(2 * step, longest), self._served(2 * step + 1, longest))

    def updates_by_bond(self, longest: int) -> Floats:
        """In a step, on average."""
        sweeps = [self.trips(self._served(sweep, longest)).updates_by_bond() for sweep in range(longest)]
        return np.asarray(np.mean(sweeps, axis=0))

    def _served(self, sweep: int, longest: int) -> tuple[int, ...]:
        def is_due(period: int) -> bool:
            return period == 1 or sweep % period == period // 2 - sweep // period % 2

        return tuple(period for period in self.periods if is_due(min(period, longest)))

    def _some(self, periods: tuple[int, ...]) -> Gates:
        chosen = np.isin(self._gates.periods[self._gates.kinds], periods)
        return replace(self._gates, sites=self._gates.sites[chosen], kinds=self._gates.kinds[chosen])

    def _trips(self, periods: tuple[int, ...]) -> Trips:
        return plan_trips(self._some(periods), self._n)

    def _circuit(self, forward: tuple[int, ...], backward: tuple[int, ...]) -> Ints:
        return there_and_back(*(sweep_of(self._some(periods), self.trips(periods)) for periods in (forward, backward)))
