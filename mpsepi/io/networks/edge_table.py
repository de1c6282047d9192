"""Lists of edges: which columns hold the nodes and the weight. KONECT's files are such lists, with a first line."""

import re
from collections.abc import Sequence
from dataclasses import replace

from mpsepi.errors import InputError, show, warn, worded
from mpsepi.io.networks.contact_signs import doubt_of_timed, is_timed, konect_kind, with_sides
from mpsepi.io.networks.listing import WEIGHT_NAMES, Edge, Listing
from mpsepi.io.tables.grid import Grid
from mpsepi.io.tables.layout import NUMBER
from mpsepi.io.tables.people import lists_groups
from mpsepi.io.tables.table import Column, Table, table_of
from mpsepi.io.tables.wording import argument, no_weights, switched_on


def edge_listing(grid: Grid, weight: Column | None, columns: Sequence[Column] | None, header: bool | None) -> Listing:
    if (kind := konect_kind(grid)) and columns is None and not header:
        return _konect(grid, kind, weight)
    table = table_of(grid, header=header, named=(columns, None if weight == "auto" else weight))
    ends = _usual_ends(table, weight == "auto") if columns is None else table.named_columns(columns, "node, node")
    chosen = _usual_weight(table, ends) if weight == "auto" else None if weight is None else table.column(weight)
    return _by_type(_listing(table, ends, chosen), table)


def _listing(table: Table, ends: Sequence[int], weight: int | None) -> Listing:
    if weight is not None and weight in ends:
        raise InputError(f"{table.name}: {table.title(weight)} holds nodes, so it cannot be the weight. Name another.")
    nodes, tails, heads = table.labels(*ends)
    remedy = f"Correct it, or ignore weights with {no_weights()}."
    values = [1.0] * len(tails) if weight is None else table.weights(weight, remedy).tolist()
    description = f"edges between {table.title(ends[0])} and {table.title(ends[1])}, "
    description += "no weights" if weight is None else f"weights from {table.title(weight)}"
    edges: list[Edge] = list(zip(tails.tolist(), heads.tolist(), values, strict=True))
    return Listing(table.name, nodes.labels, edges, weight is not None, description, is_table=True)


def _by_type(listing: Listing, table: Table) -> Listing:
    """Gephi says of each edge whether it is directed."""
    kinds = [cells for k, cells in enumerate(table.columns) if table.header and table.header[k].casefold() == "type"]
    words = [cell.casefold() for cell in kinds[0]] if kinds else []
    if "directed" not in words or not set(words) <= {"directed", "undirected"}:
        return listing
    arcs, mutual = (
        [edge for edge, word in zip(listing.edges, words, strict=True) if word == each]
        for each in ("directed", "undirected")
    )
    yes, no = switched_on("directed"), worded("directed=False", flags="--undirected", keys="directed = false")
    doubt = f"{table.name} is read as directed, as its column Type says. Confirm it with {yes}, or {no}."
    description = f"{listing.description}, directions by type"
    return replace(listing, edges=arcs, mutual=mutual, directed=True, description=description, doubt=doubt)


def _konect(grid: Grid, kind: str, weight: Column | None) -> Listing:
    """The columns are node, node, and perhaps weight and time."""
    table = table_of(grid, header=False)
    if kind == "bip":
        table = with_sides(table)
    if len(table.columns) < 2:
        raise InputError(f"{table.name} has one column, and an edge needs two nodes. Check that it is whole.")
    if len(table.columns) > 3 and kind != "bip":
        warn(
            f"{table.name} is a list of timed contacts. Its times are ignored, and a pair's weights add. "
            f"To follow them, {_read_as_contacts()}."
        )
    usual = 2 if len(table.columns) > 2 else None
    listing = _listing(table, (0, 1), usual if weight == "auto" else None if weight is None else table.column(weight))
    counts = bool(re.search("positive|multi", " ".join(grid.comments[0][1]))) or len(table.columns) > 3
    description = f"KONECT{', bipartite with the sides L and R' * (kind == 'bip')}, {listing.description}"
    return replace(listing, directed=kind == "asym", description=description, expected=counts)


def _usual_ends(table: Table, guess_weight: bool) -> Sequence[int]:
    if len(table.columns) < 2:
        raise InputError(
            f"{table.name} has one column, and an edge needs two nodes. Separate them by a comma, tab or space."
        )
    name_them = f"name the two nodes' columns with {argument('columns')}."
    if lists_groups(table):
        instead = worded("read it with read_groups()", flags="pass --groups auto", keys='add groups = "auto"')
        warn(f"{table.name} is read as edges, so its groups become people. To join their members, {instead}.")
    if is_timed(table, guess_weight):
        raise InputError(
            f"{table.name} looks like a list of timed contacts, not of edges. If it is, {_read_as_contacts()}. "
            f"If it does list edges, {name_them}"
        )
    if doubt := doubt_of_timed(table, guess_weight):
        warn(f"{table.name} is read as edges, but {doubt}. If it lists timed contacts, {_read_as_contacts()}.")
    if (ends := table.ends()) is not None:
        return ends
    weight = table.find(WEIGHT_NAMES)
    others = [k for k in range(len(table.columns)) if k != weight and not table.is_index(k)]
    if len(others) < 2 or (table.header and len(others) > 3):
        raise InputError(
            f"{table.name}: the header {show(table.header)} has no usual names such as source and target, so "
            f"{name_them} A matrix needs the same labels above and beside it."
        )
    return others[:2]


def _read_as_contacts() -> str:
    return worded(
        "read it with read_contacts()",
        flags="pass --contacts aggregate or --contacts timed",
        keys='add contacts = "aggregate" or "timed"',
    )


def _usual_weight(table: Table, ends: Sequence[int]) -> int | None:
    spare = [column for column in range(len(table.columns)) if column not in ends]
    if table.header is None:
        found = spare[0] if spare else None
    else:
        found = table.find(WEIGHT_NAMES)
        spare = [column for column in spare if found is None and not _numbers_rows(table, column)]
    if unused := [column for column in spare if column != found and all(map(NUMBER.fullmatch, table.columns[column]))]:
        warn(
            f"{table.name}: the numbers in {table.title(unused[0])} are not used. "
            f"If they are weights, name that column with {argument('weight')}."
        )
    return found


def _numbers_rows(table: Table, column: int) -> bool:
    return table.is_index(column) or (table.header is not None and table.header[column].casefold() in ("id", "index"))
