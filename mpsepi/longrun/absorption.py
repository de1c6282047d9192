"""The mean time until an outbreak is over, from the linear system of the absorbing chain.

With R the jump rates among the configurations in which it goes on, and D their exit rates, the mean times m obey

    (D − R) m = 1.

The inverse of D − R has no negative entry. So if some m leaves the residual r, each of its entries is right to the
relative error max|r|, however the rates differ. Rounding keeps that residual above about 1e-15 times the number of
jumps in the longest outbreak, which Grassmann, Taksar and Heyman's elimination avoids by never subtracting.
"""

import contextlib
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import linalg

from mpsepi.generator.matrix import MOST_CONFIGURATIONS, Moves, build_moves
from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats, Ints, free_memory, require_memory
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.solvers.exact.engine import REMEDY
from mpsepi.solvers.exact.propagator import EPSILON, load_kernel
from mpsepi.state.core import Measured
from mpsepi.state.mps import algebra

_ALWAYS_ELIMINATED, MOST_ELIMINATED = 1024, 8192  # Configurations.
_KRYLOV, _RECYCLED, _OTHER_VECTORS = 40, 10, 20
_AIM = 1e-10
_PATIENCE = 10  # Restarts in a row that do not halve the residual.


def absorption_seconds(terms: Terms) -> float:
    """A rough forecast, for some hundreds of iterations."""
    if not terms.space.has_at_most(MOST_CONFIGURATIONS):
        return np.inf
    return 3e-7 * terms.space.d**terms.space.n * (_KRYLOV + terms.coupling.nnz / 4)


def mean_absorption_time(terms: Terms, start: Floats, inactive: Floats, rtol: float, clock: Clock) -> Measured:
    """From the distribution `start`, until all nodes are `inactive`. It is inf if the outbreak may go on for ever."""
    moves = build_moves(terms, REMEDY)
    require_memory(8.0 * 2 * _OTHER_VECTORS * moves.size, f"The exact solution for {terms.space.n} nodes", REMEDY)
    load_kernel(clock)
    clock.begin("exact solution", 1.0)
    back = replace(moves, before=moves.after, after=moves.before)
    over = algebra.contracted([inactive[None, :, None]] * terms.space.n).ravel() > 0
    alive = np.flatnonzero(_reached(moves, start != 0, clock) & ~over)
    if not _reached(back, over, clock)[alive].all():
        return Measured.of(np.inf, 0.0)
    times, relative = np.full(len(alive), np.nan), np.inf
    if len(alive) > _ALWAYS_ELIMINATED:
        times, relative = _iterated(back, moves.exit_rates()[alive], alive, min(rtol / 2, _AIM), clock)
    if relative > rtol / 2 and len(alive) <= MOST_ELIMINATED and 40 * len(alive) ** 2 < free_memory():
        with contextlib.suppress(OutOfTime):
            times = _inverse(*_jump_rates(moves, alive), clock).sum(axis=1)
            relative = 8 * EPSILON * (len(alive) + 10)
    mean = float(start[alive] @ times)
    return Measured.of(mean, abs(mean) * relative / (1 - relative) if relative < 1 else None)


def _reached(moves: Moves, inside: NDArray[np.bool_], clock: Clock) -> NDArray[np.bool_]:
    """The configurations that these lead to, as a mask."""
    while True:
        clock.check()
        moves.add_inflow(flow := inside.astype(float), 1.0, grown := flow.copy())
        if np.count_nonzero(grown) == np.count_nonzero(inside):
            return inside
        inside = grown > 0


def _iterated(back: Moves, exits: Floats, alive: Ints, aim: float, clock: Clock) -> tuple[Floats, float]:
    """The best mean times that GCROT finds, and their relative error."""

    def onward(times: Floats) -> Floats:
        clock.check()
        whole, sums = np.zeros((2, back.size))
        whole[alive] = times.ravel()
        back.add_inflow(whole, 1.0, sums)
        return sums[alive]

    system = linalg.LinearOperator((len(alive),) * 2, lambda times: times - onward(times) / exits, dtype=float)
    room = int((free_memory() / 8 - _OTHER_VECTORS * back.size) / len(alive) / 4)
    sizes = {"m": int(np.clip(room, 5, _KRYLOV)), "k": int(np.clip(room // 4, 2, _RECYCLED))}
    times = best = 1 / exits
    least, idle, recycled = np.inf, 0, list[tuple[Floats, Floats]]()
    with contextlib.suppress(OutOfTime):
        while least > aim and idle < _PATIENCE:
            times = linalg.gcrotmk(system, 1 / exits, times, rtol=EPSILON, maxiter=1, CU=recycled, **sizes)[0]
            rounding = 2 * EPSILON * np.sqrt(len(back.rates)) * exits * np.abs(times)
            residual = float((np.abs(exits * times - onward(times) - 1) + rounding).max())
            idle = 0 if residual < least / 2 else idle + 1
            best, least = (times, residual) if residual < least else (best, least)
    return best, least


def _jump_rates(moves: Moves, alive: Ints) -> tuple[Floats, Floats]:
    """`[before, after]` among these configurations, and the rate at which each is left for any other."""
    rates, place = np.zeros((len(alive), len(alive) + 1)), np.full(moves.size, len(alive))
    place[alive] = np.arange(len(alive))
    for sources, targets, rate in moves.among(alive):
        rates[place[sources], place[targets]] += rate
    return rates[:, :-1], rates[:, -1]


def _inverse(rates: Floats, leaving: Floats, clock: Clock) -> Floats:
    """(D − R)⁻¹ by halves. Each pivot is the sum of the rates out, so R's diagonal is never read."""
    if len(rates) == 1:
        return 1 / leaving[None]
    clock.check()
    first, second = slice(len(rates) // 2), slice(len(rates) // 2, None)
    within = _inverse(rates[first, first], leaving[first] + rates[first, second].sum(axis=1), clock)
    into, out = rates[second, first] @ within, within @ rates[first, second]
    rest = _inverse(rates[second, second] + rates[second, first] @ out, leaving[second] + into @ leaving[first], clock)
    across = out @ rest
    return np.block([[within + across @ into, across], [rest @ into, rest]])
