"""Single-site DMRG for the dominant eigenvector of an MPO, in the gauge of the covariance rule.

    ┌──── test ────┐
    L ────[ W ]──── R        H x = λ x, for the tensor x of one site
    └─────[ x ]────┘

The vector is sought among functions that the tensors on either side span, and is tested by their duals. Index 0 of
the tests is the sum over all nodes, so the equations for the total and the marginals hold exactly. Everything is in
the moment basis, and x[0, 0, 0] = 1 is the total.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import linalg

from mpsepi.errors import DivergenceError
from mpsepi.machine import Floats
from mpsepi.runs.clock import Clock
from mpsepi.state.mps import algebra
from mpsepi.state.mps.kernels.sweep import robust_svd
from mpsepi.state.mps.truncation import Metric, centred_basis, moment_basis
from mpsepi.state.mps.working import prepared
from mpsepi.system.deadline import check_deadline

_KRYLOV = (24, 48, 96)  # Products with H on a visit: the usual number, and those for stiff problems.
_ENRICHMENT = 0.004
_MARGIN = 0.01
_LEAST_GAIN = 0.3  # The share of the residual that a visit may leave.
_REACH = 0.3  # Of one step, beside the vector's length. Longer ones can land on another eigenvector.
_CERTAIN = 0.1  # The residual of a higher eigenvalue, beside its lead.
_FLOOR, _STALE = 0.05, 0.2  # Of the measure that weighs a left vector, and the drift of its logarithm.
_MEAN_FIELD_SWEEPS = 3
_NOISE = 1e-14


class DMRG:
    """`mpo[k]` is `[left, right, after, before]`. If it is `stochastic`, the eigenvalue is known to be 0.

    Each sweep runs from left to right, and then mirrors everything. A `target` is the eigenvalue from elsewhere.
    Newton steps go to the nearest eigenvector, and with `leaps` a higher one is taken wherever it shows.
    """

    def __init__(self, mpo: Sequence[Floats], start: algebra.MPS, stochastic: bool, metric: Metric) -> None:
        self._d, self._stochastic, self._metric = start[0].shape[1], stochastic, metric
        forward, self._to_plain = moment_basis(self._d)
        self._mpo = [forward @ tensor @ self._to_plain for tensor in mpo]
        self._tensors = [tensor.copy() for tensor in prepared(start, metric)[0].tensors()]
        self._sides: list[Floats] = [np.ones((1, 1, 1))] * (len(mpo) + 1)  # On each bond, `[test, mpo, trial]`.
        self.value, self.leaps = 0.0, False
        self.target: float | None = None
        widest = max(algebra.bonds_of(start))
        self._sweep(widest, None)
        self._sweep(widest, None)
        # At bond 1 no eigenvalue is false, so this leads a product to the right one's neighbourhood.
        for _ in range(_MEAN_FIELD_SWEEPS if widest == 1 and not stochastic else 0):
            self.there_and_back(1, Clock(np.inf, None))

    def mps(self) -> list[Floats]:
        return [self._to_plain @ tensor for tensor in self._tensors]

    def marginals(self) -> Floats:
        """`[site, compartment]`."""
        mps = self.mps()
        lefts, rights = algebra.partial_sums(mps)
        return np.array([lefts[site] @ (tensor @ rights[site + 1]) for site, tensor in enumerate(mps)])

    def there_and_back(self, max_bond: int, clock: Clock) -> None:
        self._sweep(max_bond, clock)
        self._sweep(max_bond, clock)

    def _sweep(self, max_bond: int, clock: Clock | None) -> None:
        """Without a clock nothing is solved, which only sets up the sides."""
        for site in range(len(self._tensors) - 1):
            check_deadline()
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
        """Improve the tensor within its Krylov space, which grows while that gains too little."""
        for basis, projected in _arnoldi(lambda x: apply(x.reshape(centre.shape)).ravel(), centre.ravel()):
            if self._stochastic:
                weights = _least_residual(projected, basis[:, 0])
                break
            chances = self._to_plain @ back @ basis.reshape(-1, *centre.shape)[:, 0, :, 0].T
            weights, self.value, stiff = _inverse_step(projected, chances, self.target)
            single = centre.size == self._d
            if single or self.leaps:
                higher = _highest(projected, chances, -np.inf if single else self.value)
                weights, self.value = higher or (weights, self.value)
            if not stiff:
                break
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


class LeftDMRG:
    """The left eigenvector l, sought as m ⊙ l, where the product m follows the marginals of the right one.

    The sum of l alone weighs all configurations alike, so it would hide the few on which the right vector lies.
    """

    def __init__(self, mpo: Sequence[Floats], right: DMRG, start: algebra.MPS | None, metric: Metric) -> None:
        self._transposed, self._right, self._metric = [tensor.swapaxes(2, 3) for tensor in mpo], right, metric
        self._weigh(start or [np.ones((1, mpo[0].shape[2], 1))] * len(mpo), self._wanted())

    @property
    def value(self) -> float:
        return self._solver.value

    def mps(self) -> list[Floats]:
        return [tensor / row[:, None] for tensor, row in zip(self._solver.mps(), self._weights, strict=True)]

    def there_and_back(self, max_bond: int, clock: Clock) -> None:
        if np.abs(np.log((wanted := self._wanted()) / self._weights)).max() > _STALE:
            self._weigh(self.mps(), wanted)
        self._solver.target = self._right.value
        self._solver.there_and_back(max_bond, clock)

    def _wanted(self) -> Floats:
        return np.maximum(self._right.marginals(), 0.0) + _FLOOR

    def _weigh(self, left: algebra.MPS, weights: Floats) -> None:
        start, sign, _ = algebra.normalised([tensor * row[:, None] for tensor, row in zip(left, weights, strict=True)])
        if sign <= 0:
            raise DivergenceError("the two eigenvectors do not belong together")
        mpo = [tensor * np.outer(row, 1 / row) for tensor, row in zip(self._transposed, weights, strict=True)]
        self._weights, self._solver = weights, DMRG(mpo, start, False, self._metric)


def _open_product(left: Floats, operator: Floats, tensor: Floats) -> Floats:
    """The left side and one site's operator on its tensor, as `[(test, compartment), mpo, right]`."""
    (tests, bond, _), (_, d, right) = left.shape, tensor.shape
    joined = (left.reshape(tests * bond, -1) @ tensor.reshape(len(tensor), -1)).reshape(tests, bond * d, right)
    return (operator.transpose(2, 1, 0, 3).reshape(-1, bond * d) @ joined).reshape(tests * d, -1, right)


