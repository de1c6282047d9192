"""Plain passes, at a fixed step and bond."""

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mpsepi as me
from mpsepi.runs import replay
from tests.oracle import sir_case


def test_one_step_of_si_on_an_edge_is_the_logistic_gate():
    run = me.evolve(me.SI(0.8), nx.path_graph(2), {"I": [0]}, 3, dt=3, max_bond=2)
    assert run.marginals.sel(node=1, compartment="I").item() == pytest.approx(1 - np.exp(-2.4), abs=1e-14)
    assert (run.error, run.converged, run.state(3).error, run.diagnostics.steps.item()) == (None, False, None, 1)


def test_steps_with_far_edges_are_second_order():
    case = sir_case(nx.wheel_graph(6), 0.8, 0.5, [2], [1])
    errors = [
        abs(case.evolve(dt=dt, max_bond=27).state(1).to_dense() - case.joints[0]).max() for dt in (0.1, 0.05, 0.025)
    ]
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 4, rtol=0.03)


def test_bond_one_is_mean_field():
    graph = nx.karate_club_graph()
    rates = 0.1 * nx.to_numpy_array(graph)
    expected = solve_ivp(lambda _, x: (1 - x) * (rates @ x) - x, (0, 2), np.eye(34)[0], rtol=1e-10, atol=1e-12).y[:, -1]
    coarse, fine = (
        me.evolve(me.SIS(0.1, 1), graph, {"I": [0]}, 2, dt=dt, max_bond=1).marginals[0, :, 1] for dt in (0.002, 0.001)
    )
    assert abs(fine - expected).max() < 2e-4
    assert abs(2 * fine - coarse - expected).max() < 1e-6


def test_total_probability_is_kept_without_rescaling():
    run = me.evolve(me.SIRS(1.5, 1, 0.5), nx.ladder_graph(30), {"I": 0.2}, [1, 20], dt=0.05, max_bond=5)
    total = np.ones(1)
    for array in run.state(20)._mps():
        total = total @ array.sum(axis=1)
    assert run.diagnostics.discarded_weight[-1] > 1e-3
    assert abs(total.item() - 1) < 1e-12
    assert abs(run.diagnostics.total_probability - 1).max() < 1e-12


@pytest.mark.slow
def test_plain_svd_loses_the_epidemic_that_the_covariance_rule_keeps():
    problem = me.SIS(2.5, 1), nx.path_graph(200), {"I": 0.1}, 10
    truth = me.evolve(*problem, method="gillespie", tol=0.02, seed=0).marginals
    ours, textbook = (me.evolve(*problem, dt=0.2, max_bond=8, truncation=rule) for rule in ("covariance", "svd"))
    assert abs(ours.marginals - truth).max() < 0.025
    assert abs(textbook.marginals - truth).max() > 0.05
    assert abs(textbook.diagnostics.total_probability.item() - 1) > 0.1
    assert abs(textbook.state(10).marginals() - textbook.marginals[0]).max() < 1e-10


@pytest.mark.parametrize("options", [{"tol": 1e-5}, {"dt": 0.1, "max_bond": 4}, {"method": "exact"}])
def test_states_that_did_not_fit_in_memory_are_recomputed_alike(monkeypatch, options):
    case = sir_case(nx.cycle_graph(5), 1, 1, [0], [0, 0.5, 1, 2])
    kept = case.evolve(**options)
    monkeypatch.setattr(replay, "STATE_MEMORY", 0)
    recomputed = case.evolve(**options)
    for time in (0.5, 1, 0, 2, 0.5):
        np.testing.assert_array_equal(recomputed.state(time).to_dense(), kept.state(time).to_dense())
