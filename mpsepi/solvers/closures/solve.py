"""method="mean-field", "pair" and "homogeneous": a closure's marginals, which have no error estimate."""

import contextlib

import numpy as np

from mpsepi.errors import InputError, counted
from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats, require_memory
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.options import Options
from mpsepi.runs.problem import CLOSURES, Problem
from mpsepi.runs.run import Solution, stopped_short
from mpsepi.solvers.closures.equations import Equations
from mpsepi.solvers.closures.integrate import Integrator
from mpsepi.solvers.closures.mean_field import MeanField, well_mixed
from mpsepi.solvers.closures.pair import PairClosure, edges_of
from mpsepi.solvers.closures.start import pair_tables

_MOST_JUMPS = 1e12
_BYTES_AN_UNKNOWN = 600


def solve_closure(problem: Problem, options: Options, clock: Clock) -> Solution:
    """Raises OutOfTime if no output time is reached."""
    if problem.timing is not None:
        raise InputError(
            f'method="{options.method}" is a closure, which needs rates and a network that stay the same, and no '
            'pulses. Use method="mps" or "gillespie", or the rates and the network of one time.'
        )
    _refuse_if_too_long(problem.terms, problem.times[-1])
    clock.begin(CLOSURES[options.method], float(problem.times[-1]))
    equations, start = _posed(problem, options.method, clock)
    integrator, space, rows = Integrator(equations, start, options.tol, clock), problem.terms.space, []
    with contextlib.suppress(OutOfTime):
        for table in integrator.at(problem.times):
            rows.append(problem.lumped(np.broadcast_to(table.T, (space.n, space.d))))
    counts = {name: getattr(integrator, name) for name in ("steps", "implicit_steps", "evaluations")}
    shortfall = stopped_short(problem, len(rows), clock)
    return Solution(np.array(rows), None, None, {"equations": len(start), **counts}, shortfall)


def _posed(problem: Problem, method: str, clock: Clock) -> tuple[Equations, Floats]:
    terms, table = problem.terms, problem.start.state._marginals().T
    if method == "homogeneous":
        return MeanField(well_mixed(terms)), table.mean(axis=1)
    if method == "mean-field":
        return MeanField(terms), table.ravel()
    edges = edges_of(terms)
    size = _BYTES_AN_UNKNOWN * (table.size + len(edges) * terms.space.d**2)
    require_memory(size, f"The pair closure on {counted(len(edges), 'edge')}", 'Use method="mean-field".')
    return PairClosure(terms, edges), np.append(table, pair_tables(problem, edges, clock))


def _refuse_if_too_long(terms: Terms, time: float) -> None:
    if (jumps := terms.rate_scale * time) > _MOST_JUMPS:
        raise InputError(
            f"The fastest rate times the last time, {time:g}, is {jumps:.0e}, and rounding would spoil a closure "
            f"beyond {_MOST_JUMPS:.0e}. Ask for an earlier time, or check the rates and their unit."
        )
