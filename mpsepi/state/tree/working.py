"""The working copy of a tree of tensors, which circuits change in place. Its nodes are in the moment basis."""

from dataclasses import replace

import numpy as np

from mpsepi.errors import DivergenceError, named
from mpsepi.machine import Floats, Ints, free_memory
from mpsepi.state.mps.kernels.split import DISCARDED, SATURATED
from mpsepi.state.mps.kernels.sweep import move_tensors
from mpsepi.state.mps.truncation import NO_LIMIT, Metric, Truncation, moment_basis
from mpsepi.state.tree.circuit import round_trip
from mpsepi.state.tree.kernels.sweep import DIVERGED, START, Held, Rule, Scratch, tree_sweep
from mpsepi.state.tree.layout import LEFT, UP
from mpsepi.state.tree.tensors import Tree, with_marginal_channel
from mpsepi.system.deadline import check_deadline

_WORK_A_CALL = 2e9  # A fraction of a second, after which Ctrl-C is noticed.
_UNDERFLOW_CUTOFF = 1e-60  # Loses nothing, but keeps the squares of what is kept from underflowing.
_SMALL = 2**20  # Numbers.


class WorkingTree:
    """Its centre is the root between circuits. `tally`, `cutoff` and `dropped` are much as in a `WorkingMPS`."""

    def __init__(self, start: Tree, limit: Truncation) -> None:
        self.layout, self.limit, self.cutoff, self.d = start.layout, limit, limit.cutoff, start.d
        self.tally, self.dropped = np.zeros(3), np.zeros((2, self.layout.n))
        self._scratch, self._to_plain = Scratch.of(self.d, 0), moment_basis(self.d)[1]
        self.hold(start)

    def hold(self, tree: Tree, spare: int = 0) -> None:
        """Pack these tensors into a new store. Pages that are never written take address space, but no memory."""
        sizes, first = tree.shapes.prod(axis=1), 2 * self.d  # The MPS's sweep takes a lower start for a small room.
        places = np.column_stack([first + np.append(0, sizes.cumsum()), np.append(sizes, 0)])
        store = np.empty(_affordable(max(_SMALL, 3 * int(places[-1, START]) + 2 * spare)))
        move_tensors(tree.store, tree.starts, sizes, store, places[:, START].copy())
        self._held = Held(store, places, tree.shapes.copy(), self.tally, self.dropped)

    @property
    def tree(self) -> Tree:
        """A view, until the next circuit."""
        return Tree(self.layout, self._held.store, self._held.places[:-1, START].copy(), self._held.shapes)

    def snapshot(self) -> Tree:
        view, sizes = self.tree, self._held.shapes.prod(axis=1)
        copy = Tree.packed(self.layout, np.empty(sizes.sum()), view.shapes.copy())
        move_tensors(view.store, view.starts, sizes, copy.store, copy.starts)
        return copy

    @property
    def size(self) -> int:
        """The bytes of a snapshot."""
        return 8 * int(self._held.shapes.prod(axis=1).sum())

    @property
    def bonds(self) -> Ints:
        """Above each node but the root, in the layout's order."""
        return self._held.shapes[self.layout.order[1:], UP]

    def apply(self, circuit: Ints, gates: Floats, kinds: Ints, margin: float = np.inf) -> bool:
        """False means that the state diverged and is lost. A row's gate g is `gates[kinds[g]]`."""
        return self._sweep(circuit, gates, kinds, self.limit, self.cutoff, margin)

    def _sweep(
        self, circuit: Ints, gates: Floats, kinds: Ints, limit: Truncation, cutoff: float, margin: float
    ) -> bool:
        metric = limit.metric or Metric()
        rule = Rule(
            metric.contrasts(self.d), int(limit.max_bond), *map(float, (cutoff, limit.cutoff, metric.cap, margin))
        )
        while True:
            check_deadline()
            if (done := tree_sweep(self._held, circuit, gates, kinds, rule, self._scratch, _WORK_A_CALL)) == DIVERGED:
                return False
            if not len(circuit := circuit[done:]):
                return True
            end, work = self._scratch.needed[:2].tolist()
            if end > len(self._held.store):
                self.hold(self.tree, end - int(self._held.places[-1, START]))
            if work > self._scratch.work.shape[1]:
                self._scratch = Scratch.of(self.d, _affordable(8 * work) // 6)

    def relax(self, before: float, updates: int) -> None:
        """Use the limit's slack, after so many `updates` that began with the discarded weight `before`."""
        if self.limit.slack and self.tally[SATURATED]:
            typical = float(np.sqrt((self.tally[DISCARDED] - before) / updates))
            self.cutoff = max(self.limit.cutoff, self.limit.slack * typical)

    def transform(self, nodes: Ints, matrices: Floats) -> bool:
        """Multiply each of `nodes` by its `[after, before]`, in a sweep that restores the gauge and loses nothing.

        False means that the total is no longer above 0.
        """
        gates = moment_basis(self.d)[0] @ matrices @ self._to_plain
        limit = Truncation(NO_LIMIT, _UNDERFLOW_CUTOFF, self.limit.metric)
        return self._sweep(round_trip(self.layout, nodes), gates, np.arange(len(nodes)), limit, limit.cutoff, np.inf)

    def idle(self) -> None:
        """Go round without gates, which truncates and brings every bond to the rule's own gauge."""
        if not self.apply(round_trip(self.layout), np.zeros((0, 0, 0)), np.zeros(0, dtype=np.int64)):
            raise DivergenceError("the state holds numbers that are not finite")

    def marginals(self, weights: Floats | None = None) -> tuple[Floats, float]:
        """Given the weights `[node, compartment]`, if any; and the total that those leave."""
        weights = np.ones(self.d) if weights is None else weights
        cavities, sign, log_size = self.tree.cavities(weights @ self._to_plain)
        table = cavities @ self._to_plain.T * weights
        with np.errstate(all="ignore"):
            return table / table.sum(axis=1, keepdims=True), sign * float(np.exp(log_size))

    def all_within(self, masks: Floats) -> Floats:
        """For each row of 0 and 1, the chance that every node is in a marked compartment."""
        totals = map(self.tree.total, masks @ self._to_plain)
        return np.array([sign * np.exp(min(log_size, 700.0)) for sign, log_size in totals])


def _affordable(numbers: int) -> int:
    if numbers > _SMALL and 8 * numbers > free_memory():
        raise MemoryError(f"The tree of tensors does not fit into the free memory. Raise {named('tol')}.")
    return numbers


def plain(snapshot: Tree) -> Tree:
    """From the moment basis to probabilities."""
    return snapshot.mapped(moment_basis(snapshot.d)[1])


def prepared(tree: Tree, metric: Metric | None) -> Tree:
    """A tree of probabilities that sum to 1, in the moment basis and the rule's gauge, with nothing lost."""
    to_moments, n = moment_basis(tree.d)[0], tree.layout.n
    if tree.widest == 1:  # Each tensor may hold a factor of either sign.
        moments = tree.store[tree.starts[:n, None] + np.arange(tree.d)] @ to_moments.T
        return Tree.of_product(tree.layout, moments / moments[:, :1])
    tree = with_marginal_channel(tree).mapped(to_moments)
    for number, tensor in enumerate(tree.tensors):  # What the marginal channel means, less the rounding.
        tensor[0, 0, :] = tensor[:, 0, 0] = tensor[0, : tensor.shape[LEFT] * (number >= n), 0] = 0.0
        tensor[0, 0, 0] = 1.0
    working = WorkingTree(tree, Truncation(NO_LIMIT, _UNDERFLOW_CUTOFF, metric))
    working.idle()
    return working.snapshot()


def compressed(tree: Tree, limit: Truncation) -> Tree:
    """The same distribution without redundant indices. Cutting it to the limit still keeps every marginal."""
    working = WorkingTree(prepared(tree, limit.metric), replace(limit, slack=0.0))
    working.idle()
    return plain(working.snapshot())
