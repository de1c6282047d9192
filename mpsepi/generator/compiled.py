"""The generator as users hold it."""

import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from mpsepi.errors import InputError, counted, show
from mpsepi.generator.matrix import sparse_generator
from mpsepi.generator.mpo import mpo_tensors
from mpsepi.generator.order import choose_order
from mpsepi.generator.terms import Terms, build_terms
from mpsepi.machine import Floats, Ints
from mpsepi.model.diagram import Model
from mpsepi.model.labels import Nodes
from mpsepi.model.network import as_network

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductOperator


class Generator:
    """The matrix Q of the master equation dp/dt = Q p. Its columns sum to zero."""

    def __init__(self, terms: Terms, order: Ints | None = None) -> None:
        self._terms, self._given_order = terms, order

    @functools.cached_property
    def _order(self) -> Ints:
        return choose_order(self._terms.coupling) if self._given_order is None else self._given_order

    @property
    def order(self) -> list[Hashable]:
        """The node at each site of the MPO."""
        return self._terms.space.nodes.named(self._order)

    @property
    def compartments(self) -> tuple[str, ...]:
        return self._terms.space.compartments

    def to_quimb(self) -> "MatrixProductOperator":
        """The exact MPO, with its sites in `order`."""
        from quimb.tensor import MatrixProductOperator

        return MatrixProductOperator(without_outer_bonds(mpo_tensors(self._terms, self._order)), shape="lrud")

    def to_sparse(self) -> sparse.csr_array:
        """Rows and columns are configurations, as in `State.to_dense().ravel()`."""
        return sparse_generator(self._terms)

    def __repr__(self) -> str:
        terms = sum(len(term.rates) for term in self._terms.all)
        return f"<Generator: {self._terms.space}, {counted(terms, 'term')}>"


def compile(
    model: Model, graph: Any, *, weight: str | None = "weight", order: Iterable[Hashable] | None = None
) -> Generator:
    """The generator of `model` on `graph`. `weight` and `order` mean what they do in `evolve`."""
    terms = build_terms(model, as_network(graph, weight))
    return Generator(terms, checked_order(order, terms.space.nodes))


def checked_order(order: Iterable[Hashable] | None, nodes: Nodes) -> Ints | None:
    if order is None:
        return None
    if isinstance(order, str) or not isinstance(order, Iterable):
        raise InputError(f"order is {show(order)}. Give a list of all the nodes, or leave it out.")
    indices = nodes.indices(order, "order")
    counts = np.bincount(indices, minlength=len(nodes))
    if len(wrong := np.flatnonzero(counts != 1)):
        raise InputError(
            f"order lists node {show(nodes.labels[wrong[0]])} {counts[wrong[0]]} times. List every node exactly once."
        )
    return indices


def without_outer_bonds(tensors: Sequence[Floats]) -> list[Floats]:
    """Copies of tensors `[left, right, ...]`, as quimb takes an MPS or MPO with open boundaries."""
    arrays = [tensor.copy() for tensor in tensors]
    arrays[-1] = arrays[-1][:, 0]
    arrays[0] = arrays[0][0]
    return arrays
