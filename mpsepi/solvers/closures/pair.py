"""The pair closure: two neighbours of a node are independent, given that node.

    k ── i ── j        P(k in a, i in s, j in t) ≈ P(k in a | i in s) · P(i in s, j in t)

So an edge's table follows that edge's own terms exactly, while each end also moves at the mean rate that its other
neighbours induce. The conditional probability is read from the table of k and i alone. It therefore lies in [0, 1]
whatever the rounding, and where it is 0/0 any value will do, because it multiplies a probability of 0.

After the nodes' table, `y` holds the edges' tables `[first end's compartment, second end's, edge]`. A half-edge is an
edge as one of its ends sees it: all the first ends, then all the second.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping

import numpy as np
from scipy import sparse

from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats, Ints
from mpsepi.solvers.closures.equations import Equations, Rates, block, induced_moves

_TINY = 1e-300


def edges_of(terms: Terms) -> Ints:
    """`[edge, end]`: the pairs that some term joins, once each, with the lower node first and in ascending order."""
    return np.column_stack(sparse.triu(terms.coupling, format="csr").sorted_indices().nonzero()).astype(np.int64)


class PairClosure(Equations):
    """`edges` are laid out as by `edges_of`, and may include more than the terms join."""

    def __init__(self, terms: Terms, edges: Ints) -> None:
        super().__init__(terms)
        self._count, self._ends, self._keys = len(edges), edges.T.ravel(), edges @ (self.n, 1)
        self._weights: dict[tuple[int, int], Floats] = defaultdict(lambda: np.zeros(2 * self._count))
        for move, by, nodes, neighbours, rates in induced_moves(terms):
            self._weights[self.moves.index(move), by] += self._by_half_edge(nodes, neighbours, rates)
        self._induced = sorted({number for number, _ in self._weights})
        for (before, after), other in itertools.product(self.moves, range(self.d)):
            self.jumps += [self._jump((before, other), (after, other)), self._jump((other, before), (other, after))]
        within: dict[tuple[tuple[int, ...], ...], Floats] = defaultdict(lambda: np.zeros(self._count))
        for term in terms.pairs:
            forward, backward = self._by_half_edge(term.nodes[:, 0], term.nodes[:, 1], term.rates).reshape(2, -1)
            within[term.before, term.after] += forward
            within[term.before[::-1], term.after[::-1]] += backward
        self.jumps += [self._jump(*change) for change in within]
        self._within, self._own_by_half_edge = list(within.values()), self.own[:, self._ends]

    def _by_half_edge(self, nodes: Ints, neighbours: Ints, rates: Floats) -> Floats:
        edges = self._keys.searchsorted(np.minimum(nodes, neighbours) * self.n + np.maximum(nodes, neighbours))
        return _sums(edges + self._count * (nodes > neighbours), rates, 2 * self._count)

    def _jump(self, before: tuple[int, ...], after: tuple[int, ...]) -> tuple[slice, slice]:
        source, target = (block(s * self.d + t, self._count, self.d * self.n) for s, t in (before, after))
        return source, target

    def for_entries(self, levels: Floats) -> Floats:
        return np.append(super().for_entries(levels), np.repeat(np.minimum.outer(levels, levels), self._count))

    def tables(self, y: Floats) -> list[Floats]:
        return [self.nodes(y), y[self.d * self.n :].reshape(self.d**2, self._count)]

    def pulsed(self, y: Floats, matrices: Floats) -> Floats:
        first, second = matrices[self._ends.reshape(2, self._count)]
        tables = y[self.d * self.n :].reshape(self.d, self.d, self._count)
        return np.append(super().pulsed(y, matrices), np.einsum("eas,ebt,ste->abe", first, second, tables))

    def rates(self, y: Floats) -> Rates:
        pressures = {}
        for number in self._induced:
            rows = np.maximum(self._rows(y, number), 0)
            pressures[number] = self._weighted(rows, number) / (rows.sum(axis=0) + _TINY)
        return self._spread(pressures, self.own, self._own_by_half_edge) + self._within

    def response(self, y: Floats, noise: Floats) -> Callable[[Floats], Rates]:
        parts = {}
        for number in self._induced:
            rows = self._rows(y, number)
            counted, rows = rows >= 0, np.maximum(rows, 0)
            total = rows.sum(axis=0)
            pressure = self._weighted(rows, number) / (total + _TINY)
            parts[number] = counted, pressure, np.maximum(total, self._rows(noise, number).min(axis=0))
        nothing = np.zeros(self.own.shape), np.zeros(self._own_by_half_edge.shape)
        fixed = [np.zeros(self._count)] * len(self._within)

        def along(vector: Floats) -> Rates:
            pressures = {}
            for number, (counted, pressure, total) in parts.items():
                rows = self._rows(vector, number) * counted
                pressures[number] = (self._weighted(rows, number) - pressure * rows.sum(axis=0)) / total
            return self._spread(pressures, *nothing) + fixed

        return along

    def _rows(self, y: Floats, number: int) -> Floats:
        """`[neighbour's compartment, half-edge]`, with the node itself where this move begins."""
        tables, before = y[self.d * self.n :].reshape(self.d, self.d, self._count), self.moves[number][0]
        return np.concatenate([tables[before], tables[:, before]], axis=1)

    def _weighted(self, rows: Floats, number: int) -> Floats:
        first, *rest = (weights * rows[by] for (move, by), weights in self._weights.items() if move == number)
        return sum(rest, first)

    def _spread(self, pressures: Mapping[int, Floats], own: Floats, own_by_half_edge: Floats) -> list[Floats]:
        """The rates of the nodes' moves, first in their own table and then in their edges'."""
        at_nodes, at_half_edges = list(own), list(own_by_half_edge)
        for number, pressure in pressures.items():
            total, others = self._totals(pressure)
            at_nodes[number], at_half_edges[number] = own[number] + total, own_by_half_edge[number] + others
        return at_nodes + [end for rates in at_half_edges for end in list(rates.reshape(2, self._count)) * self.d]

    def _totals(self, values: Floats) -> tuple[Floats, Floats]:
        """The sum at each node, and for each half-edge the sum over that node's other half-edges.

        Subtracting a half-edge that dominates its node would leave only rounding, so there the rest is summed afresh.
        """
        sizes = np.abs(values)
        dominant = np.flatnonzero(sizes > 0.75 * _sums(self._ends, sizes, self.n)[self._ends])
        minor, nodes = values.copy(), self._ends[dominant]
        minor[dominant] = 0
        total = _sums(self._ends, minor, self.n)
        rest = total[nodes]
        total[nodes] += values[dominant]
        others = total[self._ends] - values
        others[dominant] = rest
        return total, others


def _sums(groups: Ints, values: Floats, count: int) -> Floats:
    return np.asarray(np.bincount(groups, values, count), dtype=float)
