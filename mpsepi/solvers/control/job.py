"""The job of any discretisation on any question: error control, or one plain trial at the user's own resolution."""

import functools
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mpsepi.accuracy import NO_CLAIM, Accuracy
from mpsepi.errors import DivergenceError, named
from mpsepi.machine import cores, require_memory
from mpsepi.runs.clock import Clock
from mpsepi.runs.method import Context, Forecast, Job
from mpsepi.runs.options import Options
from mpsepi.runs.run import judged, stopped_short, unchecked
from mpsepi.solvers.control.bond_predictor import last_bond
from mpsepi.solvers.control.levels import LARGEST_BOND
from mpsepi.solvers.control.outcome import Outcome
from mpsepi.solvers.control.quantities import Comparer
from mpsepi.solvers.control.refinement import SHARE_FOR_STEP, Refinement
from mpsepi.solvers.discretisation import Discretisation, whole_steps
from mpsepi.solvers.engine import Resolution
from mpsepi.solvers.question import Question, Trial
from mpsepi.state.mps.working import full_bond

_PLAIN_CUTOFF = 1e-14
_PLAIN_MARGIN = 1e3  # A plain trial may stray, for studies of how it does. This far out there is no way back.
_HOPELESS = 100  # A rule of thumb is not so far off, and then attempts are a waste.
_SHARE_FOR_FORECAST, _NO_WAIT = 1 / 3, 3.0  # Seconds.
_USE_OF_TWO_CORES = 1.7


