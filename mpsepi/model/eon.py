"""The two transition graphs of EoN's `Gillespie_simple_contagion`, as a model and its network."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import networkx as nx

from mpsepi.errors import InputError, as_number, show
from mpsepi.model.diagram import Model
from mpsepi.model.reactions import is_name
from mpsepi.model.schedule import Layers


def from_eon(
    graph: nx.Graph,
    spontaneous: nx.DiGraph,
    induced: nx.DiGraph,
    compartments: Iterable[Hashable] | None = None,
    *,
    spont_kwargs: Mapping[str, Any] | None = None,
    nbr_kwargs: Mapping[str, Any] | None = None,
) -> tuple[Model, Layers]:
    """The model and the network on which `evolve` follows the chain that EoN samples.

    A transition's `rate` is multiplied by its `weight_label` or its `rate_function`. As in EoN, other weights do not
    count, so the network has a layer for each induced transition. Its rates are named as in `I_to_R` and `S_to_E_by_I`.

    Args:
        compartments: All statuses, with the one that nodes start in first. By default that is S.
        spont_kwargs: What EoN's argument of that name passes to the rate functions.
        nbr_kwargs: Likewise.
    """
    for name, given in (("graph", graph), ("spontaneous", spontaneous), ("induced", induced)):
        if not isinstance(given, nx.Graph) or given.is_multigraph() or not (name == "graph" or given.is_directed()):
            wanted = "Graph or DiGraph" if name == "graph" else "DiGraph of transitions"
            raise InputError(f"{name} is {show(given)}. Give a networkx {wanted}, as for EoN.")
    reactions, rates, layers = [], dict[str, Any](), dict[str, nx.Graph]()
    for before, after, data in spontaneous.edges(data=True):
        place, name = f"The transition {show(before)} -> {show(after)}", f"{_name(before)}_to_{_name(after)}"
        if before != after:
            rate, nodes = _rate(data, place), {(node,): attributes for node, attributes in graph.nodes(data=True)}
            factors = _factors(graph, nodes, data, spont_kwargs or {}, place)
            rates[_unused(name, rates)] = rate if factors is None else {x: rate * f for (x,), f in factors.items()}
            reactions.append(f"{before} -> {after} : {list(rates)[-1]}")
    edges = {(tail, head): data for tail, heads in graph.adjacency() for head, data in heads.items()}
    for before, after, data in induced.edges(data=True):
        place = f"The transition {show(before)} -> {show(after)}"
        if not (all(isinstance(side, tuple) and len(side) == 2 for side in (before, after)) and before[0] == after[0]):
            raise InputError(f'{place} needs two pairs with the same first status, as in ("I", "S") -> ("I", "E").')
        if before != after:
            name = _unused(f"{_name(before[1])}_to_{_name(after[1])}_by_{_name(before[0])}", rates)
            rates[name], layers[name] = _rate(data, place), nx.create_empty_copy(graph).to_directed()
            factors = _factors(graph, edges, data, nbr_kwargs or {}, place) or dict.fromkeys(edges, 1.0)
            layers[name].add_weighted_edges_from((*edge, factor) for edge, factor in factors.items())
            reactions.append(f"{' + '.join(before)} -> {' + '.join(after)} : {name} @ {name}")
    if compartments is None:
        statuses = dict.fromkeys(
            [*spontaneous, *(each for pair in induced if isinstance(pair, tuple) for each in pair)]
        )
        compartments = sorted(statuses, key=lambda status: status != "S") if "S" in statuses else None
    model = Model(reactions, None if compartments is None else list(map(_name, compartments)), **rates)
    return model, Layers(layers or {"nodes": nx.create_empty_copy(graph)})


def _name(status: Hashable) -> str:
    if not is_name(status):
        raise InputError(
            f"The status {show(status)} needs another name: a letter, then letters, digits or _. Rename it in both "
            "graphs, with networkx.relabel_nodes."
        )
    return str(status)


def _unused(name: str, taken: Mapping[str, Any]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def _rate(data: Mapping[str, Any], place: str) -> float:
    if "rate" not in data:
        raise InputError(f"{place} has no rate. Give its edge one, as in add_edge(..., rate=0.5).")
    return as_number(data["rate"], f"{place} has a rate that")


def _factors(
    graph: nx.Graph, places: Mapping[Any, Any], data: Mapping[str, Any], kwargs: Mapping[str, Any], place: str
) -> dict[Any, float] | None:
    """On the rate, for each of `places`, which map a tuple of nodes to its attributes. None if there are none."""
    if "weight_label" in data and "rate_function" in data:
        raise InputError(f"{place} has both a weight_label and a rate_function. Give one.")
    if "rate_function" in data:
        values = {nodes: data["rate_function"](graph, *nodes, **kwargs) for nodes in places}
    elif "weight_label" in data:
        values = {nodes: attributes.get(data["weight_label"]) for nodes, attributes in places.items()}
    else:
        return None
    return {
        nodes: as_number(value, f"{place} has a weight at {' to '.join(map(show, nodes))} that")
        for nodes, value in values.items()
    }
