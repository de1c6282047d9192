"""Which edges each sweep serves. Weak far edges cost the most and change the least, so they are served less often.

An edge of period P gets one gate, P times as long, in the middle of each P sweeps. Forward and backward sweeps take
turns at it, so that 2P sweeps read the same in both directions and the method stays second order.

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

_LONGEST_PERIOD = 8  # Even then the finest pass looks at an edge about as often as the fastest node changes.
_STRETCH = 1.25  # A period may grow this much to divide an interval.
_SPARE_STEPS = 3

Fit = tuple[int, ...]  # The periods that an interval uses in place of `Schedule.periods`.


def choose_periods(edges: sparse.coo_array, pace: float) -> Ints:
    """For each coupling between two sites, from its error, which grows with its rate, and its cost, its span."""
    spans = np.abs(edges.col - edges.row)
    wanted = np.cbrt(0.3 * np.sqrt(spans) * pace / np.maximum(edges.data, 1e-100 * pace))
    return np.where(spans > 1, 2 ** np.log2(wanted.clip(1, _LONGEST_PERIOD)).astype(np.int64), 1)


class Schedule:
    """The circuits of a set of gates. `plain` is the fit that serves every edge in every sweep."""

    def __init__(self, gates: Gates, n: int) -> None:
        self._gates, self._n = gates, n
        self.periods: Fit = tuple(np.unique(gates.periods).tolist())
        self.plain: Fit = (1,) * len(self.periods)
        self.trips = functools.cache(self._trips)
        self.fitted = functools.cache(self._fitted)
        self._circuits = functools.cache(self._circuit)

    def circuit(self, step: int, fit: Fit) -> Ints:
        """The two sweeps of an interval's `step`-th step."""
        return self._circuits(self._served(2 * step, fit), self._served(2 * step + 1, fit))

    def exponentials(self, dt: float, fit: Fit) -> Floats:
        return self._gates.exponentials(dt / 2 * np.array(fit)[np.searchsorted(self.periods, self._gates.periods)])

    def updates_by_bond(self, fit: Fit) -> Floats:
        """In a step, on average."""
        sweeps = range(int(np.lcm.reduce(fit)))
        return np.asarray(sum(self.trips(self._served(sweep, fit)).updates_by_bond() for sweep in sweeps)) / len(sweeps)

    def _fitted(self, fewest: int) -> tuple[int, Fit]:
        """The cheapest number of steps, from `fewest` on, and periods that divide their sweeps."""

        def fit(steps: int) -> Fit:
            return tuple(
                max(each for each in range(1, int(_STRETCH * period) + 1) if 2 * steps % each == 0)
                for period in self.periods
            )

        if self.periods == self.plain or not fewest:
            return fewest, self.plain
        choices = [(steps, fit(steps)) for steps in range(fewest, fewest + _SPARE_STEPS + 1)]
        return min(choices, key=lambda choice: choice[0] * self.updates_by_bond(choice[1]).sum())

    def _served(self, sweep: int, fit: Fit) -> Fit:
        pairs = zip(self.periods, fit, strict=True)
        return tuple(period for period, used in pairs if sweep % used == (used - sweep // used % 2) // 2)

    def _some(self, periods: Fit) -> Gates:
        chosen = np.isin(self._gates.periods, periods)[self._gates.kinds]
        return replace(self._gates, sites=self._gates.sites[chosen], kinds=self._gates.kinds[chosen])

    def _trips(self, periods: Fit) -> Trips:
        return plan_trips(self._some(periods), self._n)

    def _circuit(self, forward: Fit, backward: Fit) -> Ints:
        return there_and_back(*(sweep_of(self._some(periods), self.trips(periods)) for periods in (forward, backward)))
