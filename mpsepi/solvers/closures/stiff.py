"""The linear systems of implicit steps, at a cost that is linear in the edges.

Factorising the Jacobian J would fill it in on any wide network. So Newton's systems (1 − cJ) x = b are solved by GMRES,
which only applies J, preconditioned by 1 − cG, which factorises table by table.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from mpsepi.machine import Floats
from mpsepi.solvers.closures.equations import Equations

_RESIDUAL = 1e-2  # As a share of the error that a step may make.
_BASIS_SIZE, _RESTARTS = 30, 2
_MOST_DRIFT, _MOST_USES = 0.3, 40  # The preconditioner is renewed when c moves by this share, or after these solves.


class KrylovSolver:
    """`count` is called for each product with J."""

    def __init__(self, equations: Equations, count: Callable[[], None]) -> None:
        self._equations, self._count = equations, count
        self._c, self._uses = 0.0, 0

    def __call__(self, c: float, y: Floats, right: Floats, scale: Floats) -> Floats | None:
        """As `BDF` asks of its `solve`.

        The preconditioner goes on the right, so that the true residual decides. A preconditioned one can be tiny while
        a slow change that fast edges share is missed altogether.
        """
        if not np.isfinite(residual := np.linalg.norm(right / scale)):
            return None
        if residual < _RESIDUAL:
            return np.zeros_like(y)
        equations, size = self._equations, len(y)
        rates, response = equations.rates(y), equations.response(y, scale / np.sqrt(size))
        if abs(c - self._c) > _MOST_DRIFT * c or self._uses >= _MOST_USES:
            matrix = sparse.eye_array(size, format="csc") - c * equations.generator(rates, size)
            self._factors = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1)
            self._c, self._uses = c, 0
        self._uses += 1

        def apply(scaled: Floats) -> Floats:
            self._count()
            x = self._factors.solve(scaled * scale)
            return (x - c * (equations.flow(rates, x) + equations.flow(response(x), y))) / scale

        operator = LinearOperator((size, size), apply, dtype=float)
        found, failed = gmres(operator, right / scale, rtol=0, atol=_RESIDUAL, restart=_BASIS_SIZE, maxiter=_RESTARTS)
        return None if failed else self._factors.solve(found * scale)
