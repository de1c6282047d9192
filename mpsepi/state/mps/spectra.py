"""What an MPS holds at each cut: singular values under either rule, and Rényi-2 entropies."""

import numpy as np
from scipy import linalg

from mpsepi.machine import Floats
from mpsepi.state.mps import algebra
from mpsepi.state.mps.truncation import Metric, centred_basis, moment_basis


def svd_spectra(mps: algebra.MPS) -> list[Floats]:
    """The singular values of the vector at each cut, scaled so that their squares sum to 1."""
    spectra = _between(_factors(mps), _factors(algebra.mirrored(mps)))
    return [values / np.linalg.norm(values) for values in spectra]


def covariance_spectra(mps: algebra.MPS) -> list[Floats]:
    """At each cut, 1 for the marginal channel and then the covariance's singular values: general metric, no cap."""
    to_moments, (lefts, rights) = moment_basis(mps[0].shape[1])[0], algebra.partial_sums(mps)
    centred = []
    for left, right, tensor, held in zip(lefts, rights[1:], mps, algebra.with_marginal_channel(mps), strict=False):
        centred.append(centred_basis(to_moments @ (left @ (tensor @ right)), Metric())[0] @ to_moments @ held)
    spectra = _between(_covariance_factors(centred), _covariance_factors(algebra.mirrored(centred)))
    return [np.append(1.0, values) for values in spectra]


def _factors(mps: algebra.MPS) -> list[Floats]:
    """For each cut, a matrix that makes the functions to its left orthonormal, up to one factor."""
    factors = [np.ones((1, 1))]
    for tensor in mps[:-1]:
        factor = linalg.qr(np.tensordot(factors[-1], tensor, 1).reshape(-1, tensor.shape[2]), mode="economic")[1]
        factors.append(factor / np.abs(factor).max())
    return factors[1:]


def _covariance_factors(mps: algebra.MPS) -> list[Floats]:
    """The same for all indices but the marginal channel, which counts as a unit vector at right angles to them."""
    factors = [np.zeros((0, 0))]
    for tensor in mps[:-1]:
        rows = np.concatenate([tensor[:1], np.tensordot(factors[-1], tensor[1:], 1)]).reshape(-1, tensor.shape[2])
        factors.append(np.asarray(np.linalg.qr(rows[1:, 1:], mode="r")))
    return factors[1:]


def _between(lefts: list[Floats], rights: list[Floats]) -> list[Floats]:
    return [linalg.svdvals(left @ right.T) for left, right in zip(lefts, reversed(rights), strict=True)]


def renyi_of_prefixes(mps: algebra.MPS) -> Floats:
    """−log Σ p² of the first 1, 2, …, N sites."""
    square, log_size, entropies = np.ones((1, 1)), 0.0, []
    for tensor, right in zip(mps, algebra.partial_sums(mps)[1][1:], strict=True):
        square = np.linalg.qr(np.tensordot(square, tensor, 1).reshape(-1, tensor.shape[2]), mode="r")  # type: ignore[assignment]
        square, log_size = square / (size := np.abs(square).max()), log_size + np.log(size)
        entropies.append(-2 * (log_size + np.log(np.linalg.norm(square @ right))))
    return np.array(entropies)
