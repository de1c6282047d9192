"""Networks beyond any dense calculation."""

import itertools

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import mpsepi as me
from tests.inference.oracle import forward_backward
from tests.inference.outbreaks import simulate, source_coverage
from tests.oracle import sir_case

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("n", "count", "times"),
    [(60, 12, [1, 2, 3]), pytest.param(1000, 200, [1, 2, 3], marks=slow), pytest.param(200, 40, None, marks=slow)],
)
def test_nodes_seen_susceptible_cut_an_sir_path_into_pieces_with_exact_answers(n, count, times):
    """`times=None` gives each observation a time of its own."""
    random, graph = np.random.default_rng(0), nx.path_graph(n)
    drawn = np.sort(random.uniform(0, 3, count) if times is None else random.choice(times, count)).tolist()
    *course, last = simulate(graph, 1.5, 1, np.flatnonzero(random.random(n) < 0.1), [*drawn, 3], random)
    gaps = itertools.combinations([node for node in graph if last[node] == "S"], 2)
    pieces = []
    for left, right in gaps:
        if right - left == 6 and last[left + 3] != "S" and (not pieces or left >= pieces[-1][1] + n // 20):
            pieces.append((left, right))
    walls = [(3, node, "S") for piece in pieces for node in piece]
    nodes = [*(left + 3 for left, _ in pieces), *random.choice(n, count).tolist()]
    seen = walls + [
        (drawn[k], node, course[k][node]) for k, node in zip(random.permutation(count), nodes, strict=False)
    ]
    post = me.infer(me.SIR(1.5, 1), graph, {"I": 0.1}, seen[:count], [0, 1.5, 3], tol=1e-4)
    worst = 0.0
    for left, right in pieces:
        case = sir_case(nx.path_graph(range(left, right + 1)), 1.5, 1, [], [0, 1.5, 3])
        case.start = {"I": dict.fromkeys(case.graph, 0.1)}
        truth = forward_backward(case, [each for each in seen[:count] if each[1] in case.graph])
        worst = max(worst, float(abs(post.marginals[:, left : right + 1] - truth.marginals()).max()))
    print(f"{len(pieces)} pieces off by {worst:.1e}. {post.verdict} Bond {post.diagnostics.max_bond.item()}.")
    assert pieces and post.converged and worst <= post.error


@slow
def test_credible_sets_hold_the_true_source_as_often_as_they_say():
    found = source_coverage(rungs=5, outbreaks=200)
    assert stats.binom.cdf(found.hit.sum(), len(found), 0.9) > 0.01
    assert stats.kstest(found.quantile_of_source, "uniform").pvalue > 0.01
