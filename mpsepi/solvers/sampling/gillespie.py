"""method="gillespie": marginals by sampling, and the pilot sample behind forecasts."""

import contextlib
import itertools
import json
from dataclasses import dataclass, replace

import numpy as np

from mpsepi.accuracy import Accuracy
from mpsepi.errors import counted, duration, setting
from mpsepi.machine import Floats, Ints
from mpsepi.runs.checkpoint import Checkpoint
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.method import Context, Forecast, Job
from mpsepi.runs.problem import Problem
from mpsepi.runs.run import Solution
from mpsepi.solvers.control.sample_count import sample_to_tolerance
from mpsepi.solvers.question import Question
from mpsepi.solvers.sampling.channels import build_channels, sample_paths
from mpsepi.solvers.sampling.error import runs_needed, sampling_error
from mpsepi.solvers.sampling.poisson_events import PoissonEvents
from mpsepi.system.deadline import is_past_deadline

_FIRST_RUNS = 1000
_BATCH_ENTRIES = 2**18
_PILOT_RUNS, _PILOT_TIMES, _FEWEST_PILOT_RUNS = 400, 8, 20
_PILOT_SECONDS, _SHARE_FOR_PILOT = 1.0, 0.05
PROPOSALS_A_CALL = 2_000_000  # About a fifth of a second.


