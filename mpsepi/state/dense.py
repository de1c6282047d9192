"""A distribution held as all of its d^N probabilities."""

import functools

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence
from mpsepi.model.labels import Space
from mpsepi.state import trains
from mpsepi.state.base import State
from mpsepi.state.weighing import weigh_dense


def dense_marginals(vector: Floats, space: Space) -> Floats:
    """`[node, compartment]`, summing out one node after another, in time proportional to the vector's length."""
    rows = []
    for _ in range(space.n):
        table = vector.reshape(space.d, -1)
        rows.append(table.sum(axis=1))
        vector = table.sum(axis=0)
    return np.array(rows)


class DenseState(State):
    def __init__(self, space: Space, vector: Floats, error: float | None) -> None:
        super().__init__(space, error)
        self._array = vector.reshape((space.d,) * space.n)

    def _storage(self) -> str:
        return "dense"

    def _sites(self) -> Ints:
        return np.arange(self.space.n)

    @functools.cached_property
    def _factors(self) -> trains.Train:
        return trains.normalised(trains.factored(self._array))[0]

    def _train(self) -> trains.Train:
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
