"""Timed contact lists."""

import datetime
from collections.abc import Iterable, Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from mpsepi.errors import InputError, as_number, counted, named, setting, warn, worded
from mpsepi.io.networks.contact_signs import konect_kind, with_sides
from mpsepi.io.tables.dates import DAY, Moments, check_alike, checked_order, read_origin
from mpsepi.io.tables.grid import read_grid
from mpsepi.io.tables.header import unitless_key
from mpsepi.io.tables.source import PathLike, open_source
from mpsepi.io.tables.table import Column, Table, table_of
from mpsepi.io.tables.times import checked_unit, moments_in, note_day_numbers, other_days, unit_of
from mpsepi.io.tables.wording import argument
from mpsepi.io.timed.contact_columns import DURATIONS, usual_columns
from mpsepi.machine import Floats, few_collections
from mpsepi.model.contact_rows import without_length
from mpsepi.model.contacts import SECONDS, Contacts

_SHEETS = ("contacts", "contactlist", "interactions", "edges")
_LEAST_UNIX_TIME, _LEAST_IN_MILLISECONDS = 1e8, 1e11


@few_collections()
def read_contacts(
    path: PathLike,
    resolution: float = 20,
    time_unit: str = "day",
    *,
    columns: Sequence[Column] | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    origin: float | str | datetime.date | None = None,
    sheet: str | int | None = None,
    date_order: str | None = None,
    stamp_unit: str | None = None,
) -> Contacts:
    """Read rows of `time, node, node`, or of `start, end, node, node`, with times as seconds or dates.

    Args:
        path: Text or an Excel workbook, plain or compressed.
        resolution: A contact stamped t covers this many seconds before t; one with only a date, as many from 0:00.
        time_unit: The unit of the model's rates: "second", "minute", "hour", "day" or "week".
        columns: The names, or positions from 1, of the columns above. By default, usual names or the first three.
        header: Whether the first row names the columns. By default it is guessed.
        encoding: The file's encoding, if it is not UTF-8, UTF-16 or Windows-1252.
        origin: The time or date in the file that becomes time 0. By default it is the start of the first contact.
        sheet: The name or position of a workbook's sheet, or the name of a file in an archive.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        stamp_unit: The unit of the numbers in the file: "millisecond", or as for `time_unit`. By default, the one that
            the column's title names, as in "time (min)", or else the second.
    """
    resolution, order = as_number(resolution, named("resolution"), positive=True), checked_order(date_order)
    time_unit, unit = checked_unit(time_unit, "time_unit"), _stamp_seconds(stamp_unit)
    grid = read_grid(open_source(path, sheet, _SHEETS), encoding, _SHEETS)
    table = table_of(grid, header=header, named=(columns,))
    if columns is not None:
        *timing, first, second = table.named_columns(columns, "time, node, node", "start, end, node, node")
    else:
        *timing, first, second = (3, 0, 1) if konect_kind(grid) and len(table.columns) == 4 else usual_columns(table)
    starts, ends, moments = _spans(table, timing, resolution, order, unit)
    if (shift := _days_apart(table, [*timing, first, second], ends, moments, columns is None)) is not None:
        starts, ends = starts + shift, ends + shift
    nodes, tails, heads = (with_sides(table) if konect_kind(grid) == "bip" else table).labels(first, second)
    if len(alone := np.flatnonzero(tails == heads)):
        warn(f"{table.place(alone[0])}: dropped {counted(len(alone), 'contact')} of a person with themself.")
    earliest, scale = float(starts.min()), unit or unit_of(table, timing[0]) or 1
    began, date = _time_zero(origin, order, moments, earliest, scale, table.name)
    seconds, kept = float(ends.max()) - began, tails != heads
    if not 0 < seconds < np.inf:
        raise InputError(f"{table.name}: the recording lasts {seconds:g} seconds. Check its times and the resolution.")
    description = (
        f"{counted(int(kept.sum()), 'contact')} over {seconds / SECONDS[time_unit]:.4g} {time_unit}s"
        f"{f' from {date}' if date else ''}, timed by {' and '.join(map(table.title, timing))}, between "
        f"{table.title(first)} and {table.title(second)}{f', {resolution:g} s each' * (len(timing) == 1)}"
        "; a weight is the share of that time in contact"
    )
    pairs, spans = np.column_stack([tails, heads])[kept], ((starts - began)[kept], (ends - began)[kept])
    own = began if origin is None else None
    return Contacts(nodes, pairs, *spans, seconds, time_unit, description, origin=own, date=date)


