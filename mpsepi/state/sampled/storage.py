"""A distribution held as samples. Every answer is a weighted mean over them, taken in one pass."""

import functools
import hashlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from mpsepi.errors import InputError, counted, setting
from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence, marked
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.mps.truncation import Truncation
from mpsepi.state.sampled.samples import Packed, Samples, pack, packed_shape
from mpsepi.system.deadline import check_deadline

RISK = 1e-3  # The chance that some entry of an answer is further off than its error says.
GROUPS = 32
MOST_BYTES = 2**28  # Of samples that are held at once.
_MOST_REMEMBERED = 2**23  # Numbers.
_BLOCK_ENTRIES = 2**22

Statistic = Callable[[Ints, Floats], Floats]  # From `[sample, node]` and the weights, to a weighted sum.


@dataclass(frozen=True, eq=False)
class SampledStorage:
    """A `Storage`. Each sample is weighted by the likelihood of all that is `given`. `known` are its marginals.

    The samples fall into `GROUPS` stretches, whose sums are remembered. So the copies from which `errors.py` finds
    errors take no further pass. Such a copy counts only the groups that are `chosen`, or moves each frequency by
    `unseen`, as what no sample has shown might. Of counts it moves the two ends, or with `all_counts` every one.
    """

    samples: Samples
    n: int
    d: int
    known: Floats | None = None
    given: tuple[Evidence, ...] = ()
    chosen: Floats | None = None
    unseen: float = 0.0
    all_counts: bool = False
    _sums: dict[Hashable, Floats] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_held"} | {"_sums": {}}

    def __str__(self) -> str:
        return counted(len(self.samples), "sample") + f", worth {self.worth:,.0f} given the event" * bool(self.given)

    @functools.cached_property
    def worth(self) -> float:
        """The number of independent samples that would be no better."""
        if not self.given:
            return float(self.samples.all_weights.sum() if isinstance(self.samples, Packed) else len(self.samples))
        return float(self._by_group("nothing", 0, lambda rows, weights: np.zeros(0))[:, 0].sum())

    @property
    def error(self) -> float:
        """A bound on the error of all marginals at once, whatever they are, by Hoeffding's inequality."""
        return min(1.0, math.sqrt(math.log(2 * self.n * (self.d if self.d > 2 else 1) / RISK) / (2 * self.worth)))

    def _weighted(self) -> Iterator[tuple[int, Packed, Ints]]:
        """Blocks that lie within one group: its number, the block with its whole weights, and its rows."""
        borders, first = -(-np.arange(GROUPS + 1) * len(self.samples) // GROUPS), 0
        for block in (block for part in self.samples.parts(len(self.samples)) for block in part.blocks()):
            check_deadline()
            rows, cuts = block.rows, (borders - first).clip(0, len(block))
            weights = block.all_weights * np.exp(sum(evidence.at(rows) for evidence in self.given))
            for group in np.flatnonzero(np.diff(cuts)).tolist():
                inside = slice(cuts[group], cuts[group + 1])
                yield group, Packed(block.bits[inside], self.n, weights[inside]), rows[inside]
            first += len(block)

    def _by_group(self, key: Hashable, size: int, statistic: Statistic) -> Floats:
        """For each group its total weight, and then the statistic's `size` sums."""
        given = tuple(evidence.key for evidence in self.given)
        if (sums := self._sums.get((given, key))) is None:
            sums = np.zeros((GROUPS, 1 + size))
            for group, block, rows in self._weighted():
                sums[group, 0] += block.all_weights.sum()
                sums[group, 1:] += np.ravel(statistic(rows, block.all_weights))
            while self._sums and sums.size + sum(each.size for each in self._sums.values()) > _MOST_REMEMBERED:
                self._sums.pop(next(iter(self._sums)))
            self._sums[given, key], self._sums[given, "nothing"] = sums, sums[:, :1].copy()
        return sums

    def mean(self, key: Sequence[Any], size: int, statistic: Statistic) -> Floats:
        """Flat. `key` lists the text and the arrays that the statistic depends on."""
        chosen = np.ones(GROUPS) if self.chosen is None else self.chosen
        if size * GROUPS <= 2 * _MOST_REMEMBERED:
            digests = tuple(hashlib.blake2b(np.asarray(part).tobytes()).digest() for part in key)
            sums = chosen @ self._by_group(digests, size, statistic)
            return np.asarray(sums[1:] / sums[0])
        sums, total = np.zeros(size), 0.0
        for group, block, rows in self._weighted():
            if chosen[group]:
                sums += np.ravel(statistic(rows, block.all_weights))
                total += block.all_weights.sum()
        return sums / total

    def frequencies(self, key: Sequence[Any], size: int, statistic: Statistic) -> Floats:
        return self._moved(self.mean(key, size, statistic))

    def _moved(self, chances: Floats) -> Floats:
        """Toward a half, and unevenly, so that no difference of two stays as it is."""
        if not self.unseen:
            return chances
        steps = self.unseen * (1 + np.arange(len(chances)) * 0.618 % 1)
        return np.asarray(chances + np.where(chances < 0.5, steps, -steps)).clip(0, 1)

    def marginals(self) -> Floats:
        if self.known is not None and self.chosen is None:
            return self._moved(self.known.ravel()).reshape(self.n, self.d).copy()

        def sums(rows: Ints, weights: Floats) -> Floats:
            return np.column_stack([weights @ (rows == each) for each in range(self.d)])

        return self.frequencies(["marginals"], self.n * self.d, sums).reshape(self.n, self.d)

    def joint(self, nodes: Ints) -> Floats:
        shape = (self.d,) * len(nodes)

        def sums(rows: Ints, weights: Floats) -> Any:
            return np.bincount(np.ravel_multi_index(tuple(rows[:, nodes].T), shape), weights, math.prod(shape))

        return self.frequencies(["joint", nodes], math.prod(shape), sums).reshape(shape)

    def counts(self, nodes: Ints, mask: Floats) -> Floats:
        def sums(rows: Ints, weights: Floats) -> Any:
            return np.bincount(marked(rows, nodes, mask).sum(axis=1), weights, len(nodes) + 1)

        chances = self.mean(["counts", nodes, mask], len(nodes) + 1, sums)
        moved = slice(None) if self.all_counts else [0, -1]
        chances[moved] = self._moved(chances[moved])
        return chances

    def covariances(self, ends: Ints, first: Floats, second: Floats) -> Floats:
        (lefts, left), (rights, right) = (np.unique(column, return_inverse=True) for column in ends.T)

        def sums(rows: Ints, weights: Floats) -> Floats:
            a, b = marked(rows, lefts, first), marked(rows, rights, second)
            if len(lefts) * len(rights) <= max(8 * len(ends), min(100 * len(ends), _BLOCK_ENTRIES)):
                both = ((a.T * weights) @ b)[left, right]
            else:
                pieces = np.array_split(np.arange(len(ends)), 1 + len(ends) * len(rows) // _BLOCK_ENTRIES)
                both = np.concatenate([weights @ (a[:, left[piece]] & b[:, right[piece]]) for piece in pieces])
            return np.concatenate([weights @ a, weights @ b, both])

        means = self.frequencies(["pairs", ends, first, second], len(lefts) + len(rights) + len(ends), sums)
        of_left, of_right, of_both = np.split(means, [len(lefts), len(lefts) + len(rights)])
        return np.asarray(of_both - of_left[left] * of_right[right])

    def gaps(self, nodes: Ints, mask: Floats, longest: int) -> Floats:
        """For each length from 1, the mean number of longest stretches of `nodes` that are all marked."""

        def sums(rows: Ints, weights: Floats) -> Any:
            samples, places = np.nonzero(np.diff(np.pad(marked(rows, nodes, mask), ((0, 0), (1, 1))), axis=1))
            return np.bincount(places[1::2] - places[::2], weights[samples[::2]], longest + 1)[1 : longest + 1]

        return self.mean(["gaps", nodes, mask, longest], longest, sums) + self.unseen

    def chance(self, evidence: Evidence, error: float) -> tuple[float, float]:
        key = "chance", evidence.nodes, evidence.weights, repr(evidence.groups)
        chance = self.frequencies(key, 1, lambda rows, weights: weights @ np.exp(evidence.at(rows)))[0]
        return (1.0, math.log(chance)) if chance else (0.0, -math.inf)

    def condition(self, evidence: Evidence, error: float) -> tuple[Self | None, float]:
        sign, log_size = replace(self, unseen=0.0).chance(evidence, error)
        if not sign:
            return None, log_size
        unseen = min(self.unseen / max(math.exp(log_size), 1e-300), 0.25)
        return replace(self, known=None, given=(*self.given, evidence), unseen=unseen), log_size

    def first(self, size: float) -> Self:
        """In memory, with as many of the samples as take `size` bytes."""
        most = max(GROUPS, int(size / (math.prod(packed_shape(self.n, self.d)) + 8 * bool(self.given))))
        if not self.given:
            held = Packed.joined(list(self.samples.parts(min(most, len(self.samples)))))
            return type(self)(held, self.n, self.d, self.known if len(held) == len(self.samples) else None)
        parts = []
        for _, block, _ in self._weighted():
            parts.append(block[np.flatnonzero(block.all_weights)[:most]])
            if not (most := most - len(parts[-1])):
                break
        return type(self)(Packed.joined(parts), self.n, self.d)

    @functools.cached_property
    def _held(self) -> Packed:
        held = self.samples if isinstance(self.samples, Packed) and not self.given else self.first(MOST_BYTES).samples
        assert isinstance(held, Packed)
        return held

    def sample(self, count: int, random: np.random.Generator) -> Ints:
        return self._held.draw(count, random)

    def changed(self, change: Callable[[Ints], Ints], d: int) -> Self:
        """With each block of rows replaced, by rows on `d` compartments."""
        bits = np.concatenate([pack(change(block.rows), d) for block in self._held.blocks()])
        return type(self)(Packed(bits, self.n, self._held.weights), self.n, d)

    def mapped(self, matrices: Floats) -> Self:
        """Each node of each sample makes its move at random, from a fixed seed."""
        random, cumulative = np.random.default_rng(0), matrices.cumsum(axis=1).transpose(1, 0, 2)

        def moved(rows: Ints) -> Ints:
            shares, nodes = random.random(rows.shape), np.arange(self.n)
            return sum((shares >= each[nodes, rows] for each in cumulative[:-1]), np.zeros_like(rows))

        return self.changed(moved, len(cumulative))

    def combined(self, weights: Sequence[float], others: Sequence[Self], limit: Truncation) -> Self:
        raise NotImplementedError("Samples are not extrapolated.")

    def negative_mass(self) -> float:
        return 0.0

    def dense(self) -> Floats:
        return self.joint(np.arange(self.n))

    def as_mps(self) -> MPSStorage:
        raise InputError(
            f"This needs an MPS, and the State consists of samples. Compute the State with {setting('method', 'mps')}."
        )

    def arrays(self) -> dict[str, Any]:
        """A file holds whole numbers of eight bytes."""
        bits = self._held.bits.ravel()
        words = np.pad(bits, (0, -len(bits) % 8)).view("<i8")
        return {"count": len(self._held), "words": words, "weights": self._held.weights}

    @classmethod
    def from_arrays(cls, n: int, d: int, count: int, words: Ints, weights: Floats | None) -> Self:
        shape = count, *packed_shape(n, d)
        if count < 1 or len(words) != -(-math.prod(shape) // 8) or (weights is not None and weights.shape != (count,)):
            raise ValueError("a state does not fit its nodes")
        return cls(Packed(words.astype("<i8").view(np.uint8)[: math.prod(shape)].reshape(shape), n, weights), n, d)
