"""The covariance rule for a junction, whose side of the matrix is far longer than the centre's."""

import numpy as np

from mpsepi.machine import Floats, leaf
from mpsepi.state.mps.kernels import split, tiles
from mpsepi.state.mps.kernels.split import BEHIND, CENTRE, MATRIX, SQUARE, TRANSPOSED
from mpsepi.state.mps.kernels.tiles import multiply, transpose

CALLS = (split, tiles)
_WELL_CONDITIONED = 1e-4


@leaf
def row_for(rows: int, columns: int) -> int:
    """The row of the work array from which `factor` takes the matrix."""
    return MATRIX if 3 * columns > 4 * rows else TRANSPOSED


@leaf
def factor(
    work: Floats, rows: int, columns: int, max_bond: int, cutoff: float, cap: float, tally: Floats
) -> tuple[int, float, int, int]:
    """matrix ≈ centreᵀ · behind. Returns the bond, the squared length of what is discarded, and the rows with those.

    The directions are sought among the rows, if those are far fewer, and the other factor is then made orthonormal.
    """
    turned = row_for(rows, columns) == TRANSPOSED
    height, width = (columns, rows) if turned else (rows, columns)
    bond, rest = split.split(work, height, width, turned, max_bond, cutoff, cap if turned else np.inf, tally)
    if turned:
        return bond, rest, CENTRE, BEHIND
    count, lower, weights = bond - 1, work[SQUARE], work[CENTRE][columns:]
    centre, behind = work[MATRIX], work[TRANSPOSED]
    transpose(weights, count, columns, behind)
    multiply(weights, columns, 1, behind, lower, count, columns, count, True)
    if _cholesky(lower, count):
        _invert(lower, count, centre)
        multiply(centre, count, 1, weights, behind[columns:], count, count, columns, False)
    else:
        _gram_schmidt(weights, count, columns, lower, behind[columns:])
    multiply(lower, 1, count, work[BEHIND][rows:], centre[rows:], count, count, rows, False)
    for i in range(rows):
        centre[i] = work[BEHIND, i]
    for j in range(columns):
        behind[j] = work[CENTRE, j]
    for k in range(1, bond):
        split._cap(behind[k * columns : (k + 1) * columns], centre[k * rows : (k + 1) * rows], cap)
    return bond, rest, MATRIX, TRANSPOSED


@leaf
def _cholesky(matrix: Floats, size: int) -> bool:
    """The lower factor, in place. False if the vectors behind it are too near to dependent."""
    for i in range(size):
        row = matrix[i * size :]
        for j in range(i + 1):
            other, value = matrix[j * size :], row[j]
            for k in range(j):
                value -= row[k] * other[k]
            if j < i:
                row[j] = value / other[j]
            elif value > _WELL_CONDITIONED * row[i]:
                row[i] = np.sqrt(value)
            else:
                return False
        for j in range(i + 1, size):
            row[j] = 0.0
    return True


@leaf
def _invert(lower: Floats, size: int, inverse: Floats) -> None:
    for i in range(size):
        row, scale = inverse[i * size :], 1 / lower[i * size + i]
        tiles.combine_rows(lower, i * size, 1, inverse, inverse, i * size, i, size)
        for j in range(size):
            row[j] *= -scale
        row[i] = scale


@leaf
def _gram_schmidt(vectors: Floats, count: int, size: int, lower: Floats, units: Floats) -> None:
    """vectors = lower · units."""
    for i in range(count):
        unit, total = units[i * size :], 0.0
        for j in range(size):
            unit[j] = vectors[i * size + j]
        for k in range(count):
            other, overlap = units[k * size :], 0.0
            for j in range(size * (k < i)):
                overlap += unit[j] * other[j]
            for j in range(size * (k < i)):
                unit[j] -= overlap * other[j]
            lower[i * count + k] = overlap
        for j in range(size):
            total += unit[j] * unit[j]
        lower[i * count + i] = length = np.sqrt(total)
        for j in range(size * (length > 0)):
            unit[j] /= length
