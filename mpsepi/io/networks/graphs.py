"""GraphML, GEXF and GML, through networkx, after the checks that it does not make."""

import io
import math
import re
from collections.abc import Callable, Hashable
from typing import Any

import networkx as nx

from mpsepi import limits
from mpsepi.errors import InputError, as_choice, counted, show, warn
from mpsepi.io.networks.listing import WEIGHT_NAMES, Edge, Listing
from mpsepi.io.networks.markup import survey
from mpsepi.io.tables.header import name_key
from mpsepi.io.tables.labels import label_nodes
from mpsepi.io.tables.layout import number_in
from mpsepi.io.tables.wording import argument, no_weights
from mpsepi.system.overlap import ignoring

_GEXF = "http://www.gexf.net/1.2draft"
_GML_TEXT = r'"[^"]*"|#.*'
_NO_DATA = ("id", "key", "networkxkey", "label", "start", "end")


def xml_listing(text: str, name: str, weight: str | None, label: str | None) -> Listing:
    text = re.sub(r"^<\?xml[^>]*>", "", text.lstrip())  # It is decoded already, whatever it declares.
    tags = survey(text, name)
    if (root := next(iter(tags))) not in ("graphml", "gexf"):
        raise InputError(
            f"{name} is XML with the root <{root}>, and neither GraphML nor GEXF. Export it as one of them."
        )
    if root == "graphml":
        if tags["graph"] > 1 and "yfiles.foldertype" not in text:
            raise InputError(f"{name} holds {tags['graph']} graphs. Save the one that you mean, without nested ones.")
        # networkx drops the default of a key that is for all.
        text = re.sub(r"""(<key\b(?=[^<>]*name=["'][wW]eight["'])[^<>]*\bfor=["'])all""", r"\1edge", text)
        graph = _parsed(lambda: nx.parse_graphml(text, force_multigraph=True), name, "GraphML")
        generated = all(re.fullmatch(r"n\d+(::n\d+)*", node) for node in graph)
        return _listing(graph, name, "GraphML", weight, label, generated)
    # networkx knows only some of the namespaces in use, and the parts that matter here are alike in all.
    text = re.sub(r"""xmlns=["']https?://(www\.)?(gexf\.net|gephi\.org)/[^"']*["']""", "", text, count=1)
    text = re.sub(r"<gexf\b", f'<gexf xmlns="{_GEXF}"', text, count=1)
    graph = _parsed(lambda: nx.read_gexf(io.BytesIO(text.encode())), name, "GEXF")
    if any(key in data for _, _, data in graph.edges(data=True) for key in ("start", "end", "spells")):
        warn(f"{name}: its edges have times, which are ignored. For timed contacts, give a table of them.")
    generated = set(graph) in ({f"{n}{k + one}" for k in range(len(graph))} for n in ("", "n") for one in (0, 1))
    return _listing(graph, name, "GEXF", weight, label, generated)


def gml_listing(text: str, name: str, weight: str | None, label: str | None) -> Listing:
    text = re.sub(r"\r\n?", "\n", text)
    limits.check_brackets(re.sub(_GML_TEXT, "", text), name)
    # networkx would read 5e-05 as a 5 and another attribute, and knows Inf and NaN in capitals only.
    text = re.sub(rf"({_GML_TEXT})|(?<![\w.])(\d++)(?=[eE][+-]?\d)|\b(Inf|NaN)\b", _as_gml, text)
    # Few writers declare that edges repeat, and networkx insists on it.
    lines = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1).split("\n")
    graph = _parsed(lambda: nx.parse_gml(lines, label=None), name, "GML")
    return _listing(graph, name, "GML", weight, label, True)


def _as_gml(found: re.Match[str]) -> str:
    return found[1] or (f"{found[2]}.0" if found[2] else found[3].upper())


def _parsed(parse: Callable[[], nx.Graph], name: str, kind: str) -> nx.Graph:
    try:
        with ignoring():
            graph = parse()
    except MemoryError:
        raise
    except Exception as cause:  # networkx does not keep to its own exceptions on a damaged file.
        raise InputError(f"{name} cannot be read as {kind} ({show(str(cause), 160)}). Correct it.") from None
    if not len(graph):
        raise InputError(f"{name} has no nodes. Check that it is the right file.")
    return graph


