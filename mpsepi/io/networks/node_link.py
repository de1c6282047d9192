"""JSON with a list of nodes and a list of edges, as networkx, D3 and Cytoscape write it."""

import json
import re
from typing import Any

from mpsepi import limits
from mpsepi.errors import InputError, show
from mpsepi.io.networks.graphs import Attributed, as_written

_ENDS = ("source", "target")


def read_node_link(text: str, name: str) -> Attributed:
    whole = _parsed(text, name)
    lists = whole.get("elements", whole) if isinstance(whole, dict) else None
    listed = [key for key in ("nodes", "edges", "links") if isinstance(lists, dict) and key in lists]
    if not isinstance(lists, dict) or listed not in (["nodes", "edges"], ["nodes", "links"]):
        raise InputError(
            f'{name} is JSON, but not with a list "nodes" and either "edges" or "links". Save it so, as '
            "networkx.node_link_data does, or as CSV."
        )
    nodes, edges = (_records(lists[key], key, name) for key in listed)
    ends = [[_end(edge, key, f"{name}, edge {k}") for key in _ENDS] for k, edge in enumerate(edges, 1)]
    found = Attributed(name, "JSON", _direction(whole, False, name), strict=True)
    by = _key_of_nodes(nodes, [end for pair in ends for end in pair])
    key = by or ("id" if all("id" in node for node in nodes) else None)
    ids = [str(k) if key is None else _text(node.pop(key)) for k, node in enumerate(nodes)]
    if by is None:
        at = {str(k): own for k, own in enumerate(ids)}
        ends = [[at.get(_text(end), end) for end in pair] for pair in ends]
    for own, node in zip(ids, nodes, strict=True):
        found.add_node(own, node, None)
    for k, ((tail, head), edge) in enumerate(zip(ends, edges, strict=True), 1):
        found.add_edge(_text(tail), _text(head), _direction(edge, found.directed, f"{name}, edge {k}"), edge, None)
    return found


def _parsed(text: str, name: str) -> Any:
    limits.check_brackets(re.sub(r'"(?:[^"\\]|\\.)*+"?', "", text), name)
    try:
        return json.loads(text)
    except ValueError as cause:
        place = f", line {cause.lineno}, character {cause.colno}" if isinstance(cause, json.JSONDecodeError) else ""
        raise InputError(
            f"{name}{place}: this is not valid JSON. Check its commas, quotes and brackets, and that it is whole."
        ) from None


def _records(listed: Any, key: str, name: str) -> list[dict[str, Any]]:
    """Cytoscape puts each record under "data". A node may be its id alone."""
    if not isinstance(listed, list):
        raise InputError(f"{name}: {show(key)} is not a list. Put its entries in square brackets.")
    records = (each if isinstance(each, dict) else {"id": each} for each in listed)
    return [
        each["data"] if isinstance(each.get("data"), dict) and "id" not in each and _ENDS[0] not in each else each
        for each in records
    ]


def _direction(record: dict[str, Any], default: bool, place: str) -> bool:
    if (value := record.get("directed", default)) not in (True, False):
        raise InputError(f"{place}: directed is {show(value)}. Write true or false.")
    return bool(value)


def _end(edge: dict[str, Any], key: str, place: str) -> Any:
    """A layout by D3 puts the node itself in place of its id."""
    end = edge.pop(key, None)
    if (end := end.get("id", end.get("index")) if isinstance(end, dict) else end) is None:
        raise InputError(f'{place}: it has no {key}. Write it as in {{"source": "ann", "target": "bo"}}.')
    return end


def _text(value: Any) -> str:
    """networkx writes a tuple as a list."""
    return value if isinstance(value, str) else as_written(tuple(value) if isinstance(value, list) else value)


def _key_of_nodes(nodes: list[dict[str, Any]], ends: list[Any]) -> str | None:
    """What the edges know nodes by; or None for their positions, as in older files."""
    keys = [key for key in ("id", "name", "label") if all(node.get(key) not in (None, "") for node in nodes)]
    written = set(map(_text, ends))
    if fitting := [key for key in keys if written <= {_text(node[key]) for node in nodes}]:
        return fitting[0]
    # Ids that are numbers and do not fit show a missing node, not positions.
    numbered = "id" in keys and all(type(node["id"]) is int for node in nodes)
    return keys[0] if keys and (numbered or any(type(end) is not int for end in ends)) else None
