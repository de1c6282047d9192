"""Observations and output times, merged into one list of stops."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpsepi.errors import InputError
from mpsepi.machine import Floats, Ints
from mpsepi.model.diagram import Model
from mpsepi.model.events import on_compartments
from mpsepi.model.factors import Evidence, Factor, ObservedMove, combined, on_stages, resolve
from mpsepi.model.network import Network
from mpsepi.model.schedule import SAME_TIME
from mpsepi.runs.problem import Problem, pose_on, space_of

_FEW_NODES = 12


@dataclass(frozen=True)
class Timeline:
    """`times` ascend, `evidence[k]` is seen at `times[k]`, and `outputs` are the stops that are reported.

    `factors` are in the order of time, and those of stop k begin at `starts[k]`.
    """

    times: Floats
    intervals: Floats  # The time that leads up to each stop.
    factors: Sequence[Factor]
    starts: Ints
    outputs: Ints
    d: int

    @classmethod
    def without_evidence(cls, times: Floats, d: int) -> "Timeline":
        """Every time is a stop and an output, and 0 need not be one."""
        return cls(times, np.diff(times, prepend=0), (), np.zeros(len(times) + 1, np.int64), np.arange(len(times)), d)

    @functools.cached_property
    def evidence(self) -> list[Evidence]:
        nothing, spans = combined([], self.d), itertools.pairwise(self.starts.tolist())
        return [combined(self.factors[low:high], self.d) if low < high else nothing for low, high in spans]

    @functools.cached_property
    def moves(self) -> list[ObservedMove]:
        """The evidence that is not on compartments."""
        return [factor.move for factor in self.factors if factor.move is not None]

    @functools.cached_property
    def begins(self) -> Floats:
        """When each interval does."""
        return np.append(0.0, self.times[:-1])

    @functools.cached_property
    def last_seen(self) -> int:
        """The last stop with evidence, or 0."""
        return int(np.flatnonzero(np.diff(self.starts)).max(initial=0))

    @property
    def log_scale(self) -> float:
        return sum(evidence.log_scale for evidence in self.evidence)

    @property
    def large_counts(self) -> list[float]:
        """The share counted by each count that ties many nodes together. A pool asks only whether it is 0."""
        groups = [group for evidence in self.evidence for group in evidence.groups if len(group.nodes) > _FEW_NODES]
        counts = [np.array(group.weights) for group in groups if len(set(group.weights[1:])) > 1]
        return [float(np.flatnonzero(np.diff(weights)).mean() + 0.5) / (len(weights) - 1) for weights in counts]

    def place(self, stop: int) -> str:
        """Names the evidence of a stop in a message."""
        return f"the evidence at time {self.times[min(stop, self.last_seen)]:g}"

    def up_to(self, count: int) -> "Timeline":
        """With only the first `count` factors, and no outputs."""
        return build_timeline(self.factors[:count], np.zeros(0), self.d)


def build_timeline(factors: Sequence[Factor], outputs: Floats, d: int) -> Timeline:
    seen = np.array([factor.time for factor in factors], dtype=float)
    times = np.unique(np.concatenate([[0.0], seen, outputs]))
    times = times[np.diff(times, prepend=-1) > SAME_TIME * times]
    stops, reported = (np.searchsorted(times, each, side="right") - 1 for each in (seen, outputs))
    by_time = np.argsort(stops, kind="stable")
    starts = np.searchsorted(stops[by_time], np.arange(len(times) + 1))
    return Timeline(times, np.diff(times, prepend=0), [factors[k] for k in by_time], starts, reported, d)


def pose_with(
    observations: Any, model: Model, network: Network, initial: Any, times: Floats, order: Any
) -> tuple[Problem, list[Factor]]:
    """A problem that lasts until the last of its times and observations, and those on its stages."""
    factors = resolve(observations, space_of(model, network))
    horizon = max([float(times[-1]), *(factor.time or 0.0 for factor in factors)])
    problem = pose_on(model, network, initial, times, order, horizon)
    factors = on_compartments(factors, model, functools.cache(lambda: problem.lumped_start.storage.marginals()))
    for factor in factors:
        if (
            (seen := factor.move)
            and seen.happened
            and seen.by is not None
            and not problem.terms.coupling[seen.by, seen.node]
        ):
            raise InputError(
                f"{factor.name} cannot hold: the two nodes are never in contact. Correct it, or the network."
            )
    return problem, factors if problem.lumping is None else on_stages(factors, problem.lumping.parents)
