"""A distribution in which groups of nodes are independent, each held in a storage of its own."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, overload

import numpy as np

from mpsepi.accuracy import Accuracy
from mpsepi.errors import counted
from mpsepi.generator.order import positions
from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence, Group
from mpsepi.model.labels import Nodes, Space
from mpsepi.state.base import State
from mpsepi.state.dense import DenseStorage
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.mps.truncation import Truncation
from mpsepi.state.sampled.samples import Packed, pack, packed_shape
from mpsepi.state.sampled.storage import GROUPS, MOST_BYTES, SampledStorage
from mpsepi.state.storage import Storage

_MOST_MERGED = 2**20  # Configurations up to which dense parts that evidence ties together stay dense.
_MORE_SAMPLES, _ENTRIES_AT_ONCE = 4, 2**22
_SAME = 1e-12  # Values this close, relatively, differ only by rounding.


@dataclass(frozen=True, eq=False)
class Partition:
    """`members` lists the nodes part by part, and part k begins at `starts[k]`. The last start is their number."""

    members: Ints
    starts: Ints

    @classmethod
    def of(cls, parts: Sequence[Ints]) -> Self:
        return cls(np.concatenate(parts), np.cumsum([0, *map(len, parts)]))

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, part: int) -> Ints:
        return self.members[self.starts[part] : self.starts[part + 1]]

    def __iter__(self) -> Iterator[Ints]:
        return map(self.__getitem__, range(len(self)))

    @functools.cached_property
    def sizes(self) -> Ints:
        return np.diff(self.starts)

    @functools.cached_property
    def places(self) -> Ints:
        """Each node's index in `members`."""
        return positions(self.members)

    @functools.cached_property
    def part_of(self) -> Ints:
        return np.repeat(np.arange(len(self)), self.sizes)[self.places]

    @functools.cached_property
    def local(self) -> Ints:
        """Each node's number within its part."""
        return np.asarray(self.places - self.starts[self.part_of])

    def rows_by_part(self, nodes: Ints) -> dict[int, Ints]:
        """For each part that has some of these nodes, their ascending indices in `nodes`."""
        rows = np.argsort(parts := self.part_of[nodes], kind="stable")
        present, firsts = np.unique(parts[rows], return_index=True)
        return dict(zip(present.tolist(), np.split(rows, firsts[1:]), strict=False))

    def gathered(self, arrays: Sequence[Any], axis: int) -> Any:
        """From one array a part, with its nodes along `axis`."""
        return np.concatenate(arrays, axis).take(self.places, axis)

    def within(self, group: Group) -> Group:
        """In the numbers of the part that holds it."""
        return replace(group, nodes=tuple(sorted(self.local[list(group.nodes)].tolist())))


