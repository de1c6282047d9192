"""A line list: a row a person, and a column for each kind of date.

id    onset        admitted     discharged
ann   2024-03-04   2024-03-01   2024-03-09      she made the move on that day
bo                 2024-03-02                   he did not, from his admission to the end of observation
cy    unknown      2024-03-02   2024-03-05      nothing is said
"""

import datetime
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx

from mpsepi.errors import InputError, as_choice, counted, named, show, warn, worded
from mpsepi.io.networks.parts import labels_of, parts_of
from mpsepi.io.tables.grid import read_grid
from mpsepi.io.tables.people import EMPTY, PERSON_NAMES, UNKNOWN, date_column, people_in, person_column
from mpsepi.io.tables.source import PathLike, open_source
from mpsepi.io.tables.table import Column, Table, table_of
from mpsepi.io.timed.contacts import clock_of
from mpsepi.io.timed.infectors import InfectorColumn, Infectors, infector_column, note_unused_infectors
from mpsepi.io.timed.line_list_signs import note_assumptions, note_cases_without_dates, note_early_cases
from mpsepi.io.timed.periods import Period, Periods, until_argument
from mpsepi.io.timed.stays import Stay, filled_rows, snapshots, stay_columns, stays_in
from mpsepi.io.timed.unlisted import healthy_others, matched, place_of_unlisted
from mpsepi.machine import few_collections
from mpsepi.model.contacts import Contacts
from mpsepi.model.diagram import Model
from mpsepi.model.evidence import Event, again
from mpsepi.model.reactions import parse_move
from mpsepi.model.schedule import Layers, Schedule

_SHEETS = ("linelist", "cases", "people", "persons", "patients", "participants")


class LineList(list[Event]):
    """The list of events that `read_line_list` gives. It remembers who was present when."""

    def __init__(self, events: Iterable[Event] = (), stays: Iterable[tuple[Hashable, Period]] = ()) -> None:
        super().__init__(events)
        self._stays = list(stays)

    def while_present(self, graph: nx.Graph) -> Schedule:
        """The graph over time, with each edge only while both its nodes are present. The unlisted always are."""
        if not isinstance(graph, nx.Graph):
            raise InputError(f"The graph is {show(graph)}. Give a networkx graph; for layers, each in turn.")
        nodes = matched({person: "The line list" for person, _ in self._stays}, list(graph))

        def among(present: list[int]) -> nx.Graph:
            absent = set(nodes.values()) - {nodes[self._stays[k][0]] for k in present}
            part = nx.create_empty_copy(graph)
            part.add_edges_from(edge for edge in graph.edges(data=True) if absent.isdisjoint(edge[:2]))
            return part

        return snapshots([stay for _, stay in self._stays], among, "The network")


