"""Any graph or adjacency matrix, as a list of weighted, directed edges."""

from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse

from mpsepi.errors import InputError, as_number, counted, show, warn, worded
from mpsepi.machine import Floats, Ints
from mpsepi.model.labels import Nodes

_ACCEPTED = "Give a networkx graph, or a square adjacency matrix from NumPy, SciPy or pandas."


@dataclass(frozen=True)
class Weights:
    """`values[k]` is above 0, and scales the action of `tails[k]` on `heads[k]`. An edge may occur several times."""

    nodes: Nodes
    tails: Ints
    heads: Ints
    values: Floats


def weights_of(graph: Any, weight: str | None) -> Weights:
    """Self-loops are dropped with a warning, and `weight=None` makes every weight 1."""
    nodes, tails, heads, weights = (_from_graph if isinstance(graph, nx.Graph) else _from_matrix)(graph, weight)
    if len(bad := np.flatnonzero(~np.isfinite(weights) | (weights < 0))):
        edge = nodes.named((tails[bad[0]], heads[bad[0]]))
        _checked_weight(weights[bad[0]], *edge)
    if len(looped := np.unique(tails[tails == heads])):
        warn(
            f"Ignored the self-loops on {counted(len(looped), 'node')}, such as {show(nodes.labels[looped[0]])}: "
            "a node is not its own neighbour."
        )
    keep = (tails != heads) & (weights > 0)
    return Weights(nodes, tails[keep], heads[keep], weights[keep])


def _checked_weight(value: object, tail: object, head: object) -> float:
    try:
        return float(value) if isinstance(value, bool | np.bool_) else as_number(value, "")
    except InputError:
        unweighted = worded("weight=None", flags="--weight none", keys="weight = false")
        raise InputError(
            f"The weight of the edge from {show(tail)} to {show(head)} is {show(value)}. "
            f"Give a finite number of 0 or more, or ignore weights with {unweighted}."
        ) from None


def _from_graph(graph: nx.Graph, weight: str | None) -> tuple[Nodes, Ints, Ints, Floats]:
    nodes = Nodes(graph)
    edges = graph.edges(data=True)  # A list of its tuples would set off whole passes of the garbage collector.
    if weight not in (None, "weight") and len(edges) and not any(weight in data for _, _, data in edges):
        present = ", ".join(sorted({show(key) for _, _, data in edges for key in data})) or "none"
        warn(f"No edge has the attribute {show(weight)}, so every weight is 1. The edges' attributes: {present}.")
    ends, values = [], []
    for tail, head, data in edges:
        ends += [tail, head]
        values.append(_checked_weight(data[weight], tail, head) if weight in data else 1.0)
    (tails, heads), weights = nodes.indices(ends, "An edge").reshape(-1, 2).T, np.array(values)
    if graph.is_directed():
        return nodes, tails, heads, weights
    return nodes, np.concatenate([tails, heads]), np.concatenate([heads, tails]), np.tile(weights, 2)


def _from_matrix(matrix: Any, weight: str | None) -> tuple[Nodes, Ints, Ints, Floats]:
    labels = None
    if isinstance(matrix, pd.DataFrame):
        labels = list(matrix.index)
        if not matrix.index.is_unique or len(labels) != matrix.shape[1] or set(labels) != set(matrix.columns):
            raise InputError(
                "The table's rows and columns do not name the same nodes once each, so it is no adjacency matrix. "
                "For a table of edges, use networkx.from_pandas_edgelist."
            )
        matrix = matrix[labels].to_numpy()
    elif isinstance(matrix, list) and all(isinstance(row, list) and len(row) == len(matrix) for row in matrix):
        matrix = np.array(matrix or np.empty((0, 0)))
    if not (isinstance(matrix, np.ndarray) or sparse.issparse(matrix)):
        raise InputError(
            f"The network is {show(matrix)}. {_ACCEPTED} For a file use read_network, for a list of edges "
            "networkx.Graph(edges), and for several graphs Layers or Schedule."
        )
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "biuf":
        raise InputError(f"The network is an array of shape {matrix.shape} and type {matrix.dtype}. {_ACCEPTED}")
    entries = sparse.coo_array(matrix.astype(np.float64))
    present = entries.data != 0
    weights = entries.data[present]
    if weight is None:
        weights = np.where(np.isnan(weights), weights, 1.0)
    return Nodes(labels or range(matrix.shape[0])), entries.row[present], entries.col[present], weights
