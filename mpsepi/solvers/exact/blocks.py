"""Many small components, solved exactly side by side.

Their vectors stand end to end, and Q is block diagonal on that. So the work goes as the sum of their configurations,
and a thousand of them have the overhead of one.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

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
from mpsepi.state.storage import Storage

LATER = "the later evidence"


@dataclass(frozen=True)
class BlockProblem(Problem):
    """Its nodes come in blocks of these `sizes`, between which there is no edge.

    All nodes start independently, or else there is one unknown source among them.
    """

    sizes: tuple[int, ...] = ()


class Alike(NamedTuple):
    """Blocks in a row that have `size` nodes each."""

    size: int
    blocks: slice
    nodes: slice
    entries: slice

    def rows(self, vector: Floats) -> Floats:
        """A view `[block, configuration]`."""
        return vector[self.entries].reshape(self.blocks.stop - self.blocks.start, -1)


class Layout:
    """Where each block's nodes are, and its entries of the vector."""

    def __init__(self, sizes: Sequence[int], d: int) -> None:
        self.d, self.partition = d, Partition(np.arange(sum(sizes)), np.cumsum([0, *sizes]))
        self.lengths = d**self.partition.sizes
        self.begins = np.append(0, self.lengths.cumsum())
        self.size, nodes = int(self.begins[-1]), self.partition.starts
        self.alike = [
            Alike(sizes[a], slice(a, b), slice(nodes[a], nodes[b]), slice(self.begins[a], self.begins[b]))
            for a, b in itertools.pairwise([0, *(np.flatnonzero(np.diff(sizes)) + 1).tolist(), len(sizes)])
        ]

    @functools.cached_property
    def strides(self) -> Ints:
        """Of each node's digit in the index of its block."""
        return np.asarray(self.d ** (self.partition.sizes[self.partition.part_of] - 1 - self.partition.local))

    def product(self, table: Floats) -> Floats:
        """From independent nodes' `[node, compartment]`."""
        return np.concatenate([functools.reduce(outer, self.by_place(table, each)).ravel() for each in self.alike])

    def by_place(self, table: Floats, alike: Alike) -> Floats:
        """`[place in the block, block, …]`, from a row for each node."""
        return table[alike.nodes].reshape(-1, alike.size, *table.shape[1:]).swapaxes(0, 1)

    def normalised(self, vector: Floats) -> tuple[Floats, Floats]:
        """With the logarithm of each block's sum. One that is too small to resolve becomes 0."""
        logs = logarithm(sums := np.add.reduceat(vector, self.begins[:-1]))
        return vector / np.repeat(np.where(sums > UNDERFLOW, sums, np.inf), self.lengths), logs

    def weighed(self, vector: Floats, evidence: Evidence) -> tuple[Floats, Floats]:
        """Times the evidence and normalised, with the logarithm of each block's share that was left."""
        vector, logs, partition = vector.copy(), np.zeros(len(self.lengths)), self.partition
        blocks, places = partition.part_of[evidence.nodes], partition.local[evidence.nodes]
        for alike in self.alike:
            rows, inside = alike.rows(vector), (alike.blocks.start <= blocks) & (blocks < alike.blocks.stop)
            for place in np.unique(places[inside]).tolist():
                seen = inside & (places == place)
                own = blocks[seen] - alike.blocks.start
                by_node = rows[own].reshape(len(own), self.d**place, self.d, -1) * evidence.weights[seen, None, :, None]
                sums = by_node.sum(axis=(1, 2, 3))
                rows[own] = by_node.reshape(len(own), -1) / np.where(sums > UNDERFLOW, sums, np.inf)[:, None]
                logs[blocks[seen]] += logarithm(sums)
        for group in evidence.groups:
            row = self.array(vector, block := partition.part_of[group.nodes[0]])
            alone = Evidence(evidence.nodes[:0], evidence.weights[:0], (partition.within(group),))
            row[:], _, log_size = weigh_dense(row, alone)
            logs[block] += log_size
        return vector, logs

    def array(self, vector: Floats, block: int) -> Floats:
        """A view of one block, with an axis a node."""
        return vector[self.begins[block] : self.begins[block + 1]].reshape((self.d,) * self.partition.sizes[block])

    def marginals(self, vector: Floats) -> Floats:
        def by_place(alike: Alike) -> Iterator[Floats]:
            rows = alike.rows(vector)
            for _ in range(alike.size):
                by_node = rows.reshape(len(rows), self.d, -1)
                yield by_node.sum(axis=2)
                rows = by_node.sum(axis=1)

        return np.concatenate([np.stack(list(by_place(each)), axis=1).reshape(-1, self.d) for each in self.alike])

    def log_entries(self, vector: Floats, configurations: Ints) -> Floats:
        """`[configuration of all nodes, block]`."""
        within = np.add.reduceat(configurations * self.strides, self.partition.starts[:-1], axis=1)
        return logarithm(vector[self.begins[:-1] + within])


