"""Swap routing for timed contacts: swap gates bring a gathering's nodes together, and they then stay where they are.

They meet near the others whom they will see next, which saves later swap gates. Of the gatherings that are due, the
cheapest from where the MPS's centre stands goes first.
"""

import itertools
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from mpsepi.generator.order import positions
from mpsepi.generator.trotter.gatherings import Gathering
from mpsepi.machine import Ints
from mpsepi.system.deadline import check_deadline

_LOOK_AHEAD = 8  # Partners of each node that have a say in where it meets.
_CANDIDATES = 8
_SWAP_COST = 3  # In steps of the centre, which truncate nothing.


class Router:
    """It is given all gatherings at first, to look ahead, and then routes them in batches, in the same order."""

    def __init__(self, order: Ints, every: Iterable[Gathering]) -> None:
        self.order: list[int] = order.tolist()
        self.site_of: list[int] = positions(order).tolist()
        self._partners: list[list[int]] = [[] for _ in self.order]
        self._met = [0] * len(self.order)
        for gathering in every:
            check_deadline()
            for node, others in self._company(gathering):
                self._partners[node] += others

    @staticmethod
    def _company(gathering: Gathering) -> Iterator[tuple[int, list[int]]]:
        """In a crowd, a few stand for all."""
        for node in gathering.nodes:
            yield node, [other for other in gathering.nodes[:4] if other != node]

    def route(self, batch: Sequence[Gathering]) -> Iterator[tuple[list[int], Gathering]]:
        """The bonds to swap before each gathering, whose nodes are then neighbours in `order`."""
        queues: dict[int, deque[int]] = defaultdict(deque)
        for number, gathering in enumerate(batch):
            for node in gathering.nodes:
                queues[node].append(number)
        waiting, due, centre = [len(each.nodes) for each in batch], dict[int, int](), 0

        def call(node: int) -> None:
            if queues[node]:
                waiting[number := queues[node].popleft()] -= 1
                if not waiting[number]:
                    due[batch[number].nodes[0]] = number

        for node in list(queues):
            call(node)
        while due:
            check_deadline()
            cheapest = min(self._near(centre, due), key=lambda node: self._cost(batch[due[node]], centre))
            gathering = batch[due.pop(cheapest)]
            yield self._gather(gathering), gathering
            centre = self.site_of[gathering.nodes[0]]
            for node, others in self._company(gathering):
                self._met[node] += len(others)
                call(node)

    def _near(self, centre: int, due: dict[int, int]) -> Iterable[int]:
        if len(due) <= 2 * _CANDIDATES:
            return due
        sites = (centre + way * far for far in range(len(self.order)) for way in (-1, 1))
        nodes = (self.order[site] for site in sites if 0 <= site < len(self.order))
        return itertools.islice((node for node in nodes if node in due), _CANDIDATES)

    def _cost(self, gathering: Gathering, centre: int) -> int:
        sites = [self.site_of[node] for node in gathering.nodes]
        low, high = min(sites), max(sites)
        return min(abs(low - centre), abs(high - centre)) + _SWAP_COST * (high - low + 1 - len(sites))

    def _gather(self, gathering: Gathering) -> list[int]:
        sites = sorted(self.site_of[node] for node in gathering.nodes)
        if sites[-1] - sites[0] < len(sites):
            return []
        place = self._meeting_place(gathering, sites)
        lefts, rights = [site for site in sites if site < place], [site for site in sites if site >= place]
        bonds = [bond for k, site in enumerate(reversed(lefts)) for bond in range(site, place - 1 - k)]
        bonds += [bond for k, site in enumerate(rights) for bond in range(site - 1, place + k - 1, -1)]
        for bond in bonds:
            left, right = self.order[bond : bond + 2]
            self.order[bond : bond + 2], self.site_of[left], self.site_of[right] = (right, left), bond + 1, bond
        return bonds

    def _meeting_place(self, gathering: Gathering, sites: list[int]) -> int:
        """The nodes close in from both sides on the cut before this site."""
        members, pulls = set(gathering.nodes), list(sites)
        for node in gathering.nodes:
            ahead = self._partners[node][self._met[node] : self._met[node] + _LOOK_AHEAD]
            others = (self.site_of[other] for other in ahead if other not in members)
            pulls += [site + (site > self.site_of[node]) for site in others]  # Each stays on its partner's side.
        return int(np.clip(sorted(pulls)[len(pulls) // 2], sites[0] + 1, sites[-1]))
