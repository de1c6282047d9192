"""The question of a forward run: the distribution at each output time, with no evidence."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.runs import replay
from mpsepi.runs.clock import Clock, OutOfTime, ReplayClock
from mpsepi.runs.problem import Problem
from mpsepi.runs.run import Solution
from mpsepi.runs.timeline import Timeline
from mpsepi.solvers.control.outcome import Outcome
from mpsepi.solvers.control.watch import with_watched
from mpsepi.solvers.driver import Pair, forward
from mpsepi.solvers.engine import Engine, Record, Tally
from mpsepi.solvers.fallback import mean_field_filter, rough_solution
from mpsepi.solvers.question import Engines, Question, Trial, checked_marginals
from mpsepi.solvers.transitions.counter import EngineCounter


class Evolution(Question):
    """A trial compares `[output, node, compartment]`, and its result is a Replay of snapshots."""

    has_evidence = False
    quick = 0.2

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, Timeline.without_evidence(problem.times, problem.terms.space.d))

    @property
    def watched(self) -> dict[int, float]:
        """At time 0 the start itself is known."""
        return {output: time for output, time in enumerate(self.problem.times.tolist()) if time}

    def trial(self, engine: Engine[Any], again: Engines) -> Trial:
        record = Record(replay.Replay(functools.partial(_snapshots, again)))
        try:
            start = engine.resume(record)
            for stop, vector, _ in forward(engine, start, len(record.readings)):
                reading = engine.reading(vector, stop)
                reading = reading._replace(marginals=checked_marginals(reading.marginals, engine))
                fits = vector.nbytes <= replay.STATE_MEMORY
                record.snapshots.append(engine.snapshot(vector) if fits else None, vector.nbytes)
                record.readings.append((reading, engine.tally(vector)))
            record.ended, record.place = True, None
        except DivergenceError as cause:
            record.failure, record.ended, record.place = str(cause), True, None
            raise
        except OutOfTime:
            if not record.readings:
                raise
        readings, tallies = zip(*record.readings, strict=True)
        marginals, joints, totals = zip(*readings, strict=True)
        read = np.array(marginals), np.concatenate(joints), np.array(totals)
        return Trial(engine.at, *read, tallies, Tally.worst(tallies), record.snapshots, whole=record.ended)

    def pair(self, trial: Trial, output: int) -> Pair:
        return Pair(trial.result[output])

    def answer(self, outcome: Outcome) -> Solution:
        marginals, kept = outcome.compared, outcome.trials[-1][1].result.fit
        counter = EngineCounter(outcome.discretisation, self.problem.times[: len(marginals)], Evolution)
        return Solution(marginals, **outcome.fields, states_kept=kept, transitions=counter)

    def rough(self, reason: str | None, diagnostics: dict[str, Any] | None = None) -> Solution:
        marginals, _ = mean_field_filter(self.problem, self.timeline)
        return rough_solution(self.problem, marginals, "mean field", reason, diagnostics)

    def completed(self, answer: Solution, clock: Clock) -> Solution:
        return with_watched(self.problem, answer, clock)


def _snapshots(engines: Engines) -> Iterator[Any]:
    engine = engines(ReplayClock())
    return (engine.snapshot(vector) for _, vector, _ in forward(engine, engine.start(engine.problem.start)))
