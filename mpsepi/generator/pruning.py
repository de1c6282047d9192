"""Leaving out the interactions that can never happen, such as SIR's infection of a parent in a tree from one source.

The exact solution is the same without them. But truncation leaves traces of the impossible, and such a term feeds on
those: on a large tree they grow until the run diverges.

Each edge keeps the set of joint states that its ends may ever be in. An end can make a move of its own, one that this
edge prompts, or one that some other edge may prompt. That allows too much on loops, and never too little.
"""

from dataclasses import replace

import numpy as np

from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats, Ints, kernel

_MOST_CELLS = 2**28  # Edges times joint states.


def pruned(terms: Terms, marginals: Floats) -> Terms:
    """From a start with these marginals. If nothing can be left out, it returns `terms` itself."""
    n, d, held = terms.space.n, terms.space.d, marginals != 0
    if all(held[term.nodes, term.before].all() for term in terms.pairs) or terms.coupling.nnz * d * d > _MOST_CELLS:
        return terms
    nodes = np.vstack([term.nodes for term in terms.pairs])
    moves = np.repeat([(t.before, t.after) for t in terms.pairs], [len(t.rates) for t in terms.pairs], axis=0)
    turned = nodes[:, 0] > nodes[:, 1]
    moves[turned] = moves[turned][:, :, ::-1]
    keys, edge_of = np.unique(np.sort(nodes, axis=1) @ (n, 1), return_inverse=True)
    ends = np.column_stack(np.divmod(keys, n))
    possible = (held[ends[:, 0], :, None] & held[ends[:, 1], None]).astype(np.int8)
    ways = np.zeros((n, d, d), dtype=np.int8)
    for term in terms.own:
        ways[term.nodes[:, 0], term.before[0], term.after[0]] = 2
    _spread(possible, ways, ends, moves, *_grouped(edge_of, len(ends)), *_grouped(ends.ravel(), n))
    if (live := possible[edge_of, moves[:, 0, 0], moves[:, 0, 1]]).all():
        return terms
    by_term = np.split(live, np.cumsum([len(term.rates) for term in terms.pairs])[:-1])
    kept = (replace(term, rates=term.rates * mask) for term, mask in zip(terms.pairs, by_term, strict=True))
    return Terms.of(terms.space, [*terms.own, *kept])


def _grouped(groups: Ints, count: int) -> tuple[Ints, Ints]:
    """Where each group begins in a list of all members, and that list."""
    members = np.argsort(groups, kind="stable")
    return groups[members].searchsorted(np.arange(count + 1)), members


@kernel
def _spread(
    possible: Ints, ways: Ints, ends: Ints, moves: Ints, first_row: Ints, rows: Ints, first_side: Ints, sides: Ints
) -> None:
    """`ways[node, before, after]` counts, up to 2, the edges that may prompt a move. An own move counts 2."""
    edges, d = len(ends), possible.shape[1]
    prompts = np.zeros((edges, 2, d, d), dtype=np.int8)
    stack, waiting, size = np.arange(edges), np.ones(edges, dtype=np.bool_), edges
    while size:
        size -= 1
        edge = stack[size]
        waiting[edge], own = False, rows[first_row[edge] : first_row[edge + 1]]
        while _widen(possible[edge], ways[ends[edge, 0]], ways[ends[edge, 1]], prompts[edge], moves, own):
            pass
        for row in own:
            for end in range(2 * possible[edge, moves[row, 0, 0], moves[row, 0, 1]]):
                node, before, after = ends[edge, end], moves[row, 0, end], moves[row, 1, end]
                if before != after and not prompts[edge, end, before, after] and ways[node, before, after] < 2:
                    prompts[edge, end, before, after] = 1
                    ways[node, before, after] += 1
                    for side in sides[first_side[node] : first_side[node + 1]]:
                        if not waiting[side // 2]:
                            stack[size], waiting[side // 2] = side // 2, True
                            size += 1


@kernel
def _widen(table: Ints, first: Ints, second: Ints, prompts: Ints, moves: Ints, rows: Ints) -> bool:
    """One round on one edge. Whether it added a joint state."""
    d, before = len(table), table.sum()
    for row in rows:
        table[moves[row, 1, 0], moves[row, 1, 1]] |= table[moves[row, 0, 0], moves[row, 0, 1]]
    for s in range(d):
        for t in range(d):
            for new in range(d * table[s, t]):
                table[new, t] |= first[s, new] > prompts[0, s, new]
                table[s, new] |= second[t, new] > prompts[1, t, new]
    return bool(table.sum() > before)