class Sampler:
    """Counts of the compartments that paths are in. A seed gives the same counts however fast the machine is."""

    growth = 100.0

    def __init__(self, problem: Problem, seed: int | None, clock: Clock, wanted: int, checkpoint: Checkpoint) -> None:
        self._problem, self._clock, self._random = problem, clock, np.random.default_rng(seed)
        space = problem.terms.space
        self.counts, self.runs = np.zeros((len(problem.times), space.n, space.d), dtype=np.int64), 0
        self._poisson = None if problem.timing is None else PoissonEvents(problem.timing)
        self._batch = max(1, _BATCH_ENTRIES // self.counts[..., 0].size)
        clock.compile(self._load)
        self.wanted, self._checkpoint = wanted, checkpoint
        if saved := checkpoint.saved("gillespie"):
            self.counts, self.runs, self.wanted = saved["counts"].copy(), int(saved["runs"]), int(saved["wanted"])
            self._random.bit_generator.state = json.loads(str(saved["random"]))
        self._clock_at_start, self._inherited = clock.elapsed, self.runs

    def _load(self) -> None:
        if self._poisson is not None:
            self._poisson.load()
            self._batch = min(self._batch, self._poisson.paths_a_call(self._problem.times))
            return
        self._channels = build_channels(self._problem.terms)
        self._paths(np.empty((0, self._problem.terms.space.n), dtype=np.int16), np.zeros(3))

    def _paths(self, starts: Ints, place: Floats) -> int:
        times = self._problem.times
        return sample_paths(*self._channels, starts, times, PROPOSALS_A_CALL, self._random, self.counts, place)

    @property
    def seconds_a_run(self) -> float:
        return (self._clock.elapsed - self._clock_at_start) / max(self.runs - self._inherited, 1)

    @property
    def error(self) -> float:
        return sampling_error(self.reported, self.runs)

    def refusal(self, tol: float, seconds: float) -> str | None:
        runs = runs_needed(self.reported / self.runs, tol)
        if self.runs <= _FIRST_RUNS or runs * self.seconds_a_run <= seconds:
            return None
        return f"{setting('tol', tol)} needs about {runs:.1e} sampled runs and {duration(runs * self.seconds_a_run)}."

    def _keep(self) -> None:
        """All that decides how sampling goes on from the end of a batch."""
        random = json.dumps(self._random.bit_generator.state)
        arrays = {"counts": self.counts.copy(), "runs": self.runs, "random": random, "wanted": self.wanted}
        self._checkpoint.keep("gillespie", arrays.copy)
        if self._checkpoint.is_due:
            self._checkpoint.write()

    def run_until(self, runs: int) -> None:
        while self.runs < runs:
            starts = self._problem.start.state.storage.sample(min(self._batch, runs - self.runs), self._random)
            if self._poisson is None:
                self._by_channels(np.ascontiguousarray(starts))
            else:
                self._by_poisson_events(self._poisson, np.ascontiguousarray(starts))
            if self._checkpoint.path is not None:
                self._keep()

    def _by_channels(self, starts: Ints) -> None:
        """Out of time, the open path is still finished if it can be soon: dropping it would favour short paths."""
        place = np.zeros(3)
        while len(starts):
            late = self._clock.left < 0 and self.runs > 0
            if late and not place[0]:
                raise OutOfTime
            done = self._paths(starts[:1] if late else starts, place)
            starts, self.runs = starts[done:], self.runs + done
            self._clock.advance(done)
            if not done and (self._clock.left_to_finish < 0 or (not self.runs and is_past_deadline())):
                raise OutOfTime

    def _by_poisson_events(self, poisson: PoissonEvents, states: Ints) -> None:
        """All paths cost alike, so a batch that runs out of time is dropped."""
        counts = []
        for begin, end in itertools.pairwise([0.0, *self._problem.times.tolist()]):
            self._clock.check()
            poisson.advance(states, begin, end, self._random, self._clock)
            counts.append(counts_of(states, self.counts.shape[2]))
        self.counts, self.runs = self.counts + counts, self.runs + len(states)
        self._clock.advance(len(states))

    @property
    def reported(self) -> Ints:
        """The counts by compartment, where `counts` are by stage."""
        return np.asarray(self._problem.lumped(self.counts))

    @property
    def paths(self) -> Ints:
        """How many paths have reached each output time, shaped to divide the counts."""
        return self.counts[:, :1].sum(axis=2, keepdims=True)


def counts_of(states: Ints, d: int) -> Ints:
    """`[node, compartment]`, from a row for each path."""
    return np.column_stack([np.count_nonzero(states == s, axis=0) for s in range(d)])


class SamplingJob(Job):
    def forecast(self, budget: float, trial: float = 0.0) -> Forecast:
        if (pilot := pilot_sample(self.question, self.context)) is None:
            return Forecast()
        runs = self.options.runs or runs_needed(pilot.marginals, self.options.tol)
        return Forecast(runs * pilot.seconds_a_run, f"with {runs:.1e} runs")

    def solve(self) -> Solution:
        options, tol = self.options, self.options.tol
        sampler = Sampler(
            self.question.problem, options.seed, self.clock, options.runs or _FIRST_RUNS, self.context.checkpoint
        )
        remedy = sample_to_tolerance(sampler, options, self.clock)
        if not sampler.runs:
            raise OutOfTime
        marginals, advice = sampler.reported / sampler.paths, None
        if (error := sampling_error(marginals * sampler.runs, sampler.runs)) > tol:
            advice = (
                f"After {counted(sampler.runs, 'run')} the error is {error:.1e}, above {setting('tol', tol)}, which "
                f"needs about {runs_needed(marginals, tol):.1e} runs. {remedy}"
            )
        accuracy, spread = (
            Accuracy.from_stated("statistical", error, advice),
            marginals * (1 - marginals) / sampler.paths,
        )
        return Solution(marginals, accuracy, None, {"runs": sampler.runs}, np.sqrt(spread))


@dataclass(frozen=True)
class Pilot:
    """Sampled marginals at even times up to the last. After too few runs they are all taken to be a half."""

    marginals: Floats
    seconds_a_run: float


def pilot_clock(clock: Clock) -> Clock:
    """What a pilot may take of the time that a call has."""
    return Clock(min(_PILOT_SECONDS, _SHARE_FOR_PILOT * clock.limit), None)


def pilot_sample(question: Question, context: Context) -> Pilot | None:
    """One for each call. None if not even one path finishes soon."""
    if "pilot" not in context.shared:
        times = question.timeline.times[-1] * np.arange(1, _PILOT_TIMES + 1) / _PILOT_TIMES
        sampler = Sampler(replace(question.problem, times=times), 0, pilot_clock(context.clock), 0, Checkpoint())
        with contextlib.suppress(OutOfTime):
            sampler.run_until(_PILOT_RUNS)
        enough = sampler.runs >= _FEWEST_PILOT_RUNS
        marginals = sampler.reported / sampler.paths if enough else np.full(sampler.reported.shape, 0.5)
        context.shared["pilot"] = Pilot(marginals, sampler.seconds_a_run) if sampler.runs else None
    return context.shared["pilot"]  # type: ignore[no-any-return]
