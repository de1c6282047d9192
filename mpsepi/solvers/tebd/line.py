"""Infinite TEBD on the line, at a cost that does not depend on any number of nodes.

A step is a half-step gate on every other edge, a whole one on the edges between, and the half step again. Error
control is that of finite networks, applied to a window of neighbours.
"""

from typing import NoReturn

import numpy as np

from mpsepi.generator.trotter.schedule import step_length
from mpsepi.runs.clock import Clock
from mpsepi.runs.method import Context, Forecast
from mpsepi.solvers.discretisation import Cost
from mpsepi.solvers.engine import Engine, Reading, Resolution, Tally
from mpsepi.solvers.tebd.discretisation import TEBD
from mpsepi.state.mps.products import overlap
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.mps.truncation import Metric, moment_basis
from mpsepi.state.mps.uniform import Cell
from mpsepi.state.starts import Start


class InfiniteTEBD(TEBD):
    """Its problem is on a ring as long as the window, which has the line's gate on every edge."""

    # Near a critical point correlations reach ever further, and under a higher cap they crowd out all else.
    metric = Metric(weight=0.5, cap=0.01)
    most_slack = 0.0

    @property
    def updates(self) -> int:  # type: ignore[override]
        return 2 * (self.n - 1)

    def engine(self, at: Resolution, clock: Clock) -> "LineEngine":
        return LineEngine(self, at, clock)

    def cost(self, bond: float, busy: float = 1.0) -> Cost:
        entries = (self.d * bond) ** 2
        return Cost(2e-4 + 4e-7 * entries, 8.0 * entries * (20 + 4 * self.n + len(self.stops.times)))

    def forecast(self, context: Context) -> Forecast:
        return Forecast()

    def load(self) -> None:
        """Nothing here is compiled."""


class LineEngine(Engine[Cell]):
    def __init__(self, line: InfiniteTEBD, at: Resolution, clock: Clock) -> None:
        super().__init__(line.problem, line.stops, at, clock)
        self._line, self._kind = line, line.gates.kinds[(line.gates.sites == (1, 2)).all(axis=1)][0]

    def start(self, initial: Start, stop: int = 0) -> Cell:
        return Cell.of_product(initial.state.storage.marginals()[0])

    def advance(self, vector: Cell, stop: int, *, adjoint: bool = False) -> Cell:
        line, (steps, limit, margin) = self._line, self.at
        dt = step_length(self.timeline.intervals[stop], count := int(steps[stop]))
        forward, back = (np.kron(matrix, matrix) for matrix in moment_basis(line.d))
        half, whole = (forward @ line.gates.exponentials(time)[self._kind] @ back for time in (dt / 2, dt))
        half[0] = whole[0] = np.eye(line.d**2)[0]  # What columns that sum to 1 come to, less the rounding.
        for step in range(count):
            self.clock.check()
            vector = vector.updated(whole if step else half, limit, margin).shifted()
            vector = vector.updated(whole, limit, margin).shifted()
            self.clock.advance(line.work(1, limit.max_bond))
        return vector.updated(half, limit, margin) if count else vector

    def start_adjoint(self, *_: object) -> NoReturn:
        raise NotImplementedError("The infinite line takes no evidence.")

    observe = start_adjoint  # type: ignore[assignment]

    def read(self, forward: Cell, backward: None, stop: int) -> MPSStorage:
        return MPSStorage(self._line.order, forward.stretch(self._line.n))

    def reading(self, vector: Cell, stop: int) -> Reading:
        ones = [np.ones((1, self._line.d, 1))] * self._line.n
        read = overlap(vector.stretch(self._line.n), ones, np.zeros(1, dtype=np.int64))
        return Reading(read.marginals, read.pairs.ravel(), 1.0)

    def tally(self, vector: Cell) -> Tally:
        """An update is on every other bond, of those that a front crosses in both directions."""
        cone = 1 + float(self._line.rates.max() * self.timeline.times[-1])
        bonds = np.resize([len(vector.inner), len(vector.weights)], self._line.n - 1)
        return Tally(
            0.0, bonds, vector.discarded, vector.saturated, self.at.limit.in_probability(cone * vector.dropped)
        )
