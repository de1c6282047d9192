"""One trial on a tree of tensors, at a fixed Trotter step and a fixed truncation."""

import itertools
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence
from mpsepi.runs.clock import Clock
from mpsepi.solvers.engine import Engine, Reading, Record, Resolution, Tally, Unresolved
from mpsepi.solvers.mps.absorbing_sets import Leak
from mpsepi.solvers.mps.adjoint import Measures
from mpsepi.solvers.mps.engine import WHOLE_JOINT
from mpsepi.solvers.mps.message import remaining
from mpsepi.solvers.mps.record import Place
from mpsepi.solvers.tree.archive import TreeArchive
from mpsepi.solvers.tree.message import Adjoint, Likelihood, Message
from mpsepi.solvers.tree.record import arrays_of, restore
from mpsepi.solvers.tree.schedule import GateTable, Step
from mpsepi.state.mps.kernels.split import DISCARDED, SATURATED
from mpsepi.state.mps.truncation import Truncation
from mpsepi.state.starts import Start
from mpsepi.state.tree import sums
from mpsepi.state.tree.products import Product, scaled
from mpsepi.state.tree.storage import TreeStorage
from mpsepi.state.tree.tensors import Tree
from mpsepi.state.tree.working import plain

if TYPE_CHECKING:
    from mpsepi.solvers.tree.discretisation import TreeTEBD

_PAIR_ENTRIES = 2**21  # Pair probabilities that one trial records.
_MOST_ANCHORS, _POSTERIOR_ANCHORS, _FEWEST_PAIRINGS = 12, 2, 4
_SECONDS_A_CALL = 0.2  # Between two looks at the clock.


