"""Runs on a tree of tensors, against the master equation and closed forms."""

import pickle

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import mpsepi as me
from mpsepi.errors import TooCostly
from tests.calibration.questions import Settings, findings, question_of
from tests.calibration.trees import tree_marginals
from tests.inference.oracle import forward_backward, random_evidence, random_problem
from tests.oracle import random_case, sir_case, sis_case
from tests.runs.test_checkpoint import killing  # noqa: F401
from tests.shared import seeds
from tests.solvers import varying_oracle

ORACLE = 1e-9  # The error of its integration.
# Two junctions, one above the other, a triangle, and a pair and a node apart from the rest.
BRANCHING = nx.Graph([(0, 1), (1, 2), (2, 3), (1, 4), (4, 5), (1, 6), (6, 7), (6, 8), (7, 8), (9, 10)])
BRANCHING.add_node(11)
SPIDER = nx.Graph([(0, 1), (1, 2), (2, 3), (1, 4), (4, 5), (1, 6), (6, 7)])


def off(found, expected):
    return np.abs(np.asarray(found) - expected).max()


@pytest.mark.parametrize("seed", seeds(8, 25))
def test_any_diagram_on_any_small_network_is_within_its_error(seed):
    case = random_case(seed, 600)
    run = case.evolve(method="tree", tol=1e-5)
    assert run.converged and off(run.marginals, case.marginals) <= run.error + 1e-13
    assert off(run.state(case.times[-1]).to_dense(), case.joints[-1]) <= 1e-5


def test_a_step_is_of_second_order_on_a_forest_with_a_loop():
    case = sis_case(BRANCHING, 1.3, 0.7, [3, 9, 11], [1.0])
    coarse, fine = (off(case.evolve(method="tree", dt=dt, max_bond=64).marginals, case.marginals) for dt in (0.2, 0.1))
    assert coarse / fine == pytest.approx(4, rel=0.02)


def test_si_on_a_binary_tree_follows_the_gamma_law():
    tree = nx.balanced_tree(2, 7)
    run, depths = me.evolve(me.SI(1), tree, {"I": [0]}, [6], method="tree"), nx.shortest_path_length(tree, 0)
    assert run.converged
    assert off(run.marginals[0, 1:, 1], stats.gamma.cdf(6, [depths[node] for node in tree][1:])) <= run.error


def test_sir_on_a_tree_with_hubs_follows_message_passing():
    tree, chances = nx.barabasi_albert_graph(60, 1, seed=1), np.full(60, 0.05)
    arcs = np.array([arc for a, b in tree.edges for arc in ((a, b), (b, a))])
    truth = tree_marginals(60, arcs, np.ones(len(arcs)), np.full(60, 0.5), chances, [1, 3])
    run = me.evolve(me.SIR(1, 0.5), tree, {"I": 0.05}, [1, 3], method="tree", tol=1e-3)
    assert run.converged and off(run.marginals, truth) <= run.error


def test_faint_leaves_add_up_at_two_hubs():
    """Each leaf's correlation with a hub lies near the cutoff."""
    for seed in (261, 361, 410, 2009, 2810):
        found, _ = findings(seed, Settings("tree"))
        assert question_of(seed).__name__ == "forward_on_faint_hubs" and found[0].ratio <= 1


@pytest.mark.parametrize("seed", [252, 454, 850])
def test_a_rare_count_on_which_two_bonds_agree_by_chance_is_within_its_error(seed):
    found, _ = findings(seed, Settings("tree"))
    assert [each.ratio <= 1 for each in found if each.function == "count_distribution"] == [True]


def assert_posterior(post, truth, times):
    assert post.converged
    assert off(post.marginals, truth.marginals()) <= post.error + 1e-12
    assert off(post.filtered, truth.marginals("filtered")) <= post.error + 1e-12
    assert abs(post.log_likelihood - truth.log_likelihood) <= post.log_likelihood_error + 1e-12
    assert off(post.state(times[0]).to_dense(), truth.smoothed[0]) <= 1e-4


@pytest.mark.parametrize("seed", seeds(4, 20))
def test_any_evidence_follows_bayes_rule(seed):
    case, seen, truth = random_problem(seed, most_configurations=300)
    assert_posterior(case.infer(seen, method="tree"), truth, case.times)
    score = case.log_likelihood(seen, method="tree")
    assert score.converged and abs(score - truth.log_likelihood) <= score.error + 1e-12


