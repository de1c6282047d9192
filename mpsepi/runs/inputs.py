"""What a run was asked, kept so that it can be saved, shown and asked again."""

import copy
from collections.abc import Iterator, KeysView, Mapping, ValuesView
from dataclasses import dataclass, replace
from typing import Any

import networkx as nx

from mpsepi.model.contacts import Contacts
from mpsepi.model.network import Network
from mpsepi.model.rates import ByAttribute
from mpsepi.model.schedule import Layers, Schedule
from mpsepi.model.start import with_plain_default
from mpsepi.runs.problem import Problem


@dataclass(frozen=True)
class Inputs:
    """Later changes to the user's own objects do not reach these. `network` is None on the infinite line."""

    network: Network | None
    description: str
    initial: Any
    observations: list[Any] | None = None
    order: list[Any] | None = None
    clock: Mapping[str, str] | None = None

    @property
    def known_clock(self) -> Mapping[str, str]:
        """Earlier releases kept only that of timed contacts."""
        return self.clock or (clock_in(*self.network.layers.values()) if self.network else {})

    @classmethod
    def of(cls, problem: Problem, graph: Any, network: Network, initial: Any, seen: Any = None) -> "Inputs":
        """Of the nodes' attributes, those that rates use are kept."""
        model, order, initial = problem.model, problem.order, problem.given or initial
        rates = [
            x for rate in model.parameters.values() for x in (rate.values if isinstance(rate, Schedule) else [rate])
        ]
        names = {rate.name for rate in rates if isinstance(rate, ByAttribute)}
        used: dict[Any, dict[str, Any]] = {}
        for part in network.attributes if names else ():
            for node, data in part.items():
                used.setdefault(node, {}).update({name: data[name] for name in names if name in data})
        note = graph.graph.get("description", "") if isinstance(graph, nx.Graph) else ""
        note = graph.description.partition("; ")[0] if isinstance(graph, Contacts) else note
        labels = None if order is None else network.nodes.named(order)
        return cls(replace(network, attributes=(used,)), str(note), initial, seen, labels, clock_in(graph) or None)


def clock_in(*networks: Any) -> dict[str, str]:
    """The `time_unit`, and the `date` of time 0, as far as the files of all the networks' parts agree on them."""

    def clocks(part: Any) -> Iterator[Mapping[str, Any]]:
        if isinstance(part, Layers | Schedule):
            for each in part.by_name.values() if isinstance(part, Layers) else part.values:
                yield from clocks(each)
        elif isinstance(part, Contacts | nx.Graph):
            yield part.clock if isinstance(part, Contacts) else part.graph

    said = [clock for network in networks for clock in clocks(network)]
    found = {key: {str(clock[key]) for clock in said if clock.get(key)} for key in ("time_unit", "date")}
    return {key: values.pop() for key, values in found.items() if len(values) == 1}


def own_copy(initial: Any) -> Any:
    """Of a start, which may hold iterators that one reading would use up, and views that do not pickle."""
    if not isinstance(initial, Mapping):
        return initial
    if (by_node := with_plain_default(initial)) is not initial:
        return by_node
    return {
        name: list(part)
        if isinstance(part, Iterator | KeysView | ValuesView)
        else copy.copy(part)
        if _may_change(part)
        else part
        for name, part in initial.items()
    }


def own_observation(seen: Any) -> Any:
    """A copy of its lists and mappings. Labels stay the objects that they are."""
    if type(seen) is dict:
        return {key: own_observation(part) for key, part in seen.items()}
    return type(seen)(map(own_observation, seen)) if type(seen) in (tuple, list, set) else seen


def _may_change(part: Any) -> bool:
    return isinstance(part, dict | list | set) or hasattr(part, "dtype")
