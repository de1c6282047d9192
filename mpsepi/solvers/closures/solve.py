"""method="mean-field", "pair" and "homogeneous": a closure's marginals, which have no error estimate."""

import contextlib
import functools
import itertools
from collections.abc import Callable

import numpy as np

from mpsepi.accuracy import NO_CLAIM
from mpsepi.errors import InputError, counted, setting
from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats, require_memory
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.method import Job
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem
from mpsepi.runs.run import Solution, stopped_short
from mpsepi.runs.transitions import Transitions
from mpsepi.solvers.closures.integrate import Integrator
from mpsepi.solvers.closures.mean_field import MeanField, well_mixed
from mpsepi.solvers.closures.pair import PairClosure, edges_of
from mpsepi.solvers.closures.start import pair_tables
from mpsepi.solvers.closures.transitions import integrated_flow
from mpsepi.solvers.closures.varying import Closure, VaryingIntegrator

_MOST_JUMPS = 1e12
_BYTES_AN_UNKNOWN = 600


class ClosureJob(Job):
    def solve(self) -> Solution:
        try:
            return solve_closure(self.question.problem, self.options, self.clock)
        except OutOfTime:
            advice = (
                f"The run reached no output time. Its result is a rough mean field, not the closure. {self.clock.late}"
            )
            return Solution(self.question.rough(None).marginals, NO_CLAIM.advised(advice), None)


def solve_closure(problem: Problem, options: Options, clock: Clock) -> Solution:
    """Raises OutOfTime if no output time is reached."""
    _refuse_if_too_long(problem.terms, problem.times[-1])
    clock.begin(f"the {options.method} closure", float(problem.times[-1]))
    closure, start = _CLOSURES[options.method](problem, problem.start.state.storage.marginals().T, clock)
    space, rows = problem.terms.space, []
    integrator = (
        Integrator(closure(problem.terms), start, options.tol, clock)
        if problem.timing is None
        else VaryingIntegrator(closure, problem.timing, start, options.tol, clock)
    )
    with contextlib.suppress(OutOfTime):
        for table in integrator.at(problem.times):
            rows.append(problem.lumped(np.broadcast_to(table.T, (space.n, space.d))))
    counts = {name: getattr(integrator, name) for name in ("steps", "implicit_steps", "evaluations")}
    accuracy = NO_CLAIM.advised(stopped_short(problem, len(rows), clock))
    counter = functools.partial(_transitions, problem, options, problem.times[: len(rows)])
    return Solution(np.array(rows), accuracy, None, {"equations": len(start), **counts}, transitions=counter)


def _transitions(
    problem: Problem, options: Options, times: Floats, before: int, after: int, clock: Clock
) -> Transitions:
    clock.begin(f"the flows of the {options.method} closure", float(times[-1]))
    closure, start = _CLOSURES[options.method](problem, problem.start.state.storage.marginals().T, clock)
    parents = np.arange(problem.terms.space.d) if problem.lumping is None else problem.lumping.parents
    moves = {
        (a, b) for a, b in itertools.permutations(range(len(parents)), 2) if (parents[a], parents[b]) == (before, after)
    }
    if problem.timing is None:
        equations = closure(problem.terms)
        numbers = [k for k, move in enumerate(equations.moves) if move in moves]
        counts = integrated_flow(equations, Integrator(equations, start, options.tol, clock), numbers, times)
    else:
        integrator = VaryingIntegrator(closure, problem.timing, start, options.tol, clock)
        counts = np.array([made for _, made in integrator.with_flows(times, moves)])
    shape = len(times), problem.space.n
    return Transitions(np.broadcast_to(counts, shape).copy(), np.full(shape, np.inf), "none")


def _pair(problem: Problem, table: Floats, clock: Clock) -> tuple[Closure, Floats]:
    terms = problem.terms
    edges = edges_of(terms)
    size = _BYTES_AN_UNKNOWN * (table.size + len(edges) * terms.space.d**2)
    require_memory(
        size, f"The pair closure on {counted(len(edges), 'edge')}", f"Use {setting('method', 'mean-field')}."
    )
    return functools.partial(PairClosure, edges=edges), np.append(table, pair_tables(problem, edges, clock))


_CLOSURES: dict[str, Callable[[Problem, Floats, Clock], tuple[Closure, Floats]]] = {
    "mean-field": lambda problem, table, _: (MeanField, table.ravel()),
    "homogeneous": lambda problem, table, _: (lambda terms: MeanField(well_mixed(terms)), table.mean(axis=1)),
    "pair": _pair,
}


def _refuse_if_too_long(terms: Terms, time: float) -> None:
    if (jumps := terms.rate_scale * time) > _MOST_JUMPS:
        raise InputError(
            f"The fastest rate times the last time, {time:g}, is {jumps:.0e}, and rounding would spoil a closure "
            f"beyond {_MOST_JUMPS:.0e}. Ask for an earlier time, or check the rates and their unit."
        )
