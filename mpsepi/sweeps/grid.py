"""The points of a sweep: every combination of network, source and rates, each a Problem of its own."""

import itertools
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse

from mpsepi.errors import InputError, as_number, show, suggestion
from mpsepi.model.diagram import Model, checked_model
from mpsepi.model.start import with_plain_default
from mpsepi.runs.problem import Problem, pose

Index = tuple[int, ...]

# The names that a sweep's dataset and tables use for themselves.
RESERVED = (
    *("network", "source", "time", "node", "compartment", "present", "probability", "expected_count"),
    *("marginals", "expected_counts", "standard_error"),
    *("error", "converged", "failed", "seconds", "failure", "advice", "reused", "seed"),
)


@dataclass(frozen=True)
class Grid:
    """`axes` maps each dimension to its labels. `networks` and `starts` hold one entry if they are not varied."""

    axes: dict[str, list[Any]]
    model: Model
    networks: list[Any]
    starts: list[list[Any]]  # [network][source]
    times: Any
    weight: str | None
    order: Any

    @property
    def shape(self) -> Index:
        return tuple(map(len, self.axes.values()))

    def indices(self) -> Iterator[Index]:
        return itertools.product(*map(range, self.shape))

    def position(self, index: Index, axis: str) -> int:
        return dict(zip(self.axes, index, strict=True)).get(axis, 0)

    def labels(self, index: Index) -> dict[str, Any]:
        return {axis: labels[place] for (axis, labels), place in zip(self.axes.items(), index, strict=True)}

    def name(self, index: Index) -> str:
        return ", ".join(f"{axis} {show(label)}" for axis, label in self.labels(index).items())

    def problem(self, index: Index) -> Problem:
        rates = {axis: value for axis, value in self.labels(index).items() if axis not in RESERVED}
        network = self.position(index, "network")
        start = self.starts[network][self.position(index, "source")]
        try:
            model = self.model.with_rates(**rates)
            return pose(model, self.networks[network], start, self.times, self.weight, self.order)
        except InputError as cause:
            raise InputError(f"At {self.name(index)}: {cause}") from None


def build_grid(
    model: Model,
    graph: Any,
    initial: Any,
    times: Any,
    *,
    parameters: Any,
    sources: Any,
    networks: Any,
    weight: str | None,
    order: Any,
) -> Grid:
    checked_model(model)
    if (graph is None) == (networks is None):
        raise InputError('Give either one graph, or several as networks={"name": graph, ...}.')
    if (initial is None) == (sources is None):
        raise InputError('Give either one initial, or several as sources=[nodes] or sources={"name": initial, ...}.')
    if times is None:
        raise InputError("Give the output times, as in times=[1, 2, 4].")
    graphs = {None: graph} if networks is None else _networks(networks)
    starts = {None: initial} if sources is None else _sources(sources)
    axes: dict[str, list[Any]] = {} if networks is None else {"network": list(graphs)}
    axes |= {} if sources is None else {"source": list(starts)}
    axes |= _rates(parameters, model)
    if not axes:
        raise InputError('Nothing is varied. Give parameters, as in {"tau": [0.1, 0.2]}, sources or networks.')
    lasting = list(map(_lasting, starts.values()))
    table = [[_start_on(each, name, start) for start in lasting] for name, each in graphs.items()]
    return Grid(axes, model, list(graphs.values()), table, _lasting(times), weight, _lasting(order))


def _lasting(value: Any) -> Any:
    """An iterator would serve the first point, and leave the others with nothing."""
    if isinstance(value, Mapping) and any(isinstance(part, Iterator) for part in value.values()):
        return {key: _lasting(part) for key, part in value.items()}
    return list(value) if isinstance(value, Iterator) else with_plain_default(value)


def _start_on(graph: Any, name: Hashable, start: Any) -> Any:
    try:
        return _lasting(start(graph)) if callable(start) else start
    except InputError as cause:
        raise InputError(str(cause) if name is None else f"At network {show(name)}: {cause}") from None


def _networks(networks: Any) -> dict[Any, Any]:
    single = isinstance(networks, nx.Graph | np.ndarray | pd.DataFrame | str) or sparse.issparse(networks)
    if single or not isinstance(networks, Iterable):
        raise InputError(f"networks is {show(networks)}. Give a list of networks, or a mapping from name to network.")
    if not (named := dict(networks) if isinstance(networks, Mapping) else dict(enumerate(networks))):
        raise InputError("networks is empty. Give at least one.")
    return named


def _sources(sources: Any) -> dict[Any, Any]:
    if isinstance(sources, str | bytes) or not isinstance(sources, Iterable):
        raise InputError(f"sources is {show(sources)}. Give a list of nodes, or a mapping from name to start.")
    # A graph's nodes and a row of its adjacency are mappings too, but they list nodes.
    if isinstance(sources, Mapping) and not type(sources).__module__.startswith("networkx."):
        _distinct(list(sources), "sources")
        return dict(sources)
    nodes = list(sources)
    for node in nodes:
        if not isinstance(node, Hashable):
            raise InputError(
                f'One of the sources is {show(node)}. Give single nodes, or name each start: {{"a": {{"I": [1, 2]}}}}.'
            )
    return {node: {"I": [node]} for node in _distinct(nodes, "sources")}


def _rates(parameters: Any, model: Model) -> dict[str, list[float]]:
    if parameters is None:
        return {}
    if not isinstance(parameters, Mapping):
        raise InputError(f'parameters is {show(parameters)}. Map rates to their values, as in {{"tau": [0.1, 0.2]}}.')
    axes, known = {}, list(model.parameters)
    for name, values in parameters.items():
        if name not in known:
            raise InputError(
                f"The model has no rate {show(name)} to vary. Its named rates: {', '.join(known) or 'none'}."
                + suggestion(name, known)
            )
        if name in RESERVED:
            raise InputError(f"A sweep uses the name {show(name)} itself. Give the rate another name.")
        if (
            isinstance(values, str | bytes)
            or hasattr(values, "keys") != isinstance(values, pd.Series)
            or not isinstance(values, Iterable)
            or getattr(values, "ndim", 1) != 1
        ):
            raise InputError(f"The values of {name} are {show(values)}. Give a list of numbers, such as [0.1, 0.2].")
        axes[name] = _distinct([as_number(value, f"A value of {name}") for value in values], f"values of {name}")
    return axes


def _distinct(values: list[Any], what: str) -> list[Any]:
    if not values:
        raise InputError(f"The list of {what} is empty. Give at least one.")
    seen = set()
    for value in values:
        if value in seen:
            raise InputError(f"{show(value)} is twice among the {what}. List it once.")
        seen.add(value)
    return values
