"""The Trotter schedule of a generator that changes with time.

Every epoch has steps of its own, so none crosses a change. A rate that follows a function enters each half step with
its exact integral there. The step then reads the same in both directions, and its error has even powers only, as
Richardson extrapolation needs.

An epoch's circuit is made of parts that are cut into steps: `lengths` in time, and `sizes` in rate scales. Its methods
take each part's number of steps, and `counted` is the number that the whole epoch then counts as.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from mpsepi.generator.epochs import Epoch, Timing
from mpsepi.generator.trotter.circuit import GATE
from mpsepi.generator.trotter.contacts import ContactCircuit, plan_contacts
from mpsepi.generator.trotter.gates import Gates, build_gates
from mpsepi.generator.trotter.multirate import Multirate
from mpsepi.generator.trotter.schedule import COARSEST_STEP, Step, Walk, pulse_step, steps_within
from mpsepi.generator.trotter.steady import first_level
from mpsepi.machine import Floats, Ints
from mpsepi.model import curves


class StaticCircuit:
    """An epoch without timed contacts. It is one part."""

    def __init__(self, epoch: Epoch, order: Ints, laid_out: tuple[Gates, Multirate], rate_scale: float) -> None:
        self.epoch, self.order, (self._gates, self._multirate) = epoch, order, laid_out
        self.lengths = np.array([epoch.length])
        self.sizes = self.lengths * rate_scale

    def counted(self, counts: Ints) -> int:
        return int(counts[0])

    def updates_by_bond(self, counts: Ints) -> Floats:
        return np.asarray(counts[0] * self._multirate.updates_by_bond(1))

    def steps(self, counts: Ints, backward: bool) -> Iterator[Step]:
        count, circuit = int(counts[0]), self._multirate.circuit(0, 1)
        dt = self.epoch.length / count
        if self.epoch.is_constant:
            yield from itertools.repeat(Step(circuit, self._between(0, 0.5 / count), self.order, dt, self.epoch), count)
            return
        circuit = circuit.copy()
        mirror = circuit[len(circuit) // 2 :, GATE]
        mirror[mirror > 0] += len(self._gates.coefficients)
        for step in range(count)[:: -1 if backward else 1]:
            halves = itertools.pairwise((step + np.array([0, 0.5, 1])) / count)
            yield Step(circuit, np.concatenate([self._between(*half) for half in halves]), self.order, dt, self.epoch)

    def _between(self, begin: float, end: float) -> Floats:
        means = [curves.mean(self.epoch.shape(term), begin, end) for term in self.epoch.terms.all]
        return self._gates.exponentials((end - begin) * self.epoch.length, np.array(means))


EpochCircuit = StaticCircuit | ContactCircuit


class VaryingSchedule:
    """A `TrotterSchedule`. `grain` holds the steps of each epoch's parts at step level 0, which other counts scale."""

    def __init__(self, timing: Timing, order: Ints, stops: Floats) -> None:
        intervals = list(itertools.pairwise([0.0, *stops.tolist()]))
        self._circuits: Sequence[Sequence[EpochCircuit]]
        if timing.recordings:
            self._circuits = plan_contacts(timing, order, intervals)
        else:
            known: dict[int, tuple[Gates, Multirate]] = {}
            scales: dict[tuple[float, ...], float] = {}

            def circuit(epoch: Epoch) -> StaticCircuit:
                if id(terms := epoch.terms) not in known:
                    known[id(terms)] = (gates := build_gates(terms, order)), Multirate(gates, len(order))
                if (key := (id(terms), *map(curves.bound, epoch.shapes.values()))) not in scales:
                    scales[key] = (epoch.at_most() if epoch.shapes else terms).rate_scale
                return StaticCircuit(epoch, order, known[id(terms)], scales[key])

            self._circuits = [list(map(circuit, timing.epochs(*each))) for each in intervals]
        every = list(itertools.chain(*self._circuits))
        self._firsts = [0, *itertools.accumulate(map(len, self._circuits))]
        self._orders = [order, *(each.order for each in every)]
        self.grain = [np.ceil(each.sizes / COARSEST_STEP).clip(1, 2**52).astype(np.int64) for each in every]
        self.first_level = first_level(max((each.sizes.max(initial=0) for each in every), default=0))
        # The rate scale says nothing of how fast a rate itself turns.
        if not all(each.epoch.is_constant for each in every):
            self.first_level = 2

    def _of(self, interval: int) -> list[tuple[EpochCircuit, Ints]]:
        grain = self.grain[self._firsts[interval] : self._firsts[interval + 1]]
        return list(zip(self._circuits[interval], grain, strict=True))

    def _counted(self, interval: int) -> int:
        return sum(each.counted(grain) for each, grain in self._of(interval))

    @property
    def coarsest(self) -> Floats:
        return np.array([self._counted(interval) for interval in range(len(self._circuits))], dtype=float)

    @functools.cached_property
    def updates_by_bond(self) -> Floats:
        factor, total = 2**self.first_level, np.zeros(len(self._orders[0]) - 1)
        for each, grain in zip(itertools.chain(*self._circuits), self.grain, strict=True):
            total += each.updates_by_bond(factor * grain)
        return np.asarray(np.maximum(total / max(factor * self.coarsest.sum(), 1), 1 / len(total)))

    def steps_for(self, dt: float) -> Floats:
        def factor(interval: int) -> float:
            ratios = (steps_within(each.lengths, dt) / grain for each, grain in self._of(interval))
            return max((ratio.max(initial=1e-9) for ratio in ratios), default=0.0)

        return np.ceil(self.coarsest * [factor(interval) for interval in range(len(self._circuits))] * (1 - 1e-12))

    def order_at(self, stop: int) -> Ints:
        return self._orders[self._firsts[stop + 1]]

    def walk(self) -> Walk:
        return self._steps

    def _steps(self, interval: int, count: int, backward: bool) -> Iterator[Step]:
        counted = self._counted(interval)
        for each, grain in self._of(interval)[:: -1 if backward else 1]:
            counts = np.ceil(grain * (count / counted) * (1 - 1e-12)).astype(np.int64)
            parts = each.steps(counts, backward), pulse_step(each.epoch, each.order)
            yield from itertools.chain(*parts[:: -1 if backward else 1])
