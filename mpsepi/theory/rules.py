"""The four rules (81) to (84), applied to diagrams as they lie on one network.

A diagram is a product state. A white node is |I>, a blue node is |I> − |S>, and all others are |S>. The generator
acts along each edge from a node of the diagram to a node that is not white:

    rule   tail     head     the tail becomes   the head becomes   factor
    1      white    new      white              blue               +rate
    2      blue     new      white              blue               +rate
    3      white    blue     white              blue               −rate
    4      blue     blue     white              blue               −rate

What follows from a diagram depends on its colours alone, so its edges go into its coefficient and diagrams with the
same colours merge. Those have the same sign, and nothing cancels. A diagram adds to the chance that node k is
infected if k is its only blue node.

Only rule 4 removes a blue node. A diagram is dropped if it has more than the remaining orders can remove, or if a
bridge of the network keeps two of them apart, as it always does on a tree.

The remainder: by Taylor's theorem it is t^m/m! times the m-th derivative at some earlier time s, with m = order + 1.
That derivative is the sum of the diagrams of order m, each run on for the time s. Node k escapes infection if the
nodes from which infection could reach it in that time are all susceptible. So a diagram adds its coefficient, up to
sign, times the chance that this connected set has all its blue nodes and none of its white ones. That chance is at
most 1, and it is 0 across a bridge.
"""

from dataclasses import dataclass

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse

from mpsepi.machine import Floats, Ints
from mpsepi.solvers.exact.propagator import EPSILON
from mpsepi.theory.budget import Budget

_BATCH = 2**18  # Edges that are followed at once.


@dataclass(frozen=True)
class Expansion:
    """`coefficients[n, node]` multiplies tⁿ, and rounding has moved none by more than `rounding[n]`.

    No node's remainder is above `remainder` times the next power of t.
    """

    coefficients: Floats
    rounding: Floats
    remainder: float


@dataclass(frozen=True)
class _Diagrams:
    """A row lists a diagram's nodes in ascending order, as 2·node + blue. It is filled up with 2·(number of nodes)."""

    rows: Ints
    coefficients: Floats


@dataclass(frozen=True)
class _Moves:
    """One rule each: in row `diagram`, from the column `tail` along `edge`. `blues` are those of the result."""

    diagram: Ints
    tail: Ints
    edge: Ints
    is_new: Ints
    blues: Ints
    coefficients: Floats


