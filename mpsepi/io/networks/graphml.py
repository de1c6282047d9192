"""GraphML. networkx reads neither mixed directions, nor nested graphs, nor the default of a key that is for all."""

from typing import Any

from mpsepi.errors import InputError, show
from mpsepi.io.networks.graphs import Attributed
from mpsepi.io.networks.listing import WEIGHT_NAMES
from mpsepi.io.networks.markup import Element, only_graph, typed

_DEFAULTS = {"directed": True, "undirected": False}
_OWN = {"true": True, "false": False, "1": True, "0": False}
_Keys = dict[str, dict[str, tuple[str, str]]]  # By id, and by what it is for: the attribute's name and type.


def read_graphml(root: Element, name: str) -> Attributed:
    graph, keys = only_graph(root, name), _Keys()
    found = Attributed(name, "GraphML", graph.chosen("edgedefault", _DEFAULTS, False, name), generated=r"n\d+(::n\d+)*")
    for key in root.below("key"):
        about, own = key.attributes, key.needed("id", name)
        title, kind = about.get("attr.name") or about.get("yfiles.type", own), about.get("attr.type", "")
        domain = about.get("for", "all").lower()
        keys.setdefault(own, {})[domain] = title, kind
        for default in key.below("default"):
            for owner, defaults in (("node", found.node_defaults), ("edge", found.edge_defaults)):
                if domain in (owner, "all"):
                    defaults[title] = typed(default.text, kind)
    _add(graph, found, keys, found.directed)
    return found


def _add(graph: Element, found: Attributed, keys: _Keys, outer: bool) -> None:
    """Nodes and edges may each hold a graph, which has its own default for direction."""
    name = found.name
    directed = graph.chosen("edgedefault", _DEFAULTS, outer, name)
    for part in graph.children:
        if part.tag == "node":
            found.add_node(part.needed("id", name), _data(part, keys, name), part.line)
            if "yfiles.foldertype" in part.attributes:  # Users' programs know the nodes of such files by their ids.
                found.generated = ""
        elif part.tag == "edge":
            _add_edge(part, found, keys, part.chosen("directed", _OWN, directed, name))
        elif part.tag == "hyperedge":
            raise InputError(
                f"{name}, line {part.line}: a hyperedge is not read. Write an edge for each pair that it joins, or "
                "give a table of groups."
            )
        elif part.tag == "locator":
            raise InputError(f"{name}, line {part.line}: the graph lies in another file, which is not read. Join them.")
        for inner in part.below("graph"):
            if part.tag == "node":
                found.holders.add(part.attributes["id"])
            _add(inner, found, keys, directed)


def _add_edge(edge: Element, found: Attributed, keys: _Keys, directed: bool) -> None:
    """Some programs write the weight into the tag."""
    name = found.name
    data = {key: typed(value, "double") for key, value in edge.attributes.items() if key.lower() in WEIGHT_NAMES}
    data |= _data(edge, keys, name)
    found.add_edge(edge.needed("source", name), edge.needed("target", name), directed, data, edge.line)
    if directed and any(x.tag == "arrows" and x.attributes.get("target") == "none" for x in edge.descendants()):
        found.lacks_arrows = True


def _data(owner: Element, keys: _Keys, name: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for data in owner.below("data"):
        if (key := data.needed("key", name)) not in keys:
            raise InputError(f"{name}, line {data.line}: no <key> has the id {show(key)}. Declare it above the graph.")
        title, kind = keys[key].get(owner.tag) or next(iter(keys[key].values()))
        found |= _drawn(data) if data.children else {title: typed(data.text, kind)}
    return found


def _drawn(data: Element) -> dict[str, Any]:
    """yEd keeps a label among the details of its drawing."""
    found: dict[str, Any] = {}
    for part in data.descendants():
        if part.tag in ("nodelabel", "edgelabel"):
            found.setdefault("label", part.text.strip())
        elif part.tag == "geometry":
            found |= {axis: part.attributes.get(axis) for axis in "xy"}
        elif part.tag in ("shape", "genericnode"):
            found["shape_type"] = part.attributes.get("type", part.attributes.get("configuration"))
    return found