def unweighted(aggregate: nx.Graph) -> nx.Graph:
    nx.set_edge_attributes(aggregate, 1.0, "weight")
    aggregate.graph["description"] = aggregate.graph["description"].partition("; ")[0] + "; no weights"
    return aggregate


def clock_of(networks: Iterable[nx.Graph | Contacts]) -> dict[str, Any]:
    """The `origin` and `time_unit` of observations, as far as recordings or their aggregates agree on them."""
    clocks = [each.clock if isinstance(each, Contacts) else each.graph for each in networks]
    found = {
        name: {clock.get(key) for clock in clocks} - {None}
        for name, key in (("origin", "date"), ("time_unit", "time_unit"))
    }
    return {name: values.pop() for name, values in found.items() if len(values) == 1}


def _stamp_seconds(unit: str | None) -> float | None:
    if unit in ("millisecond", "milliseconds", "ms"):
        return 1e-3
    return None if unit is None else SECONDS[checked_unit(unit, "stamp_unit")]


def _time_zero(
    origin: Any, order: str | None, moments: Moments | None, earliest: float, scale: float, name: str
) -> tuple[float, datetime.datetime | None]:
    """In the file's seconds, and as a date if it has one."""
    if origin is None:
        began = earliest
    elif moments is None and not isinstance(origin, str | datetime.date | np.datetime64):
        began = as_number(origin, named("origin")) * scale
    elif moments is None:
        given = read_origin(origin, order)
        if earliest < _LEAST_UNIX_TIME:  # The stamps count from some start of their own, which gets this date.
            return earliest, given.at(given.seconds[0])
        began, moments = float(given.seconds[0]), given
    else:
        check_alike(given := read_origin(origin, order), moments, name)
        began = float(given.seconds[0])
    if began > earliest:
        late, first = (moments.at(each) if moments and moments.dated else f"{each:.12g}" for each in (began, earliest))
        raise InputError(
            f"{named('origin')} is {late}, after the first contact begins at {first}. Give an earlier one"
            f"{worded(', and cut the recording with between', flags='')}."
        )
    return began, moments.at(began) if moments and moments.dated else None


def _spans(
    table: Table, timing: list[int], resolution: float, order: str | None, unit: float | None
) -> tuple[Floats, Floats, Moments | None]:
    lasting = len(timing) == 2 and table.header is not None and unitless_key(table.header[timing[1]]) in DURATIONS
    moments = moments_in(table, timing[: 2 - lasting], order)
    if moments is None:
        own = {column: unit or unit_of(table, column) for column in timing[: 2 - lasting]}
        step = next(filter(None, own.values()), None)
        columns = [_seconds(table, column, each or step) for column, each in own.items()]
        if len(timing) == 1 and step and step > resolution == 20 and not (columns[0] % step).any():
            warn(
                f"{table.name}: {table.title(timing[0])} counts in steps of {step:g} s, and each contact is taken to "
                f"last 20 s. If it lasts the step, {_set_resolution(step)}."
            )
    else:
        columns = list(moments.seconds.reshape(-1, len(table.lines)))
        back = np.flatnonzero(np.diff(columns[0]) < -DAY / 2)
        if not moments.dated and len(back) and other_days(table, timing) is None:
            warn(f"{table.place(back[0] + 1)}: the times of day fall back, and all are taken as of one day. Add dates.")
    if lasting:
        columns.append(columns[0] + _duration(table, timing[1], unit, moments is not None, timing[0]))
    if len(columns) == 2:
        _check_intervals(table, timing, *columns)
        return columns[0], columns[1], moments
    _check_resolution(table, columns[0], resolution, moments)
    if moments and moments.whole_days:
        return columns[0], columns[0] + resolution, moments
    return columns[0] - resolution, columns[0], moments


