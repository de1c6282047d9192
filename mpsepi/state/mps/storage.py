"""A distribution held as a stochastic matrix product state.

    p(x) = A_0[x_order[0]] · A_1[x_order[1]] ⋯ A_(N−1)[x_order[N−1]]

The tensors are `[left, compartment, right]`, in any gauge, and all entries of p sum to 1.
"""

import functools
from collections.abc import Iterator

import numpy as np

from mpsepi.generator.order import positions
from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence
from mpsepi.model.labels import Space
from mpsepi.state.base import State
from mpsepi.state.core import Checks
from mpsepi.state.mps import algebra
from mpsepi.state.mps.products import overlap
from mpsepi.state.mps.truncation import NO_LIMIT, Truncation
from mpsepi.state.mps.weighing import Weighed, counting_mps, scaled_nodes, weigh_mps

# A conditional probability below either cannot be told from 0: rounding, and a share of the error near the cutoff.
_ROUNDING, _SHARE_OF_ERROR = 1e-12, 1e-5
_NONSENSE = 0.05  # A conditional probability this far below 0 shows that the event's own was noise.
_DENSE_NEGATIVE_MASS = 2**16
_NEGATIVE_MASS_SAMPLES = 512


class MPSState(State):
    def __init__(
        self, space: Space, order: Ints, mps: algebra.MPS, error: float | None, checks: Checks | None = None
    ) -> None:
        super().__init__(space, error, checks)
        self._order, self._tensors, self._site_of = order, mps, positions(order)

    def _storage(self) -> str:
        return f"bond {self._widest}"

    def _sites(self) -> Ints:
        return self._order

    def _mps(self) -> algebra.MPS:
        return self._tensors

    @functools.cached_property
    def _widest(self) -> int:
        return max(algebra.bonds_of(self._tensors))

    @functools.cached_property
    def _sums(self) -> tuple[list[Floats], list[Floats]]:
        return algebra.partial_sums(self._tensors)

    @functools.cached_property
    def _table(self) -> Floats:
        if self._widest == 1:
            sites = np.array(self._tensors)[:, 0, :, 0]
            sums = sites.sum(axis=1, keepdims=True)
            return np.asarray(sites / sums * sums.prod())[self._site_of]
        lefts, rights = self._sums
        rows = [left @ (tensor @ right) for left, tensor, right in zip(lefts, self._tensors, rights[1:], strict=False)]
        return np.array(rows)[self._site_of]

    def _marginals(self) -> Floats:
        return self._table.copy()

    def _dense(self) -> Floats:
        return np.ascontiguousarray(algebra.contracted(self._tensors).transpose(self._site_of.tolist()))

    def _weighed(self, evidence: Evidence) -> Weighed:
        cutoff = max(_ROUNDING / 100, _SHARE_OF_ERROR * (self.error or 0.0))
        return weigh_mps(self._tensors, self._site_of, evidence, Truncation(NO_LIMIT, cutoff, None))

    def _weigh(self, evidence: Evidence) -> tuple[float, float]:
        if len(evidence.groups) == 1:  # No product has to be formed.
            counter = counting_mps(evidence.groups[0], self._site_of)
            both = overlap(scaled_nodes(self._tensors, self._site_of, evidence), counter)
            return both.sign, both.log_size
        weighed = self._weighed(evidence)
        return weighed.sign, weighed.log_size

    def _conditioned(self, evidence: Evidence) -> tuple[State | None, float]:
        if (weighed := self._weighed(evidence)).mps is None or self._is_noise(evidence):
            return None, weighed.log_size
        state = MPSState(self.space, self._order, weighed.mps, None)
        return state if state._table.min() > -_NONSENSE else None, weighed.log_size

    def _is_noise(self, evidence: Evidence) -> bool:
        """Whether what is seen at some node, given what is seen to its left, is too rare to be told from 0."""
        noise, left = max(_ROUNDING, _SHARE_OF_ERROR * (self.error or 0.0)), np.ones(1)
        scaled = scaled_nodes(self._tensors, self._site_of, evidence)
        for whole, part, right in zip(self._tensors, scaled, self._sums[1][1:], strict=True):
            before, left = left @ whole.sum(axis=1) @ right, left @ part.sum(axis=1)
            if self._widest > 1 and abs(left @ right) <= noise * abs(before):
                return True
            left = left / np.abs(left).max()
        return False

    def _draw(self, count: int, random: np.random.Generator) -> Ints:
        if self._widest > 1:
            walk = _walk(self._tensors, self._sums[1], count, random, False)
            return np.column_stack([drawn for _, drawn in walk])[:, self._site_of].copy()
        drawn = np.tile(self._table.argmax(axis=1).astype(np.int16), (count, 1))
        uncertain = np.flatnonzero(self._table.max(axis=1) < 1)
        drawn[:, uncertain] = _choose(np.maximum(self._table[uncertain], 0), random.random((count, len(uncertain))))
        return drawn

    def negative_mass(self) -> float:
        """The total size of the negative entries: exact for small states, else a seeded estimate that is often low.

        Drawing by the sizes of the conditional probabilities, the product of their sums has the mean Σ|p|.
        """
        if self.space.has_at_most(_DENSE_NEGATIVE_MASS):
            return super().negative_mass()
        d = self.space.d
        alone = np.array([tensor for tensor in self._tensors if tensor.size == d]).reshape(-1, d)
        logs = np.full(_NEGATIVE_MASS_SAMPLES, _log_sizes(alone / alone.sum(axis=1, keepdims=True)).sum())
        if linked := [tensor for tensor in self._tensors if tensor.size > d]:
            mps, random = algebra.normalised(linked)[0], np.random.default_rng(0)
            for chances, _ in _walk(mps, algebra.partial_sums(mps)[1], len(logs), random, True):
                logs += _log_sizes(chances)
        return float(np.expm1(np.minimum(logs, 700)).mean() / 2)


def _log_sizes(chances: Floats) -> Floats:
    """log Σ|p| of rows that sum to 1."""
    return np.asarray(np.log1p(2 * np.maximum(-chances, 0).sum(axis=1)))


def _walk(
    mps: algebra.MPS, rights: list[Floats], count: int, random: np.random.Generator, signed: bool
) -> Iterator[tuple[Floats, Ints]]:
    """Draw site by site. Yields the conditional probabilities `[sample, compartment]` and what was drawn.

    A negative probability counts as 0, or by its size if `signed`.
    """
    lefts, samples = np.ones((count, 1)), np.arange(count)
    for tensor, right in zip(mps, rights[1:], strict=True):
        options = np.tensordot(lefts, tensor, 1)
        chances = options @ right
        drawn = _choose(np.abs(chances) if signed else np.maximum(chances, 0), random.random(count))
        lefts = options[samples, drawn] / chances[samples, drawn, None]
        yield chances, drawn


def _choose(weights: Floats, uniforms: Floats) -> Ints:
    """An index of the last axis for each uniform number, in proportion to the weights."""
    cumulative = weights.cumsum(axis=-1)
    targets = uniforms * cumulative[..., -1]
    drawn = np.zeros(uniforms.shape, dtype=np.int16)
    for k in range(weights.shape[-1] - 1):
        drawn += targets >= cumulative[..., k]
    return drawn
