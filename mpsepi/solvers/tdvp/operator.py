"""The MPO as a TDVP sweep takes it: site by site, in the moment basis, for either direction.

A *channel* of a bond is an index of the MPO at which a term has begun and not yet ended. Only the blocks of the MPO's
tensors that are not trivial are held:

    behind ──[ carry ]── ahead      behind ──[ ending ]      [ beginning ]── ahead      [ own ]
                                                 │                 │                       │
"""

import functools
from typing import NamedTuple

import numpy as np

from mpsepi.generator.mpo import own_rates, pair_products
from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats, Ints
from mpsepi.state.mps.truncation import moment_basis


class Site(NamedTuple):
    """Matrices are `[after, before]`. `ending` and `beginning` have one for each channel, and then the identity.

    `strengths` are the rates with which the channels ahead will act.
    """

    own: Floats
    ending: Floats
    carry: Floats
    beginning: Floats
    strengths: Floats


class Operator:
    """Σ_terms scale · term, or with a product measure m its adjoint, m · Qᵀ / m. Each direction is in its own order."""

    def __init__(self, mpo: "MPO", scales: Floats | None = None, measure: Floats | None = None) -> None:
        self._mpo, self._measure = mpo, measure
        self._scales = np.ones(mpo.terms) if scales is None else scales

    @functools.cached_property
    def _matrices(self) -> tuple[list[Floats], list[Floats], list[Floats], list[Floats]]:
        """For each site: its own, those of the channels on its left and on its right, and the scales of the right."""
        mpo, spontaneous = self._mpo, len(self._mpo.own_rates)
        scales = np.append(self._scales[spontaneous:], 1.0)[mpo.term_of]
        own = np.einsum("k,ki,kst->ist", self._scales[:spontaneous], mpo.own_rates, mpo.own_matrices)
        left = self._in_basis(mpo.left * scales[: len(mpo.left), None, None], mpo.starts[:-1])
        right = self._in_basis(mpo.right, mpo.starts[1:] - mpo.starts[1])
        return list(self._in_basis(own, np.arange(len(own) + 1))), left, right, np.split(scales, mpo.starts[1:-1])

    def _in_basis(self, matrices: Floats, starts: Ints) -> list[Floats]:
        if self._measure is not None:
            measure = np.repeat(self._measure, np.diff(starts), axis=0)
            matrices = measure[:, :, None] * matrices.transpose(0, 2, 1) / measure[:, None, :]
        forward, back = moment_basis(matrices.shape[1])
        return np.split(np.ascontiguousarray(forward @ matrices @ back), starts[1:-1])

    @functools.cached_property
    def rightward(self) -> list[Site]:
        (own, left, right, scales), mpo = self._matrices, self._mpo
        return [
            Site(own[k][0], left[k], carry, right[k], np.abs(scales[k + 1][:-1]) * mpo.strengths[k])
            for k, carry in enumerate(mpo.carry)
        ]

    @functools.cached_property
    def leftward(self) -> list[Site]:
        """The rates lie in the matrices on the right of a cut, so those of the channels themselves are 1."""
        (own, left, right, _), mpo = self._matrices, self._mpo
        return [Site(own[k][0], right[k], carry, left[k], np.ones(carry.shape[1])) for k, carry in enumerate(mpo.back)][
            ::-1
        ]


class MPO:
    """On probabilities. The rows of bond k, which is left of site k, begin at `starts[k]`: its channels, and one more.

    `left` has each row's matrix on the site after its bond, and `right` on the site before, from bond 1 on.
    """

    def __init__(self, terms: Terms, order: Ints) -> None:
        n, d, products = terms.space.n, terms.space.d, pair_products(terms, order)
        self.terms, self.own_rates = len(terms.all), own_rates(terms, order)
        self.own_matrices = np.array([term.products(d)[0][0] for term in terms.own]).reshape(-1, d, d)
        ranks = np.array([[0, *(len(begin) for begin, _, _ in each.factors)] for each in products], dtype=np.int64)
        ranks = np.vstack([ranks.reshape(-1, n + 1), np.ones(n + 1, dtype=np.int64)]).T
        self.starts = np.append(0, ranks.sum(axis=1).cumsum())
        product_of = np.repeat(np.tile(np.arange(len(products) + 1), n + 1), ranks.ravel())
        self.term_of = np.array([*(each.term for each in products), len(terms.pairs)])[product_of]

        def rows(part: int, matrices: list[Floats], kinds: Ints) -> Floats:
            rates = [rate for k in range(n) for rate in (*(each.factors[k][part] for each in products), np.ones(1))]
            return np.asarray(np.concatenate(rates)[:, None, None] * np.array([*matrices, np.eye(d)])[kinds])

        self.left = rows(2, [each.second for each in products], product_of[:-1])
        self.right = rows(0, [each.first for each in products], product_of[1:])
        self.carry = [_block_diagonal([each.factors[k][1] for each in products]) for k in range(n)]
        self.back = [np.ascontiguousarray(carry.T) for carry in self.carry]
        self.strengths, gram = [np.zeros(0)] * n, np.zeros((0, 0))
        for k in range(n)[::-1]:
            self.strengths[k] = np.sqrt(gram.diagonal().clip(0))
            gram = self.carry[k] @ gram @ self.back[k]
            gram += _block_diagonal([np.outer(each.factors[k][2], each.factors[k][2]) for each in products])


def _block_diagonal(blocks: list[Floats]) -> Floats:
    """SciPy's takes ten times as long."""
    matrix, row, column = np.zeros((sum(map(len, blocks)), sum(block.shape[1] for block in blocks))), 0, 0
    for block in blocks:
        matrix[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return matrix
