"""A question laid out on a tree of tensors. Nothing is planned until it is needed, so that a forecast is cheap."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from mpsepi.generator.pruning import pruned
from mpsepi.generator.terms import Terms
from mpsepi.generator.trotter.steady import first_level
from mpsepi.machine import Floats, Ints, require_memory
from mpsepi.model import csgraph
from mpsepi.runs.checkpoint import Checkpoint
from mpsepi.runs.clock import Clock
from mpsepi.runs.fingerprint import fingerprint
from mpsepi.runs.method import Context, Forecast
from mpsepi.runs.options import Options
from mpsepi.runs.replay import STATE_MEMORY
from mpsepi.solvers.discretisation import Cost, Discretisation
from mpsepi.solvers.engine import TAIL_CUTOFF, Engine, Resolution
from mpsepi.solvers.mps.absorbing_sets import absorbing_sets
from mpsepi.solvers.question import Question, Trial
from mpsepi.solvers.tree.engine import TreeEngine, posterior
from mpsepi.solvers.tree.forecast import rule_of_thumb, step_cost
from mpsepi.solvers.tree.reach import Reach
from mpsepi.solvers.tree.schedule import Stretch, TreeSchedule, steps_for, stretches
from mpsepi.state.mps.algebra import bonds_of
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.mps.truncation import NO_LIMIT, Metric, Truncation, metric_for_counts
from mpsepi.state.mps.working import ROUNDING_CUTOFF
from mpsepi.state.starts import Start
from mpsepi.state.storage import Storage
from mpsepi.state.tree.conversion import from_mps
from mpsepi.state.tree.layout import Layout, spanning_tree
from mpsepi.state.tree.storage import TreeStorage
from mpsepi.state.tree.tensors import Tree, normalised
from mpsepi.state.tree.working import WorkingTree, prepared

_BYTES_A_GATE_ENTRY = 512.0  # The tables of gates have many matrices of d² × d².
# With reinfection, "it has died out" is a long direction that must not be cut short. Without, a low cap does better.
_WITH_REINFECTION, _WITHOUT = Metric(0.25, 1.0), Metric(0.25, 0.1)
_HEAVIEST = 2.0  # Under a higher weight, time steps need far larger bonds.
_SHARE_OF_ERROR = 1e-3  # The cutoff of a posterior state, whose bond would otherwise be the square of a trial's.
_PLAIN_CUTOFF = 1e-12
_LARGE = 30  # Nodes.


class TreeTEBD(Discretisation):
    """Second-order Trotter steps on a tree of tensors that follows a heaviest spanning tree of the network.

    A start with correlations keeps the layout that it has, unless it is one unknown source.
    """

    stable = truncates = parallel = has_fallback = True
    most_slack = 0.7
    metric: Metric | None = None  # The one to try first, if not the usual.

    def __init__(
        self, question: Question, options: Options, checkpoint: Checkpoint | None = None, parents: Ints | None = None
    ) -> None:
        super().__init__(question, options, checkpoint)
        require_memory(_BYTES_A_GATE_ENTRY * self.d**4, f"A tree of {self.d:,} compartments", "Use fewer stages.")
        self.slack = self.most_slack * (options.dt is None and not question.keeps_tails)
        self._parents, self._starts = parents, dict[Metric | None, Tree]()
        if len(shares := np.array(question.timeline.large_counts)) > 1:  # The second reads what the first has set.
            self.metric = metric_for_counts(np.column_stack([shares, 1 - shares]), _HEAVIEST)

    @functools.cached_property
    def live(self) -> Terms:
        """Where only absolute errors matter, without the interactions that cannot happen."""
        problem = self.problem
        steady = self.slack and problem.timing is None and not self.question.stops_at_every_step
        return pruned(problem.terms, problem.start.state.storage.marginals()) if steady else problem.terms

    @functools.cached_property
    def parents(self) -> Ints:
        return spanning_tree(self.live.coupling) if self._parents is None else self._parents

    @functools.cached_property
    def layout(self) -> Layout:
        start = self.problem.start
        if isinstance(storage := start.state.storage, TreeStorage):
            return storage.tree.layout
        if start.order is not None:
            return Layout.of_path(start.order)
        own = Layout.of_tree(self.parents)
        return own if max(bonds_of(start.mps(own.order))) <= 2 else Layout.of_path(own.order)

    @functools.cached_property
    def stretches(self) -> list[list[Stretch]]:
        return stretches(self.live, self.problem.timing, self.stops.times)

    @functools.cached_property
    def schedule(self) -> TreeSchedule:
        return TreeSchedule(self.stretches, self.layout)

    @functools.cached_property
    def absorbing(self) -> tuple[Floats, Floats]:
        return absorbing_sets(self.problem.terms)

    @functools.cached_property
    def coarsest(self) -> Floats:
        return np.array([sum(each.grain for each in interval) for interval in self.stretches], dtype=float)

    @functools.cached_property
    def first_level(self) -> int:  # type: ignore[override]
        """The rate scale says nothing of how fast a rate itself turns."""
        steady = self.problem.timing is None
        return first_level(self.stops.intervals.max() * self.live.rate_scale) if steady else 2

    def steps_for(self, dt: float) -> Floats:
        return steps_for(self.stretches, dt)

    @functools.cached_property
    def circuit(self) -> Ints:
        """One tour of the average network."""
        return self.schedule.tours(self.live).circuits[0]

    @functools.cached_property
    def updates(self) -> int:
        return 2 * len(self.circuit)

    def start(self, initial: Start, metric: Metric | None) -> Tree:
        if initial is self.problem.start and metric in self._starts:
            return self._starts[metric]
        if isinstance(storage := initial.state.storage, TreeStorage):
            tree = storage.tree
        elif max(bonds_of(mps := initial.mps(self.layout.order))) == 1:
            tree = Tree.of_product(self.layout, np.array(mps)[self.layout.order.argsort(), 0, :, 0])
        else:
            tree = normalised(from_mps(mps, self.layout))[0]
        made = prepared(tree, metric)
        return self._starts.setdefault(metric, made) if initial is self.problem.start else made

    def engine(self, at: Resolution, clock: Clock) -> Engine[Any]:
        return TreeEngine(self, at, clock)

    def cost(self, bond: float, busy: float = 1.0) -> Cost:
        """The bytes are for the circuits, the working tree and the snapshots; twice over for each of two vectors."""
        seconds, state, scratch = step_cost(self.layout, self.circuit, self.d, bond)
        state *= 1.0 if (both := self.question.directions > 1) else busy
        copies = min(2 * STATE_MEMORY, state * len(self.stops.times)) + state * (self.checkpoint.path is not None)
        return Cost(seconds, (200.0 * self.updates + 2 * state + scratch + copies) * (4 if both else 1))

    def forecast(self, context: Context) -> Forecast:
        return rule_of_thumb(self)

    def truncation(self, bond: int, cutoff: float, fallback: bool = False) -> Truncation:
        """The fallback gets no slack, which can itself make a large correlated region diverge."""
        cutoff = TAIL_CUTOFF if self.question.keeps_tails else max(cutoff / self.reach.tightening, ROUNDING_CUTOFF)
        return Truncation(bond, cutoff, self._metrics[fallback], 0.0 if fallback else self.slack)

    @functools.cached_property
    def has_reinfection(self) -> bool:
        """Whether a node can come back to a compartment."""
        moves = np.zeros((self.d, self.d))
        for term in self.problem.terms.all:
            moves[term.before, term.after] = 1.0
        return bool(csgraph.connected_components(moves, connection="strong")[0] < self.d)

    @functools.cached_property
    def _metrics(self) -> tuple[Metric, Metric]:
        """A low weight suits the marginals of a large tree, and hides the high orders that a watch may ask for."""
        own, other = (_WITH_REINFECTION, _WITHOUT)[:: 1 if self.has_reinfection else -1]
        if self.metric or self.n < _LARGE or self.problem.watch is not None:
            return self.metric or Metric(), own
        return own, other

    @functools.cached_property
    def reach(self) -> Reach:
        """A start with correlations may tie any nodes together."""
        coupling, storage = self.live.coupling, self.problem.start.state.storage
        is_forest = coupling.nnz // 2 + csgraph.connected_components(coupling, directed=False)[0] == self.n
        independent = isinstance(storage, MPSStorage) and storage.widest == 1
        return Reach(self.live, is_forest and independent and not self.question.has_evidence)

    def load(self) -> None:
        working = WorkingTree(self.start(self.problem.start, self.truncation(1, 0.0).metric), Truncation(1, 0.0))
        working.apply(self.circuit[:0], np.zeros((1, 1, 1)), np.zeros(1, dtype=np.int64))
        working.snapshot()
        working.marginals()

    def entry(self, at: Resolution) -> str:
        """A trial's name in a checkpoint."""
        return fingerprint(None, "tree", self.layout.below, self.circuit, self.coarsest, *at)

    @property
    def plan(self) -> tuple[Ints, list[list[int]]]:
        return self.parents, [[each.grain for each in interval] for interval in self.stretches]

    @classmethod
    def like(cls, plan: tuple[Ints, list[list[int]]], question: Question, options: Options) -> Self:
        made, grains = cls(question, options, None, plan[0]), plan[1]
        if list(map(len, grains)) == list(map(len, made.stretches)):
            for interval, own in zip(made.stretches, grains, strict=True):
                interval[:] = [each._replace(grain=grain) for each, grain in zip(interval, own, strict=True)]
        return made

    def combined(
        self, trials: Sequence[tuple[float, Trial]], output: int, smoothed: bool, error: float | None
    ) -> Storage:
        if not self.question.has_evidence:
            return super().combined(trials, output, smoothed, error)
        cutoff = _PLAIN_CUTOFF if error is None else max(ROUNDING_CUTOFF, _SHARE_OF_ERROR * error)
        bond, parts = self.options.max_bond or NO_LIMIT, []
        limit = Truncation(bond, cutoff)
        if self.question.timeline.large_counts:  # Their high orders lie below any cutoff.
            limit = Truncation(min(bond, 2 * trials[-1][1].limit.max_bond), TAIL_CUTOFF, None)
        for forward, backward in (self.question.pair(trial, output) for _, trial in trials):
            parts.append(self.problem.lumped_storage(posterior(forward, backward if smoothed else None, limit)))
        last = Truncation(bond, min(limit.cutoff, ROUNDING_CUTOFF))
        return parts[0].combined([weight for weight, _ in trials], parts[1:], last) if parts[1:] else parts[0]
