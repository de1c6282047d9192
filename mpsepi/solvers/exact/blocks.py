"""Many small components of one size, solved exactly side by side.

Their vectors stand end to end, and Q is block diagonal on that. So the work goes as the sum of their configurations,
and a thousand of them have the overhead of one.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mpsepi.generator.epochs import Epoch, Phase, Timing
from mpsepi.generator.matrix import Moves
from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats, Ints, kernel
from mpsepi.model.factors import Evidence
from mpsepi.runs.clock import Clock
from mpsepi.runs.problem import Problem
from mpsepi.runs.segments import Segment
from mpsepi.solvers.discretisation import Cost
from mpsepi.solvers.engine import Reading, Resolution, Unresolved
from mpsepi.solvers.exact.engine import UNDERFLOW, Exact, ExactEngine
from mpsepi.solvers.exact.flow import Flow
from mpsepi.state.dense import DenseStorage, weigh_dense
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.product import Partition, ProductStorage
from mpsepi.state.starts import Start


@dataclass(frozen=True)
class BlockProblem(Problem):
    """Each `block` nodes in a row are independent of all others, and all nodes start independently."""

    block: int = 1


class Blocks(Exact):
    problem: BlockProblem

    @property
    def shape(self) -> tuple[int, int]:
        """The blocks, and the configurations of each."""
        return self.n // self.problem.block, self.d**self.problem.block

    def engine(self, at: Resolution, clock: Clock) -> "BlockEngine":
        return BlockEngine(self, at, clock)

    def check_size(self) -> None:
        """Each block is small."""

    @property
    def configurations(self) -> int:
        return self.shape[0] * self.shape[1]

    def cost(self, bond: float, busy: float = 1.0) -> Cost:
        return self._cost(*self.shape)


@dataclass(frozen=True)
class BlockMoves(Moves):
    """Move k acts on the `length` entries from `begins[k]` on."""

    begins: Ints
    length: int

    @classmethod
    def of(cls, terms: Terms, block: int) -> Self:
        d, length = terms.space.d, terms.space.d**block
        tables = [np.zeros((4, 0, 2), dtype=np.int64)]  # Of strides, before, after and begins.
        for term in terms.all:
            table, ends = np.zeros((4, len(term.rates), 2), dtype=np.int64), slice(-len(term.before), None)
            table[0], table[3] = length, term.nodes[:, :1] // block * length
            table[0, :, ends] = d ** (block - 1 - term.nodes % block)
            table[1, :, ends], table[2, :, ends] = term.before, term.after
            tables.append(np.where(table[0, :, :1] < table[0, :, 1:], table[:, :, ::-1], table))
        strides, before, after, begins = np.concatenate(tables, axis=1)
        rates = np.concatenate([np.empty(0), *(term.rates for term in terms.all)])
        return cls(d, terms.space.n // block * length, strides, before, after, rates, begins[:, 0].copy(), length)

    def only(self, rows: Ints) -> Self:
        return replace(super().only(rows), begins=self.begins[rows])

    def _add(self, p: Floats, out: Floats, after: Ints, rates: Floats) -> None:
        _add_block_flows(p, out, self.strides, self.before, after, rates, self.d, self.begins, self.length)


@kernel
def _add_block_flows(
    p: Floats, out: Floats, strides: Ints, before: Ints, after: Ints, rates: Floats, d: int, begins: Ints, length: int
) -> None:
    for k in range(len(rates)):
        high, low, rate = strides[k, 0], strides[k, 1], rates[k]
        shift = (after[k, 0] - before[k, 0]) * high + (after[k, 1] - before[k, 1]) * low
        for a in range(begins[k] + after[k, 0] * high, begins[k] + length, d * high):
            for b in range(a + after[k, 1] * low, a + high, d * low):
                target, source = np.uint64(b), np.uint64(b - shift)  # Unsigned indices skip the wrap-around test.
                for c in range(np.uint64(low)):
                    out[target + c] += rate * p[source + c]


class BlockFlow(Flow):
    """Steady terms are followed as one phase that lasts until `horizon`."""

    def __init__(self, problem: BlockProblem, horizon: float, clock: Clock, *, relative: bool, transposed: bool):
        steady = Timing(np.array([0.0, horizon]), np.zeros(1, np.int64), (Phase(problem.terms, (), ()),), {}, (), ())
        super().__init__(problem.terms, problem.timing or steady, clock, relative=relative, transposed=transposed)
        self._block = problem.block
        self._steady = None if problem.timing else BlockMoves.of(problem.terms, problem.block)

    def apply(self, vector: Floats, interval: float, begin: float) -> Floats:
        if self._steady is None or not interval:
            return super().apply(vector, interval, begin)
        return self._across(vector, self._steady, self._steady.rates[None], interval)

    def _moves(self, terms: Terms) -> Moves:
        return BlockMoves.of(terms, self._block)

    def _pulsed(self, vector: Floats, epoch: Epoch) -> Floats:
        for place in range(0 if (pulse := epoch.pulse) is None else self._block):
            assert pulse is not None
            matrices, d = pulse[place :: self._block], pulse.shape[1]
            by_node = vector.reshape(len(matrices), d**place, d, -1)
            vector = np.einsum("mab,mibj->miaj" if self._way > 0 else "mba,mibj->miaj", matrices, by_node).ravel()
        return vector


class BlockEngine(ExactEngine):
    """Each block of a forward vector sums to 1."""

    problem: BlockProblem

    def __init__(self, blocks: Blocks, at: Resolution, clock: Clock) -> None:
        super().__init__(blocks, at, clock)
        self._rows, self._block, self._d = blocks.shape, blocks.problem.block, blocks.d

    def _propagator(self, transposed: bool) -> Flow:
        horizon = float(self.timeline.times[-1])
        return BlockFlow(self.problem, horizon, self.clock, relative=self._relative, transposed=transposed)

    @functools.cached_property
    def _partition(self) -> Partition:
        n = self.problem.space.n
        return Partition(np.arange(n), np.arange(0, n + 1, self._block))

    def start(self, initial: Start, stop: int = 0) -> Floats:
        table, rows = initial.state.storage.marginals(), np.ones((self._rows[0], 1))
        for place in range(self._block):
            rows = (rows[:, :, None] * table[place :: self._block, None]).reshape(len(rows), -1)
        return rows.ravel()

    def start_adjoint(self) -> Floats:
        return np.ones(self._rows).ravel()

    def observe(self, vector: Floats, evidence: Evidence, place: str) -> tuple[Floats, float]:
        rows, log_share, d = vector.reshape(self._rows).copy(), 0.0, self._d
        blocks, places = np.divmod(evidence.nodes, self._block)
        for at in np.unique(places).tolist():
            seen, weights = blocks[places == at], evidence.weights[places == at]
            weighed = rows[seen].reshape(len(seen), d**at, d, -1) * weights[:, None, :, None]
            rows[seen], sums = _normalised(weighed.reshape(len(seen), -1), place)
            log_share += float(np.log(sums).sum())
        for group in evidence.groups:
            block = group.nodes[0] // self._block
            own = Evidence(evidence.nodes[:0], evidence.weights[:0], (self._partition.within(group),))
            array, sign, log_size = weigh_dense(rows[block].reshape((d,) * self._block), own)
            if sign <= 0:
                raise Unresolved(place)
            rows[block], log_share = array.ravel(), log_share + log_size
        return rows.ravel(), log_share

    def _product(self, forward: Floats, backward: Floats | None) -> Floats:
        if backward is None:
            return forward.reshape(self._rows)
        return _normalised((forward * backward).reshape(self._rows), "the later evidence")[0]

    def _marginals(self, rows: Floats) -> Floats:
        tables = []
        for _ in range(self._block):
            by_node = rows.reshape(len(rows), self._d, -1)
            tables.append(by_node.sum(axis=2))
            rows = by_node.sum(axis=1)
        return np.stack(tables, axis=1).reshape(-1, self._d)

    def read(self, forward: Floats, backward: Floats | None, stop: int) -> Any:
        rows = self._product(forward, backward)
        if self._block == 1:
            return MPSStorage.of_product(rows, np.arange(len(rows)))
        arrays = rows.reshape(-1, *(self._d,) * self._block)
        return ProductStorage(self._partition, [DenseStorage(array, self.floor) for array in arrays])

    def reading(self, vector: Floats, stop: int) -> Reading:
        return Reading(self._marginals(self._product(vector, None)), np.zeros(0), 1.0)

    def posterior_reading(self, forward: Floats, backward: Floats | None, stop: int) -> tuple[Reading, None]:
        both = np.array([self._marginals(self._product(forward, later)) for later in (backward, None)])
        return Reading(both, np.zeros(0), 1.0), None

    def log_chances(self, vector: Floats, stop: int, configurations: Ints) -> Floats:
        entries = configurations.reshape(len(configurations), -1, self._block) @ self._d ** np.arange(self._block)[::-1]
        chances = vector.reshape(self._rows)[np.arange(self._rows[0]), entries]
        return np.asarray(np.where(chances > UNDERFLOW, np.log(np.maximum(chances, UNDERFLOW)), -np.inf).sum(axis=1))

    def ends_at_once(self, segments: Sequence[Segment]) -> dict[int, Floats]:
        return {}


def exact_of(problem: Problem) -> type[Exact]:
    return Blocks if isinstance(problem, BlockProblem) else Exact


def _normalised(rows: Floats, place: str) -> tuple[Floats, Floats]:
    """With their sums."""
    if not (sums := rows.sum(axis=1)).min() > UNDERFLOW:
        raise Unresolved(place)
    return rows / sums[:, None], sums