def _listing(graph: nx.Graph, name: str, kind: str, weight: str | None, label: str | None, generated: bool) -> Listing:
    """Ids that a program has `generated` give way to the nodes' names."""
    default = _defaults(graph, "node", len(graph), name)
    data = {node: default | own for node, own in graph.nodes(data=True)}
    key = _label_key(data, name, label, generated)
    texts = {node: _as_written(node if key is None else data[node][key]) for node in graph}
    label_of = label_nodes(texts.values(), name)
    labels = list(dict.fromkeys(label_of.values()))
    if len(labels) < len(graph):
        raise InputError(
            f"{name}: several nodes have the same {key or 'id'}. Make them differ, or choose another "
            f"attribute with {argument('label')}."
        )
    place = {each: k for k, each in enumerate(labels)}
    number = {node: place[label_of[text]] for node, text in texts.items()}
    default = _defaults(graph, "edge", graph.size(), name)
    rows = [(i, j, default | own) for i, j, own in graph.edges(data=True)]
    column = _weight_key([row[2] for row in rows], name, weight)
    edges = [(number[i], number[j], _weight(own.get(column, 1), texts[i], texts[j], name)) for i, j, own in rows]
    description = f"{kind} with labels from {show(key or 'id')}, "
    description += "no weights" if column is None else f"weights from {show(column)}"
    if not graph.is_directed() and len(once := _one_way_only(edges)) < len(edges):
        edges, description = once, f"{description}; every edge is listed twice and counts once"
    attributes = {
        labels[number[node]]: {k: v for k, v in own.items() if k != key and v != texts[node]}
        for node, own in data.items()
    }
    arcs, mutual = (edges, []) if graph.is_directed() else ([], edges)
    return Listing(name, labels, arcs, column is not None, description, graph.is_directed(), mutual, attributes)


def _defaults(graph: nx.Graph, kind: str, count: int, name: str) -> dict[str, Any]:
    found = found if isinstance(found := graph.graph.get(f"{kind}_default"), dict) else {}
    limits.within(len(found) * count, limits.MOST_CELLS, name, "attributes")
    return found


def _as_written(label: Any) -> str:
    """igraph stores every number as a double."""
    return str(int(label) if isinstance(label, float) and label.is_integer() and abs(label) < 1e18 else label).strip()


def _one_way_only(edges: list[Edge]) -> list[Edge]:
    """networkx forgets which way an undirected edge was written, so one that is listed both ways shows as a twin."""
    ordered = sorted(edge for edge in edges if edge[0] != edge[1])
    if not ordered or ordered[::2] != ordered[1::2]:
        return edges
    return ordered[::2] + [edge for edge in edges if edge[0] == edge[1]]


def _label_key(data: dict[Hashable, dict[str, Any]], name: str, label: str | None, generated: bool) -> str | None:
    shared = [key for key in next(iter(data.values())) if all(own.get(key) not in (None, "") for own in data.values())]
    if label is not None:
        return (
            None if label == "id" and "id" not in shared else as_choice(label, f"The label in {name}", ["id", *shared])
        )
    named = (key for usual in ("label", "name") for key in shared if generated and name_key(key) == usual)
    return next((key for key in named if len({str(own[key]).strip() for own in data.values()}) == len(data)), None)


def _weight_key(rows: list[dict[str, Any]], name: str, weight: str | None) -> str | None:
    keys = {name_key(str(key)): key for key in dict.fromkeys(key for row in rows for key in row)}
    if weight is None:
        return None
    if weight != "auto":
        return keys.get(name_key(weight)) or as_choice(weight, f"The edges' attribute in {name}", keys.values())
    if found := next((keys[usual] for usual in WEIGHT_NAMES if usual in keys), None):
        if (lacking := sum(found not in row for row in rows)) and found != "weight":
            warn(f"{name}: {counted(lacking, 'edge')} without {show(found)} got the weight 1.")
        return found
    for short, key in keys.items():
        if short not in _NO_DATA and all(type(row.get(key)) in (int, float) for row in rows):
            warn(f"{name}: the edges' {show(key)} is not used. If it is the weight, name it with {argument('weight')}.")
            break
    return None


def _weight(value: Any, tail: str, head: str, name: str) -> float:
    number = float(value) if isinstance(value, bool) else number_in(str(value).strip())
    if not 0 <= number < math.inf:
        raise InputError(
            f"{name}: the edge from {show(tail)} to {show(head)} has the weight {show(value)}. Give a finite number of "
            f"0 or more, or ignore weights with {no_weights()}."
        )
    return number
