import copy

import networkx as nx
import numpy as np
import pytest
from scipy import linalg, special
from threadpoolctl import threadpool_info

import mpsepi as me
from mpsepi.solvers.control import levels, refinement
from mpsepi.state.mps import working
from tests.oracle import random_case, sis_case
from tests.shared import seeds

CLUB = me.SIS(0.4, 1), nx.Graph(nx.karate_club_graph().edges), {"I": [0]}, [1, 2, 4]


@pytest.mark.parametrize("seed", seeds(20, 65))
def test_a_converged_run_is_within_tol(seed):
    case = random_case(seed)
    for tol in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6):
        run = case.evolve(tol=tol)
        state = run.state(case.times[-1])
        assert run.converged
        assert abs(run.marginals - case.marginals).max() <= run.error <= tol
        assert abs(state.to_dense() - case.joints[-1]).max() <= tol
        assert abs(state.marginals() - run.marginals[-1]).max() < 1e-12


@pytest.mark.parametrize("seed", [10038, 10290, 10571, 10700, 11175])
def test_correlations_below_every_cutoff_are_counted_in_the_error(seed):
    case = random_case(seed)
    run = case.evolve(tol=10.0 ** -(2 + seed % 5))
    assert abs(run.marginals - case.marginals).max() <= run.error


@pytest.mark.filterwarnings("ignore::mpsepi.errors.AccuracyWarning")
@pytest.mark.parametrize(("seed", "max_bond"), [(20165, 8), (20165, 12), (20024, 12), (20058, 20)])
@pytest.mark.slow
def test_two_bonds_that_agree_on_a_wrong_answer_are_not_believed(seed, max_bond):
    case = random_case(seed, 100_000)
    case.times = case.times[:2]
    run = case.evolve(tol=5e-3, max_bond=max_bond)
    assert 5e-3 < abs(run.marginals - case.evolve(method="exact").marginals).max() <= run.error


@pytest.mark.filterwarnings("ignore::mpsepi.errors.AccuracyWarning")
@pytest.mark.parametrize(
    ("problem", "max_bond"),
    [
        ((me.SIR(4.38, 1.68), nx.complete_graph(5), {"I": [0]}, 6), 2),
        ((me.SIS(0.78, 0.05), nx.wheel_graph(8), {"I": [0]}, 3), 2),
        ((me.SIS(1, 0.5), nx.path_graph(6), {"I": [0]}, 2), 3),
    ],
)
def test_the_error_is_honest_under_a_tiny_bond_budget(problem, max_bond):
    run = me.evolve(*problem, tol=0.02, max_bond=max_bond)
    assert abs(run.marginals - me.evolve(*problem, method="exact").marginals).max() <= run.error


@pytest.mark.filterwarnings("ignore::mpsepi.errors.AccuracyWarning")
@pytest.mark.parametrize("seed", seeds(4, 25))
def test_the_error_is_honest_at_every_rung_of_a_dense_outbreak(seed):
    random = np.random.default_rng(seed)
    graph = nx.gnm_random_graph(12, random.integers(15, 40), seed=seed)
    problem = me.SIS(random.uniform(0.3, 2), 1), graph, {"I": [0]}, random.uniform(1, 3)
    truth = me.evolve(*problem, method="exact").marginals
    for max_bond in (4, 8, 12, 20):
        run = me.evolve(*problem, tol=1e-4, max_bond=max_bond)
        assert abs(run.marginals - truth).max() <= run.error


def test_a_start_less_accurate_than_tol_is_not_taken_in_silence():
    problem = me.SIS(1, 0.5), nx.cycle_graph(8)
    rough = me.evolve(*problem, {"I": [0]}, 1, tol=0.1).state(1)
    with pytest.warns(me.AccuracyWarning, match="initial State has an error"):
        me.evolve(*problem, rough, 1, tol=1e-6, method="exact")


@pytest.mark.parametrize("options", [{"method": "exact"}, {"dt": 0.1, "max_bond": 4}])
def test_a_single_pass_that_reaches_no_output_time_still_returns_a_marked_result(options):
    with pytest.warns(me.AccuracyWarning, match="unchecked.*Raise time_limit"):
        run = me.evolve(me.SIS(1, 1), nx.path_graph(12), {"I": [0]}, 1, time_limit=1e-9, **options)
    assert (run.error, run.converged) == (1, False)


