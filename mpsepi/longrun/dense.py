"""The dominant eigenvalue of a small generator, whole or tilted, and its vector."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from mpsepi.errors import DivergenceError, setting
from mpsepi.machine import Floats
from mpsepi.system.deadline import check_deadline

_LARGEST_DENSE = 256


@dataclass(frozen=True)
class Perron:
    """`right` sums to 1. `error` is of any sum of its entries: the residual over the gap to the next eigenvalue."""

    value: float
    right: Floats
    error: float
    value_error: float


def perron(matrix: sparse.csr_array) -> Perron:
    size, scale = matrix.shape[0], float(abs(matrix).sum(axis=0).max()) or 1.0
    if size <= _LARGEST_DENSE:
        values, vectors = linalg.eig(matrix.toarray())
    else:
        shifted, start = matrix / scale + sparse.eye_array(size), np.random.default_rng(0).uniform(1, 2, size)

        def product(vector: Floats) -> Floats:
            check_deadline()
            return np.asarray(shifted @ vector)

        operator = sparse.linalg.LinearOperator(shifted.shape, product, dtype=float)
        try:
            values, vectors = sparse.linalg.eigs(operator, 2, which="LR", v0=start, ncv=50, maxiter=2000)
        except sparse.linalg.ArpackError:
            raise DivergenceError(
                f"The rates differ too widely for the exact solver. Use {setting('method', 'mps')}."
            ) from None
        values = (values - 1) * scale
    first, *second = np.argsort(-values.real)[:2]
    value, right = float(values[first].real), (vectors[:, first] / vectors[:, first].sum()).real
    residual = float(np.abs(matrix @ right - value * right).sum()) + 1e-15 * scale
    gap = float(abs(values[first] - values[second[0]])) if second else scale
    return Perron(value, right, 10 * residual / max(gap, 1e-300), 10 * residual)
