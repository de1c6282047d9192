"""method="exact": the master equation itself, on up to 2^24 configurations."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from mpsepi.errors import InputError, TooCostly, duration
from mpsepi.generator.matrix import check_configurations
from mpsepi.machine import Floats, require_memory
from mpsepi.runs.checkpoint import Checkpoint
from mpsepi.runs.clock import DEFAULT_TIME_LIMIT, Clock, OutOfTime, ReplayClock
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem
from mpsepi.runs.replay import Replay
from mpsepi.runs.run import Solution, stopped_short
from mpsepi.solvers.exact.flow import Flow
from mpsepi.solvers.exact.propagator import Propagator, squaring_seconds
from mpsepi.state.dense import DenseState, dense_marginals

REMEDY = "Give a smaller network."
_CUT_SHORT = 1e-18  # What a series that is not summed for every entry may leave out.
_MOST_JUMPS = 1e12


def solve_exact(problem: Problem, options: Options, clock: Clock, checkpoint: Checkpoint) -> Solution:
    space, intervals = problem.space, np.diff(problem.times, prepend=0)
    refuse_if_not_exact(problem, intervals, options)
    vectors = Replay(lambda: (vector for vector, _ in _vectors(problem, ReplayClock())))
    saved = checkpoint.saved("exact") or {"marginals": (), "error": 0.0, "vector": None}
    marginals, error, vector = list(saved["marginals"]), float(saved["error"]), saved["vector"]
    for index in range(len(marginals)):
        vectors.append(vector if index == len(marginals) - 1 else None, 0)
    with contextlib.suppress(OutOfTime):
        for vector, added in _vectors(problem, clock, len(marginals), saved["vector"]):
            marginals.append(problem.lumped(dense_marginals(vector, problem.terms.space)))
            vectors.append(vector, vector.nbytes)
            error += added
            checkpoint.keep("exact", lambda: {"marginals": marginals, "error": error, "vector": vector})  # noqa: B023
            if checkpoint.is_due:
                checkpoint.write()
    floor = 0.0 if problem.watch else _CUT_SHORT * (len(intervals) + _changes(problem))
    return Solution(
        np.array(marginals),
        error,
        lambda index: DenseState(space, problem.lumped_vector(vectors[index]), error, floor),
        {"configurations": problem.terms.space.d**space.n},
        stopped_short(problem, len(marginals), clock) or rounding_shortfall(error, options.tol),
    )


def rounding_shortfall(error: float, tol: float) -> str | None:
    return f"Rounding errors may reach {error:.1e}, above tol={tol:g}. Raise tol." if error > tol else None


def refuse_if_not_exact(problem: Problem, intervals: Floats, options: Options) -> None:
    """Raise InputError unless a dense vector can be evolved over all these intervals."""
    terms, space = problem.terms, problem.terms.space
    check_configurations(space, REMEDY)
    copies = 32 if _follows_functions(problem) else 8
    require_memory(8.0 * copies * space.d**space.n, f"The exact solution for {space.n} nodes", REMEDY)
    if (jumps := terms.rate_scale * intervals.sum()) > _MOST_JUMPS:
        raise InputError(
            f"By time {intervals.sum():g} the fastest node may change {jumps:.0e} times, and rounding would spoil "
            "the answer. Ask for an earlier time, or check the rates and their unit."
        )
    if options.time_limit is None and (seconds := exact_seconds(problem, intervals)) > DEFAULT_TIME_LIMIT:
        raise TooCostly(f"The exact solution would take about {duration(seconds)}. Give a time_limit to try anyway.")


def exact_fits(problem: Problem, intervals: Floats, seconds: float) -> bool:
    """Whether the exact solver can be expected to finish in this time."""
    return exact_seconds_or_inf(problem, intervals) < seconds


def exact_seconds_or_inf(problem: Problem, intervals: Floats) -> float:
    """inf if it would refuse whatever the time limit."""
    try:
        refuse_if_not_exact(problem, intervals, Options(time_limit=np.inf))
    except InputError:
        return np.inf
    return exact_seconds(problem, intervals)


def exact_seconds(problem: Problem, intervals: Floats) -> float:
    """A rough forecast of the running time."""
    terms, size = problem.terms, problem.terms.space.d**problem.terms.space.n
    means = (terms.own_rates.sum() + terms.coupling.sum() / 3) * intervals
    entries = size * (4 + sum(len(term.rates) / terms.space.d ** len(term.before) for term in terms.all))
    series = (means + 10 * np.sqrt(means) + 10) * (1e-5 + 1e-9 * entries)
    if problem.timing is None:
        return float(np.minimum(series, squaring_seconds(size)).sum())
    stretches = _changes(problem) * intervals.sum() / problem.timing.horizon
    lasting = size * (4 + terms.space.n) if problem.timing.recordings else entries
    return float(series.sum() + stretches * (5e-4 + 1e-8 * lasting)) * (100 if _follows_functions(problem) else 1)


def _changes(problem: Problem) -> int:
    return 0 if problem.timing is None else problem.timing.changes


def _follows_functions(problem: Problem) -> bool:
    return problem.timing is not None and any(each.shapes[:, 1:].any() for each in problem.timing.curves.values())


def propagator_for(problem: Problem, clock: Clock, *, relative: bool, transposed: bool = False) -> Propagator | Flow:
    if problem.timing is None:
        return Propagator(problem.terms, REMEDY, clock, relative=relative, transposed=transposed)
    return Flow(problem.terms, problem.timing, clock, relative=relative, transposed=transposed)


def _vectors(
    problem: Problem, clock: Clock, done: int = 0, last: Floats | None = None
) -> Iterator[tuple[Floats, float]]:
    """The distribution at each output time after those `done`, with the error that its interval adds."""
    propagator = propagator_for(problem, clock, relative=problem.watch is not None)
    vector = problem.start.state.to_dense().ravel() if last is None else last
    clock.begin("exact solution", float(problem.times[-1]))
    for begin, end in itertools.pairwise([0.0, *problem.times.tolist()][done:]):
        vector = propagator.apply(vector, end - begin, begin)
        yield vector, propagator.rounding(end - begin, begin)
