"""Several chains side by side, and the loop of error control over them.

Every chain runs the same number of batches. At `_MOST_BATCHES`, pairs of those are merged and the chains are tuned, so
memory is bounded, and tuning becomes ever rarer. Only the draws decide when to stop, so a seed gives one answer.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpsepi.inference.methods.mcmc.chain import Batch, Chain, Ensemble, Kept
from mpsepi.inference.methods.mcmc.convergence import Means
from mpsepi.inference.methods.mcmc.draws import trace_diagnostics
from mpsepi.machine import Ints, require_memory
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.method import Context
from mpsepi.solvers.sampling.workers import awaited, pool

AGREEING = 1.01  # R-hat.
LEAST_EFFECTIVE = 400
_FIRST_SWEEPS, _MOST_BATCHES, _FEWEST_BATCHES = 8, 64, 8
_DISCARDED = 1 / 8
_KEPT_BYTES, _MOST_KEPT, _FEWEST_KEPT = 2**26, 2**15, 128
_SECONDS_A_TASK = 0.5
_FOCUS = 5  # Updates that go by need, for each that goes to every node alike.


@dataclass(frozen=True)
class Summary:
    """Of the batches after those that are discarded. `by_chain` are each chain's own means, NaN if it has no draw."""

    means: Means
    by_chain: Any
    kept: list[Kept]
    trace_rhat: float
    trace_effective: float

    @property
    def rhat(self) -> float:
        """That of a trace is given as much room as so few draws need."""
        noise = 2 / max(min(len(each.sweeps) for each in self.kept), 1)
        return max(float(self.means.rhats.max()), self.trace_rhat - noise)

    @property
    def worth(self) -> float:
        """Of the kept paths."""
        count = max(sum(len(each.sweeps) for each in self.kept), 1)
        return min(1 / (1 / self.means.effective + 1 / count), self.trace_effective)

    def shortfall(self, tol: float) -> float:
        """How many times the sweeps are needed."""
        excess = (self.means.error / tol) ** 2, LEAST_EFFECTIVE / self.means.effective, (self.rhat - 1) / (AGREEING - 1)
        return max(excess)


