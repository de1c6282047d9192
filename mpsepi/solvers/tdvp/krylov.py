"""exp(t·H) x for an effective generator, by Arnoldi's method. Compiled."""

import numpy as np

from mpsepi.machine import Floats, kernel, leaf
from mpsepi.solvers.tdvp import environments
from mpsepi.solvers.tdvp.environments import Effective, add, add_channels, apply, dot
from mpsepi.state.mps.kernels import single, tiles
from mpsepi.state.mps.kernels.tiles import combine_rows

CALLS = (environments, single, tiles)
_MOST_VECTORS, _MOST_RESTARTS = 24, 12
_SHARE_A_CHANNEL = 0.2  # Of the tolerance.
_FAINT, _ROUNDING = 0.03, 1e-15
_TAYLOR_TERMS, _LARGEST_NORM = 18, 1e3


@kernel
def exponentiate(operator: Effective, x: Floats, time: float, tolerance: float) -> float:
    """In place, up to a factor whose logarithm is returned. That is NaN if the step is far too long."""
    size, log_factor = len(x), 0.0
    basis, hessenberg = np.empty((_MOST_VECTORS + 1) * size), np.empty((_MOST_VECTORS + 1, _MOST_VECTORS + 1))
    spare = np.empty(4 * size + len(operator.channels) * (size + operator.a**2))
    weights = np.empty((3, _MOST_VECTORS + 1))
    for _ in range(_MOST_RESTARTS):
        length = np.sqrt(dot(x, x, size))
        for j in range(size):
            basis[j] = x[j] / length
        count, excess = _arnoldi(operator, size, abs(time), tolerance / length, basis, hessenberg, spare)
        part = time / excess ** (1 / count) if excess > 1 else time
        if not _first_column(hessenberg, count + 1, part, length, weights):
            break
        combine_rows(weights[0], 0, 1, basis, x, 0, count + 1, size)
        log_factor += part * hessenberg[0, 0]
        if part == time:
            return log_factor
        time -= part
    return np.nan


@leaf
def _arnoldi(
    operator: Effective, size: int, time: float, tolerance: float, basis: Floats, hessenberg: Floats, spare: Floats
) -> tuple[int, float]:
    """The number of products, and the weight of the last vector in the exponential's series over the tolerance.

    A faint change may be an outbreak that is about to take off, so its tolerance is relative.
    """
    error, count, tolerance = 1.0, 0, max(tolerance, _ROUNDING)
    while count < _MOST_VECTORS:
        new = basis[(count + 1) * size :]
        apply(operator, basis[count * size :], new, spare)
        # An error in a product counts as little as the next vector does in the series.
        add_channels(
            operator, basis[count * size :], new, _SHARE_A_CHANNEL * tolerance * (count + 1) / (error * time), spare
        )
        for k in range(count + 1):
            hessenberg[k, count] = overlap = dot(basis[k * size :], new, size)
            add(basis[k * size :], -overlap, new, size)
        hessenberg[count + 1, count] = length = np.sqrt(dot(new, new, size))
        scale = 1 / length if length > 0 else 0.0
        for j in range(size):
            new[j] *= scale
        count += 1
        error *= time * length / count
        if count == 1:
            tolerance = max(tolerance * min(1.0, error / _FAINT), _ROUNDING)
        if not error > tolerance:
            break
    for k in range(count + 1):
        hessenberg[k, count] = 0.0
    hessenberg[count, count] = hessenberg[count - 1, count - 1]
    return count, error / tolerance


@leaf
def _first_column(hessenberg: Floats, size: int, time: float, length: float, weights: Floats) -> bool:
    """`weights[0]` becomes `length` times that of exp(time · (H − H₀₀)), by Taylor's series in short steps."""
    total, term, product, shift, norm = weights[0], weights[1], weights[2], hessenberg[0, 0], 0.0
    for i in range(size):
        total[i], row = length * (i == 0), 0.0
        for j in range(max(i - 1, 0), size):
            row += abs(time * (hessenberg[i, j] - shift * (i == j)))
        if not row < _LARGEST_NORM:
            return False
        norm = max(norm, row)
    steps = 1 + int(norm)
    for _ in range(steps):
        for i in range(size):
            term[i] = total[i]
        for power in range(1, _TAYLOR_TERMS):
            for i in range(size):
                first = max(i - 1, 0)
                product[i] = dot(hessenberg[i, first:], term[first:], size - first) - shift * term[i]
            for i in range(size):
                term[i] = product[i] * time / (steps * power)
                total[i] += term[i]
    return True
