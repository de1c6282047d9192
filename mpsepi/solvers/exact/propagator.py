"""exp(Qt) on dense vectors, by uniformisation.

With Λ above every exit rate, P = 1 + Q/Λ is a stochastic matrix, and

    exp(Qt) p = Σ_k Poisson(k; Λt) P^k p.

No term is negative, so nothing cancels. The Poisson tail that is left out bounds the absolute error, and summing on
until no entry moves makes even the rarest configuration right to rounding.
"""

import functools
from dataclasses import replace

import numpy as np
from scipy import sparse

from mpsepi.generator.matrix import Moves, build_moves, sparse_generator
from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats
from mpsepi.runs.clock import Clock

EPSILON = float(np.finfo(float).eps)
LARGEST_SQUARED = 2048  # Configurations up to which a stiff problem is solved by squaring a dense matrix.
LARGEST_SPARSE = 2**12  # Up to here a stored matrix is faster, and serves many vectors at once.
TAIL = 1e-20
LARGEST_MEAN = 500  # Keeps exp(−Λt) well above underflow.


class Propagator:
    """`relative` asks for every entry to rounding, and `transposed` for exp(Qᵀt), which evolves a likelihood.

    It takes the time at which an interval begins only to be interchangeable with `Flow`.
    """

    def __init__(
        self, terms: Terms, remedy: str, clock: Clock, *, relative: bool = False, transposed: bool = False
    ) -> None:
        self._terms, self._clock, self._relative, self._transposed = terms, clock, relative, transposed
        self.moves = moves = build_moves(terms, remedy)
        leaving = moves.exit_rates()
        self.fastest = float(leaving.max()) * (1 + 1e-9)
        self._staying = 1 - leaving / (self.fastest or 1.0)
        self._flows = replace(moves, before=moves.after, after=moves.before) if transposed else moves

    @functools.cached_property
    def _matrix(self) -> sparse.csr_array:
        matrix = sparse_generator(self._terms) / self.fastest + sparse.eye_array(self.moves.size)
        return sparse.csr_array(matrix.T if self._transposed else matrix)

    def rounding(self, interval: float, begin: float) -> float:
        """A bound on the error that an interval adds: absolute, and with `relative` also of each entry."""
        return 8 * EPSILON * (self.fastest * float(interval) + self._terms.space.n + 10)

    def apply(self, vectors: Floats, interval: float, begin: float) -> Floats:
        """One vector; or, up to LARGEST_SPARSE configurations, several as columns. Progress is counted in time."""
        if not (mean := self.fastest * interval) > 0:
            self._clock.advance(interval)
            return vectors
        size = self.moves.size
        if size <= LARGEST_SQUARED and squaring_seconds(size) < mean * (1e-5 + 2e-8 * vectors.size):
            return self._squared(interval) @ vectors
        pieces = int(np.ceil(mean / LARGEST_MEAN))
        for _ in range(pieces):
            vectors = self._series(vectors, interval / pieces)
        return vectors

    def _squared(self, interval: float) -> Floats:
        halvings = max(0, int(np.ceil(np.log2(self.fastest * interval))))
        matrix = self._series(np.eye(self.moves.size), interval / 2**halvings)
        for _ in range(halvings):
            self._clock.check()
            matrix = matrix @ matrix
            matrix[matrix < 1e-300] = 0.0  # Subnormal numbers are slow.
            self._clock.advance(interval / halvings)
        return matrix

    def _series(self, vectors: Floats, interval: float) -> Floats:
        mean = self.fastest * interval
        weight, terms, unreported = np.exp(-mean), 0, interval
        power, spare, total = vectors.copy(), np.empty_like(vectors), weight * vectors
        while True:
            self._clock.check()
            if self.moves.size <= LARGEST_SPARSE:
                power = self._matrix @ power
            else:
                self._flows.add_inflow(power, 1 / self.fastest, np.multiply(self._staying, power, out=spare))
                power, spare = spare, power
            terms += 1
            weight *= mean / terms
            total += np.multiply(weight, power, out=spare)
            self._clock.advance(share := min(unreported, interval / (mean + 10 * np.sqrt(mean) + 10)))
            unreported -= share
            if terms > mean and weight < TAIL and not (self._relative and (abs(spare) > EPSILON * abs(total)).any()):
                return total


def load_kernel(clock: Clock) -> None:
    digits = np.zeros((0, 2), dtype=np.int64)
    clock.compile(Moves(2, 2, digits, digits, digits, np.zeros(0)).exit_rates)


def squaring_seconds(size: int) -> float:
    return 0.01 + 2e-9 * size**3 if size <= LARGEST_SQUARED else np.inf
