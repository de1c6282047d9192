"""Marginals by sampling: how many paths to run, and what their error is."""

import itertools
import json
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from mpsepi.errors import TooCostly, counted, duration
from mpsepi.machine import Floats, Ints
from mpsepi.runs.checkpoint import Arrays, Checkpoint
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem
from mpsepi.runs.run import Solution
from mpsepi.solvers.sampling.channels import build_channels, sample_paths
from mpsepi.solvers.sampling.poisson_events import PoissonEvents
from mpsepi.system.deadline import is_past_deadline

_RISK = 1e-3  # The chance that some probability is further off than `error` says.
_FIRST_RUNS = 1000
_BATCH_ENTRIES = 2**18
PROPOSALS_A_CALL = 2_000_000  # About a fifth of a second.


class Sampler:
    """Counts of the compartments that paths are in. A seed gives the same counts however fast the machine is."""

    def __init__(self, problem: Problem, seed: int | None, clock: Clock) -> None:
        self._problem, self._clock, self._random = problem, clock, np.random.default_rng(seed)
        space = problem.terms.space
        self.counts, self.runs = np.zeros((len(problem.times), space.n, space.d), dtype=np.int64), 0
        self._poisson = None if problem.timing is None else PoissonEvents(problem.timing)
        self._batch = max(1, _BATCH_ENTRIES // self.counts[..., 0].size)
        clock.compile(self._load)
        self._clock_at_start, self._inherited = clock.elapsed, 0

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

    def arrays(self) -> Arrays:
        """All that decides how sampling goes on from the end of a batch."""
        return {"counts": self.counts.copy(), "runs": self.runs, "random": json.dumps(self._random.bit_generator.state)}

    def restore(self, arrays: Arrays) -> None:
        self.counts, self.runs = arrays["counts"].copy(), int(arrays["runs"])
        self._random.bit_generator.state, self._inherited = json.loads(str(arrays["random"])), self.runs

    def run_until(self, runs: int, after_batch: Callable[[], None] = lambda: None) -> None:
        while self.runs < runs:
            starts = self._problem.start.state._draw(min(self._batch, runs - self.runs), self._random)
            if self._poisson is None:
                self._by_channels(np.ascontiguousarray(starts))
            else:
                self._by_poisson_events(self._poisson, np.ascontiguousarray(starts))
            after_batch()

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


def solve_gillespie(problem: Problem, options: Options, clock: Clock, checkpoint: Checkpoint) -> Solution:
    sampler, reason = Sampler(problem, options.seed, clock), "Raise runs, or leave it out."
    wanted = options.runs or _FIRST_RUNS
    if saved := checkpoint.saved("gillespie"):
        sampler.restore(saved)
        wanted = int(saved["wanted"])

    def after_batch() -> None:
        if checkpoint.path is not None:
            checkpoint.keep("gillespie", (sampler.arrays() | {"wanted": wanted}).copy)
        if checkpoint.is_due:
            checkpoint.write()

    try:
        while sampler.runs < wanted or saved:
            clock.begin(f"sampling {wanted:,} runs", wanted - sampler.runs)
            sampler.run_until(wanted, after_batch)
            saved = None  # A run that was stopped just as it reached its aim has still to set the next.
            if options.runs is None and (error := sampling_error(sampler.reported, sampler.runs)) > options.tol:
                # While few paths have been seen the error falls faster than this, so the aim is never far ahead.
                wanted = int(sampler.runs * min(1.02 * (error / options.tol) ** 2, 100.0)) + 1
                _refuse_if_hopeless(sampler, options, clock)
    except OutOfTime:
        reason = f"The time limit of {duration(clock.limit)} ended the sampling. Raise time_limit."
        if not sampler.runs:
            raise
    marginals = sampler.reported / sampler.paths
    error = sampling_error(marginals * sampler.runs, sampler.runs)
    shortfall = None
    if error > options.tol:
        shortfall = (
            f"After {counted(sampler.runs, 'run')} the error is {error:.1e}, above tol={options.tol:g}, which "
            f"needs about {runs_needed(marginals, options.tol):.1e} runs. {reason}"
        )
    standard_error = np.sqrt(marginals * (1 - marginals) / sampler.paths)
    return Solution(marginals, error, None, {"runs": sampler.runs}, shortfall, standard_error)


def _refuse_if_hopeless(sampler: Sampler, options: Options, clock: Clock) -> None:
    runs = runs_needed(sampler.reported / sampler.runs, options.tol)
    if options.time_limit is None and sampler.runs > _FIRST_RUNS and runs * sampler.seconds_a_run > 1.5 * clock.limit:
        raise TooCostly(
            f"tol={options.tol:g} needs about {runs:.1e} sampled runs and {duration(runs * sampler.seconds_a_run)}. "
            "Raise tol, or give runs or time_limit."
        )


def sampling_error(counts: Floats | Ints, runs: int) -> float:
    """A bound on the worst error of all the frequencies at once, which fails with a chance of about `_RISK`.

    Adding a few paths to either side keeps it honest for counts near 0, whose sample variance says nothing.
    """
    chances = (_distinct(counts) + 8) / (runs + 16)
    return min(1.0, _worst_deviation(np.sqrt(chances * (1 - chances) / runs)))


def runs_needed(marginals: Floats, tol: float) -> float:
    chances = _distinct(marginals)
    return max((_worst_deviation(np.sqrt(chances * (1 - chances)) + 1e-9) / tol) ** 2, 12 / tol)


def _distinct(table: Floats | Ints) -> Floats:
    """With two compartments, one's error is the other's."""
    return np.ravel(table[..., 1:] if table.shape[-1] == 2 else table).astype(float)


def _worst_deviation(deviations: Floats) -> float:
    """The level that independent normal errors all stay within, but for the risk; correlation only helps."""
    largest = deviations.max()
    scaled = deviations[deviations > largest / 4] / largest
    return float(largest * optimize.brentq(lambda z: 2 * special.ndtr(-z / scaled).sum() - _RISK, 1, 10, xtol=1e-3))
