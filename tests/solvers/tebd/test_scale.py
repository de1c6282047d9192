"""Large networks: what is never reached, and work that comes in parts."""

import networkx as nx
import numpy as np
import pytest
from scipy import special, stats

import mpsepi as me
from mpsepi.generator.trotter import gates
from mpsepi.state.mps import algebra, working
from mpsepi.state.mps.storage import MPSStorage
from tests.benchmarks.cases import cayley_tree
from tests.oracle import random_case


def test_a_region_that_is_not_reached_stays_exactly_as_it_was():
    n = 5000
    run = me.evolve(me.SI(1), nx.path_graph(n), {"I": [n // 2]}, 2, tol=1e-5)
    distances, state = abs(np.arange(n) - n // 2), run.state(2)
    assert abs(run.marginals[0, :, 1] - stats.poisson.sf(distances - 1, 2)).max() <= run.error
    assert not run.marginals[0, distances > 1500, 1].any()
    assert np.count_nonzero(np.array(state.bond_dimensions) > 1) < 100
    assert abs(state.marginals() - run.marginals[0]).max() < 1e-12
    assert state.probability({n // 2 + 2: "I", n // 2 + 3: "S"}) == pytest.approx(stats.poisson.pmf(2, 2), abs=1e-5)


@pytest.mark.parametrize("differing", [[], [0], [5], [2], [1, 4]])
def test_a_combination_is_right_wherever_its_parts_differ(differing):
    first = [np.array([0.25, 0.75]).reshape(1, 2, 1)] * 6
    second = [np.array([0.5, 0.5]).reshape(1, 2, 1) if site in differing else first[0] for site in range(6)]
    both = working.combined([-0.5, 1.5], [first, second], working.Truncation(8, 1e-15))
    expected = 1.5 * algebra.contracted(second) - 0.5 * algebra.contracted(first)
    np.testing.assert_allclose(algebra.contracted(both), expected, atol=1e-15)


def test_negative_mass_counts_independent_nodes_and_linked_ones():
    alone, pair = np.array([-0.1, 1.1]), np.array([[0.7, -0.2], [-0.2, 0.7]])
    train = [*[2 * alone.reshape(1, 2, 1)] * 18, np.eye(2)[None] / 2**18, pair[:, :, None]]
    assert MPSStorage(np.arange(20), train).negative_mass() == pytest.approx((1.2**18 * 1.8 - 1) / 2)


@pytest.mark.parametrize("seed", range(4))
def test_work_cut_into_tiny_calls_gives_the_same(monkeypatch, seed):
    case = random_case(seed)
    whole = case.evolve().state(case.times[-1]).to_dense()
    for module, name in ((working, "_WORK_A_CALL"), (working, "_SITES_A_CALL"), (gates, "_GATES_A_CALL")):
        monkeypatch.setattr(module, name, 2)
    np.testing.assert_array_equal(case.evolve().state(case.times[-1]).to_dense(), whole)


@pytest.mark.slow
def test_si_fills_the_cayley_tree_of_1534_by_the_gamma_law():
    tree = cayley_tree(9)
    depths = nx.shortest_path_length(tree, 0)
    run = me.evolve(me.SI(1), tree, {"I": [0]}, 10)
    expected = special.gammainc([depths[node] for node in tree][1:], 10)
    assert len(tree) == 1534 and abs(run.marginals[0, 1:, 1] - expected).max() <= run.error <= 1e-3
    assert abs(run.state(10).marginals() - run.marginals[0]).max() < 1e-9