class TreeEngine(Engine[Message]):
    """A forward snapshot is a `Tree` in the moment basis, and an adjoint one a `Likelihood`."""

    def __init__(self, method: "TreeTEBD", at: Resolution, clock: Clock) -> None:
        super().__init__(method.problem, method.stops, at, clock)
        self._method, self._measures = method, Measures(self.timeline)
        self._step_seconds, self._small = (
            method.cost(at.limit.max_bond).seconds,
            method.problem.terms.space.has_at_most(WHOLE_JOINT),
        )
        self._tabled: tuple[Step, list[GateTable]] | None = None
        self._record: Record | None = None
        n, stops, entries = method.n, len(self.timeline.times), method.n * method.d**2
        anchors = min(n, _MOST_ANCHORS, max(1, _PAIR_ENTRIES // (stops * entries)))
        self._anchors = method.layout.order[((np.arange(anchors) + 0.5) * n / anchors).astype(np.int64)]
        self._stops_a_pairing = -(-stops // max(_FEWEST_PAIRINGS, _PAIR_ENTRIES // entries))

    def start(self, initial: Start, stop: int = 0) -> Message:
        return Message(self._method.start(initial, self.at.limit.metric), self.at.limit)

    def start_adjoint(self) -> Adjoint:
        method = self._method
        return Adjoint(self._measures, method.layout, method.for_adjoint(self.at.limit), method.metric)

    def advance(self, vector: Message, stop: int, *, adjoint: bool = False) -> Message:
        steps, self._tabled = self._method.schedule.steps(stop, int(self.at.steps[stop]), adjoint), None
        if isinstance(vector, Adjoint):
            numbered = zip(range(self._measures.taken.get(stop, 0))[::-1], steps, strict=True)
            for number, step in remaining(self, vector, numbered):
                if vector.follow(stop, number):
                    self._tabled = None
                self._step(vector, step)
            return vector
        working, checkpoint, leak = vector.working, self._method.checkpoint, self._leak(vector)
        for number, step in remaining(self, vector, enumerate(steps)):
            if self._record is not None and checkpoint.is_due:
                self._record.place = Place.of(stop, number, working, leak.least)
                checkpoint.write()
            self._measures.follow(vector, stop, number, step.dt)
            self._step(vector, step)
            leak.step(step, working)
        return vector

    def _step(self, vector: Message, step: Step) -> None:
        """In parts short enough to watch the clock."""
        if step.epoch is not None and not step.dt:
            vector.pulse(cast(Floats, step.epoch.pulse))
            return
        if self._tabled is None or self._tabled[0] is not step:
            self._tabled = step, [self._shaken(table) for table in vector.tables(step)]
        working, rows = vector.working, len(step.tours.circuits[0])
        before, stride = working.tally[DISCARDED], max(1, int(2 * rows * _SECONDS_A_CALL / self._step_seconds))
        for circuit, table in zip(step.tours.circuits, self._tabled[1], strict=True):
            for first in range(0, rows, stride):
                self.clock.check()
                if not working.apply(circuit[first : first + stride], *table, self.at.margin):
                    raise DivergenceError("the probabilities left the range from 0 to 1")
        self.clock.advance(self._step_seconds)
        working.relax(before, 2 * rows)

    def _shaken(self, table: GateTable) -> GateTable:
        """For tails each bond dimension gets other last digits, so that rounding shows as a change between them."""
        if not self._method.question.keeps_tails:
            return table
        signs = np.random.default_rng(self.at.limit.max_bond).choice([-1.0, 1.0], table.gates.shape)
        return table._replace(gates=table.gates + signs * np.spacing(table.gates) * ~np.isin(table.gates, (0, 1)))

    def _leak(self, vector: Message) -> Leak:
        if vector.leak is None:
            vector.leak = Leak(*self._method.absorbing, vector.working)
        return vector.leak

    def observe(self, vector: Message, evidence: Evidence, place: str) -> tuple[Message, float]:
        return vector, vector.absorb(evidence, place)

    def snapshot(self, vector: Message, *, adjoint: bool = False) -> Tree | Likelihood:
        return vector.likelihood() if isinstance(vector, Adjoint) else vector.working.snapshot()

    def restore(self, snapshot: Tree, stop: int) -> Message:
        return Message(snapshot, self.at.limit)

    def read(self, forward: Tree, backward: Likelihood | None, stop: int) -> TreeStorage:
        """A product is cut at a bond dimension that grows with the trial's, so that what it loses shows."""
        return posterior(forward, backward, replace(self.at.limit, max_bond=2 * self.at.limit.max_bond))

    def read_adjoint(self, backward: Likelihood, stop: int) -> TreeStorage:
        return TreeStorage(backward.tree())

    def tally(self, vector: Message) -> Tally:
        """The size of what an adjoint vector discards is no probability."""
        working, saturated = vector.working, bool(vector.working.tally[SATURATED])
        dropped = working.limit.in_probability(self._method.reach.harm(working.dropped))
        if isinstance(vector, Adjoint):
            return Tally(saturated=saturated, dropped=dropped)
        return Tally(vector.leaked, working.bonds, float(working.tally[DISCARDED]), saturated, dropped)

    def reading(self, vector: Message, stop: int) -> Reading:
        """Pairs are read at the last output, and at as many earlier ones as their memory allows."""
        outputs, working = len(self.timeline.outputs), vector.working
        (marginals, total), joints = working.marginals(), [np.zeros(0)]
        if outputs and self._small:
            joints = [TreeStorage(plain(working.tree)).dense().ravel()]
        if outputs and (outputs - 1 - stop) % self._stops_a_pairing == 0:
            for weights in self._tilts(self._anchors):
                tilted, share = working.marginals(weights)
                joints.append((share * tilted - marginals).ravel())
        return Reading(marginals, np.concatenate(joints), total * float(np.exp(min(vector.log_total, 700.0))))

    def _tilts(self, anchors: Ints) -> list[Floats]:
        """Weights that count an anchor's compartment twice. What that adds to a marginal is a pair's probability."""
        tilts = []
        for anchor, compartment in itertools.product(anchors, range(1, self._method.d)):
            tilts.append(np.ones((self._method.n, self._method.d)))
            tilts[-1][anchor, compartment] = 2.0
        return tilts

    def posterior_reading(self, forward: Tree, backward: Likelihood | None, stop: int) -> tuple[Reading, float]:
        """Without forming the product."""
        tree, later = plain(forward), None if backward is None else backward.tree()
        tilts = [] if self._small else self._tilts(self._anchors[:: -(-len(self._anchors) // _POSTERIOR_ANCHORS)])

        def marginals(weights: Floats, other: Tree | None) -> tuple[Floats, float]:
            if other is None:
                table, sign, log_size = tree.cavities(weights)
                table *= weights
            else:
                product = Product(tree, scaled(other, weights))
                table, sign, log_size = product.marginals, product.sign, product.log_size
            if sign <= 0:
                raise Unresolved("the later evidence", False)
            return table / table.sum(axis=1, keepdims=True), log_size

        tables, joints, log_later = [], [], 0.0
        for other in (None, later):
            table, log_later = marginals(np.ones((self._method.n, self._method.d)), other)
            tables.append(table)
            for tilted, log_size in (marginals(weights, other) for weights in tilts):
                joints.append(np.exp(log_size - log_later) * tilted - table)
            if self._small:
                whole = TreeStorage(tree).dense() * (1.0 if other is None else TreeStorage(other).dense())
                joints.append(whole / whole.sum())
        log_later += 0.0 if backward is None else backward.log_scale
        return Reading(np.array(tables[::-1]), np.concatenate([part.ravel() for part in joints]), 1.0), log_later

    def log_chances(self, vector: Message, stop: int, configurations: Ints) -> Floats:
        signs, logs = sums.entries(plain(vector.working.tree), configurations)
        return np.where(signs > 0, logs, -np.inf)

    def archive(self) -> TreeArchive | None:
        if (method := self._method).checkpoint.path is None:
            return None
        return TreeArchive(method.layout, method.checkpoint, method.entry(self.at), self, self._measures, self._leak)

    def resume(self, record: Record) -> Message:
        method = self._method
        if method.checkpoint.path is not None:
            self._record, entry = record, method.entry(self.at)
            restore(record, method.checkpoint.saved(entry) or {}, method.layout)
            method.checkpoint.keep(entry, lambda: arrays_of(record))
        if record.failure:
            raise DivergenceError(record.failure)
        if (place := record.place) is None:
            return self.start(self.problem.start)
        vector = self.restore(place.state, place.output - 1)
        working, vector.steps_done, self._leak(vector).least = vector.working, place.step, place.least
        working.tally[:], working.cutoff, working.dropped[:] = place.tally, place.cutoff, place.dropped
        return vector


def posterior(forward: Tree, backward: Likelihood | None, limit: Truncation) -> TreeStorage:
    if backward is None:
        return TreeStorage(plain(forward))
    return TreeStorage(cast(Tree, Product(plain(forward), backward.tree()).formed(limit).tree))
