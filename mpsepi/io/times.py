"""A table's columns of time: numbers in some unit, or dates."""

import re
from collections.abc import Sequence

from mpsepi.errors import as_choice
from mpsepi.io.dates import CLOCK, Moments, is_date, is_moment, read_moments
from mpsepi.io.header import name_key
from mpsepi.io.table import Table
from mpsepi.model.contacts import SECONDS

_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d")
_UNITS = {
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3),
    **{short: SECONDS[unit] for short, unit in (("s", "second"), ("sec", "second"), ("min", "minute"))},
    **{short: SECONDS[unit] for short, unit in (("mins", "minute"), ("h", "hour"), ("hr", "hour"), ("d", "day"))},
    **SECONDS,
    **{f"{unit}s": size for unit, size in SECONDS.items()},
}


def checked_unit(unit: str, what: str) -> str:
    return as_choice(unit.removesuffix("s") if unit in [f"{each}s" for each in SECONDS] else unit, what, SECONDS)


def unit_of(table: Table, column: int) -> float | None:
    """The seconds in the unit that a title such as "time (min)" or "minutes" names."""
    words = re.findall(r"[a-z]+", table.header[column].casefold()) if table.header else []
    return _UNITS.get(words[-1]) if words and (len(words) > 1 or len(words[0]) > 2) else None


def moments_in(table: Table, columns: Sequence[int], order: str | None, *, with_dates: bool = True) -> Moments | None:
    """The columns end to end, or None for plain numbers. A time of day takes its date from a column of dates."""
    parts = [_cells(table, column) if with_dates else table.columns[column] for column in columns]
    if not is_moment(parts[0][0]):
        return None
    return read_moments([cell for part in parts for cell in part], order, lambda k: table.place(k % len(table.lines)))


def _cells(table: Table, column: int) -> Sequence[str]:
    cells = _with_dashes(table, column)
    if CLOCK.fullmatch(cells[0]) and table.header:
        days = [
            _with_dashes(table, k) for k, title in enumerate(table.header) if re.search("da(te|y)", name_key(title))
        ]
        if days := [each for each in days if is_date(each[0])]:
            # With two, the later belongs to the end.
            own = days[-1] if re.search("end|stop", name_key(table.header[column])) else days[0]
            return [f"{day.removesuffix(' 00:00:00')} {clock}" for day, clock in zip(own, cells, strict=True)]
    return cells


def _with_dashes(table: Table, column: int) -> Sequence[str]:
    """Only its title tells 20240301 from a number."""
    cells = table.columns[column]
    if table.header and "date" in name_key(table.header[column]) and all(map(_COMPACT.fullmatch, cells)):
        return [f"{cell[:4]}-{cell[4:6]}-{cell[6:]}" for cell in cells]
    return cells
