"""A rough answer for a run whose budget ended before any pass did: every node on its own, as at bond 1."""

import numpy as np

from mpsepi.machine import Floats
from mpsepi.solvers.problem import Problem

_WORK = 4e6  # Steps times terms: about a second.


def rough_marginals(problem: Problem) -> Floats:
    """Mean field by a bounded number of implicit Euler steps, which keep probabilities valid at any length."""
    terms, n, d = problem.terms, problem.terms.space.n, problem.terms.space.d
    steps = np.clip(_WORK / (5 * n + sum(len(term.rates) for term in terms.all)), 10, 1000)
    p, rows = problem.start.state._marginals(), []
    for interval in np.diff(problem.times, prepend=0):
        count = int(np.ceil(steps * interval / problem.times[-1])) if interval else 0
        for _ in range(count):
            generators = np.zeros((n, d, d))
            for term in terms.all:
                for end, (before, after) in enumerate(zip(term.before, term.after, strict=True)):
                    partner = p[term.nodes[:, 1 - end], term.before[1 - end]] if len(term.before) == 2 else 1.0
                    rates = np.minimum(np.bincount(term.nodes[:, end], term.rates * partner, n) * interval / count, 1e9)
                    generators[:, after, before] += rates
                    generators[:, before, before] -= rates
            p = np.asarray(np.linalg.solve(np.eye(d) - generators, p[:, :, None])[:, :, 0], dtype=float)
        rows.append(p)
    return np.array(rows)
