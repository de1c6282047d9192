"""Networks from files: which format a file has, and its reader."""

import re
from collections.abc import Sequence

import networkx as nx

from mpsepi.errors import InputError, as_choice, counted, named, show, warn
from mpsepi.io.networks.contact_signs import konect_kind
from mpsepi.io.networks.edge_table import edge_listing
from mpsepi.io.networks.gexf import read_gexf
from mpsepi.io.networks.gml import read_gml
from mpsepi.io.networks.graphml import read_graphml
from mpsepi.io.networks.graphs import Attributed, attributed_listing
from mpsepi.io.networks.group_signs import cliques_instead, lists_groups
from mpsepi.io.networks.konect import konect_listing
from mpsepi.io.networks.listing import Listing, graph_of
from mpsepi.io.networks.market import market_listing
from mpsepi.io.networks.markup import root_of
from mpsepi.io.networks.matrices import find_square, square_listing
from mpsepi.io.networks.neighbours import adjacency_form, adjacency_listing, is_lgl, lgl_listing
from mpsepi.io.networks.node_link import read_node_link
from mpsepi.io.networks.pajek import pajek_listing
from mpsepi.io.tables.grid import Grid, grid_of_text, read_grid
from mpsepi.io.tables.source import PathLike, open_source
from mpsepi.io.tables.table import Column
from mpsepi.io.tables.text import text_of
from mpsepi.io.tables.wording import argument
from mpsepi.machine import few_collections
from mpsepi.model.contacts import Contacts
from mpsepi.model.schedule import Schedule

_SHEETS = ("edges", "edgelist", "network", "links", "ties", "matrix", "adjacency", "adjacencymatrix", "contacts")
_SIGNS = {
    "xml": r"<(\?xml|!--|!doctype|(\w+:)?(graphml|gexf))",
    "market": r"%+matrixmarket",
    "pajek": r"([%#].*\n\s*)*\*(vertices|network)\b",
    # A capturing group inside *+ can crash Python's re.
    "gml": r'(?:(?:#.*\n|(?:creator|version)\b.*\n|\w+\s+(?:"[^"]*"|[-+.0-9]+\s))\s*)*+graph\s*\[',
    "json": r'\{\s*["}]|\[\s*[{[]',
}
_NOT_READ = {
    "UCINET's DL": r"dl\b[\s,]*n[rc]?\s*=",
    "Graphviz's DOT": r'(strict\s+)?(di)?graph\s*("[^"]*"|\w+)?\s*\{(?!\'|\})',
    "GDF": r"nodedef>",
}


@few_collections()
def read_network(
    path: PathLike,
    directed: bool | None = None,
    *,
    weight: Column | None = "auto",
    columns: Sequence[Column] | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    format: str | None = None,
    label: str | None = None,
) -> nx.Graph:
    """Read a list of edges, an adjacency matrix, GraphML, GEXF, GML, Pajek, Matrix Market, JSON and others.

    Rows for the same edge add their weights, unless the file is undirected and lists every edge both ways alike.
    A table of people and their households is read as by `read_groups`, with a warning.
    `graph.graph["description"]` says how the file was read.

    Args:
        path: Text or an Excel workbook, plain or compressed. Its content shows the format. Where that
            leaves doubt, a name that ends in .adjlist or .lgl settles it.
        directed: Whether the first node acts on the second only. By default as the file says, and else False.
        weight: The name, or position from 1, of the weights' column, or None for no weights. By default, a column
            or attribute with a usual name, or the third of a file without a header.
        columns: The names or positions of the two nodes' columns. By default, usual names or the first two.
        header: Whether the first row names the columns. By default it is guessed.
        encoding: The file's encoding, if it is not UTF-8, UTF-16 or Windows-1252.
        sheet: The name or position of a workbook's sheet, or the name of a file in an archive.
        format: "edges" or "matrix", for a table that could be either.
        label: In GraphML, GEXF, GML, JSON or Pajek: the nodes' attribute that labels them, or "id".
    """
    source = open_source(path, sheet, _SHEETS)
    format = None if format is None else as_choice(format, named("format"), ("edges", "matrix"))
    text = None if source.is_workbook else _unfenced(text_of(source, encoding))
    opening = re.sub(r"\r\n?", "\n", (text or "")[:10_000].lstrip().lower())
    kind = next((kind for kind, sign in _SIGNS.items() if re.match(sign, opening)), None)
    if other := next((other for other, sign in _NOT_READ.items() if re.match(sign, opening)), None):
        raise InputError(f"{source.name} is in {other} format, which is not read. Export it as GraphML, Pajek or CSV.")
    if text is not None and kind is None and format is None and columns is None and is_lgl(text, source):
        kind = "lgl"
    if text is None or kind is None:
        _no_effect(source.name, "a table", label=label)
        grid = read_grid(source, encoding, _SHEETS) if text is None else grid_of_text(source, text)
        if format is None and columns is None:
            if form := adjacency_form(grid, source.suffix, text):
                return graph_of(adjacency_listing(grid, form, _has_own_weights(grid.name, weight), header), directed)
            if lists_groups(grid, header):
                return cliques_instead(grid, directed, weight)
        return graph_of(_from_grid(grid, weight, columns, header, format, directed), directed)
    _no_effect(source.name, "no table", columns=columns, header=header, format=format)
    if reader := {"xml": _read_xml, "gml": read_gml, "json": read_node_link}.get(kind):
        attribute = None if weight is None else str(weight)
        return graph_of(attributed_listing(reader(text, source.name), attribute, label), directed)
    weighted = _has_own_weights(source.name, weight)
    if kind in ("market", "lgl"):
        _no_effect(source.name, "without attributes", label=label)
        return graph_of((market_listing if kind == "market" else lgl_listing)(text, source.name, weighted), directed)
    by_number = as_choice(label or "name", f"The label in {source.name}", ("name", "id")) == "id"
    return graph_of(pajek_listing(text, source.name, weighted, by_number), directed)


