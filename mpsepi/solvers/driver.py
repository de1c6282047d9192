"""The forward-backward algorithm, for any engine.

Forward goes p, the distribution given the evidence so far. Backward goes b, the likelihood of the evidence still to
come. Their entrywise product is the posterior, and its sum is the same at every time.

    time   0 ──────── ● ──────── ● ──────── ● ────────▶      ● multiplies by an observation's likelihood
    p      ─────────────────▶ t
    b                         t ◀───────────
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mpsepi.runs.replay import Checkpoints
from mpsepi.solvers.engine import Engine, Tally


class Pair(NamedTuple):
    """Snapshots of p and b at one stop. After the last observation b is 1, and `backward` is None."""

    forward: Any
    backward: Any = None

    @property
    def nbytes(self) -> int:
        return sum(half.nbytes for half in self if half is not None)


def forward(engine: Engine[Any], vector: Any, first: int = 0) -> Iterator[tuple[int, Any, float]]:
    """Each stop from `first` on, with p there and the log-likelihood of its evidence given the earlier."""
    for stop in range(first, len(engine.timeline.times)):
        vector, log_share = _observed(engine, engine.advance(vector, stop), stop)
        yield stop, vector, log_share


def backward(engine: Engine[Any], first: int) -> Iterator[tuple[int, Any]]:
    """Each stop from the one before the last evidence down to `first`, with b there."""
    if (last := engine.timeline.last_seen) > first:
        vector = engine.start_adjoint()
        for stop in range(last, first, -1):
            vector = engine.advance(_observed(engine, vector, stop)[0], stop, adjoint=True)
            yield stop - 1, vector


def _observed(engine: Engine[Any], vector: Any, stop: int) -> tuple[Any, float]:
    evidence = engine.timeline.evidence[stop]
    return engine.observe(vector, evidence, engine.timeline.place(stop)) if evidence else (vector, 0.0)


class ForwardBackward:
    """Yields a `Pair` for each of the `stops` that are outputs, from the last to the first.

    `log_earlier` and `tallies` then hold p's at each of those and at the last stop, and `backward_tally` is b's.
    """

    def __init__(self, engine: Engine[Any]) -> None:
        self._engine, self.stops = engine, np.unique(engine.timeline.outputs).tolist()
        self._wanted, self.backward_tally, self.log_likelihood = set(self.stops), Tally(), 0.0
        self.log_earlier: dict[int, float] = {}
        self.tallies: dict[int, Tally] = {}

    def __iter__(self) -> Iterator[Pair]:
        engine, snapshots = self._engine, Checkpoints(self._after, lambda snapshot: snapshot.nbytes)
        for stop, vector, log_share in forward(engine, engine.start(engine.problem.start)):
            self.log_likelihood += log_share
            if stop in self._wanted or stop == len(engine.timeline.times) - 1:
                self.log_earlier[stop], self.tallies[stop] = self.log_likelihood, engine.tally(vector)
            if stop in self._wanted:
                snapshots.append(engine.snapshot(vector))
        for halves in zip(snapshots.backwards(), self._later(), strict=True):
            yield Pair(*halves)

    def _after(self, number: int, snapshot: Any) -> Iterator[Any]:
        """The forward snapshots that memory could not keep."""
        engine, at = self._engine, self.stops[number]
        for stop, vector, _ in forward(engine, engine.restore(snapshot, at), at + 1):
            if stop in self._wanted:
                yield engine.snapshot(vector)

    def _later(self) -> Iterator[Any]:
        engine = self._engine
        yield from (None for stop in self.stops if stop >= engine.timeline.last_seen)
        for stop, vector in backward(engine, self.stops[0]):
            if stop == self.stops[0]:
                self.backward_tally = engine.tally(vector)
            if stop in self._wanted:
                yield engine.snapshot(vector, adjoint=True)
