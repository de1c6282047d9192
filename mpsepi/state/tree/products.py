"""The entrywise product of two trees with one layout, whose own tensors would be too large to form.

It is a distribution times a likelihood, so everything here is divided by the product's sum. A *view* of the nodes on
one side of a bond is `[k, first's bond, second's bond]`: row 0 is their sum, and the others are functions of them.
"""

from typing import NamedTuple

import numpy as np

from mpsepi.errors import TooCostly, named, setting
from mpsepi.machine import Floats, require_memory
from mpsepi.model.factors import Evidence, Group
from mpsepi.state.mps.kernels.sweep import robust_svd
from mpsepi.state.mps.truncation import Truncation, centred_basis, metric_for_counts, moment_basis
from mpsepi.state.mps.weighing import last_change
from mpsepi.state.tree.layout import LEFT, RIGHT, UP, Layout
from mpsepi.state.tree.tensors import Tree, normalised
from mpsepi.system.deadline import check_deadline

_SPARE_DIRECTIONS = 8
_NONSENSE = 1.0  # A conditional probability this far below 0 shows that the evidence's own was noise.
_MOST_WORK = 5e9  # Multiplications for one view of one tensor.
_WHAT = "Combining this tree of tensors with the evidence"


class Weighed(NamedTuple):
    """As for an MPS: the distribution given the evidence, if any, and its probability as sign · exp(log_size)."""

    tree: Tree | None
    sign: float
    log_size: float
    discarded: float = 0.0
    saturated: bool = False


class Product:
    """Its sum is sign · exp(log_size), and `marginals` mean nothing if that is 0. Forming it uses it up."""

    def __init__(self, first: Tree, second: Tree) -> None:
        self._first, self._second, self._n, d = first, second, first.layout.n, first.d
        self._rising, self._falling = ([np.ones((1, 1, 1))] * (len(first.shapes) + 1) for _ in range(2))
        self._own, self._scales = [np.eye(d)[None]] * self._n, np.ones(len(first.shapes))
        self.marginals, self.sign, self.log_size = np.zeros((self._n, d)), 0.0, 0.0
        for number, _, left, right in first.steps(upward=True):
            view = self._view(number, left, right, UP)
            if not 0 < (size := np.abs(view).max()) < np.inf:
                self.log_size = -np.inf
                return
            self._rising[number], self._scales[number] = view / size, size
        self.sign, self.log_size = float(self._rising[first.layout.root].item()), float(np.log(self._scales).sum())
        for number, _, left, right in first.steps(upward=False):
            for leg, below in ((LEFT, left), (RIGHT, right)):
                if below >= 0:
                    self._falling[below] = (view := self._view(number, left, right, leg)) / np.abs(view).max()
            if number < self._n:
                self.marginals[number] = (row := self._view(number, left, right, LEFT)[0].diagonal()) / row.sum()

    def _view(self, number: int, left: int, right: int, leg: int) -> Floats:
        """On one leg of a tensor, from all pairs of rows of the views on the other two."""
        check_deadline()
        views = [
            self._falling[number],
            self._own[number] if number < self._n else self._rising[left],
            self._rising[right],
        ]
        one, two = (each for each in range(3) if each != leg)
        a = self._first.tensors[number].transpose(leg, two, one) @ views[one][:, None]
        b = views[two][:, None] @ self._second.tensors[number].transpose(leg, two, one)
        both = a.reshape(-1, a[0, 0].size) @ b.reshape(-1, b[0, 0].size).T
        return both.reshape(*a.shape[:2], *b.shape[:2]).swapaxes(1, 2).reshape(-1, a.shape[1], b.shape[1])

    def with_changed(self, nodes: list[int], first: tuple[int, ...], second: tuple[int, ...]) -> float:
        """Summed over the rest, with these nodes in the compartments `first` in one tree and `second` in the other."""
        layout, unit, waiting, former = self._first.layout, np.eye(self._first.d), set(nodes), dict[int, Floats]()
        for node, x, y in zip(nodes, first, second, strict=True):
            self._own[node] = np.outer(unit[x], unit[y])[None]
        while True:
            waiting.remove(top := max(waiting, key=layout.places.__getitem__))
            former[top] = self._rising[top]
            self._rising[top] = self._view(top, layout.below[top, 0], layout.below[top, 1], UP) / self._scales[top]
            if not waiting:
                break
            waiting.add(int(layout.above[top]))
        ratio = np.vdot(self._rising[top], self._falling[top]) / np.vdot(former[top], self._falling[top])
        for number, view in former.items():
            self._rising[number] = view
        for node in nodes:
            self._own[node] = unit[None]
        return float(ratio)

    def formed(self, limit: Truncation) -> Weighed:
        """As one tree, at whatever bond the cutoff needs, up to the limit's. The marginals are kept exactly."""
        metric, d = limit.metric or metric_for_counts(self.marginals), self._first.d
        bases = np.array([centred_basis(np.append(1, row[1:]), metric) for row in self.marginals])
        self._own, back = (
            list((bases[:, 0] @ moment_basis(d)[0])[..., None] * np.eye(d)),
            moment_basis(d)[1] @ bases[:, 1],
        )
        bond = min(16 + self._first.widest, limit.max_bond)
        while True:
            self._require_means(bond + _SPARE_DIRECTIONS)
            self._up(bond + _SPARE_DIRECTIONS, None, metric.cap)
            self._down(bond + _SPARE_DIRECTIONS, limit.cutoff / 30, metric.cap)
            tree, discarded, saturated = self._up(bond, limit.cutoff, metric.cap)
            if not saturated or bond >= limit.max_bond:
                return Weighed(tree.mapped(back), self.sign, self.log_size, discarded, saturated)
            bond = min(2 * bond, limit.max_bond)

    def _require_means(self, bond: int) -> None:
        first, second = self._first.shapes.astype(float), self._second.shapes.astype(float)
        kept = np.minimum(sizes := first * second, bond)
        kept[: self._n, LEFT] = self._first.d
        views = (kept.prod(axis=1)[:, None] / kept * sizes).max(axis=1)
        remedy = f"Raise {named('tol')}, count in a smaller group, or use {setting('method', 'mps')}."
        require_memory(24 * ((kept * sizes).sum() + kept.prod(axis=1).sum() + 2 * views.max()), _WHAT, remedy)
        if (views * first[:, RIGHT] * second[:, LEFT]).max() > _MOST_WORK:
            raise TooCostly(f"{_WHAT} would take too long. {remedy}")

    def _up(self, bond: int, cutoff: float | None, cap: float) -> tuple[Tree, float, bool]:
        """Without a cutoff, it chooses by size in the two trees' own gauge, and its tree is of no use."""
        tensors, discarded, saturated = list(self._first.tensors), 0.0, False
        for number, _, left, right in self._first.steps(upward=True):
            grown, width = self._view(number, left, right, UP), len(self._rising[right])
            self._rising[number], tensor, lost, full = _cut(grown, self._falling[number], bond, cutoff, cap)
            tensors[number], discarded, saturated = (
                tensor.reshape(len(tensor), -1, width),
                discarded + lost,
                saturated or full,
            )
        return Tree.of(self._first.layout, tensors), discarded, saturated

    def _down(self, bond: int, cutoff: float, cap: float) -> None:
        for number, _, left, right in self._first.steps(upward=False):
            for leg, below in ((LEFT, left), (RIGHT, right)):
                if below >= 0:
                    grown = self._view(number, left, right, leg)
                    self._falling[below] = _cut(grown, self._rising[below], bond, cutoff, cap)[0]


