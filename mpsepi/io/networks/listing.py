"""What every format of network is read into, and the rules for direction and repeats that make it a graph."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import networkx as nx

from mpsepi.errors import InputError, counted, show, warn, worded
from mpsepi.io.tables.layout import number_in
from mpsepi.io.tables.wording import no_weights, switched_on

Edge = tuple[int, int, float]
WEIGHT_NAMES = ("weight", "weights", "w", "edgeweight", "strength", "value", "count", "duration")


@dataclass(frozen=True)
class Listing:
    """`edges` go between places in `labels`, and `mutual` ones both ways.

    `directed` is what the file says of `edges`, or None for a plain list, which says nothing. Repeats are `expected` in
    a format that counts by them. `doubt` is a warning for a user who has not said whether edges are directed.
    """

    name: str
    labels: Sequence[Hashable]
    edges: list[Edge]
    weighted: bool
    description: str
    directed: bool | None = None
    mutual: list[Edge] = field(default_factory=list)
    attributes: Mapping[Hashable, Mapping[str, Any]] = field(default_factory=dict)
    expected: bool = False
    doubt: str = ""
    is_table: bool = False  # Then, with directions ignored, its rows add as those of any list do.


def graph_of(listing: Listing, asked: bool | None) -> nx.Graph:
    """The direction that is `asked` for outranks the file's own."""
    directed, description = bool(listing.directed if asked is None else asked), listing.description
    edges, mutual = listing.edges, listing.mutual
    if listing.doubt and asked is None:
        warn(listing.doubt)
    if directed:
        if mutual and not edges:
            description += "; the file is undirected, so every edge goes both ways"
        totals = _summed(listing, edges + mutual + [(j, i, value) for i, j, value in mutual if i != j], True)
    elif listing.directed and not listing.is_table:
        totals = _heavier_way(listing, _summed(listing, edges, True))
        for key, value in _summed(listing, mutual, False).items():
            totals[key] = totals.get(key, 0.0) + value
        description += "; directions are ignored"
    else:
        if listed_both_ways(edges := edges + mutual):
            edges = [edge for edge in edges if edge[0] <= edge[1]]
            description += "; every edge is listed both ways and counts once"
        totals = _summed(listing, edges, False)
    graph, labels = (nx.DiGraph if directed else nx.Graph)(description=description), listing.labels
    # In the order that a list of the same edges gives.
    graph.add_nodes_from(sorted(labels) if all(type(label) is int for label in labels) else labels)  # type: ignore[type-var]
    nx.set_node_attributes(graph, listing.attributes)
    graph.add_edges_from(
        (labels[tail], labels[head], {"weight": value} if listing.weighted or value != 1 else {})
        for (tail, head), value in totals.items()
    )
    return graph


def _summed(listing: Listing, edges: list[Edge], directed: bool) -> dict[tuple[int, int], float]:
    totals: dict[tuple[int, int], float] = {}
    for tail, head, value in edges:
        key = (tail, head) if directed or tail <= head else (head, tail)
        totals[key] = totals.get(key, 0.0) + value
    if len(totals) < len(edges) and not listing.expected:
        reversed_too = listing.directed is None and len({edge[:2] for edge in edges}) > len(totals)
        warn(
            f"{listing.name}: {counted(len(edges) - len(totals), 'row')} repeated an earlier edge, and their weights "
            "add." + f" If edges have a direction, say {switched_on('directed')}." * reversed_too
        )
    return totals


def _heavier_way(listing: Listing, arcs: dict[tuple[int, int], float]) -> dict[tuple[int, int], float]:
    if uneven := next((key for key, value in arcs.items() if arcs.get(key[::-1], value) != value), None):
        one, other = (show(listing.labels[end]) for end in uneven)
        warn(f"{listing.name}: edges such as that of {one} and {other} differ by direction. The heavier way is taken.")
    return {(min(key), max(key)): max(value, arcs.get(key[::-1], 0.0)) for key, value in arcs.items()}


def listed_both_ways(edges: list[Edge]) -> bool:
    forward, back = [edge for edge in edges if edge[0] < edge[1]], [(j, i, value) for i, j, value in edges if i > j]
    return bool(forward) and len(forward) == len(back) and Counter(forward) == Counter(back)


def doubt_of_direction(name: str, reason: str) -> str:
    no = worded("directed=False", flags="--undirected", keys="directed = false")
    return f"{name} is read as directed, {reason}. Confirm it with {switched_on('directed')}, or {no}."


def note_times(name: str, owners: str) -> None:
    warn(f"{name}: its {owners} have times, which are ignored. For timed contacts, give a table of them.")


def checked_weight(word: str, place: str) -> float:
    if not 0 <= (value := number_in(word)) < math.inf:
        raise InputError(
            f"{place}: the weight {show(word)} is not a finite number of 0 or more. Correct it, or ignore weights "
            f"with {no_weights()}."
        )
    return value
