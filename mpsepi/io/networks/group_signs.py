"""The signs that a table lists who is in which group. Read as edges, its households would become people."""

import re
from collections.abc import Sequence
from dataclasses import replace

import networkx as nx

from mpsepi.errors import InputError, show, warn, worded
from mpsepi.io.networks.groups import groups_table, plain_cliques
from mpsepi.io.tables.cells import texts_in
from mpsepi.io.tables.grid import Grid
from mpsepi.io.tables.header import is_known_header, is_value, name_key, used_width
from mpsepi.io.tables.people import EMPTY, PERSON_NAMES, UNKNOWN, group_kind, words_of
from mpsepi.io.tables.rows import rows_with_any
from mpsepi.io.tables.table import Column, Table
from mpsepi.io.tables.wording import argument

_PARTNERS = {
    *("contact", "partner", "friend", "alter", "neighbour", "neighbor", "other", "with", "target"),
    *("infector", "infectee", "spouse", "id2"),
}
_OTHER_PLACES = {"to", "from", "away", "opponent", "neighbour", "neighbor", "destination", "origin", "work"}
_NOBODY = ("", *EMPTY, *UNKNOWN)
_SAMPLE = 1_000  # Rows.
_HOME = re.compile(r"(hh?|house(hold)?|home|fam(ily)?)[-_ ]?[0-9]+", re.IGNORECASE)


def lists_groups(grid: Grid, header: bool | None) -> bool:
    """Whether its header names a column of groups, and either one of people or none between them."""
    if header is False or (row := _title_row(grid)) is None:
        return False
    titles = [title for title in grid.rows[row][1] if title]
    groups = [k for k, title in enumerate(titles) if group_kind(title)]
    if not groups or len(titles) < 2 or any(map(is_value, titles)):
        return False
    if groups[0] > 1 and not words_of(titles[1]).isdisjoint(_PARTNERS):
        return False
    first = [k for k, title in enumerate(grid.rows[row][1]) if title][:2]
    sample = [cells for _, cells in grid.rows[row + 1 : row + 1 + _SAMPLE] if len(cells) > first[1]]
    one, other = ({cells[k] for cells in sample} for k in first)
    if _names_people(titles):
        return groups[0] < 2 or not _are_one_kind(one, other)
    if _are_one_kind(one, other) or not words_of(" ".join(titles[:2])).isdisjoint(_OTHER_PLACES):
        return False
    if any(cell.casefold() in _OTHER_PLACES or group_kind(cell) == cell.casefold() for cell in one | other):
        return False  # Its first row is data, as in "ann home" above "bo school".
    # Places such as "home" may be the nodes of a list of edges, or the labels of a matrix. Then they come again.
    again = any(rows_with_any(grid.rows[row + 1 :], titles))
    return sum(k < 2 for k in groups) == 1 and not again


def _are_one_kind(one: set[str], other: set[str]) -> bool:
    """Two columns with the same names hold the ends of edges. The same numbers show nothing."""
    names = [{x for x in each if x.casefold() not in _NOBODY and not is_value(x)} for each in (one, other)]
    return bool(shared := names[0] & names[1]) and 4 * len(shared) >= min(map(len, names))


def _title_row(grid: Grid) -> int | None:
    """The one that names people and groups, or else the first of several cells. None below a header of edges."""
    rows = [(k, cells) for k, (_, cells) in enumerate(grid.rows[:10]) if used_width(cells) > 1]
    if any(is_known_header(cells, set()) for _, cells in rows):
        return None
    named = (k for k, cells in rows if _names_people(cells) and any(map(group_kind, cells)))
    return next(named, rows[0][0] if rows else None)


def _names_people(titles: list[str]) -> bool:
    return any(name_key(title) in PERSON_NAMES for title in titles)


def cliques_instead(grid: Grid, directed: bool | None, weight: Column | None) -> nx.Graph:
    table = groups_table(replace(grid, rows=grid.rows[_title_row(grid) :]), True)
    edges = f"If it lists edges, name the two nodes' columns with {argument('columns')}."
    if weight not in ("auto", None) or (graph := plain_cliques(table)) is None:
        raise InputError(
            f"{grid.name} lists people and their groups. To join the members, {_read_as_groups()}. {edges}"
        )
    warn(
        f"{grid.name} is read as {graph.graph['description']}: all who share one are joined. To confirm that, "
        f"{_read_as_groups()}. {edges}"
    )
    if weight is None:
        nx.set_edge_attributes(graph, 1.0, "weight")
    return graph.to_directed() if directed else graph


def note_homes(table: Table, ends: Sequence[int]) -> None:
    """What is left to show them: a title in a comment, or labels such as H1."""
    for people, homes in (ends, ends[::-1]):
        one, other = table.columns[people], table.columns[homes]
        who, where = (table.header[column] if table.header else "" for column in (people, homes))
        titled = group_kind(where) and not group_kind(who) and words_of(who).isdisjoint(_OTHER_PLACES)
        labelled = all(map(_HOME.fullmatch, other)) and not any(map(_HOME.fullmatch, one))
        if (titled and not _are_one_kind(texts_in(one), texts_in(other))) or (
            labelled and len(texts_in(other)) < len(other)
        ):
            warn(
                f"{table.name} is read as edges, so {show(other[0])} becomes a person. If it is a group, "
                f"{_read_as_groups()}."
            )


def _read_as_groups() -> str:
    return worded("read it with read_groups()", flags="pass --groups auto", keys='add groups = "auto"')