def test_pairs_are_right_where_any_bond_has_the_right_marginals():
    """In the voter model, neighbours on a ring agree as often as two random walks have met."""
    n, time = 40, 2
    voter = me.Model(["A + B -> A + A : 1", "B + A -> B + B : 1"], ["A", "B"])
    state = me.evolve(voter, nx.cycle_graph(n), {"B": 0.5}, time, tol=1e-3).state(time)
    gap = 2 * (np.eye(n - 1, k=1) + np.eye(n - 1, k=-1) - 2 * np.eye(n - 1))
    apart = linalg.expm(gap * time).sum(axis=1)[0]
    assert state.probability({3: "A", 4: "B"}) == pytest.approx(apart / 4, abs=1e-3)


def test_fast_rates_are_resolved_although_long_gates_would_all_agree():
    case = sis_case(nx.cycle_graph(4), 300, 100, [0], [0.5])
    assert abs(case.evolve(tol=1e-4).marginals - case.marginals).max() < 1e-4


@pytest.mark.slow
def test_a_diverging_attempt_is_retried():
    """A trace of recovery keeps every interaction possible."""
    tree = nx.random_labeled_tree(300, seed=1)
    depth = nx.shortest_path_length(tree, 0)
    run = me.evolve(me.SIS(1, 1e-9), tree, {"I": [0]}, 12, tol=5e-2)
    assert run.converged and run.diagnostics.diverged_passes > 0
    assert abs(run.marginals[0, 1:, 1] - special.gammainc([depth[node] for node in tree][1:], 12)).max() <= run.error


def test_when_every_pass_diverges_the_result_says_that_it_is_unchecked(monkeypatch):
    monkeypatch.setattr(working, "covariance_sweep", lambda *_: False)
    with pytest.warns(me.AccuracyWarning, match="mean field, unchecked"):
        run = me.evolve(*CLUB, max_bond=48)
    assert (run.error, run.converged) == (1, False)
    with pytest.raises(me.DivergenceError, match="Raise max_bond"):
        me.evolve(*CLUB, dt=0.5, max_bond=4)


def test_one_core_gives_the_same_result_as_two(monkeypatch):
    results = []
    for count in (1, 2):
        monkeypatch.setattr(levels, "cores", lambda count=count: count)
        results.append(me.evolve(*CLUB, tol=5e-2).marginals)
    assert results[0].equals(results[1])


@pytest.mark.parametrize("max_bond", [1, 2, 5, 12])
@pytest.mark.slow
def test_a_bond_budget_returns_the_best_so_far_and_says_what_to_change(max_bond):
    with pytest.warns(me.AccuracyWarning, match="Raise max_bond"):
        run = me.evolve(*CLUB, tol=1e-6, max_bond=max_bond)
    sampled = me.evolve(*CLUB, method="gillespie", tol=5e-3, seed=0)
    assert not run.converged and "max_bond" in run.advice
    assert abs(run.marginals - sampled.marginals).max() <= run.error + sampled.error
    assert max(run.state(4).bond_dimensions) <= max_bond
    assert abs(run.state(4).marginals() - run.marginals[-1]).max() < 1e-12


def test_a_bond_budget_that_is_never_reached_does_no_harm():
    case = sis_case(nx.cycle_graph(5), 1, 1, [0], [2])
    assert case.evolve(tol=1e-7, max_bond=4).converged
    assert me.evolve(me.SIS(1, 1), nx.empty_graph(4), {"I": 0.5}, 1, max_bond=1).converged


@pytest.mark.parametrize("time_limit", [1e-9, 1.5])
@pytest.mark.slow
def test_a_time_budget_returns_the_best_so_far_and_says_what_to_change(time_limit):
    with pytest.warns(me.AccuracyWarning, match="Raise time_limit"):
        run = me.evolve(*CLUB, tol=1e-9, time_limit=time_limit)
    sampled = me.evolve(*CLUB, method="gillespie", tol=5e-3, seed=0)
    assert not run.converged
    assert abs(run.marginals - sampled.marginals).max() <= min(run.error + sampled.error, 0.6)
    assert abs(run.state(4).marginals() - run.marginals[-1]).max() < 1e-12
    assert {"bonds", "discarded_weight", "negative_mass", "steps", "seconds"} <= set(run.diagnostics)


