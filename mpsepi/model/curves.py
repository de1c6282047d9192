"""A rate over time as polynomial pieces, which every solver can integrate and bound.

A polynomial is an array of coefficients, lowest power first, in the share x of its stretch of time that has passed.
A function is cut at its jumps and kinks, which are found by bisection, so no solver steps across one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev, legendre, polynomial

from mpsepi.errors import InputError, as_number
from mpsepi.machine import Floats
from mpsepi.model.schedule import SAME_TIME

TERMS = 9
ACCURACY = 1e-12  # Of a function's peak.
_PROBES = 2**13  # A spike between two of these can be missed.
_MOST_PIECES, _NARROWEST = 20_000, 1e-14
_MANY, _SHORT = 200, 1e-5  # So many pieces within this share of the time are noise, and no mere singularity.
_POWERS = np.arange(TERMS)
_BINOMIALS = np.array([[math.comb(n, k) for n in _POWERS] for k in _POWERS], dtype=float)
_TO_BERNSTEIN = (_BINOMIALS / _BINOMIALS[:, -1:]).T
_PLACES = (1 - np.cos(np.linspace(0, np.pi, 2 * TERMS - 1))) / 2  # Every other one is fitted, and the rest check.
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _PLACES[::2] - 1, TERMS - 1))
_TO_POWERS = np.column_stack(
    [np.pad(Chebyshev.basis(k, [0, 1]).convert(kind=Polynomial).coef, (0, TERMS - 1 - k)) for k in range(TERMS)]
)
_NODES, _WEIGHTS = legendre.leggauss(TERMS // 2 + 1)
ONE = np.eye(TERMS)[0]
Course = Callable[[Floats], Floats]  # From times to the values then.


def part(shape: Floats, begin: float, end: float) -> Floats:
    """The polynomial between two shares, which may run backward. Several can stand side by side as columns."""
    matrix = _BINOMIALS * begin ** np.maximum(_POWERS - _POWERS[:, None], 0) * (end - begin) ** _POWERS[:, None]
    return np.asarray(matrix @ shape)


def mean(shape: Floats, begins: Floats | float, ends: Floats | float) -> Floats:
    if is_constant(shape):
        return np.full(np.shape(begins), shape[0])
    places = np.add.outer(np.zeros(len(_NODES)), begins) + np.multiply.outer((_NODES + 1) / 2, ends - begins)
    return np.maximum(_WEIGHTS @ polynomial.polyval(places, shape) / 2, 0.0)


def bound(shape: Floats) -> float:
    """No value is higher."""
    return max(float((_TO_BERNSTEIN @ shape).max()), 0.0)


def is_constant(shape: Floats) -> bool:
    return not shape[1:].any()


@dataclass(frozen=True)
class Curve:
    """The rate is `peak` times `shapes[k]` from `borders[k]` to `borders[k + 1]`."""

    borders: Floats
    shapes: Floats
    peak: float

    @classmethod
    def of_steps(cls, borders: Floats, values: Floats) -> "Curve":
        peak = float(values.max())
        return cls(borders, np.outer(values / (peak or 1.0), ONE), peak)

    def over(self, begin: float, end: float) -> Floats:
        """Within one piece."""
        piece = min(int(self.borders.searchsorted((begin + end) / 2, side="right")), len(self.shapes)) - 1
        left, width = self.borders[piece], self.borders[piece + 1] - self.borders[piece]
        return part(self.shapes[piece], (begin - left) / width, (end - left) / width)


def follow(function: Callable[[float], float], horizon: float, name: str) -> Curve:
    """The function from 0 to `horizon`, within ACCURACY wherever it was called."""
    return follow_values(Sampled(function, name), horizon, name, np.zeros(0))


def follow_values(course: Course, horizon: float, name: str, jumps: Floats) -> Curve:
    """No piece goes across the `jumps`, which are known beforehand."""
    fitter, borders, shapes = _Fitter(course, horizon), [0.0], list[Floats]()
    ends, lasts = np.append(jumps, horizon), np.append(jumps * (1 - 3 * SAME_TIME), horizon)
    while borders[-1] < horizon:
        if len(shapes) == _MOST_PIECES or (len(shapes) > _MANY and borders[-1] - borders[-_MANY] < _SHORT * horizon):
            raise InputError(
                f"The rate {name} is too rough to follow: it needs {len(shapes):,} pieces by time {borders[-1]:.3g}. "
                "It must give the same value for the same time, in double precision. For many steps, use a Schedule."
            )
        stretch = ends.searchsorted(borders[-1], side="right")
        end, shape = fitter.longest_piece(borders[-1], float(lasts[stretch]))
        borders.append(end if end < lasts[stretch] else float(ends[stretch]))
        shapes.append(shape)
    return Curve(np.array(borders), np.reshape(shapes, (-1, TERMS)) / (fitter.peak or 1.0), fitter.peak)


class Sampled:
    """The Course of a user's function, whose values are checked."""

    def __init__(self, function: Callable[[float], float], name: str) -> None:
        self._function, self._name, self.peak = function, name, 0.0

    def __call__(self, times: Floats) -> Floats:
        values = np.array([self._value(time) for time in times.tolist()])
        self.peak = max(self.peak, float(values.max()))
        return values

    def _value(self, time: float) -> float:
        try:
            value = self._function(time)
        except Exception as cause:
            raise InputError(
                f"The rate {self._name} failed at time {time:.6g}: {cause!r}. Give a function from a time to a number."
            ) from cause
        if isinstance(value, float) and -ACCURACY * self.peak <= value < math.inf:  # Rounding may dip below 0.
            return max(value, 0.0)
        return as_number(value, f"At time {time:.6g}, the rate {self._name}")


class _Fitter:
    def __init__(self, course: Course, horizon: float) -> None:
        self._course, self._horizon, self.peak = course, horizon, 0.0
        # Unevenly spaced, so that no period hides between them.
        self._probes = horizon * np.sort(np.arange(_PROBES) * (math.sqrt(5) - 1) / 2 % 1)
        self._probed = self._at(self._probes)

    def _at(self, times: Floats) -> Floats:
        values = self._course(times)
        self.peak = max(self.peak, float(values.max()))
        return values

    def _fit(self, begin: float, end: float) -> tuple[Floats, float]:
        """The polynomial, and its worst miss as a multiple of what is allowed."""
        values = self._at((begin + (end - begin) * _PLACES).clip(max=end))
        series = _TO_CHEBYSHEV @ (values[::2] - values[0])
        shape = _TO_POWERS @ np.where(np.abs(series) > ACCURACY * self.peak / 100, series, 0.0) + values[0] * ONE
        inside = slice(*self._probes.searchsorted([begin, end]))
        places = np.append(_PLACES, (self._probes[inside] - begin) / (end - begin))
        miss = np.abs(polynomial.polyval(places, shape) - np.append(values, self._probed[inside])).max()
        return shape, float(miss / (ACCURACY * self.peak or 1.0))

    def longest_piece(self, begin: float, last: float) -> tuple[float, Floats]:
        shape, miss = self._fit(begin, last)
        if miss <= 1:
            return last, shape
        good, bad, shape = begin, last, self._course(np.array([begin]))[0] * ONE
        while bad - good > _NARROWEST * self._horizon:
            if miss < 30 and bad - good < (good - begin) / 8:  # So near a miss is no jump.
                return good, shape
            trial, off = self._fit(begin, middle := (good + bad) / 2)
            if off <= 1:
                good, shape = middle, trial
            else:
                bad, miss = middle, off
        return bad, shape
