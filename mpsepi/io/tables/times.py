"""A table's columns of time: numbers in some unit, or dates."""

import re
from collections.abc import Sequence

import numpy as np

from mpsepi.errors import InputError, as_choice, named, show, warn
from mpsepi.io.tables.cells import end_to_end, texts_in
from mpsepi.io.tables.dates import CLOCK, Moments, is_date, is_moment, read_moments
from mpsepi.io.tables.header import name_key
from mpsepi.io.tables.table import Table
from mpsepi.machine import Floats
from mpsepi.model.contacts import SECONDS

_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d")
_UNITS = {
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs"), SECONDS["second"]),
    **dict.fromkeys(("min", "mins"), SECONDS["minute"]),
    **dict.fromkeys(("h", "hr", "hrs"), SECONDS["hour"]),
    "d": SECONDS["day"],
    **SECONDS,
    **{f"{unit}s": size for unit, size in SECONDS.items()},
}
_UNCLEAR_UNITS = ("m", "mo", "month", "months", "y", "yr", "year", "years", "us", "ns")
_DAY_NAMES = ("date", "day", "contactdate", "testdate", "sampledate", "weekday")
DAYS_SINCE_1900 = 30_000, 70_000


def checked_unit(unit: str, argument: str) -> str:
    singular = unit.removesuffix("s") if isinstance(unit, str) and unit[:-1] in SECONDS else unit
    return as_choice(singular, named(argument), SECONDS)


def unit_of(table: Table, column: int) -> float | None:
    """The seconds in the unit that a title names, as in "time (min)", "time_min" or "minutes"; not "time of day"."""
    parts = re.split(r"[(\[]", table.header[column].casefold()[:200], maxsplit=1) if table.header else [""]
    words, bracket = ([word for word in re.findall(r"[a-z]+", part) if word != "in"] for part in [*parts, ""][:2])
    if bracket and bracket[0] in _UNCLEAR_UNITS:
        warn(f"{table.name}: the unit of {table.title(column)} is not known. Write s, min, h or days.")
    named = bracket[:1] + [word for word in words[:1] if word.endswith("s") and len(word) > 2]
    if words and not {"of", "per", "since", "from"} & set(words) and (len(words) > 1 or len(words[0]) > 2):
        named.append(words[-1])
    return next((_UNITS[word] for word in named if word in _UNITS), None)


def note_day_numbers(table: Table, column: int, values: Floats) -> None:
    """A spreadsheet counts days from 1900, and shows that number once a date has lost its format."""
    dated = table.header and "date" in table.header[column].casefold()
    # As seconds, the others would be a recording that begins after eight hours and lasts for a moment.
    if DAYS_SINCE_1900[0] < values.min() <= values.max() < DAYS_SINCE_1900[1] and (
        dated or ((values % 1).any() and np.ptp(values) < 400)
    ):
        warn(f"{table.name}: {table.title(column)} may hold a spreadsheet's day numbers. If so, format it as dates.")


def other_days(table: Table, used: Sequence[int]) -> int | None:
    """A column besides those `used` that says the day, and names several."""
    named = (k for k, title in enumerate(table.header or ()) if k not in used and name_key(title) in _DAY_NAMES)
    return next((k for k in named if len(texts_in(table.columns[k])) > 1), None)


def moments_in(table: Table, columns: Sequence[int], order: str | None, *, with_dates: bool = True) -> Moments | None:
    """The columns end to end, or None for plain numbers. A time of day takes its date from a column of dates."""
    parts = [_cells(table, column) if with_dates else table.columns[column] for column in columns]
    if not is_moment(parts[0][0]):
        return None
    return read_moments(end_to_end(parts), order, lambda k: table.place(k % len(table.lines)))


def _cells(table: Table, column: int) -> Sequence[str]:
    cells = _with_dashes(table, column)
    if not CLOCK.fullmatch(cells[0]) or (dates := _dates_for(table, column)) is None:
        return cells
    days = _with_dashes(table, dates)
    return [f"{day.removesuffix(' 00:00:00')} {clock}" for day, clock in zip(days, cells, strict=True)]


def _dates_for(table: Table, column: int) -> int | None:
    """The column of dates that goes with a column of times of day. Others may be dates of birth or of onset."""
    keys = [name_key(title) for title in table.header or ()]
    if not (dated := [k for k in range(len(keys)) if is_date(_with_dashes(table, k)[0])]):
        return None
    stem = keys[column].replace("time", "")
    for names in ((f"{stem}date", f"date{stem}", f"{stem}day"), _DAY_NAMES, ("startdate",)):
        if len(named := [k for k in dated if keys[k] in names]) == 1:
            return named[0]
    if len(dated) > 1:
        titles = show([title for k, title in enumerate(table.header or ()) if k in dated])
        raise InputError(
            f"{table.name}: any of {titles} may hold the dates of {table.title(column)}. Call that one date."
        )
    warn(f"{table.name}: {table.title(column)} takes its dates from {table.title(dated[0])}. If so, call that date.")
    return dated[0]


def _with_dashes(table: Table, column: int) -> Sequence[str]:
    """Only its title tells 20240301 from a number."""
    cells = table.columns[column]
    dated = table.header and "date" in name_key(table.header[column]) and all(map(_COMPACT.fullmatch, cells))
    return list(map(dashed, cells)) if dated else cells


def dashed(cell: str) -> str:
    """20240301 as 2024-03-01, and anything else as it is."""
    return f"{cell[:4]}-{cell[4:6]}-{cell[6:]}" if _COMPACT.fullmatch(cell) else cell
