"""The integral of the chance that an outbreak goes on, over panels of time that double."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import integrate

from mpsepi.generator.mpo import mpo_tensors
from mpsepi.longrun.horizon import MOST_DOUBLINGS, TOO_LONG, Epidemic
from mpsepi.machine import Floats
from mpsepi.runs.problem import Watch
from mpsepi.state.base import State
from mpsepi.state.core import Measured
from mpsepi.state.mps import sums
from mpsepi.state.starts import Start

_FIRST_PANELS, _FIRST_INTERVALS, _MOST_INTERVALS = 4, 4, 256
_LEAST_ATOL, _LEAST_RTOL = 1e-19, 1e-12


def is_within(mean: Measured, rtol: float) -> bool:
    return mean.error is not None and mean.error <= rtol * mean


@dataclass(frozen=True)
class _Effort:
    """A panel has an even number of `intervals`, so that every other one makes a coarser rule."""

    rtol: float
    atol: float
    panels: int = _FIRST_PANELS
    intervals: int = _FIRST_INTERVALS

    @property
    def is_possible(self) -> bool:
        short_enough = self.panels < _FIRST_PANELS + MOST_DOUBLINGS and self.intervals <= _MOST_INTERVALS
        return short_enough and self.atol >= _LEAST_ATOL and self.rtol >= _LEAST_RTOL


@dataclass(frozen=True)
class _Curve:
    """`values` are the survival and how fast it falls, by time."""

    times: Floats
    values: Floats
    errors: Floats
    intervals: int

    def integral(self, longest: float) -> tuple[float, Floats]:
        """The mean, with the errors of its horizon, of its quadrature and of its values.

        A few outbreaks with the mean lifetime `longest` may hide behind the many that end sooner.
        """
        (alive, falling), (alive_error, falling_error) = self.values, self.errors
        areas, roughness = self._areas()
        noise = float(integrate.trapezoid(alive_error, self.times))
        if alive[-1] <= 2 * alive_error[-1]:  # What is left cannot be seen, and may last as long again.
            return areas[-1], np.array([0.0, roughness, noise + 3 * alive_error[-1] * max(self.times[-1], longest)])
        if falling[-1] <= 2 * falling_error[-1]:
            return np.nan, np.array([0.0, roughness, np.inf])
        rest, earlier = (alive[k] ** 2 / falling[k] if falling[k] > 0 else np.inf for k in (-1, -1 - self.intervals))
        drift = min(abs(areas[-1] + rest - areas[-2] - earlier), 10 * rest) + max(alive[-1] * longest - rest, 0.0)
        noise += alive_error[-1] * max(longest, 2 * rest / alive[-1]) + rest * falling_error[-1] / falling[-1]
        return areas[-1] + rest, np.array([drift, roughness, noise])

    def _areas(self) -> tuple[list[float], float]:
        """Up to each panel's end, and the error of the rule."""
        areas, roughness = [0.0], 0.0
        for first in range(0, len(self.times) - 1, self.intervals):
            alive, falling = self.values[:, first : first + self.intervals + 1]
            step = self.times[first + 1] - self.times[first]
            # The trapezium rule with the exact slopes at both ends is of fourth order, and two steps give the sixth.
            fine, coarse = (
                integrate.trapezoid(alive[::k], dx=k * step) + (k * step) ** 2 * (falling[-1] - falling[0]) / 12
                for k in (1, 2)
            )
            areas.append(areas[-1] + fine + (fine - coarse) / 15)
            roughness += abs(fine - coarse) / 5
        return areas, roughness


