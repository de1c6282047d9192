"""The compiled form of `update.split_keeping_marginals`, on flat arrays.

The directions come from the pivoted Cholesky factor of C·Cᵀ. In exact arithmetic that is the readable form's
Gram-Schmidt, and it is mostly one matrix product. But squaring halves the digits, so the rounding of each row is
followed, and Gram-Schmidt takes over whenever that is not well below what is discarded.
"""

import numpy as np

from mpsepi.machine import Floats, leaf
from mpsepi.state.mps.kernels import tiles
from mpsepi.state.mps.kernels.tiles import combine_rows, multiply, transpose

CALLS = (tiles,)

# The entries of a tally, to which every update adds.
DISCARDED, SATURATED, LOG_SCALE = range(3)
TIE_BREAK = 1e-7  # Later rows must win by this much, so that rounding never chooses between equal pivots.
# The rows of the work array. The last holds vectors, and the others a pair of tensors each.
MATRIX, TRANSPOSED, BEHIND, CENTRE, SQUARE, VECTORS = range(6)
_SQUARED_ROUNDING = 2e-15  # Of a row's squared length, with a margin of 5.
_WELL_CONDITIONED = 1e-4


@leaf
def split(
    work: Floats, rows: int, columns: int, transposed: bool, max_bond: int, cutoff: float, cap: float, tally: Floats
) -> tuple[int, float]:
    """Factor the matrix as behindᵀ · centre, with its first row and column kept exactly.

    Returns the bond and the squared length of what is discarded.
    The matrix is in `work[MATRIX]`, or its transpose in `work[TRANSPOSED]`.
    """
    matrix, other, behind, centre = work[MATRIX], work[TRANSPOSED], work[BEHIND], work[CENTRE]
    if transposed:
        _take_out_marginals(other, columns, rows, centre, behind)
        transpose(other, columns, rows, matrix)
    else:
        _take_out_marginals(matrix, rows, columns, behind, centre)
        transpose(matrix, rows, columns, other)
    most, images, vectors = min(max_bond, rows, columns) - 1, behind[rows:], work[VECTORS]
    multiply(other, 1, rows, other, work[SQUARE], rows, columns, rows, True)
    count, rest = _by_cholesky(work[SQUARE], rows, most, cutoff, images, vectors)
    if count < 0:
        count, rest = _by_gram_schmidt(matrix, rows, columns, most, cutoff, images, other, vectors)
        _orthonormalise(images, count, rows)
    elif not _orthonormalise_by_cholesky(images, count, rows, other, work[SQUARE], vectors):
        _orthonormalise(images, count, rows)
    tally[DISCARDED] += rest
    tally[SATURATED] += rest > cutoff * cutoff and count == most and most + 1 < min(rows, columns)
    multiply(images, rows, 1, matrix, centre[columns:], count, rows, columns, False)
    for k in range(1, count + 1):
        _cap(behind[k * rows : (k + 1) * rows], centre[k * columns : (k + 1) * columns], cap)
    return count + 1, rest


