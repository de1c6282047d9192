"""The adjoint vector of TEBD: b, the likelihood of the evidence still to come, under the transposed gates.

b is no distribution, so the MPS holds m ⊙ b, for a product measure m near the forward vector p. The covariance rule
then applies again.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mpsepi.generator.trotter.schedule import Step, Transposed
from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence
from mpsepi.runs.timeline import Timeline
from mpsepi.solvers.tebd.message import Message
from mpsepi.state.mps.algebra import MPS
from mpsepi.state.mps.products import multiplied_within, overlap
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.mps.truncation import Metric, Truncation
from mpsepi.state.mps.working import Snapshot, prepared

_FLOOR = 0.1  # The least share of m outside a node's likeliest compartment.
_METRIC = Metric(weight=1.0)  # Evidence on many nodes lives in the high orders, which a lower weight would drop.
_MEASURES = 16  # How often m follows p.


class Measures:
    """`since` holds, by stop and step, the m that holds from there on. `taken` counts the steps to each stop."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline, self._now = timeline, 0.0
        self._due = timeline.times[timeline.outputs[0]] if len(timeline.outputs) else np.inf
        self._spacing = (timeline.times[timeline.last_seen] - self._due) / _MEASURES
        self.since: dict[tuple[int, int], Floats] = {}
        self.taken: dict[int, int] = {}

    def follow(self, vector: Message, stop: int, number: int, dt: float) -> None:
        """Before each step of p. One that is repeated changes nothing."""
        if stop > self._timeline.last_seen or number < self.taken.get(stop, 0):
            return
        now = self._now if number else self._timeline.begins[stop]
        if now + dt / 2 > self._due:
            # b is needed wherever p may be, and an m that is almost certain would hide it there.
            measure = np.maximum(vector.marginals(), _FLOOR / (self._timeline.d - 1))
            self.since[stop, number], self._due = measure / measure.sum(axis=1, keepdims=True), now + self._spacing
        self._now, self.taken[stop] = now + dt, number + 1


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
        return [tensor / row[:, None] for tensor, row in zip(self.weighted.mps(), self.measure, strict=True)]


class Adjoint(Message):
    """It uses the measures up, from the last to the first."""

    def __init__(
        self, measures: Measures, limit: Truncation, metric: Metric | None, order: Ints, backend: str | None
    ) -> None:
        self._measures, (self._since, self._measure) = measures, measures.since.popitem()
        limit = replace(limit, metric=limit.metric and (metric or _METRIC))
        start, log_scale = prepared(MPSStorage.of_product(self._measure, order).tensors, limit.metric)
        super().__init__(start, limit, order, backend, log_scale)
        self._circuit: Ints | None = None
        self._plain: Floats | None = None

    def transposed(self, steps: Iterable[Step], stop: int) -> Iterator[tuple[Ints, Floats]]:
        """The circuit and gates to apply for each of an interval's steps, which come from last to first."""
        for number, step in zip(range(self._measures.taken[stop])[::-1], steps, strict=True):
            if (stop, number) < self._since:
                (self._since, self._measure), former, self._plain = self._measures.since.popitem(), self._measure, None
                self.absorb(Evidence(np.arange(len(former)), self._measure / former), "the later evidence")
            if step.circuit is not self._circuit:
                self._circuit, self._back, self._plain = step.circuit, Transposed.of(step), None
            if step.gates is not self._plain:
                gates = self._back.gates(step.gates, self._measure)
                self._plain, self._gates = step.gates, self.working.in_basis(gates, stochastic=False)
            yield self._back.circuit, self._gates
            self.order = self._back.order

    def likelihood(self) -> Likelihood:
        return Likelihood(self.working.snapshot(), self._measure[self.order], self.log_total)


def posterior(forward: Snapshot, backward: Likelihood | None, limit: Truncation) -> MPS:
    if backward is None:
        return forward.mps()
    mps, later = forward.mps(), backward.mps()
    return multiplied_within(mps, later, overlap(mps, later).marginals, limit).mps
