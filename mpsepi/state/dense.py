"""A distribution held as all of its d^N probabilities."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from mpsepi.machine import Floats, Ints, one_blas_thread
from mpsepi.model.factors import Evidence
from mpsepi.model.labels import Space
from mpsepi.state.base import State
from mpsepi.state.mps import algebra
from mpsepi.state.mps.weighing import weigh_dense


def dense_marginals(vector: Floats, space: Space) -> Floats:
    """`[node, compartment]`, summing out one node after another, in time proportional to the vector's length."""
    rows = []
    for _ in range(space.n):
        table = vector.reshape(space.d, -1)
        rows.append(table.sum(axis=1))
        vector = table.sum(axis=0)
    return np.array(rows)


class DenseState(State):
    """Each entry is right to the relative `error`, plus the absolute `floor`."""

    def __init__(self, space: Space, vector: Floats, error: float | None, floor: float = 0.0) -> None:
        super().__init__(space, error)
        self._array, self._floor = vector.reshape((space.d,) * space.n), floor

    @functools.cached_property
    def _twins(self) -> tuple["DenseState", "DenseState"]:
        """This state as it is, and with its errors made real."""
        shaken = self._array * (1 + (self.error or 0.0) * np.random.default_rng(0).uniform(-2, 2, self._array.shape))
        return DenseState(self.space, self._array, 0.0), DenseState(self.space, shaken, 0.0)

    def _estimate(self, function: Callable[[Any], Any], few_nodes: bool = False) -> tuple[Floats, Floats]:
        if not self.error:
            return super()._estimate(function)
        with one_blas_thread():
            value, shaken = (np.asarray(function(twin), dtype=float) for twin in self._twins)
        return value, np.asarray(
            3 * np.abs(shaken - value) + self.error * (1.0 if few_nodes else np.abs(value)) + self._floor
        )

    def _count_chances(self, numbers: Ints, mask: Floats) -> Floats:
        """Without the MPS, whose rounding would hide the tails."""
        rows = [mask.astype(np.int8) * (node in numbers) for node in range(self.space.n)]
        counts = functools.reduce(np.add.outer, rows)
        return np.bincount(counts.ravel(), self._array.ravel(), len(numbers) + 1).astype(float)

    def _joint(self, numbers: Ints) -> Floats:
        others = tuple(node for node in range(self.space.n) if node not in numbers)
        return np.asarray(self._array.sum(axis=others).transpose(numbers.argsort().argsort().tolist()))

    def _storage(self) -> str:
        return "dense"

    def _sites(self) -> Ints:
        return np.arange(self.space.n)

    @functools.cached_property
    def _factors(self) -> algebra.MPS:
        return algebra.normalised(algebra.factored(self._array))[0]

    def _mps(self) -> algebra.MPS:
        return self._factors

    def _dense(self) -> Floats:
        return self._array.copy()

    def _marginals(self) -> Floats:
        return dense_marginals(self._array, self.space)

    def _weigh(self, evidence: Evidence) -> tuple[float, float]:
        return weigh_dense(self._array, evidence)[1:]

    def _conditioned(self, evidence: Evidence) -> tuple[State | None, float]:
        array, sign, log_size = weigh_dense(self._array, evidence)
        return DenseState(self.space, array, None) if sign > 0 else None, log_size

    def _draw(self, count: int, random: np.random.Generator) -> Ints:
        cumulative = np.maximum(self._array, 0).cumsum()
        drawn = np.searchsorted(cumulative, random.random(count) * cumulative[-1], side="right")
        return np.column_stack(np.unravel_index(drawn, self._array.shape)).astype(np.int16)
