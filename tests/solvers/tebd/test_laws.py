"""Error control beyond dense sizes, against exact laws and the sampler."""

import networkx as nx
import pytest
from scipy import special

import mpsepi as me

slow = pytest.mark.slow


def gap(run, values, expected):
    """Printed too, for the manual's table: `pytest -m slow -rP`."""
    worst = float(abs(values - expected).max())
    print(f"off by {worst:.1e}, estimated {run.error:.1e}, at bond {run.diagnostics.max_bond.item()}")
    return worst


@pytest.mark.parametrize(
    ("tree", "times"),
    [
        (nx.balanced_tree(2, 7), [1, 3]),
        pytest.param(nx.balanced_tree(2, 7), [2, 5], marks=slow),
        pytest.param(nx.balanced_tree(3, 5), [1, 3, 6], marks=slow),
        pytest.param(nx.random_labeled_tree(300, seed=1), [2, 6, 12], marks=slow),
    ],
)
def test_si_on_a_tree_follows_the_gamma_law(tree, times):
    depth = nx.shortest_path_length(tree, 0)
    expected = [[special.gammainc(depth[node], time) if node else 1 for node in tree] for time in times]
    run = me.evolve(me.SI(1), tree, {"I": [0]}, times, tol=1e-4)
    assert gap(run, run.marginals.sel(compartment="I"), expected) <= run.error <= 1e-4


@pytest.mark.parametrize(("tau", "time"), [(0.8, 1.5), pytest.param(1, 5, marks=slow)])
def test_sis_on_a_ladder_is_self_dual(tau, time):
    model, ladder = me.SIS(tau, 1), nx.ladder_graph(150)
    from_all = me.evolve(model, ladder, {"I": 1.0}, time, tol=1e-4)
    assert from_all.converged
    for node in (0, 75):
        alone = me.evolve(model, ladder, {"I": [node]}, time, tol=1e-4)
        survival = 1 - alone.state(time).probability(dict.fromkeys(ladder, "S"))
        assert gap(alone, from_all.marginals.sel(node=node, compartment="I"), survival) <= 1e-4


@pytest.mark.parametrize(
    ("tau", "size", "initial", "time", "tol", "noise"),
    [
        pytest.param(2.5, 200, {"I": 0.1}, 10, 1e-3, 0.02, id="chain-quick"),
        pytest.param(2.5, 200, {"I": 0.1}, 10, 1e-4, 4e-3, id="chain", marks=slow),
        pytest.param(3, 301, {"I": [150]}, 80, 1e-3, 0.012, id="single-source", marks=slow),
    ],
)
def test_sis_on_a_long_path_agrees_with_the_sampler(tau, size, initial, time, tol, noise):
    problem = me.SIS(tau, 1), nx.path_graph(size), initial, time
    run, sampled = me.evolve(*problem, tol=tol), me.evolve(*problem, method="gillespie", tol=noise, seed=1)
    assert run.converged
    assert gap(run, run.marginals, sampled.marginals) <= run.error + sampled.error
    assert abs(run.diagnostics.total_probability - 1).max() < 1e-12


@slow
def test_a_single_source_fills_a_long_path_at_a_small_bond():
    """Without the cap, the outbreak's own correlations crowd out the rest and the error is above 0.1."""
    problem = me.SIS(3, 1), nx.path_graph(301), {"I": [150]}, 80
    sampled = me.evolve(*problem, method="gillespie", tol=0.04, seed=1)
    assert abs(me.evolve(*problem, dt=0.2, max_bond=12).marginals - sampled.marginals).max() < 0.05
