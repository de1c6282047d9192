"""When each contact of a list begins and ends, and when the recording does."""

import datetime
import numbers
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mpsepi.errors import InputError, as_number, counted, named, setting, show, warn, worded
from mpsepi.io.tables.cells import end_to_end, taken
from mpsepi.io.tables.dates import DAY, Moments, as_written, check_alike, read_origin, time_of_day
from mpsepi.io.tables.header import unitless_key
from mpsepi.io.tables.labels import MISSING
from mpsepi.io.tables.layout import NUMBER, number_in
from mpsepi.io.tables.table import Table
from mpsepi.io.tables.times import checked_unit, moments_in, note_day_numbers, other_days, unit_of
from mpsepi.io.tables.wording import argument, switched_on
from mpsepi.io.timed.contact_columns import DURATIONS
from mpsepi.io.timed.contact_forms import ADDITIONS, REMOVALS, Form
from mpsepi.io.timed.day_numbers import may_be_day_numbers
from mpsepi.io.timed.words import Mask, rows_saying
from mpsepi.machine import Floats, Ints
from mpsepi.model.contact_rows import without_length
from mpsepi.model.contacts import SECONDS

_USUAL_RESOLUTION = 20.0  # That of SocioPatterns.
_LEAST_UNIX_TIME, _LEAST_IN_MILLISECONDS = 1e8, 1e11
_ENDLESS = ("inf", "+inf", "infinity", "∞", "ongoing", "open")


@dataclass(frozen=True)
class Stamps:
    """How times are written. `unit` is in seconds, and `in_steps` says that it is also the length of a contact."""

    form: Form
    time_unit: str
    order: str | None
    resolution: float | None
    unit: float | None
    in_steps: bool
    end_included: bool

    @classmethod
    def of(cls, form: Form, time_unit: str, order: str | None, resolution: Any, unit: Any, included: Any) -> "Stamps":
        if resolution is not None:
            resolution = as_number(resolution, named("resolution"), positive=True)
        in_steps = form.in_steps
        if isinstance(unit, numbers.Real) or (isinstance(unit, str) and NUMBER.fullmatch(unit)):
            unit = as_number(number_in(unit) if isinstance(unit, str) else unit, named("stamp_unit"), positive=True)
            in_steps = in_steps or unit >= 1
        elif unit in ("millisecond", "milliseconds", "ms"):
            unit = 1e-3
        elif unit is not None or in_steps:
            unit = SECONDS[checked_unit(time_unit if unit is None else unit, "stamp_unit")]
        included = form.end_included if included is None else included
        return cls(form, time_unit, order, resolution or form.resolution, unit, in_steps, included)


class Spans(NamedTuple):
    """In the file's seconds, and infinite where open. `each` is the length of a stamped contact."""

    starts: Floats
    ends: Floats
    moments: Moments | None
    each: float | None = None


def spans_in(table: Table, timing: list[int], nodes: list[int], stamps: Stamps, guessed: bool) -> Spans:
    spans = _intervals(table, timing, stamps) if len(timing) == 2 else _stamped(table, timing[0], stamps)
    times = np.where(np.isfinite(spans.ends), spans.ends, spans.starts.clip(min=0))
    if (shift := _days_apart(table, timing + nodes, times, spans.moments, guessed)) is None:
        return spans
    return spans._replace(starts=spans.starts + shift, ends=spans.ends + shift)


def between_changes(table: Table, column: int, times: Floats, keys: Ints, rows: Mask) -> tuple[Floats, Floats, Mask]:
    """An addition lasts until the next of the `rows` with its key. Gives the spans, and the rows that have one."""
    adds = rows_saying(table, column, ADDITIONS)
    if (odd := ~(adds | rows_saying(table, column, REMOVALS))).any():
        cell = table.columns[column][row := int(odd.argmax())]
        raise InputError(f"{table.place(row)}: {show(cell)} neither adds an edge nor removes it. Write +1 or -1.")
    order = np.flatnonzero(rows)[np.lexsort((times[rows], keys[rows]))]
    starts, ends, same = times.copy(), np.full(len(times), np.inf), np.diff(keys[order]) == 0
    ends[order[:-1][same]] = times[order[1:][same]]
    firsts = order[np.append(True, ~same)[: len(order)]]
    if len(older := firsts[~adds[firsts]]):
        warn(
            f"{table.place(older.min())} removes an edge that no earlier row adds, so it is taken to last from the "
            "start of the recording. If it began later, add that row."
        )
        starts[older], ends[older], adds[older] = -np.inf, times[older], True
    return starts, ends, adds & rows & (starts < ends)