@leaf
def pair_residual(work: Floats, rows: int, columns: int, transposed: bool, bond: int, d: int) -> float:
    """After `split`: the squared length of what was discarded from the covariance of the two nodes themselves."""
    matrix, behind, centre, total = work[MATRIX], work[BEHIND], work[CENTRE], 0.0
    for s in range(1, d):
        for t in range(1, d):
            i, j = (t * (rows // d), s) if transposed else (s, t * (columns // d))
            residual = matrix[i * columns + j]
            for k in range(1, bond):
                residual -= behind[k * rows + i] * centre[k * columns + j]
            total += residual * residual
    return total


@leaf
def _take_out_marginals(matrix: Floats, rows: int, columns: int, first_column: Floats, first_row: Floats) -> None:
    matrix[0] = 1.0  # Less the rounding of the total, which would leak into the marginal channel.
    for j in range(columns):
        first_row[j] = matrix[j]
    for i in range(rows):
        row = matrix[i * columns :]
        first_column[i] = factor = row[0]
        for j in range(columns):
            row[j] -= factor * first_row[j]


@leaf
def _longest(norms: Floats, rows: int) -> tuple[int, float]:
    """The pivot, or -1 if every row is 0, and the sum of the rows' squared lengths."""
    pivot, best, rest = -1, 0.0, 0.0
    for i in range(rows):
        rest += norms[i]
    for i in range(rows):
        if norms[i] > best and norms[i] * (1 - TIE_BREAK * i) > best:
            pivot, best = i, norms[i] * (1 - TIE_BREAK * i)
    return pivot, rest


@leaf
def _by_cholesky(
    gram: Floats, rows: int, most: int, cutoff: float, images: Floats, vectors: Floats
) -> tuple[int, float]:
    """Fill `images` with the matrix times each direction. Returns their number, or -1, and the squared rest."""
    norms, noise, unused, known = vectors, vectors[rows:], vectors[2 * rows :], vectors[3 * rows :]
    for i in range(rows):
        norms[i] = gram[i * rows + i]
        noise[i], unused[i] = _SQUARED_ROUNDING * norms[i], 1.0
    count = 0
    while True:
        pivot, rest = _longest(norms, rows)
        doubt = 0.0
        for i in range(rows):
            doubt += noise[i]
        if doubt > max(rest, cutoff * cutoff):
            return -1, rest
        if count == most or pivot < 0 or not rest > cutoff * cutoff:
            return count, rest
        if noise[pivot] > norms[pivot]:
            return -1, rest
        image, row = images[count * rows :], gram[pivot * rows :]
        combine_rows(images, pivot, rows, images, known, 0, count, rows)
        for i in range(pivot + 1, rows):
            row[i] = gram[i * rows + pivot]
        length, inherited = np.sqrt(norms[pivot]), noise[pivot] / norms[pivot]
        norms[pivot] = noise[pivot] = unused[pivot] = 0.0
        scale = 1 / length
        for i in range(rows):
            image[i] = (row[i] - known[i]) * scale * unused[i]
        for i in range(rows):
            square = image[i] * image[i]
            norms[i] = max(norms[i] - square, 0.0)
            noise[i] += inherited * square
        image[pivot] = length
        count += 1


@leaf
def _by_gram_schmidt(
    matrix: Floats, rows: int, columns: int, most: int, cutoff: float, images: Floats, residual: Floats, vectors: Floats
) -> tuple[int, float]:
    """The same from the rows themselves, longest first, which resolves directions down to rounding."""
    norms, unit, count = vectors, vectors[rows:], 0
    for i in range(rows):
        source, row, total = matrix[i * columns :], residual[i * columns :], 0.0
        for j in range(columns):
            row[j] = source[j]
            total += source[j] * source[j]
        norms[i] = total
    while True:
        pivot, rest = _longest(norms, rows)
        if count == most or pivot < 0 or not rest > cutoff * cutoff:
            return count, rest
        image, row, length = images[count * rows :], residual[pivot * columns :], np.sqrt(norms[pivot])
        scale, norms[pivot] = 1 / length, 0.0
        for j in range(columns):
            unit[j] = row[j] * scale
        for i in range(rows):
            overlap = 0.0
            if norms[i] > 0:
                row, total = residual[i * columns :], 0.0
                for j in range(columns):
                    overlap += row[j] * unit[j]
                for j in range(columns):
                    value = row[j] - overlap * unit[j]
                    row[j] = value
                    total += value * value
                norms[i] = total
            image[i] = overlap
        image[pivot] = length
        count += 1


@leaf
def _orthonormalise_by_cholesky(
    vectors: Floats, count: int, size: int, spare: Floats, factor: Floats, known: Floats
) -> bool:
    """False if they are too near to dependent for that, and then they still span the same space."""
    transpose(vectors, count, size, spare)
    multiply(vectors, size, 1, spare, factor, count, size, count, False)
    for k in range(count):
        row, vector = factor[k * count :], vectors[k * size :]
        combine_rows(factor, k, count, factor, known, 0, k, count)
        square = row[k] - known[k]
        if not square > _WELL_CONDITIONED * row[k]:
            return False
        scale = 1 / np.sqrt(square)
        for j in range(count):
            row[j] = (row[j] - known[j]) * scale
        combine_rows(factor, k, count, vectors, known, 0, k, size)
        for j in range(size):
            vector[j] = (vector[j] - known[j]) * scale
    return True


@leaf
def _orthonormalise(vectors: Floats, count: int, size: int) -> None:
    """Pivoting has made them well conditioned, so one pass is enough."""
    for k in range(count):
        vector, total = vectors[k * size :], 0.0
        for j in range(size):
            total += vector[j] * vector[j]
        scale = 1 / np.sqrt(total)
        for j in range(size):
            vector[j] *= scale
        for later in range(k + 1, count):
            other, overlap = vectors[later * size :], 0.0
            for j in range(size):
                overlap += other[j] * vector[j]
            for j in range(size):
                other[j] -= overlap * vector[j]


@leaf
def _cap(behind: Floats, centre: Floats, cap: float) -> None:
    total = 0.0
    for j in range(len(centre)):
        total += centre[j] * centre[j]
    if total > cap * cap:
        excess = np.sqrt(total) / cap
        for j in range(len(centre)):
            centre[j] *= 1 / excess
        for i in range(len(behind)):
            behind[i] *= excess
