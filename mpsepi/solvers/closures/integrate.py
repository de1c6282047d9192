"""A closure's equations over time, by explicit or implicit steps, whichever gets further for the work."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.integrate import DOP853, OdeSolver

from mpsepi.errors import DivergenceError, named
from mpsepi.machine import Floats
from mpsepi.runs.clock import Clock
from mpsepi.solvers.closures.bdf import BDF
from mpsepi.solvers.closures.equations import Equations, Rates
from mpsepi.solvers.closures.floor import Floor
from mpsepi.solvers.closures.stiff import KrylovSolver

LOOSEST, _TIGHTEST = 1e-8, 1e-13
_WINDOW = 30  # Steps between looks at the speed.
_WORTH_A_TRIAL = 5000  # Evaluations still to come.
_WINDOWS_TO_SETTLE = 3  # BDF begins at first order, with tiny steps.
_IMPLICIT_COST = 3  # Of an evaluation with its share of linear algebra, against an explicit one.


class Integrator:
    """The choice of steps goes by counts and never by the clock, so that a result is repeatable.

    `varying` gives the rates by time, if the equations' own are only their highest. All steps are then explicit.
    """

    def __init__(
        self,
        equations: Equations,
        start: Floats,
        tol: float,
        clock: Clock,
        first_step: float | None = None,
        varying: Callable[[float, Floats], Rates] | None = None,
    ) -> None:
        self._equations, self._start, self._clock = equations, start, clock
        self._first_step, self._varying, self.latest = first_step, varying, start
        # SciPy bounds a root mean square, in which the error of one entry among many would hide.
        self._rtol = float(np.clip(tol / 100 / np.sqrt(len(start)), _TIGHTEST, LOOSEST))
        self._floor = Floor(equations, start)
        self.steps = self.implicit_steps = self.evaluations = 0

    def rates(self, time: float, y: Floats) -> Rates:
        return self._equations.rates(y) if self._varying is None else self._varying(time, y)

    def at(self, times: Floats) -> Iterator[Floats]:
        """The nodes' table `[compartment, node]` at each of these ascending times."""
        done = int(times[0] == 0) if self._equations.jumps else len(times)
        yield from [self._equations.nodes(self._start)] * done
        if done == len(times):
            return
        for solver in self.stepping(float(times[-1])):
            if (due := int(times.searchsorted(solver.t, side="right"))) > done:
                between = solver.dense_output()
                for time in times[done:due]:
                    self._clock.check()
                    yield self._equations.nodes(between(time)).copy()
                done = due

    def stepping(self, end: float) -> Iterator[OdeSolver]:
        """The solver after each step. Each time that implicit steps prove slower, their next trial waits longer."""
        solver, windows, explicit_speed = self._explicit(0.0, self._start, end, self._first_step), 0, 0.0
        patience = 1.0 if self._varying is None else np.inf
        while True:
            began, spent, implicit = solver.t, self.evaluations, isinstance(solver, BDF)
            for _ in range(_WINDOW):
                if not implicit and self._floor_has_moved(solver.y):
                    solver = self._explicit(solver.t, solver.y, end, min(solver.step_size, end - solver.t))
                self._step(solver)
                yield solver
                if solver.status == "finished":
                    return
            windows, speed = windows + 1, (solver.t - began) / (self.evaluations - spent)
            if not implicit and windows >= patience and end - solver.t > _WORTH_A_TRIAL * speed:
                solver, windows, explicit_speed = self._implicit(solver.t, solver.y, end, solver.step_size), 0, speed
            elif implicit and windows >= _WINDOWS_TO_SETTLE and speed < _IMPLICIT_COST * explicit_speed:
                solver, windows, patience = self._explicit(solver.t, solver.y, end), 0, 2 * patience

    def _explicit(self, time: float, y: Floats, end: float, step: float | None = None) -> OdeSolver:
        self._explicit_floor = self._floor.at(y)
        return DOP853(self._change, time, y, end, rtol=self._rtol, atol=self._atol(y), first_step=step)

    def _floor_has_moved(self, y: Floats) -> bool:
        """SciPy's solvers keep the tolerance that they were made with, so it takes a new one to follow the floor."""
        return bool(np.abs(np.log10(self._floor.at(y) / self._explicit_floor)).max() > 1)

    def _implicit(self, time: float, y: Floats, end: float, step: float) -> OdeSolver:
        solve = KrylovSolver(self._equations, self._count)
        return BDF(self._balanced_change, time, y, end, rtol=self._rtol, atol=self._atol, first_step=step, solve=solve)

    def _atol(self, y: Floats) -> Floats:
        return self._equations.for_entries(self._rtol * self._floor.at(y))

    def _step(self, solver: OdeSolver) -> None:
        with np.errstate(all="ignore"):  # A trial step that overflows is rejected like any other.
            solver.step()
        if solver.status == "failed":
            raise DivergenceError(
                f"The closure's equations could not be followed past time {solver.t:g}. Raise {named('tol')}, or "
                "bring the fastest rates closer to the others."
            )
        self.steps, self.latest = self.steps + 1, solver.y
        self.implicit_steps += isinstance(solver, BDF)
        self._clock.advance(solver.step_size)

    def _balanced_change(self, time: float, y: Floats) -> Floats:
        """Nothing damps the rounding in a table's total, so it would limit implicit steps after all has settled."""
        slope = self._change(time, y)
        for part, table in zip(self._equations.tables(slope), self._equations.tables(y), strict=True):
            part -= table * part.sum(axis=0)
        return slope

    def _change(self, time: float, y: Floats) -> Floats:
        self._count()
        return self._equations.flow(self.rates(time, y), y)

    def _count(self) -> None:
        self.evaluations += 1
        self._clock.check()