def time_zero(origin: Any, stamps: Stamps, spans: Spans, scale: float, name: str) -> tuple[float, Moments | None]:
    """In the file's seconds; and as a moment, if it is one."""
    times, moments = np.where(np.isfinite(spans.starts), spans.starts, spans.ends), spans.moments
    if not np.isfinite(earliest := float(times.min())):
        raise InputError(f"{name}: every contact lasts for ever, so nothing is timed. Read its nodes as a network.")
    began = min(earliest, 0.0) if stamps.form.from_zero else earliest
    if _is_date(origin) or (origin is not None and moments is not None):
        given = read_origin(origin, stamps.order)
        if moments is None and earliest < _LEAST_UNIX_TIME:  # The stamps count from a start that gets this date.
            return began, given
        check_alike(given, moments := moments or given, name)
        began = float(given.seconds[0])
    elif origin is not None:
        began = as_number(origin, named("origin")) * scale
    if began > earliest:
        late, first = (moments.at(each) if moments and moments.dated else f"{each:.12g}" for each in (began, earliest))
        raise InputError(
            f"{named('origin')} is {late}, after the first contact begins at {first}. Give an earlier one"
            f"{worded(', and cut the recording with between', flags='')}."
        )
    return began, moments and replace(moments, seconds=np.array([began]))


def recording_length(
    until: Any, stamps: Stamps, spans: Spans, scale: float, began: float, zero: Moments | None, name: str
) -> float:
    """In seconds. A date alone includes its day."""
    option = until_argument()
    if until is None:
        seconds = float(np.where(np.isfinite(spans.ends), spans.ends, spans.starts).max()) - began
    elif not _is_date(until) and spans.moments is None:
        seconds = as_number(until, named(option)) * scale - began
    elif zero is None:
        raise InputError(f"{name} has no dates, so give {named(option)} as a number like its times.")
    else:
        check_alike(given := read_origin(until, stamps.order, option), zero, name, option)
        seconds = float(given.seconds[0] - zero.seconds[0]) + DAY * (given.dated and not time_of_day(as_written(until)))
    if not 0 < seconds < np.inf:
        remedy = "Check its times and the resolution" if until is None else f"Give a later {named(option)}"
        remedy = f"Give its end with {argument(option)}" if until is None and np.isinf(spans.ends).any() else remedy
        raise InputError(f"{name}: the recording lasts {seconds:g} seconds. {remedy}.")
    return seconds


def until_argument() -> str:
    """In the command, --until is the last output time."""
    return worded("until", flags="recorded_until")


def _is_date(value: Any) -> bool:
    return isinstance(value, str | datetime.date | datetime.time | np.datetime64)


def _columns(table: Table, timing: list[int], stamps: Stamps) -> tuple[list[Floats], Moments | None, float | None]:
    """Their seconds, and the moments or the unit of which those were made."""
    if (moments := moments_in(table, timing, stamps.order)) is None:
        own = {column: stamps.unit or unit_of(table, column) for column in timing}
        step = next(filter(None, own.values()), None)
        return [_seconds(table, column, each or step) for column, each in own.items()], None, step
    columns = list(moments.seconds.reshape(-1, len(table.lines)))
    back = np.flatnonzero(np.diff(columns[0]) < -DAY / 2)
    if not moments.dated and len(back) and other_days(table, timing) is None:
        warn(f"{table.place(back[0] + 1)}: the times of day fall back, and all are taken as of one day. Add dates.")
    return columns, moments, None


def _stamped(table: Table, column: int, stamps: Stamps) -> Spans:
    (times,), moments, step = _columns(table, [column], stamps)
    if stamps.form.changes is not None:
        return Spans(times, times, moments)
    in_steps = step is not None and bool(np.abs(times / step - np.rint(times / step)).max() < 1e-6)
    each = stamps.resolution or (step if step and in_steps and stamps.in_steps else None)
    if each is None:
        _note_steps(table, column, times, moments, step if in_steps else None, step is None)
    elif not (moments and moments.whole_days) and not (in_steps and each == step):
        _check_resolution(table, times, each)
    each = each or _USUAL_RESOLUTION
    if stamps.form.from_zero or (moments and moments.whole_days):
        return Spans(times, times + each, moments, each)
    return Spans(times - each, times, moments, each)


def _note_steps(
    table: Table, column: int, times: Floats, moments: Moments | None, step: float | None, unitless: bool
) -> None:
    """Where nothing says how long a contact lasts."""
    if moments and moments.whole_days:
        warn(
            f"{table.name} has dates without times, and each contact is taken to last 20 s. If it lasts the day, "
            f"{_set_resolution(DAY)}."
        )
    elif step and step > _USUAL_RESOLUTION:
        warn(
            f"{table.name}: {table.title(column)} counts in steps of {step:g} s, and each contact is taken to "
            f"last 20 s. If it lasts the step, {_set_resolution(step)}."
        )
    elif unitless and not moments and 0 <= times.min() <= 1 and _counts_up(times):
        warn(
            f"{table.name}: {table.title(column)} is read as seconds, and each contact is taken to last 20 s. If it "
            f"numbers steps, give their seconds, as in {setting('stamp_unit', 300)}; or else the {named('resolution')}."
        )
    elif unitless and not moments and may_be_day_numbers(times) and _counts_up(times):
        warn(f"{table.name}: {table.title(column)} may hold a spreadsheet's day numbers. If so, format it as dates.")
    else:
        _check_resolution(table, times, _USUAL_RESOLUTION)


