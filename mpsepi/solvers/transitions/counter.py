"""Repeat an engine's run with more outputs, until the quadrature over them is good enough."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mpsepi.errors import named
from mpsepi.machine import Floats, require_memory
from mpsepi.model.moves import balance_of
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.method import Context
from mpsepi.runs.problem import Problem
from mpsepi.runs.transitions import Transitions
from mpsepi.solvers.control.job import ControlledJob
from mpsepi.solvers.control.outcome import Outcome
from mpsepi.solvers.discretisation import Discretisation
from mpsepi.solvers.exact.engine import Exact
from mpsepi.solvers.exact.job import ExactJob
from mpsepi.solvers.question import Question
from mpsepi.solvers.transitions.quadrature import Panel, first_panels
from mpsepi.solvers.transitions.question import Counting

_SHARE_OF_TOL, _EXACT_GOAL = 0.1, 1e-10  # What the quadrature may add, relative to 1 + the largest count.
_MOST_ROUNDS = 8


@dataclass(frozen=True)
class EngineCounter:
    """A `Counter` at `times`. `asking` makes the discretisation's own question of another problem."""

    discretisation: Discretisation
    times: Floats
    asking: Callable[[Problem], Question]

    def __call__(self, before: int, after: int, clock: Clock) -> Transitions:
        problem, timeline = self.discretisation.problem, self.discretisation.question.timeline
        options, found = self.discretisation.options, None
        goal = _EXACT_GOAL if isinstance(self.discretisation, Exact) else _SHARE_OF_TOL * options.tol
        integrated = balance_of(problem.model, (before, after)).others
        panels = first_panels(problem, timeline, float(self.times[-1]), goal) if integrated else []
        for _ in range(_MOST_ROUNDS):
            try:
                outcome = self._solved(before, after, panels, clock)
            except OutOfTime:
                if found is None:
                    raise
                return found._replace(advice=f"The transitions are less accurate than was asked. {clock.late}")
            found, misses = self._combined(outcome, panels)
            # The two rules also differ by the trials' own errors, which shorter panels would not remove.
            allowed = max(goal, (outcome.accuracy.error or 0.0) / 2) * (1 + found.values.max())
            if misses.sum() <= allowed or found.advice:
                return found
            too_large = misses > allowed / len(panels)
            panels = [
                new for old, bad in zip(panels, too_large, strict=True) for new in (old.refined() if bad else [old])
            ]
        assert found is not None
        return found._replace(advice=f"The transitions' integral over time did not settle. Lower {named('tol')}.")

    def _solved(self, before: int, after: int, panels: list[Panel], clock: Clock) -> Outcome:
        problem, options = self.discretisation.problem, self.discretisation.options
        outputs, space = Counting.output_times(self.times, panels), problem.terms.space
        what = f"Counting the transitions over {len(outputs):,} times"
        require_memory(80.0 * len(outputs) * space.n * space.d, what, "Ask the sampler for them.")
        inner = self.asking(replace(problem, times=outputs, watch=None, lumping=None))
        parents = np.arange(space.d) if problem.lumping is None else problem.lumping.parents
        question = Counting(inner, self.times, panels, balance_of(problem.model, (before, after)), parents)
        if isinstance(self.discretisation, Exact):
            return ExactJob(question, options, Context(clock)).outcome()
        outcome: Outcome = ControlledJob(type(self.discretisation), question, options, Context(clock)).solve()
        return outcome

    def _combined(self, outcome: Outcome, panels: list[Panel]) -> tuple[Transitions, Floats]:
        """With each panel's error. One node's two rules can agree by chance, so that is the worst node's."""
        counts = np.asarray(sum(weight * trial.result.counts for weight, trial in outcome.trials))
        misses = np.abs(sum(weight * trial.result.misses for weight, trial in outcome.trials)).max(axis=1)
        ended = np.searchsorted([panel.end for panel in panels], self.times, side="right")
        accuracy = outcome.accuracy
        relative = np.inf if accuracy.error is None else accuracy.error
        errors = relative * (1 + np.abs(counts)) + np.append(0.0, misses.cumsum())[ended, None]
        kind = "estimated" if accuracy.kind == "rounding" and panels else accuracy.kind
        advice = accuracy.advice and f"For the transitions the run was repeated. {accuracy.advice}"
        return Transitions(counts, errors, kind, advice), misses
