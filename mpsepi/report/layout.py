"""Where to draw each node. The same network always gets the same picture."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy import sparse

from mpsepi.machine import Floats, one_blas_thread
from mpsepi.model import csgraph
from mpsepi.model.contacts import Contacts
from mpsepi.model.network import Layer, Network
from mpsepi.model.schedule import Schedule

MOST_WITH_EDGES = 1_000  # Nodes.
_LONGEST = 40  # Edges across. A longer network would be drawn as a thread.
_TANGLED, _CLOSEST = 6, 2  # Above this mean degree, so many edges of each node are drawn, and one more among few.
_WORK = 3e7  # Pairs times rounds.


class Layout(NamedTuple):
    """`places[node]` lie in the unit square."""

    places: Floats
    meaning: str


def closeness(network: Network, until: float) -> sparse.csr_array:
    """Each pair's weight, both ways, in all layers and averaged over time. Whoever is ever linked is above 0."""

    def mean(layer: Layer) -> sparse.csr_array:
        if isinstance(layer, Contacts):
            shares = (layer.ends - layer.starts) / layer.seconds * (1 if layer.weights is None else layer.weights)
            return sparse.csr_array((shares, tuple(layer.pairs.T)), shape=links.shape)
        if isinstance(layer, Schedule):
            lengths = np.diff([*layer.times, until]).clip(0)
            return sum(
                share * mean(each) for share, each in zip(lengths / (lengths.sum() or 1), layer.values, strict=True)
            )
        return sparse.csr_array(layer)

    links = network.links
    total = sum(map(mean, network.layers.values()), sparse.csr_array(links.shape))
    return sparse.csr_array((total + total.T).multiply(links) + 1e-12 * links)


def closest_contacts(weights: sparse.csr_array) -> sparse.csr_array:
    """Of a dense network, each node's heaviest edges and the heaviest forest. Shared neighbours settle ties."""
    if weights.nnz <= _TANGLED * weights.shape[0]:
        return weights
    table = weights.toarray()
    linked = (table > 0).astype(np.float32)
    table *= 1 + 1e-6 * (linked @ linked) / np.add.outer(*[linked.sum(axis=1) + 1] * 2)
    forest = nx.maximum_spanning_tree(nx.from_numpy_array(table * (table >= np.sort(table)[:, [-min(20, len(table))]])))
    kept = nx.to_numpy_array(forest, range(len(table))) > 0
    np.put_along_axis(kept, np.argsort(-table, kind="stable")[:, : _CLOSEST + (len(table) <= 40)], True, axis=1)
    return sparse.csr_array(linked * (kept | kept.T))


def lay_out(links: sparse.csr_array, labels: Sequence[Hashable]) -> Layout:
    if all(
        isinstance(x, tuple) and len(x) == 2 and all(type(part) is int and abs(part) < 1e9 for part in x)
        for x in labels
    ):
        return Layout(_in_square(np.array(labels, dtype=float)), "Each node is at the place that its label gives.")
    if 2 < len(labels) <= MOST_WITH_EDGES:
        hops = csgraph.shortest_path(links, unweighted=True)
        if 0 < (longest := hops[np.isfinite(hops)].max()) <= _LONGEST:
            with one_blas_thread():
                places = _by_stress(np.minimum(hops, longest + 1))
            return Layout(_in_square(places), "Those who are few contacts apart lie close together.")
    ranks = np.argsort(csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)[::-1])
    rows, columns = np.divmod(ranks, width := math.ceil(math.sqrt(len(labels))))
    snake = np.column_stack([np.where(rows % 2, width - 1 - columns, columns), -rows]).astype(float)
    return Layout(
        _in_square(snake), "The picture winds from row to row, in an order that keeps contacts near each other."
    )


def _by_stress(hops: Floats) -> Floats:
    """Classical scaling, then rounds that bring each distance nearer its number of edges, the short ones first."""
    n, squares = len(hops), hops**2
    values, vectors = np.linalg.eigh(squares.mean(axis=0) + squares.mean(axis=1)[:, None] - squares.mean() - squares)
    places = vectors[:, :-3:-1] * np.sqrt(values[:-3:-1].clip(0) / 2)
    places += np.random.default_rng(0).normal(0, 0.05, (n, 2))  # Nodes with the same neighbours would coincide.
    weights = np.divide(1, squares, out=np.zeros_like(hops), where=hops > 0)
    wanted, totals = weights * hops, weights.sum(axis=1, keepdims=True)
    for _ in range(min(300, int(_WORK / n**2))):
        x, y = places.T
        pulls = wanted / np.sqrt((x - x[:, None]) ** 2 + (y - y[:, None]) ** 2 + 1e-12)
        goal = (weights @ places + pulls.sum(axis=1, keepdims=True) * places - pulls @ places) / totals
        places += 0.9 * (goal - places)  # A whole step can swing to and fro.
    room = min(0.4, 0.5 * np.ptp(places, axis=0).max() / math.sqrt(n))
    for _ in range(min(30, int(_WORK / 10 / n**2))):  # Nodes that would hide each other move apart.
        gaps = places[:, None] - places
        lengths = np.sqrt((gaps**2).sum(axis=2, keepdims=True) + 1e-12)
        places += 0.3 * (gaps * (room / lengths - 1).clip(0)).sum(axis=1)
    return places


def _in_square(places: Floats) -> Floats:
    middle = (places.max(axis=0) + places.min(axis=0)) / 2
    return np.asarray((places - middle) / (np.ptp(places, axis=0).max() or 1.0) + 0.5)
