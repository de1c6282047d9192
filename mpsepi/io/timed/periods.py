"""Cells of dates or numbers as stretches of the model's time: a day has a length, and an exact time has none."""

import datetime
import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mpsepi.errors import InputError, as_number, named, setting, show, warn, worded
from mpsepi.io.tables import dates
from mpsepi.io.tables.cells import taken
from mpsepi.io.tables.layout import NUMBER
from mpsepi.io.tables.table import Table
from mpsepi.io.tables.times import DAYS_SINCE_1900, checked_unit, dashed
from mpsepi.io.tables.wording import about_stays
from mpsepi.io.timed.observed_columns import times_of
from mpsepi.model.contacts import SECONDS, Contacts

Cell = tuple[int, int]  # Column and row.


class Period(NamedTuple):
    begin: float
    end: float


def until_argument() -> str:
    """In the command, --until is the last output time."""
    return worded("until", flags="observed_until")


class Periods:
    """`of[column, row]` for the `filled` rows of each column. All dates of a table share one order of day and month.

    The columns `of_events` date moves, and the others stays. Without an origin, time 0 is 0:00 on the day of the first
    event, and `assumed` says so.
    """

    def __init__(
        self,
        table: Table,
        filled: Mapping[int, Sequence[int]],
        origin: Any,
        time_unit: str | None,
        date_order: str | None,
        of_events: Collection[int] = (),
    ) -> None:
        if isinstance(origin, Contacts):
            origin, time_unit = origin.date, time_unit or origin.time_unit
        self.table, self.time_unit = table, checked_unit(time_unit or "day", "time_unit")
        self._order, self._unit = dates.checked_order(date_order), SECONDS[self.time_unit]
        self._zero = None if origin is None else dates.read_origin(origin, self._order)
        self.assumed: str | None = None
        texts = dict[Cell, str]()
        for column, rows in filled.items():
            cells = map(functools.cache(dashed), taken(table.columns[column], rows))
            texts.update(zip(((column, row) for row in rows), cells, strict=True))
        self.dated = any(map(dates.is_date, set(texts.values())))
        self._check_kind(texts, of_events)
        self.of = self._of_dates(texts, of_events) if self.dated else self._of_numbers(filled, time_unit)

    @property
    def clock(self) -> dict[str, Any]:
        """As a graph carries it."""
        zero = self._zero
        return {"date": zero.at(zero.seconds[0]), "time_unit": self.time_unit} if zero and zero.dated else {}

    def quoted(self, cell: Cell) -> str:
        """Opens a message."""
        column, row = cell
        return f"{self.table.place(row)}: {show(self.table.columns[column][row])} in {self.table.title(column)}"

    def end_of(self, until: Any) -> float:
        """A number is a time, and a date alone includes its day."""
        name = until_argument()
        if not isinstance(until, str | datetime.date | np.datetime64):
            return as_number(until, named(name), positive=True)
        moment = dates.read_origin(until, self._order, name)
        if self._zero is None:
            raise InputError(f"{named(name)} is a date, but time 0 has none. Give a number, or {named('origin')}.")
        dates.check_alike(moment, self._zero, self.table.name, name)
        whole_day = not dates.time_of_day(dates.as_written(until))
        if (end := float(moment.seconds[0] + dates.DAY * whole_day - self._zero.seconds[0]) / self._unit) <= 0:
            raise InputError(f"{named(name)} is {dates.as_written(until)}, which is not after time 0. Correct it.")
        return end

    def _check_kind(self, texts: Mapping[Cell, str], of_events: Collection[int]) -> None:
        fits = {text: dates.is_date(text) if self.dated else NUMBER.fullmatch(text) for text in set(texts.values())}
        if odd := next((cell for cell, text in texts.items() if not fits[text]), None):
            kind = "not a date, as others are" if self.dated else "neither a date nor a number"
            other = 'For no such move, leave it blank; or write "unknown".' if odd[0] in of_events else about_stays()
            raise InputError(f"{self.quoted(odd)} is {kind}. Write it as in 2024-03-01. {other}")

    def _of_dates(self, texts: Mapping[Cell, str], of_events: Collection[int]) -> dict[Cell, Period]:
        cells, table = list(texts), self.table
        moments = dates.read_moments(list(texts.values()), self._order, lambda k: table.place(cells[k][1]))
        seconds = dict(zip(cells, moments.seconds.tolist(), strict=True))
        clocks = dict(zip(cells, map(functools.cache(dates.time_of_day), texts.values()), strict=True))
        if self._zero is None:
            if not (early := [cell for cell in cells if cell[0] in of_events]):
                raise InputError(
                    f"{table.name} has dates in {table.title(cells[0][0])}, and nothing says when the epidemic "
                    f"started. Give time 0, as in {setting('origin', f'{moments.at(moments.seconds.min()):%Y-%m-%d}')}."
                )
            first = min(early, key=seconds.__getitem__)
            self._zero = replace(moments, seconds=np.array([seconds[first] - (clocks[first] or 0)]))
            self.assumed = f"0:00 on the day of {show(texts[first])}"
        dates.check_alike(self._zero, moments, table.name)
        # Programs write a date alone as 0:00.
        timed = {column for (column, _), clock in clocks.items() if clock}
        if doubtful := next((cell for cell, clock in clocks.items() if clock == 0 and cell[0] in timed), None):
            warn(f"{self.quoted(doubtful)} is read as that whole day. For midnight itself, write 0:00:01.")
        since = {cell: value - float(self._zero.seconds[0]) for cell, value in seconds.items()}
        return {
            cell: Period(value / self._unit, (value + dates.DAY * (not clocks[cell])) / self._unit)
            for cell, value in since.items()
        }

    def _of_numbers(self, filled: Mapping[int, Sequence[int]], time_unit: str | None) -> dict[Cell, Period]:
        table, times = self.table, dict[Cell, float]()
        for column, rows in ((column, rows) for column, rows in filled.items() if rows):
            part = table.with_rows(rows)
            values = part.numbers(column, "time", "Correct it.")
            if self._unit >= SECONDS["hour"] and DAYS_SINCE_1900[0] < values.min() < DAYS_SINCE_1900[1]:
                raise InputError(
                    f"{self.quoted((column, rows[0]))} looks like a spreadsheet's day number. Format the column as "
                    f"dates; or if it counts seconds or minutes, give {named('time_unit')}."
                )
            values = times_of(part, column, None, time_unit, None)
            times |= {(column, row): time for row, time in zip(rows, values.tolist(), strict=True)}
        broken = [cell for cell, time in times.items() if time % 1]
        if 0 < 2 * len(broken) < len(times):
            warn(f"{self.quoted(broken[0])} is not whole, so all numbers are read as exact times, and none as a day.")
        return {cell: Period(time, time + (not broken)) for cell, time in times.items()}
