"""Implicit steps at a cost that is linear in the edges.

Factorising the Jacobian J would fill it in on any wide network. So Newton's systems (1 − cJ) x = b are solved by GMRES,
which only applies J, preconditioned by 1 − cG, which factorises table by table.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.integrate import BDF
from scipy.sparse.linalg import LinearOperator, SuperLU, gmres, splu

from mpsepi.machine import Floats
from mpsepi.solvers.closures.equations import Equations

_RESIDUAL, _NEGLIGIBLE = 1e-2, 1e-3  # As shares of the error that a step may make.
_DIRECTIONS, _RESTARTS = 30, 2


class KrylovBDF(BDF):
    """SciPy's BDF with other linear algebra. `count` is called for each product with J.

    BDF calls `lu(I − c·J)` and hands the result to `solve_lu`. With I = 0 and J = −1, `lu` learns c itself.
    """

    def __init__(
        self,
        equations: Equations,
        change: Callable[[float, Floats], Floats],
        count: Callable[[], None],
        span: tuple[float, float],
        y: Floats,
        rtol: float,
        atol: Floats,
    ) -> None:
        def balanced(time: float, y: Floats) -> Floats:
            """Nothing damps the rounding in a table's total, so it would limit the step long after all has settled."""
            self._place, slope = y, change(time, y)
            for part, table in zip(equations.tables(slope), equations.tables(y), strict=True):
                part -= table * part.sum(axis=0)
            return slope

        self._equations, self._count, self._place = equations, count, y
        blank = sparse.csc_matrix((len(y), len(y)))
        super().__init__(balanced, span[0], y, span[1], rtol=rtol, atol=atol, jac=blank)
        self.I, self.J, self.jac = 0.0, -1.0, lambda *_: -1.0
        self.lu, self.solve_lu = self._prepare, self._solve

    def _prepare(self, c: float) -> tuple[float, SuperLU]:
        size = len(self.y)
        matrix = sparse.eye_array(size, format="csc") - c * self._equations.generator(
            self._equations.rates(self.y), size
        )
        return c, splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1)

    def _solve(self, prepared: tuple[float, SuperLU], right: Floats) -> Floats:
        """NaN makes BDF try a shorter step, and 0 tells it that Newton's method is done.

        The preconditioner goes on the right, so that the true residual decides. A preconditioned one can be tiny while
        a slow change that fast edges share is missed altogether.
        """
        (c, factors), y, equations = prepared, self._place, self._equations
        scale = (self.atol + self.rtol * np.abs(y)) * np.sqrt(len(y))
        if np.linalg.norm(right / scale) < _NEGLIGIBLE:
            return np.zeros_like(y)
        rates, response = equations.rates(y), equations.response(y, self.atol)

        def apply(scaled: Floats) -> Floats:
            self._count()
            x = factors.solve(scaled * scale)
            return (x - c * (equations.flow(rates, x) + equations.flow(response(x), y))) / scale

        operator = LinearOperator((len(y), len(y)), apply, dtype=float)
        found, failed = gmres(operator, right / scale, rtol=0, atol=_RESIDUAL, restart=_DIRECTIONS, maxiter=_RESTARTS)
        if failed:
            return np.full_like(y, np.nan)
        step = factors.solve(found * scale)
        return step if np.linalg.norm(step / scale) > _NEGLIGIBLE else np.zeros_like(y)
