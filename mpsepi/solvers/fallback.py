"""A rough answer for a run whose budget ended before any pass did: every node on its own, as at bond 1."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats
from mpsepi.runs.problem import Problem
from mpsepi.runs.run import NO_ESTIMATE, Solution, unchecked
from mpsepi.state.mps.storage import MPSState
from mpsepi.system.deadline import is_past_deadline

_WORK = 4e6  # Steps times terms: a fraction of a second.
_FEWEST_STEPS, _MOST_STEPS = 4, 1000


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
    for steps in mean_field_steps(problem.terms, problem.times):
        rows.append(p := mean_field_after(problem.terms, p, *steps))
    return np.array(rows)


def mean_field_steps(terms: Terms, times: Floats) -> list[tuple[int, float]]:
    """Their number and length in each interval. If one in each is too much work, the nearest step stands for a time."""
    affordable = 0.0 if is_past_deadline() else _WORK / (5 * terms.space.n + sum(len(term.rates) for term in terms.all))
    intervals, steps = np.diff(times, prepend=0), int(np.clip(affordable, _FEWEST_STEPS, _MOST_STEPS))
    dt = times[-1] / steps or 1.0
    if len(times) > max(affordable, _FEWEST_STEPS):
        return [(int(count), dt) for count in np.diff(np.round(times / dt), prepend=0)]
    return [(count := math.ceil(interval / dt), interval / max(count, 1)) for interval in intervals.tolist()]


def mean_field_after(terms: Terms, p: Floats, count: int, dt: float) -> Floats:
    """By implicit Euler steps, which keep probabilities valid at any length."""
    n, d = terms.space.n, terms.space.d
    for _ in range(count):
        generators = np.zeros((n, d, d))
        for term in terms.all:
            for end, (before, after) in enumerate(zip(term.before, term.after, strict=True)):
                partner = p[term.nodes[:, 1 - end], term.before[1 - end]] if len(term.before) == 2 else 1.0
                rates = np.minimum(np.bincount(term.nodes[:, end], term.rates * partner, n) * dt, 1e9)
                generators[:, after, before] += rates
                generators[:, before, before] -= rates
        p = np.asarray(np.linalg.solve(np.eye(d) - generators, p[:, :, None])[:, :, 0], dtype=float)
    return p
