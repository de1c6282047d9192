"""A table of who belongs to which household, class or ward, as a graph of cliques."""

import contextlib
import datetime
import functools
import itertools
import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from mpsepi import limits
from mpsepi.errors import InputError, InputWarning, counted, named, show, warn
from mpsepi.io.networks.nodes import attribute_values
from mpsepi.io.tables.cells import distinct
from mpsepi.io.tables.grid import Grid, read_grid
from mpsepi.io.tables.labels import INTEGER, note_twins, plain_label
from mpsepi.io.tables.people import (
    EMPTY,
    HOMES,
    PERSON_NAMES,
    UNKNOWN,
    group_kind,
    people_in,
    person_column,
    refuse_failed_formulas,
)
from mpsepi.io.tables.source import PathLike, open_source
from mpsepi.io.tables.table import Column, Table, table_of
from mpsepi.io.tables.wording import argument
from mpsepi.io.timed.periods import Periods
from mpsepi.io.timed.stays import Stay, filled_rows, snapshots, stay_columns, stays_in
from mpsepi.machine import few_collections
from mpsepi.model.contacts import Contacts
from mpsepi.model.schedule import Layers, Schedule
from mpsepi.system.overlap import ignoring

_SHEETS = ("groups", "households", "people", "persons", "participants", "members", "roster", "linelist")
_LARGEST_HOME = 50


