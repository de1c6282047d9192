"""The form that every closure has: probability jumps between the entries of small tables.

    dy/dt = G(y) y

`y` is flat. It opens with the nodes' table `[compartment, node]`. G is a generator that acts within one node's or one
edge's entries, so totals are kept. All that couples the tables is in its rates.
"""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats, Ints

Move = tuple[int, int]  # A node's compartment before and after.
Rates = Sequence[Floats]  # For each jump, its rate at every node or edge.


class InducedMove(NamedTuple):
    """One end of a two-node term: `nodes[k]` makes the move at `rates[k]` while `neighbours[k]` is in `by`."""

    move: Move
    by: int
    nodes: Ints
    neighbours: Ints
    rates: Floats


def induced_moves(terms: Terms) -> Iterator[InducedMove]:
    for term in terms.pairs:
        for end, other in ((0, 1), (1, 0)):
            if (move := (term.before[end], term.after[end]))[0] != move[1]:
                yield InducedMove(move, term.before[other], term.nodes[:, end], term.nodes[:, other], term.rates)


def block(number: int, length: int, offset: int = 0) -> slice:
    return slice(offset + number * length, offset + (number + 1) * length)


class Equations(abc.ABC):
    """`jumps` are the slices of `y` that probability leaves and enters. The first are the nodes' `moves`.

    `own[move, node]` are the spontaneous rates. A negative probability, from rounding or from a truncated start, is
    carried along but induces nothing: it would otherwise grow like an epidemic.
    """

    def __init__(self, terms: Terms) -> None:
        self.terms, self.n, self.d = terms, terms.space.n, terms.space.d
        spontaneous = [(term.before[0], term.after[0]) for term in terms.own]
        self.moves = sorted({*spontaneous, *(induced.move for induced in induced_moves(terms))})
        self.own = np.zeros((len(self.moves), self.n))
        for move, term in zip(spontaneous, terms.own, strict=True):
            self.own[self.moves.index(move)] += np.bincount(term.nodes[:, 0], term.rates, self.n)
        self.jumps = [(block(before, self.n), block(after, self.n)) for before, after in self.moves]

    @abc.abstractmethod
    def rates(self, y: Floats) -> Rates:
        """Those of G(y)."""

    @abc.abstractmethod
    def response(self, y: Floats, noise: Floats) -> Callable[[Floats], Rates]:
        """The derivative of `rates` along a vector. It stays moderate where entries are below their `noise`."""

    def for_entries(self, levels: Floats) -> Floats:
        """From a number for each compartment, the least of those that each entry of `y` concerns."""
        return np.repeat(levels, self.n)

    def nodes(self, y: Floats) -> Floats:
        """The view `[compartment, node]`."""
        return y[: self.d * self.n].reshape(self.d, self.n)

    def tables(self, y: Floats) -> list[Floats]:
        """Views of all of `y`, in which each column is a distribution."""
        return [self.nodes(y)]

    def pulsed(self, y: Floats, matrices: Floats) -> Floats:
        """After each node has moved on its own by `[node, after, before]`. One average node moves by their mean."""
        own = matrices if len(matrices) == self.n else matrices.mean(axis=0, keepdims=True)
        return np.asarray(np.einsum("nab,bn->an", own, self.nodes(y)).ravel())

    def flow(self, rates: Rates, y: Floats) -> Floats:
        """G y."""
        change = np.zeros_like(y)
        for (source, target), rate in zip(self.jumps, rates, strict=True):
            flux = rate * y[source]
            change[source] -= flux
            change[target] += flux
        return change

    def generator(self, rates: Rates, size: int) -> sparse.csc_array:
        """G itself, which is block diagonal but for the order of its entries."""
        sources, targets = (np.r_[tuple(ends)] for ends in zip(*self.jumps, strict=True))
        values = np.concatenate(rates)
        gains = sparse.csc_array((values, (targets, sources)), shape=(size, size))
        return gains - sparse.diags_array(np.bincount(sources, values, size), format="csc")
