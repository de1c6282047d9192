"""method="gillespie": sample paths, and drop each as soon as it disagrees with the evidence.

A path survives an observation with the chance of its likelihood over the largest possible one.
"""

import contextlib

import numpy as np

from mpsepi.accuracy import Accuracy
from mpsepi.errors import counted, duration, setting
from mpsepi.inference.methods.scoring import Score
from mpsepi.inference.posterior import Inference
from mpsepi.machine import Ints
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.method import Forecast, Job
from mpsepi.solvers.control.sample_count import sample_to_tolerance
from mpsepi.solvers.question import Question
from mpsepi.solvers.sampling.channels import build_channels, sample_paths
from mpsepi.solvers.sampling.error import sampling_error
from mpsepi.solvers.sampling.gillespie import PROPOSALS_A_CALL, counts_of, pilot_clock
from mpsepi.solvers.sampling.poisson_events import PoissonEvents

_BATCH_ENTRIES = 2**19
_FIRST_RUNS = 10_000
_PILOT_SECONDS = 3.0
_FEWEST_KEPT, _ENOUGH_KEPT = 20, 1000
_DEVIATIONS = 3.3  # Exceeded with a chance of 1e-3.


class Rejection:
    """`filtered` counts `[output, node, compartment]` over the paths alive there, and `smoothed` over those kept."""

    growth = 4.0

    def __init__(self, question: Question, seed: int | None, clock: Clock, wanted: int = 0) -> None:
        problem, timeline, self.wanted = question.problem, question.timeline, wanted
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
        states = np.ascontiguousarray(self._problem.start.state.storage.sample(count, self._random))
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

    def refusal(self, tol: float, seconds: float) -> str | None:
        """While few runs are kept the error falls faster than their root, so the forecast is then a lower bound."""
        factor = (min(self.error, 1.0) / tol) ** 2 if self.kept > _ENOUGH_KEPT else 3 / tol / (self.kept + 3)
        if self.seconds <= _PILOT_SECONDS or self.seconds * factor <= seconds:
            return None
        return (
            f"{self.kept:,} of {self.runs:,} sampled runs agreed with the evidence, so {setting('tol', tol)} needs "
            f"{duration(self.seconds * factor)} or more."
        )


class RejectionJob(Job):
    def forecast(self, budget: float, trial: float = 0.0) -> Forecast:
        """From a pilot, if that keeps enough runs to tell."""
        pilot = Rejection(self.question, 0, pilot_clock(self.clock))
        with contextlib.suppress(OutOfTime):
            while pilot.kept < _ENOUGH_KEPT:
                pilot.run_until(2 * pilot.runs + 100)
        if pilot.kept < _FEWEST_KEPT:
            return Forecast()
        return Forecast(pilot.seconds * (pilot.error / self.options.tol) ** 2, "from a pilot")

    def solve(self) -> Inference | Score:
        question, options = self.question, self.options
        sampler = Rejection(question, options.seed, self.clock, options.runs or _FIRST_RUNS)
        remedy, advice = sample_to_tolerance(sampler, options, self.clock), None
        agreed = f"{sampler.kept:,} of {counted(sampler.runs, 'run')} agreed with the evidence"
        diagnostics = {"runs": sampler.runs, "kept_runs": sampler.kept}
        if not sampler.kept:
            return question.rough(f"{agreed}. {remedy}", diagnostics)  # type: ignore[no-any-return]
        if (error := sampler.error) > options.tol:
            advice = f"{agreed}, so the error is {error:.1e}, above {setting('tol', options.tol)}. {remedy}"
        log_likelihood = float(np.log(sampler.kept / sampler.runs)) + question.timeline.log_scale
        log_accuracy = Accuracy.from_stated("statistical", sampler.log_error, most=np.inf)
        if not len(question.timeline.outputs):
            return Score(log_likelihood, log_accuracy.advised(advice), options.method)
        smoothed, filtered = sampler.frequencies()
        return Inference(
            smoothed,
            Accuracy.from_stated("statistical", error, advice),
            None,
            diagnostics,
            np.sqrt(smoothed * (1 - smoothed) / sampler.kept),
            filtered=filtered,
            filtered_states=None,
            log_likelihood=log_likelihood,
            log_accuracy=log_accuracy,
        )
