"""One trial of time-evolving block decimation, at a fixed Trotter step and a fixed truncation."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.generator.trotter.schedule import Step, Transposed
from mpsepi.machine import Floats, Ints
from mpsepi.runs.clock import Clock
from mpsepi.solvers.engine import Resolution
from mpsepi.solvers.mps.adjoint import Adjoint
from mpsepi.solvers.mps.engine import MPSEngine
from mpsepi.solvers.mps.message import Message
from mpsepi.state.mps.kernels.split import DISCARDED
from mpsepi.state.mps.working import WorkingMPS

if TYPE_CHECKING:
    from mpsepi.solvers.tebd.discretisation import TEBD

_SECONDS_A_CALL = 0.2  # Between two looks at the clock, and at Ctrl-C.
_UPDATES_A_BACKEND_CALL = 64


class TEBDEngine(MPSEngine[Step]):
    """Steps mostly repeat, so the latest gates are kept in the form that a sweep takes."""

    def __init__(self, tebd: "TEBD", at: Resolution, clock: Clock) -> None:
        super().__init__(tebd, at, clock)
        self._walk, self._update_seconds = tebd.schedule.walk(), tebd.cost(at.limit.max_bond).seconds / tebd.updates
        self._plain = self._gates = np.zeros(0)
        self._measure: Floats | None = None
        self._circuit: Ints | None = None

    def steps(self, stop: int, adjoint: bool) -> Iterable[Step]:
        return self._walk(stop, int(self.at.steps[stop]), adjoint)

    def take(self, vector: Message, step: Step) -> None:
        if isinstance(vector, Adjoint):
            self.step(vector.working, *self._transposed(step, vector))
            vector.order = self._back.order
        else:
            self.step(vector.working, step.circuit, self._gates_for(step, vector.working))
            vector.order = step.order

    def step(self, working: WorkingMPS, circuit: Ints, gates: Floats) -> None:
        """One Trotter step, in parts short enough to watch the clock."""
        seconds, before = self._update_seconds, working.tally[DISCARDED]
        stride = max(1, int(_SECONDS_A_CALL / seconds)) if self._backend is None else _UPDATES_A_BACKEND_CALL
        for first in range(0, len(circuit), stride):
            self.clock.check()
            if not working.apply(part := circuit[first : first + stride], gates, self.at.margin):
                raise DivergenceError("the probabilities left the range from 0 to 1")
            self.clock.advance(seconds * len(part))
        working.relax(before, max(len(circuit), 1))

    def _gates_for(self, step: Step, working: WorkingMPS) -> Floats:
        """For tails each bond dimension gets other last digits, so that rounding shows as a change between them."""
        if step.gates is not self._plain or self._measure is not None:
            self._plain, self._measure, self._gates = step.gates, None, (gates := working.in_basis(step.gates))
            if self._layout.question.keeps_tails:
                signs = np.random.default_rng(working.limit.max_bond).choice([-1.0, 1.0], gates.shape)
                self._gates = np.where(np.isin(gates, (0, 1)), gates, gates + signs * np.spacing(gates))
        return self._gates

    def _transposed(self, step: Step, vector: Adjoint) -> tuple[Ints, Floats]:
        if step.circuit is not self._circuit:
            self._circuit, self._back, self._measure = step.circuit, Transposed.of(step), None
        if step.gates is not self._plain or vector.measure is not self._measure:
            self._plain, self._measure = step.gates, vector.measure
            self._gates = vector.working.in_basis(self._back.gates(step.gates, vector.measure), stochastic=False)
        return self._back.circuit, self._gates
