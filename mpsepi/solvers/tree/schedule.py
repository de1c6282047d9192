"""The Trotter steps of a tree of tensors. A step is a depth-first tour and its mirror image.

A tour takes half of the step's time, and applies every edge's gate twice. As in TEBD, no step crosses a change in the
generator, and a rate that follows a function enters each tour with its exact integral there.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpsepi.generator.epochs import Epoch, Timing
from mpsepi.generator.terms import Terms
from mpsepi.generator.trotter.gates import build_gates
from mpsepi.generator.trotter.schedule import COARSEST_STEP, paired, steps_within
from mpsepi.machine import Floats, Ints
from mpsepi.model import curves
from mpsepi.state.mps.truncation import moment_basis
from mpsepi.state.tree.circuit import GATES_AN_EDGE, mirrored, tour
from mpsepi.state.tree.layout import Layout

LONGEST_STEP = 2 * COARSEST_STEP  # Over the rate scale. A step has twice as many gates as one of TEBD.


class Tours:
    """The two circuits of a step. Row k of `edges` has the gate of kind `gates.kinds[k]`."""

    def __init__(self, terms: Terms, layout: Layout) -> None:
        self.gates = build_gates(terms, layout.order)
        self.edges = layout.order[self.gates.sites]
        self.circuits = (there := tour(layout, self.edges)), mirrored(there)


@dataclass(frozen=True, eq=False)
class Step:
    """`gates` holds those of each kind, for each tour. A step with no `dt` is the pulse of its `epoch`."""

    tours: Tours
    gates: tuple[Floats, ...]
    dt: float
    epoch: Epoch | None


class GateTable(NamedTuple):
    """As `WorkingTree.apply` takes them."""

    gates: Floats
    kinds: Ints

    @classmethod
    def of(cls, gates: Floats, kinds: Ints, stochastic: bool) -> "GateTable":
        """From gates on probabilities, of which the first is the identity, and each edge's kind."""
        size, d = gates.shape[1], round(gates.shape[1] ** 0.5)
        forward, back = paired(moment_basis(d), moment_basis(d))
        once, turned = forward @ gates @ back, np.arange(size).reshape(d, d).T.ravel()
        if stochastic:
            once[:, 0] = np.eye(size)[0]  # What columns that sum to 1 come to, less the rounding.
        both = np.stack([once, once @ once], axis=1)
        table = np.concatenate([both, both[:, :, turned][:, :, :, turned]], axis=1).reshape(-1, size, size)
        return cls(np.ascontiguousarray(table), np.append(0, GATES_AN_EDGE * kinds[:, None] + np.arange(GATES_AN_EDGE)))


class Stretch(NamedTuple):
    """Of time, in which the same terms act. `grain` is its number of steps at step level 0."""

    length: float
    terms: Terms
    epoch: Epoch | None
    grain: int


def stretches(terms: Terms, timing: Timing | None, stops: Floats) -> list[list[Stretch]]:
    """Those of each interval. One ends wherever a timed contact begins or ends."""

    def stretch(length: float, acting: Terms, epoch: Epoch | None) -> Stretch:
        return Stretch(
            length, acting, epoch, int(np.clip(np.ceil(length * acting.rate_scale / LONGEST_STEP), 1, 2**52))
        )

    def of_epoch(epoch: Epoch) -> Stretch:
        acting = epoch.with_contacts if epoch.contacts else epoch.terms
        return stretch(epoch.length, acting, epoch)

    intervals = itertools.pairwise([0.0, *stops.tolist()])
    if timing is None:
        return [[stretch(end - begin, terms, None)] * (end > begin) for begin, end in intervals]
    cuts = np.unique(np.concatenate([np.zeros(0), *(each.spans.ravel() for each in timing.recordings)]))
    return [list(map(of_epoch, timing.epochs(begin, end, cuts))) for begin, end in intervals]


class TreeSchedule:
    def __init__(self, intervals: list[list[Stretch]], layout: Layout) -> None:
        self.intervals, self._layout, self._tours = intervals, layout, dict[int, Tours]()

    def tours(self, terms: Terms) -> Tours:
        if id(terms) not in self._tours:
            self._tours[id(terms)] = Tours(terms, self._layout)
        return self._tours[id(terms)]

    def steps(self, interval: int, count: int, backward: bool) -> Iterator[Step]:
        """The count is that of the whole interval, and its stretches share it by their grain."""
        way, coarsest = -1 if backward else 1, sum(each.grain for each in self.intervals[interval])
        for each in self.intervals[interval][::way]:
            own, tours = int(np.ceil(each.grain * count / coarsest * (1 - 1e-12))), self.tours(each.terms)
            pulse = [Step(tours, (), 0.0, each.epoch)] if each.epoch is not None and each.epoch.kicks else []
            yield from itertools.chain(*(_steps(each, tours, own, way), pulse)[::way])


def _steps(stretch: Stretch, tours: Tours, count: int, way: int) -> Iterator[Step]:
    epoch, dt = stretch.epoch, stretch.length / count

    def gates(begin: float, end: float) -> Floats:
        shapes = [curves.ONE if epoch is None else epoch.shape(term) for term in stretch.terms.all]
        return tours.gates.exponentials(dt / 4, np.array([curves.mean(shape, begin, end) for shape in shapes]))

    if epoch is None or epoch.is_constant:
        yield from itertools.repeat(Step(tours, (gates(0, 1),) * 2, dt, epoch), count)
        return
    for step in range(count)[::way]:
        halves = itertools.pairwise((step + np.array([0, 0.5, 1])) / count)
        yield Step(tours, tuple(itertools.starmap(gates, halves)), dt, epoch)


def steps_for(intervals: list[list[Stretch]], dt: float) -> Floats:
    """The count for each interval that keeps every step within `dt`."""

    def count(own: list[Stretch]) -> float:
        lengths, grain = np.array([each.length for each in own]), np.array([each.grain for each in own])
        return float(np.ceil(grain.sum() * (steps_within(lengths, dt) / grain).max(initial=0) * (1 - 1e-12)))

    return np.array(list(map(count, intervals)))