class Chains:
    """`starts` has a row of stages for each. `found` says which have found a path that fits the evidence."""

    def __init__(self, ensemble: Ensemble, starts: Ints, seed: int, context: Context) -> None:
        self._ensemble, self._context, self._clock = ensemble, context, context.clock
        seeds = np.random.SeedSequence(seed).spawn(len(starts))
        randoms = (np.random.Generator(np.random.SFC64(each)) for each in seeds)
        self._chains = [Chain(ensemble, start, random) for start, random in zip(starts, randoms, strict=True)]
        self._batches: list[list[Batch]] = [[] for _ in starts]
        self._kept = [[Kept.none(ensemble)] for _ in starts]
        self._size, self._stride, self._seconds_a_sweep = _FIRST_SWEEPS, 1, 0.0
        self.found = [False] * len(starts)
        self.outputs = len(ensemble.times) + len(ensemble.later)
        size = 16.0 * _MOST_BATCHES * len(starts) * self.outputs * ensemble.space.n * ensemble.space.d
        require_memory(size, f"Comparing {len(starts)} chains at {self.outputs:,} times", "Ask for fewer times.")

    @property
    def sweeps(self) -> int:
        """Of each chain."""
        return self._size * len(self._batches[0])

    def run(self, tol: float) -> Summary | None:
        """Until the error is within `tol`, or the time has run out. None if there is too little to summarise."""
        context, wanted = self._context, _MOST_BATCHES // 2
        self._clock.compile(self._ensemble.load)
        workers = pool(_advance, self._ensemble, context.workers, context.scheduler, self._clock)
        with contextlib.suppress(OutOfTime), workers as (submit, _):
            self._clock.begin("finding paths that fit the evidence", len(self._chains))
            self._warm_up(submit)
            goal = float(self._size * wanted)
            while any(self.found):
                self._clock.begin(f"{goal:,.0f} sweeps of {len(self._chains)} chains", goal - self.sweeps)
                self._run_until(wanted, submit)
                if (summary := self.summary()) is not None and summary.shortfall(tol) <= 1:
                    return summary
                goal = self.sweeps * min(1.02 * summary.shortfall(tol) if summary else 2.0, 1e6)
                if wanted == _MOST_BATCHES:
                    self._merge()
                    self._focus(summary)
                wanted = min(max(math.ceil(goal / self._size), len(self._batches[0]) + 2), _MOST_BATCHES)
        return self.summary()

    def _each(self, submit: Callable[..., Any], *task: Any) -> list[Any]:
        futures = [submit(chain, *task) for chain in self._chains]
        try:
            self._chains, *results = map(list, zip(*(awaited(each, self._clock) for each in futures), strict=True))
        finally:
            for each in futures:
                each.cancel()
        return results

    def _warm_up(self, submit: Callable[..., Any]) -> None:
        (self.found,) = self._each(submit, 0, 0, 0)

    def _run_until(self, wanted: int, submit: Callable[..., Any]) -> None:
        """What is lost at the time limit is one task."""
        while (missing := wanted - len(self._batches[0])) > 0:
            count = int(np.clip(_SECONDS_A_TASK / (self._seconds_a_sweep * self._size or np.inf), 1, missing))
            began, (batches, kept) = self._clock.elapsed, self._each(submit, count, self._size, self._stride)
            self._seconds_a_sweep = (self._clock.elapsed - began) / (count * self._size)
            for held, new in zip(self._batches + self._kept, batches + kept, strict=True):
                held += new
            self._clock.advance(count * self._size)

    def _merge(self) -> None:
        for chain, batches in zip(self._chains, self._batches, strict=True):
            recent = batches[_MOST_BATCHES // 2 :]
            chain.tune(np.mean([each.violations for each in recent], axis=0) / self._size, 8.0)
            batches[:] = map(Batch.__add__, batches[::2], batches[1::2])
        self._size *= 2
        parts = [part for kept in self._kept for part in kept]
        count, size = sum(len(part.sweeps) for part in parts), sum(part.nbytes for part in parts)
        if 2 * count > _MOST_KEPT or (2 * size > _KEPT_BYTES and count > _FEWEST_KEPT * len(self._chains)):
            self._stride *= 2
            for kept in self._kept:
                kept[:] = [(whole := Kept.joined(kept)).where(whole.sweeps % self._stride == 0)]

    def _focus(self, summary: Summary | None) -> None:
        """Redraw the nodes whose probabilities are least certain more often, each at even intervals."""
        if summary is None or not summary.means.variances.any():
            return
        n = self._ensemble.space.n
        shares = summary.means.variances.reshape(self.outputs, n, -1).max(axis=(0, 2)) ** 0.75
        turns = 1 + np.minimum(_FOCUS * shares / shares.mean(), n / 2).round().astype(np.int64)
        nodes = np.arange(n).repeat(turns)
        places = (np.arange(len(nodes)) - (turns.cumsum() - turns)[nodes] + nodes * 0.618 % 1) / turns[nodes]
        cycle = nodes[np.argsort(places, kind="stable")]
        for chain in self._chains:
            chain.nodes = cycle

    def summary(self) -> Summary | None:
        first = int(_DISCARDED * len(self._batches[0]))
        draws = np.array([[each.draws for each in batches[first:]] for batches in self._batches])
        if draws.shape[1] < _FEWEST_BATCHES:
            return None
        kept = [(whole := Kept.joined(parts)).where(whole.sweeps >= first * self._size) for parts in self._kept]
        if not any(len(each.sweeps) for each in kept):
            return None
        sums = np.array([[each.counts.ravel() for each in batches[first:]] for batches in self._batches])
        with np.errstate(invalid="ignore"):
            by_chain = sums.sum(axis=1) / draws.sum(axis=1, keepdims=True)
        return Summary(Means.of(sums, draws), by_chain, kept, *trace_diagnostics(kept))


def _advance(ensemble: Ensemble, chain: Chain, count: int, size: int, stride: int, clock: Clock) -> tuple[Any, ...]:
    """By so many batches, or with none through its warm-up."""
    if not count:
        return chain, chain.warm_up(ensemble, clock)
    batches, kept = zip(*(chain.run(ensemble, size, stride, clock) for _ in range(count)), strict=True)
    return chain, list(batches), functools.reduce(list.__add__, kept)