def describe(name: object, network: nx.Graph | Contacts | Schedule) -> str:
    """What was read, in a sentence."""
    graph = network.aggregate() if isinstance(network, Contacts) else network
    if isinstance(graph, Schedule):
        graph = nx.compose_all(graph.values)
    kind = "directed edge" if graph.is_directed() else "undirected edge"
    return f"Read {name}: {counted(len(graph), 'node')}, {counted(graph.size(), kind)} ({how_read(network)})."


def how_read(network: nx.Graph | Contacts | Schedule) -> str:
    if isinstance(network, Schedule):
        return f"{how_read(network.values[0])}; {counted(len(network.times), 'snapshot')}"
    if isinstance(network, Contacts):
        return network.description.partition("; ")[0] + "; each at its true time" + ", and over again" * network.repeats
    return str(network.graph["description"])


def _unfenced(text: str) -> str:
    """Without the marks that come along with text copied from a page, and with every line where it was."""
    if (opening := re.match(r"(?:\s*(?:```|//)[^\r\n]*+)++(?=\s*(?:[{<*]|graph\b))", text[:10_000])) is None:
        return text
    return re.sub(r"[^\r\n]", "", opening[0]) + text[opening.end() :].rstrip().removesuffix("```")


def _read_xml(text: str, name: str) -> Attributed:
    if (root := root_of(text, name)).tag not in ("graphml", "gexf"):
        raise InputError(
            f"{name} is XML with the root <{root.tag}>, and neither GraphML nor GEXF. Export it as one of them."
        )
    return (read_graphml if root.tag == "graphml" else read_gexf)(root, name)


def _from_grid(
    grid: Grid,
    weight: Column | None,
    columns: Sequence[Column] | None,
    header: bool | None,
    format: str | None,
    directed: bool | None,
) -> Listing:
    listed = format == "edges" or (format is None and (columns is not None or konect_kind(grid)))
    if not listed and (square := find_square(grid, insist=format == "matrix")):
        return square_listing(square, grid, _has_own_weights(grid.name, weight))
    if konect_kind(grid) and columns is None and not header:
        return konect_listing(grid, weight)
    return edge_listing(grid, weight, columns, header, directed)


def _has_own_weights(name: str, weight: Column | None) -> bool:
    if weight not in (None, "auto", "weight"):
        raise InputError(f"{name} has one number for each edge, and no column {show(weight)}. Leave out the weight.")
    return weight is not None


def _no_effect(name: str, kind: str, **options: object) -> None:
    for option in (option for option, value in options.items() if value is not None):
        warn(f"{name} is {kind}, so {argument(option)} has no effect.")
