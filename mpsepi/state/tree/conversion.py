"""Between a tree of tensors and an MPS, and to quimb."""

from typing import TYPE_CHECKING

import numpy as np

from mpsepi.errors import TooCostly, setting
from mpsepi.machine import Floats
from mpsepi.model.labels import Space
from mpsepi.state.mps.algebra import MPS, bonds_of
from mpsepi.state.mps.kernels.split import DISCARDED
from mpsepi.state.mps.truncation import Truncation, moment_basis
from mpsepi.state.tree.circuit import into_a_row
from mpsepi.state.tree.layout import NOTHING, UP, Layout
from mpsepi.state.tree.tensors import Tree
from mpsepi.state.tree.working import WorkingTree, prepared

if TYPE_CHECKING:
    from quimb.tensor import TensorNetwork

_AS_MPS = Truncation(256, 1e-14)
_MOST_LOST, _MOST_OPEN, _ROWS_A_LOOK = 1e-7, 1e6, 8


def from_mps(mps: MPS, layout: Layout) -> Tree:
    """Its sites are in the layout's order, so a branch is a stretch of them. That stretch's two bonds become one."""
    bonds, sites = np.array(bonds_of(mps)), np.append(0, (layout.downward < layout.n).cumsum())
    firsts, lasts, tensors = sites[layout.places], sites[layout.ends], []
    for number, (left, _) in enumerate(layout.below.tolist()):
        before, after = np.eye(bonds[firsts[number]]), np.eye(bonds[lasts[number]])
        if number < layout.n:
            tensor = np.einsum("asb,cd->acsbd", mps[firsts[number]], after)
            tensor = tensor.reshape(len(before) * len(after), tensor.shape[2], -1)
        else:
            middle = np.eye(bonds[firsts[number] if left == NOTHING else lasts[left]])
            tensor = np.einsum("ax,by,cz->acxbyz", before, middle, after)
            tensor = tensor.reshape(len(before) * len(after), len(before) * len(middle), -1)
        if layout.below[number, 1] == NOTHING:
            tensor = tensor @ after.reshape(-1, 1)
        tensors.append(tensor)
    return Tree.of(layout, tensors)


def to_mps(tree: Tree) -> list[Floats]:
    """In the layout's order. Its bonds carry every branch that is still open, so a large tree is refused."""
    layout = tree.layout
    if len(tree.shapes) == layout.n:
        return [tree.tensors[node] for node in layout.order]
    refusal = TooCostly(
        "This needs an MPS, and this tree of tensors is too large to be made into one. Ask for marginals, joints, "
        f"counts, covariances, events or samples, or compute the state with {setting('method', 'mps')}."
    )
    if _open_bonds(tree) > _MOST_OPEN:
        raise refusal
    working, circuit = WorkingTree(prepared(tree, _AS_MPS.metric), _AS_MPS), into_a_row(layout)
    for first in range(0, len(circuit), _ROWS_A_LOOK):
        sound = working.apply(circuit[first : first + _ROWS_A_LOOK], np.eye(tree.d**2)[None], np.zeros(1, np.int64))
        if not (sound and working.tally[DISCARDED] < _MOST_LOST**2):
            raise refusal
    tensors, to_plain = working.tree.tensors, moment_basis(tree.d)[1]
    return [to_plain @ tensors[node] for node in layout.order]


def _open_bonds(tree: Tree) -> float:
    """The largest product of the bonds that cross one cut of the layout's order, which bounds the MPS's."""
    layout, lower = tree.layout, tree.layout.downward[1:]
    logs, size = np.log(tree.shapes[lower, UP]), len(tree.shapes)
    changes = np.bincount(layout.places[layout.above[lower]], logs, size) - np.bincount(
        layout.places[lower], logs, size
    )
    return float(np.exp(min(changes.cumsum().max(), 700.0)))


def to_quimb_network(tree: Tree, space: Space) -> "TensorNetwork":
    """Node i has the open index `k{i}`, and its tensor the tags `I{i}` and `node {label}`."""
    from quimb.tensor import Tensor, TensorNetwork, rand_uuid

    bonds, made = [rand_uuid() for _ in tree.tensors], []
    for number, tensor, left, right in tree.steps(upward=False):
        is_node = number < space.n
        names = [None if each == NOTHING else bonds[each] for each in (number, left, right)]
        names[0], names[1] = None if number == tree.layout.root else names[0], f"k{number}" if is_node else names[1]
        data = tensor[tuple(slice(None) if name else 0 for name in names)].copy()
        tags = [f"I{number}", f"node {space.nodes.labels[number]}"] if is_node else ["junction"]
        made.append(Tensor(data, [name for name in names if name], tags))
    return TensorNetwork(made)
