"""The forward-backward algorithm, for any engine.

Forward goes p, the distribution given the evidence so far. Backward goes b, the likelihood of the evidence still to
come. Their entrywise product is the posterior, and its sum is the same at every time.

    time   0 ──────── ● ──────── ● ──────── ● ────────▶      ● multiplies by an observation's likelihood
    p      ─────────────────▶ t
    b                         t ◀───────────
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mpsepi.runs.replay import Checkpoints
from mpsepi.solvers.engine import Engine, Tally
from mpsepi.state.starts import from_table
from mpsepi.state.storage import Storage

_FLOOR = 0.1  # The least share of a product measure outside a node's likeliest compartment.


class Pair(NamedTuple):
    """Snapshots of p and b at one stop. After the last observation b is 1, and `backward` is None."""

    forward: Any
    backward: Any = None

    @property
    def nbytes(self) -> int:
        return sum(half.nbytes for half in self if half is not None)


def apart(engine: Engine[Any], pair: Pair, stop: int) -> tuple[Storage, Storage | None]:
    """p, and b up to a factor. Any engine can read b times a product measure, which is then divided out."""
    filtered, d = engine.read(pair.forward, None, stop), engine.timeline.d
    if pair.backward is None:
        return filtered, None
    if (own := engine.read_adjoint(pair.backward, stop)) is not None:
        return filtered, own
    measure = np.maximum(filtered.marginals(), _FLOOR / (d - 1))
    measure /= measure.sum(axis=1, keepdims=True)
    product = engine.snapshot(engine.start(from_table(measure, engine.problem.space), stop + 1))
    inverse = measure.max(axis=1, keepdims=True) / measure
    return filtered, engine.read(product, pair.backward, stop).mapped(inverse[:, :, None] * np.eye(d))


def forward(engine: Engine[Any], vector: Any, first: int = 0) -> Iterator[tuple[int, Any, float]]:
    """Each stop from `first` on, with p there and the log-likelihood of its evidence given the earlier."""
    for stop in range(first, len(engine.timeline.times)):
        vector, log_share = _observed(engine, engine.advance(vector, stop), stop)
        yield stop, vector, log_share


def _observed(engine: Engine[Any], vector: Any, stop: int) -> tuple[Any, float]:
    evidence = engine.timeline.evidence[stop]
    return engine.observe(vector, evidence, engine.timeline.place(stop)) if evidence else (vector, 0.0)


class ForwardBackward:
    """Yields a `Pair` for each of the `stops` that are outputs, from the last to the first.

    `log_earlier` and `tallies` then hold p's at each of those and at the last stop, and `backward_tally` is b's.

    It goes on from wherever its attributes say, so a checkpoint can set them. `vector` is p, or b once the passes have
    `turned`, in the interval that leads to `stop`. b may have `observed` the evidence there. So many pairs are `left`.
    """

    def __init__(self, engine: Engine[Any]) -> None:
        self.engine, self.stops = engine, np.unique(engine.timeline.outputs).tolist()
        self._wanted, self.backward_tally, self.log_likelihood = set(self.stops), Tally(), 0.0
        self.log_earlier: dict[int, float] = {}
        self.tallies: dict[int, Tally] = {}
        self.snapshots = Checkpoints(functools.partial(_after, engine, self.stops), lambda snapshot: snapshot.nbytes)
        self.vector: Any = None
        self.stop, self.turned, self.observed, self.left = 0, False, False, len(self.stops)

    def __iter__(self) -> Iterator[Pair]:
        if not self.turned:
            self._go_forward()
        for stop, snapshot in zip(self.stops[: self.left][::-1], self.snapshots.backwards(self.left), strict=True):
            self.engine.pause(self.vector)
            yield Pair(snapshot, self._back_to(stop) if stop < self.engine.timeline.last_seen else None)
            self.left -= 1

    def _go_forward(self) -> None:
        engine, last = self.engine, len(self.engine.timeline.times) - 1
        if self.vector is None:
            self.vector = engine.start(engine.problem.start)
        for stop, vector, log_share in forward(engine, self.vector, self.stop):
            self.vector, self.stop, self.log_likelihood = vector, stop + 1, self.log_likelihood + log_share
            if stop in self._wanted or stop == last:
                self.log_earlier[stop], self.tallies[stop] = self.log_likelihood, engine.tally(vector)
            if stop in self._wanted:
                self.snapshots.append(engine.snapshot(vector))
            engine.pause(vector)
        self.vector, self.stop, self.turned = None, engine.timeline.last_seen, True

    def _back_to(self, stop: int) -> Any:
        """A snapshot of b there."""
        engine = self.engine
        if self.vector is None:
            self.vector = engine.start_adjoint()
        while self.stop > stop:
            if not self.observed:
                self.vector, self.observed = _observed(engine, self.vector, self.stop)[0], True
            self.vector = engine.advance(self.vector, self.stop, adjoint=True)
            self.stop, self.observed = self.stop - 1, False
            engine.pause(self.vector)
        if stop == self.stops[0]:
            self.backward_tally = engine.tally(self.vector)
        return engine.snapshot(self.vector, adjoint=True)


def _after(engine: Engine[Any], stops: list[int], number: int, snapshot: Any) -> Iterator[Any]:
    """The forward snapshots at later `stops`, which memory could not keep."""
    at, wanted = stops[number], set(stops)
    for stop, vector, _ in forward(engine, engine.restore(snapshot, at), at + 1):
        if stop in wanted:
            yield engine.snapshot(vector)
