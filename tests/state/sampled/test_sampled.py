"""States of samples, beside exact ones."""

import functools
import pickle
import tracemalloc
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from mpsepi.io.results import saved
from mpsepi.state.sampled import samples, storage
from tests.oracle import random_case
from tests.shared import seeds

SAMPLED = {"method": "gillespie", "tol": 0.9, "seed": 1}
GRAPH, SIR = nx.lollipop_graph(4, 3), me.SIR(1.5, 1)
PROBLEM = SIR, GRAPH, {"I": [0]}, [1, 2]
NOISY = [me.Test(None, 4, True, 0.8, 0.95), me.Count(None, "R", (1, None))]
FORMAT_1 = Path(__file__).with_name("state_format_1.nc")
QUESTIONS = {
    "counts": lambda state: state.count_distribution(["I", "R"], [1, 4, 6]),
    "exceedance": lambda state: state.exceedance("I", 3),
    "event": lambda state: state.probability(NOISY),
    "joint": lambda state: state.joint([5, 0, 2]),
    "covariance": lambda state: state.covariance("I", "R"),
    "correlation": lambda state: state.correlation(pairs=[(1, 2), (5, 4)]),
    "distance": lambda state: state.measure(lambda each: each.covariance(pairs=GRAPH.edges).sum()),
    "cumulant": lambda state: state.cumulant([4, 5, 5], "S"),
    "information": lambda state: state.mutual_information([1, 2], 6),
    "gaps": lambda state: state.gap_lengths("S", [6, 5, 1, 2, 3]),
    "rates": lambda state: state.rate_of_change(SIR, nx.Graph(list(GRAPH.edges)[::-1])),
    "rate of an event": lambda state: state.rate_of_change(SIR, GRAPH, NOISY),
    "conditioned": lambda state: state.condition(NOISY).count_distribution(),
    "conditional": lambda state: state.measure(lambda each: each.condition({6: "I"}).probability({1: "R"})),
    "mean": lambda state: state.measure(lambda each: 1e3 * each.count_distribution().values @ np.arange(8)),
}


@functools.cache
def exact():
    return me.evolve(*PROBLEM, method="exact").state(2)


@functools.cache
def sampled():
    return me.evolve(*PROBLEM, **SAMPLED, runs=40_000).state(2)


def is_right(found, truth):
    return bool(np.all(np.abs(np.asarray(found) - np.asarray(truth)) <= np.asarray(found.error)))


@pytest.mark.parametrize("name", QUESTIONS)
def test_an_answer_is_within_an_error_that_says_something(name):
    found, truth = QUESTIONS[name](sampled()), QUESTIONS[name](exact())
    assert is_right(found, truth)
    assert np.min(found.error) > 0 and np.max(found.error) < 0.6 * np.max(np.abs(truth))


@pytest.mark.parametrize("seed", seeds(5, 30))
def test_the_whole_distribution_is_right_for_any_diagram(seed):
    case = random_case(seed, 256)
    run = case.evolve(**SAMPLED, runs=5000)
    state = run.state(case.times[-1])
    assert is_right(state.joint(list(case.graph)), case.joints[-1])
    np.testing.assert_allclose(state.joint(list(case.graph)[:1]), run.marginals[-1, 0])


def test_the_error_of_a_function_is_a_few_times_its_spread_between_seeds():
    def ratio(state):
        return state.probability({6: "R"}) / state.probability({1: "R"})

    found = [me.evolve(*PROBLEM, **SAMPLED | {"seed": k}, runs=4000).state(2).measure(ratio) for k in range(25)]
    assert all(is_right(each, ratio(exact())) for each in found)
    assert 3 < np.median([each.error for each in found]) / np.std(found) < 7


