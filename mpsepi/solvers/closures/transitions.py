"""A closure's own flow along one move, integrated over time."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from mpsepi.machine import Floats
from mpsepi.solvers.closures.equations import Equations
from mpsepi.solvers.closures.integrate import Integrator

_PLACES, _WEIGHTS = legendre.leggauss(5)  # A step's interpolant has a degree of 7 at most.


def integrated_flow(equations: Equations, integrator: Integrator, numbers: list[int], times: Floats) -> Floats:
    """`[time, node]`, for the equations' moves of these `numbers` together."""

    def flow(time: float, y: Floats) -> Floats:
        rates = integrator.rates(time, y)
        return np.sum([rates[number] * y[equations.jumps[number][0]] for number in numbers], axis=0)

    def integral(between: Callable[[float], Floats], begin: float, end: float) -> Floats:
        flows = [flow(time, between(time)) for time in begin + (end - begin) * (_PLACES + 1) / 2]
        return np.asarray((end - begin) / 2 * _WEIGHTS @ flows)

    counts, total, began = np.zeros((len(times), equations.n)), np.zeros(equations.n), 0.0
    for solver in integrator.stepping(float(times[-1])) if numbers and times[-1] else ():
        between = solver.dense_output()
        for output in range(*times.searchsorted([began, solver.t], side="right")):
            counts[output] = total + integral(between, began, times[output])
        total, began = total + integral(between, began, solver.t), solver.t
    return counts
