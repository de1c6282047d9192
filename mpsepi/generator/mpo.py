"""The generator as a matrix product operator (MPO), in the form of a finite-state automaton.

Index 0 of a bond means that no term has begun, and the last index that one has ended. In between, every product
of two one-node matrices has, for each direction, as many indices as the rank of the block of rates that crosses the
cut. A reaction controlled by a neighbour is one such product, and a reaction that changes both ends is two.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from mpsepi.generator.order import positions
from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats, Ints, require_memory
from mpsepi.system.deadline import check_deadline

_RANK_CUTOFF = 2e-15  # Relative to the block's largest singular value, times the root of its longer side.


class Product(NamedTuple):
    """Σ over sites i < j of a rate times `first` on i and `second` on j. It is part of the pair term `term`."""

    term: int
    first: Floats
    second: Floats
    factors: list[tuple[Floats, Floats, Floats]]


def own_rates(terms: Terms, order: Ints) -> Floats:
    """`[spontaneous term, site]`."""
    rates = np.zeros((len(terms.own), terms.space.n))
    for row, term in zip(rates, terms.own, strict=True):
        row[term.nodes[:, 0]] = term.rates
    return rates[:, order]


def pair_products(terms: Terms, order: Ints) -> list[Product]:
    """Their rates are factored as `_factor_by_cuts` describes."""
    n, d, site_of, products = terms.space.n, terms.space.d, positions(order), []
    for number, term in enumerate(terms.pairs):
        rates = sparse.csr_array((term.rates, tuple(site_of[term.nodes].T)), shape=(n, n))
        for way, matrix in ((1, rates), (-1, rates.T)):
            if way == 1 or (rates != rates.T).nnz:  # Or else both directions have the same.
                factors = list(_factor_by_cuts(sparse.triu(matrix, format="csr")))
            products += [Product(number, ends[::way][0], ends[::way][1], factors) for ends in term.products(d)]
    return products


def mpo_tensors(terms: Terms, order: Ints) -> list[Floats]:
    """One tensor `[left, right, after, before]` a site; the two outer bonds have dimension 1."""
    n, d, channels = terms.space.n, terms.space.d, pair_products(terms, order)
    own = np.zeros((n, d, d))
    for term, rates in zip(terms.own, own_rates(terms, order), strict=True):
        own += rates[:, None, None] * term.products(d)[0][0]
    ranks = np.array([[0, *(len(step[0]) for step in factors)] for *_, factors in channels])
    bonds = 2 + ranks.reshape(-1, n + 1).sum(0)
    require_memory(8.0 * d * d * float(bonds[:-1] @ bonds[1:]), "The MPO", "Use a narrower network.")

    tensors = []
    for site in range(n):
        check_deadline()
        tensor = np.zeros((int(bonds[site]), int(bonds[site + 1]), d, d))
        tensor[0, 0] = tensor[-1, -1] = np.eye(d)
        tensor[0, -1] = own[site]
        row = column = 1
        for _, first, second, factors in channels:
            begin, carry, end = factors[site]
            rows, columns = slice(row, row + len(end)), slice(column, column + len(begin))
            tensor[0, columns] = np.multiply.outer(begin, first)
            tensor[rows, columns] = np.multiply.outer(carry, np.eye(d))
            tensor[rows, -1] = np.multiply.outer(end, second)
            row, column = rows.stop, columns.stop
        tensors.append(tensor)
    tensors[0] = tensors[0][:1]
    tensors[-1] = tensors[-1][:, -1:]
    return tensors


def _factor_by_cuts(upper: sparse.csr_array) -> Iterator[tuple[Floats, Floats, Floats]]:
    """For each site (begin, carry, end), with upper[i, j] = begin_i · carry_(i+1) ⋯ carry_(j−1) · end_j.

    `pending` is the block across the last cut, in an orthonormal basis of its rows, on the sites `ahead` only.
    """
    pending, ahead = np.zeros((0, 0)), np.zeros(0, dtype=np.int64)
    for site in range(upper.shape[0]):
        check_deadline()
        row = slice(upper.indptr[site], upper.indptr[site + 1])
        end, later = pending[:, ahead == site].sum(axis=1), ahead != site
        reached = np.union1d(ahead[later], upper.indices[row])
        block = np.zeros((len(pending) + 1, len(reached)))
        block[:-1, np.searchsorted(reached, ahead[later])] = pending[:, later]
        block[-1, np.searchsorted(reached, upper.indices[row])] = upper.data[row]
        basis = np.zeros((len(block), 0))
        if block.any():
            basis, values, _ = linalg.svd(block, full_matrices=False, lapack_driver="gesvd")
            # Measured against the block before it lost this site's column, whose rounding errors it inherits.
            scale = max(values[0], np.abs(end).max(initial=0))
            basis = basis[:, values > _RANK_CUTOFF * np.sqrt(max(block.shape)) * scale]
        pending, ahead = basis.T @ block, reached
        yield basis[-1], basis[:-1], end
