"""The shape of a tree of tensors, and the choice of one for a network."""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from mpsepi.machine import Ints
from mpsepi.model import csgraph

UP, LEFT, RIGHT = range(3)
NOTHING = -1
_FEW_LEAVES = 2


@dataclass(frozen=True, eq=False)
class Layout:
    """`below[tensor]` are the tensors on its left and right legs. The `root` is one of the `n` nodes."""

    n: int
    root: int
    below: Ints

    @classmethod
    def of_path(cls, order: Ints) -> Self:
        below = np.full((len(order), 2), NOTHING)
        below[order[:-1], 1] = order[1:]
        return cls(len(order), int(order[0]), below)

    @classmethod
    def of_tree(cls, parents: Ints) -> Self:
        """A node's branches hang from a row of junctions, and its leaves form a row."""
        n, root = len(parents), int(parents.argmin())
        below, children = [[NOTHING, NOTHING] for _ in range(n)], [list[int]() for _ in range(n)]
        for node, parent in enumerate(parents.tolist()):
            if node != root:
                children[parent].append(node)
        for node, own in enumerate(children):
            branches, leaves = [each for each in own if children[each]], [each for each in own if not children[each]]
            # A few leaves go above the last branch, which saves a junction.
            last = leaves + ([branches.pop()] if branches and len(leaves) <= _FEW_LEAVES else [])
            for branch in branches:
                below[node][1], node = len(below), len(below)
                below.append([branch, NOTHING])
            for each in last:
                below[node][1], node = each, each
        return cls(n, root, np.array(below, dtype=np.int64))

    @functools.cached_property
    def downward(self) -> Ints:
        """The tensors in depth-first order, each before those below it."""
        below, found, waiting = self.below.tolist(), [], [self.root]
        while waiting:
            found.append(tensor := waiting.pop())
            waiting += [each for each in below[tensor][::-1] if each != NOTHING]
        return np.array(found, dtype=np.int64)

    @functools.cached_property
    def places(self) -> Ints:
        """Of each tensor in that order."""
        return np.argsort(self.downward)

    @functools.cached_property
    def ends(self) -> Ints:
        """The place after the last of those below each tensor."""
        ends, below = [*(self.places + 1).tolist(), 0], self.below.tolist()
        for tensor in self.downward[::-1].tolist():
            ends[tensor] = max(ends[tensor], ends[below[tensor][0]], ends[below[tensor][1]])
        return np.array(ends[:-1])

    def meetings(self, pairs: Ints) -> Ints:
        """For rows of two different tensors, the lowest one that is, or is above, both."""
        first, last = np.sort(self.places[pairs], axis=1).T
        least, found, levels = self.places[self.above[self.downward]], first.copy(), np.frexp(last - first)[1] - 1
        for level in range(levels.max(initial=0) + 1):  # `least` holds the minima over 2^level places.
            chosen, span = levels == level, 2**level
            found[chosen] = np.minimum(least[first[chosen] + 1], least[last[chosen] + 1 - span])
            least = np.minimum(least[:-span], least[span:])
        return self.downward[found]

    @property
    def order(self) -> Ints:
        """The nodes in that order."""
        return self.downward[self.downward < self.n]

    @functools.cached_property
    def above(self) -> Ints:
        above, (tensors, legs) = np.full(len(self.below), NOTHING), np.nonzero(self.below != NOTHING)
        above[self.below[tensors, legs]] = tensors
        return above

    @property
    def is_valid(self) -> bool:
        """Whether it is one tree, with a compartment on every node's left leg."""
        linked = np.append(self.below[self.below != NOTHING], self.root)
        once = np.array_equal(np.sort(linked), np.arange(len(self.below)))
        plain = 0 <= self.root < self.n <= len(self.below) and (self.below[: self.n, 0] == NOTHING).all()
        return bool(once and plain and len(self.downward) == len(self.below))

    def renumbered(self, numbers: Ints) -> "Layout":
        """With node i as node `numbers[i]`."""
        new, below = np.concatenate([numbers, np.arange(self.n, len(self.below)), [NOTHING]]), self.below.copy()
        below[new[:-1]] = new[self.below]
        return Layout(self.n, int(numbers[self.root]), below)


def spanning_tree(coupling: sparse.csr_array) -> Ints:
    """Each node's parent in a heaviest one. Of equal edges those nearer the root win, so that a clique becomes a star.

    A component begins at a node of least degree, and hangs on the one before.
    """
    n, edges = coupling.shape[0], sparse.triu(coupling, format="coo")
    labels = csgraph.connected_components(coupling, directed=False)[1]
    by_degree = np.argsort(np.diff(coupling.indptr), kind="stable")
    roots = by_degree[np.unique(labels[by_degree], return_index=True)[1]]
    depths = csgraph.dijkstra(coupling, indices=roots, unweighted=True, min_only=True)
    ranks = np.argsort(np.lexsort((depths[edges.row] + depths[edges.col], -edges.data))) + 1.0
    forest = sparse.coo_array(csgraph.minimum_spanning_tree(sparse.csr_array((ranks, (edges.row, edges.col)), (n, n))))
    ends = np.append(forest.row, roots[:-1]), np.append(forest.col, roots[1:])
    joined = sparse.csr_array((np.ones(n - 1), ends), (n, n))
    return np.maximum(csgraph.breadth_first_order(joined, roots[0], False)[1], NOTHING).astype(np.int64)