def expand(rates: sparse.csr_array, order: int) -> Expansion:
    """The series from node 0, which no edge enters and which reaches every node."""
    n = rates.shape[0]
    coefficients, rounding = np.zeros((order + 1, n)), np.zeros(order + 1)
    coefficients[0, 0], rounding[0] = 1.0, EPSILON
    operations, most_tails = 0, int(np.bincount(rates.indices).max(initial=0))
    degrees, bridges = np.append(np.diff(rates.indptr), 0), _bridges(rates)
    growth = float(rates.sum(axis=1)[1:].max(initial=0))
    budget = Budget(n, order, is_tree=bool(bridges.all()))
    diagrams, remainder = _Diagrams(np.zeros((1, 1), dtype=np.int32), np.ones(1)), 0.0
    for power in range(1, order + 1):
        work = np.cumsum(degrees[diagrams.rows >> 1].sum(axis=1))
        if not len(work):
            break
        budget.check(power, len(work), int(work[-1]))
        found, sizes, terms = [], np.zeros(n), np.zeros(n)
        for chosen in np.split(np.arange(len(work)), np.flatnonzero(np.diff(work // _BATCH)) + 1):
            batch = _Diagrams(diagrams.rows[chosen], diagrams.coefficients[chosen] / power)
            moves = _moves(batch, rates, degrees)
            matters = ~(moves.is_new & bridges[moves.edge] & (moves.blues > 1))
            kept = matters & (moves.blues <= order - power + 1) & (power < order)
            single = moves.blues == 1
            heads, values = rates.indices[moves.edge[single]], moves.coefficients[single]
            coefficients[power] += np.bincount(heads, values, n)
            sizes, terms = sizes + np.bincount(heads, abs(values), n), terms + np.bincount(heads, minlength=n)
            remainder += _descendants(moves, matters & ~kept, rates, growth, range(power + 1, order + 2))
            found.append(_merged([_results(batch, moves, kept, rates)]))
        diagrams = _merged(found)
        # A diagram comes from one move at most for each rule, blue head and tail. The 8 are products and evaluation.
        operations += 8 + 4 * power * min(power, most_tails)
        rounding[power] = EPSILON / 2 * ((operations + terms) * sizes).max()
    return Expansion(coefficients, rounding, remainder)


def _bridges(rates: sparse.csr_array) -> Ints:
    """For each stored edge, whether it lies on no loop, with directions ignored."""
    ends = np.sort(np.column_stack(rates.tocoo().coords), axis=1).tolist()
    found = {frozenset(edge) for edge in nx.bridges(nx.Graph(ends))}
    return np.array([frozenset(edge) in found for edge in ends], dtype=bool)


def _moves(diagrams: _Diagrams, rates: sparse.csr_array, degrees: Ints) -> _Moves:
    nodes, blue = (diagrams.rows >> 1).ravel(), diagrams.rows & 1
    counts = degrees[nodes]
    place = np.repeat(np.arange(len(nodes)), counts)
    edge = np.arange(len(place)) + np.repeat(rates.indptr[nodes] - np.cumsum(counts) + counts, counts)
    diagram, tail = np.divmod(place, blue.shape[1])

    listed = np.arange(len(nodes)) // blue.shape[1] * len(degrees) + nodes  # Ascending, as each row is.
    wanted = diagram * len(degrees) + rates.indices[edge]
    head = np.searchsorted(listed, wanted).clip(max=len(nodes) - 1)
    is_new = listed[head] != wanted
    acts = is_new | (blue.ravel()[head] == 1)

    diagram, tail, edge, is_new = diagram[acts], tail[acts], edge[acts], is_new[acts]
    blues = blue.sum(axis=1)[diagram] + is_new - blue[diagram, tail]
    factors = np.where(is_new, rates.data[edge], -rates.data[edge])
    return _Moves(diagram, tail, edge, is_new, blues, diagrams.coefficients[diagram] * factors)


def _results(diagrams: _Diagrams, moves: _Moves, kept: Ints, rates: sparse.csr_array) -> _Diagrams:
    n = rates.shape[0]
    added = np.where(moves.is_new[kept], 2 * rates.indices[moves.edge[kept]] + 1, 2 * n).astype(np.int32)
    rows = np.column_stack([diagrams.rows[moves.diagram[kept]], added])
    rows[np.arange(len(rows)), moves.tail[kept]] &= ~1
    rows.sort(axis=1)
    return _Diagrams(rows[:, :n], moves.coefficients[kept])


def _merged(parts: list[_Diagrams]) -> _Diagrams:
    rows = np.vstack([part.rows for part in parts])
    kinds, count, base = np.zeros(len(rows), dtype=np.int64), 1, int(rows.max(initial=0)) + 1
    for column in rows.T:
        if count * base >= 2**63:
            kinds, count = pd.factorize(kinds)[0], len(rows)
        kinds, count = kinds * base + column, count * base
    kinds, distinct = pd.factorize(kinds)
    examples = np.empty(len(distinct), dtype=np.int64)
    examples[kinds] = np.arange(len(rows))
    coefficients = np.bincount(kinds, np.concatenate([part.coefficients for part in parts]))
    return _Diagrams(rows[examples], coefficients.astype(float))


def _descendants(moves: _Moves, dropped: Ints, rates: sparse.csr_array, growth: float, powers: range) -> float:
    """A bound on the sum of the coefficients, without signs, of all that the dropped moves lead to after `powers`.

    Each power multiplies a diagram by the total rate of its moves. That rate grows by `growth` at most, the largest
    total of one node's edges.
    """
    totals = np.bincount(moves.diagram, rates.data[moves.edge])
    sizes = np.bincount(moves.diagram, abs(moves.coefficients) * dropped).astype(float)
    for steps, power in enumerate(powers, 1):
        sizes = sizes * (totals + steps * growth) / power
    return float(sizes.sum())