def _gaps(times: Floats) -> Floats:
    gaps = np.diff(np.sort(times) if (np.diff(times) < 0).any() else times)
    return gaps[gaps > 0]


def _counts_up(times: Floats) -> bool:
    gaps = _gaps(times)
    return len(gaps) > 0 and not (gaps % 1).any() and bool((gaps == 1).mean() >= 0.5 or gaps.sum() < _USUAL_RESOLUTION)


def _check_resolution(table: Table, times: Floats, resolution: float) -> None:
    gaps = _gaps(times)
    if len(gaps) >= 10 and not np.isclose(step := gaps.min(), resolution) and np.isclose(gaps, step).mean() > 0.5:
        warn(
            f"{table.name}: the stamps are mostly {step:g} s apart, but each is taken to cover {resolution:g} s. "
            f"If that is wrong, {_set_resolution(step)}."
        )


def _set_resolution(seconds: float) -> str:
    return f"{worded('set the resolution to', flags='pass --resolution')} {seconds:g}"


def _intervals(table: Table, timing: list[int], stamps: Stamps) -> Spans:
    early, late = rows_saying(table, timing[0], ("-inf", "-infinity", "-∞")), _open_ends(table, timing[1], stamps)
    filled = _filled(table, timing, (early, late)) if early.any() or late.any() else table
    starts, ends, moments, step = _closed(filled, timing, stamps)
    starts, ends = np.where(early, -np.inf, starts), np.where(late, np.inf, ends)
    if len(wrong := np.flatnonzero(ends < starts)):
        start, end = (table.columns[column][wrong[0]] for column in timing)
        raise InputError(
            f"{table.place(wrong[0])}: the contact ends at {end}, before it starts at {start}. Correct it."
        )
    whole_days = moments is not None and moments.whole_days
    if stamps.end_included:
        ends = ends + (DAY if whole_days else step or 1)
    elif len(instant := np.flatnonzero(starts == ends)):
        other = f" If a contact includes its last {'day' if whole_days else 'step'}, say {switched_on('end_included')}."
        warn(f"{table.place(instant[0])}: {without_length(len(instant))}{other * (whole_days or not moments)}")
    if stamps.form.name == "networkDynamic" and not (moments or step) and stamps.time_unit != "second":
        _note_short(table, np.concatenate([starts, ends]), stamps.time_unit)
    return Spans(starts, ends, moments)


def _note_short(table: Table, times: Floats, time_unit: str) -> None:
    if len(times := times[np.isfinite(times)]) and (length := np.ptp(times)) < SECONDS["hour"]:
        warn(
            f"{table.name}: its times are read as seconds, of which they span only {length:g}. If they are "
            f"{time_unit}s, say {setting('stamp_unit', time_unit)}."
        )


def _closed(table: Table, timing: list[int], stamps: Stamps) -> tuple[Floats, Floats, Moments | None, float | None]:
    lasting = _holds_durations(table, timing[1])
    columns, moments, step = _columns(table, timing[: 2 - lasting], stamps)
    if lasting:
        columns.append(columns[0] + _duration(table, timing[1], stamps.unit, moments is not None, timing[0]))
    return columns[0], columns[1], moments, step


def _holds_durations(table: Table, column: int) -> bool:
    return table.header is not None and unitless_key(table.header[column]) in DURATIONS


def _open_ends(table: Table, column: int, stamps: Stamps) -> Mask:
    """A blank duration is lost, and not open."""
    endless = rows_saying(table, column, _ENDLESS)
    if _holds_durations(table, column):
        return endless
    blank = rows_saying(table, column, ("", *(mark for mark in MISSING if mark not in ("?", "#n/a"))))
    if blank.any() and stamps.form.name != "EpiModel":
        warn(
            f"{table.place(int(blank.argmax()))}: {table.title(column)} has no time in "
            f"{counted(int(blank.sum()), 'row')}, so each lasts to the end of the recording. If so, write Inf."
        )
    return endless | blank


def _filled(table: Table, timing: list[int], opens: tuple[Mask, Mask]) -> Table:
    """With some other time of the table in each open cell, so that the columns can be read."""
    columns, cells = list(table.columns), end_to_end([table.columns[column] for column in timing])
    places, is_open = np.arange(len(cells)).reshape(2, -1), np.array(opens)
    for own, column in enumerate(timing):
        known = (
            places[own][~is_open[own]]
            if not is_open[own].all() or _holds_durations(table, timing[1])
            else places[~is_open]
        )
        columns[column] = (
            taken(cells, np.where(is_open[own], known[0], places[own])) if len(known) else ["0"] * len(table.lines)
        )
    return replace(table, columns=columns)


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
