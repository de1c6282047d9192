"""A line list's column of who infected whom.

id    onset        infected_by
ann   2024-03-04                   nobody knows
bo    2024-03-08   ann             Event("bo", "S -> E", between=(0, end), by="ann")
"""

import re
import unicodedata
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import networkx as nx

from mpsepi.errors import InputError, named, show, suggestion, warn, worded
from mpsepi.io.tables.header import name_key
from mpsepi.io.tables.labels import plain_label
from mpsepi.io.tables.layout import number_in
from mpsepi.io.tables.people import EMPTY, UNKNOWN
from mpsepi.io.tables.table import Column, Table
from mpsepi.model.diagram import Model
from mpsepi.model.evidence import Event
from mpsepi.model.moves import infections_of, move_name, moves_of
from mpsepi.model.reactions import parse_move

InfectorColumn = Column | Mapping[str, str] | Literal[False] | None

_SURE_TITLE = re.compile(r"infector|infectedby|infectedfrom|whoinfected|transmittedby|caughtfrom|acquiredfrom")
_LIKELY_TITLE = re.compile(r"source|ancest|parentcase|indexcase|primarycase|epilink|linkedto|exposed(by|to)|contactof")
_NOBODY = ("", *EMPTY, *UNKNOWN)


def infector_column(table: Table, given: Any, model: Model | None) -> tuple[int, str] | None:
    """The column, and the move that an infector brings about."""
    if given is None or given is False:
        return None
    if isinstance(given, Mapping) and len(given) == 1:
        ((name, move),) = given.items()
        return table.column(name), " -> ".join(parse_move(move, f"The move of {show(name)}"))
    if given is True or not isinstance(given, str | int):
        raise InputError(f"{named('infectors')} is {show(given)}. Name one column, as in {_written('infected_by')}.")
    return table.column(given), _infection_of(model, str(given))


def _infection_of(model: Model | None, name: str) -> str:
    if model is None:
        raise InputError(
            f"{named('infectors')} needs to know which move is an infection. Give model=, or name the move, as in "
            f"{_written(name, 'S -> E')}."
        )
    moves = [move_name(model, move) for move in sorted(infections_of(model))]
    if not moves:
        raise InputError(f"No neighbour infects a node in this model. Leave out {named('infectors')}.")
    if len(moves) > 1:
        raise InputError(
            f"An infection in this model is {' or '.join(map(show, moves))}. Name the one that the infectors brought "
            f"about, as in {_written(name, moves[0])}."
        )
    return moves[0]


def _written(name: str, move: str | None = None) -> str:
    if move is None:
        return worded(f"infectors={show(name)}", flags=f"--infectors {show(name)}", keys=f"infectors = {show(name)}")
    return worded(
        f"infectors={{{show(name)}: {show(move)}}}",
        flags=f"--infectors {show(f'{name}={move}')}",
        keys=f"infectors = {{ {show(name)} = {show(move)} }}",
    )


def note_unused_infectors(table: Table, people: Sequence[Hashable], taken: Collection[int | None]) -> None:
    """Under a title such as "source", only the names of other people make a column one of infectors."""
    for column, title in enumerate(table.header or ()):
        is_sure = _SURE_TITLE.search(name_key(title))
        if column in taken or not (is_sure or _LIKELY_TITLE.search(name_key(title))):
            continue
        names = set(map(str, people))
        filled = {_name_in(cell, names) for cell in set(table.columns[column])} - {None}
        is_flag = filled <= {"0", "1"} and "" not in table.columns[column]
        if filled and (is_sure or (2 * len(filled & names) >= len(filled) and not is_flag)):
            off = worded("infectors=False", flags="--infectors none", keys="infectors = false")
            warn(
                f"{table.name}: {table.title(column)} is not used. If it says who infected whom, give "
                f"{_written(title)}; or else {off}."
            )
            return


def _name_in(cell: str, names: Collection[str]) -> str | None:
    if (name := plain_label(cell)) in names:
        return name
    # pandas writes 7 as 7.0 in a column that has blanks.
    if (number := number_in(unicodedata.normalize("NFKC", name))).is_integer() and abs(number) < 1e15:
        return str(int(number))
    return None if name.casefold() in _NOBODY else name


