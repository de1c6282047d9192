"""How small a probability must still be followed to a relative accuracy.

In a closure nothing dies out: 1e-30 of an infection can grow into a whole wave, and its size sets that wave's time. A
fixed absolute tolerance would put the wave elsewhere, or lose it, with no sign of trouble.
"""

import numpy as np

from mpsepi.machine import Floats
from mpsepi.solvers.closures.equations import Equations, induced_moves

_BELOW_PEAK = 1e-3
_SMALLEST_SEED = 1e-30
_DEEPEST_TROUGH = 1e-100


class Floor:
    """It lies below each compartment's largest probability, and at the smallest seed that the start or a rate gives."""

    def __init__(self, equations: Equations, start: Floats) -> None:
        self._equations, table = equations, equations.nodes(start)
        rates = np.concatenate([term.rates for term in equations.terms.all] or [np.ones(1)])
        self._seed = max(min(table[table > 0].min(), rates.min() / rates.max()), _SMALLEST_SEED)
        # An outbreak that is fading can return only if something refills a compartment that it feeds on.
        susceptible = {induced.move[0] for induced in induced_moves(equations.terms)}
        peaks, refilled = table.max(axis=1), any(after in susceptible for _, after in equations.moves)
        self._lowest = _DEEPEST_TROUGH if refilled else max(peaks[peaks > 0].min(), _DEEPEST_TROUGH)

    def at(self, y: Floats) -> Floats:
        """For each compartment."""
        peaks = np.abs(self._equations.nodes(y)).max(axis=1)
        levels = _BELOW_PEAK * np.where(peaks > 0, np.maximum(peaks, self._lowest), 1.0)
        return np.minimum(levels, self._seed)
