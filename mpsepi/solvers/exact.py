"""method="exact": the master equation itself, on up to 2^24 configurations."""

import contextlib
from collections.abc import Iterator

import numpy as np

from mpsepi.errors import InputError, duration
from mpsepi.generator.matrix import check_configurations
from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats, require_memory
from mpsepi.solvers.checkpoint import Checkpoint
from mpsepi.solvers.clock import DEFAULT_TIME_LIMIT, Clock, OutOfTime
from mpsepi.solvers.problem import Options, Problem
from mpsepi.solvers.propagator import Propagator, squaring_seconds
from mpsepi.solvers.replay import Replay
from mpsepi.solvers.run import Solution, stopped_short
from mpsepi.state.dense import DenseState, dense_marginals

REMEDY = 'Use method="mps", or method="gillespie".'
_CUT_SHORT = 1e-18  # What a series that is not summed for every entry may leave out.
_MOST_JUMPS = 1e12


def solve_exact(problem: Problem, options: Options, clock: Clock, checkpoint: Checkpoint) -> Solution:
    space, intervals = problem.terms.space, np.diff(problem.times, prepend=0)
    refuse_if_not_exact(problem.terms, intervals, options)
    vectors = Replay(lambda: (vector for vector, _ in _vectors(problem, Clock(np.inf, None))))
    saved = checkpoint.saved("exact") or {"marginals": (), "error": 0.0, "vector": None}
    marginals, error, vector = list(saved["marginals"]), float(saved["error"]), saved["vector"]
    for index in range(len(marginals)):
        vectors.append(vector if index == len(marginals) - 1 else None, 0)
    with contextlib.suppress(OutOfTime):
        for vector, added in _vectors(problem, clock, len(marginals), saved["vector"]):
            marginals.append(dense_marginals(vector, space))
            vectors.append(vector, vector.nbytes)
            error += added
            checkpoint.keep("exact", lambda: {"marginals": marginals, "error": error, "vector": vector})  # noqa: B023
            if checkpoint.is_due:
                checkpoint.write()
    return Solution(
        np.array(marginals),
        error,
        lambda index: DenseState(space, vectors[index], error, 0.0 if problem.watch else _CUT_SHORT * len(intervals)),
        {"configurations": space.d**space.n},
        stopped_short(problem, len(marginals), clock) or rounding_shortfall(error, options.tol),
    )


def rounding_shortfall(error: float, tol: float) -> str | None:
    return f"Rounding errors may reach {error:.1e}, above tol={tol:g}. Raise tol." if error > tol else None


def refuse_if_not_exact(terms: Terms, intervals: Floats, options: Options) -> None:
    """Raise InputError unless a dense vector can be evolved over all these intervals."""
    space = terms.space
    check_configurations(space, REMEDY)
    require_memory(64.0 * space.d**space.n, f"The exact solution for {space.n} nodes", REMEDY)
    if (jumps := terms.pace * intervals.sum()) > _MOST_JUMPS:
        raise InputError(
            f"By time {intervals.sum():g} the fastest node may change {jumps:.0e} times, and rounding would spoil "
            "the answer. Ask for an earlier time, or check the rates and their unit."
        )
    if options.time_limit is None and (seconds := exact_seconds(terms, intervals)) > DEFAULT_TIME_LIMIT:
        raise InputError(
            f"The exact solution would take about {duration(seconds)}. Give a time_limit to try anyway. {REMEDY}"
        )


def exact_fits(terms: Terms, intervals: Floats, seconds: float) -> bool:
    """Whether the exact solver can be expected to finish in this time."""
    try:
        refuse_if_not_exact(terms, intervals, Options(time_limit=seconds))
    except InputError:
        return False
    return exact_seconds(terms, intervals) < seconds


def exact_seconds(terms: Terms, intervals: Floats) -> float:
    """A rough forecast of the running time."""
    size = terms.space.d**terms.space.n
    means = (terms.own_rates.sum() + terms.coupling.sum() / 3) * intervals
    entries = size * (4 + sum(len(term.rates) / terms.space.d ** len(term.before) for term in terms.all))
    series = (means + 10 * np.sqrt(means) + 10) * (1e-5 + 1e-9 * entries)
    return float(np.minimum(series, squaring_seconds(size)).sum())


def _vectors(
    problem: Problem, clock: Clock, done: int = 0, last: Floats | None = None
) -> Iterator[tuple[Floats, float]]:
    """The distribution at each output time after those `done`, with the error that its interval adds."""
    propagator = Propagator(problem.terms, REMEDY, clock, relative=problem.watch is not None)
    vector = problem.start.state.to_dense().ravel() if last is None else last
    clock.begin("exact solution", float(problem.times[-1]))
    for interval in np.diff(problem.times, prepend=0)[done:]:
        vector = propagator.apply(vector, interval)
        yield vector, propagator.rounding(interval)
