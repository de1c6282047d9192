"""Admission and discharge: when each row's person is present, and the network that follows from it."""

import math
from collections.abc import Callable, Collection, Sequence

import networkx as nx

from mpsepi import limits
from mpsepi.errors import InputError, named, show, warn
from mpsepi.io.tables.people import EMPTY, date_column, dates_called
from mpsepi.io.tables.table import Column, Table
from mpsepi.io.tables.wording import about_stays, argument
from mpsepi.io.timed.periods import Period, Periods
from mpsepi.model.schedule import Schedule

Stay = Sequence[Column | None] | None
StayColumns = tuple[int | None, int | None]

_ADMISSION = ("admission", "admitted", "admit", "adm", "arrival", "arrived")
_DISCHARGE = ("discharge", "discharged", "disch", "departure", "departed")


def stay_columns(table: Table, stay: Stay, taken: Collection[int]) -> StayColumns:
    """Those of admission and of discharge. By their usual names, none of the `taken` is either."""
    if stay is None:
        return None, None
    if isinstance(stay, str) and stay == "auto":
        found = _usual(table, _ADMISSION, taken), _usual(table, _DISCHARGE, taken)
        _note_doubts(table, found, taken)
        return found
    if not isinstance(stay, list | tuple) or len(stay) != 2:
        raise InputError(f"{named('stay')} is {show(stay)}. Name two columns, for admission and for discharge.")
    first, last = (_named(table, each) for each in stay)
    if first is not None and first == last:
        raise InputError(f"{named('stay')} names {table.title(first)} twice. Name different ones.")
    return first, last


def _named(table: Table, given: Column | None) -> int | None:
    if given is None or given == "":
        return None
    return date_column(table, given) if isinstance(given, str) and not given.isdigit() else table.column(given)


def _usual(table: Table, names: Sequence[str], taken: Collection[int]) -> int | None:
    if len(found := [column for column in dates_called(table, names) if column not in taken]) > 1:
        raise InputError(
            f"{table.name}: {table.title(found[0])} or {table.title(found[1])} may give the {names[0]}. Name the "
            f"columns of admission and discharge with {argument('stay')}."
        )
    return found[0] if found else None


def _note_doubts(table: Table, found: StayColumns, taken: Collection[int]) -> None:
    """In a list from the community, only some cases are admitted, and that takes them away."""
    if found[0] is not None and len(filled_rows(table, found)[found[0]]) < len(table.lines):
        warn(f"{table.name}: those with a blank in {table.title(found[0])} are present from time 0. {about_stays()}")
    for column, title in enumerate(table.header or ()):
        lacking = (stems for stems, own in zip((("admi",), ("discharg",)), found, strict=True) if own is None)
        if column not in taken and any(stem in title.casefold() for stems in lacking for stem in stems):
            warn(f"{table.name}: {table.title(column)} is not used. {about_stays()}")
            break


def filled_rows(table: Table, columns: StayColumns) -> dict[int, list[int]]:
    used = (column for column in columns if column is not None)
    return {k: [row for row, cell in enumerate(table.columns[k]) if cell.casefold() not in ("", *EMPTY)] for k in used}


def stays_in(periods: Periods, columns: StayColumns) -> list[Period]:
    """By row, with both days included. A blank leaves that end open."""
    stays, always = [], Period(-math.inf, math.inf)
    if columns == (None, None):
        return [always] * len(periods.table.lines)
    for row in range(len(periods.table.lines)):
        first, last = (always if column is None else periods.of.get((column, row), always) for column in columns)
        if last.end < first.begin or last.begin < last.end == first.begin:
            raise InputError(f"{periods.quoted((columns[1] or 0, row))} is before the admission. Correct one of them.")
        stays.append(Period(first.begin, last.end))
    return stays


def snapshots(stays: Sequence[Period], among: Callable[[list[int]], nx.Graph], name: str) -> Schedule:
    """`among` makes the graph of those stays that go on, from each time at which they change."""
    times = sorted({0.0, *(time for stay in stays for time in stay if 0 < time < math.inf)})
    remedy, graphs, size = "Give dates without times of day, or take a part of it.", {}, 0
    limits.within(len(times) * len(stays), limits.MOST_MADE_EDGES, name, "rows over all snapshots", remedy)
    for time in times:
        graph = graphs[time] = among([k for k, stay in enumerate(stays) if stay.begin <= time < stay.end])
        size += graph.size()
        limits.within(size, limits.MOST_MADE_EDGES, name, "edges or more over all snapshots", remedy)
    return Schedule(graphs)
