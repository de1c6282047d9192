"""method="exact": one trial, whose only error is rounding."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from mpsepi.accuracy import NO_CLAIM, Accuracy
from mpsepi.errors import InputError, duration, named, setting
from mpsepi.machine import require_memory
from mpsepi.runs.method import Context, Forecast, Job
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem
from mpsepi.runs.run import stopped_short
from mpsepi.solvers.control.outcome import Outcome
from mpsepi.solvers.engine import Resolution
from mpsepi.solvers.exact.blocks import BlockProblem, Blocks
from mpsepi.solvers.exact.engine import REMEDY, Exact
from mpsepi.solvers.exact.one_source import OneSource
from mpsepi.solvers.exact.propagator import load_kernel
from mpsepi.solvers.fallback import diagnostics_without_bonds
from mpsepi.solvers.question import Question
from mpsepi.state.mps.truncation import NO_LIMIT, Truncation

_MOST_JUMPS = 1e12
_MEMORY_OF_ALL_PARTS = 2**30  # Bytes of states. Beyond its share, a part computes them again when asked.


def _kind_of(problem: Problem) -> type[Exact]:
    if not isinstance(problem, BlockProblem):
        return Exact
    return Blocks if problem.start.source is None else OneSource


class ExactJob(Job):
    def __init__(self, question: Question, options: Options, context: Context) -> None:
        super().__init__(question, options, context)
        terms, span = question.problem.terms, question.stops.intervals.sum()
        self._exact = _kind_of(question.problem)(question, options, context.checkpoint)
        require_memory(self._exact.cost(NO_LIMIT).memory, f"The exact solution for {terms.space.n} nodes", REMEDY)
        if (jumps := terms.rate_scale * span) > _MOST_JUMPS:
            raise InputError(
                f"By time {span:g} the fastest node may change {jumps:.0e} times, and rounding would spoil "
                "the answer. Ask for an earlier time, or check the rates and their unit."
            )

    def forecast(self, budget: float, trial: float = 0.0) -> Forecast:
        seconds = self._exact.cost(NO_LIMIT).seconds
        refusal = (
            f"The exact solution would take about {duration(seconds)}. Give a {named('time_limit')} to try anyway."
        )
        return Forecast(seconds, f"with {self._exact.d}^{self._exact.n} configurations", refusal)

    def solve(self) -> Any:
        return self.question.answer(self.outcome())

    def outcome(self) -> Outcome:
        question, exact, tol = self.question, self._exact, self.options.tol
        load_kernel(self.clock)
        self.clock.begin("exact solution", exact.work(1, NO_LIMIT))
        at = Resolution(np.ones(len(exact.stops.times), np.int64), Truncation(NO_LIMIT, 0.0))
        trial = question.trial(engine := exact.engine(at, self.clock), functools.partial(exact.engine, at))
        kept = 8.0 * question.directions * exact.configurations * len(question.timeline.outputs)
        if self.context.share < 1 and kept > self.context.share * _MEMORY_OF_ALL_PARTS:
            trial.result.forget()
        intervals = question.timeline.intervals[: None if trial.whole else len(trial.compared)]
        # A posterior has the errors of two vectors, and as much again from dividing by its sum.
        error = question.directions**2 * engine.rounding(intervals, question.timeline.begins)
        advice = None if trial.whole else stopped_short(question.problem, len(trial.compared), self.clock)
        if error > tol:
            advice = (
                advice or f"Rounding errors may reach {error:.1e}, above {setting('tol', tol)}. Raise {named('tol')}."
            )
        return Outcome(exact, [(1.0, trial)], Accuracy("rounding", error, advice))


class OneNodeJob(ExactJob):
    """With no bond to truncate and nothing to split, it stands in for any engine in a forward run."""

    def outcome(self) -> Outcome:
        exact, diagnostics = super().outcome(), diagnostics_without_bonds(len(self.question.timeline.outputs), 1)
        return replace(exact, accuracy=exact.accuracy if self.options.dt is None else NO_CLAIM, diagnostics=diagnostics)
