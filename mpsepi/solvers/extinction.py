"""The mean time to extinction: from the absorbing chain's linear system, or as the integral of survival."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import integrate

from mpsepi.errors import AccuracyWarning, warn
from mpsepi.generator.matrix import check_configurations
from mpsepi.generator.mpo import mpo_tensors
from mpsepi.machine import Floats, one_blas_thread
from mpsepi.model.diagram import Model
from mpsepi.model.evidence import Compartments
from mpsepi.progress import Reporter, shows_progress
from mpsepi.solvers.absorption import absorption_seconds, mean_absorption_time
from mpsepi.solvers.advice import Advice
from mpsepi.solvers.clock import OutOfTime
from mpsepi.solvers.ending import MOST_DOUBLINGS, TOO_LONG, Ending
from mpsepi.solvers.exact import REMEDY
from mpsepi.solvers.lifetime import Lifetimes
from mpsepi.solvers.problem import Options, Watch, checked_rtol, pose_steady
from mpsepi.state import sums
from mpsepi.state.base import State
from mpsepi.state.core import Measured
from mpsepi.state.starts import Start, from_table

_PANEL = 8  # Intervals, an even number so that every other one makes a coarser rule.
_FIRST_PANELS = 4
_ROUGHLY = 0.2  # The relative error of the first look at the longest lifetime.


@shows_progress
def extinction_time(
    model: Model,
    graph: Any,
    initial: Any,
    *,
    rtol: float = 1e-2,
    active: Compartments | None = None,
    method: str = "mps",
    weight: str | None = "weight",
    max_bond: int | None = None,
    time_limit: float | None = None,
    progress: Reporter = None,
) -> Measured:
    """The mean time until the outbreak is over, within the relative error `rtol`. It has an absolute `error`.

    "exact" solves the linear system of the absorbing chain. "mps" integrates the chance of survival until the rest is
    negligible or falls at a settled rate, and allows for a rare take-off into the most lasting phase. What cannot be
    resolved gives NaN and a warning. The other arguments are those of `final_size`.
    """
    problem, rtol = pose_steady(model, graph, initial, 0, weight, None, stages=True), checked_rtol(rtol)
    ending = Ending(problem, Options(method, rtol, max_bond, time_limit), active, progress)
    survival = _Survival(ending, problem.start)
    if not survival.at_first > 0:
        return Measured.of(0.0, 0.0)
    advice = Advice({"exact": lambda: absorption_seconds(problem.terms), "mps": ending.mps_seconds}, ending.clock)
    with advice.on_refusal(method), one_blas_thread():
        mean, reason = _exactly(ending, rtol) if method == "exact" else _by_survival(survival, rtol)
    if np.isinf(mean):
        warn("The outbreak may go on for ever, so its mean time to extinction is infinite.", AccuracyWarning)
    elif mean.error is None or mean.error > rtol * mean:
        reason += "" if method == "exact" else advice.instead_of(method)
        warn(f"The mean time to extinction is not within rtol={rtol:g}. {reason}", AccuracyWarning)
    return mean if mean.error is not None and mean.error < mean / 2 else Measured.of(np.nan, None)


def _exactly(ending: Ending, rtol: float) -> tuple[Measured, str]:
    """With the reason, should it fall short."""
    problem, clock = ending.problem, ending.clock
    check_configurations(problem.terms.space, REMEDY)
    try:
        mean = mean_absorption_time(problem.terms, problem.start.state.to_dense().ravel(), ending.dormant, rtol, clock)
    except OutOfTime:
        mean = Measured.of(np.nan, None)
    return mean, clock.late if clock.left < 0 else f"{TOO_LONG} Raise rtol, or give a smaller network."


def _by_survival(survival: "_Survival", rtol: float) -> tuple[Measured, str]:
    """The longest lifetime may be costly, so it is sought only for an answer that would stand without it."""
    ending, problem = survival.ending, survival.ending.problem
    lifetimes = Lifetimes(problem.terms, problem.start.state._marginals(), ending.dormant)
    stay, longest = lifetimes.longest_stay, lifetimes.bound()
    if np.isfinite(longest):
        return survival.mean(rtol, longest), survival.reason
    if not _is_within(seen := survival.mean(rtol, stay), rtol):
        return Measured.of(np.nan, None), survival.reason
    busiest = _Survival(ending, from_table(lifetimes.busiest_start(), problem.terms.space))
    ending.clock.task = "the longest lifetime"
    longest = busiest.longest(max(rtol, _ROUGHLY), stay)
    if longest < 2 * survival.tail and not _is_within(survival.integral(longest)[0], rtol):
        longest = busiest.longest(rtol / 3, stay)  # The outbreak has settled in that very phase.
    if np.isinf(longest):
        return Measured.of(np.nan, None), (
            f"Most outbreaks give about {seen:.3g}, but a rare one may take off and last far longer than is resolved. "
            f"{busiest.reason}"
        )
    ending.clock.task = ""
    return survival.mean(rtol, max(longest, stay)), survival.reason


def _is_within(mean: Measured, rtol: float) -> bool:
    return mean.error is not None and mean.error <= rtol * mean


class _Survival:
    """The chance that an outbreak goes on, in panels of time that double. `reason` says why it went no further."""

    def __init__(self, ending: Ending, start: Start) -> None:
        self.ending, self._start, self.reason = ending, start, TOO_LONG
        self._mpo = functools.cache(lambda sites: mpo_tensors(ending.problem.terms, np.array(sites)))
        self.at_first = self._alive(start.state)
        self._panels, self._sound, self._watch = _FIRST_PANELS, True, Watch({}, 1.0, 1.0)
        self._readings: tuple[Floats, Floats, Floats] | None = None

    def _alive(self, state: State) -> float:
        return float(state._count_chances(np.arange(state.space.n), 1 - self.ending.dormant)[1:].sum())

    def _of_state(self, state: State) -> Floats:
        """The chance, and how fast it falls."""
        bra = [self.ending.dormant[None, :, None]] * state.space.n
        table, log_size = sums.sandwich(bra, self._mpo(tuple(state._sites().tolist())), state._train())
        return np.array([self._alive(state), table[0].sum() * np.exp(log_size) / self.ending.problem.terms.pace])

    def mean(self, rtol: float, longest: float) -> Measured:
        """Goes on from where it was, until within `rtol` if what is left may last for `longest`."""
        first = Watch({"survival": self._of_state}, rtol / 8, min(self.at_first * rtol * 1e-3, self._watch.atol or 0))
        if self._sound and first.rtol < self._watch.rtol:
            self._read(first, self._panels, rtol)
        while True:
            mean, too_short = self.integral(longest)
            if _is_within(mean, rtol) or not self._sound:
                return mean
            watch, atol = self._watch, self._watch.atol or 0.0
            if self._panels + 1 == _FIRST_PANELS + MOST_DOUBLINGS if too_short else atol < 1e-16:
                return mean
            tighter = replace(watch, rtol=watch.rtol / 2, atol=atol * 1e-3)
            self._read(watch if too_short else tighter, self._panels + too_short, rtol)

    def longest(self, rtol: float, stay: float) -> float:
        """The most that the mean from here may be, or that of what is left at the end; inf if it is not known."""
        mean = self.mean(rtol, stay)
        return max(mean + (mean.error or 0.0), self.tail) if _is_within(mean, rtol) else np.inf

    @property
    def tail(self) -> float:
        """The lifetime that the last rate of dying out implies, or 0 if that is not resolved."""
        assert self._readings is not None
        (alive, falling), errors = (each[:, -1] for each in self._readings[1:])
        return float(alive / falling) if (2 * errors < (alive, falling)).all() else 0.0

    def _read(self, watch: Watch, panels: int, tol: float) -> None:
        pace = self.ending.problem.terms.pace
        edges = np.append(0.0, 2.0 ** np.arange(panels) / pace)
        times = np.append(np.linspace(edges[:-1], edges[1:], _PANEL, endpoint=False).T, edges[-1])
        run = self.ending.run(times, watch, self._start, argument=None, tol=tol)
        self._watch, self._panels, self._sound, self.reason = watch, panels, run.converged, run.advice or TOO_LONG
        if len(run.times) == len(times) and run.error != 1 and (table := run._measured["survival"]).notnull().all():
            self._readings = times, table.values.T * [[1], [pace]], table.error.values.T * [[1], [pace]]

    def integral(self, longest: float) -> tuple[Measured, bool]:
        """The mean, and whether most of its error is from too short a horizon."""
        if self._readings is None:
            return Measured.of(np.nan, None), False
        mean, of_horizon, of_rest = _integrated(*self._readings, longest)
        return Measured.of(mean, of_horizon + of_rest), of_horizon > of_rest


def _integrated(times: Floats, values: Floats, errors: Floats, longest: float) -> tuple[float, float, float]:
    """The mean, with the errors of its horizon and of all else. `values` are the survival and its fall, by time.

    A few outbreaks with the mean lifetime `longest` may hide behind the many that end sooner.
    """
    (alive, falling), (alive_error, falling_error) = values, errors
    areas, roughness = [0.0], 0.0
    for first in range(0, len(times) - 1, _PANEL):
        part, slopes, step = (
            alive[first : first + _PANEL + 1],
            falling[[first, first + _PANEL]],
            times[first + 1] - times[first],
        )
        # The trapezium rule with the exact slopes at both ends is of fourth order, and two steps give the sixth.
        fine, coarse = (
            integrate.trapezoid(part[::k], dx=k * step) + (k * step) ** 2 * (slopes[1] - slopes[0]) / 12 for k in (1, 2)
        )
        areas.append(areas[-1] + fine + (fine - coarse) / 15)
        roughness += abs(fine - coarse) / 15
    others = roughness + float(integrate.trapezoid(alive_error, times))
    if alive[-1] <= 2 * alive_error[-1]:  # What is left cannot be seen, and may last as long again.
        return areas[-1], 0.0, others + 3 * alive_error[-1] * max(times[-1], longest)
    if falling[-1] <= 2 * falling_error[-1]:
        return np.nan, 0.0, np.inf
    rest, earlier = (alive[k] ** 2 / falling[k] if falling[k] > 0 else np.inf for k in (-1, -1 - _PANEL))
    drift = min(abs(areas[-1] + rest - areas[-2] - earlier), 10 * rest) + max(alive[-1] * longest - rest, 0.0)
    return areas[-1] + rest, drift, others + rest * (2 * alive_error[-1] / alive[-1] + falling_error[-1] / falling[-1])
