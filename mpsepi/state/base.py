"""The State that users hold: a distribution over all configurations, whichever way it is stored."""

import abc
import math
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from mpsepi.errors import AccuracyWarning, InputError, as_count, show, warn
from mpsepi.generator.compiled import without_outer_bonds
from mpsepi.machine import Floats, Ints, require_memory
from mpsepi.model.labels import Space
from mpsepi.state.trains import Train, bonds_of

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

Event = Mapping[Hashable, str | Iterable[str]]
Masks = dict[int, Floats]  # By node number: 1 for each compartment that an event allows, 0 for the others.


class State(abc.ABC):
    """The joint distribution of all nodes. No call changes it.

    An event maps nodes to a compartment, or to several that are allowed: `{3: "I", 5: ["S", "R"]}`.

    `error` estimates the worst absolute error in the probabilities of one node or two. It is None where nothing
    has checked them. Truncation can leave a probability slightly below 0, and it is returned as it is.
    """

    def __init__(self, space: Space, error: float | None) -> None:
        self.space, self.error = space, error

    @property
    def nodes(self) -> list[Hashable]:
        """The labels, in the order of `list(graph)`."""
        return list(self.space.nodes.labels)

    @property
    def compartments(self) -> tuple[str, ...]:
        return self.space.compartments

    @property
    def order(self) -> list[Hashable]:
        """The node at each site of the MPS."""
        return self.space.nodes.named(self._sites())

    @property
    def bond_dimensions(self) -> list[int]:
        """The N − 1 bonds of the MPS; bond k lies between `order[k]` and `order[k + 1]`."""
        return bonds_of(self._train())[1:-1]

    def marginals(self) -> xr.DataArray:
        """Every node's probabilities, `(node, compartment)`."""
        return xr.DataArray(self._marginals(), self.space.coordinates(), ("node", "compartment"), "probability")

    def probability(self, event: Event) -> float:
        sign, log_size = self._weigh(self._masks(event))
        return sign * math.exp(log_size)

    def log_probability(self, event: Event) -> float:
        """The natural logarithm, which does not underflow; −inf where the state gives the event no weight."""
        sign, log_size = self._weigh(self._masks(event))
        if sign < 0:
            warn(
                f"The event is rarer than this state resolves: its probability came out as {-math.exp(log_size):.1e}, "
                "so its logarithm is given as -inf. Lower tol if the event is possible.",
                AccuracyWarning,
            )
        return log_size if sign > 0 else -math.inf

    def condition(self, event: Event) -> "State":
        """The distribution given `event`. Dividing by its probability magnifies errors, so it has no `error`."""
        masks = self._masks(event)
        sign, log_size = self._weigh(masks)
        state = self._conditioned(masks) if sign > 0 else None
        if state is None:
            raise InputError(
                f"The event {show(dict(event))} has probability 0, or too little for this state to resolve. "
                "Check the event; if it is possible but rare, lower tol."
            )
        if self.error is not None and math.exp(log_size) < self.error:
            warn(
                f"The event's probability, {math.exp(log_size):.1e}, is below the state's error of {self.error:.1e}, "
                "so the conditioned state may be far off. Lower tol and compare.",
                AccuracyWarning,
            )
        return state

    def sample(self, count: int, seed: int | None = None) -> pd.DataFrame:
        """Independent configurations, a column a node. What truncation made negative is never drawn."""
        count = as_count(count, "The number of samples")
        require_memory(24.0 * count * self.space.n, f"A table of {count:,} samples", "Draw fewer at a time.")
        codes = self._draw(count, np.random.default_rng(None if seed is None else as_count(seed, "seed", least=0)))
        return pd.DataFrame(np.array(self.compartments, dtype=object)[codes], columns=self.space.nodes.index)

    def negative_mass(self) -> float:
        """The total size of the entries that truncation has made negative."""
        return float(np.maximum(-self._dense(), 0).sum())

    def to_dense(self) -> Floats:
        """All d^N probabilities, with one axis a node in the order of `list(graph)`."""
        n, d = self.space.n, self.space.d
        remedy = "Ask for marginals(), probability() or to_quimb() instead."
        if not self.space.has_at_most(2**32):
            raise InputError(f"The dense form of {n:,} nodes has {d}^{n} entries, too many for memory. {remedy}")
        require_memory(24.0 * d**n, f"The dense form of {n} nodes", remedy)
        return self._dense()

    def to_quimb(self) -> "MatrixProductState":
        """A copy, with its sites in `order`. Its entries are probabilities: their sum is 1, not their squares'."""
        from quimb.tensor import MatrixProductState

        return MatrixProductState(without_outer_bonds([t.transpose(0, 2, 1) for t in self._train()]), shape="lrp")

    def __repr__(self) -> str:
        error = "no error estimate" if self.error is None else f"error {self.error:.1e}"
        return f"<State: {self.space}, {self._storage()}, {error}>"

    def _masks(self, event: Event) -> Masks:
        if not hasattr(event, "items"):
            raise InputError(f'The event is {show(event)}. Map nodes to compartments, as in {{3: "I", 5: ["S", "R"]}}.')
        masks = {}
        for node, (label, names) in zip(
            self.space.nodes.indices(event.keys(), "The event"), event.items(), strict=True
        ):
            allowed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else names
            masks[int(node)] = mask = np.zeros(self.space.d)
            mask[[self.space.compartment(name, f"The event at node {show(label)}") for name in allowed]] = 1.0
        return masks

    @abc.abstractmethod
    def _storage(self) -> str:
        """A few words on how the state is held."""

    @abc.abstractmethod
    def _sites(self) -> Ints:
        """The node number at each site."""

    @abc.abstractmethod
    def _train(self) -> Train:
        """The tensors, in the order of `_sites`."""

    @abc.abstractmethod
    def _dense(self) -> Floats:
        """A new array."""

    @abc.abstractmethod
    def _marginals(self) -> Floats:
        """`[node, compartment]`."""

    @abc.abstractmethod
    def _weigh(self, masks: Masks) -> tuple[float, float]:
        """The sign of the event's probability, and the logarithm of its size."""

    @abc.abstractmethod
    def _conditioned(self, masks: Masks) -> "State | None":
        """None if the event's probability is only numerical noise."""

    @abc.abstractmethod
    def _draw(self, count: int, random: np.random.Generator) -> Ints:
        """Compartment numbers, `[sample, node]`."""
