"""Compiled sums of p · b over two MPSs, with one or two sites in other compartments in b than in p.

An *end* is the number (site · d + compartment in p) · d + compartment in b. A sum's first end opens a row, a matrix
over both bonds, which is carried along until its last end has closed it.
"""

import numpy as np

from mpsepi.machine import Floats, Ints, kernel


@kernel
def read_fluxes(
    p: Floats,
    p_starts: Ints,
    p_bonds: Ints,
    b: Floats,
    b_starts: Ints,
    b_bonds: Ints,
    d: int,
    opened: Ints,
    row_of: Ints,
    lasts: Ints,
) -> Floats:
    """Over the plain sum. Sum k has the ends `opened[row_of[k]]` and `lasts[k]`, and both arrays of ends ascend."""
    n, rights = len(p_bonds) - 1, [np.ones((1, 1))]
    for site in range(n - 1, 0, -1):
        upper, lower = _slices(p, p_starts, p_bonds, site, d), _slices(b, b_starts, b_bonds, site, d)
        right = upper[0] @ rights[-1] @ lower[0].T
        for s in range(1, d):
            right += upper[s] @ rights[-1] @ lower[s].T
        rights.append(right / np.abs(right).max())
    until = np.zeros(len(opened), dtype=np.int64)
    for k in range(len(lasts)):
        until[row_of[k]] = lasts[k] // (d * d)
    found, plain = np.empty(len(lasts)), np.ones((1, 1))
    rows, live, k, next_row = [plain for _ in range(len(opened))], [0][:0], 0, 0
    for site in range(n):
        upper, lower = _slices(p, p_starts, p_bonds, site, d), _slices(b, b_starts, b_bonds, site, d)
        right, following = rights.pop(), _carried(plain, upper, lower)
        scale, end, closed = 1 / _inner(following, right), -1, plain
        while k < len(lasts) and lasts[k] // (d * d) == site:
            if lasts[k] != end:
                end = lasts[k]
                closed = upper[end // d % d] @ right @ lower[end % d].T
            found[k] = scale * _inner(plain if opened[row_of[k]] == end else rows[row_of[k]], closed)
            k += 1
        for row in live:
            rows[row] = scale * _carried(rows[row], upper, lower) if until[row] > site else right
        live = [row for row in live if until[row] > site]
        while next_row < len(opened) and opened[next_row] // (d * d) == site:
            if until[next_row] > site:
                rows[next_row] = scale * (upper[opened[next_row] // d % d].T @ plain @ lower[opened[next_row] % d])
                live.append(next_row)
            next_row += 1
        plain = scale * following
    return found


@kernel
def _slices(store: Floats, starts: Ints, bonds: Ints, site: int, d: int) -> Floats:
    """`[compartment, left, right]`."""
    out, at = np.empty((d, bonds[site], bonds[site + 1])), starts[site]
    for left in range(bonds[site]):
        for s in range(d):
            for right in range(bonds[site + 1]):
                out[s, left, right] = store[at]
                at += 1
    return out


@kernel
def _carried(row: Floats, upper: Floats, lower: Floats) -> Floats:
    d, left, right = upper.shape
    half = np.empty((d, left, lower.shape[2]))
    for s in range(d):
        np.dot(row, lower[s], half[s])
    return upper.reshape(d * left, right).T @ half.reshape(d * left, -1)


@kernel
def _inner(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(first.shape[0]):
        for j in range(first.shape[1]):
            total += first[i, j] * second[i, j]
    return total
