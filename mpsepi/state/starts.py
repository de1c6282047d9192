"""Every kind of `initial`, as a State in whichever order a solver wants its nodes."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpsepi.errors import InputError, setting, show
from mpsepi.generator.matrix import MOST_CONFIGURATIONS
from mpsepi.machine import Floats, Ints
from mpsepi.model.labels import Space
from mpsepi.model.start import OneOf, independent_start, source_chances
from mpsepi.state.base import State
from mpsepi.state.dense import DenseStorage
from mpsepi.state.mps import algebra
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.product import ProductStorage, as_samples, has_samples
from mpsepi.state.sampled.storage import MOST_BYTES, SampledStorage
from mpsepi.state.storage import Storage
from mpsepi.state.tree.storage import TreeStorage

_MOST_FROM_SAMPLES = 2**16  # Configurations.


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

    @property
    def is_by_node(self) -> bool:
        """Whether the nodes depend on each other through one source at most."""
        storage = self.state.storage
        return self.source is not None or (isinstance(storage, MPSStorage) and storage.widest == 1)


def resolve_start(initial: Any, space: Space, default: str | None) -> Start:
    if isinstance(initial, State):
        initial = _sampled_throughout(initial._abridged(MOST_BYTES))
        return replace(_from_state(initial, space), doubt=initial._doubt)
    if isinstance(initial, OneOf):
        chances, source, rest = source_chances(initial, space, default)
        return replace(
            _in_any_order(space, functools.partial(_one_source, chances, source, rest, space.d)), source=source
        )
    return from_table(independent_start(initial, space, default), space)


def _sampled_throughout(state: State) -> State:
    """Tensors cannot hold a part that consists of samples, so the other parts are sampled too."""
    if not (isinstance(state.storage, ProductStorage) and has_samples(state.storage)):
        return state
    whole = State(state.space, samples := as_samples(state.storage, state.space.d), state.accuracy)
    whole._magnified = None if state._doubt is None else state._doubt + samples.error
    return whole


def from_table(table: Floats, space: Space) -> Start:
    return _in_any_order(space, functools.partial(_independent, table))


def mapped(start: Start, matrices: Floats, space: Space, source: int | None) -> Start:
    """After each node has gone through its own `matrices[node, after, before]`, into the compartments of `space`."""
    mps, storage = functools.partial(_mapped, start.mps, matrices), start.state.storage
    if isinstance(storage, TreeStorage) or (
        isinstance(storage, DenseStorage) and space.has_at_most(MOST_CONFIGURATIONS)
    ):
        storage = storage.mapped(matrices)
    elif isinstance(storage, SampledStorage):
        storage = storage.mapped(matrices)
        if start.doubt is not None and not np.isin(matrices, (0, 1)).all():  # The moves are sampled too.
            start = replace(start, doubt=max(start.doubt, storage.error))
    else:
        storage = MPSStorage(order := np.arange(space.n) if start.order is None else start.order, mps(order))
    return replace(start, state=State(space, storage, start.state.accuracy), mps=mps, source=source)


def _from_state(given: State, space: Space) -> Start:
    """Nodes and compartments are matched by name, so the state may come from another network or a smaller model."""
    nodes = space.nodes.indices(given.nodes, "The initial State")
    if len(nodes) < space.n:
        missing = next(label for label in space.nodes.labels if label not in given.space.nodes)
        raise InputError(f"The initial State lacks node {show(missing)}. Use a network with the State's own nodes.")
    embed = np.eye(space.d)[:, [space.compartment(name, "The initial State") for name in given.compartments]]
    if isinstance(given.storage, SampledStorage):
        return _from_samples(given, given.storage, nodes, embed, space)
    if isinstance(given.storage, TreeStorage):
        tree = given.storage.renumbered(nodes).mapped(embed)
        return Start(State(space, tree, given.accuracy), functools.partial(_of_tree, tree, space), tree.order)
    if isinstance(given.storage, DenseStorage) and given.compartments == space.compartments:
        dense = DenseStorage(given.to_dense().transpose(np.argsort(nodes).tolist()).copy())
        return Start(State(space, dense, given.accuracy), functools.partial(_reordered, dense, space))
    own = MPSStorage(nodes[given._sites()], [embed @ tensor for tensor in given._mps()])
    if own.widest == 1:
        return replace(from_table(own.marginals(), space), state=State(space, own, given.accuracy))
    return Start(State(space, own, given.accuracy), functools.partial(_reordered, own, space), own.order)


def _from_samples(given: State, samples: SampledStorage, nodes: Ints, embed: Floats, space: Space) -> Start:
    """Only a small network's can be made into tensors."""
    stages, places = embed.argmax(axis=0), np.argsort(nodes)
    own = samples.changed(lambda rows: stages[rows[:, places]], space.d)
    if space.has_at_most(_MOST_FROM_SAMPLES):
        dense = DenseStorage(own.dense())
        return Start(State(space, dense, given.accuracy), functools.partial(_reordered, dense, space))
    return Start(State(space, own, given.accuracy), functools.partial(_of_samples, own, space))


def _of_samples(samples: SampledStorage, space: Space, order: Ints) -> algebra.MPS:
    if not space.has_at_most(MOST_CONFIGURATIONS):
        raise InputError(
            "The initial State consists of samples, and has too many nodes to be made into tensors. Use "
            f"{setting('method', 'gillespie')}, or compute the State with {setting('method', 'mps')}."
        )
    return _reordered(samples, space, order)


def _of_tree(tree: TreeStorage, space: Space, order: Ints) -> algebra.MPS:
    return _reordered(tree.as_mps(), space, order)


def _in_any_order(space: Space, mps: Callable[[Ints], algebra.MPS]) -> Start:
    return Start(State(space, MPSStorage(natural := np.arange(space.n), mps(natural))), mps)


def _independent(table: Floats, order: Ints) -> algebra.MPS:
    return list(table[order][:, None, :, None])


def _one_source(chances: Floats, source: int, rest: int, d: int, order: Ints) -> algebra.MPS:
    """Bond index 1 means that the source lies to the left."""
    tensors = np.zeros((len(order), 2, d, 2))
    tensors[:, 0, rest, 0] = tensors[:, 1, rest, 1] = 1.0
    tensors[:, 0, source, 1] = chances[order]
    mps = list(tensors)
    mps[0] = mps[0][:1]
    mps[-1] = mps[-1][:, :, 1:]
    return mps


def _mapped(mps: Callable[[Ints], algebra.MPS], matrices: Floats, order: Ints) -> algebra.MPS:
    return MPSStorage(order, mps(order)).mapped(matrices).tensors


def _reordered(storage: Storage, space: Space, order: Ints) -> algebra.MPS:
    if isinstance(storage, MPSStorage) and np.array_equal(order, storage.order):
        return storage.tensors
    if not space.has_at_most(MOST_CONFIGURATIONS):
        raise InputError("order differs from the initial State's, which is too large to reorder. Leave order out.")
    return algebra.normalised(algebra.factored(State(space, storage).to_dense().transpose(order.tolist())))[0]
