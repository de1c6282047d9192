"""GML: keys, each with a number, a text in quotes or a list in brackets. networkx refuses many files in use."""

import itertools
import re
import sys
from html.entities import html5
from typing import Any

from mpsepi import limits
from mpsepi.errors import InputError, show
from mpsepi.io.networks.graphs import Attributed, as_written
from mpsepi.io.networks.markup import typed

_TOKEN = re.compile(r'\n|#.*|"[^"]*"?|[][]|[^\s"#[\]]+')
_REAL = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?|INF|Inf|NAN|NaN)")
_ENTITY = re.compile(r"&(?:#([0-9]{1,7})|#[xX]([0-9a-fA-F]{1,6})|(\w{1,32}));")
_WORDS = {"true": True, "false": False, "yes": True, "no": False}
_KEY = re.compile(r"[^\W\d][\w.-]*")
_Pairs = list[tuple[str, Any, int]]  # Each with its line. Only a value in brackets is a list.


def read_gml(text: str, name: str) -> Attributed:
    whole = _parsed(text, name)
    graphs = [value for key, value, _ in whole if key.lower() == "graph" and isinstance(value, list)]
    if len(graphs) != 1:
        raise InputError(f"{name} holds {len(graphs)} graphs. Save the one that you mean.")
    directed = [_truth(value, line, name) for key, value, line in graphs[0] if key.lower() == "directed"]
    found = Attributed(name, "GML", any(directed), generated=".*", strict=True)
    from_yed = any((key, value) == ("Creator", "yFiles") for key, value, _ in whole)
    spare = itertools.count(1 + max((x for x in _ids(graphs[0]) if isinstance(x, int)), default=-1))
    for written, value, line in graphs[0]:
        if (key := written.lower() if isinstance(value, list) else written) == "node":
            if isinstance(value, list) and all(own != "id" for own, _, _ in value):  # One without edges needs none.
                value.append(("id", next(spare), line))
            data = _record(value, key, ("id",), f"{name}, line {line}")
            found.add_node(node := _id(data.pop("id")), data, line)
            if data.get("isGroup") == 1:
                found.holders.add(node)
        elif key == "edge":
            data = _record(value, key, ("source", "target"), f"{name}, line {line}")
            own = _truth(data.pop("directed", found.directed), line, name)
            found.add_edge(_id(data.pop("source")), _id(data.pop("target")), own, data, line)
            if from_yed and own and isinstance(drawn := data.get("graphics"), dict):
                found.lacks_arrows |= drawn.keys().isdisjoint(("targetArrow", "arrow"))
        elif key in ("node_default", "edge_default") and isinstance(value, list):  # As networkx keeps GraphML's.
            (found.node_defaults if key == "node_default" else found.edge_defaults).update(_as_dict(value))
    return found


def _ids(graph: _Pairs) -> list[Any]:
    """All that its records have or point to."""
    records = (value for _, value, _ in graph if isinstance(value, list))
    return [value for record in records for key, value, _ in record if key in ("id", "source", "target")]


def _id(value: float | str) -> str:
    return value if isinstance(value, str) else as_written(value)


def _truth(value: Any, line: int, name: str) -> bool:
    if isinstance(value, int | float):
        return bool(value)
    if (word := str(value).lower()) not in ("0", "1", *_WORDS):
        raise InputError(f"{name}, line {line}: directed is {show(value)}. Write 0 or 1.")
    return _WORDS.get(word, word == "1")


def _record(value: Any, kind: str, needed: tuple[str, ...], place: str) -> dict[str, Any]:
    data = _as_dict(value) if isinstance(value, list) else {}
    for key in needed:
        if not isinstance(data.get(key), int | float | str):
            raise InputError(f"{place}: the {kind} needs one {key}. Correct it.")
    return data


def _as_dict(pairs: _Pairs) -> dict[str, Any]:
    """A key that repeats has a list of values. networkx marks a list of one, and writes an empty one as text."""
    found: dict[str, list[Any]] = {}
    for key, value, _ in pairs:
        own: Any = _as_dict(value) if isinstance(value, list) else {"[]": [], "()": ()}.get(value, value)
        found.setdefault(key, []).append(own)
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
        return _ENTITY.sub(_character, token[1:-1])
    return typed(token, "int" if token.lstrip("+-").isdigit() else "double") if _REAL.fullmatch(token) else token


def _character(entity: re.Match[str]) -> str:
    """html.unescape would drop control characters, and find "&not" in "&notes;"."""
    if entity[3]:
        return html5.get(f"{entity[3]};", entity[0])
    code = int(entity[1]) if entity[1] else int(entity[2], 16)
    return chr(code) if code <= sys.maxunicode and not 0xD800 <= code < 0xE000 else entity[0]
