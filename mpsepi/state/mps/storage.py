"""A distribution held as a stochastic matrix product state.

    p(x) = A_0[x_order[0]] · A_1[x_order[1]] ⋯ A_(N−1)[x_order[N−1]]

The tensors are `[left, compartment, right]`, in any gauge, and all entries of p sum to 1.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from mpsepi.generator.order import positions
from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence
from mpsepi.state.mps import algebra, sums
from mpsepi.state.mps.kernels.drawing import draw_sites
from mpsepi.state.mps.packed import PackedMPS
from mpsepi.state.mps.products import overlap
from mpsepi.state.mps.truncation import NO_LIMIT, Truncation
from mpsepi.state.mps.weighing import Weighed, counting_mps, is_ruled_out, scaled_nodes, weigh_mps
from mpsepi.state.mps.working import Snapshot, combined
from mpsepi.system.deadline import check_deadline

# A conditional probability below either cannot be told from 0: rounding, and a share of the error near the cutoff.
ROUNDING, SHARE_OF_ERROR = 1e-12, 1e-5
NONSENSE = 0.05  # A conditional probability this far below 0 shows that the event's own was noise.
MOST_BITS_FOR_DENSE = 16
NEGATIVE_MASS_SAMPLES = 512
_WORK_A_CALL = 10**8  # Multiplications, between two looks at Ctrl-C.


class MPSStorage:
    """A `Storage`. `order` holds the node at each site."""

    def __init__(self, order: Ints, tensors: algebra.MPS) -> None:
        self.order, self.tensors, self.site_of = order, tensors, positions(order)

    @classmethod
    def of_product(cls, table: Floats, order: Ints) -> Self:
        """From independent nodes' `[node, compartment]`."""
        return cls(order, PackedMPS.of_rows(table[order]))

    def __str__(self) -> str:
        return f"bond {self.widest}"

    @functools.cached_property
    def widest(self) -> int:
        return max(algebra.bonds_of(self.tensors))

    @functools.cached_property
    def _sums(self) -> tuple[list[Floats], list[Floats]]:
        return algebra.partial_sums(self.tensors)

    @functools.cached_property
    def _table(self) -> Floats:
        if self.widest == 1:
            sites = PackedMPS.of(self.tensors).store.reshape(len(self.order), -1)
            totals = sites.sum(axis=1, keepdims=True)
            return np.asarray(sites / totals * totals.prod())[self.site_of]
        return algebra.site_marginals(self.tensors)[self.site_of]

    def marginals(self) -> Floats:
        return self._table.copy()

    def joint(self, nodes: Ints) -> Floats:
        return sums.joint_table(self.tensors, self.site_of[nodes])

    def counts(self, nodes: Ints, mask: Floats) -> Floats:
        return sums.count_chances(self.tensors, self.site_of[nodes], mask)

    def mapped(self, matrices: Floats) -> Self:
        return type(self)(self.order, PackedMPS.of(self.tensors).mapped(matrices[self.order]))

    def combined(self, weights: Sequence[float], others: Sequence[Self], limit: Truncation) -> Self:
        return type(self)(self.order, combined(weights, [part.tensors for part in (self, *others)], limit))

    def as_mps(self) -> "MPSStorage":
        return self

    def arrays(self) -> dict[str, Any]:
        packed = Snapshot.of(self.tensors, False)
        return {"order": np.asarray(self.order), "bonds": packed.bonds, "numbers": packed.store}

    @classmethod
    def from_arrays(cls, n: int, d: int, order: Ints, bonds: Ints, numbers: Floats) -> Self:
        if bonds.min() < 1 or bonds.max() > len(numbers) or (bonds[0], bonds[-1]) != (1, 1):  # Kernels trust them.
            raise ValueError("a state's bonds are impossible")
        packed = Snapshot(np.asarray(numbers, dtype=float), np.asarray(bonds, dtype=np.int64), d, False)
        if not np.array_equal(np.sort(order), np.arange(n)) or (len(bonds), packed.sizes.sum()) != (
            n + 1,
            len(numbers),
        ):
            raise ValueError("a state does not fit its nodes")
        return cls(order, packed.tensors())

    def dense(self) -> Floats:
        return np.ascontiguousarray(algebra.contracted(self.tensors).transpose(self.site_of.tolist()))

    def _weighed(self, evidence: Evidence, error: float) -> Weighed:
        cutoff = max(ROUNDING / 100, SHARE_OF_ERROR * error)
        return weigh_mps(self.tensors, self.site_of, evidence, Truncation(NO_LIMIT, cutoff, None))

    def chance(self, evidence: Evidence, error: float) -> tuple[float, float]:
        if len(evidence.groups) == 1:  # No product has to be formed.
            counter = counting_mps(evidence.groups[0], self.site_of)
            both = overlap(scaled_nodes(self.tensors, self.site_of, evidence), counter)
            return both.sign, both.log_size
        weighed = self._weighed(evidence, error)
        return weighed.sign, weighed.log_size

    def condition(self, evidence: Evidence, error: float) -> tuple[Self | None, float]:
        if (weighed := self._weighed(evidence, error)).mps is None or self._is_noise(evidence, error):
            return None, weighed.log_size
        given = type(self)(self.order, weighed.mps)
        return given if given._table.min() > -NONSENSE else None, weighed.log_size

    def _is_noise(self, evidence: Evidence, error: float) -> bool:
        """Whether what is seen at some node, given what is seen to its left, is too rare to be told from 0."""
        noise, left = max(ROUNDING, SHARE_OF_ERROR * error), np.ones(1)
        scaled = scaled_nodes(self.tensors, self.site_of, evidence)
        for whole, part, right in zip(self.tensors, scaled, self._sums[1][1:], strict=True):
            before, left = left @ whole.sum(axis=1) @ right, left @ part.sum(axis=1)
            if self.widest > 1 and abs(left @ right) <= noise * abs(before):
                return True
            left = left / np.abs(left).max()
        if self.widest == 1 or not evidence.groups:
            return False
        given = type(self)(self.order, algebra.normalised(scaled)[0]).marginals()
        return any(is_ruled_out(group, given, noise) for group in evidence.groups)

    def sample(self, count: int, random: np.random.Generator) -> Ints:
        if self.widest > 1:
            walk = _walk(PackedMPS.of(self.tensors), np.zeros(count), random, False)
            return np.vstack(list(walk))[self.site_of].T.copy()
        drawn = np.tile(self._table.argmax(axis=1).astype(np.int16), (count, 1))
        uncertain = np.flatnonzero(self._table.max(axis=1) < 1)
        drawn[:, uncertain] = choose(np.maximum(self._table[uncertain], 0), random.random((count, len(uncertain))))
        return drawn

    def negative_mass(self) -> float:
        """Exact for small states, else a seeded estimate that is often low.

        Drawing by the sizes of the conditional probabilities, the product of their sums has the mean Σ|p|.
        """
        d = self.tensors[0].shape[1]
        if len(self.order) * np.log2(d) <= MOST_BITS_FOR_DENSE:
            return float(np.maximum(-self.dense(), 0).sum())
        packed = PackedMPS.of(self.tensors)
        alone = packed.rows(np.flatnonzero(packed.alone))
        logs = np.full(NEGATIVE_MASS_SAMPLES, log_sizes(alone / (alone @ np.ones(d))[:, None]).sum())
        if not packed.alone.all():
            for _ in _walk(packed.linked(), logs, np.random.default_rng(0), True):
                check_deadline()
        return float(np.expm1(np.minimum(logs, 700)).mean() / 2)