def test_a_memory_budget_ends_the_run_and_does_not_crash_it(monkeypatch):
    monkeypatch.setattr(refinement, "free_memory", lambda: 0)
    with pytest.warns(me.AccuracyWarning, match="memory"):
        assert not me.evolve(*CLUB).converged


@pytest.mark.parametrize("graph", [nx.gnm_random_graph(400, 2000, seed=0), nx.grid_2d_graph(30, 30)])
@pytest.mark.slow
def test_a_wide_network_is_refused_unless_a_time_limit_is_given(graph):
    with pytest.raises(me.InputError, match=r'too wide.*time_limit.*method="gillespie"'):
        me.evolve(me.SIS(0.6, 1), graph, {"I": 0.1}, 10, method="mps")
    with pytest.warns(me.AccuracyWarning):
        run = me.evolve(me.SIS(0.6, 1), graph, {"I": 0.1}, 10, method="mps", time_limit=0.5)
    assert run.marginals.notnull().all()


def test_a_wide_network_is_taken_when_little_happens_on_it():
    graph = nx.grid_2d_graph(12, 12)
    run = me.evolve(me.SI(0.05), graph, {"I": [(0, 0)]}, 1)
    assert run.marginals.sel(node=(0, 1), compartment="I").item() == pytest.approx(1 - np.exp(-0.05), abs=1e-3)


def test_times_are_sorted_and_each_is_met_exactly():
    case = sis_case(nx.path_graph(4), 1, 1, [0], [0, 1e-9, 0.3, np.pi])
    run = me.evolve(case.model, case.graph, case.start, [np.pi, 0.3, 0, 1e-9, 0.3], tol=1e-6)
    assert run.marginals.dims == ("time", "node", "compartment")
    assert run.marginals.time.values.tolist() == case.times
    assert abs(run.marginals - case.marginals).max() < 1e-6
    assert run.state(0.1 + 0.2) is run.state(0.3)
    with pytest.raises(me.InputError, match="no state at time 2"):
        run.state(2)


def test_a_run_leaves_its_inputs_and_the_thread_settings_alone_and_reports_progress():
    graph, initial, seen = nx.karate_club_graph(), {"I": [0]}, []
    before = copy.deepcopy((nx.to_dict_of_dicts(graph), initial, threadpool_info()))
    me.evolve(me.SIS(0.1, 1), graph, initial, 2, tol=1e-2, progress=seen.append)
    assert (nx.to_dict_of_dicts(graph), initial, threadpool_info()) == before
    assert any("bond 8" in progress.stage for progress in seen)
    assert all(0 <= progress.fraction <= 1 for progress in seen)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"times": [1, -2]}, "is -2"),
        ({"times": [np.nan]}, "is nan"),
        ({"times": []}, "one time or more"),
        ({"times": "1,2"}, '"1,2"'),
        ({"times": 1e12, "method": "mps"}, "too long"),
        ({"times": 1e18, "method": "exact"}, "rounding would spoil"),
        ({"times": 1e308}, "longer unit"),
        ({"progress": "bar"}, 'progress is "bar"'),
        ({"weight": ["a"]}, "edge attribute"),
        ({"tol": 0}, "tol is 0"),
        ({"tol": 1e-20}, "tol is 1e-20"),
        ({"tol": 5}, "tol is 5"),
        ({"method": "gilespie"}, 'Did you mean "gillespie"'),
        ({"truncation": "SVD"}, 'Did you mean "svd"'),
        ({"max_bond": 0}, "max_bond is 0"),
        ({"max_bond": 2.5}, "max_bond is 2.5"),
        ({"time_limit": -1}, "time_limit is -1"),
        ({"dt": 0.1}, "no max_bond"),
        ({"backend": "nonesuch"}, '"nonesuch" cannot be used'),
        ({"method": "gillespie", "runs": 0}, "runs is 0"),
        ({"method": "gillespie", "seed": -1}, "seed is -1"),
    ],
)
def test_a_bad_option_is_refused_by_name(options, words):
    with pytest.raises(me.InputError, match=words):
        me.evolve(me.SIS(1, 1), nx.path_graph(3), {"I": [0]}, **{"times": 1, **options})


def test_an_option_of_another_method_is_not_ignored_in_silence():
    with pytest.warns(me.InputWarning, match='runs has no effect on method="mps"'):
        me.evolve(me.SI(1), nx.path_graph(2), {"I": [0]}, 1, runs=10)
