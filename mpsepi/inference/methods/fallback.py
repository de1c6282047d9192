"""A rough answer for when no pass has resolved the evidence: a mean-field filter, which only scores groups."""

import functools
from typing import Any

import numpy as np

from mpsepi.inference.posterior import Inference
from mpsepi.runs.problem import Problem
from mpsepi.runs.run import NO_ESTIMATE, Solution, unchecked
from mpsepi.runs.timeline import Timeline
from mpsepi.solvers.fallback import independent_states, mean_field_after, mean_field_steps

UNDERFLOW = "The probability of {} is below 1e-280, which no solver resolves. Check the times and the rates."


def rough_inference(
    problem: Problem, timeline: Timeline, reason: str | None, diagnostics: dict[str, Any] | None = None
) -> Inference:
    p, rows, log_likelihood = problem.start.state._marginals(), [], timeline.log_scale
    for stop, steps in enumerate(mean_field_steps(problem.terms, timeline.times)):
        p, evidence = mean_field_after(problem.terms, p, *steps).copy(), timeline.evidence[stop]
        weighed = np.maximum(p[evidence.nodes], 1e-300) * evidence.weights
        p[evidence.nodes] = weighed / weighed.sum(axis=1, keepdims=True)
        log_likelihood += float(np.log(weighed.sum(axis=1)).sum())
        for group in evidence.groups:
            chances = np.clip(p[list(group.nodes)] @ group.mask, 0, 1)
            counts = functools.reduce(np.convolve, np.column_stack([1 - chances, chances]))
            log_likelihood += float(np.log(max(counts @ group.weights, 1e-300)))
        rows += [p] * np.count_nonzero(timeline.outputs == stop)
    marginals = problem.lumped(np.array(rows).reshape(-1, *p.shape))
    states = independent_states(problem, marginals)
    shortfall = unchecked("a mean-field filter that ignores later evidence and groups", reason)
    solution = Solution(marginals, NO_ESTIMATE, states, diagnostics or {}, shortfall)
    return Inference(solution, marginals.copy(), states, log_likelihood, np.inf)