@pytest.mark.parametrize("seed", seeds(2, 6))
def test_groups_are_counted_across_junctions(seed):
    case = sis_case(SPIDER, 1.5, 0.6, [seed % 8], [0.5, 1.5])
    seen = random_evidence(case, seed, kinds=("pool", "count", "range", "test"))
    assert_posterior(case.infer(seen, method="tree"), forward_backward(case, seen), case.times)


def test_an_unknown_source_is_ranked():
    problem = me.SIR(1.5, 0.4), SPIDER, me.one_of("I"), [(1.0, 3, "I"), (1.5, 7, "S"), (1.5, 4, "R")], [1]
    post, exact = (me.infer(*problem, method=method) for method in ("tree", "exact"))
    assert post.converged and off(post.sources.sort_index(), exact.sources.sort_index()) <= post.error


@pytest.mark.parametrize("seed", seeds(1, 10))
def test_schedules_contacts_and_pulses_are_followed_both_ways(seed):
    case = varying_oracle.random_varying(seed)
    run = case.evolve(method="tree")
    assert run.converged and off(run.marginals, case.marginals) <= run.error + ORACLE
    smoothed, _, log_likelihood = case.posterior(seen := varying_oracle.random_evidence(case, seed))
    post = case.infer(seen, method="tree")
    assert post.converged and off(post.marginals, varying_oracle.all_marginals(smoothed)) <= post.error + ORACLE
    assert abs(post.log_likelihood - log_likelihood) <= post.log_likelihood_error + ORACLE


@pytest.mark.parametrize("seen", [[], [(1.0, 5, "I")]])
def test_transitions_are_counted(seen):
    case = sis_case(SPIDER, 1.5, 0.6, [0], [0.5, 1.5])
    runs = (case.infer(seen, method=m) if seen else case.evolve(method=m) for m in ("tree", "exact"))
    found, exact = (run.transitions("S -> I") for run in runs)
    assert off(found, exact.values) <= 3e-4


def test_a_fit_agrees_with_the_exact_one():
    seen = [(1.0, 2, "I"), (1.0, 5, "S"), (2.0, 5, "I"), (2.0, 7, "S")]
    found, exact = (me.fit(me.SI(1), SPIDER, {"I": [0]}, seen, method=method) for method in ("tree", "exact"))
    assert found.estimates["tau"] == pytest.approx(exact.estimates["tau"], rel=1e-2)


@pytest.mark.parametrize("first", ["tree", "mps", "exact"])
@pytest.mark.parametrize("second", ["tree", "mps", "exact"])
def test_a_run_goes_on_from_any_state_on_another_network(first, second):
    case = sir_case(SPIDER, 1.5, 0.4, [2], [0.7])
    start, other = case.evolve(method=first, tol=1e-6).state(0.7), nx.path_graph([5, 3, 0, 7, 1, 2, 6, 4])
    truth = me.evolve(case.model, other, case.evolve(method="exact").state(0.7), [0.5], method="exact")
    assert off(me.evolve(case.model, other, start, [0.5], method=second).marginals, truth.marginals.values) <= 1e-4


def test_a_run_that_is_stopped_again_and_again_ends_with_the_same_digits(tmp_path, killing):  # noqa: F811
    problem, stops = (me.SIS(1, 0.3), BRANCHING, {"I": [4]}, [0, 1, 2]), 0
    whole = me.evolve(*problem, method="tree", tol=1e-3)
    while (run := killing(13, lambda: me.evolve(*problem, method="tree", tol=1e-3, checkpoint=tmp_path / "a"))) is None:
        stops += 1
    assert stops > 1 and run.marginals.equals(whole.marginals) and run.error == whole.error
    assert np.array_equal(run.state(1).to_dense(), whole.state(1).to_dense())
    assert np.array_equal(pickle.loads(pickle.dumps(run)).state(2).to_dense(), whole.state(2).to_dense())


def test_a_network_far_from_a_tree_is_refused_with_another_method_named():
    with pytest.raises(TooCostly, match=r"too far from a tree.*gillespie"):
        me.evolve(me.SIR(0.1, 1), nx.gnm_random_graph(200, 3000, seed=0), {"I": [0]}, [5], method="tree", tol=1e-2)
