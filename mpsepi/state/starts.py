"""Every kind of `initial`, as a State in whichever order a solver wants its nodes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpsepi.errors import InputError, show
from mpsepi.generator.matrix import MOST_CONFIGURATIONS
from mpsepi.machine import Floats, Ints
from mpsepi.model.labels import Space
from mpsepi.model.start import OneOf, independent_start, source_chances
from mpsepi.state.base import State
from mpsepi.state.dense import DenseState
from mpsepi.state.mps import algebra
from mpsepi.state.mps.storage import MPSState


@dataclass(frozen=True)
class Start:
    """`state` is the distribution, and `mps(order)` its tensors. `order` is set if another would be costly.

    `source` is the compartment of the one unknown source, if that is the start. `doubt` is how far off a given State
    may be, and None if nothing has checked it.
    """

    state: State
    mps: Callable[[Ints], algebra.MPS] = field(compare=False)  # The state again.
    order: Ints | None = None
    source: int | None = None
    doubt: float | None = field(default=0.0, compare=False)  # It only feeds a warning.


def resolve_start(initial: Any, space: Space, default: str | None) -> Start:
    if isinstance(initial, State):
        return replace(_from_state(initial, space), doubt=initial._doubt)
    if isinstance(initial, OneOf):
        chances, source, rest = source_chances(initial, space, default)
        start = _in_any_order(space, lambda order: _one_source(chances[order], source, rest, space.d))
        return replace(start, source=source)
    return from_table(independent_start(initial, space, default), space)


def mapped(start: Start, matrices: Floats, space: Space, source: int | None) -> Start:
    """After each node has gone through its own `matrices[node, after, before]`, into the compartments of `space`."""

    def mps(order: Ints) -> algebra.MPS:
        return [matrix @ tensor for matrix, tensor in zip(matrices[order], start.mps(order), strict=True)]

    if isinstance(start.state, DenseState) and space.has_at_most(MOST_CONFIGURATIONS):
        array = start.state.to_dense()
        for matrix in matrices:  # Each moves its axis to the end.
            array = np.tensordot(array, matrix, (0, 1))
        return replace(start, state=DenseState(space, array.ravel(), start.state.error), mps=mps, source=source)
    order = np.arange(space.n) if start.order is None else start.order
    return replace(start, state=MPSState(space, order, mps(order), start.state.error), mps=mps, source=source)


def _in_any_order(space: Space, mps: Callable[[Ints], algebra.MPS]) -> Start:
    natural = np.arange(space.n)
    return Start(MPSState(space, natural, mps(natural), 0.0), mps)


def from_table(table: Floats, space: Space) -> Start:
    return _in_any_order(space, lambda order: list(table[order][:, None, :, None]))


def _one_source(chances: Floats, source: int, rest: int, d: int) -> algebra.MPS:
    """Bond index 1 means that the source lies to the left."""
    tensors = np.zeros((len(chances), 2, d, 2))
    tensors[:, 0, rest, 0] = tensors[:, 1, rest, 1] = 1.0
    tensors[:, 0, source, 1] = chances
    mps = list(tensors)
    mps[0] = mps[0][:1]
    mps[-1] = mps[-1][:, :, 1:]
    return mps


def _from_state(given: State, space: Space) -> Start:
    """Nodes and compartments are matched by name, so the state may come from another network or a smaller model."""
    nodes = space.nodes.indices(given.nodes, "The initial State")
    if len(nodes) < space.n:
        missing = next(label for label in space.nodes.labels if label not in given.space.nodes)
        raise InputError(f"The initial State lacks node {show(missing)}. Use a network with the State's own nodes.")
    columns = [space.compartment(name, "The initial State") for name in given.compartments]
    embed = np.eye(space.d)[:, columns]

    def from_dense(state: State, order: Ints) -> algebra.MPS:
        return algebra.normalised(algebra.factored(state.to_dense().transpose(order.tolist())))[0]

    if isinstance(given, DenseState) and given.compartments == space.compartments:
        dense = DenseState(space, given.to_dense().transpose(np.argsort(nodes).tolist()).ravel(), given.error)
        return Start(dense, lambda order: from_dense(dense, order))
    own_order, own_mps = nodes[given._sites()], [embed @ tensor for tensor in given._mps()]
    state = MPSState(space, own_order, own_mps, given.error)
    if max(algebra.bonds_of(own_mps)) == 1:
        table = state._marginals()
        return replace(from_table(table, space), state=state)

    def mps(order: Ints) -> algebra.MPS:
        if np.array_equal(order, own_order):
            return own_mps
        if not space.has_at_most(MOST_CONFIGURATIONS):
            raise InputError("order differs from the initial State's, which is too large to reorder. Leave order out.")
        return from_dense(state, order)

    return Start(state, mps, own_order)