@dataclass(frozen=True, eq=False)
class ProductStorage:
    """A `Storage`, which `HasParts`. A question reads only the parts that hold its nodes."""

    partition: Partition
    parts: Sequence[Storage]

    def __str__(self) -> str:
        return f"a product of {counted(len(self._leaves), 'part')}"

    @functools.cached_property
    def _leaves(self) -> list[tuple[Ints, Storage]]:
        """With products within it multiplied out."""
        leaves = []
        for nodes, part in zip(self.partition, self.parts, strict=True):
            inner = part._leaves if isinstance(part, ProductStorage) else [(np.arange(len(nodes)), part)]
            leaves += [(nodes[own], leaf) for own, leaf in inner]
        return leaves

    @functools.cached_property
    def _table(self) -> Floats:
        return np.asarray(self.partition.gathered([part.marginals() for part in self.parts], 0))

    def marginals(self) -> Floats:
        return self._table.copy()

    def holding(self, nodes: Ints) -> Iterator[tuple[Storage, Ints, Ints]]:
        for part, rows in self.partition.rows_by_part(nodes).items():
            yield self.parts[part], rows, self.partition.local[nodes[rows]]

    def joint(self, nodes: Ints) -> Floats:
        tables, axes = zip(*((part.joint(own), rows) for part, rows, own in self.holding(nodes)), strict=True)
        return np.asarray(functools.reduce(np.multiply.outer, tables).transpose(np.concatenate(axes).argsort()))

    def counts(self, nodes: Ints, mask: Floats) -> Floats:
        return functools.reduce(np.convolve, (part.counts(own, mask) for part, _, own in self.holding(nodes)))

    def covariances(self, ends: Ints, first: Floats, second: Floats) -> Floats:
        found, local = np.zeros(len(ends)), self.partition.local
        inside = np.flatnonzero(np.equal(*self.partition.part_of[ends].T) & np.not_equal(*ends.T))
        for part, rows in self.partition.rows_by_part(ends[inside, 0]).items():
            space = Space(Nodes(range(self.partition.sizes[part])), tuple(map(str, range(len(first)))))
            found[inside[rows]] = State(space, self.parts[part])._of_pairs(local[ends[inside[rows]]], first, second)
        return found

    def _crossing(self, evidence: Evidence) -> list[Group]:
        return [group for group in evidence.groups if np.ptp(self.partition.part_of[list(group.nodes)])]

    def _divided(self, evidence: Evidence) -> dict[int, Evidence]:
        """By part. No group may cross."""
        partition, shares = self.partition, dict[int, Evidence]()
        for part, rows in partition.rows_by_part(evidence.nodes).items():
            rows = rows[partition.local[evidence.nodes[rows]].argsort()]
            shares[part] = Evidence(partition.local[evidence.nodes[rows]], evidence.weights[rows])
        for group in evidence.groups:
            part = int(partition.part_of[group.nodes[0]])
            own = shares.get(part) or Evidence(evidence.nodes[:0], evidence.weights[:0])
            shares[part] = replace(own, groups=(*own.groups, partition.within(group)))
        return shares

    def chance(self, evidence: Evidence, error: float) -> tuple[float, float]:
        if not (crossing := self._crossing(evidence)):
            found = [self.parts[part].chance(own, error) for part, own in self._divided(evidence).items()]
            return math.prod(sign for sign, _ in found), sum(log_size for _, log_size in found)
        if len(crossing) == 1:  # The count is a sum of independent ones, given the rest.
            group, rest = crossing[0], tuple(each for each in evidence.groups if each is not crossing[0])
            given, log_size = self.condition(replace(evidence, groups=rest), error)
            if given is None:
                return 0.0, -math.inf
            share = float(given.counts(np.array(group.nodes), np.array(group.mask)) @ group.weights)
            return (math.copysign(1, share), log_size + math.log(abs(share))) if share else (0.0, -math.inf)
        return self._merged(crossing).chance(evidence, error)

    def condition(self, evidence: Evidence, error: float) -> tuple[Self | None, float]:
        if crossing := self._crossing(evidence):
            return self._merged(crossing).condition(evidence, error)
        parts, total = list(self.parts), 0.0
        for part, own in self._divided(evidence).items():
            given, log_size = parts[part].condition(own, error)
            if given is None:
                return None, total + log_size
            parts[part], total = given, total + log_size
        return replace(self, parts=parts), total

    def _merged(self, groups: Sequence[Group]) -> Self:
        """With all the parts that these touch as one."""
        touched = {node for group in groups for node in group.nodes}
        apart = [leaf for leaf in self._leaves if touched.isdisjoint(leaf[0].tolist())]
        nodes, parts = zip(*(leaf for leaf in self._leaves if not touched.isdisjoint(leaf[0].tolist())), strict=True)
        members, sizes = np.concatenate(nodes), [part.array.size for part in parts if isinstance(part, DenseStorage)]
        product = ProductStorage(Partition(np.arange(len(members)), Partition.of(nodes).starts), parts)
        small = len(sizes) == len(parts) and math.prod(sizes) <= _MOST_MERGED
        return self._of([*apart, (members, DenseStorage(product.dense()) if small else product.as_mps())])

    @classmethod
    def _of(cls, leaves: Sequence[tuple[Ints, Storage]]) -> Self:
        return cls(Partition.of([nodes for nodes, _ in leaves]), [part for _, part in leaves])

    def sample(self, count: int, random: np.random.Generator) -> Ints:
        return np.asarray(self.partition.gathered([part.sample(count, random) for part in self.parts], 1))

    def mapped(self, matrices: Floats) -> Self:
        pairs = zip(self.partition, self.parts, strict=True)
        return replace(self, parts=[part.mapped(matrices[nodes]) for nodes, part in pairs])

    def combined(self, weights: Sequence[float], others: Sequence[Self], limit: Truncation) -> Self:
        """A sum of products is no product, so it has one part."""
        total = self.as_mps().combined(weights, [other.as_mps() for other in others], limit)
        return self._of([(np.arange(len(total.order)), total)])

    def negative_mass(self) -> float:
        """Σ|p| is the product of the parts'."""
        return float(np.expm1(np.log1p([2 * part.negative_mass() for part in self.parts]).sum()) / 2)

    def dense(self) -> Floats:
        array = functools.reduce(np.multiply.outer, (part.dense() for part in self.parts))
        return np.array(array.transpose(self.partition.places), order="C")

    def as_mps(self) -> MPSStorage:
        return self._joined

    @functools.cached_property
    def _joined(self) -> MPSStorage:
        """One part after another, with bonds of 1 between them."""
        chains = [part.as_mps() for part in self.parts]
        order = np.concatenate([nodes[chain.order] for nodes, chain in zip(self.partition, chains, strict=True)])
        return MPSStorage(order, [tensor for chain in chains for tensor in chain.tensors])

    @property
    def floor(self) -> float:
        """As that of a dense storage."""
        return sum(getattr(part, "floor", 0.0) for _, part in self._leaves)

    def arrays(self) -> dict[str, Any]:
        """Dense parts, of which there may be thousands, are packed. `others` holds the rest, and None for those."""
        flat = self._of(self._leaves)
        dense = [part.array.ravel() for part in flat.parts if isinstance(part, DenseStorage)]
        return {
            "members": flat.partition.members,
            "starts": flat.partition.starts,
            "numbers": np.concatenate([np.zeros(0), *dense]),
            "floor": self.floor / max(len(dense), 1),
            "others": [None if isinstance(part, DenseStorage) else part for part in flat.parts],
        }

    @classmethod
    def from_arrays(
        cls, n: int, d: int, members: Ints, starts: Ints, numbers: Floats, floor: float, others: list[Any]
    ) -> Self:
        """`others` are functions from the numbers of nodes and compartments to a storage."""
        partition, parts, used = Partition(members, starts), [], 0
        if not np.array_equal(np.sort(members), np.arange(n)) or starts[0] or starts[-1] != n:
            raise ValueError("a state does not fit its nodes")
        for size, other in zip(partition.sizes.tolist(), others, strict=True):
            if other is None:
                parts.append(DenseStorage.from_arrays(size, d, numbers[used : (used := used + d**size)], floor))
            else:
                parts.append(other(size, d))
        return cls(partition, parts)


