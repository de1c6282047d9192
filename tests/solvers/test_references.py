"""The exact solver and the sampler."""

import networkx as nx
import numpy as np
import pytest
from scipy import special

import mpsepi as me
from tests.oracle import random_case, sir_case, sis_case


@pytest.mark.parametrize("seed", range(30))
def test_the_exact_solver_is_the_matrix_exponential(seed):
    case = random_case(seed)
    run = case.evolve(method="exact")
    assert run.converged and run.error < 1e-11
    assert abs(run.marginals - case.marginals).max() < 1e-12
    assert abs(run.state(case.times[-1]).to_dense() - case.joints[-1]).max() < 1e-12


def test_the_exact_solver_holds_across_cache_blocks():
    case = sir_case(nx.gnm_random_graph(9, 14, seed=1), 0.9, 0.6, [3], [1])
    assert abs(case.evolve(method="exact").state(1).to_dense() - case.joints[0]).max() < 1e-13


@pytest.mark.parametrize("size", [18, pytest.param(24, marks=pytest.mark.slow)])
def test_the_exact_solver_follows_the_gamma_law_on_a_long_path(size):
    run = me.evolve(me.SI(1), nx.path_graph(size), {"I": [0]}, 1.5, method="exact")
    np.testing.assert_allclose(run.marginals[0, 1:, 1], special.gammainc(np.arange(1, size), 1.5), atol=1e-13)


def test_the_exact_solver_copes_with_rates_a_billion_apart():
    run = me.evolve(me.SIS(1, {0: 1e-3, 1: 1e6}), nx.empty_graph(2), {"I": 1.0}, 1000, method="exact")
    assert abs(run.marginals[0, :, 1] - [np.exp(-1), 0]).max() <= run.error < 1e-5


@pytest.mark.parametrize(
    ("model", "size", "words"), [(me.SI(1), 25, r"2\^25"), (me.SIR(1, 1), 10**4, r"3\^10000.*15 nodes")]
)
def test_an_exact_run_too_large_is_refused(model, size, words):
    with pytest.raises(me.InputError, match=words + '.*method="mps"'):
        me.evolve(model, nx.path_graph(size), {"I": [0]}, 1, method="exact")


def test_an_exact_run_out_of_time_keeps_the_times_that_it_reached():
    with pytest.warns(me.AccuracyWarning, match="before time 1e"):
        run = me.evolve(me.SIS(2, 1), nx.cycle_graph(14), {"I": [0]}, [0, 1e9], method="exact", time_limit=0.5)
    assert not run.converged and run.times.tolist() == [0]


@pytest.mark.parametrize("seed", range(30))
def test_the_sampler_is_within_its_stated_error_for_any_diagram(seed):
    case = random_case(seed, 256)
    run = case.evolve(method="gillespie", tol=0.01, seed=seed)
    assert run.converged
    assert abs(run.marginals - case.marginals).max() <= run.error <= 0.01


def test_standard_errors_are_the_spread_between_seeds():
    case = sis_case(nx.cycle_graph(5), 1, 1, [0], [1])
    runs = [case.evolve(method="gillespie", runs=500, seed=seed, tol=0.5) for seed in range(150)]
    scores = [((run.marginals - case.marginals) / run.standard_error).values[..., 1] for run in runs]
    assert np.std(scores) == pytest.approx(1, abs=0.1)
    assert runs[0].marginals.equals(case.evolve(method="gillespie", runs=500, seed=0, tol=0.5).marginals)


def test_slow_events_are_right_behind_a_flood_of_idle_proposals():
    graph = nx.Graph([(0, 1, {"weight": 1e9}), (1, 2)])
    run = me.evolve(me.SI(1), graph, {"I": [0]}, [1, 1e9], method="gillespie", tol=0.01, seed=0)
    np.testing.assert_allclose(run.marginals[:, 2, 1], [1 - np.exp(-1), 1], atol=0.01)


def test_too_few_runs_are_not_converged_even_if_all_agree():
    with pytest.warns(me.AccuracyWarning, match="Raise runs"):
        run = me.evolve(me.SI(1e-4), nx.path_graph(2), {"I": [0]}, 1, method="gillespie", runs=100, seed=0)
    assert run.standard_error.max() == 0 and run.error > 0.03 and not run.converged
    assert run.state(1).probability({1: "I"}).error > 0.03


def test_a_hopeless_tolerance_is_refused_or_cut_short_by_the_time_limit():
    problem = me.SIS(1, 1), nx.path_graph(3), {"I": [0]}, 1
    with pytest.raises(me.InputError, match="Raise tol"):
        me.evolve(*problem, method="gillespie", tol=1e-8)
    with pytest.warns(me.AccuracyWarning, match="Raise time_limit"):
        run = me.evolve(*problem, method="gillespie", tol=1e-8, time_limit=0.3, seed=0)
    assert abs(run.marginals - me.evolve(*problem, method="exact").marginals).max() <= run.error
