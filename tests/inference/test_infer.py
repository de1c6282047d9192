import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mpsepi as me
from mpsepi.runs import replay
from tests.inference.oracle import KINDS, forward_backward, random_evidence, random_problem, rare_problem
from tests.oracle import random_case, sir_case, sis_case
from tests.shared import seeds


def assert_matches(post, truth, tol):
    assert post.converged
    assert abs(post.marginals - truth.marginals()).max() <= tol
    assert abs(post.filtered - truth.marginals("filtered")).max() <= tol
    assert abs(post.log_likelihood - truth.log_likelihood) <= max(tol, post.log_likelihood_error)
    for index in (0, -1):
        assert abs(post.state(post.times[index]).to_dense() - truth.smoothed[index]).max() <= tol
        assert abs(post.filtered_state(post.times[index]).to_dense() - truth.filtered[index]).max() <= tol


@pytest.mark.parametrize("seed", seeds(15, 60))
def test_a_posterior_is_within_tol_of_the_dense_sums(seed):
    case, seen, truth = random_problem(seed)
    tol = 10.0 ** -(2 + seed % 5)
    assert_matches(case.infer(seen, tol=tol), truth, tol)
    assert_matches(case.infer(seen, method="exact"), truth, 1e-11)
    for method in ("mps", "exact", "auto"):
        assert abs(case.log_likelihood(seen, tol=tol, method=method) - truth.log_likelihood) <= tol


@pytest.mark.parametrize("seed", [*seeds(4, 72), 72, *seeds(0, 100)[73:]])
def test_evidence_rarer_than_1e_8_is_resolved(seed):
    case, seen, truth = rare_problem(seed)
    tol = 10.0 ** -(2 + seed % 5)
    assert truth.log_likelihood < np.log(1e-8)
    assert_matches(case.infer(seen, tol=tol), truth, tol)
    assert_matches(case.infer(seen, method="exact"), truth, 1e-11)
    assert abs(case.log_likelihood(seen, tol=tol, method="mps") - truth.log_likelihood) <= tol


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_evidence_on_its_own(kind):
    case = sir_case(nx.lollipop_graph(4, 2), 1.2, 0.6, [0], [0.5, 1, 2.5])
    seen = random_evidence(case, 3, kinds=[kind])
    truth = forward_backward(case, seen)
    assert_matches(case.infer(seen, tol=1e-5), truth, 1e-5)
    sampled = case.infer(seen, method="gillespie", tol=0.03, seed=1)
    assert abs(sampled.marginals - truth.marginals()).max() <= sampled.error <= 0.03
    assert abs(sampled.filtered - truth.marginals("filtered")).max() <= sampled.error
    assert abs(sampled.log_likelihood - truth.log_likelihood) <= sampled.log_likelihood_error


@pytest.mark.parametrize("method", ["mps", "exact"])
@pytest.mark.parametrize("weights", [None, {0: 5, 3: 1, 4: 0.5}])
def test_sources_follow_bayes_rule_over_one_run_for_each(method, weights):
    graph, seen = nx.barbell_graph(3, 0), [(1, 5, "I"), (1.5, 0, "S"), me.Test(2, 2, True, 0.9, 0.95)]
    joint = np.zeros(len(graph))
    for node, weight in (weights or dict.fromkeys(graph, 1)).items():
        truth = forward_backward(sir_case(graph, 1, 0.5, [node], [2]), seen)
        joint[node] = 0 if truth is None else weight * np.exp(truth.log_likelihood)
    post = me.infer(me.SIR(1, 0.5), graph, me.one_of("I", weights), seen, times=[2], tol=1e-5, method=method)
    assert list(post.times) == [2] and post.sources.is_monotonic_decreasing
    assert abs(post.sources.sort_index() - joint / joint.sum()).max() < 1e-5
    chosen = post.credible_sources(0.9)
    assert joint[chosen[:-1]].sum() < 0.9 * joint.sum() <= joint[chosen].sum()


def test_without_evidence_the_posterior_is_the_prior():
    case = sis_case(nx.cycle_graph(7), 1, 0.7, [0], [0, 1, 2])
    post = case.infer([], tol=1e-5)
    assert abs(post.marginals - case.marginals).max() < 1e-5 and post.log_likelihood == 0 == case.log_likelihood([])
    assert abs(case.infer([(1, 3, "I")], tol=1e-5).prior.marginals - case.marginals).max() < 1e-5
    with pytest.raises(me.InputError, match="one_of"):
        _ = post.sources


@pytest.mark.parametrize("method", ["mps", "exact"])
def test_states_that_do_not_fit_into_memory_are_recomputed_alike(method, monkeypatch):
    case = sis_case(nx.cycle_graph(8), 1.5, 1, [0], np.linspace(0, 3, 41).tolist())
    seen = [me.Test(time, k % 8, k % 3 == 0, 0.8, 0.9) for k, time in enumerate(case.times[:35])]
    monkeypatch.setattr(replay, "STATE_MEMORY", 12_000)
    assert_matches(case.infer(seen, tol=1e-4, method=method), forward_backward(case, seen), 1e-4)