def _product(left: Floats, operator: Floats, right: Floats) -> Callable[[Floats], Floats]:
    closing = right.reshape(len(right), -1).T
    return lambda tensor: _open_product(left, operator, tensor).reshape(-1, len(closing)) @ closing


def _least_residual(projected: Floats, totals: Floats) -> Floats:
    """The weights of the vector with a total of 1 that comes nearest to the eigenvalue 0."""
    free, weights = linalg.null_space(totals[None]), totals / (totals @ totals)
    return np.asarray(weights - free @ np.linalg.lstsq(projected @ free, projected @ weights)[0])


def _inverse_step(projected: Floats, chances: Floats, target: float | None) -> tuple[Floats, float, bool]:
    """A damped Newton step towards the nearest eigenvector: its weights, its value, and whether it gained too little.

    `chances` are the site's probabilities in each vector of the basis, and `target` is the eigenvalue, if known. The
    oblique projection has false eigenvalues, so simply taking the highest would often lose the true one.
    """
    square, totals, unit = projected[:-1], chances.sum(axis=0), np.eye(*projected.shape)
    start = unit[0] / totals[0]
    own = float(totals @ square @ start)
    shift, before = own if target is None else target, np.linalg.norm((projected - own * unit) @ start)
    system = np.column_stack([projected - shift * unit, -unit @ start])
    solved = _least_residual(system, np.append(totals, 0.0))
    step, least = solved[:-1] - start, min((chances @ start).min(), 0.0) - _MARGIN
    share = min(1.0, _REACH * start[0] / (np.linalg.norm(step) or 1.0))
    while share > 1e-9 and not (chances @ (start + share * step)).min() >= least:
        share /= 2
    stiff = np.linalg.norm(system @ solved) > max(_LEAST_GAIN * before, _NOISE * np.abs(square).max())
    return start + share * step, own + share * (shift + solved[-1] - own), bool(stiff)


def _highest(projected: Floats, chances: Floats, above: float) -> tuple[Floats, float] | None:
    """The weights and value of the highest eigenvector that is a distribution and is clearly `above`, if any is."""
    values, vectors = linalg.eig(projected[:-1])
    shares = (chances @ vectors).real
    totals, lead = shares.sum(axis=0), values.real - above
    sound = (values.imag == 0) & ((shares * np.sign(totals)).min(axis=0) > -_MARGIN * np.abs(totals))
    sound &= np.abs(projected[-1] @ vectors) + 1e-10 * np.abs(projected).max() < _CERTAIN * lead
    if not sound.any():
        return None
    best = np.argmax(np.where(sound, values.real, -np.inf))
    return vectors[:, best].real, float(values[best].real)


def _arnoldi(apply: Callable[[Floats], Floats], start: Floats) -> Iterator[tuple[Floats, Floats]]:
    """For ever larger spaces: orthonormal rows, and the operator from them to them and one more."""
    size = min(_KRYLOV[-1], len(start))
    basis, projected = np.zeros((size + 1, len(start))), np.zeros((size + 1, size))
    basis[0] = start / np.linalg.norm(start)
    for k in range(size):
        image = apply(basis[k])
        for _ in range(2):
            projected[: k + 1, k] += (overlaps := basis[: k + 1] @ image)
            image = image - overlaps @ basis[: k + 1]
        projected[k + 1, k] = length = np.linalg.norm(image)
        whole = k + 1 == size or not length > _NOISE * np.abs(projected[: k + 2, : k + 1]).max()
        if whole or k + 1 in _KRYLOV:
            yield basis[: k + 1], projected[: k + 2, : k + 1]
        if whole:
            return
        basis[k + 1] = image / length
