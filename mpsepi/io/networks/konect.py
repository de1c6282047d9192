"""KONECT's lists of edges: node, node, and perhaps weight and time, below lines such as "% sym dynamic", "% 3 5 5"."""

import re
from dataclasses import replace

import numpy as np

from mpsepi import limits
from mpsepi.errors import InputError, counted, show, warn
from mpsepi.io.networks.contact_signs import read_as_contacts, with_sides
from mpsepi.io.networks.edge_table import note_missing_edges, table_listing
from mpsepi.io.networks.listing import Listing
from mpsepi.io.tables.grid import Grid
from mpsepi.io.tables.table import Column, Table, table_of


def konect_listing(grid: Grid, weight: Column | None) -> Listing:
    kind, _, weights = " ".join(grid.comments[0][1]).strip().partition(" ")
    table = table_of(grid, header=False)
    if len(table.columns) < 2:
        raise InputError(f"{table.name} has one column, and an edge needs two nodes. Check that it is whole.")
    table = with_sides(table) if kind == "bip" else table
    is_dynamic, is_timed = weights == "dynamic" and len(table.columns) > 2, len(table.columns) > 3
    usual = 2 if len(table.columns) > 2 and not is_dynamic else None
    chosen = usual if weight == "auto" else None if weight is None else table.column(weight)
    listing = _with_counted_nodes(table_listing(table, (0, 1), chosen), grid, kind == "bip")
    if is_dynamic:
        listing = _at_the_end(listing, table, kind == "asym")
    elif is_timed:
        warn(
            f"{table.name} is a list of timed contacts. Its times are ignored, and a pair's weights add. "
            f"To follow them, {read_as_contacts()}."
        )
    counts = bool(re.search("positive|multi", weights)) or is_timed
    description = f"KONECT{', bipartite with the sides L and R' * (kind == 'bip')}, {listing.description}"
    return replace(listing, directed=kind == "asym", description=description, expected=counts)


def _with_counted_nodes(listing: Listing, grid: Grid, bipartite: bool) -> Listing:
    """The second line counts the rows, and the nodes of each side. Those are numbered from 1, with or without edges."""
    second = " ".join(grid.comments[1][1]).strip() if grid.comments[1:] and grid.comments[1][0] == 2 else ""
    if not re.fullmatch(r"[0-9]{1,18}( +[0-9]{1,18}){2}", second):
        return listing
    rows, left, right = map(int, second.split())
    note_missing_edges(listing, rows)
    limits.within(left + right if bipartite else max(left, right), limits.MOST_NODES, listing.name, "nodes")
    sides = (f"{side}{k + 1}" for side, size in (("L", left), ("R", right)) for k in range(size))
    stated = dict.fromkeys(sides if bipartite else range(1, max(left, right) + 1))
    if not all(label in stated for label in listing.labels):  # They are not numbered so, and the count names none.
        return listing
    return replace(listing, labels=list(dict.fromkeys([*listing.labels, *stated])))


def _at_the_end(listing: Listing, table: Table, directed: bool) -> Listing:
    """+1 adds an edge, and -1 removes it."""
    remedy = "Write +1 for an edge that is added, and -1 for one that is removed."
    changes = table.numbers(2, "change", remedy)
    if len(wrong := np.flatnonzero(np.abs(changes) != 1)):
        raise InputError(f"{table.place(wrong[0])}: the change is {show(table.columns[2][wrong[0]])}. {remedy}")
    times = table.numbers(3, "time", "Give it in seconds.") if len(table.columns) > 3 else np.zeros(len(changes))
    last = {}
    for row in np.argsort(times, kind="stable").tolist():
        tail, head, _ = listing.edges[row]
        last[(tail, head) if directed or tail <= head else (head, tail)] = row
    edges = [listing.edges[row] for row in last.values() if changes[row] > 0]
    warn(
        f"{table.name} adds and removes edges, and is read as the network at its end, which lacks "
        f"{counted(len(last) - len(edges), 'earlier edge')}. To follow the changes, {read_as_contacts()}."
    )
    return replace(listing, edges=edges, description=f"{listing.description}, as it is after the last change")
