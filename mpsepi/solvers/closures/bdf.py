"""Backward differentiation formulas (BDF) of orders 1 to 5, with variable coefficients and any linear solver.

SciPy's implicit solvers all factorise the Jacobian, and none takes a tolerance that changes along the way.

The recent solution is a polynomial in Newton's form. Its time x is counted in steps, from the latest point:

    p(x) = differences[0] + differences[1] (x + ages[0]) + differences[2] (x + ages[0]) (x + ages[1]) + …

A step of order k predicts p(1) from the terms up to degree k. It corrects that value until the polynomial through it
and the k latest points has the slope that the equation asks for. The correction gives the next divided difference,
and so the error.
"""

from collections.abc import Callable

import numpy as np
from scipy.integrate import DenseOutput, OdeSolver

from mpsepi.machine import Floats

_HIGHEST_ORDER = 5
_NEWTON_ITERATIONS, _NEWTON_TOLERANCE = 4, 0.03  # The tolerance is a share of the error that a step may make.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.8, 0.2, 10.0  # For the ratio of one step to the last.


class BDF(OdeSolver):
    """Forward in time only. A step's error, in units of `atol(y) + rtol·|y|`, has a root mean square of 1 at most.

    `solve(c, y, b, scale)` gives the x with (1 − cJ) x = b for the Jacobian J at y, or None if it cannot. Its error
    must have a norm far below 1 in units of `scale`.
    """

    t: float
    y: Floats

    def __init__(
        self,
        fun: Callable[[float, Floats], Floats],
        t0: float,
        y0: Floats,
        t_bound: float,
        vectorized: bool = False,
        *,
        rtol: float,
        atol: Callable[[Floats], Floats],
        first_step: float,
        solve: Callable[[float, Floats, Floats, Floats], Floats | None],
    ) -> None:
        super().__init__(fun, t0, y0, t_bound, vectorized)
        self._rtol, self._atol, self._solve = rtol, atol, solve
        self._h, self._order, self._equal_steps = first_step, 1, 0
        # The first point counts twice, so that the first divided difference is the slope.
        self._ages, self._differences = np.zeros(_HIGHEST_ORDER + 2), np.zeros((_HIGHEST_ORDER + 3, self.n))
        self._differences[:2] = self.y, first_step * self.fun(t0, self.y)

    def _step_impl(self) -> tuple[bool, str | None]:
        scale = (self._atol(self.y) + self._rtol * np.abs(self.y)) * np.sqrt(self.n)
        if self._equal_steps > self._order:  # More frequent changes could make the formulas unstable.
            self._adapt(scale)
        while self._h > np.spacing(self.t):
            if (time := self.t + self._h) > self.t_bound:
                time = self.t_bound
                self._resize((time - self.t) / self._h)
            if (correction := self._correction(time, scale)) is None:
                self._resize(0.5)
            elif (error := np.linalg.norm(correction / scale) / (self._order + 1)) > 1:
                self._resize(_step_factor(error, self._order))
            else:
                self._accept(time, correction)
                return True, None
        return False, self.TOO_SMALL_STEP

    def _correction(self, time: float, scale: Floats) -> Floats | None:
        """By Newton's method, or None if that does not converge."""
        distances, differences = 1 + self._ages[: self._order], self._differences[1 : self._order + 1]
        basis, log_slopes = np.cumprod(distances), np.cumsum(1 / distances)
        predicted, slope = self.y + basis @ differences, (basis * log_slopes / self._h) @ differences
        c, correction = self._h / log_slopes[-1], np.zeros(self.n)
        for _ in range(_NEWTON_ITERATIONS):
            y = predicted + correction
            if (change := self._solve(c, y, c * (self.fun(time, y) - slope) - correction, scale)) is None:
                break
            correction += change
            if np.linalg.norm(change / scale) < _NEWTON_TOLERANCE:
                return correction
        return None

    def _accept(self, time: float, correction: Floats) -> None:
        """Put the new point first. The two differences beyond the order serve to estimate errors."""
        order, differences, distances = self._order, self._differences, 1 + self._ages
        beyond = correction / distances[: order + 1].prod()
        differences[order + 2] = (beyond - differences[order + 1]) / distances[order + 1]
        differences[order + 1] = beyond
        for degree in range(order, -1, -1):
            differences[degree] += distances[degree] * differences[degree + 1]
        self.t, self.y, self._ages = time, differences[0].copy(), np.append(0.0, distances[:-1])
        self._equal_steps += 1

    def _adapt(self, scale: Floats) -> None:
        """Take the order, among this one and its neighbours, that allows the longest step."""
        factors = {}
        for order in range(max(self._order - 1, 1), min(self._order + 1, _HIGHEST_ORDER) + 1):
            error = np.linalg.norm(self._differences[order + 1] / scale) * self._ages[1 : order + 1].prod()
            factors[order] = _step_factor(error, order)
        self._order = max(factors, key=factors.__getitem__)
        self._resize(factors[self._order])

    def _resize(self, factor: float) -> None:
        self._h, self._ages, self._equal_steps = self._h * factor, self._ages / factor, 0
        self._differences *= factor ** np.arange(len(self._differences))[:, None]

    def _dense_output_impl(self) -> DenseOutput:
        return _Polynomial(self.t_old, self.t, self._ages[: self._order], self._differences[: self._order + 1].copy())


class _Polynomial(DenseOutput):
    def __init__(self, t_old: float, t: float, ages: Floats, differences: Floats) -> None:
        super().__init__(t_old, t)
        self._ages, self._differences = ages, differences

    def _call_impl(self, t: Floats) -> Floats:
        basis = np.cumprod(np.add.outer((t - self.t) / (self.t - self.t_old), self._ages), axis=-1)
        return (self._differences[0] + basis @ self._differences[1:]).T


def _step_factor(error: float | np.floating, order: int) -> float:
    return float(np.clip(_SAFETY * max(float(error), 1e-300) ** (-1 / (order + 1)), _LEAST_FACTOR, _MOST_FACTOR))
