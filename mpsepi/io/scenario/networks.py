"""The table [network], and the labels that the other tables refer to."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import networkx as nx

from mpsepi import limits
from mpsepi.errors import InputError, as_count, as_number, show
from mpsepi.io.networks.edges import describe, read_network
from mpsepi.io.networks.groups import read_groups
from mpsepi.io.networks.listing import Listing, graph_of
from mpsepi.io.networks.nodes import read_nodes, with_attributes
from mpsepi.io.networks.parts import labels_of
from mpsepi.io.scenario import schema
from mpsepi.io.scenario.place import Place
from mpsepi.io.tables.labels import label_nodes, plain_label
from mpsepi.io.timed.contacts import read_contacts, unweighted
from mpsepi.model.contacts import Contacts
from mpsepi.model.labels import Nodes
from mpsepi.model.schedule import Layers, Schedule

_FORMS: dict[str, type[schema.Keys]] = {
    "contacts": schema.ContactFile,
    "groups": schema.GroupFile,
    "file": schema.NetworkFile,
    "edges": schema.Edges,
    "shape": schema.Shape,
    "layers": schema.Layered,
    "snapshots": schema.Snapshots,
}
_NOT_OF_THE_READER = ("file", "contacts", "nodes", "between", "repeat", "weight")
# What each number of a shape's size means, its graph, and the most of its nodes and edges.
_SHAPES: dict[str, tuple[str, Callable[..., nx.Graph], Callable[..., float]]] = {
    "path": ("nodes", nx.path_graph, float),
    "ring": ("nodes", nx.cycle_graph, float),
    "ladder": ("rungs", nx.ladder_graph, lambda rungs: 2 * rungs),
    "complete": ("nodes", nx.complete_graph, lambda nodes: nodes * nodes / 2),
    "grid": ("rows, columns", nx.grid_2d_graph, lambda rows, columns: rows * columns),
    "tree": (
        "branches, depth",
        nx.balanced_tree,
        lambda branches, depth: depth + 2 * min(branches, 10**9) ** min(depth, 30),
    ),
}


def network_from(data: Any, place: Place) -> Any:
    """The labels of its parts are matched as they are written."""
    keys = place.one_of(_FORMS, {"file": data} if isinstance(data, str) else data)
    with place.blamed():
        network = _built(keys, place)
        if len({type(label) for label in labels_of(network)}) > 1:
            network = _mapped(network, _as_text)
    if keys.nodes is None:
        return network
    file = (place / "nodes").table(schema.NodeFile, {"file": keys.nodes} if isinstance(keys.nodes, str) else keys.nodes)
    with (place / "nodes").blamed():
        options = file.given("header", "encoding", "sheet")
        table = read_nodes(place.reads(file.file), file.column, network=labels_of(network), **options)
    return _mapped(network, lambda part: with_attributes(part, table))


def _built(keys: Any, place: Place) -> Any:
    if isinstance(keys, schema.Layered):
        return Layers({name: network_from(each, place / "layers" / name) for name, each in keys.layers.items()})
    if isinstance(keys, schema.Snapshots):
        timed = dict(_snapshot(each, place / "snapshots" / k) for k, each in enumerate(keys.snapshots))
        if len(timed) < len(keys.snapshots):
            raise InputError("two snapshots begin at one time. Give each its own.")
        return Schedule(timed, until=keys.until, repeat=keys.repeat)
    if isinstance(keys, schema.GroupFile):
        return _groups(keys, place)
    if isinstance(keys, schema.Shape):
        network = _shape(keys, place / "size")
    elif isinstance(keys, schema.Edges):
        network = _listed(keys, place / "edges")
    elif isinstance(keys, schema.ContactFile):
        network = _contacts(keys, place)
    else:
        options = keys.given("directed", "columns", "header", "encoding", "sheet", "format", "label")
        network = read_network(place.reads(keys.file), weight=_weight(keys.weight), **options)
    place.notes.append(describe(getattr(keys, "file", place.key), network))
    return network


def _weight(given: str | int | None) -> str | int | None:
    return None if given is False or given == "none" else given if type(given) in (int, str) else "auto"


def _groups(keys: schema.GroupFile, place: Place) -> Any:
    groups = None if keys.groups == "auto" else keys.groups
    network = read_groups(place.reads(keys.file), groups, **keys.arguments("groups", "nodes"))
    layers = network.by_name.values() if isinstance(network, Layers) else [network]
    place.notes.extend(describe(keys.file, layer) for layer in layers)
    return network


def _snapshot(data: dict[str, Any], place: Place) -> tuple[float, Any]:
    if "time" not in data:
        raise place.error("the key time is missing. Add the time from which this network holds.")
    time = (place / "time").checked(as_number, data["time"])
    return time, network_from({key: value for key, value in data.items() if key != "time"}, place)


def _contacts(keys: schema.ContactFile, place: Place) -> nx.Graph | Contacts:
    options = {name: value for name, value in keys.given().items() if name not in _NOT_OF_THE_READER}
    contacts = read_contacts(place.reads(keys.file), weight=(weight := _weight(keys.weight)), **options)
    if keys.between is not None:
        if len(keys.between) != 2:
            raise (place / "between").error(f"it is {show(keys.between)}. Give a beginning and an end, as in [0, 2].")
        contacts = contacts.between(*keys.between)
        contacts = replace(contacts, description=contacts.description.replace("; ", f", cut to {show(keys.between)}; "))
    if keys.repeat is not False:
        contacts = contacts.repeated(None if keys.repeat is True else keys.repeat)
    if keys.contacts == "aggregate":
        return contacts.aggregate() if weight is not None else unweighted(contacts.aggregate())
    return contacts


def _shape(keys: schema.Shape, place: Place) -> nx.Graph:
    meaning, make, cost = _SHAPES[keys.shape]
    with place.blamed():
        sizes = [as_count(size, "it") for size in (keys.size if isinstance(keys.size, list) else [keys.size])]
        if len(sizes) != meaning.count(",") + 1:
            raise InputError(f"it is {show(keys.size)}, and the size of a {keys.shape} is [{meaning}]. Correct it.")
        limits.within(
            math.ceil(cost(*(min(size, 10**18) for size in sizes))),
            limits.MOST_NODES,
            "it",
            "nodes or edges",
            "Lower it.",
        )
    graph = nx.convert_node_labels_to_integers(make(*sizes))
    graph.graph["description"] = f"a {keys.shape}, with nodes numbered from 0"
    return graph


def _listed(keys: schema.Edges, place: Place) -> nx.Graph:
    rows = []
    for k, row in enumerate(keys.edges):
        with (place / k).blamed():
            if len(row) not in (2, 3) or any(type(end) not in (int, str) for end in row[:2]):
                raise InputError(f'it is {show(row)}. Give two nodes and perhaps a weight, as in ["ann", "bo", 0.5].')
            rows.append((str(row[0]), str(row[1]), as_number(row[2], "its weight") if len(row) == 3 else 1.0))
    label_of = label_nodes([*map(str, keys.labels), *(end for row in rows for end in row[:2])], str(place))
    if not len(nodes := Nodes(dict.fromkeys(label_of.values()))):
        raise place.error("it is empty. List some edges.")
    edges = [(nodes.number(label_of[i], ""), nodes.number(label_of[j], ""), weight) for i, j, weight in rows]
    weighted = any(len(row) == 3 for row in keys.edges)
    return graph_of(Listing(str(place), nodes.labels, edges, weighted, "edges listed in the scenario"), keys.directed)


def _mapped(network: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(network, Layers):
        return Layers({name: _mapped(part, change) for name, part in network.by_name.items()})
    return network.map(lambda part, _: _mapped(part, change)) if isinstance(network, Schedule) else change(network)


def _as_text(part: nx.Graph | Contacts) -> nx.Graph | Contacts:
    if not isinstance(part, Contacts):
        return nx.relabel_nodes(part, str)
    return replace(
        part, nodes=Nodes(map(str, part.nodes.labels)), attributes={str(x): data for x, data in part.attributes.items()}
    )


class Finder:
    """A key of TOML is always text, so nodes are found as they are written."""

    def __init__(self, network: Any) -> None:
        self.nodes = Nodes(labels_of(network))
        self._by_text = {str(label): label for label in self.nodes.labels}

    def one(self, written: Any, place: Place) -> Hashable:
        if type(written) not in (int, str):
            raise place.error(f"{show(written)} is no node. Give its label, as a whole number or in quotes.")
        return self.nodes.labels[self.nodes.number(self._by_text.get(plain_label(str(written)), written), str(place))]

    def listed(self, written: list[Any] | None, place: Place) -> Any:
        return None if written is None else [self.one(each, place) for each in written]

    def keyed(self, written: dict[str, Any], place: Place) -> dict[Hashable, Any]:
        return {self.one(each, place): value for each, value in written.items()}
