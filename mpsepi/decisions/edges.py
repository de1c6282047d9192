"""A network's edges, numbered: all that joins two nodes, in any layer and at any time, is one edge."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import networkx as nx
import numpy as np
from scipy import sparse

from mpsepi.errors import InputError, show
from mpsepi.machine import Floats, Ints
from mpsepi.model.contacts import Contacts
from mpsepi.model.labels import Nodes
from mpsepi.model.network import Layer, Network
from mpsepi.model.schedule import Layers, Schedule


@dataclass(frozen=True)
class Edges:
    """`keys` ascend, and are tail · N + head; without direction the tail has the lower number.

    `weights` are None unless the network stays the same, and then they are summed over its layers.
    """

    nodes: Nodes
    keys: Ints
    directed: bool
    weights: Floats | None

    @classmethod
    def of(cls, network: Network, graph: Any) -> Self:
        """They have a direction if some part of the network has, unless timed contacts go both ways."""
        both_ways = any(isinstance(part, Contacts) and not part.directed for part in _parts(graph))
        edges = cls(network.nodes, np.zeros(0, np.int64), not both_ways and any(map(_is_directed, _parts(graph))), None)
        ends = np.vstack([_ends(part) for layer in network.layers.values() for part in _parts(layer)])
        edges = replace(edges, keys=np.unique(edges._keys(ends)))
        if network.varies:
            return edges
        weights = np.zeros(len(edges))
        weights[edges.numbers(_ends(network.weights))] = network.weights.data
        return replace(edges, weights=weights)

    def __len__(self) -> int:
        return len(self.keys)

    def _keys(self, ends: Ints) -> Ints:
        return np.asarray((ends if self.directed else np.sort(ends, axis=1)) @ np.array([len(self.nodes), 1]))

    @property
    def ends(self) -> Ints:
        return np.column_stack(np.divmod(self.keys, len(self.nodes)))

    def numbers(self, ends: Ints) -> Ints:
        """Of rows of two nodes; −1 where there is no such edge."""
        places = self.keys.searchsorted(keys := self._keys(ends))
        return np.where(np.append(self.keys, -1)[places] == keys, places, -1)

    def number(self, pair: Any, place: str) -> int:
        pair = pair.tolist() if isinstance(pair, np.ndarray) else pair
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"{place}: {show(pair)} is no edge. Give its two nodes, as in (3, 7).")
        if (number := int(self.numbers(ends := self.nodes.indices(pair, place)[None])[0])) < 0:
            other_way = " The network is directed, and has one the other way." * bool(
                self.numbers(ends[:, ::-1])[0] >= 0
            )
            raise InputError(f"{place}: the network has no edge from {show(pair[0])} to {show(pair[1])}.{other_way}")
        return number

    def named(self, numbers: Any) -> list[tuple[Hashable, Hashable]]:
        return list(zip(*map(self.nodes.named, self.ends[numbers].T), strict=True))

    def without(self, network: Network, numbers: Any) -> Network:
        def cut(layer: Layer, _: float = 0.0) -> Layer:
            if isinstance(layer, Schedule):
                return layer.map(cut)
            kept = ~np.isin(self.numbers(ends := _ends(layer)), numbers)
            if not isinstance(layer, Contacts):
                return sparse.coo_array((layer.data[kept], tuple(ends[kept].T)), shape=layer.shape)
            columns = (name for name in ("pairs", "starts", "ends", "weights") if getattr(layer, name) is not None)
            return replace(layer, **{name: getattr(layer, name)[kept] for name in columns})

        return replace(network, layers={name: cut(layer) for name, layer in network.layers.items()})


def _parts(graph: Any) -> Iterator[Any]:
    if isinstance(graph, Layers | Schedule):
        for part in graph.by_name.values() if isinstance(graph, Layers) else graph.values:
            yield from _parts(part)
    else:
        yield graph


def _is_directed(part: Any) -> bool:
    if isinstance(part, Contacts | nx.Graph):
        return part.directed if isinstance(part, Contacts) else bool(part.is_directed())
    matrix = sparse.csr_array(part if sparse.issparse(part) else np.asarray(part, dtype=float))
    return bool((matrix != matrix.T).nnz)


def _ends(part: Any) -> Ints:
    return np.asarray(part.pairs if isinstance(part, Contacts) else np.column_stack([part.row, part.col]), np.int64)
