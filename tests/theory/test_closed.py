import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, special

import mpsepi as me
from mpsepi import theory
from tests.theory.reference import precise_wait, problem_of, si_case, with_weights


def weighted_path(rates):
    return sparse.diags_array(np.array(rates, dtype=float), offsets=1)


@settings(max_examples=30)
@given(st.booleans(), st.integers(1, 7), st.sampled_from([0, 1.0]), st.booleans(), st.integers(0, 999))
def test_trees_and_rings_agree_with_the_master_equation(ring, n, spread, directed, seed):
    random = np.random.default_rng(seed)
    graph = nx.cycle_graph(max(n, 3)) if ring else nx.random_labeled_tree(n, seed=seed)
    if directed:
        graph = graph.to_directed()
        graph.remove_edges_from([edge for edge in list(graph.edges) if random.random() < 0.2])
    graph = nx.relabel_nodes(with_weights(graph, seed, spread), {0: "ann", 2: (2, "x")})
    tau = {node: random.uniform(0.5, 2) for node in graph} if spread else 1.3
    case = si_case(graph, [list(graph)[random.integers(len(graph))]], [0, 0.05, 0.9], tau)
    marginals = theory.closed_form(*problem_of(case))
    assert list(marginals.node.values) == list(graph)
    assert_allclose(marginals, case.marginals, atol=1e-13)


def test_what_the_source_cannot_reach_does_not_count():
    graph = nx.DiGraph([(0, 1), (1, 2), (2, 0), (3, 0), (3, 4), (4, 5), (5, 3), (4, 1)])
    case = si_case(graph, [1], [0.7])
    assert_allclose(theory.closed_form(*problem_of(case)), case.marginals, atol=1e-14)


def test_weights_are_read_as_evolve_reads_them():
    graph = nx.MultiGraph([(0, 1, {"hours": 2}), (0, 1, {"hours": 3}), (1, 2, {"weight": 7})])
    for weight in ("hours", "weight", None):
        exact = me.evolve(me.SI(0.3), graph, {"I": [0]}, 1, weight=weight, method="exact").marginals
        assert_allclose(theory.closed_form(me.SI(0.3), graph, {"I": [0]}, 1, weight=weight), exact, atol=1e-13)


@pytest.mark.parametrize(
    ("rates", "times"),
    [
        (1 + 1e-13 * np.arange(12), [1e-20, 1, 12, 600]),
        ([1e12, 1, 1e-12, 3, 1e6], [1e-15, 1e-3, 10, 1e12, 5e14]),
        ([1e90, 1e-90, 2e-90], [1e-80, 1, 1e90]),
        (np.geomspace(1, 300, 40), [1e-3, 2, 500]),
    ],
    ids=["nearly equal", "stiff", "extreme", "deep"],
)
def test_unequal_rates_keep_the_digits_of_both_tails(rates, times):
    last = theory.closed_form(me.SI(1), weighted_path(rates), {"I": [0]}, times).isel(node=-1)
    assert_allclose(last, [precise_wait(rates, time) for time in times], rtol=1e-11)


def test_a_long_weighted_path_follows_the_gamma_law_and_fills_in_the_end():
    rates = np.append(np.ones(1499), 1.1)
    infected = theory.closed_form(me.SI(1), weighted_path(rates), {"I": [0]}, [1000, 1e100]).sel(compartment="I")
    assert_allclose(infected[0, 1:-1], special.gammainc(np.arange(1, 1500), 1000), rtol=1e-10)
    assert (infected[1] == 1).all()


def test_a_large_ring_adds_up_to_its_total():
    size, times = 20_000, [1e-8, 5000, 10_000, 1e50]
    ring = sparse.diags_array([1.0] * 4, offsets=[1, -1, size - 1, 1 - size], shape=(size, size))
    infected = theory.closed_form(me.SI(1), ring, {"I": [17]}, times).sel(compartment="I")
    assert_allclose(infected.sum("node"), theory.ring_infected(1, times, size=size), rtol=1e-13)
    assert infected.sel(time=1e-8, node=20) == pytest.approx(1e-24 / 6, rel=1e-7, abs=0)


@pytest.mark.parametrize(
    ("model", "graph", "initial", "message"),
    [
        (me.SI(1), nx.lollipop_graph(3, 2), {"I": [0]}, "1 loop, and node 2 has 3 neighbours"),
        (me.SIS(1, 1), nx.path_graph(3), {"I": [0]}, 'is for SI, and the model also has "I -> S'),
        (me.SI(1), nx.path_graph(3), {"I": [0, 2]}, "has 2 nodes in I"),
        (me.SI(1), nx.path_graph(3), {}, "has 0 nodes in I"),
        (me.SI(1), nx.path_graph(3), {"I": {0: 1, 2: 1e-20}}, "node 2 does not"),
        (me.SI(1), nx.path_graph(3), me.one_of("I"), "for certain"),
        (me.SIR(1, 0), nx.path_graph(3), {"I": [0], "R": [1]}, "node 1 does not"),
        (me.SI(1), nx.path_graph(3), {"I": ["0"]}, "not in the network"),
        (me.SI(1), weighted_path(np.geomspace(1e-12, 1, 30_000)), {"I": [0]}, "30,000 edges .* would take"),
    ],
)
def test_a_problem_without_a_formula_is_refused(model, graph, initial, message):
    with pytest.raises(me.InputError, match=message):
        theory.closed_form(model, graph, initial, 1e12)
