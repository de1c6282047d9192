"""One Markov chain over paths: its warm-up, its penalties and its batches of sweeps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mpsepi.inference.methods.mcmc.path import still_path, widened
from mpsepi.inference.methods.mcmc.sweep import DRAWS, KEPT, LOGGED, SWEEPS, Record, sweep
from mpsepi.inference.methods.mcmc.target import KINDS, SOURCES, build_target
from mpsepi.inference.methods.mcmc.update import NEEDS_CANDIDATES, NEEDS_STAYS, new_work
from mpsepi.machine import Floats, Ints
from mpsepi.runs.clock import Clock
from mpsepi.runs.problem import Problem
from mpsepi.runs.timeline import Timeline
from mpsepi.solvers.sampling import walker
from mpsepi.solvers.sampling.chain import build_chain
from mpsepi.solvers.sampling.paths import Paths

_AIM = np.array([0.45, 0.5, 0.03, 0.3])  # The mean number of violations of each kind.
_COOLING, _SETTLING, _WITH_ITS_SOURCE = 24, 16, 12  # Steps of the warm-up.
_LONGEST_STEP = 256  # Sweeps.
_LEAST_PENALTY = 1e-60
_SECONDS_A_CALL, _SECONDS_A_CHANNEL = 0.05, 4e-8
_ENTRIES_A_CALL = 2**19


class Ensemble:
    """What all chains share. They follow the paths until the last evidence, and the sampler takes those further."""

    def __init__(self, problem: Problem, timeline: Timeline) -> None:
        self.space, self.sampler = problem.space, build_chain(problem, timeline.times)
        self.target = build_target(problem, timeline, self.sampler)
        self.horizon, times = self.target.hazards.horizon, timeline.times[timeline.outputs]
        self.times, self.later = times[times <= self.horizon], times[times > self.horizon]
        seconds = seconds_of_a_sweep(problem, self.horizon)
        self.sweeps_a_call = max(1, min(int(_SECONDS_A_CALL / seconds), _ENTRIES_A_CALL // self.space.n))

    def load(self) -> None:
        """Call the kernels with nothing to do, so that they are compiled."""
        chain = Chain(self, np.zeros(self.space.n, dtype=np.int64), np.random.default_rng(0))
        chain.call(self, chain.new_record(self, 1, 1), 0)
        if len(self.later):
            walker.load(self.sampler, self.space.n)


def seconds_of_a_sweep(problem: Problem, horizon: float) -> float:
    """Roughly, from its channels and candidates."""
    timing, terms = problem.timing, problem.terms
    channels = sum(len(term.rates) for term in terms.pairs) * (1 if timing is None else 8)
    candidates = horizon * sum(float(term.rates.sum()) for term in terms.all)
    return _SECONDS_A_CHANNEL * (5.0 * terms.space.n + channels + candidates)


@dataclass(frozen=True, eq=False)
class Kept:
    """Whole paths, with the number of the sweep that drew each, and its stages at the end."""

    paths: Paths
    sweeps: Ints
    ends: Ints

    @classmethod
    def none(cls, ensemble: Ensemble) -> Self:
        starts = np.empty((0, ensemble.space.n), dtype=np.int16)
        paths = Paths(starts, np.empty((0, 5), dtype=np.int32), np.empty(0))
        return cls(paths, np.empty(0, dtype=np.int64), starts if len(ensemble.later) else starts[:, :0])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        sweeps, ends = np.concatenate([part.sweeps for part in parts]), np.concatenate([part.ends for part in parts])
        return cls(Paths.joined([part.paths for part in parts]), sweeps, ends)

    def where(self, mask: NDArray[np.bool_]) -> Self:
        return type(self)(self.paths.chosen(np.flatnonzero(mask)), self.sweeps[mask], self.ends[mask])

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (*vars(self.paths).values(), self.ends))


@dataclass(frozen=True, eq=False)
class Batch:
    """Sums over consecutive sweeps. `counts` are `[output, node, compartment]`, and `violations` by kind."""

    draws: int
    counts: Ints
    violations: Floats

    def __add__(self, other: "Batch") -> "Batch":
        return Batch(self.draws + other.draws, self.counts + other.counts, self.violations + other.violations)


class Chain:
    """It is all that a worker needs beside the ensemble, and its own random numbers decide all that it does."""

    def __init__(self, ensemble: Ensemble, start: Ints, random: np.random.Generator) -> None:
        self._start, self._random, self._candidates, self.sweeps = start, random, 256, 0
        self._highest = np.array([1 / (ensemble.horizon or 1.0), 100.0, 0.5, 0.5])
        self._path, self.penalties = still_path(ensemble.target, start), self._highest.copy()
        self.nodes = np.arange(len(start))

    def warm_up(self, ensemble: Ensemble, clock: Clock) -> bool:
        """Anneal the violations away, more slowly at each failure. Whether that found a path without any.

        For a while the chain keeps the source that it was given, so that the chains explain the evidence differently.
        """
        step, hot = 2, max(len(self._start) / 8, 1.0) / _AIM
        while step <= _LONGEST_STEP:
            self._path, self.penalties = still_path(ensemble.target, self._start), self._highest / 10
            for count in range(_COOLING + 2 * _SETTLING):
                if count <= _WITH_ITS_SOURCE:
                    self.penalties[SOURCES] = 1.0 if count == _WITH_ITS_SOURCE else _LEAST_PENALTY
                batch, _ = self.run(ensemble, step, 2**62, clock)
                self.tune(batch.violations / step / hot ** max(1 - count / _COOLING, 0.0), 3.0)
                if not batch.draws and count >= _COOLING:  # A violation may stand in for a move of any rarity.
                    self.penalties[batch.violations > step / 2] /= 10
                if batch.draws and count >= _COOLING + _SETTLING:
                    self.sweeps = 0
                    return True
            step *= 2
        return False

    def tune(self, violations: Floats, most: float) -> None:
        """From their mean numbers, and by a factor of `most` or less."""
        factors = (_AIM / np.maximum(violations, 1e-300)).clip(1 / most, most)
        self.penalties = (self.penalties * factors).clip(_LEAST_PENALTY, self._highest)

    def new_record(self, ensemble: Ensemble, sweeps: int, stride: int) -> Record:
        n, kept = ensemble.space.n, sweeps // stride + 1
        room = min(kept * self._path.times.size, self._path.times.size + _ENTRIES_A_CALL)
        return Record(
            np.array([self.sweeps, 0, 0, 0]),
            np.zeros(KINDS),
            ensemble.times,
            np.zeros((len(ensemble.times) + len(ensemble.later), n, ensemble.space.d), dtype=np.int64),
            np.empty((sweeps * bool(len(ensemble.later)), n), dtype=np.int16),
            stride,
            np.empty((kept, 2), dtype=np.int64),
            np.empty((kept, n), dtype=np.int16),
            np.empty((room, 5), dtype=np.int32),
            np.empty(room),
        )

    def call(self, ensemble: Ensemble, record: Record, last: int) -> None:
        """Toward the sweep `last`."""
        work = new_work(ensemble.target, self._path, self._candidates)
        status = sweep(ensemble.target, self._path, work, record, self.nodes, self.penalties, last, self._random)
        self.sweeps = int(record.place[SWEEPS])
        if status == NEEDS_CANDIDATES:
            self._candidates *= 4
        elif status == NEEDS_STAYS:
            self._path = widened(self._path)

    def run(self, ensemble: Ensemble, sweeps: int, stride: int, clock: Clock) -> tuple[Batch, list[Kept]]:
        """It keeps the path of every `stride`-th sweep, if that is a draw."""
        last, total, kept = self.sweeps + sweeps, None, []
        while (size := min(last - self.sweeps, ensemble.sweeps_a_call)) > 0:
            clock.check()
            self.call(ensemble, record := self.new_record(ensemble, size, stride), self.sweeps + size)
            draws, count, logged = record.place[[DRAWS, KEPT, LOGGED]].tolist()
            self._forecast(ensemble, record.ends[:draws], record.counts[len(ensemble.times) :], clock)
            batch = Batch(draws, record.counts, record.violations)
            total = batch if total is None else total + batch
            if count:
                paths = Paths(
                    record.starts[:count].copy(), record.log[:logged].copy(), record.log_times[:logged].copy()
                )
                ends = record.ends[record.kept[:count, 1]] if len(record.ends) else np.empty((count, 0), np.int16)
                kept.append(Kept(paths, record.kept[:count, 0].copy(), ends))
        assert total is not None
        return total, kept

    def _forecast(self, ensemble: Ensemble, rows: Ints, counts: Ints, clock: Clock) -> None:
        begin, (_, n, d) = ensemble.horizon, counts.shape
        for output, time in enumerate(ensemble.later.tolist() if len(rows) else ()):
            rows, begin = walker.advanced(ensemble.sampler, rows, (begin, time), self._random, clock), time
            entries = ensemble.sampler.parents[rows] + d * np.arange(n)
            counts[output] = np.bincount(entries.ravel(), minlength=n * d).reshape(n, d)