def product_state(space: Space, partition: Partition, states: Sequence[State], accuracy: Accuracy) -> State:
    """Its quantities have errors from those of the parts."""
    storage = ProductStorage(partition, [state.storage for state in states])
    return State(space, storage, accuracy, _Checks(space, storage, states))


def abridged(state: State, size: float) -> State:
    """As `State._abridged`, also where only some parts of a product consist of samples."""
    if not isinstance(product := state.storage, ProductStorage):
        return state._abridged(size)
    sampled = [part for part in product.parts if isinstance(part, SampledStorage)]
    if not sampled:
        return state
    fewer = {id(part): part.first(size / len(sampled)) for part in sampled}
    errors = [fewer[id(part)].error for part in sampled if fewer[id(part)].worth < part.worth * (1 - 1e-9)]
    error = state.error and max([state.error, *errors])
    storage = replace(product, parts=[fewer.get(id(part), part) for part in product.parts])
    shorter = State(state.space, storage, Accuracy.from_stated(state.accuracy.kind, error, state.accuracy.advice))
    shorter._magnified = state._magnified and max([state._magnified, *errors])
    return shorter


def has_samples(storage: Storage) -> bool:
    parts = [part for _, part in storage._leaves] if isinstance(storage, ProductStorage) else [storage]
    return any(isinstance(part, SampledStorage) for part in parts)


