"""A question laid out on an MPS: the order of the nodes, the start, and the states of a posterior."""

import abc
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpsepi.machine import Floats, Ints, require_memory
from mpsepi.runs.checkpoint import Checkpoint
from mpsepi.runs.options import Options
from mpsepi.solvers.discretisation import Discretisation
from mpsepi.solvers.engine import TAIL_CUTOFF, Resolution
from mpsepi.solvers.mps.absorbing_sets import absorbing_sets
from mpsepi.solvers.mps.adjoint import posterior
from mpsepi.solvers.mps.light_cone import cone_starts, hub_factor
from mpsepi.solvers.question import Question, Trial
from mpsepi.state.mps import algebra
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.mps.truncation import NO_LIMIT, Metric, Truncation, metric_for_counts
from mpsepi.state.mps.working import ROUNDING_CUTOFF, WorkingMPS, compressed, prepared
from mpsepi.state.storage import Storage

_BYTES_A_GATE_ENTRY = 128.0  # The tables of gates have several matrices of d² × d².
_HEAVIEST = 2.0  # Under a higher weight, time steps need far larger bonds.
_SHARE_OF_ERROR = 1e-3  # The cutoff of a posterior state, whose bond would otherwise be the square of a trial's.
_PLAIN_CUTOFF = 1e-12


class MPSDiscretisation(Discretisation):
    truncates = True
    metric: Metric | None = None  # The one to try first, if not the network's own.

    def __init__(
        self, question: Question, options: Options, checkpoint: Checkpoint | None = None, order: Ints | None = None
    ) -> None:
        super().__init__(question, options, checkpoint)
        problem = self.problem
        require_memory(_BYTES_A_GATE_ENTRY * self.d**4, f"An MPS of {self.d:,} compartments", "Use fewer stages.")
        given = next((each for each in (order, problem.order, problem.start.order) if each is not None), None)
        self.order = problem.best_order if given is None else given
        self.absorbing = absorbing_sets(problem.terms)
        self.start = functools.cache(functools.partial(prepared, problem.start.mps(self.order)))
        if len(shares := np.array(question.timeline.large_counts)) > 1:  # The second reads what the first has set.
            self.metric = metric_for_counts(np.column_stack([shares, 1 - shares]), _HEAVIEST)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.question, self.options, None, self.order)

    @abc.abstractmethod
    def entry(self, at: Resolution) -> str:
        """A trial's name in a checkpoint."""

    @property
    @abc.abstractmethod
    def edges(self) -> Ints:
        """The two sites of each pair that interacts, the left one first."""

    def order_at(self, stop: int) -> Ints:
        """The same in every trial. Stop −1 is the start."""
        return self.order

    def load(self) -> None:
        metric = self.truncation(1, 0.0).metric
        working = WorkingMPS(self.start(metric)[0], Truncation(1, 0.0, metric), self.options.backend)
        working.apply(np.zeros((0, 4), dtype=np.int32), np.eye(self.d**2)[None])
        working.read(np.zeros(0, dtype=np.int64))
        working.all_within(self.absorbing[0][:0])

    def across_cuts(self, values: Floats) -> Floats:
        """For each cut, the sum of `values` over the edges that cross it."""
        left, right = self.edges.T
        return (np.bincount(left, values, self.n) - np.bincount(right, values, self.n)).cumsum()[:-1]

    @functools.cached_property
    def rates(self) -> Floats:
        """The coupling of each of `edges`. It is 0 for a pair that only serves a node without edges."""
        return np.asarray(self.problem.terms.coupling[tuple(self.order[self.edges].T)]).ravel()

    @property
    def width(self) -> int:
        """The most edges that cross one cut."""
        return int(self.across_cuts((self.rates > 0).astype(float)).max())

    @functools.cached_property
    def light_cones(self) -> Ints:
        speeds = self.across_cuts(self.rates * np.diff(self.edges)[:, 0])
        return cone_starts(speeds, float(self.stops.intervals.sum()))

    @functools.cached_property
    def at_a_hub(self) -> float:  # type: ignore[override]
        return hub_factor(self.problem.terms.coupling)

    def combined(
        self, trials: Sequence[tuple[float, Trial]], output: int, smoothed: bool, error: float | None
    ) -> Storage:
        if not self.question.has_evidence:
            return super().combined(trials, output, smoothed, error)
        weights, bond = [weight for weight, _ in trials], self.options.max_bond or NO_LIMIT
        cutoff = _PLAIN_CUTOFF if error is None else max(ROUNDING_CUTOFF, _SHARE_OF_ERROR * error)
        limit, last = Truncation(bond, cutoff), ROUNDING_CUTOFF
        if self.question.timeline.large_counts:  # Their high orders lie below any cutoff.
            marginals = sum(weight * trial.compared[output, 1 - smoothed] for weight, trial in trials)
            bond, last = min(bond, 2 * trials[-1][1].limit.max_bond), TAIL_CUTOFF
            limit = Truncation(bond, last, metric_for_counts(np.asarray(marginals)))
        order, parts = self.order_at(self.stops.outputs[output]), []
        for forward, backward in (self.question.pair(trial, output) for _, trial in trials):
            part = MPSStorage(order, posterior(forward, backward if smoothed else None, limit))
            parts.append(self.problem.lumped_storage(part).as_mps().tensors)
        return MPSStorage(order, compressed(algebra.weighted_sum(weights, parts), replace(limit, cutoff=last)))
