"""Means over more and more paths, with errors from the differences between groups of them.

A path's random numbers depend on the seed and on its place alone, so every arm sees the same, on any number of threads.
Each group may have starts of its own, such as a stretch of a Markov chain: its error then counts too.
"""

import concurrent.futures
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from mpsepi.errors import TooCostly, named
from mpsepi.machine import Floats, Ints, cores, require_memory
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.solvers.coupling.effects import add_paths
from mpsepi.solvers.coupling.path import FULL, Arm, new_work
from mpsepi.solvers.coupling.streams import Streams
from mpsepi.state.sampled.storage import RISK

GROUPS = 64
_ENTRIES_AT_FIRST, _ENTRIES_AT_MOST = 2**11, 2**20
_LATE = "Its share of the time limit has passed. Raise {}."
_NONE = np.zeros(0, dtype=np.int64)


class Block(NamedTuple):
    """Paths of one group, from its `first` on. `entropy` seeds whatever else they draw."""

    group: int
    first: int
    keys: Ints
    entropy: tuple[int, ...]

    def random(self, purpose: int = 0) -> np.random.Generator:
        return np.random.default_rng((*self.entropy, purpose))


class Walker:
    """One thread's memory for paths. `largest` is the largest change that it has seen."""

    def __init__(self, n: int, halt: Ints) -> None:
        self._n, self._halt, self._work, self.largest = n, halt, new_work(n, 1024), np.ones(1)

    def walk(
        self,
        streams: Streams,
        arm: Arm,
        starts: Ints,
        keys: Ints,
        *,
        nodes: Ints = _NONE,
        quiet: bool = False,
        edges: Ints | None = None,
        differences: Floats | None = None,
        reactions: int = 0,
    ) -> tuple[Floats, tuple[Floats, Floats, Floats]]:
        """As `add_paths` gives them, with derivatives if there are `differences`. The arm must be its own."""
        slopes = 0 if differences is None else len(differences) + reactions + len(arm.cut) - 1
        sizes = slopes, self._n * bool(len(nodes)), (len(arm.cut) - 1) * (edges is not None)
        while True:
            by_path, sums, largest = np.zeros((len(keys), 2)), tuple(map(np.zeros, sizes)), self.largest.copy()
            wanted = np.zeros(len(arm.cut), dtype=np.int64)
            wanted[_NONE if edges is None else edges] = 1
            given = np.zeros((0, 1)) if differences is None else differences
            asked = nodes, quiet, wanted, given, by_path, (sums[0], sums[1], sums[2]), largest
            add_paths(streams, arm, self._work, starts, keys, *asked, self._halt)
            if not self._work.sizes[FULL]:
                self.largest = largest
                return by_path, asked[5]
            room = 2 * len(self._work.due)
            require_memory(120.0 * room, "One sampled outbreak", "Ask for an earlier time.")
            self._work = new_work(self._n, room)


Draw = Callable[[Walker, Block], tuple[Floats, Floats | float]]  # The sums, and how much one path can add to each.


class Rounds:
    """Each round adds half as many paths again to every group. `distinct` is how many starts there are in all."""

    UNSEEN = 8.0  # So many paths with the largest change may have been missed.

    def __init__(
        self, n: int, seed: tuple[int, ...], clock: Clock, workers: int | None, distinct: float = np.inf
    ) -> None:
        self._n, self._seed, self._clock, self._workers, self._distinct = n, seed, clock, workers or cores(), distinct
        self._halt, self.each = np.zeros(1, dtype=np.int64), 0
        self.sums, self._largest, self.seconds_a_run = np.zeros((GROUPS, 1)), np.zeros(1), 0.0

    @property
    def runs(self) -> int:
        return GROUPS * self.each

    @property
    def _next_size(self) -> int:
        return max(1, min(8, _ENTRIES_AT_FIRST // self._n), min(self.each // 2, _ENTRIES_AT_MOST // self._n, 4096))

    def add(self, draw: Draw) -> None:
        """Raises OutOfTime, with nothing added, if the round does not fit."""
        size, began = self._next_size, self._clock.elapsed
        if self.each and GROUPS * size * self.seconds_a_run > self._clock.left:
            raise OutOfTime
        keys = np.random.default_rng((*self._seed, self.each)).integers(2**63, size=(GROUPS, size))

        def of_groups(first: int) -> list[tuple[Floats, Floats | float]]:
            walker = Walker(self._n, self._halt)
            blocks = (
                Block(group, self.each, keys[group], (*self._seed, self.each, group + 1))
                for group in range(first * GROUPS // self._workers, (first + 1) * GROUPS // self._workers)
            )
            return [draw(walker, block) for block in blocks if not self._halt[0]]

        sums, sizes = zip(*self._in_threads(of_groups), strict=True)
        self.sums, self._largest = self.sums + np.array(sums), np.maximum(self._largest, np.max(sizes, axis=0))
        self.each, self.seconds_a_run = self.each + size, (self._clock.elapsed - began) / (GROUPS * size)
        self._clock.advance(GROUPS * size)

    def _in_threads(
        self, work: Callable[[int], list[tuple[Floats, Floats | float]]]
    ) -> list[tuple[Floats, Floats | float]]:
        with concurrent.futures.ThreadPoolExecutor(self._workers, "mpsepi-sampler") as pool:
            try:
                tasks = [pool.submit(work, first) for first in range(self._workers)]
                while concurrent.futures.wait(tasks, 0.1).not_done:
                    if self._clock.left_to_finish < 0:
                        raise OutOfTime
                return [each for task in tasks for each in task.result()]
            finally:
                self._halt[0] = 1
                pool.shutdown()
                self._halt[0] = 0

    @property
    def means(self) -> Floats:
        return np.asarray(self.sums.sum(axis=0) / self.runs)

    @property
    def unseen(self) -> Floats:
        return self.UNSEEN * self._largest / min(self.runs, self._distinct)

    def standard_errors(self, sums: Floats) -> Floats:
        return np.asarray(sums.std(axis=0, ddof=1) / self.each / np.sqrt(GROUPS))

    @staticmethod
    def deviations(count: int) -> float:
        """The standard errors within which so many means all lie, but for the risk."""
        return float(-special.stdtrit(GROUPS - 1, RISK / 2 / count))

    @property
    def errors(self) -> Floats:
        return np.asarray(self.deviations(self.sums.shape[1]) * self.standard_errors(self.sums) + self.unseen)

    @staticmethod
    def too_few_starts() -> str:
        return f"The error is that of the posterior's paths, which more sampling cannot lower. Raise {named('tol')}."

    def until(self, draw: Draw, excess: Callable[[], float], stage: str, runs: int | None = None) -> str | None:
        """Until the errors' `excess` over what is allowed is 1 at most, or to so many `runs`. Returns the remedy."""
        try:
            self._clock.begin(stage, GROUPS)
            self.add(draw)
            earlier: list[float] = []
            while self.runs < runs if runs else (over := excess()) > 1:
                earlier.append(1.0 if runs else over)
                if not runs and self.runs > 10 * self._distinct and len(earlier) > 3 and over > 0.85 * earlier[-4]:
                    return self.too_few_starts()
                self._clock.begin(f"{stage}, {self.runs:,} runs so far", (runs or self.runs * over**2) - self.runs)
                self.add(draw)
        except OutOfTime:
            if not self.each:
                raise TooCostly(
                    f"Not even the first sampled outbreaks finished. {_LATE.format(named('time_limit'))}"
                ) from None
            return _LATE.format(named("time_limit"))
        return f"Raise {named('runs')}, or leave it out." if runs else None
