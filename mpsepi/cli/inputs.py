"""From flags to the library's own arguments."""

import csv
import inspect
from collections.abc import Callable, Hashable, Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

import networkx as nx

from mpsepi.cli.flags import EvidenceFlags, FitFlags, Flags, SweepFlags
from mpsepi.errors import InputError, as_choice, as_number, counted, show, warn
from mpsepi.io.contacts import read_contacts
from mpsepi.io.edges import read_network
from mpsepi.io.observations import read_observations
from mpsepi.io.table import plain_label
from mpsepi.model import presets
from mpsepi.model.diagram import Model
from mpsepi.model.reactions import parse_reaction
from mpsepi.model.start import OneOf, one_of
from mpsepi.solvers.problem import Options

_PRESETS: dict[str, Callable[..., Model]] = {
    name: getattr(presets, name) for name in ("SI", "SIS", "SIR", "SIRS", "SEIR")
}
_RATE_FLAGS = ("tau", "gamma", "sigma", "xi", "epsilon")
_UNTIL_STEPS = 12
START_FLAGS = ("infected", "start", "chance", "unknown_source", "suspects", "sources", "source_in")


def graph_from(path: Path, flags: Flags) -> nx.Graph:
    table: dict[str, Any] = {"header": flags.header, "encoding": flags.encoding}
    table["columns"] = None if flags.columns is None else split(flags.columns)
    unweighted = flags.weight is not None and flags.weight.lower() == "none"
    if flags.contacts is None:
        if flags.time_unit is not None or flags.resolution is not None:
            warn("--time-unit and --resolution have no effect without --contacts aggregate.")
        return read_network(path, flags.directed, weight=None if unweighted else flags.weight or "auto", **table)
    if flags.directed or (flags.weight is not None and not unweighted):
        raise InputError(
            "Timed contacts have no direction and no column of weights. Leave out --directed and --weight."
        )
    resolution = 20 if flags.resolution is None else flags.resolution
    graph = read_contacts(path, resolution, flags.time_unit or "day", **table).aggregate()
    if unweighted:
        nx.set_edge_attributes(graph, 1.0, "weight")
        graph.graph["description"] = graph.graph["description"].partition("; ")[0] + "; no weights"
    return graph


def describe(path: Path, graph: nx.Graph) -> str:
    kind = "directed edge" if graph.is_directed() else "undirected edge"
    return f"Read {path}: {counted(len(graph), 'node')}, {counted(graph.size(), kind)} ({graph.graph['description']})."


def model_from(flags: Flags, fitted: Iterable[str] = ()) -> Model:
    """Rates that will be `fitted` or varied need no value."""
    rates: dict[str, Any] = {name: getattr(flags, name) for name in _RATE_FLAGS if getattr(flags, name) is not None}
    for name, text in _assignments(flags.rate, "--rate", "beta=0.3"):
        if name in rates:
            raise InputError(f"The rate {show(name)} is given twice. Give it once.")
        _check_rate_name(name)
        rates[name] = _number(text, f"The rate {name}")
    if (flags.model is None) == (not flags.reaction):
        raise InputError(f"Give either --model, one of {', '.join(_PRESETS)}, or the diagram as --reaction flags.")
    if flags.model is None:
        named = {parse_reaction(text).rate for text in flags.reaction}
        rates = {name: 0.0 for name in fitted if name in named} | rates
        return Model(flags.reaction, None if flags.compartments is None else split(flags.compartments), **rates)
    if flags.compartments is not None:
        raise InputError("--compartments goes with --reaction. Leave it out with --model.")
    preset = _PRESETS[as_choice(flags.model.upper(), "--model", _PRESETS)]
    parameters = inspect.signature(preset).parameters
    rates = {name: 0.0 for name in fitted if name in parameters} | rates
    if extra := [name for name in rates if name not in parameters]:
        raise InputError(
            f"{preset.__name__} has no rate {extra[0]}; its rates are {', '.join(parameters)}. Leave it out."
        )
    if missing := [
        f"--{name}" for name, each in parameters.items() if name not in rates and each.default is each.empty
    ]:
        raise InputError(
            f"{preset.__name__} needs {' and '.join(missing)}. Add {'it' if len(missing) == 1 else 'them'}."
            + (" A rate that --parameters names needs no value." if isinstance(flags, FitFlags) else "")
            + (" A rate that --vary names needs no flag of its own." if isinstance(flags, SweepFlags) else "")
        )
    return preset(**rates)


