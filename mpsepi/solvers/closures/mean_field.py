"""Individual-based mean field (NIMFA), in which nodes are independent, and its homogeneous limit.

P(i in a, j in b) ≈ P(i in a) · P(j in b)
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from mpsepi.generator.terms import Term, Terms
from mpsepi.machine import Floats
from mpsepi.model.labels import Nodes, Space
from mpsepi.solvers.closures.equations import Equations, Rates, induced_moves


class MeanField(Equations):
    """`y` is the nodes' table alone."""

    def __init__(self, terms: Terms) -> None:
        super().__init__(terms)
        self._pressure = sparse.csr_array(shape := (self.own.size, self.d * self.n))
        for move, by, nodes, neighbours, rates in induced_moves(terms):
            places = self.moves.index(move) * self.n + nodes, by * self.n + neighbours
            self._pressure += sparse.csr_array((rates, places), shape=shape)

    def rates(self, y: Floats) -> Rates:
        return list(self.own + self._induced(np.maximum(y, 0)))

    def response(self, y: Floats, noise: Floats) -> Callable[[Floats], Rates]:
        counted = y >= 0
        return lambda vector: list(self._induced(vector * counted))

    def _induced(self, y: Floats) -> Floats:
        return (self._pressure @ y).reshape(self.own.shape)


def well_mixed(terms: Terms) -> Terms:
    """One average node that is its own neighbour. Its mean field is the homogeneous limit.

    Each term's rate is its total over the network, per node: for SI, τ times the mean weighted degree.
    """

    def averaged(term: Term) -> Term:
        nodes = np.zeros((1, len(term.before)), dtype=np.int64)
        return replace(term, nodes=nodes, rates=term.rates.sum(keepdims=True) / terms.space.n)

    space = Space(Nodes([0]), terms.space.compartments)
    return Terms(space, tuple(map(averaged, terms.own)), tuple(map(averaged, terms.pairs)))
