"""What a way of holding a distribution provides. A `State` adds the labels and the error."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol, Self, runtime_checkable

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence
from mpsepi.state.mps.truncation import Truncation

if TYPE_CHECKING:
    from mpsepi.state.mps.storage import MPSStorage


class Storage(Protocol):
    """Nodes and compartments go by their numbers, and no call changes it. Its `str` says how it is held.

    `error` is that of the State, and says how small a probability can be told from 0.
    """

    def marginals(self) -> Floats:
        """`[node, compartment]`, as a new array."""

    def joint(self, nodes: Ints) -> Floats:
        """Of a few distinct nodes, an axis each in the order given."""

    def counts(self, nodes: Ints, mask: Floats) -> Floats:
        """The chance that 0, 1, … of `nodes` are in a compartment where `mask` is 1."""

    def chance(self, evidence: Evidence, error: float) -> tuple[float, float]:
        """The sign of the evidence's probability, and the logarithm of its size without the evidence's own scale."""

    def condition(self, evidence: Evidence, error: float) -> tuple[Self | None, float]:
        """With the same logarithm. None if the probability is 0, or only numerical noise."""

    def sample(self, count: int, random: np.random.Generator) -> Ints:
        """`[sample, node]`."""

    def mapped(self, matrices: Floats) -> Self:
        """After each node has gone through its own `matrices[node, after, before]`."""

    def combined(self, weights: Sequence[float], others: Sequence[Self], limit: Truncation) -> Self:
        """The weighted sum of itself and the others, with bonds within the limit. The weights add up to 1."""

    def negative_mass(self) -> float: ...

    def dense(self) -> Floats:
        """All probabilities as a new array, an axis a node."""

    def as_mps(self) -> "MPSStorage":
        """For what only tensors answer, such as spectra."""

    def arrays(self) -> dict[str, Any]:
        """What a saved file holds of it."""


@runtime_checkable
class ReadsPairs(Protocol):
    """A storage that gives covariances without `as_mps`."""

    def covariances(self, ends: Ints, first: Floats, second: Floats) -> Floats:
        """Cov(first[x_i], second[x_j]) for each row (i, j) of `ends`. What it gives for i = j is not used."""


@runtime_checkable
class HasParts(Protocol):
    """A storage of groups of nodes that are independent."""

    def holding(self, nodes: Ints) -> Iterator[tuple[Storage, Ints, Ints]]:
        """Each part with some of these nodes, their indices in `nodes`, and their numbers within it."""
