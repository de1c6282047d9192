"""Multirate splitting: weak far edges cost the most swap gates and change the least, so fewer sweeps serve them.

An edge of period P gets one gate, P times as long, in the middle of each P sweeps: in one of the two sweeps for P = 2,
and otherwise in a sweep of its own between two steps. It goes forward and backward in turn, so that 2P sweeps read
the same in both directions and the method stays second order.

    step        |  0  |  1  |  2  |  3  |  4  |  5  |  6  |  7  |
    period 1     >  <  >  <  >  <  >  <  >  <  >  <  >  <  >  <
    period 2        <  >        <  >        <  >        <  >
    period 4          >           <           >           <
    period 8                >                       <
"""

import functools
import math

import numpy as np
from scipy import sparse

from mpsepi.generator.trotter.circuit import Trips, plan_trips, sweep_of, there_and_back
from mpsepi.generator.trotter.gates import Gates
from mpsepi.machine import Floats, Ints
from mpsepi.system.deadline import check_deadline

_LONGEST_PERIOD = 8  # Even then the finest trial looks at an edge about as often as the fastest node changes.
_WORTHWHILE = 0.7  # Of the cost without periods, which have the smaller Trotter error.
_STRETCH = 1.25  # A step may grow this much, so that periods divide its interval.

Periods = tuple[int, ...]


def choose_periods(edges: sparse.coo_array, rate_scale: float) -> Ints:
    """For each coupling between two sites, from its error, which grows with its rate, and its cost, its span."""
    spans = np.abs(edges.col - edges.row)
    wanted = np.cbrt(0.3 * np.sqrt(spans) * rate_scale / np.maximum(edges.data, 1e-100 * rate_scale))
    return np.where(spans > 1, 2 ** np.log2(wanted.clip(1, _LONGEST_PERIOD)).astype(np.int64), 1)


class Multirate:
    """The circuits of a set of gates. Periods are cut to `longest`, which must divide an interval's sweeps."""

    def __init__(self, gates: Gates, n: int) -> None:
        self._gates, self._n = gates, n
        self.periods: Periods = tuple(np.unique(gates.periods).tolist())
        self.trips = functools.cache(self._trips)
        self.fitted = functools.cache(self._fitted)
        self.updates_by_bond = functools.cache(self._updates_by_bond)
        self._circuits = functools.cache(self._circuit)

    def circuit(self, step: int, longest: int) -> Ints:
        """For an interval's `step`-th step."""
        return self._circuits(self._sweeps(step, longest))

    def exponentials(self, dt: float, longest: int) -> Floats:
        return self._gates.exponentials(dt / 2 * np.minimum(self._gates.periods, longest))

    def _updates_by_bond(self, longest: int) -> Floats:
        """In a step, on average."""
        sweeps = (periods for step in range(longest) for periods in self._sweeps(step, longest))
        return np.asarray(sum(self.trips(periods).updates_by_bond() for periods in sweeps)) / (2 * longest)

    def _fitted(self, fewest: float) -> tuple[float, int]:
        """The cheapest number of steps for an interval that needs about `fewest`, and its `longest`."""
        if self.periods[-1] == 1 or not 0 < fewest < 2**53:
            return fewest, 1
        first = 2 * math.ceil(fewest / _STRETCH / 2)
        choices = [(steps, math.gcd(2 * steps, self.periods[-1])) for steps in (first, first + 2)]
        steps, longest = min(choices, key=lambda choice: choice[0] * self.updates_by_bond(choice[1]).sum())
        cost = max(steps / fewest, 1) * self.updates_by_bond(longest).sum()
        return (steps, longest) if cost < _WORTHWHILE * self.updates_by_bond(1).sum() else (fewest, 1)

    def _sweeps(self, step: int, longest: int) -> tuple[Periods, ...]:
        """The periods that each of a step's sweeps serves. Even sweeps go forward."""

        def of(*used: int) -> Periods:
            return tuple(period for period in self.periods if min(period, longest) in used)

        own = (of(1), of(1, 2)) if step % 2 == 0 else (of(1, 2), of(1))
        for period in (4, 8):
            if 2 * step % period == period // 2 and of(period):
                return *((of(period), ()) if 2 * step // period % 2 == 0 else ((), of(period))), *own
        return own

    def _some(self, periods: Periods) -> tuple[Ints, Ints]:
        """The sites and kinds of their edges."""
        chosen = np.isin(self._gates.periods, periods)[self._gates.kinds]
        return self._gates.sites[chosen], self._gates.kinds[chosen]

    def _trips(self, periods: Periods) -> Trips:
        return plan_trips(self._some(periods)[0], self._n)

    def _circuit(self, sweeps: tuple[Periods, ...]) -> Ints:
        check_deadline()
        rows = {periods: sweep_of(*self._some(periods), self.trips(periods)) for periods in set(sweeps)}
        return np.vstack([there_and_back(rows[sweeps[k]], rows[sweeps[k + 1]]) for k in range(0, len(sweeps), 2)])
