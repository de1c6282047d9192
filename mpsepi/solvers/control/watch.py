"""Holding functions of the state to a relative error."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from mpsepi.machine import Floats
from mpsepi.runs.clock import Clock
from mpsepi.runs.problem import Problem, Watch
from mpsepi.runs.run import Solution, by_time
from mpsepi.solvers.control.quantities import LEAST_ERROR, compare
from mpsepi.solvers.control.richardson import Estimate
from mpsepi.solvers.discretisation import Discretisation
from mpsepi.solvers.question import Trial
from mpsepi.state.base import State
from mpsepi.state.core import Measured, as_values, is_resolved, with_error
from mpsepi.system.deadline import OutOfTime, check_deadline

# Without `atol`, a smaller error is not sought, though a value that needs it is still reported as missed.
_DEEPEST = 1e-22
_PATIENCE = 3
_Solution = TypeVar("_Solution", bound=Solution)
_BOND_OF_PATIENCE = 12  # Smaller bonds may be too far off to show progress.


class Watcher:
    """`stalled` says that several attempts in a row have not brought the values that fall short any closer.

    `rows` are as in a `Solution`, from the last attempt that was judged.
    """

    def __init__(self, discretisation: Discretisation, watch: Watch) -> None:
        self._discretisation, self._watch, self._tol = discretisation, watch, discretisation.options.tol
        self._values: dict[Trial, Floats] = {}
        self._examples: dict[tuple[float, str], Any] = {}
        self._judged = np.zeros((2, 0))
        self._least: Floats | float = np.inf
        self._idle = 0

    @property
    def stalled(self) -> bool:
        return self._idle >= _PATIENCE

    @property
    def rows(self) -> dict[tuple[float, str], Any]:
        ends = np.cumsum([as_values(example).size for example in self._examples.values()])
        return {
            key: with_error(example, *part.reshape(2, *np.shape(example)))
            for (key, example), part in zip(self._examples.items(), np.hsplit(self._judged, ends), strict=False)
            if part.size
        }

    def _of_trial(self, trial: Trial) -> Floats:
        """All values in one row."""
        if trial not in self._values:
            discretisation, parts = self._discretisation, [np.zeros(0)]
            for output, time in discretisation.question.watched.items():
                check_deadline()
                state = State(discretisation.problem.space, discretisation.storage(trial, output))
                for name, function in self._watch.functions.items():
                    self._examples[time, name] = result = _in_time(function)(state)
                    parts.append(as_values(result).ravel())
            self._values[trial] = np.concatenate(parts)
        return self._values[trial]

    def judged(self, estimate: Estimate) -> Estimate:
        """With errors that are above `tol` by as much as the watched values miss theirs."""
        value, step, truncation, _ = compare(estimate, self._of_trial)
        allowed, error = self._watch.allowed(value, _DEEPEST), step + truncation
        self._judged = np.array([value, error + LEAST_ERROR])
        if not (short := error > allowed).any():
            return estimate
        if (nearer := short & is_resolved(value, error)).any():  # They show what to tighten, where noise would not.
            short = nearer
        parts = np.maximum([step, truncation], allowed / 10 + 1e-300)
        gain = np.log(np.clip(parts / self._least, 1e-3, 2.0)[:, short]).mean(axis=1).min()
        waiting = gain > np.log(0.6) and estimate.fine.limit.max_bond >= _BOND_OF_PATIENCE
        self._idle, self._least = self._idle + 1 if waiting else 0, np.minimum(self._least, parts)
        step_error, truncation_error = (
            self._tol * float((part[short] / allowed[short]).max()) for part in (step, truncation)
        )
        return replace(
            estimate,
            step_error=max(estimate.step_error, step_error),
            truncation_error=max(estimate.truncation_error, truncation_error),
        )


def _in_time(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def checked(state: Any) -> Any:
        check_deadline()
        return function(state)

    return checked


def with_watched(problem: Problem, solution: _Solution, clock: Clock) -> _Solution:
    """With each watched function by time, and a shortfall if one misses its tolerance or the time does not suffice."""
    if (watch := problem.watch) is None or solution.states is None:
        return solution
    times, rows = problem.times[: len(solution.marginals)], dict(solution.rows)
    states, tables, missed = functools.lru_cache(1)(solution.states), {}, []
    with contextlib.suppress(OutOfTime), clock.finishing():
        for (index, time), (name, function) in itertools.product(enumerate(times.tolist()), watch.functions.items()):
            if (time, name) not in rows:
                check_deadline()
                rows[time, name] = states(index).measure(_in_time(function))
    unread = len(rows) < len(times) * len(watch.functions)
    for name in watch.functions:
        read = [rows.get((time, name)) for time in times.tolist()]
        blank = _unknown_like(next((row for row in read if row is not None), None))
        tables[name] = table = by_time([blank if row is None else row for row in read], times).rename(name)
        if solution.accuracy.kind != "none" and (short := ~(table.error <= watch.allowed(table.values, 0.0))).any():
            missed.append(_missed(name, table, short))
    advice = None
    if unread:
        advice = f"The run did not read all that is watched, and the rest is NaN. {clock.late}"
    elif missed:
        remedy = solution.reason or "If such small values do not matter, give atol."
        advice = f"The run did not converge: {missed[0]}, which misses rtol={watch.rtol:g}. {remedy}"
    return replace(solution, watched=tables, accuracy=solution.accuracy.advised(advice), watch_met=advice is None)


def _unknown_like(row: Any) -> Any:
    if isinstance(row, xr.DataArray):
        return with_error(row, np.full(row.shape, np.nan), np.full(row.shape, np.inf))
    return Measured.of(np.nan, None)


def _missed(name: str, table: xr.DataArray, short: xr.DataArray) -> str:
    place = np.unravel_index(np.argmax(np.where(short, np.abs(table.values), -1)), table.shape)
    value, error, time = table.values[place], table.error.values[place], table.time.values[place[0]]
    if is_resolved(value, error):
        return f"{name} at time {time:g} is {value:.3g} with an error of {error:.1g}"
    return f"{name} at time {time:g} is unresolved, and known only to be below about {abs(value) + error:.1g} in size"
