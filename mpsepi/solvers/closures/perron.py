"""The spectral radius of a large sparse matrix with no negative entry.

Arnoldi's method is quick where the leading eigenvalue stands clear, as on wide networks. It stalls on long narrow ones,
and is misled where edges are much stronger one way. Those are bracketed by elimination, which is cheap when narrow.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, SuperLU, eigs, splu

from mpsepi.machine import Floats, Ints

_RTOL = 1e-11
_MOST_FOR_ELIMINATION_FIRST = 400
_DIRECTIONS, _RESTARTS = 24, 40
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
        vector = np.abs(eigs(side, 1, which="LR", v0=start, ncv=_DIRECTIONS, maxiter=_RESTARTS, tol=1e-14)[1][:, 0])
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
    """Bisection, which inverse iteration speeds up whenever a trial lies above the radius."""
    vector = np.ones(len(labels))
    while high - low > _RTOL * high:
        trial = np.sqrt(max(low, 1e-300)) * np.sqrt(high)
        if (factors := _factors_if_above(matrix, trial)) is None:
            low = trial
            continue
        high = trial
        for _ in range(_INVERSE_ITERATIONS):
            if np.isfinite(solved := factors.solve(vector)).all():
                vector = np.maximum(solved / solved.max(), 1e-200)
        below, above = _bounds(matrix, labels, vector)
        low, high = max(low, below), min(high, above)
    return (low + high) / 2


def _factors_if_above(matrix: sparse.csr_array, trial: float) -> SuperLU | None:
    """`trial` exceeds the radius exactly if `trial − matrix` has positive pivots all along its diagonal."""
    shifted = sparse.csc_array(trial * sparse.eye_array(matrix.shape[0]) - matrix)
    try:
        factors = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:  # A pivot is 0.
        return None
    return factors if np.array_equal(factors.perm_r, factors.perm_c) and (factors.U.diagonal() > 0).all() else None
