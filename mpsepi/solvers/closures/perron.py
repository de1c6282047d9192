"""The spectral radius of a large sparse matrix with no negative entry.

Arnoldi's method is quick where the leading eigenvalue stands clear, as on wide networks. It stalls on long narrow ones,
and is misled where edges are much stronger one way. Those are bracketed by elimination, which is cheap when narrow.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, SuperLU, eigs, splu

from mpsepi.errors import InputError
from mpsepi.machine import Floats, Ints
from mpsepi.model.csgraph import connected_components

_RTOL = 1e-11
_MOST_FOR_ELIMINATION_FIRST = 400
_BASIS_SIZE, _RESTARTS = 24, 40
_INVERSE_ITERATIONS = 4


def within_components(matrix: sparse.csr_array, labels: Ints) -> sparse.csr_array:
    """Without the entries that join two labels."""
    entries = matrix.tocoo()
    keep = labels[entries.row] == labels[entries.col]
    return sparse.csr_array((entries.data[keep], (entries.row[keep], entries.col[keep])), shape=matrix.shape)


def spectral_radius(matrix: sparse.csr_array) -> float:
    """To about ten digits. Only entries on a cycle count, so the rest are dropped first."""
    labels = connected_components(matrix > 0, connection="strong")[1]
    matrix = within_components(matrix, labels)
    if not len(kept := np.flatnonzero(matrix.sum(axis=1))):
        return 0.0
    size = matrix.max()
    matrix, labels = matrix[kept][:, kept] / size, np.unique(labels[kept], return_inverse=True)[1]
    if sparse.triu(matrix + matrix.T, 1).nnz == len(kept) - 1 - labels.max():
        matrix = matrix.sqrt() * matrix.T.sqrt()  # On a forest this is a similarity, and it removes any bias.
    low, high = _bounds(matrix, labels, np.ones(len(kept)))
    if high - low > _RTOL * high and len(kept) > _MOST_FOR_ELIMINATION_FIRST and (found := _by_arnoldi(matrix)):
        return float(size * found)
    return float(size * _by_elimination(matrix, labels, low, high))


def _bounds(matrix: sparse.csr_array, labels: Ints, vector: Floats) -> tuple[float, float]:
    """Collatz and Wielandt's, from any positive vector, in each strong component."""
    ratios, least = matrix @ vector / vector, np.full(labels.max() + 1, np.inf)
    np.minimum.at(least, labels, ratios)
    return float(least.max()), float(ratios.max())


def _by_arnoldi(matrix: sparse.csr_array) -> float | None:
    """None unless the residuals, magnified by the eigenvalue's condition number, are small."""

    def leading(side: sparse.sparray) -> Floats:
        start = np.ones(side.shape[0])
        vector = np.abs(eigs(side, 1, which="LR", v0=start, ncv=_BASIS_SIZE, maxiter=_RESTARTS, tol=1e-14)[1][:, 0])
        return vector / np.linalg.norm(vector)

    try:
        right = leading(matrix)
        left = leading(matrix.T) if (matrix != matrix.T).nnz else right
    except ArpackError:
        return None
    value = right @ (matrix @ right)
    residual = max(np.linalg.norm(side @ x - value * x) for side, x in ((matrix, right), (matrix.T, left)))
    return float(value) if residual + 1e-16 * value < 10 * _RTOL * value * (left @ right) else None


def _by_elimination(matrix: sparse.csr_array, labels: Ints, low: float, high: float) -> float:
    """Bisection, which inverse iteration speeds up whenever a trial lies above the radius.

    A trial that decides nothing is most likely far too low. It counts as such, and the lower bound is proved last.
    """
    vector, proved = np.ones(len(labels)), low
    while high - low > _RTOL * high:
        trial = np.sqrt(max(low, 1e-300)) * np.sqrt(high)
        decided, factors = _tried(matrix, trial)
        if factors is None:
            low, proved = trial, trial if decided else proved
            continue
        for _ in range(_INVERSE_ITERATIONS):
            if np.isfinite(solved := factors.solve(vector)).all():
                vector = np.maximum(solved / solved.max(), 1e-200)
        below, above = _bounds(matrix, labels, vector)
        low, proved, high = max(low, below), max(proved, below), min(trial, above)
    if proved < (nearly := high * (1 - 10 * _RTOL)) and _tried(matrix, nearly) != (True, None):
        raise InputError(
            "The network's leading eigenvalue cannot be computed, because the weights along some long directed chain "
            "multiply to beyond the range of floats. Make the weights more alike, or shorten the chain."
        )
    return (low + high) / 2


def _tried(matrix: sparse.csr_array, trial: float) -> tuple[bool, SuperLU | None]:
    """Whether `trial` is known to lie on one side of the radius, and the factors of `trial − matrix` if that is above.

    It is above exactly if all pivots along the diagonal are positive. But fill that underflows can hide a cycle, and
    then the inverse overflows.
    """
    shifted = sparse.csc_array(trial * sparse.eye_array(size := matrix.shape[0]) - matrix)
    try:
        factors = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:  # A pivot is 0.
        return False, None
    if not (np.array_equal(factors.perm_r, factors.perm_c) and np.isfinite(pivots := factors.U.diagonal()).all()):
        return False, None
    if pivots.min() < 0:
        return True, None
    return (True, factors) if np.isfinite(factors.solve(np.ones(size))).all() else (False, None)
