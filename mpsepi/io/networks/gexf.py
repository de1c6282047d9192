"""GEXF 1.1 to 1.3. networkx reads neither mixed directions, nor nested edges, nor most forms of time."""

from typing import Any

from mpsepi.errors import InputError, show, warn
from mpsepi.io.networks.graphs import Attributed
from mpsepi.io.networks.markup import Element, only_graph, typed

_TYPES = {"directed": True, "undirected": False, "mutual": False}
_TIMES = ("start", "end", "startopen", "endopen", "timestamp", "timestamps", "intervals")
_Keys = dict[str, tuple[str, str]]  # By id: the attribute's title and type.


def read_gexf(root: Element, name: str) -> Attributed:
    graph = only_graph(root, name)
    # Gephi writes "mixed", and then each edge has its type.
    found = Attributed(name, "GEXF", graph.chosen("defaultedgetype", _TYPES | {"mixed": False}, False, name))
    keys: dict[str, _Keys] = {"node": {}, "edge": {"weight": ("weight", "double")}}
    for group in graph.below("attributes"):
        owner = "node" if group.chosen("class", {"node": True, "edge": False}, True, name) else "edge"
        for key in group.below("attribute"):
            own, kind = key.needed("id", name), key.attributes.get("type", "").lower()
            title, _ = keys[owner][own] = key.attributes.get("title", own), kind
            for default in key.below("default"):
                (found.node_defaults if owner == "node" else found.edge_defaults)[title] = typed(default.text, kind)
    _add(graph, found, keys, None)
    # networkx writes an attribute called type, such as "friend", in the place of the direction.
    edges = (each for each in graph.descendants() if each.tag == "edge")
    if odd := next((edge for edge in edges if _type(edge) not in ("", *_TYPES)), None):
        warn(
            f"{name}, line {odd.line}: the type {show(odd.attributes['type'])} is no direction, so such edges are "
            f'{"directed" if found.directed else "undirected"}, as the graph is. To change that, write "directed" or '
            '"undirected".'
        )
    return found


def _type(edge: Element) -> str:
    return edge.attributes.get("type", "").strip().lower()


def _add(holder: Element, found: Attributed, keys: dict[str, _Keys], parent: str | None) -> None:
    """A node may hold nodes and edges, as the graph does."""
    name = found.name
    for node in holder.below("nodes", "node"):
        own, data = node.needed("id", name), _data(node, keys["node"], found) | _drawn(node)
        if (above := node.attributes.get("pid", parent)) is not None:
            data.setdefault("pid", above)
            found.holders |= {above} - {own}
        if parents := node.below("parents", "parent"):
            data["parents"] = [each.attributes.get("for") for each in parents]
        found.add_node(own, data, node.line)
        _add(node, found, keys, own)
    for edge in holder.below("edges", "edge"):
        data = _data(edge, keys["edge"], found)
        if "weight" in edge.attributes:
            data["weight"] = typed(edge.attributes["weight"], "double")
        directed = _TYPES.get(_type(edge), found.directed)
        found.add_edge(edge.needed("source", name), edge.needed("target", name), directed, data, edge.line)


def _data(owner: Element, keys: _Keys, found: Attributed) -> dict[str, Any]:
    """A value that changes with time is a list of (value, start, end)."""
    values: dict[str, list[tuple[Any, Any, Any]]] = {}
    for value in owner.below("attvalues", "attvalue"):
        key = value.attributes.get("for", value.attributes.get("id"))  # The second is that of GEXF 1.0.
        if key not in keys:
            raise InputError(f"{found.name}, line {value.line}: no <attribute> has the id {show(key)}. Declare it.")
        title, kind = keys[key]
        values.setdefault(title, []).append((typed(value.attributes.get("value", ""), kind), *_span(value)))
    data = {title: own[0][0] if all(each[0] == own[0][0] for each in own[1:]) else own for title, own in values.items()}
    if spells := owner.below("spells", "spell") + owner.below("slices", "slice"):
        data["spells"] = list(map(_span, spells))
    times = {key: typed(owner.attributes[key], "double") for key in _TIMES if key in owner.attributes}
    if spells or times or any(span != [None, None] for own in values.values() for _, *span in own):
        found.timed.add(owner.tag)
    return data | times | ({"label": owner.attributes["label"]} if "label" in owner.attributes else {})


def _span(element: Element) -> tuple[Any, Any]:
    times = (element.attributes.get(end, element.attributes.get("timestamp")) for end in ("start", "end"))
    start, end = (time and typed(time, "double") for time in times)
    return start, end


def _drawn(node: Element) -> dict[str, Any]:
    viz: dict[str, Any] = {}
    for part in node.children:
        if part.tag in ("color", "position"):
            viz[part.tag] = {key: typed(value, "double") for key, value in part.attributes.items()}
        elif part.tag in ("size", "shape"):
            viz[part.tag] = typed(part.attributes.get("value", ""), "double")
    return {"viz": viz} if viz else {}
