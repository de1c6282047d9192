"""From flags to the library's own arguments."""

import csv
from collections.abc import Callable, Hashable, Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

import networkx as nx
import pandas as pd

from mpsepi.cli.flags import EvidenceFlags, Flags
from mpsepi.errors import InputError, as_number, counted, show, warn
from mpsepi.io.contacts import read_contacts
from mpsepi.io.edges import read_network
from mpsepi.io.labels import plain_label
from mpsepi.io.nodes import read_nodes
from mpsepi.io.observations import read_observations
from mpsepi.model.contacts import Contacts
from mpsepi.model.start import OneOf, one_of
from mpsepi.solvers.problem import Options

_UNTIL_STEPS = 12
START_FLAGS = ("infected", "start", "chance", "unknown_source", "suspects", "sources", "source_in")


def graph_from(path: Path, flags: Flags) -> nx.Graph:
    """For timed contacts their aggregate, from which `network_of` takes them."""
    graph = _read_graph(path, flags)
    if flags.nodes is not None:
        table = _rows_for(graph, flags.nodes, flags.encoding)
        graph.graph["columns"] = list(table)
        nx.set_node_attributes(graph, {x: {k: v for k, v in row.items() if pd.notna(v)} for x, row in table.T.items()})
        if "contacts" in graph.graph:
            graph.graph["contacts"] = graph.graph["contacts"].with_attributes(table)
    return graph


def network_of(graph: nx.Graph) -> nx.Graph | Contacts:
    return graph.graph.get("contacts", graph)


def _rows_for(graph: nx.Graph, path: Path, encoding: str | None) -> pd.DataFrame:
    """Labels are matched as they are written, whether either file's are integers or text."""
    table, by_text = read_nodes(path, encoding=encoding).astype(object), {str(node): node for node in graph}
    known = table.index.map(str).isin(by_text)
    if not known.any():
        raise InputError(f"{path} has none of the network's nodes: it begins with {show(table.index[0])}. Check both.")
    if len(others := table.index[~known]):
        warn(f"{path}: ignored {counted(len(others), 'node')} not in the network, such as {others[0]}.")
    return table[known].rename(index=lambda label: by_text[str(label)])


def _read_graph(path: Path, flags: Flags) -> nx.Graph:
    if flags.repeat and flags.contacts != "timed":
        warn("--repeat has no effect without --contacts timed.")
    table: dict[str, Any] = {"header": flags.header, "encoding": flags.encoding}
    table["columns"] = None if flags.columns is None else split(flags.columns)
    unweighted = flags.weight is not None and flags.weight.lower() == "none"
    if flags.contacts is None:
        if flags.time_unit is not None or flags.resolution is not None:
            warn("--time-unit and --resolution have no effect without --contacts.")
        return read_network(
            path, flags.directed or None, weight=None if unweighted else flags.weight or "auto", **table
        )
    if flags.directed or (flags.weight is not None and not unweighted):
        raise InputError(
            "Timed contacts have no direction and no column of weights. Leave out --directed and --weight."
        )
    resolution = 20 if flags.resolution is None else flags.resolution
    contacts = read_contacts(path, resolution, flags.time_unit or "day", **table)
    graph = contacts.aggregate()
    if flags.contacts == "timed":
        graph.graph["contacts"] = contacts.repeated() if flags.repeat else contacts
        followed = "; each at its true time" + ", and over again" * flags.repeat
        graph.graph["description"] = contacts.description.partition("; ")[0] + followed
    elif unweighted:
        nx.set_edge_attributes(graph, 1.0, "weight")
        graph.graph["description"] = graph.graph["description"].partition("; ")[0] + "; no weights"
    return graph


def files_read(flags: Flags, *paths: Path | None) -> tuple[Path, ...]:
    """Those that results must not replace."""
    return tuple(path for path in (*paths, flags.nodes) if path is not None)


def describe(path: Path, graph: nx.Graph) -> str:
    kind = "directed edge" if graph.is_directed() else "undirected edge"
    return f"Read {path}: {counted(len(graph), 'node')}, {counted(graph.size(), kind)} ({graph.graph['description']})."


def has_start(flags: Flags) -> bool:
    return bool(flags.infected or flags.start or flags.chance or flags.unknown_source or flags.suspects)


