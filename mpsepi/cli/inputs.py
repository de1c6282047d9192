"""From flags to the library's own arguments."""

import csv
from collections.abc import Callable, Hashable, Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

import networkx as nx

from mpsepi.cli.flags import EvidenceFlags, Flags
from mpsepi.errors import InputError, as_number, as_probability, show, warn
from mpsepi.io.networks.edges import read_network
from mpsepi.io.networks.groups import read_groups
from mpsepi.io.networks.nodes import read_nodes, with_attributes
from mpsepi.io.networks.parts import labels_of
from mpsepi.io.tables.labels import plain_label
from mpsepi.io.tables.layout import NUMBER, number_in
from mpsepi.io.tables.times import dashed
from mpsepi.io.timed.contacts import read_contacts, unweighted
from mpsepi.model.contacts import Contacts
from mpsepi.model.network import as_network
from mpsepi.model.schedule import Schedule
from mpsepi.model.start import OneOf, one_of
from mpsepi.runs.options import Options
from mpsepi.runs.problem import times_until

START_FLAGS = ("infected", "start", "chance", "unknown_source", "suspects", "sources", "source_in")
_OF_CONTACTS = ("resolution", "stamp_unit", "end_included", "recorded_until", "keep", "ignore", "weight_is")


def network_from(path: Path, flags: Flags) -> nx.Graph | Contacts | Schedule:
    network = _read(path, flags) if flags.groups is None else _read_groups(path, flags)
    if flags.nodes is None:
        note_no_effect(flags, "without --nodes", "nodes_column", "nodes_sheet")
        return network
    table = read_nodes(
        flags.nodes, flags.nodes_column, encoding=flags.encoding, sheet=flags.nodes_sheet, network=labels_of(network)
    )
    if isinstance(network, Schedule):
        return network.map(lambda graph, _: with_attributes(graph, table))
    return with_attributes(network, table)


def _read_groups(path: Path, flags: Flags) -> nx.Graph | Schedule:
    of_others = "contacts", "repeat", *_OF_CONTACTS, "directed", "weight", "columns", "format", "label"
    note_no_effect(flags, "with --groups", *of_others)
    options = {
        name: getattr(flags, name) for name in ("origin", "time_unit", "date_order", "header", "encoding", "sheet")
    }
    groups = None if flags.groups == "auto" else split(flags.groups or "")
    return read_groups(path, groups, **options, **_of_people(flags))


def _of_people(flags: Flags) -> dict[str, Any]:
    options: dict[str, Any] = {} if flags.node is None else {"node": flags.node}
    if flags.stay not in (None, "auto"):
        options["stay"] = None if flags.stay.lower() == "none" else [name.strip() for name in flags.stay.split(",")]
    return options


def line_list_options(flags: EvidenceFlags) -> dict[str, Any]:
    """Those arguments of `read_line_list` that flags give, and that a table of observations does not have."""
    pairs = assignments(flags.events, "--events", '"onset=E -> I"')
    if len(events := dict(pairs)) < len(pairs):
        raise InputError("--events names a column twice. Give each once.")
    until = flags.observed_until
    options: dict[str, Any] = {"events": events or None, "unlisted": flags.unlisted}
    if flags.infectors is not None:
        column, _, move = map(str.strip, flags.infectors.partition("="))
        options["infectors"] = {column: move} if move else column.lower() != "none" and column
    options["until"] = number_in(until) if until and NUMBER.fullmatch(dashed(until)) else until and dashed(until)
    return {name: value for name, value in options.items() if value is not None} | _of_people(flags)


def _read(path: Path, flags: Flags) -> nx.Graph | Contacts:
    if not getattr(flags, "events", ()):
        note_no_effect(flags, "without --groups or --events", "node", "stay")
    if flags.contacts != "timed":
        note_no_effect(flags, "without --contacts timed", "repeat")
    if not (flags.contacts == "timed" or hasattr(flags, "observations")):
        note_no_effect(flags, "without --contacts timed", "origin")
    table: dict[str, Any] = {"header": flags.header, "encoding": flags.encoding, "sheet": flags.sheet}
    table["columns"] = None if flags.columns is None else split(flags.columns)
    no_weights = flags.weight is not None and flags.weight.lower() == "none"
    weight = None if no_weights else flags.weight or "auto"
    if flags.contacts is None:
        of_dates = () if hasattr(flags, "observations") else ("date_order",)
        note_no_effect(flags, "without --contacts", *_OF_CONTACTS, *of_dates)
        return read_network(path, flags.directed, weight=weight, format=flags.format, label=flags.label, **table)
    note_no_effect(flags, "without a list of edges or a graph", "format", "label")
    # An earlier origin would lengthen the recording, and so thin the weights of an aggregate.
    origin = flags.origin if flags.contacts == "timed" else None
    table |= {
        name: getattr(flags, name) for name in ("date_order", "stamp_unit", "directed", "weight_is", "end_included")
    }
    table |= {"origin": _number_or_date(origin), "until": _number_or_date(flags.recorded_until), "keep": _keep(flags)}
    table["ignore"] = None if flags.ignore is None else split(flags.ignore)
    contacts = read_contacts(path, flags.resolution, flags.time_unit or "day", weight=weight, **table)
    if flags.contacts == "timed":
        return contacts.repeated() if flags.repeat else contacts
    return unweighted(contacts.aggregate()) if no_weights else contacts.aggregate()


