"""The settings that error control climbs through, and the passes that it has made at them."""

from collections.abc import Sequence
from concurrent import futures
from contextvars import copy_context
from dataclasses import dataclass, replace

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.machine import cores, free_memory, one_blas_thread
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.options import Options
from mpsepi.solvers.control.bond_predictor import APART
from mpsepi.solvers.tebd.engine import TEBD, Trial
from mpsepi.state.mps.truncation import Metric, Truncation

BONDS = (4, 8, 12, 20, 32, 48, 72, 112, 168, 256, 384, 576)
# The first suits most networks. The second, which favours low orders more, suits outbreaks that fill large trees.
METRICS = (Metric(), Metric(weight=0.25, cap=0.01))
_LARGE_TREE, _FOR_LARGE_TREES = 256, Metric(weight=0.15, cap=0.01)
_CUTOFF_FACTOR = 0.3  # From one rung to the next.
_MARGIN = 0.05
_SECONDS_WORTH_A_THREAD = 0.2


@dataclass(frozen=True)
class Level:
    """Each `level` halves the step. Each `rung` raises the bond and tightens the cutoff."""

    level: int
    rung: int
    metric: Metric | None

    def shifted(self, level: int = 0, rung: int = 0) -> "Level":
        return replace(self, level=self.level + level, rung=self.rung + rung)


