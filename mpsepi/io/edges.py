"""Edge lists."""

import os
from collections import Counter
from collections.abc import Sequence

import networkx as nx
import numpy as np

from mpsepi.errors import InputError, counted, show, warn
from mpsepi.io.contacts import TIME_NAMES, looks_timed
from mpsepi.io.layout import NUMBER
from mpsepi.io.table import Column, Table, read_table
from mpsepi.model.contacts import START_NAMES

_WEIGHT_NAMES = ("weight", "weights", "w", "edgeweight", "strength", "value", "count", "duration")
_Edge = tuple[int, int, float]


def read_network(
    path: str | os.PathLike[str],
    directed: bool = False,
    *,
    weight: Column | None = "auto",
    columns: Sequence[Column] | None = None,
    header: bool | None = None,
    encoding: str | None = None,
) -> nx.Graph:
    """Read rows of `node, node` or `node, node, weight` into a networkx graph.

    Rows for the same edge add their weights, unless the file is undirected and lists every edge both ways alike.
    `graph.graph["description"]` says how the file was read.

    Args:
        path: A text table, plain or compressed.
        directed: Whether the first node acts on the second only.
        weight: The name, or position from 1, of the weights' column, or None for no weights. By default, a column
            with a usual name, or the third of a file without a header.
        columns: The names or positions of the two nodes' columns. By default, usual names or the first two.
        header: Whether the first row names the columns. By default it is guessed.
        encoding: The file's encoding, if it is not UTF-8, UTF-16 or Windows-1252.
    """
    table = read_table(path, header=header, encoding=encoding, named=(columns, None if weight == "auto" else weight))
    first, second = _usual_ends(table) if columns is None else table.named_columns(columns, "node, node")
    weighted = (
        _usual_weight(table, (first, second)) if weight == "auto" else None if weight is None else table.column(weight)
    )
    if weighted in (first, second):
        raise InputError(
            f"{table.name}: {table.title(weighted)} holds nodes, so it cannot be the weight. Name another."
        )
    nodes, tails, heads = table.labels(first, second)
    edges = list(zip(tails.tolist(), heads.tolist(), _weights(table, weighted), strict=True))
    description = f"edges between {table.title(first)} and {table.title(second)}, "
    description += "no weights" if weighted is None else f"weights from {table.title(weighted)}"
    if not directed and _listed_both_ways(edges):
        edges = [edge for edge in edges if edge[0] <= edge[1]]
        description += "; every edge is listed both ways and counts once"

    totals: dict[tuple[int, int], float] = {}
    for tail, head, value in edges:
        key = (tail, head) if directed or tail <= head else (head, tail)
        totals[key] = totals.get(key, 0.0) + value
    if len(totals) < len(edges):
        hint = (
            ""
            if directed or len({edge[:2] for edge in edges}) == len(totals)
            else " If edges have a direction, say directed=True."
        )
        warn(
            f"{table.name}: {counted(len(edges) - len(totals), 'row')} repeated an earlier edge, "
            f"and their weights add.{hint}"
        )
    graph = (nx.DiGraph if directed else nx.Graph)(description=description)
    graph.add_nodes_from(nodes.labels)
    for (tail, head), value in totals.items():
        graph.add_edge(
            nodes.labels[tail], nodes.labels[head], **({} if weighted is None and value == 1 else {"weight": value})
        )
    return graph


def _usual_ends(table: Table) -> Sequence[int]:
    remedy = "name the two nodes' columns with columns=."
    if len(table.columns) < 2:
        raise InputError(
            f"{table.name} has one column, and an edge needs two nodes. Separate them by a comma, tab or space."
        )
    if table.find(TIME_NAMES + START_NAMES if len(table.columns) > 3 else TIME_NAMES) is not None or (
        table.header is None and looks_timed(table, time=0)
    ):
        raise InputError(
            f"{table.name} looks like a list of timed contacts, not of edges. Read it with read_contacts(). "
            f"If it does list edges, {remedy}"
        )
    if (ends := table.ends()) is not None:
        return ends
    if _looks_like_matrix(table):
        raise InputError(f"{table.name} looks like an adjacency matrix. Give a list of edges, or {remedy}")
    weight = table.find(_WEIGHT_NAMES)
    others = [
        column
        for column in range(len(table.columns))
        if column != weight and (not table.header or table.header[column])
    ]
    if len(others) < 2 or (table.header and len(others) > 3):
        raise InputError(
            f"{table.name}: the header {show(table.header)} has no usual names such as source and target, so {remedy}"
        )
    return others[:2]


def _looks_like_matrix(table: Table) -> bool:
    """Square but for a row or column of labels, with zeros on the diagonal."""
    size = len(table.lines)
    for skipped_rows, skipped_columns in ((0, 0), (0, 1), (1, 0), (1, 1)):
        if size - skipped_rows == len(table.columns) - skipped_columns >= 3:
            diagonal = [table.columns[k + skipped_columns][k + skipped_rows] for k in range(size - skipped_rows)]
            if all(not cell.strip("0.,e+") for cell in diagonal):
                return True
    return False


def _usual_weight(table: Table, ends: tuple[int, int]) -> int | None:
    spare = [column for column in range(len(table.columns)) if column not in ends]
    if table.header is None:
        found = spare[0] if spare else None
    else:
        found = table.find(_WEIGHT_NAMES)
        spare = [column for column in spare if found is None and not _numbers_rows(table, column)]
    if unused := [column for column in spare if column != found and all(map(NUMBER.fullmatch, table.columns[column]))]:
        warn(
            f"{table.name}: the numbers in {table.title(unused[0])} are not used. "
            "If they are weights, name that column with weight=."
        )
    return found


def _numbers_rows(table: Table, column: int) -> bool:
    return table.header is not None and table.header[column].casefold() in ("", "id", "index", "unnamed: 0")


def _weights(table: Table, column: int | None) -> list[float]:
    if column is None:
        return [1.0] * len(table.lines)
    remedy = "Correct it, or ignore weights with weight=None."
    values = table.numbers(column, "weight", remedy)
    if len(negative := np.flatnonzero(values < 0)):
        raise InputError(
            f"{table.place(negative[0])}: the weight {table.columns[column][negative[0]]} is negative. {remedy}"
        )
    return list(values.tolist())


def _listed_both_ways(edges: list[_Edge]) -> bool:
    forward = Counter(edge for edge in edges if edge[0] < edge[1])
    return bool(forward) and forward == Counter((head, tail, value) for tail, head, value in edges if tail > head)
