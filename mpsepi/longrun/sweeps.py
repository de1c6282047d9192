"""The dominant eigenvector of an MPO, one site at a time, in the gauge of the covariance rule.

    ┌──── test ────┐
    L ────[ W ]──── R        H x = λ x, for the tensor x of one site
    └─────[ x ]────┘

The vector is sought among functions that the tensors on either side span, and is tested by their duals. Index 0 of
the tests is the sum over all nodes, so the equations for the total and the marginals hold exactly. Everything is in
the moment basis, and x[0, 0, 0] = 1 is the total.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from mpsepi.errors import DivergenceError
from mpsepi.machine import Floats
from mpsepi.solvers.clock import Clock
from mpsepi.state import trains
from mpsepi.state.chain import prepared
from mpsepi.state.sweep import robust_svd
from mpsepi.state.update import Metric, centred_basis, moment_basis

_KRYLOV = 24  # Products with H on a visit.
_ENRICHMENT = 0.004
_MARGIN = 0.01
_LEAST_OVERLAP = 0.5
_MEAN_FIELD_SWEEPS = 3
_NOISE = 1e-14


class Sweeper:
    """`mpo[k]` is `[left, right, after, before]`. If it is `stochastic`, the eigenvalue is known to be 0.

    Each sweep runs from left to right, and then mirrors everything.
    """

    def __init__(self, mpo: Sequence[Floats], start: trains.Train, stochastic: bool, metric: Metric) -> None:
        self._d, self._stochastic, self._metric = start[0].shape[1], stochastic, metric
        forward, self._to_plain = moment_basis(self._d)
        self._mpo = [forward @ tensor @ self._to_plain for tensor in mpo]
        self._tensors = [tensor.copy() for tensor in prepared(start, metric)[0].tensors()]
        self._sides: list[Floats] = [np.ones((1, 1, 1))] * (len(mpo) + 1)  # On each bond, `[test, mpo, trial]`.
        self.value = 0.0
        widest = max(trains.bonds_of(start))
        self._sweep(widest, None)
        self._sweep(widest, None)
        # At bond 1 no eigenvalue is false, so this leads a product to the right one's neighbourhood.
        for _ in range(_MEAN_FIELD_SWEEPS if widest == 1 and not stochastic else 0):
            self.there_and_back(1, Clock(np.inf, None))

    def train(self) -> list[Floats]:
        return [self._to_plain @ tensor for tensor in self._tensors]

    def there_and_back(self, max_bond: int, clock: Clock) -> None:
        self._sweep(max_bond, clock)
        self._sweep(max_bond, clock)

    def _sweep(self, max_bond: int, clock: Clock | None) -> None:
        """Without a clock nothing is solved, which only sets up the sides."""
        for site in range(len(self._tensors) - 1):
            into, back = centred_basis(self._tensors[site][0, :, 0], self._metric)
            centre, operator = into @ self._tensors[site], into @ self._mpo[site] @ back
            if clock is not None:
                clock.check()
                centre = self._solve(_product(self._sides[site], operator, self._sides[site + 1]), centre, back)
                clock.advance(1.0)
            self._move_on(site, back @ centre, max_bond)
        self._tensors = [np.ascontiguousarray(tensor.transpose(2, 1, 0)) for tensor in reversed(self._tensors)]
        self._mpo = [tensor.transpose(1, 0, 2, 3) for tensor in reversed(self._mpo)]
        self._sides.reverse()

    def _solve(self, apply: Callable[[Floats], Floats], centre: Floats, back: Floats) -> Floats:
        """Improve the tensor within its Krylov space."""
        basis, projected = _arnoldi(lambda x: apply(x.reshape(centre.shape)).ravel(), centre.ravel())
        if self._stochastic:  # The least residual among the vectors with a total of 1.
            free = linalg.null_space(basis[None, :, 0])
            weights = basis[:, 0] / (basis[:, 0] @ basis[:, 0])
            weights = weights - free @ np.linalg.lstsq(projected @ free, projected @ weights)[0]
        else:
            # The projection has false eigenvalues too. The true vector is a distribution, and near this one.
            values, vectors = linalg.eig(projected[:-1])
            chances = (self._to_plain @ back @ basis.reshape(-1, *centre.shape)[:, 0, :, 0].T @ vectors).real
            totals = chances.sum(axis=0)
            sound = (values.imag == 0) & ((chances * np.sign(totals)).min(axis=0) > -_MARGIN * np.abs(totals))
            overlaps = np.abs(vectors[0]) * sound
            if (sound := overlaps > _LEAST_OVERLAP * overlaps.max()).any():
                best = np.argmax(np.where(sound, values.real, -np.inf))
                weights, self.value = vectors[:, best].real, float(values[best].real)
            else:
                weights = linalg.expm(projected[:-1] / (np.abs(values).max() or 1.0))[:, 0]
        solved = weights @ basis
        if not (np.isfinite(solved).all() and abs(solved[0]) > 1e-12 * np.abs(solved).max()):
            raise DivergenceError("the total probability vanished")
        return np.asarray(solved / solved[0]).reshape(centre.shape)

    def _move_on(self, site: int, tensor: Floats, max_bond: int) -> None:
        """Keep the covariance's leading directions, mixed with those into which the MPO sends the vector.

        The latter let bonds grow, and let far nodes find each other.
        """
        into, back = centred_basis(tensor[0, :, 0], self._metric)
        left, operator, matrix = (
            self._sides[site],
            into @ self._mpo[site] @ back,
            (into @ tensor).reshape(-1, tensor.shape[2]),
        )
        column = matrix[:, :1]
        covariance = (matrix - column * matrix[0])[1:]
        sent = _open_product(left, operator, into @ tensor)
        sent = (sent - column[:, :, None] * sent[0])[1:]
        sent *= _ENRICHMENT / np.maximum(np.linalg.norm(sent, axis=(0, 2), keepdims=True), 1.0)
        mixed = np.hstack([covariance, sent.reshape(len(sent), -1)])
        if not np.isfinite(mixed).all():
            raise DivergenceError("the state holds numbers that are not finite")
        directions, values, _ = robust_svd(np.asarray(np.linalg.qr(mixed.T, mode="r")).T)
        wanted = int((values > _NOISE).sum())
        kept = directions[:, : min(wanted, max_bond - 1)]
        weights = kept.T @ covariance
        excess = np.maximum(np.linalg.norm(weights, axis=1) / self._metric.cap, 1)
        trial, test = np.zeros((2, len(matrix), 1 + len(excess)))
        trial[:, :1], trial[1:, 1:] = column, kept * excess
        test[0, 0], test[0, 1:], test[1:, 1:] = 1.0, -column[1:, 0] @ kept / excess, kept / excess
        behind = trial.reshape(len(tensor), self._d, -1)
        self._sides[site + 1] = np.tensordot(test.T, _open_product(left, operator, behind), 1)
        self._tensors[site] = back @ behind
        self._tensors[site + 1] = np.tensordot(test.T @ matrix, self._tensors[site + 1], 1)


def _open_product(left: Floats, operator: Floats, tensor: Floats) -> Floats:
    """The left side and one site's operator on its tensor, as `[(test, compartment), mpo, right]`."""
    (tests, bond, _), (_, d, right) = left.shape, tensor.shape
    joined = (left.reshape(tests * bond, -1) @ tensor.reshape(len(tensor), -1)).reshape(tests, bond * d, right)
    return (operator.transpose(2, 1, 0, 3).reshape(-1, bond * d) @ joined).reshape(tests * d, -1, right)


def _product(left: Floats, operator: Floats, right: Floats) -> Callable[[Floats], Floats]:
    closing = right.reshape(len(right), -1).T
    return lambda tensor: _open_product(left, operator, tensor).reshape(-1, len(closing)) @ closing


def _arnoldi(apply: Callable[[Floats], Floats], start: Floats) -> tuple[Floats, Floats]:
    """Orthonormal rows, and the operator from them to them and one more."""
    size = min(_KRYLOV, len(start))
    basis, projected = np.zeros((size + 1, len(start))), np.zeros((size + 1, size))
    basis[0] = start / np.linalg.norm(start)
    for k in range(size):
        image = apply(basis[k])
        for _ in range(2):
            projected[: k + 1, k] += (overlaps := basis[: k + 1] @ image)
            image = image - overlaps @ basis[: k + 1]
        projected[k + 1, k] = length = np.linalg.norm(image)
        if not length > _NOISE * np.abs(projected).max():
            return basis[: k + 1], projected[: k + 2, : k + 1]
        basis[k + 1] = image / length
    return basis[:size], projected