def node_reader(graph: nx.Graph) -> Callable[[str], Hashable]:
    """Nodes are matched as they are written in the file, whether its labels are integers or text."""
    by_text = {str(node): node for node in graph}
    return lambda text: by_text.get(text, int(text) if _like_labels(text, graph) else text)


def initial_from(flags: Flags, network: nx.Graph | Contacts) -> dict[str, Any] | OneOf:
    graph = nx.empty_graph(network.nodes.labels) if isinstance(network, Contacts) else network
    node_of = node_reader(graph)
    if flags.unknown_source or flags.suspects is not None:
        if flags.infected or flags.start or flags.chance:
            raise InputError("An unknown source is the whole start. Leave out --infected, --start and --chance.")
        return one_of(flags.source_in, None if flags.suspects is None else _suspects(flags.suspects, node_of))
    if flags.source_in != Flags.source_in:
        warn("--source-in has no effect without --unknown-source.")
    listed: dict[str, list[Hashable]] = {}
    for name, text in [*(("I", text) for text in flags.infected), *assignments(flags.start, "--start", "R=3,4")]:
        text = plain_label(text)
        if not (names := [text] if node_of(text) in graph else split(text)):
            raise InputError(f"The start names no node for {name}. List some, as in --infected 7,12.")
        listed.setdefault(name, []).extend(map(node_of, names))
    initial: dict[str, Any] = dict(listed)
    named = {node for nodes in listed.values() for node in nodes}
    chances = assignments(flags.chance, "--chance", "I=0.1")
    for name, text in chances:
        if [other for other, _ in chances].count(name) > 1:
            raise InputError(f"--chance is given twice for {name}. Give it once.")
        chance = number(text, f"The chance of {name}")
        others = dict.fromkeys((node for node in graph if node not in named), chance)
        initial[name] = others | dict.fromkeys(listed.get(name, ()), 1.0) if listed else chance
    if not initial:
        raise InputError("Say where the epidemic starts, as in --infected 7, --chance I=0.1 or --unknown-source.")
    return initial


def _suspects(text: str, node_of: Callable[[str], Hashable]) -> dict[Hashable, float]:
    pairs = [part.rsplit("=", 1) if "=" in part else (part, "1") for part in split(plain_label(text))]
    weights = {node_of(name.strip()): number(weight, f"The weight of suspect {name}") for name, weight in pairs}
    if not pairs or len(weights) < len(pairs):
        raise InputError(f"--suspects is {show(text)}. List each node once, as in 7,12 or 7=3,12=1.")
    return weights


def observations_from(flags: EvidenceFlags) -> list[Any] | dict[str, list[Any]]:
    return read_observations(
        flags.observations, flags.sensitivity, flags.specificity, outbreak=flags.outbreak, encoding=flags.encoding
    )


def _like_labels(text: str, graph: nx.Graph) -> bool:
    return text.isascii() and text.isdigit() and len(text) < 100 and isinstance(next(iter(graph)), int)


def times_from(flags: Flags) -> list[float]:
    if flags.times is not None and flags.until is None:
        return numbers(flags.times, "One of --times")
    if flags.until is not None and flags.times is None:
        last = as_number(flags.until, "--until", positive=True)
        return [float(f"{last * step / _UNTIL_STEPS:.6g}") for step in range(_UNTIL_STEPS)] + [last]
    raise InputError("Give either --times, as in --times 1,2,4, or --until.")


def solver_arguments(flags: Flags) -> dict[str, Any]:
    return {field.name: getattr(flags, field.name) for field in fields(Options) if hasattr(flags, field.name)}


def split(text: str) -> list[str]:
    return [
        part.strip()
        for part in next(csv.reader([text.replace("\n", ",").replace("\r", "")], skipinitialspace=True), [])
        if part.strip()
    ]


def numbers(text: str, what: str) -> list[float]:
    return [number(part, what) for part in split(text)]


def number(text: str, what: str) -> float:
    try:
        value: object = float(text)
    except ValueError:
        value = text
    return as_number(value, what)


def assignments(texts: Iterable[str], flag: str, example: str) -> list[tuple[str, str]]:
    for text in texts:
        if "=" not in text:
            raise InputError(f"{flag} is {show(text)}. Write it as in {flag} {example}.")
    return [(name.strip(), value.strip()) for name, _, value in (text.partition("=") for text in texts)]
