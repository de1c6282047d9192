"""A tree of tensors as a value, and plain operations on one."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.state.tree.kernels.readout import contract
from mpsepi.state.tree.layout import LEFT, NOTHING, RIGHT, UP, Layout
from mpsepi.system.deadline import check_deadline


@dataclass(frozen=True, eq=False)
class Tree:
    """Tensor t has the shape `shapes[t]`, and lies in `store` from `starts[t]` on."""

    layout: Layout
    store: Floats
    starts: Ints
    shapes: Ints

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "tensors"}

    @classmethod
    def packed(cls, layout: Layout, store: Floats, shapes: Ints) -> Self:
        """From tensors that lie end to end."""
        return cls(layout, store, np.append(0, shapes.prod(axis=1).cumsum()[:-1]), shapes)

    @classmethod
    def of(cls, layout: Layout, tensors: Sequence[Floats]) -> Self:
        store = np.concatenate([tensor.ravel() for tensor in tensors])
        return cls.packed(layout, store, np.array([tensor.shape for tensor in tensors], dtype=np.int64))

    @classmethod
    def of_product(cls, layout: Layout, table: Floats) -> Self:
        """From independent nodes' `[node, compartment]`."""
        shapes = np.ones((len(layout.below), 3), dtype=np.int64)
        shapes[: layout.n, LEFT] = table.shape[1]
        return cls.packed(layout, np.append(table, np.ones(len(shapes) - layout.n)), shapes)

    @property
    def d(self) -> int:
        return int(self.shapes[0, LEFT])

    @property
    def nbytes(self) -> int:
        return self.store.nbytes

    @property
    def widest(self) -> int:
        return int(self.shapes[:, UP].max())

    @property
    def is_valid(self) -> bool:
        """Whether the two ends of every leg agree, and the store holds it all."""
        layout, shapes = self.layout, self.shapes
        if not layout.is_valid or shapes.shape != (len(layout.below), 3) or shapes.min() < 1:
            return False
        expected = np.append(shapes[:, UP], 1)[layout.below]
        expected[: layout.n, 0] = self.d
        fits = shapes[layout.root, UP] == 1 and shapes.prod(axis=1, dtype=float).sum() == len(self.store)
        return bool(fits and np.array_equal(shapes[:, LEFT:], expected))

    @functools.cached_property
    def tensors(self) -> list[Floats]:
        pairs = zip(self.starts.tolist(), self.shapes.tolist(), strict=True)
        return [self.store[start : start + a * b * c].reshape(a, b, c) for start, (a, b, c) in pairs]

    def mapped(self, matrices: Floats) -> "Tree":
        """After each node has gone through its own `matrices[node, after, before]`, or all through one matrix."""
        n = self.layout.n
        each = np.broadcast_to(matrices, (n, *matrices.shape[-2:]))
        return Tree.of(self.layout, [*map(np.matmul, each, self.tensors), *self.tensors[n:]])

    def total(self, weights: Floats) -> tuple[float, float]:
        """The sign of Σ p(x) Π weights[i, x_i], and the logarithm of its size."""
        return self._contract(weights, np.zeros((0, self.d)))

    def cavities(self, weights: Floats) -> tuple[Floats, float, float]:
        """Before those, for each node the same sum without its own weights, by compartment and up to a factor."""
        return (table := np.zeros((self.layout.n, self.d))), *self._contract(weights, table)

    def _contract(self, weights: Floats, cavities: Floats) -> tuple[float, float]:
        table, layout = np.empty((self.layout.n, self.d)), self.layout
        table[:] = weights
        return contract(self.store, self.starts, self.shapes, layout.below, layout.downward, table, cavities)

    def steps(self, upward: bool) -> list[tuple[int, Floats, int, int]]:
        """Each tensor's number, itself, and the numbers of the two below it."""
        order = self.layout.downward[:: -1 if upward else 1]
        pairs = zip(order.tolist(), self.layout.below[order].tolist(), strict=True)
        return [(number, self.tensors[number], left, right) for number, (left, right) in pairs]

    @functools.cached_property
    def sums(self) -> tuple[list[Floats], list[Floats]]:
        """On the bond above each tensor, the sum over all nodes below it, and over all the others.

        Both lists end with the entry for NOTHING.
        """
        n, ones = self.layout.n, np.ones(self.d)
        rising, falling = ([np.ones(1)] * (len(self.shapes) + 1) for _ in range(2))
        for number, tensor, left, right in self.steps(upward=True):
            rising[number] = tensor @ rising[right] @ (ones if number < n else rising[left])
        for number, tensor, left, right in self.steps(upward=False):
            rest = np.tensordot(falling[number], tensor, 1)
            falling[left], falling[right] = rest @ rising[right], (ones if number < n else rising[left]) @ rest
        falling[NOTHING] = np.ones(1)
        return rising, falling


def normalised(tree: Tree) -> tuple[Tree, float, float]:
    """The tree divided by its sum, then the sum's sign and the logarithm of its size.

    The factor is spread over the tensors, so that partial sums neither overflow nor underflow.
    """
    tensors, rising, log_size = list(tree.tensors), [np.ones(1)] * (len(tree.shapes) + 1), 0.0
    for number, tensor, left, right in tree.steps(upward=True):
        closed = tensor @ rising[right]
        total = closed.sum(axis=1) if number < tree.layout.n else closed @ rising[left]
        if not 0 < (size := np.abs(total).max()) < np.inf:
            return tree, 0.0, -np.inf
        tensors[number], rising[number], log_size = tensor / size, total / size, log_size + np.log(size)
    tensors[tree.layout.root] *= (sign := float(rising[tree.layout.root][0]))
    return Tree.of(tree.layout, tensors), sign, float(log_size)


def with_marginal_channel(tree: Tree) -> Tree:
    """The same distribution with one more index on every bond above size 1, as for an MPS."""
    entering, leaving = [], []
    for lower, upper in zip(*tree.sums, strict=True):
        rest = np.eye(len(upper)) - np.outer(lower, upper) / (upper @ lower) if len(upper) > 1 else np.zeros((0, 1))
        entering.append(np.vstack([upper / (upper @ lower), rest]))
        leaving.append(np.column_stack([lower, rest if len(upper) > 1 else rest.T]))
    tensors = list(tree.tensors)
    for number, tensor, left, right in tree.steps(upward=False):
        check_deadline()
        tensor = np.tensordot(entering[number], tensor, 1) @ leaving[right]
        tensors[number] = tensor if number < tree.layout.n else leaving[left].T @ tensor
    return Tree.of(tree.layout, tensors)


def weighted_sum(weights: Sequence[float], parts: Sequence[Tree]) -> Tree:
    """Of trees with one layout. Bonds add."""
    layout, sizes = parts[0].layout, np.array([part.shapes for part in parts])
    is_bond = np.column_stack([layout.above, layout.below]) != NOTHING
    firsts = (sizes.cumsum(axis=0) - sizes) * is_bond
    shapes = firsts[-1] + sizes[-1]
    total = Tree.packed(layout, np.zeros(shapes.prod(axis=1).sum()), shapes)
    for weight, part, corners in zip(weights, parts, firsts.tolist(), strict=True):
        check_deadline()
        for number, (tensor, (a, b, c)) in enumerate(zip(part.tensors, corners, strict=True)):
            block = total.tensors[number][a:, b:, c:][: len(tensor), : tensor.shape[LEFT], : tensor.shape[RIGHT]]
            block += tensor * (weight if number == layout.root else 1.0)
    return total