def varied_rates(flags: SweepFlags) -> dict[str, list[float]]:
    taken = {name for name in _RATE_FLAGS if getattr(flags, name) is not None}
    taken |= {name for name, _ in _assignments(flags.rate, "--rate", "beta=0.3")}
    varied: dict[str, list[float]] = {}
    for name, text in _assignments(flags.vary, "--vary", "tau=0.1,0.2"):
        if name in taken or name in varied:
            raise InputError(f"The rate {show(name)} is given twice. Give all its values in one --vary.")
        _check_rate_name(name)
        varied[name] = numbers(text, f"A value of {name}")
    return varied


def _check_rate_name(name: str) -> None:
    if name in inspect.signature(Model.__init__).parameters:
        raise InputError(f"A rate cannot be called {show(name)}. Give it another name.")


def has_start(flags: Flags) -> bool:
    return bool(flags.infected or flags.start or flags.chance or flags.unknown_source or flags.suspects)


def initial_from(flags: Flags, graph: nx.Graph) -> dict[str, Any] | OneOf:
    """Nodes are matched as they are written in the file, whether its labels are integers or text."""
    by_text = {str(node): node for node in graph}

    def node_of(text: str) -> Hashable:
        return by_text.get(text, int(text) if _like_labels(text, graph) else text)

    if flags.unknown_source or flags.suspects is not None:
        if flags.infected or flags.start or flags.chance:
            raise InputError("An unknown source is the whole start. Leave out --infected, --start and --chance.")
        return one_of(flags.source_in, None if flags.suspects is None else _suspects(flags.suspects, node_of))
    if flags.source_in != Flags.source_in:
        warn("--source-in has no effect without --unknown-source.")
    listed: dict[str, list[Hashable]] = {}
    for name, text in [*(("I", text) for text in flags.infected), *_assignments(flags.start, "--start", "R=3,4")]:
        text = plain_label(text)
        if not (names := [text] if text in by_text else split(text)):
            raise InputError(f"The start names no node for {name}. List some, as in --infected 7,12.")
        listed.setdefault(name, []).extend(map(node_of, names))
    initial: dict[str, Any] = dict(listed)
    named = {node for nodes in listed.values() for node in nodes}
    chances = _assignments(flags.chance, "--chance", "I=0.1")
    for name, text in chances:
        if [other for other, _ in chances].count(name) > 1:
            raise InputError(f"--chance is given twice for {name}. Give it once.")
        chance = _number(text, f"The chance of {name}")
        others = dict.fromkeys((node for node in graph if node not in named), chance)
        initial[name] = others | dict.fromkeys(listed.get(name, ()), 1.0) if listed else chance
    if not initial:
        raise InputError("Say where the epidemic starts, as in --infected 7, --chance I=0.1 or --unknown-source.")
    return initial


def _suspects(text: str, node_of: Callable[[str], Hashable]) -> dict[Hashable, float]:
    pairs = [part.rsplit("=", 1) if "=" in part else (part, "1") for part in split(plain_label(text))]
    weights = {node_of(name.strip()): _number(weight, f"The weight of suspect {name}") for name, weight in pairs}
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
    return [_number(part, what) for part in split(text)]


def _number(text: str, what: str) -> float:
    try:
        value: object = float(text)
    except ValueError:
        value = text
    return as_number(value, what)


def _assignments(texts: Iterable[str], flag: str, example: str) -> list[tuple[str, str]]:
    for text in texts:
        if "=" not in text:
            raise InputError(f"{flag} is {show(text)}. Write it as in {flag} {example}.")
    return [(name.strip(), value.strip()) for name, _, value in (text.partition("=") for text in texts)]
