"""A rough answer for a run whose budget ended before any pass did: every node on its own, as at bond 1."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats
from mpsepi.solvers.problem import Problem
from mpsepi.solvers.run import NO_ESTIMATE, Solution, unchecked
from mpsepi.state.mps import MPSState

_WORK = 4e6  # Steps times terms: about a second.


def rough_solution(problem: Problem, reason: str | None) -> Solution:
    marginals = problem.lumped(_mean_field(problem))
    states, shortfall = independent_states(problem, marginals), unchecked("mean field", reason)
    return Solution(marginals, NO_ESTIMATE, states, diagnostics_without_bonds(problem), shortfall)


def independent_states(problem: Problem, marginals: Floats) -> Callable[[int], MPSState]:
    space = problem.space
    order = np.arange(space.n) if problem.order is None else problem.order
    return lambda index: MPSState(space, order, list(marginals[index, order][:, None, :, None]), NO_ESTIMATE)


def diagnostics_without_bonds(problem: Problem) -> dict[str, Any]:
    times = len(problem.times)
    return {
        "bonds": (("time", "cut"), np.ones((times, problem.terms.space.n - 1), dtype=np.int64)),
        "discarded_weight": ("time", np.zeros(times)),
        "dropped_probability": 0.0,
        "total_probability": ("time", np.ones(times)),
        "leaked_probability": ("time", np.zeros(times)),
        "steps": ("time", np.zeros(times, dtype=np.int64)),
        "max_bond": 1,
    }


def _mean_field(problem: Problem) -> Floats:
    p, rows = problem.start.state._marginals(), []
    for interval in np.diff(problem.times, prepend=0):
        rows.append(p := mean_field_after(problem.terms, p, interval, problem.times[-1]))
    return np.array(rows)


def mean_field_after(terms: Terms, p: Floats, interval: float, whole: float) -> Floats:
    """By implicit Euler steps, which keep probabilities valid at any length. The `whole` run gets a bounded number."""
    n, d = terms.space.n, terms.space.d
    steps = np.clip(_WORK / (5 * n + sum(len(term.rates) for term in terms.all)), 10, 1000)
    count = int(np.ceil(steps * interval / whole)) if interval else 0
    for _ in range(count):
        generators = np.zeros((n, d, d))
        for term in terms.all:
            for end, (before, after) in enumerate(zip(term.before, term.after, strict=True)):
                partner = p[term.nodes[:, 1 - end], term.before[1 - end]] if len(term.before) == 2 else 1.0
                rates = np.minimum(np.bincount(term.nodes[:, end], term.rates * partner, n) * interval / count, 1e9)
                generators[:, after, before] += rates
                generators[:, before, before] -= rates
        p = np.asarray(np.linalg.solve(np.eye(d) - generators, p[:, :, None])[:, :, 0], dtype=float)
    return p
