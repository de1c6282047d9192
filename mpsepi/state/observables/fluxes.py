"""How often each reaction happens now, given the evidence.

For the distribution p and the likelihood b of the evidence still to come, a term that takes some nodes from `before` to
`after` happens at its rate times

    Σ_(x with them in `before`) p(x) · b(x with them in `after`) / Σ_x p(x) · b(x).

With no later evidence b is 1, and this is the probability of `before`.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from mpsepi.errors import DivergenceError, named
from mpsepi.generator.terms import Term
from mpsepi.machine import Floats, require_memory
from mpsepi.state.dense import DenseStorage
from mpsepi.state.mps.algebra import MPS, bonds_of
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.storage import Storage
from mpsepi.state.tree.products import Product
from mpsepi.state.tree.storage import TreeStorage
from mpsepi.system.deadline import check_deadline

_Change = tuple[int, int]  # A site's compartment in p, and in b.
_Opened = tuple[int, _Change]  # With the site.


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
        return _of_mps(terms, first, [np.ones((1, tensor.shape[1], 1)) for tensor in first.tensors])
    if not np.array_equal((second := backward.as_mps()).order, first.order):
        raise TypeError("The engine reads the two vectors of one stop with their nodes in different orders.")
    return _of_mps(terms, first, second.tensors)


def _of_dense(terms: Sequence[Term], p: Floats, b: Floats | None) -> list[Floats]:
    def part(array: Floats, nodes: list[int], compartments: tuple[int, ...]) -> Floats:
        return np.moveaxis(array, nodes, range(len(nodes)))[compartments]

    def flux(term: Term, nodes: list[int]) -> float:
        check_deadline()
        before = part(p, nodes, term.before)
        return float(np.sum(before if b is None else before * part(b, nodes, term.after)))

    total = 1.0 if b is None else np.vdot(p, b)
    return [np.array([flux(term, nodes) for nodes in term.nodes.tolist()]) / total for term in terms]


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
    """One sweep. An edge's first end opens a row, which is carried along until its last edge has been closed."""
    found = [np.zeros(len(term.rates)) for term in terms]
    closing: dict[int, list[tuple[int, int, _Opened | None, _Change]]] = defaultdict(list)
    opening: dict[int, dict[_Change, int]] = defaultdict(dict)  # With the last site that needs the row.
    for number, term in enumerate(terms):
        changes = list(zip(term.before, term.after, strict=True))
        for place, sites in enumerate(p.site_of[term.nodes].tolist()):
            *earlier, (last, change) = sorted(zip(sites, changes, strict=True))
            closing[last].append((number, place, earlier[0] if earlier else None, change))
            for site, opened in earlier:
                opening[site][opened] = max(opening[site].get(opened, 0), last)
    rights, rows = _right_sums(p.tensors, b), dict[_Opened | None, Floats]({None: np.ones((1, 1))})
    for site, (upper, lower) in enumerate(zip(p.tensors, b, strict=True)):
        check_deadline()
        upper, lower, right = upper.transpose(1, 2, 0).copy(), lower.transpose(1, 0, 2).copy(), rights.pop()
        live = [key for key in rows if key is None or opening[key[0]][key[1]] > site]
        after = {key: (upper @ rows[key] @ lower).sum(axis=0) for key in live}
        after |= {(site, (x, y)): upper[x] @ rows[None] @ lower[y] for x, y in opening.get(site, ())}
        if not abs(total := np.vdot(after[None], right)) > 0:
            raise DivergenceError("the later evidence came out with a probability of 0")
        for number, place, key, (x, y) in closing.get(site, ()):
            found[number][place] = np.vdot(upper[x] @ rows[key] @ lower[y], right) / total
        rows = {key: row / total for key, row in after.items()}
    return found


def _right_sums(p: MPS, b: MPS) -> list[Floats]:
    """Σ p·b over the last 0, 1, … N − 1 sites, each at a scale of its own."""
    size = 8.0 * np.dot(bonds_of(p), bonds_of(b))
    require_memory(2 * size, "Counting the transitions at this bond", f"Raise {named('tol')}.")
    sums = [np.ones((1, 1))]
    for upper, lower in zip(p[:0:-1], b[:0:-1], strict=True):
        right = np.tensordot(upper @ sums[-1], lower, ((1, 2), (1, 2)))
        sums.append(right / (np.abs(right).max() or 1.0))
    return sums