def outer(rows: Floats, others: Floats) -> Floats:
    """Row by row, and flat."""
    return (rows[:, :, None] * others[:, None]).reshape(len(rows), -1)


def logarithm(chances: Floats) -> Floats:
    return np.where(chances > UNDERFLOW, np.log(np.maximum(chances, UNDERFLOW)), -np.inf)


class Blocks(Exact):
    problem: BlockProblem

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout(self.problem.sizes, self.d)

    def engine(self, at: Resolution, clock: Clock) -> "BlockEngine":
        return BlockEngine(self, at, clock)

    def check_size(self) -> None:
        """Each block is small."""

    @property
    def configurations(self) -> int:
        return self.layout.size

    def cost(self, bond: float, busy: float = 1.0) -> Cost:
        return self._cost(blocks := len(self.problem.sizes), self.layout.size // blocks)


@dataclass(frozen=True)
class BlockMoves(Moves):
    """Move k acts on the entries from `spans[k, 0]` up to `spans[k, 1]`."""

    spans: Ints

    @classmethod
    def of(cls, terms: Terms, layout: Layout) -> Self:
        tables = [np.zeros((3, 0, 2), dtype=np.int64)]
        blocks: list[Ints] = [np.zeros(0, dtype=np.int64)]
        for term in terms.all:
            blocks.append(layout.partition.part_of[term.nodes[:, 0]])
            table, ends = np.zeros((3, len(term.rates), 2), dtype=np.int64), slice(-len(term.before), None)
            table[0] = layout.lengths[blocks[-1], None]
            table[0, :, ends], table[1, :, ends], table[2, :, ends] = (
                layout.strides[term.nodes],
                term.before,
                term.after,
            )
            tables.append(np.where(table[0, :, :1] < table[0, :, 1:], table[:, :, ::-1], table))
        strides, before, after = np.concatenate(tables, axis=1)
        rates = np.concatenate([np.empty(0), *(term.rates for term in terms.all)])
        spans = layout.begins[np.concatenate(blocks)[:, None] + np.arange(2)]
        return cls(layout.d, layout.size, strides, before, after, rates, spans)

    def only(self, rows: Ints) -> Self:
        return replace(super().only(rows), spans=self.spans[rows])

    def _add(self, p: Floats, out: Floats, after: Ints, rates: Floats) -> None:
        _add_block_flows(p, out, self.strides, self.before, after, rates, self.d, self.spans)


@kernel
def _add_block_flows(
    p: Floats, out: Floats, strides: Ints, before: Ints, after: Ints, rates: Floats, d: int, spans: Ints
) -> None:
    for k in range(len(rates)):
        high, low, rate = strides[k, 0], strides[k, 1], rates[k]
        shift = (after[k, 0] - before[k, 0]) * high + (after[k, 1] - before[k, 1]) * low
        for a in range(spans[k, 0] + after[k, 0] * high, spans[k, 1], d * high):
            for b in range(a + after[k, 1] * low, a + high, d * low):
                target, source = np.uint64(b), np.uint64(b - shift)  # Unsigned indices skip the wrap-around test.
                for c in range(np.uint64(low)):
                    out[target + c] += rate * p[source + c]


class BlockFlow(Flow):
    """Steady terms are followed as one phase that lasts until `horizon`."""

    def __init__(
        self, problem: Problem, layout: Layout, horizon: float, clock: Clock, *, relative: bool, transposed: bool
    ) -> None:
        steady = Timing(np.array([0.0, horizon]), np.zeros(1, np.int64), (Phase(problem.terms, (), ()),), {}, (), ())
        super().__init__(problem.terms, problem.timing or steady, clock, relative=relative, transposed=transposed)
        self._layout, self._steady = layout, None if problem.timing else BlockMoves.of(problem.terms, layout)

    def apply(self, vector: Floats, interval: float, begin: float) -> Floats:
        if self._steady is None or not interval:
            return super().apply(vector, interval, begin)
        return self._across(vector, self._steady, self._steady.rates[None], interval)

    def _moves(self, terms: Terms) -> Moves:
        return BlockMoves.of(terms, self._layout)

    def _pulsed(self, vector: Floats, epoch: Epoch) -> Floats:
        if (pulse := epoch.pulse) is None:
            return vector
        vector, d, rule = vector.copy(), self._layout.d, "mab,mibj->miaj" if self._way > 0 else "mba,mibj->miaj"
        for alike in self._layout.alike:
            for place, matrices in enumerate(self._layout.by_place(pulse, alike)):
                by_node = alike.rows(vector).reshape(len(matrices), d**place, d, -1)
                by_node[:] = np.einsum(rule, matrices, by_node)
        return vector


class BlockEngine(ExactEngine):
    """Each block of a forward vector sums to 1."""

    def __init__(self, blocks: Blocks, at: Resolution, clock: Clock) -> None:
        super().__init__(blocks, at, clock)
        self.layout = blocks.layout

    def _propagator(self, transposed: bool) -> Flow:
        horizon = float(self.timeline.times[-1])
        return BlockFlow(self.problem, self.layout, horizon, self.clock, relative=self._relative, transposed=transposed)

    def start(self, initial: Start, stop: int = 0) -> Floats:
        return self.layout.product(initial.state.storage.marginals())

    def start_adjoint(self) -> Floats:
        return np.ones(self.layout.size)

    def observe(self, vector: Floats, evidence: Evidence, place: str) -> tuple[Floats, float]:
        vector, logs = self.layout.weighed(vector, evidence)
        return vector, resolved(logs.sum(), place)

    def _product(self, forward: Floats, backward: Floats | None) -> Floats:
        if backward is not None:
            forward, logs = self.layout.normalised(forward * backward)
            resolved(logs.sum(), LATER)
        return forward

    def marginals(self, forward: Floats, backward: Floats | None) -> Floats:
        return self.layout.marginals(self._product(forward, backward))

    def read(self, forward: Floats, backward: Floats | None, stop: int) -> Storage:
        vector, partition = self._product(forward, backward), self.layout.partition
        if len(partition) == len(partition.members):
            return MPSStorage.of_product(vector.reshape(len(partition), -1), partition.members)
        arrays = (self.layout.array(vector, block) for block in range(len(partition)))
        return ProductStorage(partition, [DenseStorage(array, self.floor) for array in arrays])

    def read_adjoint(self, backward: Floats, stop: int) -> None:
        """The blocks' vectors are no dense array of all nodes."""

    def reading(self, vector: Floats, stop: int) -> Reading:
        return Reading(self.marginals(vector, None), np.zeros(0), 1.0)

    def posterior_reading(self, forward: Floats, backward: Floats | None, stop: int) -> tuple[Reading, None]:
        return Reading(np.array([self.marginals(forward, later) for later in (backward, None)]), np.zeros(0), 1.0), None

    def log_chances(self, vector: Floats, stop: int, configurations: Ints) -> Floats:
        return np.asarray(self.layout.log_entries(vector, configurations).sum(axis=1))

    def ends_at_once(self, segments: Sequence[Segment]) -> dict[int, Floats]:
        return {}


def resolved(log_chance: float, place: str) -> float:
    if not log_chance > -np.inf:
        raise Unresolved(place)
    return float(log_chance)
