"""What GraphML, GEXF, GML and JSON share: nodes and edges with attributes, of which one labels and one weighs."""

import math
import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mpsepi import limits
from mpsepi.errors import InputError, as_choice, counted, show, warn
from mpsepi.io.networks.contact_signs import TIME_NAMES
from mpsepi.io.networks.listing import WEIGHT_NAMES, Edge, Listing, doubt_of_direction, listed_both_ways, note_times
from mpsepi.io.tables.header import name_key
from mpsepi.io.tables.labels import label_nodes, plain_label
from mpsepi.io.tables.layout import number_in
from mpsepi.io.tables.wording import argument, no_weights
from mpsepi.model.contact_rows import START_NAMES

_LABELS = ("label", "name")
_NO_DATA = ("id", "key", "networkxkey", "label", "start", "end", "index", "directed", "suid", "timestamp")


class _Link(NamedTuple):
    tail: str
    head: str
    directed: bool
    data: dict[str, Any]
    line: int | None


@dataclass
class Attributed:
    """A graph as the file `name` of the format `kind` has it, with nodes by their ids.

    Ids that a program has `generated` give way to the nodes' names. That is a pattern; by default they count up.
    A `strict` format has no node twice, and none that is not declared. `holders` are nodes with others inside.
    """

    name: str
    kind: str
    directed: bool
    generated: str | None = None
    strict: bool = False
    lacks_arrows: bool = False  # yEd saves every edge as directed, however it is drawn.
    nodes: dict[str, dict[str, Any]] = field(default_factory=dict)
    edges: list[_Link] = field(default_factory=list)
    node_defaults: dict[str, Any] = field(default_factory=dict)
    edge_defaults: dict[str, Any] = field(default_factory=dict)
    holders: set[str] = field(default_factory=set)
    timed: set[str] = field(default_factory=set)  # Of "node" and "edge".
    repeated: list[tuple[str, int | None]] = field(default_factory=list)

    def place(self, line: int | None) -> str:
        return self.name if line is None else f"{self.name}, line {line}"

    def add_node(self, node: str, data: dict[str, Any], line: int | None) -> None:
        if node in self.nodes:
            self.repeated.append((node, line))
        self.nodes.setdefault(node, {}).update(data)

    def add_edge(self, tail: str, head: str, directed: bool, data: dict[str, Any], line: int | None) -> None:
        self.edges.append(_Link(tail, head, directed, data, line))


def attributed_listing(graph: Attributed, weight: str | None, label: str | None) -> Listing:
    name, data = graph.name, _nodes(graph)
    key = _label_key(data, name, label, _is_generated(graph))
    texts = {node: as_written(node if key is None else own[key]) for node, own in data.items()}
    if key is None and len(set(texts.values())) < len(texts):  # Ids that differ by spaces are still two.
        texts = {node: node for node in data}
    labels, number = _numbered(texts, name, key)
    limits.within(len(graph.edge_defaults) * len(graph.edges), limits.MOST_CELLS, name, "attributes")
    rows = [graph.edge_defaults | edge.data for edge in graph.edges]
    keys = {name_key(key): key for key in dict.fromkeys(key for row in rows for key in row)}
    if weight is not None and any(weight in row for row in rows):  # Its own spelling outranks others.
        keys[name_key(weight)] = weight
    column = _weight_key(rows, keys, name, weight)
    if column is not None and weight == "auto":
        _note_other_spelling(graph, rows, column)
    if graph.timed or any(keys.get(usual, column) != column for usual in (*TIME_NAMES, *START_NAMES)):
        note_times(name, "nodes" if graph.timed == {"node"} else "edges")
    arcs, mutual = list[Edge](), list[Edge]()
    for edge, row in zip(graph.edges, rows, strict=True):
        value = 1.0 if column is None else _weight(row.get(column, 1), edge, texts, graph)
        (arcs if edge.directed else mutual).append((number[edge.tail], number[edge.head], value))
    description = f"{graph.kind} with labels from {show(key or 'id')}, "
    description += "no weights" if column is None else f"weights from {show(column)}"
    if len(once := _one_way_only(mutual)) < len(mutual):
        if not listed_both_ways(mutual):
            warn(f"{name} lists every edge twice, and each counts once. If both count, give one with their sum.")
        mutual, description = once, f"{description}; every edge is listed twice and counts once"
    attributes = {
        labels[number[node]]: {
            k: v for k, v in own.items() if k != key and (v != texts[node] or name_key(k) not in _LABELS)
        }
        for node, own in data.items()
    }
    directed = graph.directed or bool(arcs)
    doubt = (
        doubt_of_direction(name, "although some edges are drawn without an arrow to their target") * graph.lacks_arrows
    )
    return Listing(name, labels, arcs, column is not None, description, directed, mutual, attributes, doubt=doubt)


