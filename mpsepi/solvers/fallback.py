"""A rough answer for a run whose budget ended before any trial did: every node on its own, as at bond dimension 1."""

import functools
import math
from typing import Any

import numpy as np

from mpsepi.accuracy import UNCHECKED
from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats, Ints
from mpsepi.model.labels import Space
from mpsepi.runs.problem import Problem
from mpsepi.runs.run import Solution, unchecked
from mpsepi.runs.timeline import Timeline
from mpsepi.state.base import State
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.system.deadline import is_past_deadline

_WORK = 4e6  # Steps times terms: a fraction of a second.
_FEWEST_STEPS, _MOST_STEPS = 4, 1000


def rough_solution(
    problem: Problem, marginals: Floats, source: str, reason: str | None, diagnostics: dict[str, Any] | None
) -> Solution:
    order = np.arange(problem.space.n) if problem.order is None else problem.order
    states = functools.partial(_independent_state, problem.space, order, marginals)
    return Solution(
        marginals,
        unchecked(source, reason),
        states,
        diagnostics_without_bonds(*marginals.shape[:2]) | (diagnostics or {}),
    )


def _independent_state(space: Space, order: Ints, marginals: Floats, output: int) -> State:
    return State(space, MPSStorage.of_product(marginals[output], order), UNCHECKED)


def diagnostics_without_bonds(times: int, n: int) -> dict[str, Any]:
    return {
        "bonds": (("time", "cut"), np.ones((times, n - 1), dtype=np.int64)),
        "discarded_weight": ("time", np.zeros(times)),
        "dropped_probability": 0.0,
        "total_probability": ("time", np.ones(times)),
        "leaked_probability": ("time", np.zeros(times)),
        "steps": ("time", np.zeros(times, dtype=np.int64)),
        "max_bond": 1,
    }


def diagnostics_without_trials(bonds: Ints) -> dict[str, Any]:
    """All those of an MPS with these `bonds[time, cut]`, for an answer that needed no steps and no truncation."""
    return diagnostics_without_bonds(len(bonds), 1) | {
        "bonds": (("time", "cut"), bonds),
        "max_bond": int(bonds.max(initial=0 if bonds.size else 1)),
        **dict.fromkeys(("cutoff", "step_error", "truncation_error"), 0.0),
        **dict.fromkeys(("passes", "diverged_passes"), 0),
        **{f"attempt_{name}": ("attempt", np.zeros(0)) for name in ("bond", "steps", "error")},
    }


def mean_field_filter(problem: Problem, timeline: Timeline) -> tuple[Floats, float]:
    """The filtered marginals at the outputs, and the log-likelihood. Groups are scored, but not conditioned on."""
    p, rows, log_likelihood = problem.start.state.storage.marginals(), [], timeline.log_scale
    reports = np.bincount(timeline.outputs, minlength=len(timeline.times))
    for stop, steps in enumerate(mean_field_steps(problem.terms, timeline.times)):
        p = mean_field_after(problem.terms, p, *steps)
        if evidence := timeline.evidence[stop]:
            p, weighed = p.copy(), np.maximum(p[evidence.nodes], 1e-300) * evidence.weights
            p[evidence.nodes] = weighed / weighed.sum(axis=1, keepdims=True)
            log_likelihood += float(np.log(weighed.sum(axis=1)).sum())
        for group in evidence.groups:
            chances = np.clip(p[list(group.nodes)] @ group.mask, 0, 1)
            counts = functools.reduce(np.convolve, np.column_stack([1 - chances, chances]))
            log_likelihood += float(np.log(max(counts @ group.weights, 1e-300)))
        rows += [p] * reports[stop]
    return problem.lumped(np.array(rows).reshape(-1, *p.shape)), log_likelihood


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
