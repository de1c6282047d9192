"""GML: keys, each with a number, a text in quotes or a list in brackets. networkx refuses many files in use."""

import html
import re
from typing import Any

from mpsepi import limits
from mpsepi.errors import InputError, show
from mpsepi.io.networks.graphs import Attributed
from mpsepi.io.networks.markup import typed

_TOKEN = re.compile(r'\n|#.*|"[^"]*"?|[][]|[^\s"[\]]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_Pairs = list[tuple[str, Any, int]]  # Each with its line. Only a value in brackets is a list.


def read_gml(text: str, name: str) -> Attributed:
    graphs = [value for key, value, _ in _parsed(text, name) if key.lower() == "graph" and isinstance(value, list)]
    if len(graphs) != 1:
        raise InputError(f"{name} holds {len(graphs)} graphs. Save the one that you mean.")
    directed = [_truth(value, line, name) for key, value, line in graphs[0] if key == "directed"]
    found = Attributed(name, "GML", any(directed), generated=".*", strict=True)
    for key, value, line in graphs[0]:
        if key == "node":
            data = _record(value, key, ("id",), f"{name}, line {line}")
            found.add_node(str(data.pop("id")), data, line)
        elif key == "edge":
            data = _record(value, key, ("source", "target"), f"{name}, line {line}")
            own = _truth(data.pop("directed", found.directed), line, name)
            found.add_edge(str(data.pop("source")), str(data.pop("target")), own, data, line)
        elif key in ("node_default", "edge_default") and isinstance(value, list):  # As networkx keeps GraphML's.
            (found.node_defaults if key == "node_default" else found.edge_defaults).update(_as_dict(value))
    return found


def _truth(value: Any, line: int, name: str) -> bool:
    if (word := str(value).lower()) not in ("0", "1", "false", "true"):
        raise InputError(f"{name}, line {line}: directed is {show(value)}. Write 0 or 1.")
    return word in ("1", "true")


def _record(value: Any, kind: str, needed: tuple[str, ...], place: str) -> dict[str, Any]:
    data = _as_dict(value) if isinstance(value, list) else {}
    for key in needed:
        if not isinstance(data.get(key), int | float | str):
            raise InputError(f"{place}: the {kind} needs one {key}. Correct it.")
    return data


def _as_dict(pairs: _Pairs) -> dict[str, Any]:
    """A key that repeats has a list of values. networkx marks a list of one."""
    found: dict[str, list[Any]] = {}
    for key, value, _ in pairs:
        found.setdefault(key, []).append(_as_dict(value) if isinstance(value, list) else value)
    return {
        key: values[0] if len(values) == 1 else values[values[0] == "_networkx_list_start" :]
        for key, values in found.items()
    }


def _parsed(text: str, name: str) -> _Pairs:
    opened, key, line = [_Pairs()], None, 1
    for match in _TOKEN.finditer(re.sub(r"\r\n?", "\n", text)):
        if (token := match[0]) == "\n":
            line += 1
        elif token[0] == "#":
            continue
        elif key is None:
            if token == "]" and len(opened) > 1:
                opened.pop()
            elif _KEY.fullmatch(token):
                key = token
            else:
                raise InputError(
                    f"{name}, line {line}: {show(token)} stands where a key is expected. Put text in quotes, and write "
                    "numbers with a decimal point."
                )
        elif token == "]":
            raise InputError(f"{name}, line {line}: {show(key)} has no value. Give it one, or put it in quotes.")
        else:
            opened[-1].append((key, value := _Pairs() if token == "[" else _value(token), line))
            if isinstance(value, list):
                limits.check_depth(len(opened), name)
                opened.append(value)
            key, line = None, line + token.count("\n")
    if key is not None or len(opened) > 1:
        raise InputError(f"{name} ends inside a list or a quoted text. Check that it is whole.")
    return opened[0]


def _value(token: str) -> Any:
    if token[0] == '"':
        return re.sub(r"&#?\w{1,32};", lambda entity: html.unescape(entity[0]), token[1:-1])
    return typed(token, "int" if token.lstrip("+-").isdigit() else "double")
