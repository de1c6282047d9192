"""The question of an expected count of moves, with its derivatives and the effects of a pulse."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from mpsepi.errors import TooCostly
from mpsepi.machine import Floats
from mpsepi.model.factors import Factor
from mpsepi.runs.problem import Problem
from mpsepi.runs.timeline import build_timeline
from mpsepi.solvers.control.outcome import Outcome
from mpsepi.solvers.derivatives.grid import changes_of
from mpsepi.solvers.derivatives.integration import Integration
from mpsepi.solvers.derivatives.tilt import Counted, tilted
from mpsepi.solvers.derivatives.wanted import Wanted
from mpsepi.solvers.discretisation import Discretisation
from mpsepi.solvers.engine import Engine, Tally
from mpsepi.solvers.question import Engines, Question, Trial

_SHARE_FOR_TILT, _LEAST_TILT, _MOST_TILT = 0.01, 2e-9, 1e-5
_NOISE = 3e-14  # Of a difference between two entries of the adjoint vector, with a margin.


@dataclass(frozen=True)
class Sums:
    """A trial's list, as `Wanted` lays it out."""

    values: Floats

    def forget(self) -> None:
        """It holds no snapshots."""


class Derivatives(Question):
    """Its stops are the changes of the generator. Each trial lays `discretisation` out again, with a stop a step."""

    has_evidence, quick, stops_at_every_step = False, 0.2, True
    discretisation: Discretisation

    def __init__(self, problem: Problem, counted: Counted, wanted: Wanted, tol: float) -> None:
        horizon, d, end = float(problem.times[-1]), problem.terms.space.d, []
        self._counted, self.wanted, self._least = counted, wanted, 0.0
        if sum(wanted.sizes) > 1:
            self.adjoint_size = float(np.clip(_SHARE_FOR_TILT * tol / counted.nodes.sum(), _LEAST_TILT, _MOST_TILT))
            self.directions, self.repeats, self._least = 2, 2.5, _NOISE / self.adjoint_size / tol
            # The adjoint vector begins at the last evidence, so there is some that says nothing.
            problem, end = tilted(problem, counted, self.adjoint_size), [Factor(horizon, (0, (1.0,) * d), None, None)]
        times = np.concatenate([changes_of(problem), *(kick.times for kick in wanted.kicks), [horizon]])
        super().__init__(problem, build_timeline(end, times.clip(0, horizon), d))
        terms = wanted.table.terms(np.arange(len(wanted.table.kinds)))
        self._counts = np.concatenate([np.zeros(0, np.int64), *map(counted.of, terms)])

    def scales(self, values: Floats) -> Floats:
        """No smaller than rounding allows."""
        return np.maximum(self.wanted.scales(values), self._least)

    def bias(self, values: Floats) -> Floats:
        """A bound on what the tilt adds, which is ε/2 times the derivative of the count's variance."""
        spread = (self.directions - 1) * self.adjoint_size * (self._counted.nodes.sum() + 2 * abs(values[0]))
        return np.asarray(spread * np.maximum(self.scales(values), min(abs(values[0]), 1.0)))

    def trial(self, engine: Engine[Any], again: Engines) -> Trial:
        """It compares each number over its scale, and the scales' logarithms. Both errors add up, hence the 2."""
        made = self.discretisation
        steps = engine.at.steps * np.where(made.coarsest > 1, 1, 2)  # A rule needs a point between two steps.
        run = Integration(made, engine.at._replace(steps=steps), self.wanted, self._counts, engine.clock)
        compared = 2 * np.append(run.values / (scales := self.scales(run.values)), np.log(scales))
        return Trial(engine.at, compared, np.zeros(0), np.ones(1), (), Tally.worst(run.tallies), Sums(run.values))

    def answer(self, outcome: Outcome) -> Outcome:
        return outcome

    def rough(self, reason: str | None, diagnostics: dict[str, Any] | None = None) -> NoReturn:
        raise TooCostly(f"Not one trial of the method finished. {reason}")
