"""method="gillespie": a forward run by sampling, and the pilot sample behind forecasts."""

import contextlib
import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpsepi.accuracy import Accuracy
from mpsepi.errors import counted, duration, named, setting
from mpsepi.machine import Floats, Ints, cores
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.method import Context, Forecast, Job
from mpsepi.runs.problem import Problem
from mpsepi.runs.run import Solution
from mpsepi.solvers.control.sample_count import growth_for_watch, sample_to_tolerance
from mpsepi.solvers.question import Question
from mpsepi.solvers.sampling.error import runs_needed, sampling_error
from mpsepi.solvers.sampling.replay import Replay
from mpsepi.solvers.sampling.simulation import Drawn, Request, Simulation, own_seed
from mpsepi.solvers.sampling.workers import Workers
from mpsepi.state.sampled import samples, storage
from mpsepi.system.deadline import check_deadline

_FIRST_RUNS = 1000
_PILOT_RUNS, _PILOT_TIMES, _FEWEST_PILOT_RUNS = 400, 8, 20
_PILOT_SECONDS, _SHARE_FOR_PILOT = 1.0, 0.05
_PILOT_RUNS_FOR_WATCH = 1000, 5000, 25_000
_GROWTH_FOR_WATCH = 10.0
_USE_OF_A_CORE = 0.9


class Sampler:
    """Sums over the first paths of a seed, which are the same on any machine and any number of workers.

    A checkpoint of an earlier release holds the counts of paths that cannot be drawn again. They are `inherited`.
    """

    growth = 100.0

    def __init__(self, problem: Problem, seed: int | None, context: Context, runs: int | None) -> None:
        self._problem, self._clock, self._checkpoint, self._most = problem, context.clock, context.checkpoint, runs
        saved, inherited = self._checkpoint.saved("paths"), self._checkpoint.saved("gillespie")
        self._simulation = Simulation(problem, int(str(saved["seed"])) if saved else own_seed(seed))
        self._workers = Workers(self._simulation, context.workers, context.scheduler)
        self._clock.compile(self._simulation.load)
        space, outputs = problem.space, len(problem.times)
        shape = outputs, space.n, self._simulation.chain.kinds.max() + 1, 2
        self._sums = Drawn(np.zeros(shape, dtype=np.int64), np.zeros((outputs, space.n, space.d), dtype=np.int64))
        if saved:
            self._sums = Drawn(saved["moves"].copy(), saved["changes"].copy(), int(saved["runs"]))
        self._inherited = (problem.lumped(inherited["counts"]), int(inherited["runs"])) if inherited else (0, 0)
        self.wanted = int((saved or inherited or {"wanted": runs or _FIRST_RUNS})["wanted"])
        packed = samples.packed_shape(space.n, space.d)
        self._sums.bits.append(np.empty((outputs, 0, *packed), dtype=np.uint8))
        room = (storage.MOST_BYTES if problem.watch else samples.HANDY_BYTES) // (outputs * math.prod(packed))
        self._request = Request(problem.times, 0 if saved else self._simulation.border_up_to(room))
        self._seconds, self._timed_runs = 0.0, 0

    @property
    def runs(self) -> int:
        return self._sums.runs + self._inherited[1]

    @property
    def counts(self) -> Ints:
        """`[time, node, compartment]`."""
        return self._simulation.counts(self._sums) + self._inherited[0]

    @property
    def seconds_a_run(self) -> float:
        return self._seconds / max(self._timed_runs, 1)

    @property
    def error(self) -> float:
        return sampling_error(self.counts, self.runs)

    def refusal(self, tol: float, seconds: float) -> str | None:
        runs = runs_needed(self.counts / self.runs, tol)
        if self.runs < 2 * _FIRST_RUNS or runs * self.seconds_a_run <= seconds:
            return None
        return f"{setting('tol', tol)} needs about {runs:.1e} sampled runs and {duration(runs * self.seconds_a_run)}."

    def run_until(self, runs: int) -> None:
        """To the end of a batch, unless the number of runs is given."""
        sums, began, before = self._sums, self._clock.elapsed, self._sums.runs
        last = self._simulation.border_from(max(runs - self._inherited[1], 0))
        last = last if self._most is None else min(last, self._most - self._inherited[1])
        with contextlib.closing(self._workers.draw(self._request, before, last, self._clock)) as arriving:
            for drawn in arriving:
                sums.add(drawn)
                self._seconds, self._timed_runs = self._clock.elapsed - began, sums.runs - before
                if self._checkpoint.path and sums.runs in (last, self._simulation.border_from(sums.runs)):
                    self._keep()

    def _keep(self) -> None:
        """All that decides how sampling goes on from the end of a batch."""
        arrays = {"moves": self._sums.moves.copy(), "changes": self._sums.changes.copy(), "runs": self._sums.runs}
        self._checkpoint.keep("paths", (arrays | {"seed": str(self._simulation.seed), "wanted": self.wanted}).copy)
        if self._checkpoint.is_due:
            self._checkpoint.write()

    def solution(self, tol: float = 1.0, remedy: str = "") -> Solution:
        counts, runs, advice = self.counts, self.runs, None
        marginals = counts / runs
        if (error := sampling_error(counts, runs)) > tol:
            advice = (
                f"After {counted(runs, 'run')} the error is {error:.1e}, above {setting('tol', tol)}, which "
                f"needs about {runs_needed(marginals, tol):.1e} runs. {remedy}"
            )
        accuracy = Accuracy.from_stated("statistical", error, advice)
        self._sums.bits = [np.concatenate(self._sums.bits, axis=1)]
        kept = self._sums.bits[0][:, : self._simulation.border_up_to(self._sums.runs) if self._inherited[1] else runs]
        moves = None if self._inherited[1] else self._sums.moves.copy()
        replay = Replay(replace(self._workers, scheduler=None), self._problem.times, runs, kept, moves)
        return Solution(
            marginals,
            accuracy,
            functools.partial(replay.state, marginals, accuracy),
            {"runs": runs},
            np.sqrt(marginals * (1 - marginals) / runs),
            transitions=replay.transitions,
            paths=replay.paths,
            state_bytes=min(runs * math.prod(kept.shape[2:]), samples.HANDY_BYTES / len(marginals)),
        )

    def watched(self) -> dict[tuple[float, str], Any]:
        """As the `rows` of a Solution. At time 0 the start itself is known."""
        problem, states, rows = self._problem, self.solution().states, {}
        assert problem.watch is not None and states is not None
        for output, time in enumerate(problem.times.tolist()):
            state = states(output) if time else problem.lumped_start
            for name, function in problem.watch.functions.items():
                check_deadline()
                rows[time, name] = state.measure(function)
        return rows