def bonds_up_to(top: int | None, rungs: tuple[int, ...] = BONDS) -> tuple[int, ...]:
    """Under a budget, the rungs that lie well below it and then the budget itself."""
    if top is None:
        return rungs
    return (*([bond for bond in rungs if APART * bond <= top] or [max(1, 2 * top // 3)]), top)


def first_metric(tebd: TEBD) -> Metric:
    """The high orders of n correlated nodes add up to about exp(n · weight²), so a large tree wants a low weight.

    But an error feeds back along an edge by 1/weight. So that comes first only where infection goes one way.
    """
    terms = tebd.problem.terms
    degrees = np.diff(terms.coupling.indptr)
    linked = degrees[degrees > 0]
    if not (len(linked) >= 30 and linked.mean() < 2.4 and np.mean(linked == 1) > 0.1):
        return METRICS[0]
    one_way = 3 * tebd.left_out > sum(len(term.rates) for term in terms.pairs)
    return _FOR_LARGE_TREES if one_way and tebd.n >= _LARGE_TREE else METRICS[1]


def second_metric(first: Metric | None, tebd: TEBD) -> Metric:
    """For when the first diverges."""
    if first != METRICS[1]:
        return METRICS[1]
    return _FOR_LARGE_TREES if tebd.slack and tebd.n >= _LARGE_TREE else METRICS[0]


class Levels:
    """`passes` holds None for a setting that diverged, and `failure` says how the latest did.

    The metrics in `careful` get no slack, which can itself make a large correlated region diverge.
    """

    def __init__(self, tebd: TEBD, options: Options, clock: Clock) -> None:
        self.tebd, self._tol, self._clock = tebd, options.tol, clock
        self._coarsest = tebd.coarsest
        self.passes: dict[Level, Trial | None] = {}
        self.seconds: dict[Level, float] = {}
        self.failure: DivergenceError | None = None
        self.bonds = bonds_up_to(options.max_bond)
        self.careful: set[Metric | None] = set()

    @property
    def finished(self) -> dict[Level, Trial]:
        return {setting: run for setting, run in self.passes.items() if run is not None}

    def bond(self, setting: Level) -> int:
        """Rungs past the last bond only tighten the cutoff."""
        return self.bonds[min(setting.rung, len(self.bonds) - 1)]

    def below(self, setting: Level) -> Level:
        """The rung to compare with: the nearest whose bond is well apart, or else the next."""
        rungs = range(setting.rung - 1, -1, -1) if setting.rung < len(self.bonds) else ()
        apart = (rung for rung in rungs if APART * self.bonds[rung] <= self.bond(setting))
        return replace(setting, rung=next(apart, setting.rung - 1))

    def set_next(self, setting: Level, bond: int) -> None:
        """Make `bond` the rung above, unless that is in use or the top is near."""
        top, used = self.bonds[-1], any(each.rung > setting.rung for each in self.passes)
        if not used and APART * bond <= top:
            above = (each for each in self.bonds if each >= APART * bond)
            self.bonds = (*self.bonds[: setting.rung + 1], bond, *above)

    def steps(self, setting: Level) -> float:
        return float(self._coarsest.sum()) * 2**setting.level

    def updates_a_bond(self, setting: Level) -> float:
        """What an update discards or rounds can add up this many times."""
        return max(1.0, self.steps(setting) * self.tebd.updates / (self.tebd.n - 1))

    def work(self, setting: Level) -> float:
        """In the units of the clock's progress."""
        return self.steps(setting) * self.tebd.repeats * self.tebd.update_cost(self.bond(setting))

    def memory(self, settings: Sequence[Level]) -> float:
        """Of the largest of these passes. Regions that no pass has reached take none."""
        reached = [float(np.mean(run.bonds.max(axis=0) > 1)) for run in self.finished.values()]
        return self.tebd.memory(max(map(self.bond, settings)), min(1.0, 2 * max(reached, default=1.0)))

    def threads(self, settings: Sequence[Level]) -> int:
        """The finest pass is about half of an attempt's work, so more than two would gain little."""
        compiled = self.tebd.backend is None and settings[0].metric is not None
        worthwhile = sum(map(self.work, settings)) * self.tebd.updates > _SECONDS_WORTH_A_THREAD
        fits = 2 * self.memory(settings) < free_memory()
        return min(2, cores(), len(settings)) if compiled and worthwhile and fits else 1

    def has_diverged(self, settings: Sequence[Level]) -> bool:
        return any(self.passes.get(setting, True) is None for setting in settings)

    def complete(self, settings: Sequence[Level]) -> bool:
        """Make the passes that are missing. False as soon as one is known to diverge; OutOfTime is raised."""
        if self.has_diverged(settings):
            return False
        new = sorted((setting for setting in settings if setting not in self.passes), key=self.work)
        if not new or self.threads(new) == 1:
            return all(map(self._make, new))
        with futures.ThreadPoolExecutor(2) as pool:
            # The longest at once, and beside it the cheapest first, which are the first to show divergence.
            waiting = {pool.submit(copy_context().run, self._make, setting) for setting in (new[-1], *new[:-1])}
            try:
                while waiting:
                    done, waiting = futures.wait(waiting, 0.1, futures.FIRST_COMPLETED)
                    if not all(future.result() for future in done):
                        return False
                    self._clock.advance(0.0)
            finally:
                self._clock.halted = True
                pool.shutdown()
                self._clock.halted = False
        return True

    def find_dropped(self, setting: Level, room: float) -> None:
        """For a pass whose checkpoint lacked it. A bound within `room` will do, and else the pass is made again."""
        run = self.finished[setting]
        bound = run.limit.in_probability(float(np.sqrt(run.discarded[-1] * run.steps.sum() * self.tebd.updates)))
        if bound <= room:
            self.passes[setting] = replace(run, dropped=bound)
        else:
            self.tebd.anew.add(run.limit)
            del self.passes[setting]

    def _make(self, setting: Level) -> bool:
        cutoff = 0.05 * self._tol * _CUTOFF_FACTOR**setting.rung / self.updates_a_bond(setting)
        slack = 0.0 if setting.metric in self.careful else self.tebd.slack
        limit = Truncation(self.bond(setting), self.tebd.cutoff(cutoff), setting.metric, slack)
        steps, began = np.minimum(self._coarsest * 2**setting.level, 2**62).astype(np.int64), self._clock.elapsed
        try:
            with one_blas_thread():  # Some libraries keep that setting for each thread.
                run = self.tebd.run(steps, limit, np.inf if setting.metric is None else _MARGIN, self._clock)
        except DivergenceError as cause:
            self.passes[setting], self.failure = None, cause.with_traceback(None)
            return False
        if not run.whole:
            raise OutOfTime
        self.passes[setting], self.seconds[setting] = run, self._clock.elapsed - began
        return True
