"""Circuits on a tree of tensors: which two neighbouring tensors each update takes, and what it does to them.

A gate needs its two nodes side by side, so a node is carried to its partners. It passes another node by a swap gate,
and a junction by a crossing:

          [a]                     │
           │                    [ J ]
         [ J ]         →        ╱   ╲
         ╱   ╲                [a]   [c]
       [b]   [c]               │
                              [b]

Every bond then parts whole branches of the network, so it carries the history of one node if the network is a tree.
"""

import itertools

import numpy as np

from mpsepi.machine import Ints
from mpsepi.state.tree.layout import LEFT, NOTHING, RIGHT, UP, Layout
from mpsepi.system.deadline import check_deadline

# A row is KIND, FIRST, SECOND and three more numbers, by its kind:
#   PAIR    an upper and a lower node; the gate, whether they swap, and whether the centre ends up below
#   CROSS   a node, which is the centre, and a junction; the junction's legs at which it enters and leaves
#   SHIFT   the centre, and the neighbour that becomes the centre; the leg of each that joins them
#   WEIGH   a node, which is the centre, and is multiplied by its gate
KIND, FIRST, SECOND, GATE = range(4)
PAIR, CROSS, SHIFT, WEIGH = range(4)
# Gate 0 is the identity. Then each edge has four: once and twice over, with its earlier node above and below.
GATES_AN_EDGE = 4


class Router:
    """Follows the tensors as they move, and writes the circuit. A leg that leads nowhere gets an end of its own."""

    def __init__(self, layout: Layout) -> None:
        self._n, self._places, self.rows = layout.n, layout.places.tolist(), list[list[int]]()
        self.legs: list[list[int]] = np.column_stack([layout.above, layout.below]).tolist()
        for tensor, legs in enumerate(self.legs[:]):
            for leg in (UP, RIGHT) if tensor < layout.n else (UP, LEFT, RIGHT):
                if legs[leg] == NOTHING:
                    legs[leg] = len(self.legs)
                    self.legs.append([NOTHING, NOTHING, tensor] if leg == UP else [tensor, NOTHING, NOTHING])

    @property
    def circuit(self) -> Ints:
        return np.array(self.rows, dtype=np.int64).reshape(-1, 6)

    def path(self, start: int, end: int) -> list[int]:
        """With both ends. They climb in turn, so that the time follows the path's length and not the tree's depth."""
        trails: tuple[dict[int, None], ...] = {start: None}, {end: None}
        tops, side = [start, end], 0
        while tops[side] not in trails[1 - side]:
            side = 1 - side
            if (above := self.legs[tops[side]][UP]) != NOTHING:
                tops[side], trails[side][above] = above, None
        rising, falling = (list(itertools.takewhile(tops[side].__ne__, trail)) for trail in trails)
        return [*rising, tops[side], *falling[::-1]]

    def carry(self, node: int, target: int) -> None:
        """Until the node, which is the centre, is beside the target."""
        if target not in self.legs[node]:
            for passed, beyond in itertools.pairwise(self.path(node, target)[1:]):
                self._pass(node, passed, beyond)

    def shift(self, centre: int, target: int) -> None:
        for here, there in itertools.pairwise(self.path(centre, target)):
            self.rows.append([SHIFT, here, there, self.legs[here].index(there), self.legs[there].index(here), 0])

    def update(self, node: int, other: int, centre: int, edge: int = NOTHING, times: int = 0, swap: int = 0) -> None:
        """One of two neighbouring nodes, joined to the update before if that had the same two."""
        upper, lower = (node, other) if self.legs[node][RIGHT] == other else (other, node)
        if self.rows and (last := self.rows[-1])[KIND] == PAIR and {last[FIRST], last[SECOND]} == {node, other}:
            _, upper, lower, gate, swapped, _ = self.rows.pop()
            swap ^= swapped
            if gate:
                edge, times = (gate - 1) // GATES_AN_EDGE, times + 1 + (gate - 1) % 2
        gate = times and GATES_AN_EDGE * edge + 2 * (self._places[upper] > self._places[lower]) + times
        self.rows.append([PAIR, upper, lower, gate, swap, int((centre == lower) != swap)])

    def _pass(self, node: int, passed: int, beyond: int) -> None:
        own, its = self.legs[node], self.legs[passed]
        enters, leaves = its.index(node), its.index(beyond)
        if passed < self._n:
            self.update(node, passed, node, swap=1)
        else:
            self.rows.append([CROSS, node, passed, enters, leaves, 0])
        behind = own[UP if enters == UP else RIGHT]
        for tensor, old, new in ((behind, node, passed), (beyond, passed, node)):
            self.legs[tensor][self.legs[tensor].index(old)] = new
        its[enters], its[leaves] = behind, node
        own[UP], own[RIGHT] = (beyond, passed) if leaves == UP else (passed, beyond)


