"""The columns of a table of observations, and its times in the unit of the rates."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpsepi.errors import InputError, counted, named, setting, show, suggestion, warn, worded
from mpsepi.io.tables.cells import distinct, texts_in
from mpsepi.io.tables.dates import check_alike, checked_order, is_moment, read_origin
from mpsepi.io.tables.grid import Grid
from mpsepi.io.tables.header import is_title, name_key, used_width
from mpsepi.io.tables.layout import NUMBER, Row, number_in
from mpsepi.io.tables.rows import without
from mpsepi.io.tables.table import Column, Table, table_of, tabulate
from mpsepi.io.tables.times import checked_unit, moments_in, note_day_numbers, other_days, unit_of
from mpsepi.io.tables.wording import argument
from mpsepi.io.timed.day_numbers import may_be_day_numbers, seconds_since
from mpsepi.machine import Floats
from mpsepi.model.contacts import SECONDS, Contacts

STATE_NAMES = ("state", "status", "compartment")
_OF_SIB = {"node": ("i",), "result": ("s", "state"), "time": ("ttest", "t")}
_SIB_STATES, _SIB_UNSEEN = {0: "S", 1: "I", 2: "R"}, -1
_COLUMNS = {
    "time": (
        "time",
        "t",
        "day",
        "days",
        "hour",
        "hours",
        "week",
        "weeks",
        "testtime",
        "timestamp",
        "datetime",
        "date",
        "testdate",
        "sampledate",
        "when",
    ),
    "node": ("node", "nodes", "nodeid", "person", "personid", "individual", "participant", "patient", "name", "id"),
    "result": ("result", "testresult", "positive", "outcome", "observation", "observed", *STATE_NAMES, "value"),
    "sensitivity": ("sensitivity", "sens", "se"),
    "specificity": ("specificity", "spec", "sp"),
    "detects": ("detects", "compartment"),
    "outbreak": ("outbreak", "outbreakid"),
}
NEEDED = ("time", "node", "result")
_ANTIBODIES = re.compile(r"antibod|serolog|\bIg[GM]\b", re.IGNORECASE)


def observation_table(grid: Grid, columns: Sequence[Column] | None) -> tuple[Table, dict[str, int]]:
    """With the column of each meaning that it has."""
    if columns is None:
        table, chosen = tabulate(grid.name, *_take_header(grid.rows, grid.comments, grid.name), grid.separator), {}
    else:
        table = table_of(grid, header=None, named=(columns,))
        chosen = dict(zip(NEEDED, table.named_columns(columns, ", ".join(NEEDED)), strict=True))
    if (sib := _sib_columns(table.header or ())) and chosen in ({}, sib):
        table, chosen = _with_named_states(table, sib["result"]), sib
    return table, chosen if chosen and table.header is None else _find_columns(table, chosen)


def _sib_columns(titles: Sequence[str]) -> dict[str, int] | None:
    keys = list(map(name_key, titles))
    found = {name: keys.index(key) for name, spellings in _OF_SIB.items() for key in spellings if key in keys}
    return found if len(found) == len(NEEDED) else None


def _with_named_states(table: Table, column: int) -> Table:
    """sib numbers S, I and R from 0."""
    texts, codes = distinct(table.columns[column])
    numbers = np.array(list(map(number_in, texts)))
    names = [_SIB_STATES.get(number, text) for number, text in zip(numbers.tolist(), texts, strict=True)]
    cells = list(map(names.__getitem__, codes.tolist()))
    table = replace(table, columns=[cells if k == column else own for k, own in enumerate(table.columns)])
    if (unseen := numbers[codes] == _SIB_UNSEEN).all():
        raise InputError(f"{table.name} has only the state {_SIB_UNSEEN}, which says nothing. Add observations.")
    return table.with_rows(np.flatnonzero(~unseen)) if unseen.any() else table


def times_of(table: Table, column: int, origin: Any, time_unit: str | None, date_order: str | None) -> Floats:
    """Numbers are taken as they are. Dates count from `origin`, which may be a recording, with a unit of its own."""
    if isinstance(origin, Contacts):
        origin, time_unit = origin.date, time_unit or origin.time_unit
    order, unit = checked_order(date_order), SECONDS[checked_unit(time_unit or "day", "time_unit")]
    if (moments := moments_in(table, [column], order)) is None:
        times = table.numbers(column, "time", "Give the time since the start, in the rates' unit; or dates only.")
        if unit >= SECONDS["hour"] and may_be_day_numbers(times):
            if origin is not None and (zero := read_origin(origin, order)).dated:
                return seconds_since(zero, times, table, column) / unit
            warn(
                f"{table.name}: {table.title(column)} may hold a spreadsheet's day numbers. If so, give the date of "
                f"time 0 as {named('origin')}; or if it counts seconds, give {named('time_unit')}."
            )
        else:
            note_day_numbers(table, column, times)
        if unit_of(table, column) not in (None, unit):
            taken = (
                f"{time_unit}s, the rates' unit"
                if time_unit
                else f"they are. Give {named('time_unit')} if the rates have that unit"
            )
            warn(f"{table.name}: the numbers in {table.title(column)} are taken as {taken}.")
        return times
    if not moments.dated and (day := other_days(table, [column])) is not None:
        raise InputError(
            f"{table.name}: {table.title(day)} has no dates for the times of day. Give dates, or one number."
        )
    if origin is None:
        example = "2024-03-01" if moments.dated else "08:00"
        raise InputError(
            f"{table.name} gives its times as {'dates' if moments.dated else 'times of day'}, and nothing says "
            f"when the epidemic started. Give time 0, as in {setting('origin', example)}."
        )
    check_alike(zero := read_origin(origin, order), moments, table.name)
    times = (moments.seconds - zero.seconds[0]) / unit
    if (times < 0).any():
        row = int((times < 0).argmax())
        raise InputError(
            f"{table.place(row)}: {show(table.columns[column][row])} is before time 0, which is {origin}. Give an "
            f"earlier {named('origin')}; a date alone means 0:00."
        )
    return times


def _columns_argument() -> str:
    return worded(argument("columns"), flags="--observations-columns")


def _is_timelike(cell: str) -> bool:
    return NUMBER.match(cell) is not None or is_moment(cell)


def _is_header(cells: Sequence[str]) -> bool:
    keys = set(map(name_key, cells))
    usual = sum(not keys.isdisjoint(_COLUMNS[name]) for name in NEEDED) > 1 or _sib_columns(cells) is not None
    return usual and not any(map(NUMBER.fullmatch, cells))


def _take_header(rows: Sequence[Row], comments: list[Row], name: str) -> tuple[list[str] | None, Sequence[Row]]:
    """Data begins below a header, or else with the first row that has a number. Titles above it are dropped."""
    first = next((k for k, (_, cells) in enumerate(rows) if _is_header(cells) or any(map(_is_timelike, cells))), 0)
    headed = next((k for k, (_, cells) in enumerate(rows[:10]) if _is_header(cells)), 0)
    if headed > first and not any(NUMBER.fullmatch(cells[0]) or is_moment(cells[0]) for _, cells in rows[:headed]):
        return _take_header(rows[headed:], comments, name)
    while first < len(rows) - 1 and is_title(rows[first][1]):
        first += 1
    if first and not _is_header(rows[first][1]) and used_width(rows[first - 1][1]) > 1:
        first -= 1
    for number, cells in rows[:first]:
        if used_width(cells) >= len(NEEDED):
            raise InputError(f"{name}, line {number}: {show(cells)} has no time. Give it one, or start it with #.")
    if not (rows := rows[first:]):
        return None, rows
    if _is_header(titles := rows[0][1]):
        return titles, without(rows[1:], titles)
    if len(rows) > 1 and not any(map(_is_timelike, titles)) and used_width(titles) == len(NEEDED):
        warn(
            f"{name}, line {rows[0][0]}: read {show(titles)} as a header that means time, node, result. For another "
            f"order, name those three with {_columns_argument()}."
        )
        return None, rows[1:]
    return next((cells for number, cells in comments if number < rows[0][0] and _is_header(cells)), None), rows


def _find_columns(table: Table, chosen: dict[str, int]) -> dict[str, int]:
    if table.header is None:
        if len(table.columns) != len(NEEDED):
            raise InputError(
                f"{table.name} has {counted(len(table.columns), 'column')} and no known header. Give three, for time, "
                f"node and result, or head the columns with {', '.join(_COLUMNS)} as they apply."
            )
        return {name: column for column, name in enumerate(NEEDED)}
    found = dict(chosen)
    for name, spellings in _COLUMNS.items():
        if name in chosen:
            continue
        if (column := table.find(spellings, with_unit=name == "time")) is not None and column not in found.values():
            found[name] = column
        elif name in NEEDED:
            raise InputError(
                f"{table.name} has no column {show(name)} among {show(table.header)}. Give one that name, or name "
                f"those for time, node and result with {_columns_argument()}."
            )
    for column, title in ((k, title) for k, title in enumerate(table.header) if k not in found.values()):
        if near := suggestion(title, set(_COLUMNS) - set(found)):
            warn(f"{table.name}: the column {show(title)} is ignored.{near}")
        elif "detects" not in found and any(map(_ANTIBODIES.search, texts_in(table.columns[column]))):
            warn(f"{table.name}: the column {show(title)} is ignored, so all tests detect I. Add a column detects.")
    return found
