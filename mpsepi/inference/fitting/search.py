"""The maximum of the log-likelihood, and its profile along one rate.

Error control changes the step and the bond with the rates, which would make the objective jump. So a search holds
them fixed inside a box, and then checks its result under error control. It goes on from there if the two disagree.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import optimize

from mpsepi.errors import DivergenceError, InputError
from mpsepi.inference.fitting.objective import Checked, Objective
from mpsepi.machine import Floats, Ints
from mpsepi.runs.clock import Clock

_BOX = 1.5  # A factor of 4.5 in each rate, either way.
_MOST_BOXES = 40
_LOOSE_TOL = 0.5  # Enough to find the maximum's neighbourhood.
_EXACT_GAIN = 1e-3  # The exact solver is cheap and has no noise, so searches go this far below tol.
_FINER, _BESIDE = 0.01, 0.01  # A formula such as 1 − efficacy can magnify a step of its parameter.
_FEWEST_FOR_GRADIENT = 8, 16  # Free coordinates, with tensors and with the exact solver.
_FLATTEST = 1e-3


class Unsettled(Exception):
    """A search cannot go on. The text says why."""


class Search:
    """`latest` is the last point that was checked, and `doubts` are the shortfalls that may affect a result."""

    def __init__(self, objective: Objective, clock: Clock) -> None:
        self.objective, self.clock, self._tol = objective, clock, objective.options.tol
        self.doubts: list[str] = []
        self._profiles: dict[int, dict[float, Checked]] = {}
        self.latest = self._loosely_checked(objective.start)

    def _loosely_checked(self, point: Floats) -> Checked:
        with self.clock.within(self.clock.left / 4):
            return self.objective.checked(point, max(self._tol, _LOOSE_TOL), self.clock)

    def maximum(self) -> Checked:
        free = np.arange(len(self.objective.names))
        for _ in range(_MOST_BOXES):
            point, _, inside = self._in_box(self.latest.point, free, 0.5, max(self._tol, _LOOSE_TOL))
            if inside:
                break
            self.latest = self._loosely_checked(point)
        self._check(point)
        return self._settle(point, free)

    def _check(self, point: Floats) -> Checked:
        checked = self.objective.checked(point, self._tol, self.clock)
        if checked.accuracy.advice is not None:
            self.clock.check()
        self.latest = checked
        return checked

    def _settle(self, point: Floats, free: Ints) -> Checked:
        """The maximum over the `free` coordinates, from near `point`."""
        if not len(free):
            return self._check(point)
        for _ in range(_MOST_BOXES):
            point, value, inside = self._in_box(point, free, 2 * self.width, self.precision)
            checked = self._check(point)
            if checked.error == np.inf or (inside and abs(checked.value - value) <= max(self._tol, checked.error or 0)):
                self._refuse_wall(point, free)
                return checked
        raise Unsettled("The search for the maximum does not settle. Start from other rates, or fit fewer.")

    def _refuse_wall(self, point: Floats, free: Ints) -> None:
        """The optimiser knows only its box, and may stall where a formula such as a − b stops being a rate."""
        objective = self.objective
        for index, side in itertools.product(objective.ends.keys() & set(free), (-1, 1)):
            beside = point.copy()
            beside[index] = np.clip(point[index] + side * _BESIDE, objective.lowest[index], objective.highest[index])
            if fault := objective.fault_at(objective.rates_at(beside)):
                raise Unsettled(f"The search ends beside values that are not allowed. {fault}")

    @property
    def _shortest(self) -> float:
        """The step that can matter."""
        return self.width * (_FINER if self.objective.ends else 1.0)

    @property
    def width(self) -> float:
        """About the least standard error of a coordinate: each event adds 1 or more to the log-likelihood's size."""
        return float(1 / np.sqrt(16 + abs(self.latest.value)))

    @property
    def precision(self) -> float:
        return self._tol * (_EXACT_GAIN if self.latest.accuracy.kind == "rounding" else 1.0)

    def _in_box(
        self, centre: Floats, free: Ints, radius: float, precision: float, reach: float = _BOX
    ) -> tuple[Floats, float, bool]:
        """The best point and its value at fixed settings, and whether the box left it free."""
        objective, like, losses = self.objective, self.latest, [-self.latest.value]

        def at(coordinates: Floats) -> Floats:
            point = centre.copy()
            point[free] = coordinates
            return point

        def loss(coordinates: Floats) -> float:
            if np.isinf(value := objective.fixed(at(coordinates), like, self.clock)):
                return max(losses) + 10  # An infinite value would wreck the optimiser's model.
            losses.append(-value)
            return -value

        low, high = objective.lowest[free], objective.highest[free]
        box = optimize.Bounds(np.maximum(centre[free] - reach, low), np.minimum(centre[free] + reach, high))
        radii = {"initial_tr_radius": radius, "final_tr_radius": min(radius, self._shortest * np.sqrt(precision) / 2)}
        first = centre[free].clip(low, high)
        if (best := self._by_gradient(at, first, free, box, precision)) is not None:
            best.fun = loss(best.x)
        else:
            best = optimize.minimize(loss, first, method="COBYQA", bounds=box, options=radii)
        idle = (at(best.x) > objective.plateau).any() and best.fun > losses[min(1, len(losses) - 1)] - precision / 100
        return at(best.x), -float(best.fun), bool(idle or np.abs(best.x - centre[free]).max() < 0.99 * reach)

    def _by_gradient(
        self, at: Callable[[Floats], Floats], first: Floats, free: Ints, box: optimize.Bounds, precision: float
    ) -> optimize.OptimizeResult | None:
        """None where values alone are faster, or where the gradient does not lead to a point at which it vanishes."""
        like, scale = self.latest, 4 * self.width
        if len(free) < _FEWEST_FOR_GRADIENT[like.accuracy.kind == "rounding"] or not self.objective.has_gradient(like):
            return None

        def loss(scaled: Floats) -> tuple[float, Floats]:
            value, gradient = self.objective.with_gradient(at(scale * scaled), free, like, self.clock)
            return -value, -scale * gradient

        bounds, flat = optimize.Bounds(box.lb / scale, box.ub / scale), scale * max(precision, _FLATTEST)
        options = {"gtol": flat, "ftol": 0.0, "maxls": 4, "maxfun": 20 + 5 * len(free)}
        try:
            best = optimize.minimize(loss, first / scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        except (DivergenceError, InputError):
            return None
        pushed = (best.x - best.jac).clip(bounds.lb, bounds.ub) - best.x
        best.x = (scale * best.x).clip(box.lb, box.ub)
        return best if np.abs(pushed).max() <= 2 * flat else None

    def is_flat_beyond(self, top: Checked, index: int, side: int) -> bool:
        """Whether a rate that is several times higher, and matters, does as well; or in a formula, an open end."""
        objective, point = self.objective, top.point.copy()
        if objective.edge(index, side) is not None:
            return False
        if index in objective.ends:
            point[index] = (objective.highest if side > 0 else objective.lowest)[index]
        else:
            point[index] = max(point[index], 2 * _BOX) + _BOX
        return objective.fixed(point, top, self.clock) > top.value - self._tol

    def best_with(self, top: Checked, point: Floats, index: int) -> float:
        """The highest value near a point with one coordinate held, at the settings of `top`."""
        self.latest, free = top, np.delete(np.arange(len(point)), index)
        return self._in_box(point, free, 0.5, _EXACT_GAIN, 2 * _BOX)[1]

    def last(self, top: Checked, index: int, side: int) -> float:
        """How far an interval's end is sought."""
        if side < 0:
            return float(self.objective.lowest[index])
        return float(np.clip(top.point[index] + 2 * _BOX, self.objective.plateau[index], self.objective.highest[index]))

    def along(self, top: Checked, index: int, coordinate: float) -> Checked:
        """The profile: the maximum over the other coordinates. Each search starts from the trend of earlier ones."""
        known = self._profiles.setdefault(index, {top.point[index]: top})
        if coordinate not in known:
            points = (each.point for each in known.values())
            near, *far = sorted(points, key=lambda point: abs(point[index] - coordinate))[:2]
            trend = (near - far[0]) / (near - far[0])[index] if far else 0.0
            guess = near + np.clip(trend * (coordinate - near[index]), -_BOX, _BOX)
            guess = guess.clip(self.objective.lowest, self.objective.highest)
            guess[index] = coordinate
            known[coordinate] = checked = self._settle(guess, np.delete(np.arange(len(guess)), index))
            if checked.value - (checked.error or 0) > top.value + 2 * self._tol + (top.error or 0):
                rates = ", ".join(f"{name}={rate:.3g}" for name, rate in self.objective.rates(checked.point).items())
                self.doubts.append(f"The likelihood has a higher maximum near {rates}. Fit again from there.")
        return known[coordinate]

    def is_held_back(self, top: Checked, index: int, coordinate: float) -> bool:
        """Whether the profile near here may have fallen only because another parameter could go no further."""
        known = self._profiles.get(index, {top.point[index]: top})
        return self.objective.is_held_back(index, known[min(known, key=lambda each: abs(each - coordinate))].point)

    def end(self, top: Checked, index: int, side: int, z: float) -> float:
        """The coordinate, below or above the maximum, at which the profile has fallen by z²/2; or else the last."""

        def beyond(coordinate: float) -> float:
            """The root of twice the fall, less z, which is almost linear."""
            checked = self.along(top, index, coordinate)
            excess = top.value - checked.value - z * z / 2
            if checked.accuracy.advice is not None and abs(excess) < (checked.error or 0):
                self.doubts.append(f"At the end of {self.objective.names[index]}'s interval: {checked.accuracy.advice}")
            return 0.0 if abs(excess) < self.precision else np.sqrt(2 * max(top.value - checked.value, 0)) - z

        centre, last = top.point[index], self.last(top, index, side)
        inner, distance = centre, z * self.width
        while inner != last:
            outer = last if distance >= abs(last - centre) else centre + side * distance
            if (gap := beyond(outer)) >= 0:
                return float(optimize.brentq(beyond, inner, outer, xtol=self._shortest * self.precision))
            inner, distance = outer, min(1.05 * distance * z / max(gap + z, 1e-3), distance + _BOX)
        return float(last)
