"""What `fit` returns."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mpsepi.errors import AccuracyWarning, InputError, as_choice, as_number, as_probability, show, warn
from mpsepi.inference.fitting import determined
from mpsepi.inference.fitting.objective import Objective
from mpsepi.inference.fitting.parameters import level_of, with_levels
from mpsepi.inference.fitting.search import Search, Unsettled
from mpsepi.machine import one_blas_thread
from mpsepi.model.diagram import Model
from mpsepi.progress import Reporter
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.shown import Shown

_STOPS = (OutOfTime, Unsettled, InputError)  # The last is a solver that refuses very high rates as too costly.
_PROFILE_REACH = 1.3  # Of the distance to the interval's end.


def checked_level(level: float) -> float:
    if not 0 < (checked := as_probability(level, "level")) < 1:
        raise InputError(f"level is {show(level)}. Give a number between 0 and 1, such as 0.95.")
    return checked


class Fit(Shown):
    """The likeliest rates, and how well the observations determine them.

    Attributes:
        estimates: From each name to its rate.
        intervals: From each name to `(low, high)`, at the confidence `level`. An open end is 0 or inf.
        model: The model at the estimates.
        log_likelihood: Its value at the estimates. `log_likelihood_error` is None for plain trials.
        accuracy: That of the log-likelihood, with the fit's advice.
        converged: Whether the maximum and the intervals' ends were all found, with the log-likelihood within `tol`.
        has_maximum: False if the search was cut short or is unchecked, and every interval is then left open.
        advice: Why the fit fell short and what to change, as the warning said it; otherwise None.
        undetermined: From each rate whose estimate means nothing, to a sentence that says why.
    """

    undetermined: Mapping[str, str] = {}  # For the pickles of releases that had none.
    _about: Mapping[str, Any] = {}  # For the report: the numbers of `outbreaks` and `nodes`, and the `clock`.

    def __init__(
        self,
        model: Model,
        objective: Objective,
        level: float | None,
        clock: Clock,
        progress: Reporter,
    ) -> None:
        self._objective, self._progress, self.level, self.tol = objective, progress, level, objective.options.tol
        clock.task = "seeking the maximum"
        self._search = search = Search(objective, clock)
        try:
            self._top, found = search.maximum(), True
        except _STOPS as cause:
            self._top, found = search.latest, False
            search.doubts.append(f"The estimates are only the best so far. {self._reason(cause)}")
        top = self._top
        self.has_maximum = found and top.error != math.inf
        search.doubts += [top.accuracy.advice] if top.accuracy.advice and found else []
        self.estimates: dict[str, float] = objective.rates(top.point)
        self.estimates |= {name: level_of(model, name) for name in objective.idle}  # A search lets them drift.
        self.model: Model = with_levels(model, self.estimates)
        self.log_likelihood, self.log_likelihood_error, self.method = top.value, top.error, ", ".join(top.methods)
        self.intervals: dict[str, tuple[float, float]] = {}
        self._open: dict[str, str] = {}
        for index, name in enumerate(objective.names):
            is_sought = self.has_maximum and name not in (*objective.idle, *objective.tied)
            if level is not None:
                self.intervals[name] = self._interval(index, level) if is_sought else (0.0, math.inf)
            elif is_sought:
                self._check_peak(index)
        self.undetermined = self._undetermined()
        self.advice = self._advice()
        self.accuracy = replace(top.accuracy, advice=self.advice)
        self.converged = self.advice is None and top.error is not None
        self.evaluations, self.seconds = objective.evaluations, clock.elapsed

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_progress": None}

    def _reason(self, cause: Exception) -> str:
        return self._search.clock.late if isinstance(cause, OutOfTime) else str(cause)

    def _undetermined(self) -> dict[str, str]:
        """Each casts doubt on the maximum, unless the maximum is clear and only the interval is without ends."""
        objective, search = self._objective, self._search
        found = self._open | {name: determined.idle(name) for name in objective.idle}
        found |= determined.only_together(objective.tied)
        if not self.has_maximum:
            return found | ({} if (reason := self._no_estimate()) is None else dict.fromkeys(objective.names, reason))
        try:
            search.clock.task = "checking the maximum"
            found |= determined.on_ridges(search, self._top, [*objective.idle, *objective.tied])
        except _STOPS as cause:
            search.doubts.append(f"The maximum is unconfirmed. {self._reason(cause)}")
        search.doubts += found.values()
        endless = [name for name, ends in self.intervals.items() if ends == (0, math.inf) and not search.doubts]
        return {name: determined.unrestricted(name) for name in endless} | found

    def _no_estimate(self) -> str | None:
        """Of a search that has no maximum."""
        if np.allclose(self._top.point, self._objective.start, rtol=1e-9):
            return "The search never moved, so the rates shown are where it started, and no estimates."
        if self._top.error == math.inf:
            return (
                f"The likelihood, by {', '.join(self._top.methods)}, is unchecked, so the rates shown may be far off."
            )
        return None

    def _advice(self) -> str | None:
        reasons = self._search.doubts[:1]
        if not self.has_maximum:
            reasons += filter(None, [self._no_estimate()])
        return " ".join(["The fit did not converge.", *reasons]) if reasons else None

    @property
    def caveats(self) -> list[str]:
        """What the warnings said besides the advice."""
        return [each for each in dict.fromkeys(self._notes.values()) if each not in (self.advice or "")]

    def _check_peak(self, index: int) -> None:
        """Without an interval, nothing else would show that a rate lies on a plateau."""
        try:
            for side in (-1, 1):
                if self._search.is_flat_beyond(self._top, index, side):
                    name = self._objective.names[index]
                    self._open[name] = determined.unbounded(name, side)
        except _STOPS as cause:
            self._search.doubts.append(f"The maximum is unconfirmed. {self._reason(cause)}")

    def _interval(self, index: int, level: float) -> tuple[float, float]:
        """An end that is not found is left open, which is never too narrow."""
        objective, search, top, ends = self._objective, self._search, self._top, [0.0, math.inf]
        for side in (-1, 1):
            search.clock.task = f"{'upper' if side > 0 else 'lower'} end for {objective.names[index]}"
            try:
                end = search.end(top, index, side, float(special.ndtri((1 + level) / 2)))
            except _STOPS as cause:
                search.doubts.append(f"The interval of {objective.names[index]} is left open. {self._reason(cause)}")
                continue
            if end != search.last(top, index, side) or objective.edge(index, side) is not None:
                if not search.is_held_back(top, index, end):
                    ends[side > 0] = objective.rate(index, end)
            elif search.along(top, index, end).value > top.value - 2 * self.tol:
                self._open[objective.names[index]] = determined.unbounded(objective.names[index], side)
        return ends[0], ends[1]

    def report(self, path: str | os.PathLike[str], *, title: str | None = None, time_unit: str | None = None) -> None:
        """Write the estimates as one HTML page that works offline. `time_unit` is that of the rates, such as "day"."""
        from mpsepi.report.page import write_fit_report

        write_fit_report(self, path, title=title, time_unit=time_unit)

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each rate: its estimate, and its interval's low and high ends, which are NaN without a `level`.

        With priors, their errors and the diagnostics follow. If any rate has a caveat, the last column is a `note`.
        """
        table = self._numbers()
        return table.assign(note=[self._notes.get(name, "") for name in table.index]) if self._notes else table

    @property
    def _notes(self) -> Mapping[str, str]:
        return self.undetermined

    def _numbers(self) -> pd.DataFrame:
        rows = [(rate, *self.intervals.get(name, (math.nan, math.nan))) for name, rate in self.estimates.items()]
        return pd.DataFrame(rows, pd.Index(list(self.estimates), name="rate"), ["estimate", "low", "high"])

    def profile(self, name: str, values: Iterable[float] | None = None) -> pd.DataFrame:
        """The highest log-likelihood at each of `values` of one rate, with its error and the other rates there.

        By default the values span the interval and a little more. The call has a `time_limit` of its own.
        """
        objective, search = self._objective, self._search
        index = objective.names.index(as_choice(name, "The rate", objective.names))
        if isinstance(values, str) or not isinstance(values, Iterable | None):
            raise InputError(f"values is {show(values)}. Give a list of rates, or leave it out.")
        if values is None:
            grid = self._grid(index)
        else:
            rates = {as_number(value, f"A value of {name}") for value in values}
            grid = {rate: objective.coordinate(index, rate) for rate in rates}
        search.clock, search.doubts, rows = Clock(objective.options.time_limit, self._progress), [], {}
        try:
            for rate in sorted(grid, key=lambda rate: abs(grid[rate] - self._top.point[index])):
                search.clock.task = f"profile at {name}={rate:.3g}"
                with one_blas_thread():
                    rows[rate] = self._row(index, rate, grid[rate])
        except _STOPS as cause:
            search.doubts.insert(0, f"The profile of {name} lacks some values. {self._reason(cause)}")
        if search.doubts:
            warn(search.doubts[0], AccuracyWarning)
        columns = ["log_likelihood", "error", *(other for other in objective.names if other != name)]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=name), columns).sort_index()

    def _row(self, index: int, rate: float, coordinate: float) -> list[float]:
        objective, search, zeroed = self._objective, self._search, self._top.point.copy()
        zeroed[index] = 0.0
        if not rate and not objective.allows(zeroed, search.clock):  # Any other rates do as badly, so these stand.
            point, value, error = self._top.point, -math.inf, 0.0
        else:
            checked = search.along(self._top, index, coordinate if rate else 0.0)
            point, value, error = checked.point, checked.value, math.inf if checked.error is None else checked.error
            if checked.accuracy.advice:
                search.doubts.append(f"At {objective.names[index]}={rate:.3g}: {checked.accuracy.advice}")
        return [value, error, *np.delete(list(objective.rates(point).values()), index)]

    def _grid(self, index: int) -> dict[float, float]:
        """From rates to their coordinates."""
        objective, centre = self._objective, self._top.point[index]
        low, high = self.intervals.get(objective.names[index], (self.estimates[objective.names[index]] / 3, math.inf))
        ends = objective.coordinate(index, low), objective.coordinate(index, high) if high < math.inf else centre + 2
        count = 8 if self.accuracy.kind == "rounding" else 3
        shares = _PROFILE_REACH * np.arange(count + 1) / count
        least = objective.lowest[index] if index in objective.ends else ends[0] / 2
        coordinates = np.concatenate([centre + (end - centre) * shares for end in ends])
        return {objective.rate(index, each): each for each in coordinates.clip(least, objective.highest[index])}

    @property
    def verdict(self) -> str:
        """One sentence on how far the fit can be trusted."""
        if self.log_likelihood_error is None:
            return "No error estimate: plain runs at a fixed step and bond."
        return (
            f"{'Converged' if self.converged else 'NOT converged'}: log-likelihood {self.log_likelihood:.3f}, "
            f"with an estimated error of {self.log_likelihood_error:.2g} for a tolerance of {self.tol:g}."
        )

    def __repr__(self) -> str:
        parts = [
            f"{name} {rate:.4g}"
            + (" ({:.4g} to {:.4g})".format(*self.intervals[name]) if self.intervals else "")
            + " [not determined]" * (name in self.undetermined)
            for name, rate in self.estimates.items()
        ]
        return f"<Fit by {self.method}: {', '.join(parts)}. {self.verdict}>"
