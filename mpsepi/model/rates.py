"""The forms that the value of a rate can take."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpsepi.errors import InputError, as_number, counted, show
from mpsepi.machine import Floats
from mpsepi.model.labels import Nodes
from mpsepi.model.network import Network
from mpsepi.model.schedule import Layers, Schedule


@dataclass(frozen=True)
class ByAttribute:
    name: str
    values: Mapping[Hashable, float] | None

    def on(self, network: Network, what: str) -> dict[Hashable, float]:
        found: dict[Hashable, Any] = {}
        for part in network.attributes:
            for node, value in ((node, data[self.name]) for node, data in part.items() if self.name in data):
                if (first := found.setdefault(node, value)) is not value and not np.array_equal(first, value):
                    raise InputError(
                        f"Node {show(node)} has the {self.name} {show(first)} in one part of the network and "
                        f"{show(value)} in another. Give it one. For a rate that changes, use a Schedule of rates."
                    )
        if missing := [node for node in network.nodes.labels if node not in found]:
            raise InputError(
                f"{what} is by the attribute {show(self.name)}, which is absent from {counted(len(missing), 'node')}, "
                f"such as {show(missing[0])}. Give it for every node."
            )
        attributes = {node: found[node] for node in network.nodes.labels}
        if self.values is None:
            return {node: as_number(x, f"The {self.name} of node {show(node)}") for node, x in attributes.items()}
        for node, kind in attributes.items():
            if not isinstance(kind, Hashable) or kind not in self.values:
                raise InputError(
                    f"{what} has no value for the {self.name} {show(kind)}, which node {show(node)} has. Add one."
                )
        return {node: self.values[kind] for node, kind in attributes.items()}

    def __repr__(self) -> str:
        return f"by_attribute({self.name!r}{'' if self.values is None else f', {self.values}'})"


Rate = float | Mapping[Hashable, float] | ByAttribute | Schedule | Layers | Callable[[float], float]


def by_attribute(name: str, values: Mapping[Hashable, float] | None = None) -> ByAttribute:
    """A rate that is each node's attribute `name` in the graph, or what `values` gives for that attribute."""
    if not isinstance(name, str) or not (values is None or hasattr(values, "items")):
        raise InputError('by_attribute takes a name, and perhaps a mapping, as in by_attribute("age", {"child": 0.2}).')
    if values is not None:
        values = {kind: as_number(rate, f"The rate for the {name} {show(kind)}") for kind, rate in values.items()}
    return ByAttribute(name, values)


def varies(rate: Rate) -> bool:
    """Over time."""
    return isinstance(rate, Schedule) or callable(rate)


def at_nodes(name: str, rate: Rate, nodes: Nodes) -> Floats:
    """A number stays one number, and a mapping has one for each node."""
    if not isinstance(rate, Mapping):
        return np.asarray(rate, dtype=float)
    rates = np.full(len(nodes), np.nan)
    rates[nodes.indices(rate, f"The rate {name}")] = list(rate.values())
    if len(missing := np.flatnonzero(np.isnan(rates))):
        raise InputError(
            f"The rate {name} has no value for {counted(len(missing), 'node')}, such as "
            f"{show(nodes.labels[missing[0]])}. Give one for every node."
        )
    return rates


def checked_rate(name: str, value: Any) -> Rate:
    if isinstance(value, Layers):
        raise InputError(f"The rate {name} cannot be split by layer here. Give Layers once, when the model is made.")
    if isinstance(value, Schedule):
        return value.map(lambda each, time: _at_one_time(f"{name} from time {time:g}", each))
    return value if callable(value) else _at_one_time(name, value)


def _at_one_time(name: str, value: Any) -> Rate:
    if isinstance(value, ByAttribute):
        return value
    if hasattr(value, "items"):  # A mapping, or a pandas Series.
        return {node: as_number(rate, f"The rate {name} of node {show(node)}") for node, rate in value.items()}
    if isinstance(value, list | tuple) or getattr(value, "shape", ()) != ():
        raise InputError(f"The rate {name} is a sequence. Give one number, or a mapping from node to number.")
    return as_number(value, f"The rate {name}")
