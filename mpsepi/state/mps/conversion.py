"""To quimb's `MatrixProductState` and back. Its entries are probabilities: their sum is 1, not their squares'."""

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from mpsepi.errors import InputError, warn
from mpsepi.generator.compiled import without_outer_bonds
from mpsepi.machine import Floats, Ints
from mpsepi.model.labels import Space
from mpsepi.state.mps import algebra
from mpsepi.state.mps.storage import MPSStorage

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

_ROUNDING = 1e-8
_LOWEST_MARGINAL, _MOST_NEGATIVE_MASS = -1e-3, 0.05  # Truncation alone leaves less.
_LOST = "If quimb has compressed it or changed its gauge, that may have lost its unlikely configurations."
_NO_DISTRIBUTION = "The initial MPS is no distribution: {}. Its entries must be probabilities, not amplitudes. " + _LOST


def to_quimb(storage: MPSStorage, space: Space) -> "MatrixProductState":
    """Each tensor is tagged with its node, so that a wrong order is noticed on the way back."""
    from quimb.tensor import MatrixProductState

    mps = MatrixProductState(without_outer_bonds([t.transpose(0, 2, 1) for t in storage.tensors]), shape="lrp")
    for site, tag in enumerate(_tags(space, storage.order)):
        mps[site].add_tag(tag)
    return mps


def is_from_quimb(given: Any) -> bool:
    """Without importing quimb, which is slow."""
    return any(kind.__module__.startswith("quimb.tensor") for kind in type(given).__mro__)


def from_quimb(given: Any, space: Space, order: Ints | None) -> MPSStorage:
    """A copy. Its sites are the nodes in `order`, or else in that of the network."""
    from quimb.tensor import MatrixProductState

    if not isinstance(given, MatrixProductState) or given.is_cyclic():
        kind = "cyclic MPS" if isinstance(given, MatrixProductState) else type(given).__name__
        raise InputError(f"initial is a {kind} of quimb's. Give a MatrixProductState with open ends.")
    if space.n != given.L:
        raise InputError(
            f"The initial MPS has {given.L:,} sites, and the network {space.n:,} nodes. Give one site a node."
        )
    sites = np.arange(space.n) if order is None else order
    tensors, sign, log_sum = algebra.normalised(_tensors(given, space))
    if sign <= 0:
        raise InputError(_NO_DISTRIBUTION.format("its entries sum to 0 or less"))
    storage = MPSStorage(sites, tensors)
    if (lowest := storage.marginals().min()) < _LOWEST_MARGINAL:
        raise InputError(_NO_DISTRIBUTION.format(f"a node's probability is {lowest:.2g}"))
    if (negative := storage.negative_mass()) > _MOST_NEGATIVE_MASS:
        raise InputError(_NO_DISTRIBUTION.format(f"its negative entries add up to {-negative:.2g}"))
    tags = _tags(space, sites)
    if all(tag in given.tag_map for tag in tags) and any(tag not in given.select(k).tags for k, tag in enumerate(tags)):
        if order is None:
            raise InputError(
                "The initial MPS is from to_quimb, with its sites not in the order of list(graph). "
                "Give order=state.order, or start from State.from_quimb(mps, state.order, state.compartments)."
            )
        warn("The initial MPS is from to_quimb, with other nodes on its sites than order says. It is read by order.")
    if abs(log_sum := log_sum + given.exponent * math.log(10)) > _ROUNDING:
        total = f"{math.exp(log_sum):.9g}" if abs(log_sum) < 700 else f"exp({log_sum:.4g})"
        warn(f"The initial MPS's entries sum to {total}, and not to 1. It is divided by that sum. {_LOST}")
    return storage


def _tags(space: Space, order: Ints) -> list[str]:
    return [f"node {label}" for label in space.nodes.named(order)]


def _tensors(given: Any, space: Space) -> list[Floats]:
    """`[left, compartment, right]`. Gates on one site that quimb has not yet contracted are applied."""
    from autoray import to_numpy

    sites = [given.select(site).contract(preserve_tensor=True) for site in range(space.n)]
    bonds = [[], *([index for index in a.inds if index in b.inds] for a, b in itertools.pairwise(sites)), []]
    tensors = []
    for site, tensor in enumerate(sites):
        groups = bonds[site], [given.site_ind(site)], bonds[site + 1]
        if sorted(itertools.chain(*groups)) != sorted(tensor.inds):
            raise InputError(f'The initial MPS is no chain at site {site}. Apply gates with contract="swap+split".')
        if (size := tensor.ind_size(given.site_ind(site))) != space.d:
            raise InputError(
                f"The initial MPS has the physical dimension {size} at site {site}, and the model has the {space.d} "
                f"compartments {', '.join(space.compartments)}. Give one index a compartment, in that order."
            )
        array = to_numpy(tensor.transpose(*itertools.chain(*groups)).data)
        if not np.isfinite(array).all() or np.abs(array.imag).max() > 1e-14 * np.abs(array).max():
            raise InputError(
                _NO_DISTRIBUTION.format(f"the tensor at site {site} is not finite and real, as each one must be")
            )
        tensors.append(array.real.astype(float).reshape(math.prod(map(tensor.ind_size, groups[0])), size, -1))
    return tensors