class SamplingJob(Job):
    def forecast(self, budget: float, trial: float = 0.0) -> Forecast:
        if (pilot := pilot_sample(self.question, self.context)) is None:
            return Forecast()
        runs = self.options.runs or max(runs_needed(pilot.marginals, self.options.tol), self._runs_for_watch())
        sharing = max(1.0, _USE_OF_A_CORE * (self.context.workers or cores()))
        return Forecast(runs * pilot.seconds_a_run / sharing, f"with {runs:.1e} runs") if runs < np.inf else Forecast()

    def _runs_for_watch(self) -> float:
        """Infinite for a value that a short sample does not resolve, which may be as rare as anything."""
        if (watch := self.question.problem.watch) is None:
            return 0.0
        sampler = Sampler(self.question.problem, 0, Context(pilot_clock(self.clock)), None)
        with contextlib.suppress(OutOfTime):
            for runs in _PILOT_RUNS_FOR_WATCH:
                sampler.run_until(runs)
                growth, is_known = growth_for_watch(watch, sampler.watched().values())
                if is_known:
                    return sampler.runs * growth
        return np.inf

    def solve(self) -> Solution:
        sampler = Sampler(self.question.problem, self.options.seed, self.context, self.options.runs)
        remedy = sample_to_tolerance(sampler, self.options, self.clock)
        if not sampler.runs:
            raise OutOfTime
        rows, reason = self._hold_watched(sampler) if self.question.problem.watch else ({}, None)
        return replace(sampler.solution(self.options.tol, remedy), rows=rows, reason=reason)

    def _hold_watched(self, sampler: Sampler) -> tuple[dict[tuple[float, str], Any], str | None]:
        """The values, and why they fall short if they do."""
        rows: dict[tuple[float, str], Any] = {}
        with contextlib.suppress(OutOfTime):
            while True:
                began, rows = self.clock.elapsed, sampler.watched()
                growth, _ = growth_for_watch(self.question.problem.watch, rows.values())
                if growth <= 1 or self.options.runs is not None:
                    return rows, f"Raise {named('runs')}, or leave it out."
                reading = (self.clock.elapsed - began) * (sampler.runs > 100 * _FIRST_RUNS)
                if (seconds := growth * (sampler.runs * sampler.seconds_a_run + reading)) > self.clock.left:
                    return rows, (
                        f"Sampling would need {growth * sampler.runs:.1e} runs or more, and {duration(seconds)}. "
                        f"Raise rtol or {named('time_limit')}, or give atol."
                    )
                sampler.wanted = int(sampler.runs * min(1.2 * growth, _GROWTH_FOR_WATCH))
                self.clock.begin(f"sampling {sampler.wanted:,} runs", sampler.wanted - sampler.runs)
                sampler.run_until(sampler.wanted)
        return rows, self.clock.late


@dataclass(frozen=True)
class Pilot:
    """Sampled marginals at even times up to the last. After too few runs they are all taken to be a half.

    `seconds_a_run` is on one core.
    """

    marginals: Floats
    seconds_a_run: float


def pilot_clock(clock: Clock) -> Clock:
    """What a pilot may take of the time that a call has."""
    return Clock(min(_PILOT_SECONDS, _SHARE_FOR_PILOT * clock.limit), None)


def pilot_sample(question: Question, context: Context) -> Pilot | None:
    """One for each call. None if not even one path finishes soon."""
    if "pilot" not in context.shared:
        times = question.timeline.times[-1] * np.arange(1, _PILOT_TIMES + 1) / _PILOT_TIMES
        simulation = Simulation(replace(question.problem, times=times), 0, _PILOT_RUNS)
        simulation.load()
        workers, sums = Workers(simulation, 1), None
        with contextlib.suppress(OutOfTime):
            for drawn in workers.draw(Request(times), 0, _PILOT_RUNS, pilot_clock(context.clock)):
                sums = drawn if sums is None else sums.add(drawn)
        context.shared["pilot"] = None
        if sums is not None and workers.seconds_a_run is not None:
            runs, counts = sums.runs, simulation.counts(sums)
            marginals = counts / runs if runs >= _FEWEST_PILOT_RUNS else np.full(counts.shape, 0.5)
            context.shared["pilot"] = Pilot(marginals, workers.seconds_a_run)
    return context.shared["pilot"]  # type: ignore[no-any-return]
