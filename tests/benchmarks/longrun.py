"""`make bench-longrun`: a stationary state by sweeps on the MPO, beside relaxation in time. Needs an idle machine."""

import time
import warnings

import networkx as nx
import numpy as np

import mpsepi as me
from mpsepi.solvers.control.levels import BONDS

TOL = 1e-4
CASES = {
    "The Florentine families": (me.SIS(0.6, 1, 0.01), nx.florentine_families_graph()),
    "The karate club": (me.SIS(0.6, 1, 0.01), nx.Graph(nx.karate_club_graph().edges)),
    "A path of 100, τ=2": (me.SIS(2, 1, 0.01), nx.path_graph(100)),
}


def extrapolated(first, second, last):
    """From three even times to the limit, as the slowest mode decays (Aitken's rule)."""
    ratio = np.clip(np.vdot(last - second, second - first) / np.vdot(second - first, second - first), 0, 0.9)
    return last + (last - second) * ratio / (1 - ratio)


def relaxed(model, graph, bond, dt, until):
    times = until * np.array([0.6, 0.8, 1.0])
    coarse, fine = (
        me.evolve(model, graph, {"I": 0.3}, times, dt=h, max_bond=bond).marginals.values for h in (dt, dt / 2)
    )
    return extrapolated(*(4 * fine - coarse) / 3)


def checked_relaxation(model, graph, budget):
    """Its time, and whether it got there. The horizon doubles until two extrapolations agree."""
    began, until = time.perf_counter(), 10
    while (left := budget - (time.perf_counter() - began)) > 0:
        with warnings.catch_warnings(action="ignore", category=me.AccuracyWarning):
            run = me.evolve(model, graph, {"I": 0.3}, until * np.linspace(0.4, 1, 4), tol=TOL, time_limit=left)
        if not run.converged:
            break
        if np.abs(extrapolated(*run.marginals.values[:3]) - extrapolated(*run.marginals.values[1:])).max() < TOL:
            return time.perf_counter() - began, True
        until *= 2
    return time.perf_counter() - began, False


def best_relaxation(model, graph, truth, budget):
    """The time of the first settings that reach TOL, in the order of their cost. The search itself is not counted."""
    settings = [(bond, dt, until) for bond in BONDS[1:7] for dt in (0.4, 0.2, 0.1) for until in (10, 20, 40)]
    closest = np.inf
    for setting in sorted(settings, key=lambda each: each[0] ** 2 * each[2] / each[1]):
        began = time.perf_counter()
        try:
            closest = min(closest, np.abs(relaxed(model, graph, *setting) - truth).max())
        except me.DivergenceError:
            continue
        if closest <= TOL or time.perf_counter() - began > budget:
            break
    return time.perf_counter() - began, closest


def main():
    me.evolve(me.SIS(1, 1), nx.path_graph(4), {"I": 0.3}, 1)  # Compiles.
    print("| case | sweeps | relaxation, checked | ratio | relaxation, with hindsight |\n|---|---|---|---|---|")
    for name, problem in CASES.items():
        truth, began = me.stationary(*problem, tol=TOL / 10).marginals().values, time.perf_counter()
        assert abs(me.stationary(*problem, tol=TOL).marginals() - truth).max() <= TOL
        ours = time.perf_counter() - began
        (theirs, done), (least, error) = checked_relaxation(*problem, 50), best_relaxation(*problem, truth, 3 * ours)
        more, missed = ("" if reached else "over " for reached in (done, error <= TOL))
        print(
            f"| {name} | {ours:.2g} s | {more}{theirs:.2g} s | {more}{theirs / ours:.2g}× | {missed}{least:.2g} s |",
            flush=True,
        )


if __name__ == "__main__":
    main()