def _cut(
    grown: Floats, opposite: Floats, bond: int, cutoff: float | None, cap: float
) -> tuple[Floats, Floats, float, bool]:
    """The rows of a view that covary most with the opposite one; the tensor that leads back; and what was lost."""
    rows, tests = grown.reshape(len(grown), -1), opposite.reshape(len(opposite), -1)
    rows = rows / (rows[0] @ tests[0])
    column = rows @ tests[0]
    centred = rows[1:] - column[1:, None] * rows[0]
    covariance = centred if cutoff is None else centred @ tests[1:].T
    directions, values = robust_svd(covariance)[:2] if covariance.size else (centred[:, :0], np.zeros(0))
    wanted = min(int((values > (cutoff or 0.0)).sum()), rows.shape[1] - 1)
    kept = min(wanted, bond - 1)
    excess = np.ones(kept) if cutoff is None else np.maximum(values[:kept] / cap, 1)
    tensor = np.vstack([column, np.pad((directions[:, :kept] * excess).T, ((0, 0), (1, 0)))])
    view = np.vstack([rows[:1], (directions[:, :kept] / excess).T @ centred]).reshape(-1, *grown.shape[1:])
    return view, tensor, float((values[kept:] ** 2).sum()), kept < wanted


def node_weights(evidence: Evidence, n: int, d: int) -> Floats:
    """`[node, compartment]`, of the evidence on single nodes."""
    table = np.ones((n, d))
    table[evidence.nodes] = evidence.weights
    return table


def scaled(tree: Tree, weights: Floats) -> Tree:
    return tree.mapped(weights[:, None] * np.eye(tree.d))


def weigh_tree(tree: Tree, evidence: Evidence, limit: Truncation) -> Weighed:
    """Exact for single nodes. Each group multiplies the bonds, which are then cut back."""
    found = Weighed(*normalised(scaled(tree, node_weights(evidence, tree.layout.n, tree.d))))
    for group in evidence.groups if found.sign else ():
        assert found.tree is not None
        product = Product(found.tree, counting_tree(group, tree.layout))
        sign, log_size = found.sign * product.sign, found.log_size + product.log_size
        if not sign or not product.marginals.min() > -_NONSENSE:
            return Weighed(None, sign, log_size)
        new = product.formed(limit)
        found = Weighed(new.tree, sign, log_size, found.discarded + new.discarded, found.saturated or new.saturated)
    return found if found.sign > 0 else found._replace(tree=None)


def counting_tree(group: Group, layout: Layout) -> Tree:
    """A group's likelihood as a tree whose bonds carry the count below them, up to where more makes no difference."""
    mask, weights = np.array(group.mask, dtype=np.int64), np.array(group.weights)
    if last_change(weights[::-1]) < last_change(weights):  # Counting the others takes smaller bonds.
        mask, weights = 1 - mask, weights[::-1]
    top, inside = last_change(weights), np.zeros(len(layout.below), dtype=np.int64)
    inside[list(group.nodes)] = 1
    running = np.append(0, inside[layout.downward].cumsum())
    members, closing = running[layout.ends] - running[layout.places], len(group.nodes)
    sizes = np.append(np.where(members < closing, np.minimum(members, top) + 1, 1), 1)
    size = 16.0 * len(mask) * (sizes[:-1] * sizes[layout.below].prod(axis=1, dtype=float)).sum()
    require_memory(size, _WHAT, f"Count in a smaller group, or use {setting('method', 'mps')}.")
    tensors, last = [], layout.downward[np.flatnonzero(members[layout.downward] == closing)[-1]]
    for number, (left, right) in enumerate(layout.below.tolist()):
        own = mask * inside[number] if number < layout.n else np.arange(sizes[left])
        counts = np.minimum(own[:, None] + np.arange(sizes[right]), top)
        tensors.append(weights[counts][None] if number == last else np.eye(sizes[number])[:, counts])
    return Tree.of(layout, tensors)
