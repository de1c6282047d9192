"""Whatever can be given as a network: a graph, a schedule of graphs, timed contacts, or layers of those."""

import functools
import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import networkx as nx
import numpy as np
from scipy import sparse

from mpsepi import limits
from mpsepi.errors import InputError, named, show, warn
from mpsepi.model.contacts import Contacts
from mpsepi.model.labels import Nodes
from mpsepi.model.schedule import Layers, Schedule
from mpsepi.model.weights import Weights, weights_of

Layer: TypeAlias = sparse.coo_array | Schedule | Contacts  # A schedule holds matrices.


@dataclass(frozen=True)
class Network:
    """`layers` has the one name None if there are none. `attributes` are by node, from each part that has any."""

    nodes: Nodes
    layers: Mapping[str | None, Layer]
    attributes: tuple[Mapping[Any, Mapping[str, Any]], ...] = ()

    @property
    def varies(self) -> bool:
        return not all(map(sparse.issparse, self.layers.values()))

    @property
    def weights(self) -> sparse.coo_array:
        """`[i, j]` scales the action of i on j, in all layers together. It is positive where stored."""
        if self.varies:
            raise InputError(
                "This call needs a network that stays the same, and this one changes with time. Give one graph, such "
                "as the aggregate() of timed contacts."
            )
        return sparse.coo_array(functools.reduce(operator.add, self.layers.values()))

    @property
    def links(self) -> sparse.csr_array:
        """1 where two nodes are ever joined, in either direction and in any layer."""
        parts = _parts(self.layers)
        ends = np.hstack([part.pairs.T if isinstance(part, Contacts) else [part.row, part.col] for part in parts])
        both = np.hstack([ends, ends[::-1]]).astype(np.int32)
        return sparse.csr_array((np.ones(both.shape[1]), tuple(both)), shape=(len(self.nodes),) * 2).sign()


def as_given(network: Network) -> Any:
    """The inverse of `as_network`. A graph is undirected if all its edges go both ways alike."""
    labels, attributes = network.nodes.labels, {x: data for part in network.attributes for x, data in part.items()}

    def given(layer: Layer, _: float = 0.0) -> Any:
        if isinstance(layer, Schedule):
            return layer.map(given)
        if isinstance(layer, Contacts):
            return replace(layer, attributes=attributes)
        graph = nx.DiGraph() if (layer != layer.T).nnz else nx.Graph()
        graph.add_nodes_from((label, attributes.get(label, {})) for label in labels)
        ends = map(network.nodes.named, (layer.row, layer.col))
        graph.add_weighted_edges_from(zip(*ends, layer.data.tolist(), strict=True))
        return graph

    layers: dict[Any, Any] = {name: given(layer) for name, layer in network.layers.items()}
    return layers[None] if None in layers else Layers(layers)


def as_network(graph: Any, weight: str | None = "weight") -> Network:
    """Layers and snapshots are joined by their nodes' labels, in the order in which those first appear."""
    if not isinstance(weight, str | None):
        raise InputError(f"{named('weight')} is {show(weight)}. Give the name of an edge attribute, or None.")
    given: dict[str | None, Any] = dict(graph.by_name.items()) if isinstance(graph, Layers) else {None: graph}
    read = {name: _read(layer, weight, name) for name, layer in given.items()}
    labelled = [each for each in _parts(given) if isinstance(each, nx.Graph | Contacts)]
    attributes = tuple(each.attributes if isinstance(each, Contacts) else each.nodes for each in labelled)
    _check_clocks([each for each in labelled if isinstance(each, Contacts)])
    parts = _parts(read)
    nodes = parts[0].nodes if len(parts) == 1 else _joined([part.nodes for part in parts])
    limits.within(len(nodes), limits.MOST_NODES, "The network", "nodes", "Simulate a part of it.")
    if not len(nodes):
        raise InputError("The network has no nodes. Give it at least one.")
    return Network(nodes, {name: _on(nodes, layer) for name, layer in read.items()}, attributes)


def on_nodes(network: Network, nodes: Nodes) -> Network:
    """Among more nodes, or in another order."""
    if nodes.labels == network.nodes.labels:
        return network

    def moved(layer: Layer, _: float = 0.0) -> Layer:
        if isinstance(layer, Schedule):
            return layer.map(moved)
        if isinstance(layer, Contacts):
            return _on(nodes, layer)
        return _on(nodes, Weights(network.nodes, layer.row, layer.col, layer.data))

    return Network(nodes, {name: moved(layer) for name, layer in network.layers.items()}, network.attributes)


def _check_clocks(recordings: list[Contacts]) -> None:
    if len(units := sorted({each.time_unit for each in recordings if each.time_unit})) > 1:
        raise InputError(
            f"The layers count time in {units[0]}s and in {units[1]}s. Read them with one {named('time_unit')}."
        )
    if len(origins := sorted({each.origin for each in recordings if each.origin is not None})) > 1:
        warn(
            f"The layers' files begin at {origins[0]:.12g} and at {origins[-1]:.12g}, and each is moved to time 0. "
            "Give read_contacts an origin for each: the same one, if they share a clock."
        )


def _parts(layers: Mapping[str | None, Any]) -> list[Any]:
    """The layers and their snapshots. One that occurs several times is listed once."""
    groups = (layer.values if isinstance(layer, Schedule) else [layer] for layer in layers.values())
    return list({id(part): part for group in groups for part in group}.values())


def _read(layer: Any, weight: str | None, name: str | None) -> Weights | Schedule | Contacts:
    def one(graph: Any, time: float | None = None) -> Weights:
        place = (f"In the layer {name}: " if name else "") + ("" if time is None else f"From time {time:g}: ")
        if isinstance(graph, Layers | Schedule | Contacts):
            raise InputError(
                f"{place}the network is {show(graph)}. Layers can hold graphs, schedules and contacts, and a schedule "
                "holds graphs."
            )
        try:
            return weights_of(graph, weight)
        except InputError as cause:
            raise InputError(f"{place}{cause}") from None

    if isinstance(layer, Contacts):
        return replace(layer, weights=None) if weight is None else layer
    return layer.map(one) if isinstance(layer, Schedule) else one(layer)


def _joined(parts: list[Nodes]) -> Nodes:
    nodes, by_text = Nodes(dict.fromkeys(label for part in parts for label in part.labels)), dict[str, Any]()
    for label in nodes.labels:
        if (twin := by_text.setdefault(str(label), label)) is not label:
            warn(f"The network's parts have both a node {show(twin)} and a node {show(label)}. They count as two.")
            break
    return nodes


def _on(nodes: Nodes, layer: Weights | Schedule | Contacts) -> Layer:
    if isinstance(layer, Schedule):
        return layer.map(lambda each, _: _on(nodes, each))
    numbers = np.arange(len(nodes)) if layer.nodes is nodes else nodes.indices(layer.nodes.labels, "")
    if isinstance(layer, Contacts):
        return replace(layer, nodes=nodes, pairs=numbers[layer.pairs])
    places = numbers[layer.tails], numbers[layer.heads]
    return sparse.coo_array((layer.values, places), shape=(len(nodes),) * 2).tocsr().tocoo()
