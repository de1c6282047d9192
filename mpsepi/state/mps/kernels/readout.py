"""Compiled reading of probabilities from tensors stored as in `sweep.py`, in any gauge and basis."""

import numpy as np

from mpsepi.machine import Floats, Ints, kernel, leaf


@kernel
def read_probabilities(
    store: Floats, starts: Ints, bonds: Ints, to_plain: Floats, anchors: Ints
) -> tuple[Floats, Floats, float]:
    """The marginals `[site, s]`, the pairs `[site, (anchor, u), s]` and the logarithm of the vector's sum.

    A pair is the chance that the k-th of the ascending sites `anchors` is in u and a later site in s; it is 0 for
    the other sites. Marginals and pairs are those of the vector divided by its sum.
    """
    n, d, widest = len(bonds) - 1, len(to_plain), bonds.max()
    tensor = np.empty((d + 1, widest, widest))
    rights = np.zeros((n + 1, widest))
    rights[n, 0], log_total = 1.0, 0.0
    for site in range(n - 1, -1, -1):
        _plain_slices(store[starts[site] :], bonds[site], bonds[site + 1], to_plain, tensor)
        largest = 0.0
        for a in range(bonds[site]):
            for b in range(bonds[site + 1]):
                rights[site, a] += tensor[d, a, b] * rights[site + 1, b]
            if abs(rights[site, a]) > abs(largest):
                largest = rights[site, a]
        for a in range(bonds[site]):
            rights[site, a] /= largest
        log_total += np.log(abs(largest))

    marginals, pairs = np.zeros((n, d)), np.zeros((n, len(anchors) * d, d))
    lefts, following = np.zeros((1 + len(anchors) * d, widest)), np.zeros((1 + len(anchors) * d, widest))
    closed = np.empty((d + 1, widest))
    lefts[0, 0], passed = 1.0, 0
    for site in range(n):
        left, right = bonds[site], bonds[site + 1]
        _plain_slices(store[starts[site] :], left, right, to_plain, tensor)
        for s in range(d + 1):
            for a in range(left):
                closed[s, a] = _dot(tensor[s, a], rights[site + 1], right)
        scale = 1 / _dot(lefts[0], closed[d], left)
        for s in range(d):
            marginals[site, s] = scale * _dot(lefts[0], closed[s], left)
            for row in range(passed * d):
                pairs[site, row, s] = scale * _dot(lefts[1 + row], closed[s], left)
        for row in range(1 + passed * d):
            _carry(lefts[row], tensor[d], left, right, scale, following[row])
        if passed < len(anchors) and anchors[passed] == site:
            for u in range(d):
                _carry(lefts[0], tensor[u], left, right, scale, following[1 + passed * d + u])
            passed += 1
        lefts, following = following, lefts
    return marginals, pairs, log_total


@kernel
def _plain_slices(flat: Floats, left: int, right: int, to_plain: Floats, out: Floats) -> None:
    """`out[s]` is the matrix of compartment s, and `out[d]` their sum."""
    d = len(to_plain)
    for s in range(d + 1):
        for a in range(left):
            for b in range(right):
                out[s, a, b] = 0.0
        for u in range(d):
            factor = to_plain[s, u] if s < d else to_plain[:, u].sum()
            if factor != 0:
                for a in range(left):
                    for b in range(right):
                        out[s, a, b] += factor * flat[(a * d + u) * right + b]


@leaf
def _dot(x: Floats, y: Floats, size: int) -> float:
    total = 0.0
    for k in range(size):
        total += x[k] * y[k]
    return total


@leaf
def _carry(vector: Floats, matrix: Floats, left: int, right: int, scale: float, out: Floats) -> None:
    for b in range(right):
        out[b] = 0.0
    for a in range(left):
        for b in range(right):
            out[b] += scale * vector[a] * matrix[a, b]


@kernel
def read_products(store: Floats, starts: Ints, bonds: Ints, weights: Floats) -> Floats:
    """For each row of `weights`, the MPS with that row contracted into every site."""
    d, values = weights.shape[1], np.empty(len(weights))
    vector, following = np.empty(bonds.max()), np.empty(bonds.max())
    for row in range(len(weights)):
        vector[0] = 1.0
        for site in range(len(bonds) - 1):
            left, right = bonds[site], bonds[site + 1]
            tensor = store[starts[site] : starts[site] + left * d * right].reshape((left, d, right))
            for b in range(right):
                following[b] = 0.0
            for a in range(left):
                if abs(vector[a]) > 1e-200:  # Subnormal numbers are slow.
                    for s in range(d):
                        for b in range(right):
                            following[b] += vector[a] * weights[row, s] * tensor[a, s, b]
            vector, following = following, vector
        values[row] = vector[0]
    return values
