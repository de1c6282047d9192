"""Sampled configurations, packed into bits."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from mpsepi.machine import Floats, Ints

HANDY_BYTES = 2**25  # Of samples, over all its times, that a run keeps as it goes and that its file holds.
_BLOCK_ENTRIES = 2**20


class Samples(Protocol):
    """Configurations in a fixed order, of which any first few are a fair sample. They need not all fit in memory.

    Only those that are `Packed` have weights.
    """

    def __len__(self) -> int: ...

    def parts(self, count: int) -> Iterator["Packed"]:
        """The first `count`, in order."""


def packed_shape(n: int, d: int) -> tuple[int, int]:
    """The bits of a compartment's number, and the bytes that one bit of every node takes."""
    return max(1, (d - 1).bit_length()), -(-n // 8)


def pack(rows: Ints, d: int) -> Ints:
    """From `[..., node]` to `[..., bit, byte]`."""
    rows = rows.astype(np.uint8) if d <= 256 else rows
    return np.stack([np.packbits(rows & 1 << bit, axis=-1) for bit in range(packed_shape(0, d)[0])], axis=-2)


def unpack(bits: NDArray[Any], n: int) -> Ints:
    rows = np.unpackbits(bits[..., 0, :], axis=-1, count=n).astype(np.int16)
    for bit in range(1, bits.shape[-2]):
        rows += np.unpackbits(bits[..., bit, :], axis=-1, count=n) * np.int16(1 << bit)
    return rows


@dataclass(frozen=True, eq=False)
class Packed:
    """`Samples` in memory, as `bits[sample, bit, byte]`.

    A weight is at most 1, and is what its sample is worth beside an independent one. So it may stand for a likelihood,
    and for the autocorrelation of a chain. None means 1 for all.
    """

    bits: Ints
    n: int
    weights: Floats | None = None

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        weights = np.concatenate([part.all_weights for part in parts])
        return cls(np.concatenate([part.bits for part in parts]), parts[0].n, None if (weights == 1).all() else weights)

    def __len__(self) -> int:
        return len(self.bits)

    def __getitem__(self, chosen: slice | Ints) -> Self:
        return type(self)(self.bits[chosen], self.n, None if self.weights is None else self.weights[chosen])

    def parts(self, count: int) -> Iterator[Self]:
        yield self[:count]

    def blocks(self) -> Iterator[Self]:
        """Each is small enough to be unpacked."""
        size = max(1, _BLOCK_ENTRIES // self.n)
        return (self[first : first + size] for first in range(0, len(self), size))

    @property
    def rows(self) -> Ints:
        return unpack(self.bits, self.n)

    @property
    def all_weights(self) -> Floats:
        return np.ones(len(self)) if self.weights is None else self.weights

    @functools.cached_property
    def _cumulative(self) -> Floats:
        return self.all_weights.cumsum()

    def draw(self, count: int, random: np.random.Generator) -> Ints:
        """With replacement, in proportion to the weights."""
        if self.weights is None:
            return self[random.integers(len(self), size=count)].rows
        return self[self._cumulative.searchsorted(random.random(count) * self._cumulative[-1], side="right")].rows
