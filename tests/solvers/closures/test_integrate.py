import contextvars

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import mpsepi as me
from mpsepi.errors import SPELLING, DivergenceError
from mpsepi.solvers.closures.stiff import KrylovSolver
from tests.oracle import Case, random_case, sir_case
from tests.solvers.closures.oracle import ORACLES, mean_field

SPREAD, RECOVERY = (("I", "S"), ("I", "I"), 1.0), (("I",), ("S",), 1.0)


def test_a_fleeting_latent_stage_takes_few_steps_and_changes_nothing():
    case = sir_case(nx.balanced_tree(2, 1), 2, 1, [1], [1, 3])
    run = me.evolve(me.SEIR(2, 1e9, 1), case.graph, case.start, case.times, method="pair")
    np.testing.assert_allclose(run.marginals.drop_sel(compartment="E"), case.marginals, atol=1e-6)
    assert run.diagnostics.implicit_steps > 0 and run.diagnostics.evaluations < 10_000


def test_the_pair_closure_stays_exact_on_a_tree_with_one_very_heavy_edge():
    case = sir_case(nx.Graph([(0, 1), (1, 2, {"weight": 1e7}), (2, 3)]), 2, 1, [0], [2])
    joint = (expm(case.generator.toarray() * 2) @ case.start_vector).reshape(case.shape)
    run = case.evolve(method="pair")
    np.testing.assert_allclose(run.marginals[0, 3], joint.sum(axis=(0, 1, 2)), atol=1e-6)
    assert run.diagnostics.evaluations < 10_000


def test_a_slow_change_that_fast_edges_share_is_not_missed():
    case = Case(["S", "I"], [SPREAD, RECOVERY, (("I", "S"), ("S", "I"), 1e7)], nx.path_graph(4), {"I": {0: 1}}, [1, 4])
    run = case.evolve(method="mean-field")
    np.testing.assert_allclose(run.marginals, mean_field(case), atol=1e-6)
    assert run.diagnostics.evaluations < 10_000


@pytest.mark.parametrize(("method", "level"), [("mean-field", 2 / 3), ("pair", 0.6)])
def test_sis_on_a_regular_network_settles_at_the_known_level(method, level):
    """With degree k and r = τ/γ, these are 1 − 1/(kr), and 1 − (k − 1)/(k(k − 1)r − 1)."""
    run = me.evolve(me.SIS(1, 1), nx.petersen_graph(), {"I": [0]}, 1e10, method=method)
    np.testing.assert_allclose(run.marginals.sel(compartment="I"), level, atol=1e-7)
    assert run.diagnostics.evaluations < 10_000


def test_a_second_wave_from_a_deep_trough_comes_on_time():
    def in_logarithms(_, y):
        susceptible, infected = y[0], np.exp(y[1])
        return 0.003 * (1 - susceptible - infected) - 2 * susceptible * infected, 2 * susceptible - 1

    times = np.linspace(0, 400, 101)
    expected = solve_ivp(in_logarithms, (0, 400), [0.99, np.log(0.01)], t_eval=times, rtol=1e-11, atol=1e-11).y
    run = me.evolve(me.SIRS(2, 1, 0.003), nx.path_graph(2), {"I": 0.01}, times, method="homogeneous")
    assert expected[1].min() < np.log(1e-9) and np.diff(expected[0][20:]).min() < -0.01
    np.testing.assert_allclose(run.marginals[:, 0, 0], expected[0], atol=1e-5)


def test_a_fading_outbreak_keeps_its_relative_accuracy():
    times = np.array([20, 60])
    run = me.evolve(me.SIS(1, 2), nx.path_graph(2), {"I": 0.5}, times, method="mean-field")
    np.testing.assert_allclose(run.marginals[:, 0, 1], 1 / (3 * np.exp(times) - 1), rtol=1e-6)


def test_a_wave_through_a_very_weak_link_comes_on_time():
    """Once the source's side is infected, the far pair grows from 1e-20 as it would alone: at the rate τ."""
    graph = nx.DiGraph([(0, 1, {"weight": 1e-20}), (1, 2), (2, 1)])
    run = me.evolve(me.SI(1), graph, {"I": [0]}, np.log(2e20), method="mean-field")
    np.testing.assert_allclose(run.marginals[0, 1:], 0.5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ORACLES)
@pytest.mark.parametrize("seed", range(12))
def test_any_diagram_with_one_very_fast_reaction_follows_the_definition(method, seed):
    case = random_case(seed, 32)
    before, after, _ = case.rules[0]
    case.rules[0] = before, after, 10.0 ** (3 + seed % 4)
    np.testing.assert_allclose(case.evolve(method=method).marginals, ORACLES[method](case), atol=1e-6)


@pytest.mark.slow
def test_the_pair_closure_is_exact_on_a_star_of_100_000():
    """A leaf is reached if the hub transmits before it recovers."""
    run = me.evolve(me.SIR(1, 1), nx.star_graph(100_000), {"I": [0]}, 1, method="pair")
    np.testing.assert_allclose(run.marginals[0, 1:, 0], 1 - (1 - np.exp(-2)) / 2, atol=1e-7)


def test_a_failed_step_names_tol_as_the_user_writes_it(monkeypatch):
    monkeypatch.setattr(KrylovSolver, "__call__", lambda *_: None)
    command = contextvars.copy_context()
    command.run(SPELLING.set, "flags")
    with pytest.raises(DivergenceError, match="Raise --tol, or"):
        command.run(me.evolve, me.SEIR(2, 1e9, 1), nx.path_graph(3), {"I": [0]}, 1, method="pair")


def test_rates_and_times_beyond_rounding_are_refused():
    with pytest.raises(me.InputError, match="rounding would spoil"):
        me.evolve(me.SIS(1, 1), nx.path_graph(3), {"I": [0]}, 1e20, method="pair")
