"""Weak far edges are served less often."""

import networkx as nx
import numpy as np
import pytest

from mpsepi.runs.clock import Clock
from mpsepi.runs.options import Options
from mpsepi.runs.problem import pose
from mpsepi.solvers.engine import Resolution
from mpsepi.solvers.evolution import Evolution
from mpsepi.solvers.tebd.discretisation import TEBD
from mpsepi.state.mps.truncation import Truncation
from tests.oracle import sis_case
from tests.shared import seeds


def path_with_weak_chords(seed, n=9):
    random, graph = np.random.default_rng(seed), nx.complete_graph(n)
    for i, j in graph.edges:
        graph[i][j]["weight"] = 1.0 if j == i + 1 else 10 ** random.uniform(-3.5, -1)
    return sis_case(graph, random.uniform(0.8, 2), 1, [0], [random.uniform(2, 3), 5])


def test_periods_save_updates_and_keep_the_second_order():
    case = path_with_weak_chords(0)
    problem = pose(case.model, case.graph, case.start, case.times, "weight", None)
    tebd = TEBD(Evolution(problem), Options())
    assert tebd.multirate.periods == (1, 2, 4, 8) and tebd.updates < 0.7 * TEBD(tebd.question, Options(dt=1)).updates
    coarse, fine = (
        tebd.run(Resolution(tebd.coarsest.astype(int) * factor, Truncation(16, 1e-15)), Clock(None, None)).compared
        - case.marginals
        for factor in (16, 32)
    )
    assert abs(coarse).max() / abs(fine).max() == pytest.approx(4, rel=0.02)
    assert abs(4 * fine - coarse).max() < 0.01 * abs(fine).max()


@pytest.mark.parametrize("seed", seeds(4, 25))
def test_the_error_is_honest_with_weak_far_edges(seed):
    case = path_with_weak_chords(seed)
    for tol in (1e-2, 1e-3, 1e-5):
        run = case.evolve(tol=tol)
        assert abs(run.marginals - case.marginals).max() <= run.error <= tol
