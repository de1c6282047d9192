"""TEBD's two-site gates: for each edge, the exponential of its terms and of a share of both ends' one-site terms.

For SI this is the logistic gate, with transmissibility 1 − exp(−τ·dt). A node shares its own transitions among its
edges in proportion to their rates, so that a weak edge has a gate near the identity.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from mpsepi.generator.order import positions
from mpsepi.generator.terms import Term, Terms
from mpsepi.machine import Floats, Ints
from mpsepi.system.deadline import check_deadline

_GATES_A_CALL = 4096  # Ctrl-C is not noticed within a call.


@dataclass(frozen=True)
class Gates:
    """Edge k joins the sites `sites[k] = (left, right)`, and its generator is `coefficients[kinds[k]] · operators`.

    Edges with equal generators share a kind, and kind 0 is the identity. Matrices are `[(s', t'), (s, t)]`.
    A kind's gate is applied once in `periods[kind]` sweeps. After the first, the operators are two for each term.
    """

    sites: Ints
    kinds: Ints
    coefficients: Floats
    operators: Floats
    periods: Ints

    def exponentials(self, time: float | Floats, factors: Floats | None = None) -> Floats:
        """With one time for all kinds, or one for each; and perhaps a factor on each term's rate."""
        scale = 1.0 if factors is None else np.append(1.0, np.repeat(factors, 2))
        return _exponentials(self.coefficients * np.reshape(time, (-1, 1)) * scale, self.operators)


def _exponentials(coefficients: Floats, operators: Floats) -> Floats:
    gates = np.empty((len(coefficients), *operators.shape[1:]))
    for first in range(0, len(gates), _GATES_A_CALL):
        check_deadline()
        part = slice(first, first + _GATES_A_CALL)
        gates[part] = linalg.expm(np.tensordot(coefficients[part], operators, 1))
    return gates


def exponentials_of(coefficients: Floats, operators: Floats) -> Floats:
    """Of each row's sum of operators. Rows that are equal are computed once."""
    distinct, kinds = distinct_rows(coefficients)
    return _exponentials(distinct, operators)[kinds]


def operators_of(term: Term, d: int) -> list[Floats]:
    """On two neighbouring sites at rate 1, with the term's first node on the left, and on the right."""
    products = [[*part, np.eye(d)][:2] for part in term.products(d)]
    return [np.sum([np.kron(*part[::way]) for part in products], axis=0) for way in (1, -1)]


def build_gates(terms: Terms, order: Ints, periods_of: Callable[[sparse.coo_array], Ints] | None = None) -> Gates:
    """Needs two nodes or more. A node with no edge of period 1 shares a gate with the site beside it."""
    n, d, site_of = terms.space.n, terms.space.d, positions(order)
    edges = sparse.triu(terms.coupling[order][:, order], format="coo")
    periods = np.ones(edges.nnz, dtype=np.int64) if periods_of is None else periods_of(edges)
    sites, sizes = np.column_stack([edges.row, edges.col]), edges.data * (periods == 1)
    strength = np.bincount(sites.ravel(), np.repeat(sizes, 2), n)
    isolated = np.unique(np.minimum(np.flatnonzero(strength == 0), n - 2))
    sites = np.vstack([sites, np.column_stack([isolated, isolated + 1])]).astype(np.int64)
    by_key = np.argsort(sites @ (n, 1))
    sites, sizes = sites[by_key], np.append(sizes, np.zeros(len(isolated)))[by_key]
    periods = np.append(periods, np.ones(len(isolated)))[by_key]

    shares = np.where(strength[sites] > 0, sizes[:, None], periods[:, None] == 1)
    shares /= np.bincount(sites.ravel(), shares.ravel(), n)[sites]
    columns: list[ArrayLike] = [periods - 1]  # Its operator is 0: it only sets kinds apart.
    operators = [np.zeros((d * d, d * d)), *(matrix for term in terms.all for matrix in operators_of(term, d))]
    for term in terms.own:
        rates = np.bincount(site_of[term.nodes[:, 0]], term.rates, n)
        columns += list((rates[sites] * shares).T)
    for term in terms.pairs:
        ends = site_of[term.nodes]
        rows = np.searchsorted(sites @ (n, 1), np.sort(ends, axis=1) @ (n, 1))
        for way in (1, -1):
            chosen = np.sign(ends[:, 1] - ends[:, 0]) == way
            columns.append(np.bincount(rows[chosen], term.rates[chosen], len(sites)))

    table = np.vstack([np.zeros(len(columns)), np.column_stack(columns)])
    coefficients, kinds = distinct_rows(table)
    return Gates(sites, kinds[1:], coefficients, np.array(operators), 1 + coefficients[:, 0].astype(np.int64))


def distinct_rows(table: Floats) -> tuple[Floats, Ints]:
    """As `np.unique(axis=0)` with the inverse, which takes seconds in one call for a million rows."""
    first, kinds = np.zeros(min(1, len(table)), dtype=np.int64), np.zeros(len(table), dtype=np.int64)
    for column in table.T:
        check_deadline()
        values, codes = np.unique(column, return_inverse=True)
        _, first, kinds = np.unique(kinds * len(values) + codes, return_index=True, return_inverse=True)
    return table[first], kinds