def as_samples(product: ProductStorage, d: int) -> SampledStorage:
    """Samples of all its parts, drawn from a fixed seed. They are enough to add little to the error of those it has."""
    n, random = len(product.partition.members), np.random.default_rng(0)
    worth = min(part.worth for _, part in product._leaves if isinstance(part, SampledStorage))
    count = max(GROUPS, int(min(_MORE_SAMPLES * worth, MOST_BYTES / math.prod(packed_shape(n, d)))))
    sizes = np.diff([*range(0, count, max(1, _ENTRIES_AT_ONCE // n)), count])
    return SampledStorage(Packed(np.concatenate([pack(product.sample(size, random), d) for size in sizes]), n), n, d)


@dataclass
class _Noting(Sequence[Storage]):
    """Parts that note which of them are read."""

    parts: Sequence[Storage]
    read: set[int] = field(default_factory=set)

    def __len__(self) -> int:
        return len(self.parts)

    @overload
    def __getitem__(self, index: int) -> Storage: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Storage]: ...
    def __getitem__(self, index: Any) -> Any:
        part = self.parts[index]
        self.read.update(range(len(self))[index] if isinstance(index, slice) else [index])
        return part


@dataclass(frozen=True)
class _Checks:
    """To first order, a quantity's error is the sum of those that it has from each part with the others held fixed."""

    space: Space
    storage: ProductStorage
    states: Sequence[State]

    def __call__(self, function: Callable[[Any], Floats], few_nodes: bool) -> tuple[Floats, Floats]:
        noting = _Noting(self.storage.parts)
        base = function(State(self.space, replace(self.storage, parts=noting)))
        exact = [part for part in noting.read if self.states[part].accuracy.kind == "rounding"]
        value, summed, largest = base.copy(), np.zeros(base.shape), np.zeros(base.shape)
        if exact:
            summed += self._rounding(function, base, exact, few_nodes)
        for part in sorted(noting.read.difference(exact)):
            own, error, moved = self._from_part(function, base, part, few_nodes)
            # Each part allows for what its checks cannot see, also in entries that belong to other parts.
            value, summed = value + (own - base), summed + np.where(moved, error, 0.0)
            largest = np.maximum(largest, np.where(moved, 0.0, error))
        return value, summed + largest

    def _from_part(
        self, function: Callable[[Any], Floats], base: Floats, part: int, few_nodes: bool
    ) -> tuple[Floats, Floats, Any]:
        """The value and the error by that part's own checks, and which entries they moved."""
        parts, moved = list(self.storage.parts), np.zeros(base.shape, dtype=bool)

        def of_part(state: State) -> Floats:
            parts[part] = state.storage
            values = function(State(self.space, replace(self.storage, parts=parts.copy())))
            np.logical_or(moved, np.abs(values - base) > _SAME * np.abs(base), out=moved)
            return values

        return *self.states[part]._estimate(of_part, few_nodes), moved

    def _rounding(self, function: Callable[[Any], Floats], base: Floats, exact: list[int], few_nodes: bool) -> Floats:
        """With the relative errors of all exact parts made real at once. Tensors have absolute errors."""
        error = sum(self.states[part].error or 0.0 for part in exact)
        factored = any(isinstance(each := self.states[part].storage, MPSStorage) and each.widest > 1 for part in exact)
        other = function(State(self.space, self._shaken))
        return np.asarray(
            3 * np.abs(other - base) + error * (1.0 if few_nodes or factored else np.abs(base)) + self.storage.floor
        )

    @functools.cached_property
    def _shaken(self) -> ProductStorage:
        random, d = np.random.default_rng(0), self.space.d

        def shaken(state: State) -> Storage:
            if state.accuracy.kind != "rounding":
                return state.storage
            factors = 1 + (state.error or 0.0) * random.uniform(-2, 2, (state.space.n, d, 1))
            return state.storage.mapped(factors * np.eye(d))

        return replace(self.storage, parts=list(map(shaken, self.states)))