class ControlledJob(Job):
    def __init__(self, kind: type[Discretisation], question: Question, options: Options, context: Context) -> None:
        super().__init__(question, options, context)
        self.discretisation = kind(question, options, context.checkpoint)

    @functools.cached_property
    def refinement(self) -> Refinement:
        return Refinement(self.discretisation, self.clock)

    def forecast(self, budget: float, trial: float = 0.0) -> Forecast:
        """No rule of thumb knows the bond dimension that a network needs, so the first attempts are extrapolated.

        Small bonds say little about large ones, so attempts go on while they are cheap beside what is forecast.
        """
        forecast = rough = self.discretisation.forecast(self.context)
        if not trial or self.options.dt is not None or _HOPELESS * budget < rough.seconds < np.inf:
            return rough
        began, refinement = time.perf_counter(), self.refinement
        while not refinement.ended:
            worthwhile = np.inf if forecast is rough else _SHARE_FOR_FORECAST * forecast.seconds
            if time.perf_counter() - began + refinement.next_seconds >= min(trial, max(worthwhile, _NO_WAIT)):
                break
            refinement.advance()
            forecast = self._extrapolated(time.perf_counter() - began) or rough
        return forecast

    def attempts(self) -> Iterator[Forecast]:
        """The first ones say too little, so there is no forecast until the run is no longer a short one."""
        began = time.perf_counter()
        while self.options.dt is None and not self.refinement.ended:
            self.refinement.advance()
            spent = time.perf_counter() - began
            if not self.refinement.ended and (least := spent + self.refinement.next_seconds) > _NO_WAIT:
                forecast = self._extrapolated(spent) or Forecast(least, "or more, from a short trial")
                yield replace(forecast, revised_at=least)

    def _extrapolated(self, spent: float) -> Forecast | None:
        refinement, discretisation, tol = self.refinement, self.discretisation, self.options.tol
        if (last := refinement.best) is None:
            return None
        bond, seconds = float(np.max(last.fine.worst.bonds)), spent
        if last.error > tol:
            # At so small a bond the step error is overstated.
            gain, tried, step = 1.6 * last.rule.gain, last.fine.limit.max_bond, refinement.lasting_step_error(last)
            halvings = max(0, np.ceil(np.log(step / SHARE_FOR_STEP / tol) / np.log(gain) - 0.25))
            budget = max(tol - step / gain**halvings, tol / 2)
            if (needed := last_bond(last, budget) if last.fine.worst.saturated else tried) is None:
                return None
            bond = min(needed, self.options.max_bond or LARGEST_BOND, full_bond(discretisation.n, discretisation.d))
            growth = 2**halvings * discretisation.cost(bond).seconds / discretisation.cost(tried).seconds
            seconds = sum(refinement.levels.seconds.values()) * growth / min(cores(), _USE_OF_TWO_CORES)
            seconds = max(seconds, spent + refinement.next_seconds)
        return Forecast(seconds, f"at a bond near {int(bond):,}, " * discretisation.truncates + "from a short trial")

    def solve(self) -> Any:
        return self._refined() if self.options.dt is None else self._plain()

    def _refined(self) -> Any:
        refinement, discretisation = self.refinement, self.discretisation
        while not refinement.ended:
            refinement.advance()
        self.stopped = refinement.reason is not None
        self.gave_up = refinement.guard is not None and refinement.guard.gave_up
        levels, estimates, reason = refinement.levels, refinement.estimates.values(), refinement.reason
        diagnostics: dict[str, Any] = {
            "passes": len(levels.trials),
            "diverged_passes": len(levels.trials) - len(levels.finished),
            "attempt_bond": ("attempt", [estimate.fine.limit.max_bond for estimate in estimates]),
            "attempt_steps": ("attempt", [int(estimate.fine.at.steps.sum()) for estimate in estimates]),
            "attempt_error": ("attempt", [estimate.error for estimate in estimates]),
        }
        if (best := refinement.best) is not None:
            trials = [each for each in zip(best.rule.weights, (best.coarse, best.fine), strict=True) if each[0]]
            accuracy = judged(Accuracy("estimated", float(best.error)), self.options.tol, reason)
            diagnostics |= {"step_error": best.step_error, "truncation_error": best.truncation_error}
            comparer, rows = Comparer(discretisation, best), refinement.watcher.rows if refinement.watcher else {}
            return self.question.answer(Outcome(discretisation, trials, accuracy, comparer, diagnostics, reason, rows))
        if levels.largest is None:
            return self.question.rough(reason, diagnostics)
        source = "one trial" + f" at bond {levels.bond(levels.largest)}" * discretisation.truncates
        trials = [(1.0, levels.finished[levels.largest])]
        return self.question.answer(Outcome(discretisation, trials, unchecked(source, reason), None, diagnostics))

    def _plain(self) -> Any:
        trial = plain_trial(self.discretisation, self.options, self.clock)
        advice = None if trial.whole else stopped_short(self.question.problem, len(trial.compared), self.clock)
        if len(self.question.stops.outputs) and (lowest := trial.compared.min()) < -1e-2:
            advice = (
                advice or f"A probability came out as {lowest:.2g}, so the run is at least that far off. {_remedy()}"
            )
        return self.question.answer(Outcome(self.discretisation, [(1.0, trial)], NO_CLAIM.advised(advice)))


def plain_trial(discretisation: Discretisation, options: Options, clock: Clock) -> Trial:
    """At the options' own `dt` and `max_bond`."""
    assert options.dt is not None
    bond, steps = options.max_bond or 1, whole_steps(discretisation.steps_for(options.dt))
    require_memory(discretisation.cost(bond).memory, f"A bond of {bond}", f"Lower {named('max_bond')}.")
    clock.compile(discretisation.load)
    clock.begin(f"bond {bond}, {steps.sum():,} steps", discretisation.work(steps.sum(), bond))
    try:
        return discretisation.run(
            Resolution(steps, discretisation.truncation(bond, _PLAIN_CUTOFF), _PLAIN_MARGIN), clock
        )
    except DivergenceError as cause:
        raise DivergenceError(f"The run at bond {bond} diverged: {cause}. {_remedy()}") from None


def _remedy() -> str:
    return f"Raise {named('max_bond')}, or leave out {named('dt')} to have both chosen for a {named('tol')}."
