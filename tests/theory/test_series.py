import itertools
import math

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mpsepi as me
from mpsepi import theory
from tests.oracle import random_case
from tests.theory.reference import cayley_tree, problem_of, si_case, taylor, with_weights

LOOPY = {
    "triangle": nx.cycle_graph(3),
    "complete": nx.complete_graph(7),
    "grid": nx.grid_2d_graph(3, 3),
    "petersen": nx.petersen_graph(),
    "barbell": nx.barbell_graph(3, 2),
    "directed": nx.gnp_random_graph(8, 0.45, seed=3, directed=True),
}


@pytest.mark.parametrize("name", LOOPY)
def test_the_series_has_the_exact_taylor_coefficients_on_weighted_graphs_with_loops(name):
    graph = with_weights(LOOPY[name], 1)
    case = si_case(graph, list(graph)[:1], tau=0.8)
    exact = taylor(case, 9)
    for order in (1, 2, 6, 9):
        ours = theory.subgraph_series(*problem_of(case), order=order).coefficients
        assert list(ours.node.values) == list(graph)
        assert_allclose(ours, exact[: order + 1], rtol=1e-11, atol=1e-40)


@settings(max_examples=30)
@given(st.integers(0, 9999), st.integers(0, 3), st.integers(1, 12))
def test_any_network_has_the_exact_coefficients_and_an_error_within_the_bound(seed, sources, order):
    graph, random = random_case(seed, 128).graph, np.random.default_rng(seed)
    nodes = [list(graph)[k] for k in random.permutation(len(graph))]
    case = si_case(graph, nodes[:sources], [0, 0.01, 0.1, 0.5], {node: random.uniform(0, 2) for node in graph})
    series, exact = theory.subgraph_series(*problem_of(case), order=order, tol=1e100), taylor(case, order)
    assert_allclose(series.coefficients, exact, rtol=1e-10, atol=1e-40)
    assert (abs(series.marginals - case.marginals) <= series.error + 1e-15).all()


@pytest.mark.parametrize("graph", [nx.cycle_graph(12), cayley_tree(3, 3, 5)], ids=["ring", "tree"])
def test_the_bound_is_useful_at_a_high_order_and_covers_cancellation(graph):
    problem = me.SI(1), with_weights(graph, 2, 0.1), {"I": [0]}, [1, 3, 8]
    series = theory.subgraph_series(*problem, order=100, tol=1e100)
    assert (abs(series.marginals - theory.closed_form(*problem)) <= series.error + 1e-15).all()
    assert series.error.sel(time=3) < 1e-6


def test_batches_add_up_to_the_whole(monkeypatch):
    problem = me.SI(0.1), nx.karate_club_graph(), {"I": [0]}, 0.05
    whole = theory.subgraph_series(*problem, order=4)
    monkeypatch.setattr("mpsepi.theory.rules._BATCH", 500)
    for name, values in theory.subgraph_series(*problem, order=4).items():
        assert_allclose(values, whole[name], rtol=1e-10)


def test_diagrams_too_long_for_one_integer_still_merge():
    ring, orders = theory.ring_coefficients(45, size=40), np.arange(1, 46)
    ours = theory.subgraph_series(me.SI(1), nx.cycle_graph(40), {"I": [0]}, 0, order=45).coefficients
    chains = ring.chain.sel(length=21).values / np.array([math.factorial(n) for n in orders], dtype=object)
    assert_allclose(ours.sel(node=20, order=orders[:39]), chains[:39].astype(float), rtol=1e-12)


def test_the_unit_of_time_does_not_matter():
    usual, tiny = (
        theory.subgraph_series(me.SI(tau), nx.complete_graph(4), {"I": [0]}, 0.1 / tau, order=8) for tau in (1, 1e-90)
    )
    assert_allclose(tiny.marginals, usual.marginals)
    assert_allclose(tiny.error, usual.error)