@few_collections()
def read_groups(
    path: PathLike,
    groups: Column | Sequence[Column] | Mapping[str, Column] | None = None,
    *,
    node: Column | None = None,
    stay: Stay = "auto",
    origin: str | datetime.date | Contacts | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Any:
    """The network in which all who share a household, or another group, are joined. The table has a row a person.

    A blank is no group, and a person on several rows is in the groups of each. An edge's weight is the number of groups
    that the two share. The columns also become the nodes' attributes. With admissions or discharges, the result is a
    `Schedule` of graphs, in which each row holds only during its stay; and else a networkx graph.

    Args:
        groups: The name, or position from 1, of the groups' column; by default the one with a usual name. A list of
            columns gives one graph, and a dict such as `{"home": "household", "school": "class"}` gives `Layers`.
        node: The people's column. By default, a usual name or the first.
        stay: As in `read_line_list`.
        origin: The date of time 0, which stays with dates need. `time_unit` and `date_order` are as for observations.
        header: As in `read_network`, and so are `encoding` and `sheet`.
    """
    grid = read_grid(open_source(path, sheet, _SHEETS), encoding, _SHEETS)
    asked = list(groups.values()) if isinstance(groups, Mapping) else groups
    table = groups_table(grid, header, (node, asked))
    columns = _group_columns(table, asked)
    ends = stay_columns(table, stay, columns)
    cliques = _Cliques(table, person_column(table, node, [*columns, *ends]), columns, timed=ends != (None, None))
    periods = Periods(table, filled_rows(table, ends), origin, time_unit, date_order)

    def network(chosen: Sequence[int]) -> nx.Graph | Schedule:
        description = f"groups by {' and '.join(map(table.title, chosen))}"
        if ends == (None, None):
            return cliques.graph(chosen, {"description": description} | periods.clock, range(len(table.lines)))
        description += f", with stays by {' and '.join(table.title(k) for k in ends if k is not None)}"
        among = functools.partial(cliques.graph, chosen, {"description": description} | periods.clock)
        return snapshots(stays_in(periods, ends), among, table.name)

    if isinstance(groups, Mapping):
        return Layers({name: network([column]) for name, column in zip(groups, columns, strict=True)})
    return network(columns)


def groups_table(grid: Grid, header: bool | None, asked: Sequence[object] = ()) -> Table:
    usual = (*PERSON_NAMES, "household", "householdid", "hhid", "class", "ward")  # "home" may as well be a group.
    return table_of(grid, header=header, named=asked, usual=usual)


def plain_cliques(table: Table) -> nx.Graph | None:
    """None unless it has one column of groups, a row for each person and no stays, which leaves nothing to choose."""
    columns = [column for column, title in enumerate(table.header or ()) if group_kind(title)]
    people = 1 - columns[0] if len(table.columns) == 2 and columns else table.find(PERSON_NAMES)
    if len(columns) != 1 or people is None or len(distinct(table.columns[people])[0]) < len(table.lines):
        return None
    with ignoring(InputWarning):  # About how stays are read, and here they are not.
        if stay_columns(table, "auto", columns) != (None, None):
            return None
    about = {"description": f"groups by {table.title(columns[0])}"}
    return _Cliques(table, people, columns, timed=False).graph(columns, about, range(len(table.lines)))


def _group_columns(table: Table, asked: Any) -> list[int]:
    if asked is not None:
        found = [table.column(each) for each in (asked if isinstance(asked, list | tuple) else [asked])]
        if not found or len(set(found)) < len(found):
            raise InputError(f"{named('groups')} is {show(asked)}. Name one column or more, each once.")
        return found
    usual = [column for column, title in enumerate(table.header or ()) if group_kind(title)]
    if len(usual) == 1 or (not usual and len(table.columns) == 2 and table.ends() is None):
        return usual or [1]
    titles = " and ".join(map(table.title, usual))
    cause = f"has groups in {titles}" if usual else "has no column such as household, class or ward"
    raise InputError(f"{table.name} {cause}. Name the one or more that join people with {argument('groups')}.")


class _Cliques:
    def __init__(self, table: Table, person: int, columns: Sequence[int], *, timed: bool) -> None:
        self._table = table
        self._people, rows = people_in(table, person)
        self._groups = {column: _groups_in(table, column) for column in columns}
        self._attributes = _attributes(table, person, rows)
        for column in columns:
            if not timed and table.header and group_kind(table.header[column]) in HOMES:
                self._note_odd_homes(column, rows)
                _note_words_among_numbers(table, column, self._groups[column])

    def graph(self, columns: Sequence[int], about: Mapping[str, Any], rows: Iterable[int]) -> nx.Graph:
        members: dict[tuple[int, str], dict[Hashable, None]] = {}
        for row, column in itertools.product(rows, columns):
            if group := self._groups[column][row]:
                members.setdefault((column, group), {})[self._people[row]] = None
        if (size := sum(math.comb(len(each), 2) for each in members.values())) > limits.MOST_MADE_EDGES:
            column, group = largest = max(members, key=lambda key: len(members[key]))
            remedy = f"{show(group)} in {self._table.title(column)} has {len(members[largest]):,} members."
            limits.within(size, limits.MOST_MADE_EDGES, self._table.name, "edges", f"{remedy} Give smaller groups.")
        graph = nx.Graph(**about)
        graph.add_nodes_from(self._attributes.items())
        for pair in (pair for each in members.values() for pair in itertools.combinations(each, 2)):
            if graph.has_edge(*pair):
                graph.edges[pair]["weight"] = graph.edges[pair].get("weight", 1.0) + 1
            else:
                graph.add_edge(*pair)
        return graph

    def _note_odd_homes(self, column: int, rows: Mapping[Hashable, list[int]]) -> None:
        table, homes = self._table, self._groups[column]
        for person, own in rows.items():
            if len(own) > 1 and len({homes[row] for row in own} - {""}) > 1:
                warn(
                    f"{table.place(own[-1])}: {show(person)} is read as one person in several households. If people "
                    "are numbered within each, give everyone a label of their own."
                )
                break
        for home, size in Counter(filter(None, homes)).most_common(1):
            if size > _LARGEST_HOME:
                warn(
                    f"{table.name}: the household {show(home)} has {size:,} members. If it means none, leave it blank."
                )


def _note_words_among_numbers(table: Table, column: int, homes: Sequence[str]) -> None:
    """Where households are numbered, "refused" or "about 12" is a remark. A label such as 12b is none."""
    labels = dict.fromkeys(filter(None, homes))
    remarks = [label for label in labels if " " in label or not any(map(str.isdigit, label))]
    if remarks and 2 * sum(1 for label in labels if INTEGER.fullmatch(label)) > len(labels):
        warn(
            f"{table.place(homes.index(remarks[0]))}: {show(remarks[0])} is read as a household, among others that "
            "are numbered. Give its number; or for none, leave it blank."
        )


def _groups_in(table: Table, column: int) -> list[str]:
    """By row, and empty for none."""
    refuse_failed_formulas(table, column, but=EMPTY)
    texts, codes = distinct(table.columns[column])
    texts, nothing = list(map(plain_label, texts)), {*EMPTY, *UNKNOWN}
    cells = [texts[code] for code in codes.tolist()]
    if marked := np.flatnonzero(np.array([text.casefold() in nothing for text in texts])[codes]).tolist():
        warn(
            f"{table.place(marked[0])}: {show(cells[marked[0]])} in {table.title(column)} is read as no group "
            f"({counted(len(marked), 'such row')}). Leave it blank; or if it is a group, rename it."
        )
    for row in marked:
        cells[row] = ""
    if not any(cells):
        raise InputError(f"{table.name}: {table.title(column)} is blank. Name another with {argument('groups')}.")
    if listing := [row for row, cell in enumerate(cells) if ";" in cell or "|" in cell]:
        warn(
            f"{table.place(listing[0])}: {show(cells[listing[0]])} is read as one group. For several, give each a row."
        )
    note_twins(dict.fromkeys(filter(None, cells)), table.name, "groups")
    return cells


def _attributes(table: Table, person: int, rows: Mapping[Hashable, list[int]]) -> dict[Hashable, dict[str, Any]]:
    """A value on which a person's rows differ is left out, and so are columns that share a name."""
    titles = [title or str(number) for number, title in enumerate(table.header or [""] * len(table.columns), 1)]
    found: dict[Hashable, dict[str, Any]] = {label: {} for label in rows}
    for column, title in enumerate(titles):
        if column == person or table.is_index(column) or titles.count(title) > 1:
            continue
        values: list[Any] = [cell or None for cell in table.columns[column]]
        with contextlib.suppress(InputError):  # Numbers that are unclear stay text.
            values = pd.Series(attribute_values(table, column), dtype=object).tolist()
        known = pd.notna(np.array(values, dtype=object)).tolist()
        for label, own in rows.items():
            if known[own[0]] if len(own) == 1 else len({values[row] for row in own if known[row]}) == 1:
                found[label][title] = values[next(filter(known.__getitem__, own))]
    return found
