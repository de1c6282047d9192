"""Lists of edges: which columns hold the nodes and the weight, and what the comments of SNAP's files say."""

import re
from collections.abc import Sequence
from dataclasses import replace

from mpsepi.errors import InputError, counted, show, warn
from mpsepi.io.networks.contact_signs import doubt_of_timed, is_timed, read_as_contacts
from mpsepi.io.networks.group_signs import note_homes
from mpsepi.io.networks.listing import WEIGHT_NAMES, Edge, Listing, doubt_of_direction, listed_both_ways
from mpsepi.io.networks.unused import note_unused_direction, note_unused_kinds, note_unused_weights
from mpsepi.io.tables.cells import texts_in
from mpsepi.io.tables.grid import Grid
from mpsepi.io.tables.header import name_key
from mpsepi.io.tables.people import refuse_failed_formulas
from mpsepi.io.tables.table import Column, RaggedRows, Table, table_of
from mpsepi.io.tables.wording import argument, no_weights

_TYPES = {"directed": True, "undirected": False, "mutual": False}
_TRUTH = {"true": True, "false": False, "yes": True, "no": False, "1": True, "0": False}
_SAYS_DIRECTED = re.compile(
    r"^directed( (graph|network|edges?)\b|$)(?!.*(\bundirected\b|[:=?] ?(no|false|0)$))", re.IGNORECASE | re.MULTILINE
)


def edge_listing(
    grid: Grid, weight: Column | None, columns: Sequence[Column] | None, header: bool | None, directed: bool | None
) -> Listing:
    """`directed` is what the user has said, if anything."""
    try:
        table = table_of(grid, header=header, named=(columns, None if weight == "auto" else weight))
    except RaggedRows as cause:
        hint = " If each line is a node and its neighbours, end the file's name in .adjlist."
        raise InputError(str(cause) + hint * (columns is None and grid.separator == " ")) from None
    ends = _usual_ends(table, weight == "auto") if columns is None else table.named_columns(columns, "node, node")
    chosen = _usual_weight(table, ends) if weight == "auto" else None if weight is None else table.column(weight)
    listing, (typed, meanings) = table_listing(table, ends, chosen), _types(table, ends)
    spare = [k for k in range(len(table.columns)) if k not in (*ends, chosen, typed)]
    if weight == "auto":
        note_unused_weights(table, spare, chosen)
    if directed is None:
        note_unused_direction(table, spare)
    if columns is None:
        note_unused_kinds(table, spare)
        note_homes(table, ends)
    return _by_comments(listing, grid) if typed is None else _by_type(listing, table, typed, meanings)


def table_listing(table: Table, ends: Sequence[int], weight: int | None) -> Listing:
    if weight is not None and weight in ends:
        raise InputError(f"{table.name}: {table.title(weight)} holds nodes, so it cannot be the weight. Name another.")
    for column in ends:
        refuse_failed_formulas(table, column)
    nodes, tails, heads = table.labels(*ends)
    remedy = f"Correct it, or ignore weights with {no_weights()}."
    values = [1.0] * len(tails) if weight is None else table.weights(weight, remedy).tolist()
    description = f"edges between {table.title(ends[0])} and {table.title(ends[1])}, "
    description += "no weights" if weight is None else f"weights from {table.title(weight)}"
    edges: list[Edge] = list(zip(tails.tolist(), heads.tolist(), values, strict=True))
    return Listing(table.name, nodes.labels, edges, weight is not None, description, is_table=True)


def _types(table: Table, ends: Sequence[int]) -> tuple[int | None, dict[str, bool]]:
    """A column that says of each edge whether it is directed, as Gephi's does, and what its cells mean."""
    for column, title in enumerate(map(name_key, table.header or ())):
        if column not in ends and title in ("type", "direction", "directed", "isdirected"):
            meanings, cells = _TYPES | (_TRUTH if title.endswith("directed") else {}), texts_in(table.columns[column])
            if all(cell.casefold() in meanings for cell in cells):
                return column, {cell: meanings[cell.casefold()] for cell in cells}
    return None, {}


def _by_type(listing: Listing, table: Table, column: int, meanings: dict[str, bool]) -> Listing:
    if not any(meanings.values()):
        return listing
    arcs, mutual = list[Edge](), list[Edge]()
    for edge, cell in zip(listing.edges, table.columns[column], strict=True):
        (arcs if meanings[cell] else mutual).append(edge)
    return _directed(replace(listing, edges=arcs, mutual=mutual), table.title(column))


def _directed(listing: Listing, source: str) -> Listing:
    doubt = doubt_of_direction(listing.name, f"as its {source} says")
    description = f"{listing.description}, directions by {source}"
    return replace(listing, directed=True, description=description, doubt=doubt)


def _by_comments(listing: Listing, grid: Grid) -> Listing:
    """SNAP opens with "Directed graph", also above edges that all go both ways, and with "Nodes: 3 Edges: 2"."""
    above = "\n".join(" ".join(cells) for number, cells in grid.comments[:100] if number < grid.rows[0][0])
    if counts := re.search(r"^nodes: ?(\d{1,18}),? edges: ?(\d{1,18})$", above, re.IGNORECASE | re.MULTILINE):
        note_missing_edges(listing, int(counts[2]))
        if len(listing.edges) >= int(counts[2]) and (lacking := int(counts[1]) - len(listing.labels)) > 0:
            warn(
                f"{listing.name}: its comment counts {counted(lacking, 'node')} more than its edges name. For those to "
                "be in the network, add them to the graph, or give it as GraphML."
            )
    says_so = _SAYS_DIRECTED.search(above)
    return _directed(listing, "comment") if says_so and not listed_both_ways(listing.edges) else listing


def note_missing_edges(listing: Listing, stated: int) -> None:
    """A count may take each edge both ways."""
    if len(listing.edges) < stated != 2 * len(listing.edges):
        warn(
            f"{listing.name} lists {len(listing.edges):,} of the {stated:,} edges that it counts. "
            "Check that it is whole."
        )


def _usual_ends(table: Table, guess_weight: bool) -> Sequence[int]:
    if len(table.columns) < 2:
        raise InputError(
            f"{table.name} has one column, and an edge needs two nodes. Separate them by a comma, tab or space."
        )
    name_them = f"name the two nodes' columns with {argument('columns')}."
    if is_timed(table, guess_weight):
        raise InputError(
            f"{table.name} looks like a list of timed contacts, not of edges. If it is, {read_as_contacts()}. "
            f"If it does list edges, {name_them}"
        )
    if doubt := doubt_of_timed(table, guess_weight):
        warn(f"{table.name} is read as edges, but {doubt}. If it lists timed contacts, {read_as_contacts()}.")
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


def _usual_weight(table: Table, ends: Sequence[int]) -> int | None:
    if table.header is not None:
        return table.find(WEIGHT_NAMES)
    return next((column for column in range(len(table.columns)) if column not in ends), None)
