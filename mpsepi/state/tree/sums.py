"""Sums over a tree of tensors whose entries add up to 1: joint tables, counts, covariances and samples."""

from collections.abc import Iterator

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.state.mps.storage import choose
from mpsepi.state.tree.layout import NOTHING
from mpsepi.state.tree.tensors import Tree
from mpsepi.system.deadline import check_deadline

_NEGLIGIBLE = 1e-150  # Dropping such counts saves work, and keeps subnormal numbers out of their products.


def joint_table(tree: Tree, nodes: Ints) -> Floats:
    """The distribution of these distinct nodes, an axis each in the order given."""
    rising, wanted, tables = tree.sums[0], set(nodes.tolist()), dict[int, Floats]()
    for number, tensor, left, right in tree.steps(upward=True):
        if number in wanted or left in tables or right in tables:
            closed = tensor @ tables.pop(right, rising[right][:, None])
            if number >= tree.layout.n:
                closed = tables.pop(left, rising[left][:, None]).T @ closed
            elif number not in wanted:
                closed = closed.sum(axis=1)
            tables[number] = closed.reshape(len(tensor), -1)
    table = tables[tree.layout.root].reshape((tree.d,) * len(nodes))
    return table.transpose(tree.layout.places[nodes].argsort().argsort().tolist())


def count_chances(tree: Tree, nodes: Ints, mask: Floats) -> Floats:
    """The chance that 0, 1, … of `nodes` are in a marked compartment, or 0 if it is negligible beside the peak."""
    members, tables = set(nodes.tolist()), dict[int, tuple[int, Floats]]()
    counted, uncounted, nothing = (0, np.array([1 - mask, mask])), (0, np.ones((1, tree.d))), (0, np.ones((1, 1)))
    for number, tensor, left, right in tree.steps(upward=True):
        check_deadline()
        own = nothing if number >= tree.layout.n else counted if number in members else uncounted
        (least, few), (more, many) = tables.pop(left, own), tables.pop(right, nothing)
        if len(few) > len(many):
            few, many, tensor = many, few, tensor.swapaxes(1, 2)
        rows = np.zeros((len(few) + len(many) - 1, len(tensor)))
        for count, row in enumerate(few):
            rows[count : count + len(many)] += many @ (row @ tensor).T
        sizes = np.abs(rows).max(axis=1)
        first, last = np.flatnonzero(sizes >= _NEGLIGIBLE * sizes.max())[[0, -1]]
        tables[number] = least + more + first, rows[first : last + 1]
    least, rows = tables[tree.layout.root]
    return np.pad(rows[:, 0], (least, len(nodes) + 1 - least - len(rows)))


def covariances(tree: Tree, pairs: Ints, first: Floats, second: Floats) -> Floats:
    """Σ p(x) first[i, x_i] second[j, x_j] for rows (i, j) of which i is earlier in the layout.

    Each node sends a vector up, as far as the last tensor at which it meets a partner.
    """
    layout, (rising, falling), found = tree.layout, tree.sums, np.zeros(len(pairs))
    meetings = layout.places[layout.meetings(pairs)]
    by_meeting, until = meetings.argsort(), np.full((2, layout.n), len(layout.places))
    bounds = meetings[by_meeting].searchsorted(np.arange(len(layout.places) + 1))
    for end in range(2):
        np.minimum.at(until[end], pairs[:, end], meetings)
    sent: dict[int, list[tuple[Ints, Floats]]] = {}
    for number, tensor, left, right in tree.steps(upward=True):
        check_deadline()
        place, is_node, none = layout.places[number], number < layout.n, [(pairs[:0, 0], np.zeros((0, 1)))] * 2
        lefts = (
            [(np.array([number]), each[None, number]) for each in (first, second)] if is_node else sent.pop(left, none)
        )
        rights = sent.pop(right, none)
        if len(here := by_meeting[bounds[place] : bounds[place + 1]]):
            (earlier, a), (later, b) = lefts[0], rights[1]
            rows = layout.places[earlier].searchsorted(layout.places[pairs[here, 0]])
            columns = layout.places[later].searchsorted(layout.places[pairs[here, 1]])
            found[here] = (a @ np.tensordot(falling[number], tensor, 1) @ b.T)[rows, columns]
        through = tensor @ rising[right], (np.ones(tree.d) if is_node else rising[left]) @ tensor
        sent[number] = []
        for end, sides in enumerate(zip(lefts, rights, strict=True)):
            alive = [(nodes[keep := until[end, nodes] < place], vectors[keep]) for nodes, vectors in sides]
            moved = [vectors @ matrix.T for (_, vectors), matrix in zip(alive, through, strict=True)]
            sent[number].append((np.concatenate([nodes for nodes, _ in alive]), np.vstack(moved)))
    return found


def entries(tree: Tree, configurations: Ints) -> tuple[Floats, Floats]:
    """For each row of compartments, the sign of its entry and the logarithm of its size."""
    signs, logs = np.array([tree.total(np.eye(tree.d)[row]) for row in configurations]).reshape(-1, 2).T
    return signs, logs


def walk(tree: Tree, count: int, random: np.random.Generator, signed: bool) -> Iterator[tuple[int, Floats, Ints]]:
    """Draw depth first. Yields each node, its conditional probabilities `[sample, compartment]` and what was drawn.

    A negative probability counts as 0, or by its size if `signed`.
    """
    n, rising, below, ones = tree.layout.n, tree.sums[0], tree.layout.below.tolist(), np.ones((count, 1))
    # Of the configuration so far: `outer` holds what lies outside a branch, and `inner` the branch that was drawn last.
    outer, inner, lefts, stack = {tree.layout.root: ones}, ones, dict[int, Floats](), [(tree.layout.root, 0)]
    while stack:
        number, stage = stack.pop()
        if number == NOTHING:
            inner = ones
            continue
        tensor, (left, right) = tree.tensors[number], below[number]
        if stage == 0:
            check_deadline()
            stack.append((number, 1))
            chances = outer[number] @ (tensor @ rising[right])
            if number >= n:
                outer[left] = chances
                stack.append((left, 0))
                continue
            chances /= chances.sum(axis=1, keepdims=True)
            drawn = choose(np.abs(chances) if signed else np.maximum(chances, 0), random.random(count))
            inner = np.eye(tree.d)[drawn]
            yield number, chances, drawn
        elif stage == 1:
            lefts[number], outer[right] = inner, _closed(tensor, outer.pop(number), inner)
            stack += [(number, 2), (right, 0)]
        else:
            inner = _closed(tensor.transpose(1, 2, 0), lefts.pop(number), inner)


def _closed(tensor: Floats, first: Floats, second: Floats) -> Floats:
    """For each sample, a vector on the third leg from those on the first two, rescaled."""
    rows = (second[:, None] @ np.tensordot(first, tensor, 1))[:, 0]
    return np.asarray(rows / np.abs(rows).max(axis=1, keepdims=True))
