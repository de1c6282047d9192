"""method="gillespie": sample paths, and drop each as soon as it disagrees with the evidence.

A path survives an observation with the chance of its likelihood over the largest possible one.
"""

import contextlib

import numpy as np

from mpsepi.errors import TooCostly, counted, duration
from mpsepi.inference.methods.fallback import rough_inference
from mpsepi.inference.posterior import Inference
from mpsepi.machine import Ints
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem
from mpsepi.runs.run import Solution
from mpsepi.runs.timeline import Timeline
from mpsepi.solvers.sampling.channels import build_channels, sample_paths
from mpsepi.solvers.sampling.gillespie import PROPOSALS_A_CALL, counts_of, sampling_error
from mpsepi.solvers.sampling.poisson_events import PoissonEvents
from mpsepi.solvers.tebd.forecast import pilot_seconds

_BATCH_ENTRIES = 2**19
_FIRST_RUNS = 10_000
_PILOT_SECONDS = 3.0
_FEWEST_KEPT, _ENOUGH_KEPT = 20, 1000
_DEVIATIONS = 3.3  # Exceeded with a chance of 1e-3.


class Rejection:
    """`filtered` counts `[output, node, compartment]` over the paths alive there, and `smoothed` over those kept."""

    def __init__(self, problem: Problem, timeline: Timeline, seed: int | None, clock: Clock) -> None:
        self._problem, self._timeline, self._clock = problem, timeline, clock
        self._random, self._channels = np.random.default_rng(seed), build_channels(problem.terms)
        shape = len(timeline.outputs), problem.terms.space.n, timeline.d
        self.filtered, self.smoothed = np.zeros((2, *shape), dtype=np.int64)
        self._unused, self.runs, self.kept = np.zeros((1, *shape[1:]), dtype=np.int64), 0, 0
        self._poisson, nobody = (
            problem.timing and PoissonEvents(problem.timing),
            np.empty((0, shape[1]), dtype=np.int16),
        )
        clock.compile(self._poisson.load if self._poisson else lambda: self._call(nobody, 1.0, np.zeros(3)))
        self._began = clock.elapsed

    @property
    def seconds(self) -> float:
        return self._clock.elapsed - self._began

    def run_until(self, runs: int) -> None:
        batch = max(1, _BATCH_ENTRIES // (self._problem.terms.space.n * max(1, len(self.filtered) // 16)))
        if self._poisson:
            batch = min(batch, 4 * self._poisson.paths_a_call(self._timeline.times))
        while self.runs < runs:
            self._batch(count := min(batch, runs - self.runs))
            self._clock.advance(count)

    def _batch(self, count: int) -> None:
        """All of a batch counts or none of it, so that the time limit favours no kind of path."""
        self._clock.check()
        timeline, alive, history = self._timeline, np.arange(count), []
        states = np.ascontiguousarray(self._problem.start.state._draw(count, self._random))
        for stop, evidence in enumerate(timeline.evidence):
            self._advance(states, *timeline.times[[max(stop - 1, 0), stop]].tolist())
            if evidence:
                survive = self._random.random(len(states)) < np.exp(evidence.at(states))
                states, alive = states[survive], alive[survive]
            history += [(states.copy(), alive)] * np.count_nonzero(timeline.outputs == stop)
            if not len(alive):
                break
        for output, (then, present) in enumerate(history):
            self.filtered[output] += counts_of(then, timeline.d)
            self.smoothed[output] += counts_of(then[np.searchsorted(present, alive)], timeline.d)
        self.runs, self.kept = self.runs + count, self.kept + len(alive)

    def _advance(self, states: Ints, begin: float, end: float) -> None:
        if self._poisson:
            self._poisson.advance(states, begin, end, self._random, self._clock)
            return
        waiting, place = states if end > begin else states[:0], np.zeros(3)
        while len(waiting):
            self._clock.check()
            waiting = waiting[self._call(waiting, end - begin, place) :]

    def _call(self, states: Ints, interval: float, place: np.ndarray) -> int:
        until = np.array([interval])
        return sample_paths(*self._channels, states, until, PROPOSALS_A_CALL, self._random, self._unused, place)

    def frequencies(self) -> np.ndarray:
        """Smoothed, and then filtered."""
        both = self._problem.lumped(np.array([self.smoothed, self.filtered]))
        return np.asarray(both / both.sum(axis=-1, keepdims=True))

    @property
    def log_error(self) -> float:
        spread = _DEVIATIONS * np.sqrt((self.runs - self.kept + 4) / (self.runs + 4) / max(self.kept, 1))
        return float(-np.log1p(-spread)) if spread < 1 else np.inf

    @property
    def error(self) -> float:
        """Of the marginals or, with no outputs, of the log-likelihood."""
        if not len(self.filtered):
            return self.log_error
        return sampling_error(self.frequencies() * self.kept, self.kept) if self.kept else 1.0


def infer_by_rejection(problem: Problem, timeline: Timeline, options: Options, clock: Clock) -> Inference:
    sampler, reason = Rejection(problem, timeline, options.seed, clock), clock.late
    wanted = options.runs or _FIRST_RUNS
    with contextlib.suppress(OutOfTime):
        while sampler.runs < wanted:
            clock.begin(f"sampling {wanted:,} runs", wanted - sampler.runs)
            sampler.run_until(wanted)
            if options.runs is None and (error := min(sampler.error, 1.0)) > options.tol:
                wanted = int(sampler.runs * min(1.02 * (error / options.tol) ** 2, 4.0)) + 1
                _refuse_if_hopeless(sampler, error, options, clock)
        reason = "Raise runs, or leave it out."
    agreed = f"{sampler.kept:,} of {counted(sampler.runs, 'run')} agreed with the evidence"
    if not sampler.kept:
        return rough_inference(problem, timeline, f"{agreed}. {reason}", {"runs": sampler.runs, "kept_runs": 0})
    (smoothed, filtered), error = sampler.frequencies(), sampler.error
    shortfall = f"{agreed}, so the error is {error:.1e}, above tol={options.tol:g}. {reason}"
    solution = Solution(
        smoothed,
        error,
        None,
        {"runs": sampler.runs, "kept_runs": sampler.kept},
        shortfall if error > options.tol else None,
        np.sqrt(smoothed * (1 - smoothed) / sampler.kept),
    )
    log_likelihood = float(np.log(sampler.kept / sampler.runs)) + timeline.log_scale
    return Inference(solution, filtered, None, log_likelihood, sampler.log_error)


def rejection_seconds(problem: Problem, timeline: Timeline, tol: float, budget: float) -> float:
    """From a pilot; inf if that keeps too few runs to tell."""
    sampler = Rejection(problem, timeline, 0, Clock(pilot_seconds(budget), None))
    with contextlib.suppress(OutOfTime):
        while sampler.kept < _ENOUGH_KEPT:
            sampler.run_until(2 * sampler.runs + 100)
    return sampler.seconds * (sampler.error / tol) ** 2 if sampler.kept >= _FEWEST_KEPT else np.inf


def _refuse_if_hopeless(sampler: Rejection, error: float, options: Options, clock: Clock) -> None:
    """While few runs are kept the error falls faster than their root, so the forecast is then the lowest possible."""
    factor = (error / options.tol) ** 2 if sampler.kept > _ENOUGH_KEPT else 3 / options.tol / (sampler.kept + 3)
    if options.time_limit is None and sampler.seconds > _PILOT_SECONDS and sampler.seconds * factor > 1.5 * clock.limit:
        raise TooCostly(
            f"{sampler.kept:,} of {sampler.runs:,} sampled runs agreed with the evidence, so tol={options.tol:g} needs "
            f"{duration(sampler.seconds * factor)} or more. Raise tol, or give runs or time_limit."
        )
