"""A distribution held as all of its d^N probabilities."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence, Group
from mpsepi.state.mps import algebra
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.mps.truncation import Truncation

_UNDERFLOW = 1e-290


@dataclass(frozen=True, eq=False)
class DenseStorage:
    """A `Storage`. `array` has an axis a node. From an exact method each entry has a relative error, plus `floor`."""

    array: Floats
    floor: float = 0.0

    def __str__(self) -> str:
        return "dense"

    def marginals(self) -> Floats:
        """Summing out one node after another takes a time proportional to the array's size."""
        rows, rest = [], self.array
        for d in self.array.shape:
            table = rest.reshape(d, -1)
            rows.append(table.sum(axis=1))
            rest = table.sum(axis=0)
        return np.array(rows)

    def joint(self, nodes: Ints) -> Floats:
        others = tuple(node for node in range(self.array.ndim) if node not in nodes)
        return np.asarray(self.array.sum(axis=others).transpose(nodes.argsort().argsort().tolist()))

    def counts(self, nodes: Ints, mask: Floats) -> Floats:
        rows = [mask.astype(np.int8) * (node in nodes) for node in range(self.array.ndim)]
        counts = functools.reduce(np.add.outer, rows)
        return np.bincount(counts.ravel(), self.array.ravel(), len(nodes) + 1).astype(float)

    def chance(self, evidence: Evidence, error: float) -> tuple[float, float]:
        return weigh_dense(self.array, evidence)[1:]

    def condition(self, evidence: Evidence, error: float) -> tuple[Self | None, float]:
        array, sign, log_size = weigh_dense(self.array, evidence)
        return type(self)(array) if sign > 0 else None, log_size

    def sample(self, count: int, random: np.random.Generator) -> Ints:
        cumulative = np.maximum(self.array, 0).cumsum()
        drawn = np.searchsorted(cumulative, random.random(count) * cumulative[-1], side="right")
        return np.column_stack(np.unravel_index(drawn, self.array.shape)).astype(np.int16)

    def mapped(self, matrices: Floats) -> Self:
        array = self.array
        for matrix in matrices:  # Each moves its axis to the end.
            array = np.tensordot(array, matrix, (0, 1))
        return replace(self, array=array)

    def combined(self, weights: Sequence[float], others: Sequence[Self], limit: Truncation) -> Self:
        return replace(self, array=np.tensordot(weights, [part.array for part in (self, *others)], 1))

    def negative_mass(self) -> float:
        return float(np.maximum(-self.array, 0).sum())

    def dense(self) -> Floats:
        return self.array.copy()

    def as_mps(self) -> MPSStorage:
        return self._factored

    @functools.cached_property
    def _factored(self) -> MPSStorage:
        return MPSStorage(np.arange(self.array.ndim), algebra.normalised(algebra.factored(self.array))[0])

    def arrays(self) -> dict[str, Any]:
        return {"numbers": self.array.ravel(), "floor": self.floor}

    @classmethod
    def from_arrays(cls, n: int, d: int, numbers: Floats, floor: float) -> Self:
        return cls(numbers.reshape((d,) * n), floor)


def weigh_dense(array: Floats, evidence: Evidence) -> tuple[Floats, float, float]:
    """A new array, an axis a node, divided by its sum; then that sum's sign, and the logarithm of its size."""
    array, log_size = array.copy(), 0.0

    def along(node: int, values: Any) -> Any:
        return values.reshape([-1 if axis == node else 1 for axis in range(array.ndim)])

    def counts(group: Group) -> Ints:
        mask = np.array(group.mask, dtype=np.int8)
        return functools.reduce(np.add, (along(node, mask) for node in group.nodes))

    singles = map(along, evidence.nodes, evidence.weights)
    for factor in (*singles, *(np.array(group.weights)[counts(group)] for group in evidence.groups), np.ones(1)):
        array *= factor
        if abs(total := float(array.sum())) < _UNDERFLOW:
            return array, 0.0, -math.inf
        array /= abs(total)
        log_size += math.log(abs(total))
    return array, math.copysign(1, total), log_size


def __getattr__(name: str) -> Any:
    """Pickles of earlier releases name this class."""
    if name != "DenseState":
        raise AttributeError(name)
    from mpsepi.state.base import State

    return State
