import networkx as nx
import numpy as np
import pytest
from scipy import sparse, stats

import mpsepi as me
from tests.inference.oracle import forward_backward, propagate
from tests.oracle import Case, random_case, sir_case, sis_case
from tests.shared import seeds

RING = me.SI(1), nx.cycle_graph(100), {"I": [0]}


def seir_case(graph, times):
    rules = [(("I", "S"), ("I", "E"), 1.5), (("E",), ("I",), 2.0), (("I",), ("R",), 0.8)]
    return Case(["S", "I", "R", "E"], rules, graph, {"I": {0: 1.0}}, times)


def test_the_tail_of_si_on_a_ring_is_poisson_to_1e_12():
    run = me.evolve(*RING, [0, 2], watch={"tail": lambda state: state.count_distribution("I")[26:].sum()}, rtol=1e-2)
    truth, tail = stats.poisson.sf(24, 4), run.watched["tail"]
    print(f"{tail[1].item():.4e} ± {tail.error[1].item():.1e} against {truth:.4e}")
    assert run.converged and tail[0] == 0 and abs(tail[1] - truth) <= tail.error[1] <= 1e-2 * tail[1] < 1e-13
    assert run.state(2).exceedance("I", 26) == pytest.approx(truth, rel=1e-2)


@pytest.mark.slow
def test_the_final_size_of_sir_on_a_path_is_geometric_to_1e_12():
    sizes = me.final_size(me.SIR(1, 1), nx.path_graph(60), {"I": [0]}, smallest=5e-13)
    truth = np.append(0, 0.5 ** np.minimum(np.arange(1, 61), 59))
    print(f"{sizes[40].item():.4e} ± {sizes.error[40].item():.1e} against {truth[40]:.4e}")
    assert sizes.converged and (abs(sizes - truth) <= sizes.error).all()
    assert sizes[1:41].values == pytest.approx(truth[1:41], rel=1e-2, abs=0) and sizes.resolved[1:41].all()


@pytest.mark.parametrize("time", [2, 8])
def test_a_tail_that_is_not_watched_is_unresolved_and_never_negative(time):
    state = me.evolve(*RING, time).state(time)
    counts = state.count_distribution("I")
    assert (counts >= 0).all() and (abs(counts - stats.poisson.pmf(np.arange(-1, 100), 2 * time)) <= counts.error).all()
    assert counts.resolved[2 * time] and not counts.resolved[70:].any()
    with pytest.warns(me.AccuracyWarning, match="unresolved.*watch"):
        assert np.isnan(state.exceedance("I", 70))


def test_a_watched_value_beyond_reach_is_nan_and_says_so():
    problem = me.SIR(1, 1), nx.path_graph(12), {"I": [5]}, [1]
    watch = {"never": lambda state: state.probability({7: "I", 6: "S"})}
    with pytest.warns(me.AccuracyWarning, match="never at time 1 is unresolved"):
        run = me.evolve(*problem, watch=watch)
    assert not run.converged and run.watched["never"].isnull().all() and run.watched["never"].error < 1e-12
    assert me.evolve(*problem, watch=watch, atol=1e-10).converged
    assert me.evolve(*problem, watch=watch, method="exact").watched["never"] == 0


@pytest.mark.parametrize("seed", seeds(20, 80))
def test_watched_counts_are_within_rtol(seed):
    case, rtol = random_case(seed), 10.0 ** -(1 + seed % 3)
    run = case.evolve(watch={"counts": lambda state: state.count_distribution("I")}, rtol=rtol, atol=1e-13)
    counts = (np.indices(case.shape) == 1).sum(axis=0).ravel()
    truth = np.array([np.bincount(counts, propagate(case.generator, case.start_vector, time)) for time in case.times])
    found = run.watched["counts"]
    assert run.converged and found.dims == ("time", "count")
    assert (abs(found.fillna(0) - truth) <= np.maximum(rtol * truth, 3e-13)).all()


@pytest.mark.parametrize("method", ["mps", "exact"])
def test_a_posterior_is_watched_too(method):
    case, seen = sis_case(nx.path_graph(8), 1, 1, [0], [0.3, 1]), [(0.8, 2, "I")]
    run = case.infer(seen, method=method, watch={"all": lambda state: state.exceedance("I", 8)})
    truth = forward_backward(case, seen).smoothed.reshape(2, -1)[:, -1]
    assert run.converged and run.watched["all"].values == pytest.approx(truth, rel=1e-2, abs=0)


