"""A distribution held as a tree of tensors, in any gauge. All its entries sum to 1."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence
from mpsepi.state.mps.storage import (
    MOST_BITS_FOR_DENSE,
    NEGATIVE_MASS_SAMPLES,
    NONSENSE,
    ROUNDING,
    SHARE_OF_ERROR,
    MPSStorage,
    log_sizes,
)
from mpsepi.state.mps.truncation import Truncation
from mpsepi.state.mps.weighing import is_ruled_out
from mpsepi.state.storage import Storage
from mpsepi.state.tree import sums
from mpsepi.state.tree.conversion import to_mps
from mpsepi.state.tree.layout import Layout
from mpsepi.state.tree.products import Weighed, node_weights, weigh_tree
from mpsepi.state.tree.tensors import Tree, weighted_sum
from mpsepi.state.tree.working import compressed

_SAMPLES_AT_ONCE = 2048
_CUT_SHARE, _MOST_GROWTH = 1e-3, 64


class TreeStorage:
    """A `Storage`, which `ReadsPairs`."""

    def __init__(self, tree: Tree) -> None:
        self.tree, self._n, self._d = tree, tree.layout.n, tree.d

    @classmethod
    def of(cls, storage: Storage) -> Self:
        """Any other storage goes through its MPS."""
        if isinstance(storage, cls):
            return storage
        mps = storage.as_mps()
        return cls(Tree.of(Layout.of_path(mps.order), [mps.tensors[site] for site in mps.site_of]))

    @property
    def order(self) -> Ints:
        """That of `as_mps`."""
        return self.tree.layout.order

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.tree,)

    def __str__(self) -> str:
        return f"a tree of bond {self.tree.widest}"

    @functools.cached_property
    def _table(self) -> Floats:
        table = self.tree.cavities(np.ones(self._d))[0]
        return np.asarray(table / table.sum(axis=1, keepdims=True))

    def marginals(self) -> Floats:
        return self._table.copy()

    def joint(self, nodes: Ints) -> Floats:
        return sums.joint_table(self.tree, nodes)

    def counts(self, nodes: Ints, mask: Floats) -> Floats:
        return sums.count_chances(self.tree, nodes, mask)

    def covariances(self, ends: Ints, first: Floats, second: Floats) -> Floats:
        found, places = np.zeros(len(ends)), self.tree.layout.places[ends]
        centred = [mask - (self._table @ mask)[:, None] for mask in (first, second)]
        for way in (1, -1):
            if (chosen := way * places[:, 0] < way * places[:, 1]).any():
                found[chosen] = sums.covariances(self.tree, ends[chosen, ::way], *centred[::way])
        return found

    def mapped(self, matrices: Floats) -> Self:
        return type(self)(self.tree.mapped(matrices))

    def renumbered(self, numbers: Ints) -> Self:
        """With node i as node `numbers[i]`."""
        tensors = self.tree.tensors
        moved = [*(tensors[old] for old in np.argsort(numbers)), *tensors[self._n :]]
        return type(self)(Tree.of(self.tree.layout.renumbered(numbers), moved))

    def combined(self, weights: Sequence[float], others: Sequence[Self], limit: Truncation) -> Self:
        return type(self)(compressed(weighted_sum(weights, [part.tree for part in (self, *others)]), limit))

    @functools.cached_property
    def _mps(self) -> MPSStorage:
        return MPSStorage(self.order, to_mps(self.tree))

    def as_mps(self) -> MPSStorage:
        return self._mps

    def arrays(self) -> dict[str, Any]:
        tree = self.tree
        return {"root": tree.layout.root, "below": tree.layout.below, "shapes": tree.shapes, "numbers": tree.store}

    @classmethod
    def from_arrays(cls, n: int, d: int, root: int, below: Ints, shapes: Ints, numbers: Floats) -> Self:
        below, shapes = (np.array(each, dtype=np.int64).reshape(-1, k) for each, k in ((below, 2), (shapes, 3)))
        tree = Tree.packed(Layout(n, int(root), below), np.array(numbers, dtype=float).ravel(), shapes)
        if not tree.is_valid or tree.d != d:
            raise ValueError("a state does not fit its nodes")
        return cls(tree)

    def dense(self) -> Floats:
        return np.ascontiguousarray(self.joint(np.arange(self._n)))

    def _weighed(self, evidence: Evidence, error: float) -> Weighed:
        """A junction costs its bond's fourth power, so a group's product is cut sooner than on an MPS."""
        cutoff = max(ROUNDING / 100, _CUT_SHARE * error)
        return weigh_tree(self.tree, evidence, Truncation(self.tree.widest + _MOST_GROWTH, cutoff, None))

    def chance(self, evidence: Evidence, error: float) -> tuple[float, float]:
        """No product is formed for the last group."""
        if not evidence.groups:
            return self.tree.total(node_weights(evidence, self._n, self._d))
        *others, last = evidence.groups
        given = self._weighed(Evidence(evidence.nodes, evidence.weights, tuple(others)), error)
        if given.tree is None:
            return given.sign, given.log_size
        chance = sums.count_chances(given.tree, np.array(last.nodes), np.array(last.mask)) @ last.weights
        return float(np.sign(chance)), given.log_size + float(np.log(abs(chance))) if chance else -np.inf

    def condition(self, evidence: Evidence, error: float) -> tuple[Self | None, float]:
        if (weighed := self._weighed(evidence, error)).tree is None or self._is_noise(evidence, error):
            return None, weighed.log_size
        given = type(self)(weighed.tree)
        return given if given._table.min() > -NONSENSE else None, weighed.log_size

    def _is_noise(self, evidence: Evidence, error: float) -> bool:
        """Whether what is seen at some node, given none or all of what is seen elsewhere, cannot be told from 0."""
        weights, noise = node_weights(evidence, self._n, self._d), max(ROUNDING, SHARE_OF_ERROR * error)
        tables = np.array([self._table, self.tree.cavities(weights)[0]])
        if self.tree.widest == 1 or (abs((tables * weights).sum(2)) <= noise * abs(tables.sum(2))).any():
            return self.tree.widest > 1
        given = tables[1] * weights / (tables[1] * weights).sum(1, keepdims=True)
        return any(is_ruled_out(group, given, noise) for group in evidence.groups)

    def sample(self, count: int, random: np.random.Generator) -> Ints:
        drawn = np.zeros((count, self._n), dtype=np.int16)
        for part in np.array_split(drawn, -(-count // _SAMPLES_AT_ONCE)):
            for node, _, column in sums.walk(self.tree, len(part), random, False):
                part[:, node] = column
        return drawn

    def negative_mass(self) -> float:
        """Exact for small states, else a seeded estimate as for an MPS."""
        if self._n * np.log2(self._d) <= MOST_BITS_FOR_DENSE:
            return float(np.maximum(-self.dense(), 0).sum())
        walk = sums.walk(self.tree, NEGATIVE_MASS_SAMPLES, np.random.default_rng(0), True)
        return float(np.expm1(np.minimum(sum(log_sizes(chances) for _, chances, _ in walk), 700)).mean() / 2)
