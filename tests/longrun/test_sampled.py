"""The final size and the time of extinction by the sampler."""

import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from mpsepi.longrun import horizon
from mpsepi.solvers.sampling import workers

SAMPLED = {"method": "gillespie", "seed": 0}
GRAPH = nx.lollipop_graph(4, 2)
SIRS = me.Model(["I + S -> I + I : 1", "I -> R : 1", "R -> S : 0.5", "S -> R : 0.2"])  # It never comes to rest.


@pytest.mark.parametrize(
    ("model", "initial", "options"),
    [
        (me.SIR(1, 1), {"I": [0]}, {}),
        (me.SEIR(1, 2, 1), me.one_of("E"), {"nodes": [0, 1, 5]}),
        (me.SIR(0.3, 1), {"I": 0.2}, {"smallest": 0.05, "rtol": 0.05}),
    ],
)
def test_the_final_size_is_within_its_errors(model, initial, options):
    sizes = me.final_size(model, GRAPH, initial, tol=0.01, **options, **SAMPLED)
    exact = me.final_size(model, GRAPH, initial, tol=1e-6, nodes=options.get("nodes"), method="exact")
    assert sizes.converged and me.Accuracy.of(sizes).kind == "statistical" and float(sizes.sum()) == pytest.approx(1)
    assert (abs(sizes - exact) <= sizes.error).all() and sizes.error.max() <= 0.01
    assert (sizes.error <= 0.05 * sizes)[sizes > options.get("smallest", 1)].all()


def test_the_final_size_on_a_long_path_is_geometric():
    sizes = me.final_size(me.SIR(3, 1), nx.path_graph(2000), {"I": [0]}, tol=0.02, **SAMPLED)
    assert (abs(sizes - np.append(0, 0.25 * 0.75 ** np.arange(2000))) <= sizes.error).all()
    assert sizes.error[-1] > 0 and not sizes.resolved[-1]


@pytest.mark.parametrize("model", [me.SIR(1, 1), me.SIS(0.6, 1), SIRS])
def test_the_mean_time_to_extinction_is_within_its_error(model):
    mean = me.extinction_time(model, GRAPH, {"I": [0]}, rtol=0.03, **SAMPLED)
    assert abs(mean - me.extinction_time(model, GRAPH, {"I": [0]}, method="exact", rtol=1e-6)) <= mean.error
    assert mean.error <= 0.03 * mean and mean.accuracy.kind == "statistical"


def test_neither_depends_on_the_number_of_threads(monkeypatch):
    monkeypatch.setattr(workers, "_WORTH_THREADS", 0.0)
    problem = me.SIR(1, 1), GRAPH, {"I": [0]}
    for call, options in ((me.final_size, {"tol": 0.05}), (me.extinction_time, {"rtol": 0.05})):
        assert np.array_equal(*(call(*problem, **options, **SAMPLED, workers=count) for count in (1, 3)))


def test_a_rare_take_off_that_no_path_shows_leaves_the_mean_unresolved():
    graph = nx.complete_graph(range(1, 25))
    graph.add_edge(0, 1, weight=1e-7)
    with pytest.warns(me.AccuracyWarning, match="may take off"):
        mean = me.extinction_time(me.SIS(1, 1), graph, {"I": [0]}, rtol=0.1, time_limit=0.5, **SAMPLED)
    assert np.isnan(mean) and mean.error is None


def test_a_large_network_needs_no_more_runs_for_its_size():
    mean = me.extinction_time(me.SIR(0.5, 1), nx.path_graph(2000), {"I": [0]}, rtol=0.05, runs=20_000, **SAMPLED)
    short = me.extinction_time(me.SIR(0.5, 1), nx.path_graph(8), {"I": [0]}, method="exact")
    assert abs(mean - short) <= mean.error <= 0.05 * mean


def test_an_outbreak_that_may_never_end_lasts_for_ever():
    with pytest.warns(me.AccuracyWarning, match="for ever"):
        assert me.extinction_time(me.SIR(1, {0: 1, 1: 0}), nx.path_graph(2), {"I": [0]}, **SAMPLED) == np.inf


def test_the_default_samples_a_wide_network_and_one_on_which_the_mps_turns_out_slow(monkeypatch):
    wide = me.SIR(1, 1), nx.random_regular_graph(6, 80, seed=0), {"I": [0]}
    sizes = me.final_size(*wide, tol=0.05)
    assert sizes.method == "gillespie" and sizes.equals(me.final_size(*wide, tol=0.05, **SAMPLED))
    narrow = me.SIR(1, 1), nx.path_graph(30), {"I": [0]}
    assert me.final_size(*narrow, tol=0.05).method == "mps"
    monkeypatch.setattr(horizon, "SLOW", 0.0)
    assert me.final_size(*narrow, tol=0.05).method == "gillespie"
