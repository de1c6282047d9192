"""Gatherings: the connected components of a temporal network, each for as long as it stays the same.

    ann ─┬───────────┬──      ann and bo, then all three, then bo and cy:
    bo  ─┴─────┬─────┴───┬─   three gatherings, however many stamps they cover
    cy  ───────┴─────────┴─

The gates of gatherings without a common node commute, so only each node's own sequence matters.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from mpsepi.machine import Floats, Ints
from mpsepi.system.deadline import check_deadline


class Gathering(NamedTuple):
    begin: float
    end: float
    nodes: list[int]
    links: list[int]


def gatherings(pairs: Ints, spans: Floats) -> list[Gathering]:
    """Link k joins `pairs[k]` during `spans[k]`. A gathering comes after the earlier ones of all its nodes."""
    ends: list[list[int]] = pairs.tolist()
    changes = sorted((time, link) for link, span in enumerate(spans.tolist()) for time in span if span[0] < span[1])
    links_of: dict[int, set[int]] = defaultdict(set)
    going_on: dict[int, Gathering] = {}
    done = []
    for time, changing in itertools.groupby(changes, key=lambda change: change[0]):
        check_deadline()
        touched = set()
        for _, link in changing:
            for node in ends[link]:
                links_of[node] ^= {link}
                touched.add(node)
        for node in sorted(touched):
            if node in going_on:
                done.append(over := going_on[node]._replace(end=time))
                touched.update(over.nodes)
                for member in over.nodes:
                    del going_on[member]
        for nodes, links in _connected(sorted(touched), links_of, ends):
            going_on.update(dict.fromkeys(nodes, Gathering(time, time, nodes, links)))
    return done


def _connected(
    seeds: Iterable[int], links_of: dict[int, set[int]], ends: list[list[int]]
) -> Iterator[tuple[list[int], list[int]]]:
    """networkx takes ten times as long on so many tiny graphs."""
    seen = set()
    for seed in seeds:
        if seed in seen or not links_of[seed]:
            continue
        nodes, links = [seed], set[int]()
        seen.add(seed)
        for node in nodes:
            links |= links_of[node]
            for other in (end for link in links_of[node] for end in ends[link]):
                if other not in seen:
                    seen.add(other)
                    nodes.append(other)
        yield nodes, sorted(links)