class Infectors:
    """Who infected each person, for those of whom the table says so. `others` are the nodes of the network."""

    def __init__(
        self, table: Table, column: int, move: str, people: Sequence[Hashable], others: Sequence[Hashable] | None
    ) -> None:
        self._table, self._column, self._move = table, column, move
        self._by: dict[Hashable, Hashable] = {}
        self._rows: dict[Hashable, int] = {}
        known = {str(label): label for label in (*(others or ()), *people)}
        for row, cell in enumerate(table.columns[column]):
            if (name := _name_in(cell, known)) is None:
                continue
            if name not in known:
                lacks = "has no row" if others is None else "is not in the network"
                add = "give that person a row, or give network=" if others is None else "add that node"
                raise InputError(
                    f"{self._quoted(row)} {lacks}. Correct it, or {add}. For an infector who is not known or comes "
                    f"from outside, leave it blank.{suggestion(name, known)}"
                )
            self._add(row, people[row], known[name])
        self._refuse_cycles()

    def _quoted(self, row: int) -> str:
        table, column = self._table, self._column
        return f"{table.place(row)}: {show(table.columns[column][row])} in {table.title(column)}"

    def _add(self, row: int, person: Hashable, infector: Hashable) -> None:
        if infector == person:
            raise InputError(f"{self._quoted(row)} is that row's own person. For a first case, leave it blank.")
        first = self._rows.setdefault(person, row)
        if self._by.setdefault(person, infector) != infector:
            raise InputError(
                f"{self._quoted(row)} differs from {show(self._by[person])} on line {self._table.lines[first]}. Give "
                f"{show(person)} one infector."
            )

    def _refuse_cycles(self) -> None:
        for cycle in nx.simple_cycles(nx.DiGraph([(by, person) for person, by in self._by.items()])):
            last = max(range(len(cycle)), key=lambda k: self._rows[cycle[k]])
            chain = show([*cycle[last:], *cycle[: last + 1]], 200)
            raise InputError(
                f"{self._quoted(self._rows[cycle[last]])} closes a cycle, in which each infected the next: {chain}. "
                "Leave the infector of the first case among them blank."
            )

    def added_to(self, events: Sequence[Event], end: float, model: Model | None) -> list[Event]:
        """An infection that has a date gains its infector. Any other is at some time up to `end`."""
        self._check_blanks(events)
        if model is not None:
            self._refuse_late(events, *_order_of_moves(model, self._move))
        dated = {event.node for event in events if event.happened and event.move == self._move}
        undated = (
            Event(person, self._move, (0, end), by=by, origin=self._table.place(self._rows[person]))
            for person, by in self._by.items()
            if person not in dated
        )
        caused = (replace(e, by=self._by.get(e.node)) if e.happened and e.move == self._move else e for e in events)
        return [*caused, *undated]

    def _check_blanks(self, events: Sequence[Event]) -> None:
        """A contact tracer may name whom a person met, who then stayed well."""
        cases = {event.node for event in events if event.happened}
        blanks = [event for event in events if not event.happened and event.node in self._by]
        remedy = 'If the date is not known, write "unknown"; if there was no infection, leave the infector blank.'
        for event in blanks:
            if event.move == self._move:
                quoted = self._quoted(self._rows[event.node])
                raise InputError(f"{quoted} infected {show(event.node)}, whose blank date says otherwise. {remedy}")
        if well := [event.node for event in blanks if event.node not in cases]:
            quoted = self._quoted(self._rows[well[0]])
            warn(f"{quoted} is read as having infected {show(well[0])}, who has no date. {remedy}")
        healthy = {event.node for event in events if not event.happened} - cases
        if rows := [self._rows[person] for person, by in self._by.items() if by in healthy]:
            warn(
                f"{self._quoted(rows[0])} infected someone, but is read as having made none of the dated moves. If a "
                'date is not known, write "unknown" on the infector\'s row.'
            )

    def _refuse_late(self, events: Sequence[Event], before: Collection[str], after: Collection[str]) -> None:
        """MCMC would say only that it found no path."""
        ready = {event.node: event for event in events if event.happened and event.move in before}
        for event in (event for event in events if event.happened and event.move in after and event.node in self._by):
            if (own := ready.get(self._by[event.node])) and own.span[0] >= event.span[1]:
                raise InputError(
                    f"{self._quoted(self._rows[event.node])} cannot infect before time {own.span[0]:g} ({own.origin}), "
                    f"and {show(event.node)} was infected by time {event.span[1]:g}. Correct a date, or the infector."
                )


def _order_of_moves(model: Model, infection: str) -> tuple[set[str], set[str]]:
    """The moves before which a node has infected nobody, and those after which it cannot be infected."""
    moves = {tuple(move_name(model, move).split(" -> ")) for move in moves_of(model)}
    diagram = nx.DiGraph([*moves, *((pulse.before, pulse.after) for pulse in model.pulses)])
    if (infected := tuple(infection.split(" -> "))) not in moves:
        return set(), set()
    pairs = (each for each in model.reactions if len(each.before) == 2)
    infectious = {each.before[1 - k] for each in pairs for k in (0, 1) if (each.before[k], each.after[k]) == infected}
    before = {f"{a} -> {b}" for a, b in moves if infectious.isdisjoint({a, *nx.ancestors(diagram, a)})}
    return before, {f"{a} -> {b}" for a, b in moves if not nx.has_path(diagram, b, infected[0])}
