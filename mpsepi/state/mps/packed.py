"""An MPS in one array, so that work on a long one takes no Python for each site."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, overload

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.state.mps.kernels.algebra import map_sites


class PackedMPS(Sequence[Floats]):
    """The tensors `[left, compartment, right]` lie end to end in `store`, and are views of it. There are N + 1 `bonds`.

    A slice is a stretch of sites, whose outer bonds need not be 1.
    """

    def __init__(self, store: Floats, bonds: Ints, d: int) -> None:
        self.store, self.bonds, self.d = store, bonds, d

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.store, self.bonds, self.d)

    @classmethod
    def of(cls, tensors: Sequence[Floats]) -> "PackedMPS":
        """One that is packed already is not copied."""
        if isinstance(tensors, PackedMPS):
            return tensors
        bonds = np.array([len(tensors[0]), *(tensor.shape[2] for tensor in tensors)], dtype=np.int64)
        return cls(np.concatenate(tensors, axis=None, dtype=float), bonds, tensors[0].shape[1])

    @classmethod
    def of_rows(cls, table: Floats) -> "PackedMPS":
        """Independent sites, from `[site, compartment]`."""
        return cls(np.array(table, dtype=float).ravel(), np.ones(len(table) + 1, dtype=np.int64), table.shape[1])

    @classmethod
    def zeros(cls, bonds: Ints, d: int) -> "PackedMPS":
        return cls(np.zeros(d * int(bonds[:-1] @ bonds[1:])), bonds, d)

    @classmethod
    def joined(cls, first: "PackedMPS", *others: "PackedMPS") -> "PackedMPS":
        store = np.concatenate([first.store, *(each.store for each in others)])
        return cls(store, np.concatenate([first.bonds, *(each.bonds[1:] for each in others)]), first.d)

    @functools.cached_property
    def starts(self) -> Ints:
        return np.append(0, (self.d * self.bonds[:-1] * self.bonds[1:]).cumsum())

    @property
    def layout(self) -> tuple[Floats, Ints, Ints]:
        """As the kernels take it."""
        return self.store, self.starts, self.bonds

    @property
    def alone(self) -> Any:
        """Whether each site has no bond above 1."""
        return np.diff(self.starts) == self.d

    def rows(self, sites: Ints) -> Floats:
        """`[site, compartment]` of sites that are alone."""
        return np.take(self.store, self.starts[sites, None] + np.arange(self.d))

    def linked(self) -> "PackedMPS":
        """Up to a factor, the sum over the sites that are alone, which some are not. The rest keep their scales."""
        kept, sizes, totals = ~self.alone, np.diff(self.starts), np.ones(len(self))
        totals[~kept], sites = self.rows(np.flatnonzero(~kept)) @ np.ones(self.d), np.flatnonzero(kept)
        factors = np.multiply.reduceat(totals[: sites[-1] + 1], np.append(0, sites[:-1] + 1))
        store = self.store[np.repeat(kept, sizes)] * np.repeat(factors, sizes[kept])
        return PackedMPS(store, self.bonds[np.append(kept, True)], self.d)

    def mapped(self, matrices: Floats) -> "PackedMPS":
        """After `matrices[after, before]` at every site, or `matrices[site, after, before]`."""
        stack = np.array(matrices, dtype=float, order="C", ndmin=3)
        changed = PackedMPS.zeros(self.bonds, stack.shape[1])
        map_sites(self.store, self.bonds, stack, changed.store)
        return changed

    def __len__(self) -> int:
        return len(self.bonds) - 1

    @functools.cached_property
    def _views(self) -> list[Floats]:
        ends, lefts = self.starts.tolist(), self.bonds[:-1].tolist()
        return [self.store[ends[k] : ends[k + 1]].reshape(left, self.d, -1) for k, left in enumerate(lefts)]

    def __iter__(self) -> Iterator[Floats]:
        return iter(self._views)

    def __reversed__(self) -> Iterator[Floats]:
        return reversed(self._views)

    @overload
    def __getitem__(self, index: int) -> Floats: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[Floats]: ...

    def __getitem__(self, index: int | slice) -> Floats | Sequence[Floats]:
        if isinstance(index, slice):
            first, last, step = index.indices(len(self))
            return self.stretch(first, max(first, last)) if step == 1 else self._views[index]
        site = range(len(self))[index]
        return self.store[self.starts[site] : self.starts[site + 1]].reshape(self.bonds[site], self.d, -1)

    def stretch(self, first: int, last: int) -> "PackedMPS":
        return PackedMPS(self.store[self.starts[first] : self.starts[last]], self.bonds[first : last + 1], self.d)
