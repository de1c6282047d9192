"""One trial of TDVP, at a fixed time step and a fixed truncation."""

import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.generator.trotter.schedule import Transposed, pulse_step
from mpsepi.machine import Floats
from mpsepi.runs.clock import Clock
from mpsepi.solvers.engine import Resolution
from mpsepi.solvers.mps.adjoint import Adjoint
from mpsepi.solvers.mps.engine import MPSEngine
from mpsepi.solvers.mps.message import Message
from mpsepi.solvers.tdvp.operator import Operator
from mpsepi.solvers.tdvp.schedule import Step
from mpsepi.solvers.tdvp.sweeps import Sweeps
from mpsepi.solvers.tdvp.update import Settings
from mpsepi.state.mps.kernels.split import DISCARDED, LOG_SCALE
from mpsepi.state.mps.working import Snapshot, WorkingMPS

if TYPE_CHECKING:
    from mpsepi.solvers.tdvp.discretisation import TDVP

# A sweep adds only the next order of what the generator leads to. So a step that opens is taken in these parts, of
# which the first only expands.
OPENING = (0.0, 0.0, 1 / 64, 1 / 16, 1 / 4, 1.0)
_KRYLOV_OVER_CUTOFF = 10.0  # The last term of a series is far larger than what it leaves out.
_KRYLOV_OVER_SLACK = 0.3  # What weak channels leave out adds up from step to step, and what a slack drops does not.


class TDVPEngine(MPSEngine[Step]):
    """The vector is written after each step. Its environments are kept for the next, unless it has changed by then."""

    def __init__(self, tdvp: "TDVP", at: Resolution, clock: Clock) -> None:
        super().__init__(tdvp, at, clock)
        self._tdvp, self._work = tdvp, tdvp.cost(at.limit.max_bond).seconds
        self._kept: tuple[Snapshot, Sweeps] | None = None
        self._latest: tuple[object, Floats, Floats | None, Operator] | None = None

    def steps(self, stop: int, adjoint: bool) -> Iterable[Step]:
        return self._tdvp.schedule.steps(stop, int(self.at.steps[stop]), adjoint)

    def take(self, vector: Message, step: Step) -> None:
        working, measure = vector.working, vector.measure if isinstance(vector, Adjoint) else None
        if not step.dt:
            self._pulse(working, step, measure)
            return
        sweeps, before, log_scale = self._sweeps(working), working.tally[DISCARDED], working.tally[LOG_SCALE]
        opens = step.opens or (step.begin == (measure is not None) and working.bonds.max() == 1)
        parts = list(itertools.starmap(step.part, itertools.pairwise(OPENING))) if opens else [step]
        for part in parts:
            settings = self._settings(working, part.dt / 2, (part.dt or step.dt / 2) / 2)
            for scales in part.scales:
                rests = sweeps.sweep(self._operator(step, scales, measure), settings, working.tally)
                # Arnoldi's method leaves out about one cutoff more.
                working.dropped += np.sqrt(rests) * (rests <= working.limit.cutoff**2) + working.limit.cutoff
        if measure is None:  # Q keeps the total, and all that has been added is rounding and Arnoldi's error.
            working.tally[LOG_SCALE] = log_scale
        self._kept = (state := sweeps.snapshot()), sweeps
        working.hold(state)
        working.relax(before, len(parts) * self._tdvp.updates)
        self.clock.advance(self._work)

    def _sweeps(self, working: WorkingMPS) -> Sweeps:
        state, kept, self._kept = working.snapshot(), self._kept, None
        if kept and np.array_equal(kept[0].bonds, state.bonds) and np.array_equal(kept[0].store, state.store):
            return kept[1]
        assert working.limit.metric is not None
        room = self._tdvp.room_for_singles(working.limit)
        return Sweeps(state, working.limit.metric.contrasts(working.d), self.clock.check, room)

    def _settings(self, working: WorkingMPS, time: float, horizon: float) -> Settings:
        limit = working.limit
        assert limit.metric is not None
        tolerance = max(_KRYLOV_OVER_CUTOFF * limit.cutoff, _KRYLOV_OVER_SLACK * working.cutoff)
        return Settings(
            time, horizon, tolerance, int(limit.max_bond), working.cutoff, limit.metric.cap, float(self.at.margin)
        )

    def _operator(self, step: Step, scales: Floats, measure: Floats | None) -> Operator:
        """The very same one as before if nothing has changed, so that the environments stay."""
        terms, latest = step.epoch.terms, self._latest
        if step.epoch.is_constant:
            scales = np.array([step.epoch.shape(term)[0] for term in terms.all])
        if (
            latest is None
            or latest[0] is not terms
            or latest[2] is not measure
            or not np.array_equal(latest[1], scales)
        ):
            by_site = None if measure is None else measure[self._tdvp.order]
            self._latest = latest = terms, scales, measure, Operator(self._tdvp.mpo(terms), scales, by_site)
        return latest[3]

    def _pulse(self, working: WorkingMPS, step: Step, measure: Floats | None) -> None:
        """It acts on each node alone, so gates apply it with nothing lost."""
        (pulse,) = pulse_step(step.epoch, self._tdvp.order)
        circuit, gates = pulse.circuit, pulse.gates
        if measure is not None:
            back = Transposed.of(pulse)
            circuit, gates = back.circuit, back.gates(gates, measure)
        if not working.apply(circuit, working.in_basis(gates, stochastic=measure is None), self.at.margin):
            raise DivergenceError("the probabilities left the range from 0 to 1")