def _days_apart(table: Table, used: list[int], times: Floats, moments: Moments | None, guessed: bool) -> Floats | None:
    """What to add to times that begin again on each day of a column of days."""
    if (moments and moments.dated) or (column := other_days(table, used)) is None:
        return None
    days = table.columns[column]
    of_day = times.max() <= DAY and (moments is not None or unit_of(table, used[0]) == SECONDS["hour"])
    if of_day and all(day.isascii() and day.isdigit() and len(day) < 6 for day in days):
        return DAY * np.array(days, dtype=float)
    spans = pd.Series(times).groupby(list(days)).agg(["min", "max"]).sort_values(["min", "max"]).to_numpy()
    if of_day or (spans[1:, 0] < spans[:-1, 1]).any() or (spans[1:, 0] == spans[:-1, 0]).any():
        problem = f"{table.name}: {table.title(used[0])} seems to begin again with each value of {table.title(column)}."
        if guessed:
            raise InputError(
                f"{problem} Give dates and times such as 08:00; or to ignore the days, give {argument('columns')}."
            )
        warn(f"{problem} The days are ignored.")
    return None


def _seconds(table: Table, column: int, unit: float | None) -> Floats:
    values = table.numbers(column, "time", "Give times in seconds, or as dates such as 2024-03-01 08:00:20.")
    if unit is None and values.min() > _LEAST_IN_MILLISECONDS:
        remedy = setting("stamp_unit", "millisecond")
        warn(f"{table.name}: its times are read as seconds. If they are milliseconds, say {remedy}.")
    if unit is None:
        note_day_numbers(table, column, values)
    if np.abs(values).max() > 1e100:
        raise InputError(f"{table.place(int(np.abs(values).argmax()))}: the time is too large. Correct it.")
    return values * (unit or 1)


def _duration(table: Table, column: int, unit: float | None, dated: bool, start: int) -> Floats:
    if (clock := moments_in(table, [column], None, with_dates=False)) is not None:
        return clock.seconds
    if (unit := unit_of(table, column) or unit or (None if dated else unit_of(table, start) or 1)) is None:
        raise InputError(
            f'{table.name}: {table.title(column)} has no unit. Add one, as in "duration (min)", or '
            f"{argument('stamp_unit')}."
        )
    return _seconds(table, column, unit)


def _check_intervals(table: Table, timing: list[int], starts: Floats, ends: Floats) -> None:
    if len(wrong := np.flatnonzero(ends < starts)):
        start, end = (table.columns[column][wrong[0]] for column in timing)
        raise InputError(
            f"{table.place(wrong[0])}: the contact ends at {end}, before it starts at {start}. Correct it."
        )
    if len(instant := np.flatnonzero(starts == ends)):
        warn(f"{table.place(instant[0])}: {without_length(len(instant))}")


def _set_resolution(seconds: float) -> str:
    return f"{worded('set the resolution to', flags='pass --resolution')} {seconds:g}"


def _check_resolution(table: Table, stamps: Floats, resolution: float, moments: Moments | None) -> None:
    gaps = np.diff(np.unique(stamps))
    if moments and moments.whole_days:
        if resolution == 20:
            warn(
                f"{table.name} has dates without times, and each contact is taken to last 20 s. If it lasts the day, "
                f"{_set_resolution(DAY)}."
            )
    elif len(gaps) >= 10 and not np.isclose(step := gaps.min(), resolution) and np.isclose(gaps, step).mean() > 0.5:
        warn(
            f"{table.name}: the stamps are mostly {step:g} s apart, but each is taken to cover {resolution:g} s. "
            f"If that is wrong, {_set_resolution(step)}."
        )