def _number_or_date(text: str | None) -> float | str | None:
    return number_in(text) if text and NUMBER.fullmatch(text) else text


def _keep(flags: Flags) -> dict[str, Any] | None:
    if not flags.keep or flags.keep == ("all",):
        return {} if flags.keep else None
    pairs = assignments(flags.keep, "--keep", "distance=0..5")
    if len(texts := dict(pairs)) < len(pairs):
        raise InputError("--keep names a column twice. Give each once.")
    return {name: _range(text) if ".." in text else set(split(text)) for name, text in texts.items()}


def _range(text: str) -> list[float | None]:
    ends = [end.strip() for end in text.split("..", 1)]
    if not all(NUMBER.fullmatch(end) for end in ends if end):
        raise InputError(f"--keep has the range {show(text)}. Write it as in 0..5, -80.. or ..1.5.")
    return [number_in(end) if end else None for end in ends]


def note_no_effect(flags: Flags, when: str, *names: str) -> None:
    """Of those of these flags that are not at their default."""
    for name in (name for name in names if getattr(flags, name) != getattr(type(flags), name)):
        warn(f"--{name.replace('_', '-')} has no effect {when}.")


def has_start(flags: Flags) -> bool:
    return bool(flags.infected or flags.start or flags.chance or flags.unknown_source or flags.suspects)


def node_reader(graph: nx.Graph) -> Callable[[str], Hashable]:
    """Nodes are matched as they are written in the file, whether its labels are integers or text."""
    by_text = {str(node): node for node in graph}
    return lambda text: by_text.get(text, int(text) if _like_labels(text, graph) else text)


def initial_from(flags: Flags, network: Any, said: Any = None) -> dict[str, Any] | OneOf:
    """Of the start that a scenario has `said`, the compartments and the nodes that no flag names stay."""
    own = _start_of_flags(flags, network)
    if not isinstance(said, dict):
        return own
    if isinstance(own, OneOf):
        if dropped := [name for name in said if name != own.compartment]:
            warn(f"An unknown source is the whole start, so the scenario's start in {dropped[0]} is left out.")
        return own
    named = {node for part in own.values() if isinstance(part, list) for node in part}
    rest = restricted(said, lambda node: node not in named)
    return own | {name: part for name, part in rest.items() if name not in own and part}


def restricted(start: dict[str, Any], keep: Callable[[Hashable], bool]) -> dict[str, Any]:
    """Without the nodes that are not to be kept. A chance for everyone stays."""

    def within(part: Any) -> Any:
        if isinstance(part, dict):
            return {node: chance for node, chance in part.items() if keep(node)}
        return list(filter(keep, part)) if isinstance(part, list) else part

    return {name: within(part) for name, part in start.items()}


def _start_of_flags(flags: Flags, network: Any) -> dict[str, Any] | OneOf:
    graph = network if isinstance(network, nx.Graph) else nx.empty_graph(as_network(network).nodes.labels)
    node_of = node_reader(graph)
    if flags.unknown_source or flags.suspects is not None:
        if flags.infected or flags.start or flags.chance:
            raise InputError("An unknown source is the whole start. Leave out --infected, --start and --chance.")
        return one_of(flags.source_in, None if flags.suspects is None else _suspects(flags.suspects, node_of))
    if flags.source_in != Flags.source_in and "source_in" in flags.given:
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
        chance = as_probability(number(text, f"The chance of {name}"), f"The chance of {name}")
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


def _like_labels(text: str, graph: nx.Graph) -> bool:
    return text.isascii() and text.isdigit() and len(text) < 100 and isinstance(next(iter(graph)), int)


def times_from(flags: Flags) -> list[float]:
    if flags.times is not None and flags.until is None:
        return numbers(flags.times, "One of --times")
    if flags.until is not None and flags.times is None:
        return times_until(as_number(flags.until, "--until", positive=True), flags.every)
    raise InputError("Give either --times, as in --times 1,2,4, or --until.")


def solver_arguments(flags: Flags) -> dict[str, Any]:
    return {field.name: getattr(flags, field.name) for field in fields(Options) if hasattr(flags, field.name)}


def split(text: str) -> list[str]:
    try:
        parts = next(csv.reader([text.replace("\n", ",").replace("\r", "")], skipinitialspace=True), [])
    except csv.Error:
        raise InputError(f"{show(text)} has a part that is too long. Separate the parts by commas.") from None
    return [part.strip() for part in parts if part.strip()]


def numbers(text: str, what: str) -> list[float]:
    return [number(part, what) for part in split(text)]


def number(text: str, what: str) -> float:
    try:
        value: object = float(text)
    except ValueError:
        if NUMBER.fullmatch(text):
            raise InputError(f"{what} is {show(text)}. Write it with a decimal point.") from None
        value = text
    return as_number(value, what)


def assignments(texts: Iterable[str], flag: str, example: str) -> list[tuple[str, str]]:
    for text in texts:
        if "=" not in text:
            raise InputError(f"{flag} is {show(text)}. Write it as in {flag} {example}.")
    return [(name.strip(), value.strip()) for name, _, value in (text.partition("=") for text in texts)]