def log_sizes(chances: Floats) -> Floats:
    """log Σ|p| of rows that sum to 1."""
    return np.asarray(np.log1p(2 * (np.maximum(-chances, 0) @ np.ones(chances.shape[1]))))


def _walk(mps: PackedMPS, logs: Floats, random: np.random.Generator, signed: bool) -> Iterator[Ints]:
    """Draw a sample for each of `logs`, as `draw_sites` does. Yields `[site, sample]` for one stretch after another."""
    places, _, rights = algebra.packed_sums(mps)
    lefts, chances = np.full((1, len(logs)), 1 / rights[0]), np.empty((mps.d, len(logs)))
    stride = 1 + _WORK_A_CALL // (len(logs) * mps.d * (int(mps.bonds.max()) ** 2 + 100))
    for first in range(0, len(mps), stride):
        part = mps.stretch(first, min(first + stride, len(mps)))
        uniforms, later = random.random((len(part), len(logs))), rights[places[first + 1] :]
        drawn = np.empty(uniforms.shape, dtype=np.int16)
        lefts = draw_sites(part.store, part.bonds, later, uniforms, signed, lefts, chances, drawn, logs)
        yield drawn


def choose(weights: Floats, uniforms: Floats) -> Ints:
    """An index of the last axis for each uniform number, in proportion to the weights."""
    cumulative = weights.cumsum(axis=-1)
    targets = uniforms * cumulative[..., -1]
    drawn = np.zeros(uniforms.shape, dtype=np.int16)
    for k in range(weights.shape[-1] - 1):
        drawn += targets >= cumulative[..., k]
    return drawn