def tour(layout: Layout, edges: Ints) -> Ints:
    """Depth first from the root, with every edge's gate twice: on the way down and back, or else both at once.

    An edge lists first the node that is earlier in the layout. Each node visits its later partners and the nodes just
    below it, and then goes home.
    """
    router = Router(layout)
    partners: list[dict[int, int]] = [{} for _ in range(layout.n)]
    for edge, (node, later) in enumerate(edges.tolist()):
        partners[node][later] = edge
    over, places = _nodes_above(layout), layout.places.tolist()
    for node in layout.order[:0:-1].tolist():
        if partners[node]:
            partners[over[node]].setdefault(node, NOTHING)

    def visit(node: int) -> tuple[int, list[int], list[int]]:
        return node, sorted(partners[node], key=places.__getitem__, reverse=True), router.legs[node][::2]

    stack = [visit(layout.root)]
    while stack:
        check_deadline()
        node, waiting, home = stack[-1]
        if waiting:
            router.carry(node, other := waiting.pop())
            edge = partners[node][other]
            if over[other] == node and partners[other]:
                router.update(node, other, other, edge, edge != NOTHING)
                stack.append(visit(other))
            else:
                router.update(node, other, node, edge, 2)
        elif stack.pop() and stack:
            for neighbour in home:
                router.carry(node, neighbour)
            edge = partners[over[node]][node]
            router.update(node, over[node], over[node], edge, edge != NOTHING)
    return _shared_with_swaps(router.circuit, layout.places)


def _shared_with_swaps(circuit: Ints, places: Ints) -> Ints:
    """Two nodes that also pass each other get one of their two gates then, which costs nothing and is more accurate."""
    keys = np.sort(circuit[:, [FIRST, SECOND]], axis=1) @ (len(places), 1)
    swaps, doubles = (
        np.flatnonzero((circuit[:, KIND] == PAIR) & chosen)[::-1]
        for chosen in (circuit[:, GATE] == 0, (circuit[:, GATE] > 0) & (circuit[:, GATE] % 2 == 0))
    )
    _, passing, meeting = np.intersect1d(keys[swaps], keys[doubles], return_indices=True)
    swaps, doubles = swaps[passing], doubles[meeting]
    circuit[doubles, GATE] -= 1
    circuit[swaps, GATE] = 1 + ((circuit[doubles, GATE] - 1) ^ 2 * (circuit[swaps, FIRST] != circuit[doubles, FIRST]))
    return circuit


def _nodes_above(layout: Layout) -> list[int]:
    """For each tensor the nearest, past any junctions."""
    over = layout.above.tolist()
    for tensor in layout.downward.tolist():
        if over[tensor] >= layout.n:
            over[tensor] = over[over[tensor]]
    return over


def mirrored(circuit: Ints) -> Ints:
    """A tour from its end back to its start, with the same gates."""
    rows, before = circuit[::-1].copy(), np.roll(_centres(circuit), 1)[::-1]
    before[-1:] = circuit[:1, FIRST]
    crossing = rows[:, KIND] == CROSS
    swapping = ~crossing & (rows[:, 4] == 1)
    rows[crossing, 3:5] = rows[crossing, 4:2:-1]
    rows[swapping, 1:3] = rows[swapping, 2:0:-1]
    turned = swapping & (rows[:, GATE] > 0)
    rows[turned, GATE] = 1 + ((rows[turned, GATE] - 1) ^ 2)
    rows[:, 5] = ~crossing & ((before == rows[:, SECOND]) != swapping)
    return rows


def _centres(circuit: Ints) -> Ints:
    """The node that is the centre after each row of a tour."""
    return np.where(
        (circuit[:, KIND] == PAIR) & (circuit[:, 4] != circuit[:, 5]), circuit[:, SECOND], circuit[:, FIRST]
    )


def round_trip(layout: Layout, nodes: Ints | None = None) -> Ints:
    """The centre goes to every node and back to the root. Or else only to `nodes`, and the k-th gets gate k."""
    router, centre = Router(layout), layout.root
    stops = layout.order if nodes is None else nodes
    for number in np.argsort(layout.places[stops]).tolist():
        router.shift(centre, centre := int(stops[number]))
        if nodes is not None:
            router.rows.append([WEIGH, centre, centre, number, 0, 0])
    router.shift(centre, layout.root)
    return router.circuit


def into_a_row(layout: Layout) -> Ints:
    """Brings the nodes one below the other in the layout's order, which leaves the junctions empty beneath them."""
    router, centre = Router(layout), layout.root
    for last, node in itertools.pairwise(layout.order.tolist()):
        check_deadline()
        router.shift(centre, centre := node)
        router.carry(node, last)
    return router.circuit
