"""The adjoint vector: b, the likelihood of the evidence still to come, under the transposed generator.

b is no distribution, so the MPS holds m ⊙ b, for a product measure m near the forward vector p. The covariance rule
then applies again.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence
from mpsepi.runs.checkpoint import Arrays
from mpsepi.runs.timeline import Timeline
from mpsepi.solvers.mps.message import Message
from mpsepi.state.mps.algebra import MPS
from mpsepi.state.mps.packed import PackedMPS
from mpsepi.state.mps.products import multiplied_within, overlap
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.mps.truncation import Metric, Truncation
from mpsepi.state.mps.working import Snapshot, prepared

_FLOOR = 0.1  # The least share of m outside a node's likeliest compartment.
_METRIC = Metric(weight=1.0)  # Evidence on many nodes lives in the high orders, which a lower weight would drop.
_MEASURES = 16  # How often m follows p.
_Step = TypeVar("_Step")


class HasMarginals(Protocol):
    def marginals(self) -> Floats: ...


class Measures:
    """`since` holds, by stop and step, the m that holds from there on. `taken` counts the steps to each stop."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline, self._now = timeline, 0.0
        self._due = timeline.times[timeline.outputs[0]] if len(timeline.outputs) else np.inf
        self._spacing = (timeline.times[timeline.last_seen] - self._due) / _MEASURES
        self.since: dict[tuple[int, int], Floats] = {}
        self.taken: dict[int, int] = {}

    def follow(self, vector: HasMarginals, stop: int, number: int, dt: float) -> None:
        """Before each step of p. One that is repeated changes nothing."""
        if stop > self._timeline.last_seen or number < self.taken.get(stop, 0):
            return
        now = self._now if number else self._timeline.begins[stop]
        if now + dt / 2 > self._due:
            # b is needed wherever p may be, and an m that is almost certain would hide it there.
            measure = np.maximum(vector.marginals(), _FLOOR / (self._timeline.d - 1))
            self.since[stop, number], self._due = measure / measure.sum(axis=1, keepdims=True), now + self._spacing
        self._now, self.taken[stop] = now + dt, number + 1

    def arrays(self, in_use: dict[tuple[int, int], Floats]) -> Arrays:
        """For a checkpoint, with the measure that an adjoint vector has taken."""
        since, taken = self.since | in_use, list(self.taken.items())
        return {"since": list(since), "measures": list(since.values()), "taken": taken, "times": (self._now, self._due)}

    def restore(self, arrays: Arrays) -> None:
        self.since = dict(zip(map(tuple, arrays["since"].tolist()), arrays["measures"], strict=True))
        self.taken, (self._now, self._due) = dict(arrays["taken"].tolist()), arrays["times"].tolist()


@dataclass(frozen=True)
class Likelihood:
    """A snapshot of m ⊙ b over exp(`log_scale`), with m by site."""

    weighted: Snapshot
    measure: Floats
    log_scale: float

    @property
    def nbytes(self) -> int:
        return self.weighted.nbytes

    def mps(self) -> MPS:
        return PackedMPS.of(self.weighted.mps()).mapped(np.eye(self.weighted.d) / self.measure[:, None])


class Adjoint(Message):
    """It uses the measures up, from the last to the first."""

    def __init__(
        self, measures: Measures, limit: Truncation, metric: Metric | None, order: Ints, backend: str | None
    ) -> None:
        self._measures, (self._since, self.measure) = measures, measures.since.popitem()
        limit = replace(limit, metric=limit.metric and (metric or _METRIC))
        start, log_scale = prepared(MPSStorage.of_product(self.measure, order).tensors, limit.metric)
        super().__init__(start, limit, order, backend, log_scale)

    @property
    def in_use(self) -> dict[tuple[int, int], Floats]:
        """Its own measure, as `Measures.since` held it."""
        return {self._since: self.measure}

    def following(self, steps: Iterable[_Step], stop: int) -> Iterator[_Step]:
        """An interval's steps, which come from last to first. Before each, `measure` becomes the one that it had."""
        for number, step in zip(range(self._measures.taken[stop])[::-1], steps, strict=True):
            if (stop, number) < self._since:
                (self._since, self.measure), former = self._measures.since.popitem(), self.measure
                self.absorb(Evidence(np.arange(len(former)), self.measure / former), "the later evidence")
            yield step

    def likelihood(self) -> Likelihood:
        return Likelihood(self.working.snapshot(), self.measure[self.order], self.log_total)


def posterior(forward: Snapshot, backward: Likelihood | None, limit: Truncation) -> MPS:
    if backward is None:
        return forward.mps()
    mps, later = forward.mps(), backward.mps()
    return multiplied_within(mps, later, overlap(mps, later).marginals, limit).mps
