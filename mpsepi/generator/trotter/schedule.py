"""The Trotter schedule: the steps that TEBD takes from each stop to the next, each a circuit with its gates."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mpsepi.generator.epochs import Epoch
from mpsepi.generator.trotter.circuit import GATE, SITE, SWAP, SWAP_AFTER, SWAP_BEFORE, connected, mirrored
from mpsepi.generator.trotter.gates import distinct_rows
from mpsepi.machine import Floats, Ints, kernel

# Over the rate scale. Longer gates level off, and trials with different steps then agree by accident.
COARSEST_STEP = 2.0


@dataclass(frozen=True, eq=False)
class Step:
    """`gates` act on probabilities, and `order` is that of the nodes afterwards. A step with no `dt` is a pulse.

    It belongs to `epoch`, if the generator changes with time.
    """

    circuit: Ints
    gates: Floats
    order: Ints
    dt: float
    epoch: Epoch | None = None


Walk = Callable[[int, int, bool], Iterator[Step]]


class TrotterSchedule(Protocol):
    """The steps from each stop to the next. `grain` is all that decides them besides the problem and their count."""

    first_level: int
    grain: list[Ints]

    @property
    def coarsest(self) -> Floats:
        """The count for each interval at step level 0."""

    @property
    def updates_by_bond(self) -> Floats:
        """For each step counted, on average."""

    def steps_for(self, dt: float) -> Floats:
        """The count for each interval that keeps every step within `dt`."""

    def order_at(self, stop: int) -> Ints:
        """The same in every trial. Stop −1 is the start."""

    def walk(self) -> Walk:
        """For one trial: from an interval, its count and whether to go from last to first, to its steps."""


def steps_within(lengths: Floats, dt: Floats | float) -> Floats:
    """Equal steps of at most `dt` in each length, so that its end is met exactly."""
    return np.asarray(np.ceil(lengths / dt * (1 - 1e-9)).clip(lengths > 0))


def step_length(interval: float, count: int) -> float:
    """Rounded, so that evenly spaced times share their gates."""
    return float(f"{interval / max(count, 1):.13e}")


def paired(left: Floats, right: Floats) -> Floats:
    """The Kronecker products of two stacks of one-node matrices."""
    size = left.shape[1] ** 2
    return (left[:, :, None, :, None] * right[:, None, :, None, :]).reshape(-1, size, size)


def one_node_rows(matrices: Floats) -> tuple[Ints, Floats]:
    """Rows from right to left that apply `matrices[site]`, and their gates, of which the first is the identity."""
    d, identity = matrices.shape[1], np.eye(matrices.shape[1])
    lefts = np.broadcast_to(identity, matrices[1:].shape).copy()
    lefts[0] = matrices[0]  # The gate on each bond serves the site to its right, and the first both.
    both = np.concatenate([np.tile(identity, (1, 2, 1, 1)), np.stack([lefts, matrices[1:]], axis=1)])
    sites = np.flatnonzero((both[1:] != identity).any(axis=(1, 2, 3)))[::-1]
    distinct, kinds = distinct_rows(both[1 + sites].reshape(-1, 2 * d * d))
    rows = np.zeros((len(sites), 4), dtype=np.int32)
    rows[:, SITE], rows[:, GATE] = sites, 1 + kinds
    return rows, paired(*np.concatenate([both[:1], distinct.reshape(-1, 2, d, d)]).swapaxes(0, 1))


def pulse_step(epoch: Epoch, order: Ints) -> list[Step]:
    """None if the epoch ends without a pulse."""
    if (pulse := epoch.pulse) is None:
        return []
    rows, gates = one_node_rows(pulse[order])
    return [Step(connected(rows), gates, order, 0.0, epoch)]


@dataclass(frozen=True)
class Transposed:
    """A step's circuit from last to first. Its gate k + 1 is the step's gate `kinds[k]` on the nodes `pairs[k]`.

    `order` is that before the step.
    """

    circuit: Ints
    kinds: Ints
    pairs: Ints
    order: Ints

    @classmethod
    def of(cls, step: Step) -> "Transposed":
        circuit, order = connected(mirrored(step.circuit)), step.order.astype(np.int64)
        nodes, used = _nodes_of_gates(circuit, order), np.flatnonzero(circuit[:, GATE])
        distinct, kinds = distinct_rows(np.column_stack([circuit[used, GATE], nodes[used]]))
        circuit[used, GATE] = 1 + kinds
        return cls(circuit, distinct[:, 0].astype(np.int64), distinct[:, 1:].astype(np.int64), order)

    def gates(self, plain: Floats, measure: Floats) -> Floats:
        """m · Gᵀ · 1/m, for a product measure `[node, compartment]`."""
        joint = (measure[self.pairs[:, 0], :, None] * measure[self.pairs[:, 1], None]).reshape(-1, plain.shape[1])
        return np.concatenate([plain[:1], joint[:, :, None] * plain[self.kinds].transpose(0, 2, 1) / joint[:, None]])


@kernel
def _nodes_of_gates(circuit: Ints, order: Ints) -> Ints:
    """Takes `order` through the circuit's swaps, in place."""
    nodes = np.empty((len(circuit), 2), dtype=np.int64)
    for k in range(len(circuit)):
        site, swap = circuit[k, SITE], circuit[k, SWAP]
        left, right = order[site], order[site + 1]
        nodes[k, 0], nodes[k, 1] = (right, left) if swap == SWAP_BEFORE else (left, right)
        if swap in (SWAP_AFTER, SWAP_BEFORE):
            order[site], order[site + 1] = right, left
    return nodes
