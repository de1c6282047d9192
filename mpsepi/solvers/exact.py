"""The master equation itself, on up to 2^24 configurations.

Uniformisation: with Λ above every exit rate, P = 1 + Q/Λ is a stochastic matrix, and

    exp(Qt) p = Σ_k Poisson(k; Λt) P^k p.

No term is negative, so nothing cancels, and the Poisson tail that is left out bounds the error.
"""

import contextlib
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from mpsepi.errors import InputError, duration
from mpsepi.generator.matrix import Moves, build_moves, sparse_generator
from mpsepi.machine import Floats, require_memory
from mpsepi.solvers.clock import DEFAULT_TIME_LIMIT, Clock, OutOfTime
from mpsepi.solvers.problem import Options, Problem
from mpsepi.solvers.replay import Replay
from mpsepi.solvers.run import Solution, stopped_short
from mpsepi.state.dense import DenseState, dense_marginals

_REMEDY = 'Use method="mps", or method="gillespie".'
_MOST_JUMPS = 1e12
_TAIL = 1e-20
_LARGEST_SQUARED = 2048  # Configurations up to which a stiff problem is solved by a dense exponential.
_EPSILON = float(np.finfo(float).eps)


def solve_exact(problem: Problem, options: Options, clock: Clock) -> Solution:
    space = problem.terms.space
    moves = build_moves(problem.terms, _REMEDY)
    require_memory(56.0 * moves.size, f"The exact solution for {space.n} nodes", _REMEDY)
    if (jumps := problem.terms.pace * problem.times[-1]) > _MOST_JUMPS:
        raise InputError(
            f"By time {problem.times[-1]:g} the fastest node may change {jumps:.0e} times, and rounding would spoil "
            "the answer. Ask for an earlier time, or check the rates and their unit."
        )
    if options.time_limit is None and (seconds := exact_seconds(problem)) > DEFAULT_TIME_LIMIT:
        raise InputError(
            f"The exact solution would take about {duration(seconds)}. Give a time_limit to try anyway. {_REMEDY}"
        )

    marginals, error, shortfall = [], 0.0, None
    vectors = Replay(lambda: (vector for vector, _ in _vectors(problem, moves, Clock(np.inf, None))))
    with contextlib.suppress(OutOfTime):
        for vector, added in _vectors(problem, moves, clock):
            marginals.append(dense_marginals(vector, space))
            vectors.append(vector, vector.nbytes)
            error += added
    if error > options.tol:
        shortfall = f"Rounding errors may reach {error:.1e}, above tol={options.tol:g}. Raise tol."
    return Solution(
        np.array(marginals),
        error,
        lambda index: DenseState(space, vectors[index], error),
        {"configurations": moves.size},
        stopped_short(problem, len(marginals), clock) or shortfall,
    )


def exact_seconds(problem: Problem) -> float:
    """A rough forecast of the running time."""
    return min(_series_seconds(problem), _squaring_seconds(problem))


def _series_seconds(problem: Problem) -> float:
    terms = problem.terms
    size = float(terms.space.d**terms.space.n)
    fastest = terms.own_rates.sum() + terms.coupling.sum() / 3
    products = sum(mean + 10 * np.sqrt(mean) + 10 for mean in fastest * np.diff(problem.times, prepend=0))
    entries = size * (4 + sum(len(term.rates) / terms.space.d ** len(term.before) for term in terms.all))
    return float(products * (1e-5 + 1e-9 * entries))


def _squaring_seconds(problem: Problem) -> float:
    size = problem.terms.space.d**problem.terms.space.n
    return (0.1 + 5e-9 * size**3) * len(problem.times) if size <= _LARGEST_SQUARED else np.inf


def _vectors(problem: Problem, moves: Moves, clock: Clock) -> Iterator[tuple[Floats, float]]:
    """The distribution at each output time, with the error that its interval adds."""
    clock.compile(
        lambda: Moves(2, 2, moves.strides[:0], moves.before[:0], moves.after[:0], moves.rates[:0]).exit_rates()
    )
    vector, staying = problem.start.state.to_dense().ravel(), moves.exit_rates()
    fastest = float(staying.max()) * (1 + 1e-9)
    staying = 1 - staying / (fastest or 1.0)
    stiff = _squaring_seconds(problem) < _series_seconds(problem)
    matrix = sparse_generator(problem.terms).toarray() if stiff else None
    clock.begin("exact solution", float(problem.times[-1]))
    for interval in np.diff(problem.times, prepend=0):
        if matrix is not None:
            clock.check()
            vector = linalg.expm(matrix * interval) @ vector
            clock.advance(interval)
        elif fastest * interval > 0:
            pieces = int(np.ceil(fastest * interval / 500))  # Keeps exp(−Λt) well above underflow.
            for _ in range(pieces):
                vector = _poisson_series(moves, staying, fastest, vector, interval / pieces, clock)
        yield vector, 8 * _EPSILON * (fastest * float(interval) + problem.terms.space.n + 10)


def _poisson_series(
    moves: Moves, staying: Floats, fastest: float, vector: Floats, interval: float, clock: Clock
) -> Floats:
    mean = fastest * interval
    weights = [np.exp(-mean)]
    while len(weights) < mean + 2 or weights[-1] > _TAIL:
        weights.append(weights[-1] * mean / len(weights))
    power, following, total = vector.copy(), np.empty_like(vector), weights[0] * vector
    for weight in weights[1:]:
        clock.check()
        moves.add_inflow(power, 1 / fastest, np.multiply(staying, power, out=following))
        power, following = following, power
        total += np.multiply(weight, power, out=following)
        clock.advance(interval / len(weights))
    return total
