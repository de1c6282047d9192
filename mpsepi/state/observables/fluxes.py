"""How often each reaction happens now, given the evidence.

For the distribution p and the likelihood b of the evidence still to come, a term that takes some nodes from `before` to
`after` happens at its rate times

    Σ_(x with them in `before`) p(x) · b(x with them in `after`) / Σ_x p(x) · b(x).

With no later evidence b is 1, and this is the probability of `before`.
"""

from collections.abc import Sequence

import numpy as np

from mpsepi.errors import DivergenceError, named
from mpsepi.generator.matrix import moves_on
from mpsepi.generator.terms import Term
from mpsepi.machine import Floats, require_memory
from mpsepi.state.dense import DenseStorage
from mpsepi.state.mps.algebra import MPS
from mpsepi.state.mps.kernels.fluxes import read_fluxes
from mpsepi.state.mps.packed import PackedMPS
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.storage import Storage
from mpsepi.state.tree.products import Product
from mpsepi.state.tree.storage import TreeStorage
from mpsepi.system.deadline import check_deadline


def fluxes(terms: Sequence[Term], forward: Storage, backward: Storage | None) -> list[Floats]:
    """For each term, that ratio at each of its places. `backward` may have any scale."""
    if isinstance(forward, DenseStorage):
        return _of_dense(terms, forward.array, None if backward is None else backward.dense())
    if isinstance(forward, TreeStorage):
        return _of_tree(terms, forward, None if backward is None else TreeStorage.of(backward))
    if backward is None and not isinstance(forward, MPSStorage):
        return [np.array([forward.joint(nodes)[term.before] for nodes in term.nodes]) for term in terms]
    first = forward.as_mps()
    if backward is None:
        return _of_mps(terms, first, PackedMPS.of_rows(np.ones((len(first.order), first.tensors[0].shape[1]))))
    if not np.array_equal((second := backward.as_mps()).order, first.order):
        raise TypeError("The engine reads the two vectors of one stop with their nodes in different orders.")
    return _of_mps(terms, first, second.tensors)


def _of_dense(terms: Sequence[Term], p: Floats, b: Floats | None) -> list[Floats]:
    check_deadline()
    moves, p, b = moves_on(terms, p.ndim, len(p)), p.ravel(), np.ones(p.size) if b is None else b.ravel()
    return _by_term(moves.fluxes(p, b) / np.vdot(p, b), terms)


def _of_tree(terms: Sequence[Term], p: TreeStorage, b: TreeStorage | None) -> list[Floats]:
    if b is None:
        table, unit = p.marginals(), np.eye(p.tree.d)
        return [
            table[term.nodes, term.before].prod(axis=1)
            + (p.covariances(term.nodes, *unit[list(term.before)]) if len(term.before) == 2 else 0.0)
            for term in terms
        ]
    if not (both := Product(p.tree, b.tree)).sign:
        raise DivergenceError("the later evidence came out with a probability of 0")
    return [np.array([both.with_changed(nodes, t.before, t.after) for nodes in t.nodes.tolist()]) for t in terms]


def _of_mps(terms: Sequence[Term], p: MPSStorage, b: MPS) -> list[Floats]:
    """The places become rows of two ends, each a site with its compartments in p and in b. One node is both ends."""
    first, second, d = PackedMPS.of(p.tensors), PackedMPS.of(b), p.tensors[0].shape[1]
    require_memory(
        16.0 * np.dot(first.bonds, second.bonds), "Reading the fluxes at this bond", f"Raise {named('tol')}."
    )
    keys = [(p.site_of[term.nodes] * d + term.before) * d + term.after for term in terms]
    ends = np.sort(np.vstack([np.zeros((0, 2), np.int64), *(each[:, [0, -1]] for each in keys)]), axis=1)
    by_last = np.argsort(ends[:, 1], kind="stable")
    opened, row_of = np.unique(ends[by_last, 0], return_inverse=True)
    found = np.empty(len(ends))
    check_deadline()
    found[by_last] = read_fluxes(*first.layout, *second.layout, d, opened, row_of, ends[by_last, 1])
    if not np.isfinite(found).all():
        raise DivergenceError("the later evidence came out with a probability of 0")
    return _by_term(found, terms)


def _by_term(found: Floats, terms: Sequence[Term]) -> list[Floats]:
    return np.split(found, np.cumsum([len(term.nodes) for term in terms], dtype=np.int64))[:-1]