@pytest.mark.parametrize(
    "options", [{"truncation": "svd"}, {"backend": "numpy"}, {"order": [3, 1, 0, 2, 4]}, {"max_bond": 8}]
)
def test_the_options_of_evolve_serve_infer(options):
    case, seen = sis_case(nx.house_graph(), 1, 1, [0], [0.5, 1]), [(0.7, 4, "I"), me.Count(1, "I", (2, 3))]
    truth = forward_backward(case, seen)
    assert_matches(case.infer(seen, tol=1e-3, **options), truth, 1e-3)
    assert abs(case.log_likelihood(seen, **options) - truth.log_likelihood) < 1e-3


def test_a_plain_pass_says_that_it_has_no_error():
    case, seen = sis_case(nx.house_graph(), 1, 1, [0], [0.5, 1]), [(0.7, 4, "I")]
    post, truth = case.infer(seen, dt=0.01, max_bond=8), forward_backward(case, seen)
    assert post.error is None and post.log_likelihood_error is None and not post.converged
    assert abs(post.marginals - truth.marginals()).max() < 1e-3
    assert case.log_likelihood(seen, dt=0.01, max_bond=8).error is None


def test_a_state_serves_as_the_start():
    case = random_case(3)
    seen, start = random_evidence(case, 3), case.evolve(method="exact").state(case.times[0])
    post = me.infer(case.model, case.graph, start, seen, case.times, tol=1e-4)
    assert_matches(post, forward_backward(case, seen, case.joints[0].ravel()), 1e-4)


@pytest.mark.filterwarnings("ignore::mpsepi.errors.AccuracyWarning")
def test_rounding_that_rare_evidence_magnifies_is_counted_in_the_error():
    case, seen, truth = random_problem(129, 1e-20)
    post = case.infer(seen, tol=1e-6)
    assert abs(post.log_likelihood - truth.log_likelihood) <= post.log_likelihood_error


@pytest.mark.parametrize(
    ("n", "chance", "first", "second"),
    [
        (50, 0.5, 9, 8),
        pytest.param(200, 0.1, 6, 5, marks=pytest.mark.slow),
        pytest.param(100, 0.6, 22, 22, marks=pytest.mark.slow),
    ],
)
def test_two_counts_among_many_nodes_follow_the_binomial_law(n, chance, first, second):
    problem = me.SIR(0, 1), nx.path_graph(n), {"I": chance}, [me.Count(1, "I", first), me.Count(1.1, "I", second)]
    truth = stats.binom.logpmf(first, n, chance / np.e) + stats.binom.logpmf(second, first, np.exp(-0.1))
    post = me.infer(*problem)
    assert (
        post.converged and abs(post.log_likelihood - truth) < 1e-3 and abs(me.log_likelihood(*problem) - truth) < 1e-3
    )
    assert post.marginals.sel(compartment="I").sum("node").values[1:] == pytest.approx([first, second], abs=1e-2)
    assert post.state(1).probability(me.Count(1, "I", first)) == pytest.approx(1, abs=1e-3)


def test_evidence_that_magnifies_the_error_of_a_start_is_not_passed_over():
    model, graph = me.SIR(1, 0.5), nx.path_graph(8)
    start = me.evolve(model, graph, {"I": [0]}, 0.5).state(0.5)
    with pytest.warns(me.AccuracyWarning, match="evidence may magnify"):
        me.log_likelihood(model, graph, start, [(0.05, 5, "I")])
    with pytest.warns(me.AccuracyWarning):
        post = me.infer(model, graph, start, [(0.05, 7, "I")], [0.05])
    assert not post.converged or post.marginals.min() > -1e-3


def test_a_data_frame_is_read_by_its_column_names():
    case, seen = sir_case(nx.path_graph(5), 1, 0.5, [0], [2]), [(1, 1, "I"), (2, 3, "S")]
    frame = pd.DataFrame(seen, columns=["time", "node", "state"])
    for columns in itertools.permutations(frame):
        assert case.log_likelihood(frame[list(columns)]) == pytest.approx(forward_backward(case, seen).log_likelihood)


@pytest.mark.parametrize("method", ["mps", "exact"])
@pytest.mark.parametrize("seen", [[(0, 1, {"I": 1, "S": 1e-200})] * 2, [(0, 1, {"I": 1e200, "S": 1e-200})]])
def test_a_likelihood_that_underflows_is_said_to_be_unresolved(seen, method):
    with pytest.warns(me.AccuracyWarning):
        assert not me.log_likelihood(me.SIR(1, 1), nx.path_graph(5), {"I": [0]}, seen, method=method).converged


def test_the_negative_mass_of_a_posterior_is_that_of_its_filtered_states():
    seen = [(1, 3, "I"), (1, 9, "S")]
    post = me.infer(me.SIR(1, 0.5), nx.ladder_graph(5), {"I": [0]}, seen, [0.5, 1], dt=0.25, max_bond=4)
    masses = [post.filtered_state(time).negative_mass() for time in post.times]
    assert post.diagnostics.negative_mass.values.tolist() == masses and masses[0] > 0


def test_a_program_may_assign_to_what_a_posterior_holds():
    post = me.infer(me.SI(1), nx.path_graph(2), {"I": [0]}, [(1, 1, "S")], method="exact")
    post.filtered, post.log_likelihood = post.filtered.sel(time=1), post.log_likelihood + 3
    assert post.filtered.dims == ("node", "compartment") and post.log_likelihood == pytest.approx(2)
