"""A chain that carries its scale, so that evidence can be multiplied into it."""

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.generator.order import positions
from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence
from mpsepi.runs.problem import Problem
from mpsepi.runs.timeline import Timeline
from mpsepi.solvers.tebd.engine import TEBD
from mpsepi.state.mps import algebra
from mpsepi.state.mps.kernels.split import DISCARDED, LOG_SCALE, SATURATED
from mpsepi.state.mps.truncation import Truncation, metric_for_counts
from mpsepi.state.mps.weighing import weigh_mps
from mpsepi.state.mps.working import Snapshot, WorkingMPS, prepared

NOISE = 1e-26  # A discarded weight that rounding alone explains.
_HEAVIEST = 2.0  # Under a higher weight, time steps need far larger bonds.
LOG_MARGIN = 2.0  # A logarithm converges less regularly than a probability, so its changes count this many times.


class Unresolved(DivergenceError):
    """Evidence came out with no probability above 0. `lossless` says that truncation is not to blame."""

    def __init__(self, place: str, lossless: bool) -> None:
        super().__init__(f"{place} came out with a probability of 0 or less")
        self.place, self.lossless = place, lossless


class EvidenceStepper(TEBD):
    """A stepper whose passes multiply evidence in."""

    def __init__(self, problem: Problem, timeline: Timeline, backend: str | None) -> None:
        super().__init__(problem, backend)
        self.timeline, shares = timeline, np.array(timeline.large_counts)
        self.keeps_tails = True
        if len(shares) > 1:  # The second reads the high orders that the first has set.
            self.metric = metric_for_counts(np.column_stack([shares, 1 - shares]), _HEAVIEST)


class Message:
    """The vector is `working`, divided by its sum, times exp(`log_total`). Its nodes are in `order`."""

    def __init__(self, start: Snapshot, limit: Truncation, order: Ints, backend: str | None) -> None:
        self.working, self.order = WorkingMPS(start, limit, backend), order

    @classmethod
    def of_product(cls, table: Floats, limit: Truncation, order: Ints, backend: str | None) -> "Message":
        """From `[node, compartment]` probabilities."""
        start, log_scale = prepared(list(table[order][:, None, :, None]), limit.metric)
        message = cls(start, limit, order, backend)
        message.working.tally[LOG_SCALE] = log_scale
        return message

    @property
    def log_total(self) -> float:
        kept = float(self.working.tally[LOG_SCALE])
        return kept if self.working.limit.metric else kept + algebra.normalised(self.working.snapshot().tensors())[2]

    @property
    def discarded(self) -> float:
        return float(self.working.tally[DISCARDED])

    def absorb(self, evidence: Evidence, place: str) -> float:
        """Multiply by the evidence, without its own scale. Returns the logarithm of the share that is left."""
        if not evidence:
            return 0.0
        working, before, lossless = self.working, self.log_total, self.discarded < NOISE
        site_of = positions(self.order)
        if working.limit.metric is not None and not evidence.groups:
            if not working.reweight(site_of[evidence.nodes], evidence.weights):
                raise Unresolved(place, lossless)
            return self.log_total - before
        weighed = weigh_mps(working.snapshot().mps(), site_of, evidence, working.limit)
        if weighed.mps is None:
            raise Unresolved(place, lossless)
        start, log_scale = prepared(weighed.mps, working.limit.metric)
        self.working = WorkingMPS(start, working.limit, working.backend)
        self.working.tally[[DISCARDED, SATURATED]] = working.tally[[DISCARDED, SATURATED]] + (
            weighed.discarded,
            weighed.saturated,
        )
        self.working.dropped = working.dropped
        self.working.tally[LOG_SCALE] = before + weighed.log_size + log_scale
        return weighed.log_size

    def marginals(self) -> Floats:
        """`[node, compartment]`."""
        return self.working.read(np.zeros(0, dtype=np.int64))[0][positions(self.order)]