@few_collections()
def read_line_list(
    path: PathLike,
    events: Mapping[str, str],
    *,
    unlisted: str | None = None,
    network: Any = None,
    origin: str | datetime.date | Contacts | None = None,
    until: float | str | datetime.date | None = None,
    node: Column | None = None,
    stay: Stay = "auto",
    infectors: InfectorColumn = None,
    model: Model | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> LineList:
    """The dates in a table with a row a person, as a list of `Event` for `infer` and `fit`.

    A date, or a whole number, says that the move was made on that day. A time of day is exact, and so are numbers if
    any has a fraction. A blank says that the move was not made while the person was observed; "unknown" says nothing.
    A node that starts in I has not made the move "E -> I", so with onsets the first case starts in E.

    Args:
        events: The move that each column dates, as in `{"onset": "E -> I"}`. That also finds "Date of onset".
        unlisted: Whether the network's other nodes were "healthy", as if listed with blanks, or "unobserved".
        network: The network, or its nodes. One that has dates also gives `origin` and `time_unit`.
        origin: The date of time 0, or the contacts whose recording begins then. By default the day of the first event.
        until: The end of observation: a time, or the last day as a date. By default the end of the table's last day.
        node: The name, or the position from 1, of the people's column. By default, a usual name or the first.
        stay: The columns of admission and discharge, of which one may be None; or None if everyone was always present.
            By default those with usual names. A blank then holds for the stay only, and a person may have several rows.
        infectors: The column that says who infected each person, and is blank where nobody knows; or False for none.
            It needs `model`, or the move, as in `{"infected_by": "S -> E"}`.
        model: Gives the move that an infector brings about, and shows which dates rule an infector out.
        time_unit: As in `read_observations`, and so are `date_order`, `encoding` and `sheet`.
    """
    unlisted = None if unlisted is None else as_choice(unlisted, named("unlisted"), ("healthy", "unobserved"))
    grid = read_grid(open_source(path, sheet, _SHEETS), encoding, _SHEETS)
    table = table_of(grid, header=True, named=(node,), usual=PERSON_NAMES)
    moves = _moves(table, events)
    ends = stay_columns(table, stay, moves)
    if not isinstance(model, Model | None):
        raise InputError(f"model is {show(model)}. Give one such as me.SEIR(...), or leave it out.")
    caused = infector_column(table, infectors, model)
    people, rows = people_in(table, person_column(table, node, [*moves, *ends, caused[0] if caused else None]))
    if ends == (None, None) and (twice := next((own[1] for own in rows.values() if len(own) > 1), None)):
        raise InputError(f"{table.place(twice)}: {show(people[twice])} has a row already. Give each person one.")
    labels, clock = _labels_and_clock(network)
    others = healthy_others({person: table.place(own[0]) for person, own in rows.items()}, labels, unlisted, table.name)

    sorted_rows = {column: _dated_and_blank(table, column) for column in moves}
    filled = {column: dated for column, (dated, _) in sorted_rows.items()} | filled_rows(table, ends)
    origin = clock.get("origin") if origin is None else origin
    periods = Periods(table, filled, origin, time_unit or clock.get("time_unit"), date_order, moves)
    stays, end = stays_in(periods, ends), _end(periods, until)
    _check_clocks(periods, network)

    found: list[Event] = []
    for column, (dated, blank) in sorted_rows.items():
        cases, move = {people[row] for row in dated}, moves[column]
        by_row, made, spared = dict[int, Event](), dict[Period, Event](), dict[tuple[float, float], Event]()
        for row in dated:
            if (period := periods.of[column, row]) not in made:
                made[period] = _made(periods, (column, row), people[row], move, end)
            by_row[row] = again(made[period], node=people[row], origin=table.place(row))
        for row in (row for row in blank if people[row] not in cases):
            if (first := max(stays[row].begin, 0.0)) < (last := min(stays[row].end, end)):
                if (first, last) not in spared:
                    spared[first, last] = Event(people[row], move, (first, last), happened=False)
                by_row[row] = again(spared[first, last], node=people[row], origin=table.place(row))
        in_order = [by_row[row] for row in sorted(by_row)]
        found += in_order if len(rows) == len(people) else dict.fromkeys(in_order)
        found += (Event(x, move, (0, end), happened=False, origin=place_of_unlisted(table, x)) for x in others)
    if caused:
        found = Infectors(table, *caused, people, labels).added_to(found, end, model)
    elif infectors is None:
        note_unused_infectors(table, people, [*moves, *ends])
    if isinstance(stay, str) and ends[0] is not None:
        note_early_cases(periods, moves, [min(stays[row] for row in rows[person]) for person in people])
    note_cases_without_dates(table, [blank for _, blank in sorted_rows.values()])
    note_assumptions(periods, until is None and any(not e.happened and e.span[1] == end for e in found), end)
    return LineList(found, zip(people, stays, strict=True))


def describe(name: object, events: Sequence[Event]) -> str:
    """What was read, in a sentence."""
    made, last = sum(event.happened for event in events), max((event.span[1] for event in events), default=0)
    known = sum(event.by is not None for event in events)
    moves = f"{counted(made, 'move')} made" + f", {known:,} by a known infector," * bool(known)
    return f"Read {name}: {moves} and {len(events) - made:,} not made, up to time {last:g}."


def note_absences(name: object, seen: LineList, network: Any) -> None:
    """For the command and for scenarios, where nobody calls `while_present`."""
    end = max((event.span[1] for event in seen), default=0)
    if any(stay.begin > 0 or stay.end < end for _, stay in seen._stays) and not _timed_parts(network):
        groups = worded("groups", flags="--groups")
        warn(
            f"{name} has stays, but the network keeps everyone in contact throughout. To follow them, read the network "
            f"from a table with the same stays, by {groups}."
        )


def _timed_parts(network: Any) -> list[Any]:
    layers = network.by_name.values() if isinstance(network, Layers) else [network]
    return [part for layer in layers if isinstance(layer, Schedule | Contacts) for part in parts_of(layer)]


def _moves(table: Table, events: Any) -> dict[int, str]:
    """By column."""
    if not isinstance(events, Mapping) or not events or not all(isinstance(name, str) for name in events):
        raise InputError(f'{named("events")} is {show(events)}. Give a move for each column, as "E -> I" for "onset".')
    moves = {
        date_column(table, name): " -> ".join(parse_move(move, f"The move of {show(name)}"))
        for name, move in events.items()
    }
    if len(set(moves.values())) < len(events):
        raise InputError(f"{named('events')} is {show(events)}, which has a column or a move twice. Give each once.")
    return moves


def _dated_and_blank(table: Table, column: int) -> tuple[list[int], list[int]]:
    """The rows of each kind. A mark such as NA is how a program writes a blank, unless there are true blanks too."""
    cells, title = [cell.casefold() for cell in table.columns[column]], table.title(column)
    empty, unknown = (("",), (*UNKNOWN, *EMPTY)) if "" in cells else (EMPTY, UNKNOWN)
    blank = [row for row, cell in enumerate(cells) if cell in empty]
    doubtful = [row for row, cell in enumerate(cells) if cell in unknown and cell != "unknown"]
    for rows, meaning in (
        (doubtful, 'unknown, so nothing is said of that move. For "it did not happen", leave it blank'),
        ([row for row in blank if cells[row]], 'a blank: the move was not made. If that is not known, write "unknown"'),
    ):
        if rows:
            cell, more = show(table.columns[column][rows[0]]), f", with {len(rows) - 1:,} more," * (len(rows) > 1)
            warn(f"{table.place(rows[0])}: {cell} in {title}{more} is read as {meaning}.")
    if set(cells) == {"0", "1"}:
        warn(f"{table.name}: 0 and 1 in {title} are read as days. If they mean no and yes, name the column of dates.")
    return [row for row, cell in enumerate(cells) if cell not in empty and cell not in unknown], blank


def _made(periods: Periods, cell: tuple[int, int], person: Hashable, move: str, end: float) -> Event:
    first, last = periods.of[cell]
    if first < 0 or last == 0:
        earlier = f"Give an earlier {named('origin')}" if periods.dated else "Count from an earlier time"
        raise InputError(
            f'{periods.quoted(cell)} is not after time 0. {earlier}; or say it in the start, and write "unknown" here.'
        )
    if last > end:
        raise InputError(
            f"{periods.quoted(cell)} lasts until time {last:g}, and observation ends at {end:g}. Give a later "
            f"{named(until_argument())}."
        )
    place = periods.table.place(cell[1])
    return (
        Event(person, move, (first, last), origin=place) if first < last else Event(person, move, at=last, origin=place)
    )


def _end(periods: Periods, until: Any) -> float:
    if until is not None:
        return periods.end_of(until)
    if (end := max((period.end for period in periods.of.values()), default=0.0)) <= 0:
        name = named(until_argument())
        raise InputError(f"{periods.table.name} has no date after time 0. Give the end of observation with {name}.")
    return end


def _labels_and_clock(network: Any) -> tuple[list[Hashable] | None, dict[str, Any]]:
    if network is None:
        return None, {}
    if all(isinstance(part, nx.Graph | Contacts) for part in parts_of(network)):
        return labels_of(network), clock_of(parts_of(network))
    labels = list(network) if isinstance(network, Iterable) and not isinstance(network, str) else []
    if not labels or not all(isinstance(label, Hashable) for label in labels):
        raise InputError(f"network is {show(network)}. Give a graph, timed contacts or a list of labels.")
    return list(dict.fromkeys(labels)), {}


def _check_clocks(periods: Periods, network: Any) -> None:
    """A network that changes with time has its own time 0 and unit."""
    theirs = clock_of(part for part in _timed_parts(network) if isinstance(part, nx.Graph | Contacts))
    for name, key in (("origin", "date"), ("time_unit", "time_unit")):
        if periods.dated and name in theirs and theirs[name] != periods.clock[key]:
            raise InputError(
                f"{periods.table.name}: {named(name)} is {periods.clock[key]}, and the network's is {theirs[name]}. "
                "Give both the same, or leave it out here."
            )
