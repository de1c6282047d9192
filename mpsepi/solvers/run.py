"""What a solver returns."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpsepi.errors import InputError, as_number, counted, duration
from mpsepi.machine import Floats, one_blas_thread
from mpsepi.model.diagram import Model
from mpsepi.model.evidence import Compartments
from mpsepi.model.extinction import dormant_compartments
from mpsepi.solvers.clock import Clock, OutOfTime
from mpsepi.solvers.problem import CLOSURES, Options, Problem
from mpsepi.state.base import State
from mpsepi.state.counts import as_reported

NO_ESTIMATE = 1.0  # The error of a result that ran out of budget before it could be checked: true of any probability.


@dataclass(frozen=True)
class Solution:
    """A solver's answer in plain arrays: `marginals[time, node, compartment]`, and `state(k)` at the k-th time.

    `shortfall` says why the answer is not what was asked, and what to change. `diagnostics` are xarray variables.
    """

    marginals: Floats
    error: float | None
    state: Callable[[int], State] | None
    diagnostics: dict[str, Any] = field(default_factory=dict)
    shortfall: str | None = None
    standard_error: Floats | None = None
    reason: str | None = None  # Why error control stopped, if a budget did that.
    watched: dict[str, xr.DataArray] = field(default_factory=dict)
    watch_met: bool = True
    states_kept: bool = True  # Or else they are so large that each means repeating the run.


def by_time(rows: Sequence[Any], times: Floats) -> xr.DataArray:
    """Results of `State.measure` as one array with the coordinate `error`."""
    tables = [
        row
        if isinstance(row, xr.DataArray)
        else xr.DataArray(float(row), {"error": np.inf if row.error is None else row.error})
        for row in rows
    ]
    if len({table.shape for table in tables}) > 1:
        raise InputError(
            "The function of a state returned arrays of different shapes. Return the same shape each time."
        )
    return xr.concat(tables, pd.Index(times, name="time"), coords=["error"], compat="override", join="override")


def stopped_short(problem: Problem, reached: int, clock: Clock) -> str | None:
    """The shortfall of a single pass that the time limit ended after `reached` output times."""
    if reached == len(problem.times):
        return None
    if not reached:
        raise OutOfTime
    return (
        f"The time limit of {duration(clock.limit)} ended the run before time {problem.times[reached]:g}. "
        "It holds the earlier times only. Raise time_limit."
    )


def not_converged(error: float, tol: float, reason: str | None) -> str | None:
    """The shortfall of a result with an error estimate, if it has one."""
    if error <= tol:
        return None
    return f"The run did not converge: its error is about {error:.1e}, above tol={tol:g}. {reason}"


def unchecked(source: str, reason: str | None) -> str:
    """The shortfall of a result that has nothing to be compared with."""
    return (
        f"The run did not converge. Its result is {source}, unchecked and possibly far off, so its error is given as "
        f"{NO_ESTIMATE:g}. {reason}"
    )


class Run:
    """Every node's probabilities over time, and how far they can be trusted.

    Attributes:
        marginals: `(time, node, compartment)`, with the user's labels in the order of `list(graph)`.
        error: An estimate of the worst absolute error in `marginals`. None for a closure, or a run at a fixed `dt`.
        converged: Whether `error <= tol` at all the times asked for, and all that is watched is within `rtol`.
        advice: Why the run fell short and what to change, as the warning said it; otherwise None.
        choice: With method="auto", why `method` was chosen; otherwise None.
        seconds: The time that the call took.
        standard_error: Like `marginals`, from the sampler; otherwise None.
        watched: For each name in `watch`, its values by time, with the coordinate `error`. NaN means unresolved.
    """

    def __init__(self, problem: Problem, options: Options, solution: Solution, seconds: float) -> None:
        self._solution, self.seconds = solution, seconds
        self.choice: str | None = None
        self._states = None if solution.state is None else functools.lru_cache(maxsize=2)(solution.state)
        self.model: Model = problem.model
        self.method, self.tol = options.method, options.tol
        self.times: Floats = problem.times[: len(solution.marginals)].copy()
        self.error, self.advice = solution.error, solution.shortfall
        self.converged = self.error is not None and self.error <= self.tol and len(self.times) == len(problem.times)
        self.converged &= solution.watch_met
        self.watched = solution.watched
        coordinates = {"time": self.times, **problem.space.coordinates()}
        self.marginals = xr.DataArray(solution.marginals, coordinates, tuple(coordinates), "probability")
        self.standard_error: xr.DataArray | None = None
        if solution.standard_error is not None:
            self.standard_error = self.marginals.copy(data=solution.standard_error).rename("standard_error")

    def state(self, time: float) -> State:
        """The whole distribution at one of the output times. Its marginals are the run's."""
        return self._state_from(self._states, time)

    def measure(self, function: Callable[[State], Any]) -> xr.DataArray:
        """`function(state)` by time, with the coordinate `error`, as from `State.measure`."""
        return by_time([self.state(time).measure(function) for time in self.times], self.times)

    def extinction_probability(self, active: Compartments | None = None) -> xr.DataArray:
        """The chance, by time, that the outbreak is over. It has errors as `State.count_distribution` has.

        It is over once no node is in an `active` compartment: by default, one that infects or may come to.
        """
        rest = dormant_compartments(self.model, active)
        table = self.measure(lambda state: state.probability(dict.fromkeys(state.nodes, rest)))
        return as_reported(table.values, table.error.values, self.error, "time", self.times, "extinction")

    def spectra(self, truncation: str = "covariance") -> xr.DataArray:
        """`State.spectra` by time."""
        rows = [self.state(time).spectra(truncation) for time in self.times]
        return xr.concat(rows, pd.Index(self.times, name="time"), join="outer", fill_value=0.0)

    def cut_entropy(self, truncation: str = "covariance") -> xr.DataArray:
        """`State.cut_entropy` by time."""
        return xr.concat(
            [self.state(time).cut_entropy(truncation) for time in self.times], pd.Index(self.times, name="time")
        )

    def _state_from(self, states: Callable[[int], State] | None, time: float) -> State:
        if states is None:
            raise InputError(f'method="{self.method}" gives marginals only. For a State, use method="mps" or "exact".')
        time = as_number(time, "The time")
        nearest = int(np.abs(self.times - time).argmin())
        if abs(self.times[nearest] - time) > 1e-9 * time:
            raise InputError(
                f"The run has no state at time {time:g}; the nearest is at {self.times[nearest]:.12g}. "
                f"Add {time:g} to times."
            )
        with one_blas_thread():
            return states(nearest)

    def _negative_mass(self, time: float) -> float:
        return self.state(time).negative_mass() if self._solution.states_kept else np.nan

    @functools.cached_property
    def diagnostics(self) -> xr.Dataset:
        """How the answer was reached. The variables depend on the method; the manual lists them."""
        variables = {**self._solution.diagnostics, "seconds": self.seconds}
        if self.method == "mps":
            variables["negative_mass"] = "time", list(map(self._negative_mass, self.times))
        return xr.Dataset(variables, {"time": self.times})

    @property
    def verdict(self) -> str:
        """One sentence on how far the run can be trusted."""
        if self.method in CLOSURES:
            short = " The run also fell short: see its warning." if self.advice else ""
            return f"No error estimate: {self.method} is a closure, which can be far from the truth.{short}"
        if self.error is None:
            return "No error estimate: one plain run at a fixed step and bond."
        outcome = "Converged" if self.converged else "NOT converged"
        return f"{outcome}: estimated error {self.error:.2g} for a tolerance of {self.tol:g}."

    def __repr__(self) -> str:
        times, nodes, _ = self.marginals.shape
        size = f"{counted(nodes, 'node')}, {counted(times, 'time')}"
        return f"<{type(self).__name__} by {self.method}: {size}. {self.verdict}>"
