"""The generator on the full vector of d^N probabilities: as a sparse matrix, and as a product without one.

A configuration's index has node 0 as its leading digit in base d, as in `State.to_dense().ravel()`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import sparse

from mpsepi.errors import TooCostly
from mpsepi.generator.terms import Term, Terms
from mpsepi.machine import Floats, Ints, kernel, require_memory
from mpsepi.model.labels import Space

MOST_CONFIGURATIONS = 2**24
_BLOCK = 4096  # Entries that every move visits while they are in the processor's cache.


@dataclass(frozen=True)
class Moves:
    """Move k turns the digits at `strides[k]` from `before[k]` into `after[k]`, the larger stride first.

    A move of one node has a leading digit beyond the index's own, which is always 0. `gains` are the terms'.
    """

    d: int
    size: int
    strides: Ints
    before: Ints
    after: Ints
    rates: Floats
    gains: Floats | float = field(default=1.0, kw_only=True)

    def exit_rates(self) -> Floats:
        """Minus the diagonal of Q."""
        rates = np.zeros(self.size)
        self._add(np.ones(self.size), rates, self.before, self.rates)
        return rates

    def add_inflow(self, p: Floats, scale: float, out: Floats) -> None:
        """out += scale · (Q without its diagonal) p."""
        self._add(p, out, self.after, scale * self.gains * self.rates)

    def fluxes(self, p: Floats, b: Floats) -> Floats:
        """For each move, the sum of p before it times b after it."""
        return _fluxes(p, b, self.strides, self.before, self.after, self.d)

    def _add(self, p: Floats, out: Floats, after: Ints, rates: Floats) -> None:
        _add_flows(p, out, self.strides, self.before, after, rates, self.d)

    def only(self, rows: Ints) -> Self:
        parts = {name: getattr(self, name)[rows] for name in ("strides", "before", "after", "rates")}
        return replace(self, **parts, gains=np.broadcast_to(self.gains, self.rates.shape)[rows])

    def among(self, index: Ints) -> Iterator[tuple[Ints, Ints, float]]:
        """For each move: the configurations in `index` that it acts on, those that it turns them into, and its rate."""
        d, rates = self.d, self.gains * self.rates
        for strides, before, after, rate in zip(self.strides, self.before, self.after, rates, strict=True):
            sources = index[(index // strides[0] % d == before[0]) & (index // strides[1] % d == before[1])]
            yield sources, sources + int(strides @ (after - before)), rate


def check_configurations(space: Space, remedy: str) -> None:
    n, d = space.n, space.d
    if not space.has_at_most(MOST_CONFIGURATIONS):
        raise TooCostly(
            f"{n:,} nodes with {d} compartments have {d}^{n} configurations, too many to hold in memory one by one: "
            f"the limit is 2^24, or {int(np.log(MOST_CONFIGURATIONS + 1) / np.log(d))} nodes. {remedy}"
        )


def build_moves(terms: Terms, remedy: str) -> Moves:
    check_configurations(terms.space, remedy)
    return moves_on(terms.all, terms.space.n, terms.space.d)


def moves_on(terms: Sequence[Term], n: int, d: int) -> Moves:
    """A move for each place of each term, in their order."""
    rows = [
        sorted(zip((-1, *nodes)[-2:], (0, *term.before)[-2:], (0, *term.after)[-2:], strict=True))
        for term in terms
        for nodes in term.nodes.tolist()
    ]
    nodes, before, after = np.array(rows, dtype=np.int64).reshape(-1, 2, 3).transpose(2, 0, 1).copy()
    rates = np.concatenate([np.empty(0), *(term.rates for term in terms)])
    gains = np.repeat([term.gain for term in terms], [len(term.rates) for term in terms])
    return Moves(d, d**n, d ** (n - 1 - nodes), before, after, rates, gains=gains)


def sparse_generator(terms: Terms) -> sparse.csr_array:
    remedy = "Use to_quimb(), which has no such limit."
    moves = build_moves(terms, remedy)
    entries = moves.size * (1 + sum(len(term.rates) / moves.d ** len(term.before) for term in terms.all))
    require_memory(60 * entries, "The sparse generator", remedy)
    index: Ints = np.arange(moves.size, dtype=np.int32)
    rows, columns, values = [index], [index], [-moves.exit_rates()]
    for sources, targets, rate in moves.among(index):
        rows.append(targets)
        columns.append(sources)
        values.append(np.full(len(sources), rate))
    places = np.concatenate(rows), np.concatenate(columns)
    matrix = sparse.csr_array((np.concatenate(values), places), shape=(moves.size, moves.size))
    matrix.eliminate_zeros()
    return matrix


@kernel
def _add_flows(p: Floats, out: Floats, strides: Ints, before: Ints, after: Ints, rates: Floats, d: int) -> None:
    block = 1
    while block < min(len(p), _BLOCK):
        block *= d
    for base in range(0, len(p), block):
        for k in range(len(rates)):
            high, low = strides[k, 0], strides[k, 1]
            if (high >= block and base // high % d != after[k, 0]) or (low >= block and base // low % d != after[k, 1]):
                continue
            shift = (after[k, 0] - before[k, 0]) * high + (after[k, 1] - before[k, 1]) * low
            outer, inner, rate = min(high, block), min(low, block), rates[k]
            for a in range(base + after[k, 0] * high * (high < block), base + block, d * outer):
                for b in range(a + after[k, 1] * low * (low < block), a + outer, d * inner):
                    target, source = np.uint64(b), np.uint64(b - shift)  # Unsigned indices skip the wrap-around test.
                    for c in range(np.uint64(inner)):
                        out[target + c] += rate * p[source + c]


@kernel
def _fluxes(p: Floats, b: Floats, strides: Ints, before: Ints, after: Ints, d: int) -> Floats:
    sums = np.zeros(len(strides))
    for k in range(len(strides)):
        high, low = strides[k, 0], strides[k, 1]
        shift = (after[k, 0] - before[k, 0]) * high + (after[k, 1] - before[k, 1]) * low
        for outer in range(before[k, 0] * high, len(p), d * high):
            for inner in range(outer + before[k, 1] * low, outer + high, d * low):
                source, target, part = np.uint64(inner), np.uint64(inner + shift), 0.0
                for c in range(np.uint64(low)):
                    part += p[source + c] * b[target + c]
                sums[k] += part
    return sums