def absorption(case):
    """Where the chain ends, the mean time until no node is in I or E, and the configurations where that is so."""
    over = ~np.isin(np.indices(case.shape), (1, 3)).any(axis=0).ravel()
    inner = sparse.csc_array(case.generator[~over][:, ~over])
    spent = sparse.linalg.spsolve(-inner, case.start_vector[~over])
    return case.generator[:, ~over] @ spent * over, spent.sum(), over


@pytest.mark.parametrize("method", ["mps", "exact"])
@pytest.mark.parametrize(
    "case",
    [
        sis_case(nx.cycle_graph(6), 0.8, 1, [0], [0, 1, 3]),
        sis_case(nx.complete_graph(5), 2.5, 1, [0], [2]),
        sir_case(nx.lollipop_graph(3, 1), 1.5, 0.7, [0], [1, 3]),
        pytest.param(seir_case(nx.house_graph(), [1, 3]), marks=pytest.mark.slow),
    ],
    ids=["SIS", "lasting SIS", "SIR", "SEIR"],
)
def test_the_end_of_an_outbreak_matches_the_absorbing_chain(case, method):
    problem, (ends, mean, over) = (case.model, case.graph, case.start), absorption(case)
    time = me.extinction_time(*problem, method=method)
    assert abs(time - mean) <= time.error <= 1e-2 * time
    extinct = case.evolve(method=method, tol=1e-4).extinction_probability()
    assert (abs(extinct - case.joints.reshape(len(case.times), -1) @ over) <= extinct.error + 1e-14).all()
    assert extinct.error.max() < 1e-3
    if "R" not in case.compartments:
        with pytest.raises(me.InputError, match="can come back"):
            me.final_size(*problem)
        return
    sizes = me.final_size(*problem, tol=1e-4, method=method)
    truth = np.bincount((np.indices(case.shape) > 0).sum(axis=0).ravel(), ends)
    assert sizes.converged and (abs(sizes - truth) <= sizes.error).all() and abs(sizes - truth).max() < 1e-4


@pytest.mark.parametrize(
    "case", [sis_case(nx.cycle_graph(6), 1, 1, [0], [0.5, 1, 2]), seir_case(nx.path_graph(4), [0.5, 2])]
)
def test_covariance_between_two_times(case):
    truth = forward_backward(case, [(1, 2, "I")])
    found = me.two_time_covariance(case.model, case.graph, case.start, (1, 2, "I"), case.times, tol=1e-5)
    assert abs(found - np.exp(truth.log_likelihood) * (truth.marginals() - case.marginals)).max() <= found.error <= 1e-5
    assert not me.two_time_covariance(case.model, case.graph, case.start, (0, 2, "I"), case.times).any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: me.evolve(*RING, 1, watch=[abs]), "Map names to functions"),
        (lambda: me.evolve(*RING, 1, watch={"a": abs}, rtol=2), "rtol is 2"),
        (lambda: me.evolve(*RING, 1, watch={"a": abs}, method="pair"), "needs a State"),
        (lambda: me.evolve(*RING, 0.1, watch={"a": lambda state: None}), "Return a number"),
        (lambda: me.extinction_time(*RING), "goes on for ever"),
        (lambda: me.extinction_time(me.SIS(1, 1, 0.1), *RING[1:]), "never be over"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(me.InputError, match=message):
        call()


@pytest.mark.parametrize(("chronic", "clearing"), [(1e-3, 1e-3), (1e-4, 1e-3)])
def test_a_few_chronic_carriers_count_in_the_time_to_extinction(chronic, clearing):
    model = me.Model(["I -> R : 1", f"I -> C : {chronic}", f"C -> R : {clearing}"], ["R", "I", "C"])
    time = me.extinction_time(model, nx.empty_graph(1), {"I": [0]}, active=["I", "C"])
    assert abs(time - (1 + chronic / clearing) / (1 + chronic)) <= time.error < 0.02


def test_rounding_is_not_taken_for_gaps():
    run = me.evolve(me.SI(1), nx.path_graph(40), {"I": {0: 0.3, 5: 0.1}}, [0, 0.1])
    assert run.state(0).gap_lengths("S").min() >= 0 and not run.state(0.1).gap_lengths("S").resolved[10:20].any()


def test_a_final_size_says_when_it_counts_the_immune():
    problem = me.SIR(1, 1), nx.path_graph(4), {"I": [0], "R": [3]}
    with pytest.warns(me.InputWarning, match="start out immune, 1 on average"):
        assert np.allclose(me.final_size(*problem), [0, 0, 0.5, 0.25, 0.25], atol=1e-3)
    assert np.allclose(me.final_size(*problem, nodes=[0, 1, 2]), [0, 0.5, 0.25, 0.25], atol=1e-3)