class Survival:
    """From one start. `reason` says why it went no further."""

    def __init__(self, epidemic: Epidemic, start: Start) -> None:
        self.epidemic, self._start, self.reason = epidemic, start, TOO_LONG
        self._mpo = functools.cache(lambda sites: mpo_tensors(epidemic.problem.terms, np.array(sites)))
        self.at_first = self._alive(start.state)
        self._effort, self._sound = _Effort(np.inf, np.inf), True
        self._curve: _Curve | None = None

    def mean(self, rtol: float, longest: Callable[[], float]) -> Measured:
        """Goes on from where it was, until within `rtol` if what is left may last for `longest()`."""
        effort = self._effort
        effort = replace(effort, rtol=min(effort.rtol, rtol / 8), atol=min(effort.atol, self.at_first * rtol * 1e-3))
        while self._sound and effort.is_possible and not is_within(self._mean_so_far(longest()), rtol):
            if effort != self._effort:
                self._read(effort, rtol)
            effort = self._next(longest())
        return self._mean_so_far(longest())

    def _mean_so_far(self, longest: float) -> Measured:
        if self._curve is None:
            return Measured.of(np.nan, None)
        mean, errors = self._curve.integral(longest)
        return Measured.of(mean, errors.sum())

    def longest(self, rtol: float, stay: float) -> float:
        """The most that the mean from here may be, or that of what is left at the end; inf if it is not known."""
        mean = self.mean(rtol, lambda: stay)
        return max(mean + (mean.error or 0.0), self.tail, stay) if is_within(mean, rtol) else np.inf

    @property
    def tail(self) -> float:
        """The lifetime that the last rate of dying out implies, or 0 if that is not resolved."""
        assert self._curve is not None
        values, errors = self._curve.values[:, -1], self._curve.errors[:, -1]
        return float(values[0] / values[1]) if (2 * errors < values).all() else 0.0

    def _next(self, longest: float) -> _Effort:
        """Tightens what causes most of the error."""
        effort, curve = self._effort, self._curve
        if curve is None:
            return effort
        of_horizon, of_quadrature, of_values = errors = curve.integral(longest)[1]
        if of_horizon == errors.max():
            return replace(effort, panels=effort.panels + 1)
        if of_quadrature == errors.max():
            return replace(effort, intervals=2 * effort.intervals)
        without_atol = replace(curve, errors=np.minimum(curve.errors, effort.rtol * np.abs(curve.values)))
        if np.isinf(of_values) or without_atol.integral(longest)[1][2] < of_values / 2:
            return replace(effort, atol=min(effort.atol / 100, max(curve.errors[:, -1].min() / 100, _LEAST_ATOL)))
        return replace(effort, rtol=effort.rtol / 2, atol=effort.atol / 2)

    def _read(self, effort: _Effort, tol: float) -> None:
        rate_scale = self.epidemic.problem.terms.rate_scale
        edges = np.append(0.0, 2.0 ** np.arange(effort.panels) / rate_scale)
        times = np.append(np.linspace(edges[:-1], edges[1:], effort.intervals, endpoint=False).T, edges[-1])
        watch = Watch({"survival": self._of_state}, effort.rtol, effort.atol)
        run = self.epidemic.run(times, watch, self._start, argument=None, tol=tol)
        self._effort, self._sound, self.reason = effort, run.converged, run.advice or TOO_LONG
        if (
            len(run.times) == len(times)
            and run.accuracy.kind != "unchecked"
            and (table := run._solution.watched["survival"]).notnull().all()
        ):
            values, errors = (each.values.T * [[1], [rate_scale]] for each in (table, table.error))
            self._curve = _Curve(times, values, errors, effort.intervals)

    def _alive(self, state: State) -> float:
        return float(state.storage.counts(np.arange(state.space.n), 1 - self.epidemic.inactive)[1:].sum())

    def _of_state(self, state: State) -> Floats:
        """The chance, and how fast it falls as a share of the rate scale, so that one `atol` suits any unit of time."""
        bra = [self.epidemic.inactive[None, :, None]] * state.space.n
        table, log_size = sums.sandwich(bra, self._mpo(tuple(state._sites().tolist())), state._mps())
        return np.array(
            [self._alive(state), table[0].sum() * np.exp(log_size) / self.epidemic.problem.terms.rate_scale]
        )