def test_one_very_fast_edge_does_not_hide_the_slow_terms():
    path = nx.path_graph(12)
    path[10][11]["weight"] = 1e45
    ours = theory.subgraph_series(me.SI(1), path, {"I": [0]}, 0, order=8).coefficients
    assert ours.sel(order=8, node=8) == pytest.approx(1 / math.factorial(8))


def test_a_late_time_warns_and_is_not_clipped():
    with pytest.warns(me.AccuracyWarning, match="At time 3 the series of order 6"):
        series = theory.subgraph_series(me.SI(1), nx.complete_graph(5), {"I": [0]}, [0.01, 3], order=6)
    assert series.error.sel(time=3) > series.marginals.max() > 1


@pytest.mark.parametrize(
    ("model", "graph", "initial", "time", "order", "message"),
    [
        (me.SIS(1, 1), nx.path_graph(3), {"I": [0]}, 0, 3, "is for SI"),
        (me.SI(1), nx.path_graph(3), {"I": 0.1}, 0, 3, "for certain"),
        (me.SI(1), nx.path_graph(3), {"I": [0]}, 0, 0, "order is 0"),
        (me.SI(1), nx.path_graph(3), {"I": [0]}, 0, 1000, "order is 1000"),
        (me.SI(1e90), nx.path_graph(3), {"I": [0]}, 0, 6, "shorter unit"),
        (me.SI(1), nx.path_graph(3), {"I": [0]}, 1e90, 6, "earlier times"),
        (me.SI(1), nx.complete_graph(100), {"I": [0]}, 0, 12, "order is 12, and on this network"),
    ],
)
def test_bad_input_is_refused(model, graph, initial, time, order, message):
    with pytest.raises(me.InputError, match=message):
        theory.subgraph_series(model, graph, initial, time, order=order)


def test_the_diagrams_of_third_order_are_as_printed():
    printed = [
        (1, [(0, 1), (0, 2), (0, 3)]),
        (3, [(0, 1), (0, 2), (1, 3)]),
        (1, [(0, 1), (1, 2), (1, 3)]),
        (1, [(0, 1), (1, 2), (2, 3)]),
        (-3, [(0, 1), (0, 2), (0, 2)]),
        (-1, [(0, 1), (0, 1), (1, 2)]),
        (-1, [(0, 1), (1, 2), (1, 2)]),
        (-3, [(0, 1), (0, 2), (1, 2)]),
        (1, [(0, 1)] * 3),
    ]
    ours = [
        (
            d.graph["coefficient"],
            nx.MultiDiGraph([(a, b) for a, b, power in d.edges(data="power") for _ in range(power)]),
        )
        for d in theory.subgraph_diagrams(3)
    ]
    assert len(ours) == len(printed)
    for coefficient, edges in printed:
        assert [c for c, shape in ours if nx.is_isomorphic(shape, nx.MultiDiGraph(edges))] == [coefficient]


@pytest.mark.parametrize("order", [0, 2, 4, 6])
def test_the_diagrams_add_up_to_the_whole_state(order):
    case = si_case(with_weights(nx.complete_graph(5, nx.DiGraph), 4), [0])
    weights, vectors = nx.to_numpy_array(case.graph), {"white": np.array([0, 1]), "blue": np.array([-1, 1])}
    state = np.zeros(case.shape)
    for diagram in theory.subgraph_diagrams(order):
        for others in itertools.permutations(range(1, 5), len(diagram) - 1):
            place, factors = (0, *others), [np.array([1, 0])] * 5
            for node, colour in diagram.nodes(data="colour"):
                factors[place[node]] = vectors[colour]
            value = math.prod(weights[place[a], place[b]] ** power for a, b, power in diagram.edges(data="power"))
            state += diagram.graph["coefficient"] * value * math.prod(np.ix_(*factors))
    exact = np.linalg.matrix_power(case.generator.toarray(), order) @ case.start_vector
    assert_allclose(state.ravel(), exact, atol=1e-12 * abs(exact).max())


def test_too_many_diagrams_are_refused():
    with pytest.raises(me.InputError, match="Give 8 or less"):
        theory.subgraph_diagrams(12)
