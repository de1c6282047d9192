"""Holding functions of the state to a relative error."""

import functools
from dataclasses import replace

import numpy as np
import xarray as xr

from mpsepi.machine import Floats
from mpsepi.solvers.estimate import Estimate
from mpsepi.solvers.problem import Problem, Watch
from mpsepi.solvers.quantities import compare
from mpsepi.solvers.run import Solution, by_time
from mpsepi.solvers.tebd import Pass, Stepper
from mpsepi.state.core import as_values, is_resolved

# Without `atol`, a smaller error is not sought, though a value that needs it is still reported as missed.
_DEEPEST = 1e-22
_PATIENCE = 3
_BOND_OF_PATIENCE = 12  # Smaller bonds may be too far off to show progress.


class Watcher:
    """`stalled` says that several attempts in a row have not brought the values that fall short any closer."""

    def __init__(self, stepper: Stepper, watch: Watch, tol: float) -> None:
        self._stepper, self._watch, self._tol = stepper, watch, tol
        self._values: dict[int, Floats] = {}
        self._least: Floats | float = np.inf
        self._idle = 0

    @property
    def stalled(self) -> bool:
        return self._idle >= _PATIENCE

    def _of_pass(self, run: Pass) -> Floats:
        """All values in one row. The ladder keeps every pass alive, so their identities last."""
        if id(run) not in self._values:
            stepper, parts = self._stepper, [np.zeros(0)]
            for index in stepper.watched_outputs:
                state = stepper.state_of(stepper.train_at(run, index), index, 0.0)
                parts += [as_values(function(state)).ravel() for function in self._watch.functions.values()]
            self._values[id(run)] = np.concatenate(parts)
        return self._values[id(run)]

    def judged(self, estimate: Estimate) -> Estimate:
        """With errors that are above `tol` by as much as the watched values miss theirs."""
        value, step, truncation = compare(estimate, self._of_pass)
        allowed, error = self._watch.allowed(value, _DEEPEST), step + truncation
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


def with_watched(problem: Problem, solution: Solution) -> Solution:
    """Reads each watched function at the output times that were reached, and says so if one falls short."""
    if (watch := problem.watch) is None or solution.state is None:
        return solution
    times, tables, missed = problem.times[: len(solution.marginals)], {}, []
    states = functools.lru_cache(1)(solution.state)
    rows = [[states(index).measure(function) for function in watch.functions.values()] for index in range(len(times))]
    for column, name in enumerate(watch.functions):
        table = by_time([row[column] for row in rows], times).rename(name)
        if solution.error is not None:
            if (short := ~(table.error <= watch.allowed(table.values, 0.0))).any():
                missed.append(_missed(name, table, short))
            known = is_resolved(table, table.error)
            table = table.where(known).assign_coords(error=table.error + xr.where(known, 0, abs(table)))
        tables[name] = table
    shortfall = solution.shortfall
    if missed and shortfall is None:
        remedy = solution.reason or "If such small values do not matter, give atol."
        shortfall = f"The run did not converge: {missed[0]}, which misses rtol={watch.rtol:g}. {remedy}"
    return replace(solution, watched=tables, shortfall=shortfall, watch_met=not missed)


def _missed(name: str, table: xr.DataArray, short: xr.DataArray) -> str:
    place = np.unravel_index(np.argmax(np.where(short, np.abs(table.values), -1)), table.shape)
    value, error, time = table.values[place], table.error.values[place], table.time.values[place[0]]
    if is_resolved(value, error):
        return f"{name} at time {time:g} is {value:.3g} with an error of {error:.1g}"
    return f"{name} at time {time:g} is unresolved, and known only to be below about {abs(value) + error:.1g} in size"