def test_an_event_that_no_sample_shows_is_a_bound():
    problem = me.SIR(0.05, 1), nx.path_graph(5), {"I": [0]}, 3
    state, truth = me.evolve(*problem, **SAMPLED, runs=2000).state(3), me.evolve(*problem, method="exact").state(3)
    for function in (
        lambda each: each.probability({4: "I"}),
        lambda each: 1e6 * each.probability({4: "I"}),
        lambda each: 1e6 * each.marginals()[4, 1],
        lambda each: 1e6 * each.count_distribution()[4],
        lambda each: 1e6 * (each.probability({3: "I", 4: "R"}) - each.joint([3, 4])[2, 1]),
    ):
        found = state.measure(function)
        assert found == 0 != function(truth) and is_right(found, function(truth))
    assert state.probability({4: "I"}).error == pytest.approx(1 - 5e-4 ** (1 / 2000))
    assert not state.count_distribution().resolved[5] and state.count_distribution().error[5] > 0
    with pytest.warns(me.AccuracyWarning, match="unresolved: it is below about 0.004"):
        assert np.isnan(state.exceedance("I", 5))
    with pytest.warns(me.AccuracyWarning, match="No sample shows"):
        assert state.log_probability({4: "I"}) == -np.inf
    with pytest.raises(me.InputError, match="too little for this state to resolve"):
        state.condition({4: "I"})


def test_draws_and_rankings_follow_the_distribution_also_given_noisy_evidence():
    given, truth = sampled().condition(NOISY), exact().condition(NOISY)
    assert sampled().error < given.error and abs(given.marginals() - truth.marginals()).max() <= given.error
    shares = (given.sample(20_000, seed=0) == "I").mean()
    np.testing.assert_allclose(shares, given.marginals()[:, 1], atol=0.015)
    np.testing.assert_allclose(sampled().rank_tests(0.9).sort_index(), exact().rank_tests(0.9).sort_index(), atol=0.01)
    with pytest.raises(me.InputError, match=r'consists of samples.*method="mps"'):
        sampled().spectrum(1)


@pytest.mark.parametrize("most", [0, 30_000, 10**6])
def test_samples_that_are_drawn_again_are_the_same(most, monkeypatch):
    whole = me.evolve(*PROBLEM, **SAMPLED, runs=9000)
    monkeypatch.setattr(samples, "HANDY_BYTES", 1000)
    monkeypatch.setattr(storage, "MOST_BYTES", most)
    run = pickle.loads(pickle.dumps(me.evolve(*PROBLEM, **SAMPLED, runs=9000)))
    for time in (1, 2, 1):
        assert np.array_equal(run.state(time).joint(range(7)), whole.state(time).joint(range(7)))


@pytest.mark.slow
def test_memory_is_bounded_however_many_samples(monkeypatch):
    monkeypatch.setattr(samples, "HANDY_BYTES", 2**20)
    monkeypatch.setattr(storage, "MOST_BYTES", 2**20)
    problem = me.SI(1), nx.path_graph(10_000), {"I": [0]}, 2
    me.evolve(*problem, **SAMPLED, runs=100)
    tracemalloc.start()
    counts = me.evolve(*problem, **SAMPLED, runs=100_000, workers=2).state(2).count_distribution()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6  # The samples take 125e6 as bits.
    assert is_right(counts[1:4], np.exp(-2) * np.array([1, 2, 2]))


@pytest.mark.parametrize("event", [None, NOISY])
def test_a_saved_or_pickled_state_keeps_its_answers_and_their_errors(event, tmp_path):
    state = sampled() if event is None else sampled().condition(event)
    state.save(tmp_path / "state.nc")
    for copy in (me.load(tmp_path / "state.nc"), pickle.loads(pickle.dumps(state))):
        assert copy.accuracy == state.accuracy and copy.accuracy.kind == "statistical"
        for part in (np.asarray, lambda table: table.error):
            np.testing.assert_allclose(part(copy.count_distribution()), part(state.count_distribution()))


def test_a_file_that_holds_only_some_samples_says_their_error(tmp_path, monkeypatch):
    monkeypatch.setattr(saved, "HANDY_BYTES", 4000)
    (run := me.evolve(*PROBLEM, **SAMPLED, runs=40_000)).save(tmp_path / "run.nc")
    state = me.load(tmp_path / "run.nc").state(2)
    assert "1,000 samples" in repr(state) and state.error > 5 * run.error
    assert abs(state.marginals() - exact().marginals()).max() <= state.error


def test_a_state_of_format_1_opens():
    state = me.load(FORMAT_1)
    assert "2,000 samples" in repr(state) and is_right(state.joint([0, 3, 6]), exact().joint([0, 3, 6]))


