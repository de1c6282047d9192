"""What is read from the whole paths that the chains have kept: states, counts of moves, infectors and the paths."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd

from mpsepi.accuracy import Accuracy
from mpsepi.errors import InputError
from mpsepi.inference.methods.mcmc.chain import Ensemble, Kept
from mpsepi.inference.methods.mcmc.convergence import Means, rank_normalised_ess, rank_normalised_rhat
from mpsepi.inference.posterior import Infectors, WholePaths
from mpsepi.machine import Floats, Ints
from mpsepi.model.moves import Move
from mpsepi.runs.clock import Clock, ReplayClock
from mpsepi.runs.transitions import Transitions
from mpsepi.solvers.sampling.paths import AFTER, BEFORE, CAUSE, NODE, PATH, PULSE, Paths
from mpsepi.solvers.sampling.walker import advanced
from mpsepi.state.base import State
from mpsepi.state.sampled.errors import accuracy_of_some
from mpsepi.state.sampled.samples import Packed, pack
from mpsepi.state.sampled.storage import SampledStorage

FEWEST_KEPT = 16  # By each chain, and the number of batches that they are cut into.


def trace_diagnostics(kept: list[Kept]) -> tuple[float, float]:
    """The worst rank-normalised R-hat and effective sample size of a path's number of moves, and their mean time.

    These see slow changes between the output times, which the marginals would not.
    """
    if (length := min(len(each.sweeps) for each in kept)) < FEWEST_KEPT:
        return np.inf, 1.0
    traces = np.empty((2, len(kept), length))
    for chain, each in enumerate(kept):
        paths, count = each.paths.events[:, PATH], len(each.sweeps)
        moves, times = np.bincount(paths, minlength=count), np.bincount(paths, each.paths.times, count)
        traces[:, chain] = np.array([moves, times / np.maximum(moves, 1)])[:, np.arange(length) * count // length]
    return max(map(rank_normalised_rhat, traces)), min(map(rank_normalised_ess, traces))


class Draws:
    """The kept paths, chain after chain. They are `worth` so many independent ones, and `accuracy` is the run's."""

    def __init__(self, ensemble: Ensemble, kept: list[Kept], worth: float, accuracy: Accuracy, seed: int) -> None:
        self._ensemble, self._kept, self._accuracy, self._seed = ensemble, Kept.joined(kept), accuracy, seed
        self._space, self._times, self.count = (
            ensemble.space,
            [*ensemble.times, *ensemble.later],
            len(self._kept.sweeps),
        )
        sizes = [len(each.sweeps) for each in kept]
        batches = [
            chain * FEWEST_KEPT + np.arange(size) * FEWEST_KEPT // max(size, 1) for chain, size in enumerate(sizes)
        ]
        self._batch_of, self._chains, self._worth = np.concatenate(batches), len(kept), min(worth, self.count)

    @functools.cached_property
    def _paths(self) -> Paths:
        """Until the last output, and each in the order of time."""
        ensemble, paths = self._ensemble, self._kept.paths
        parts = [(paths.events, paths.times)]
        if len(ensemble.later):
            span, random = (ensemble.horizon, ensemble.later[-1]), np.random.default_rng(self._seed)
            advanced(ensemble.sampler, self._kept.ends, span, random, ReplayClock(), lambda *log: parts.append(log))
        events, times = map(np.concatenate, zip(*parts, strict=True))
        order = np.lexsort((times, events[:, PATH]))
        return Paths(paths.starts, events[order], times[order])

    def whole(self) -> WholePaths:
        return WholePaths(self._paths, self._kept.ends, self._batch_of)

    def state(self, output: int) -> State:
        """Its error is that of the kept paths, which is larger than the run's."""
        n, d = self._space.n, self._space.d
        weights = np.full(self.count, self._worth / self.count)
        storage = SampledStorage(Packed(pack(self._paths.at(self._times[output]), d), n, weights), n, d)
        return State(self._space, storage, accuracy_of_some(storage, self._accuracy))

    def paths(self, count: int, start: bool, usual: int | None) -> pd.DataFrame:
        """Evenly spread over the chains."""
        if count > self.count:
            raise InputError(f"The chains have kept {self.count:,} paths. Ask for no more than that.")
        paths = self._paths.chosen(np.arange(count) * self.count // count)
        return (paths.with_starts(usual) if start else paths).to_dataframe(self._space)

    def _means(self, paths: Ints, quantities: Ints, size: int, is_count: bool) -> Means:
        """Of how often, or else whether, each path is listed with each quantity."""
        pairs, counts = np.unique(paths.astype(np.int64) * size + quantities, return_counts=True)
        (paths, quantities), counts = np.divmod(pairs, size), counts if is_count else np.ones_like(counts)
        shape = self._chains, FEWEST_KEPT
        sums = np.bincount(self._batch_of[paths] * size + quantities, counts, self._chains * FEWEST_KEPT * size)
        draws = np.bincount(self._batch_of, minlength=self._chains * FEWEST_KEPT).reshape(shape)
        means = Means.of(sums.reshape(*shape, size), draws, np.bincount(quantities, counts**2, size) / self.count)
        return replace(means, draws=max(1, int(self._worth)))

    def _errors(self, means: Means, sizes: float = 1.0) -> Floats:
        return means.errors(sizes) if self._accuracy.error is not None else np.full(len(means.values), np.inf)

    def transitions(self, before: int, after: int, clock: Clock) -> Transitions:
        events, values, errors = self._paths.events, [], []
        made = (events[:, BEFORE] == before) & (events[:, AFTER] == after) & (events[:, CAUSE] != PULSE)
        for time in self._times:
            clock.check()
            chosen = events[made & (self._paths.times <= time)]
            means = self._means(chosen[:, PATH], chosen[:, NODE], self._space.n, True)
            typical = ((means.spreads + means.values**2) / np.maximum(means.values, 1e-300)).max(initial=1.0)
            values.append(means.values)
            errors.append(self._errors(means, typical))
        return Transitions(np.array(values), np.array(errors), self._accuracy.kind, self._accuracy.advice)

    def infectors(self, infections: set[Move]) -> Infectors:
        events, d = self._paths.events, self._space.d
        counts = np.isin(events[:, BEFORE] * d + events[:, AFTER], [before * d + after for before, after in infections])
        events = events[counts & (events[:, CAUSE] >= 0)]
        pairs, places = np.unique(
            events[:, CAUSE].astype(np.int64) * self._space.n + events[:, NODE], return_inverse=True
        )
        means = self._means(events[:, PATH], places, len(pairs) + 1, False)  # The last stands for all other pairs.
        errors, advice = self._errors(means), self._accuracy.advice
        return Infectors(*np.divmod(pairs, self._space.n), means.values[:-1], errors[:-1], float(errors.max()), advice)
