"""A chain that carries its scale, so that evidence can be multiplied into it."""

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.generator.order import positions
from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence
from mpsepi.runs.problem import Problem
from mpsepi.runs.timeline import Timeline
from mpsepi.solvers.tebd.engine import Stepper
from mpsepi.state.mps import algebra
from mpsepi.state.mps.kernels.split import CROWDED, DISCARDED, LOG_SCALE
from mpsepi.state.mps.truncation import Truncation, metric_for_counts
from mpsepi.state.mps.weighing import weigh_train
from mpsepi.state.mps.working import Chain, Snapshot, prepared

NOISE = 1e-26  # A discarded weight that rounding alone explains.
_HEAVIEST = 2.0  # Under a higher weight, time steps need far larger bonds.
LOG_MARGIN = 2.0  # A logarithm converges less regularly than a probability, so its changes count this many times.


class Unresolved(DivergenceError):
    """Evidence came out with no probability above 0. `lossless` says that truncation is not to blame."""

    def __init__(self, place: str, lossless: bool) -> None:
        super().__init__(f"{place} came out with a probability of 0 or less")
        self.place, self.lossless = place, lossless


class EvidenceStepper(Stepper):
    """A stepper whose passes multiply evidence in."""

    def __init__(self, problem: Problem, timeline: Timeline, backend: str | None) -> None:
        super().__init__(problem, backend)
        self.timeline, shares = timeline, np.array(timeline.large_counts)
        self.keeps_tails = True
        if len(shares) > 1:  # The second reads the high orders that the first has set.
            self.metric = metric_for_counts(np.column_stack([shares, 1 - shares]), _HEAVIEST)


class Message:
    """The vector is `chain`, divided by its sum, times exp(`log_total`). Its nodes are in `order`."""

    def __init__(self, start: Snapshot, limit: Truncation, order: Ints, backend: str | None) -> None:
        self.chain, self.order = Chain(start, limit, backend), order

    @classmethod
    def of_product(cls, table: Floats, limit: Truncation, order: Ints, backend: str | None) -> "Message":
        """From `[node, compartment]` probabilities."""
        start, log_scale = prepared(list(table[order][:, None, :, None]), limit.metric)
        message = cls(start, limit, order, backend)
        message.chain.tally[LOG_SCALE] = log_scale
        return message

    @property
    def log_total(self) -> float:
        kept = float(self.chain.tally[LOG_SCALE])
        return kept if self.chain.limit.metric else kept + algebra.normalised(self.chain.snapshot().tensors())[2]

    @property
    def discarded(self) -> float:
        return float(self.chain.tally[DISCARDED])

    def absorb(self, evidence: Evidence, place: str) -> float:
        """Multiply by the evidence, without its own scale. Returns the logarithm of the share that is left."""
        if not evidence:
            return 0.0
        chain, before, lossless = self.chain, self.log_total, self.discarded < NOISE
        site_of = positions(self.order)
        if chain.limit.metric is not None and not evidence.groups:
            if not chain.reweight(site_of[evidence.nodes], evidence.weights):
                raise Unresolved(place, lossless)
            return self.log_total - before
        weighed = weigh_train(chain.snapshot().train(), site_of, evidence, chain.limit)
        if weighed.train is None:
            raise Unresolved(place, lossless)
        start, log_scale = prepared(weighed.train, chain.limit.metric)
        self.chain = Chain(start, chain.limit, chain.backend)
        self.chain.tally[[DISCARDED, CROWDED]] = chain.tally[[DISCARDED, CROWDED]] + (
            weighed.discarded,
            weighed.crowded,
        )
        self.chain.dropped = chain.dropped
        self.chain.tally[LOG_SCALE] = before + weighed.log_size + log_scale
        return weighed.log_size

    def marginals(self) -> Floats:
        """`[node, compartment]`."""
        return self.chain.read(np.zeros(0, dtype=np.int64))[0][positions(self.order)]