@pytest.mark.filterwarnings("ignore:The initial State has an error")
@pytest.mark.parametrize(
    ("options", "n"),
    [({"method": "mps"}, 7), ({"method": "exact"}, 11), ({"method": "pair"}, 11), (SAMPLED | {"runs": 20_000}, 11)],
)
def test_it_serves_as_a_start_on_other_compartments_and_nodes_in_another_order(options, n):
    first = me.SI(1), nx.path_graph(n), {"I": [0]}, 2
    model = me.Model(["I -> R : 1", "I + S -> I + I : 1"], list("RSI"))
    model = model if options["method"] == "pair" else model.with_pulses([me.Pulse(0, "S -> R", 0.2)])
    start, exactly = me.evolve(*first, **SAMPLED, runs=20_000).state(2), me.evolve(*first, method="exact").state(2)
    run = me.evolve(model, graph := nx.path_graph(range(n)[::-1]), start, 0.5, **options)
    truth = me.evolve(model, graph, exactly, 0.5, method="pair" if run.error is None else "exact")
    assert abs(run.marginals - truth.marginals).max() <= (run.error or 0) + start.error


def test_a_large_start_of_samples_is_for_the_sampler(tmp_path):
    problem = me.SIS(1, 1), nx.path_graph(40)
    start = me.evolve(*problem, {"I": 0.5}, 1, **SAMPLED, runs=5000).state(1)
    with pytest.raises(me.InputError, match=r'consists of samples.*method="gillespie"'):
        me.evolve(*problem, start, 1, tol=0.1, method="mps")
    run = me.evolve(*problem, start, 1, tol=0.1, checkpoint=tmp_path / "run.npz")
    assert run.method == "gillespie"
    assert abs(run.marginals[0] - me.evolve(*problem, {"I": 0.5}, 2).marginals[0]).max() <= run.error + start.error


def test_a_watch_is_held_to_its_tolerance_or_said_to_miss_it():
    watch = {"tail": lambda state: state.exceedance("I", 5)}
    run = me.evolve(*PROBLEM[:3], [0, 2], **SAMPLED, watch=watch, rtol=0.1)
    found = run.watched["tail"]
    assert run.converged and is_right(found, [0, watch["tail"](exact())]) and found.error[1] <= 0.1 * found[1]
    with pytest.warns(me.AccuracyWarning, match="never at time 1 is unresolved.*give atol"):
        run = me.evolve(*PROBLEM, **SAMPLED, watch={"never": lambda state: state.probability({0: "S"})}, time_limit=20)
    assert not run.converged and run.watched["never"].isnull().all()


@pytest.mark.slow
def test_the_default_samples_a_wide_network_under_a_watch_of_an_uncommon_event(monkeypatch):
    monkeypatch.setattr("mpsepi.solvers.sampling.gillespie._PILOT_SECONDS", 100.0)
    wide = me.SIR(0.15, 1), nx.random_regular_graph(8, 120, seed=0), {"I": [0]}, 6
    run = me.evolve(*wide, tol=0.05, watch={"tail": lambda state: state.exceedance("R", 35)}, rtol=0.2)
    assert run.method == "gillespie" and run.converged and run.watched["tail"] < 0.015


def test_rejection_sampling_gives_smoothed_and_filtered_states():
    problem = *PROBLEM[:3], [(1, 1, "I"), (2, 5, "I")], [1]
    post, truth = me.infer(*problem, **SAMPLED, runs=30_000), me.infer(*problem, method="exact")
    np.testing.assert_allclose(post.state(1).marginals(), post.marginals[0])
    for kind in ("state", "filtered_state"):
        assert is_right(getattr(post, kind)(1).joint([3, 4]), getattr(truth, kind)(1).joint([3, 4]))


@pytest.mark.filterwarnings("ignore:The initial State has an error")
def test_evidence_that_no_sample_of_a_start_shows_is_not_called_impossible():
    problem = me.SI(1), nx.path_graph(6)
    state = me.evolve(*problem, {"I": [0]}, 0.1, method="gillespie", tol=0.05, seed=0).state(0.1)
    with pytest.raises(me.InputError, match="too rare for those samples"):
        me.infer(*problem, state, [(0, 5, "I")])
