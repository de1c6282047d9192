"""Sums over a whole tree of tensors, by passing a vector along each bond. Any gauge and any basis will do."""

import numpy as np

from mpsepi.machine import Floats, Ints, kernel, leaf
from mpsepi.state.mps.kernels import tiles

CALLS = (tiles,)


@kernel
def contract(
    store: Floats, starts: Ints, shapes: Ints, below: Ints, downward: Ints, weights: Floats, cavities: Floats
) -> tuple[float, float]:
    """The sign of Σ p(x) Π weights[i, x_i], and the logarithm of its size.

    `cavities` may have no rows. Or else row i becomes that sum without node i's weights, by its compartment and up to a
    factor.
    """
    widest = shapes.max()
    rising, spare, log_size = np.ones((len(shapes) + 1, widest)), np.empty(widest * widest), 0.0
    for tensor in downward[::-1]:
        up, left, right = shapes[tensor]
        first = weights[tensor] if tensor < len(weights) else rising[below[tensor, 0]]
        _times(store[starts[tensor] :], up * left, right, rising[below[tensor, 1]], spare)
        _times(spare, up, left, first, rising[tensor])
        size = _rescale(rising[tensor], up)
        if not 0 < size < np.inf:
            return 0.0, -np.inf
        log_size += np.log(size)
    falling = np.ones((len(shapes) + 1 if len(cavities) else 0, widest))
    for tensor in downward[: len(falling)]:
        up, left, right = shapes[tensor]
        first = weights[tensor] if tensor < len(weights) else rising[below[tensor, 0]]
        to_first = cavities[tensor] if tensor < len(weights) else falling[below[tensor, 0]]
        tiles.combine_rows(falling[tensor], 0, 1, store[starts[tensor] :], spare, 0, up, left * right)
        _times(spare, left, right, rising[below[tensor, 1]], to_first)
        tiles.combine_rows(first, 0, 1, spare, falling[below[tensor, 1]], 0, left, right)
        _rescale(to_first, left)
        _rescale(falling[below[tensor, 1]], right)
    return rising[downward[0], 0], log_size


@leaf
def _times(matrix: Floats, rows: int, columns: int, vector: Floats, out: Floats) -> None:
    for i in range(rows):
        row, total = matrix[i * columns :], 0.0
        for j in range(columns):
            total += row[j] * vector[j]
        out[i] = total


@leaf
def _rescale(vector: Floats, count: int) -> float:
    size = 0.0
    for j in range(count):
        size = max(size, abs(vector[j]))
    for j in range(count * (size > 0)):
        vector[j] /= size
    return size