def _nodes(graph: Attributed) -> dict[str, dict[str, Any]]:
    """Those that stand for people, with all their attributes."""
    if any(end not in graph.nodes for edge in graph.edges for end in edge[:2]):
        _match_ends(graph)
    ends = {end: edge.line for edge in graph.edges for end in edge[:2]}
    undeclared = [(end, line) for end, line in ends.items() if end not in graph.nodes]
    for faulty, problem, outcome, remedy in (
        (graph.repeated, "is declared twice", "It is read as one.", "Give each node its own id."),
        (undeclared, "has an edge, but is not declared", "It is added.", "Declare it, or correct the edge."),
    ):
        for node, line in faulty[:1]:
            message = f"{graph.place(line)}: the node {show(node)} {problem}."
            if graph.strict:
                raise InputError(f"{message} {remedy}")
            warn(f"{message} {outcome} {remedy}")
    if any(not node.strip() for node in graph.nodes):
        warn(f"{graph.name}: a node has an empty id. If that marks a missing value, remove the node and its edges.")
    nodes = {
        node: graph.nodes.get(node, {}) for node in graph.nodes | ends if node in ends or node not in graph.holders
    }
    if dropped := [node for node in graph.nodes if node not in nodes]:
        warn(
            f"{graph.name}: left out {counted(len(dropped), 'node')} with others inside and no edge, such as "
            f"{show(dropped[0])}. Those inside are joined by their own edges only."
        )
    if not nodes:
        raise InputError(f"{graph.name} has no nodes. Check that it is the right file.")
    limits.within(len(graph.node_defaults) * len(nodes), limits.MOST_CELLS, graph.name, "attributes")
    return {node: graph.node_defaults | own for node, own in nodes.items()}


def _match_ends(graph: Attributed) -> None:
    """An edge may write an id with other spaces than its node does."""
    alike = {plain_label(node.strip()): node for node in graph.nodes}

    def declared(end: str) -> str:
        return end if end in graph.nodes else alike.get(plain_label(end.strip()), end)

    graph.edges = [edge._replace(tail=declared(edge.tail), head=declared(edge.head)) for edge in graph.edges]


def _is_generated(graph: Attributed) -> bool:
    if graph.generated is not None:
        return all(re.fullmatch(graph.generated, node) for node in graph.nodes)
    counting = ({f"{n}{k + one}" for k in range(len(graph.nodes))} for n in ("", "n") for one in (0, 1))
    return set(graph.nodes) in counting


def _numbered(texts: dict[str, str], name: str, key: str | None) -> tuple[list[Hashable], dict[str, int]]:
    """The labels, and the place of each id among them."""
    label_of, first = label_nodes(texts.values(), name), dict[Hashable, str]()
    for node, text in texts.items():
        if (other := first.setdefault(label_of[text], node)) != node:
            raise InputError(
                f"{name}: the nodes {other!a} and {node!a} have the same {key or 'id'}, {show(text)}. Make them "
                f"differ, or choose another attribute with {argument('label')}."
            )
    labels = list(label_of.values())
    return labels, {first[label]: k for k, label in enumerate(labels)}


def as_written(label: Any) -> str:
    """igraph stores every number as a double."""
    return str(int(label) if isinstance(label, float) and label.is_integer() and abs(label) < 1e18 else label).strip()


def _one_way_only(edges: list[Edge]) -> list[Edge]:
    """Some programs write each undirected edge twice."""
    ordered = sorted((min(i, j), max(i, j), value) for i, j, value in edges if i != j)
    if not ordered or ordered[::2] != ordered[1::2]:
        return edges
    return ordered[::2] + [edge for edge in edges if edge[0] == edge[1]]


def _label_key(data: dict[str, dict[str, Any]], name: str, label: str | None, generated: bool) -> str | None:
    shared = [key for key in next(iter(data.values())) if all(own.get(key) not in (None, "") for own in data.values())]
    if label is not None:
        return (
            None if label == "id" and "id" not in shared else as_choice(label, f"The label in {name}", ["id", *shared])
        )
    named = (key for usual in _LABELS for key in shared if generated and name_key(key) == usual)
    return next((key for key in named if len({str(own[key]).strip() for own in data.values()}) == len(data)), None)


def _weight_key(rows: list[dict[str, Any]], keys: dict[str, str], name: str, weight: str | None) -> str | None:
    if weight is None:
        return None
    if weight != "auto":
        if not keys:
            raise InputError(f"{name}: its edges have no attributes, so none is {show(weight)}. Leave out the weight.")
        keys = {
            "weight": keys.get(name_key(weight)) or as_choice(weight, f"The edges' attribute in {name}", keys.values())
        }
    if found := next((keys[usual] for usual in WEIGHT_NAMES if usual in keys), None):
        if (lacking := sum(found not in row for row in rows)) and found != "weight":
            warn(f"{name}: {counted(lacking, 'edge')} without {show(found)} got the weight 1.")
        return found
    for short, key in keys.items():
        if short not in _NO_DATA and all(type(row.get(key, 0)) in (int, float) for row in rows):
            warn(f"{name}: the edges' {show(key)} is not used. If it is the weight, name it with {argument('weight')}.")
            break
    return None


def _note_other_spelling(graph: Attributed, rows: list[dict[str, Any]], column: str) -> None:
    """GEXF has a weight of its own, beside which a file may declare "Weight"."""
    written = dict.fromkeys(key for edge in graph.edges for key in edge.data)
    for other in (key for key in written if key != column and name_key(key) == name_key(column)):
        if any(row[other] != row.get(column, 1) for x, row in zip(graph.edges, rows, strict=True) if other in x.data):
            warn(
                f"{graph.name}: the weights come from {show(column)}, and {show(other)} differs from it. Name the one "
                f"that you mean with {argument('weight')}."
            )


def _weight(value: Any, edge: _Link, texts: dict[str, str], graph: Attributed) -> float:
    number = float(value) if isinstance(value, bool | float) else number_in(str(value).strip())
    if not 0 <= number < math.inf:
        problem = f"{len(value)} weights" if isinstance(value, list) else f"the weight {show(value)}"
        raise InputError(
            f"{graph.place(edge.line)}: the edge from {show(texts[edge.tail])} to {show(texts[edge.head])} has "
            f"{'an empty weight' if value is None else problem}. Give one finite number of 0 or more, or ignore "
            f"weights with {no_weights()}."
        )
    return number
