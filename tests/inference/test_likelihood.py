import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from mpsepi.solvers.exact import engine
from tests.inference.oracle import forward_backward
from tests.inference.outbreaks import TT_SIR, simulate, tt_sir
from tests.oracle import sis_case
from tests.shared import needs_shared

FLIPS = me.Model(["S -> I : 0.3", "I -> S : 0.7"])


def flip_logs(before, after, time):
    """The law of one node of FLIPS."""
    infected = 0.3 + (np.asarray(before) - 0.3) * np.exp(-time)
    return np.log(np.where(after, infected, 1 - infected))


@needs_shared
@pytest.mark.parametrize("name", TT_SIR)
@pytest.mark.parametrize(("method", "tol"), [("auto", 1e-6), ("mps", 1e-2)])
@pytest.mark.slow
def test_the_tt_sir_likelihoods_are_reproduced(name, method, tol):
    value = me.log_likelihood(me.SIS(1, 0.5, 0.01), *tt_sir(name), method=method, tol=tol)
    print(f"{name} by {value.method}: {value:.6f}, off by {abs(value - TT_SIR[name][1]):.1e}, error {value.error:.1e}")
    assert value.converged and abs(value - TT_SIR[name][1]) <= tol


@pytest.mark.slow
def test_a_likelihood_below_e_to_the_minus_10000_follows_its_closed_form():
    course = np.random.default_rng(0).random((41, 400)) < 0.5
    course[0] = False
    seen = [(0.5 * k, {node: "SI"[x] for node, x in enumerate(row.tolist())}) for k, row in enumerate(course)]
    truth = flip_logs(course[:-1], course[1:], 0.5).sum()
    assert truth < -10_000 and abs(me.log_likelihood(FLIPS, nx.path_graph(400), {}, seen) - truth) < 1e-3
    assert abs(me.infer(FLIPS, nx.path_graph(400), {}, seen, times=[3]).log_likelihood - truth) < 1e-3


@pytest.mark.parametrize("method", ["mps", "exact"])
def test_snapshots_among_other_evidence_match_the_dense_sums(method):
    case, times = sis_case(nx.cycle_graph(5), 1.5, 0.4, [0], [1]), np.arange(1, 13) * 0.3
    course = simulate(case.graph, 1.5, 0.4, [0], times, np.random.default_rng(1), "S")
    seen = [
        (time, state) if k % 3 else (time, 2, state[2])
        for k, (time, state) in enumerate(zip(times, course, strict=True))
    ]
    seen += [me.Count(times[4], "I", (0, 5)), me.Test(times[5], 1, True, 0.7, 0.6), me.Test(9, 1, True, 0.7, 0.6)]
    assert abs(case.log_likelihood(seen, method=method, tol=1e-5) - forward_backward(case, seen).log_likelihood) < 1e-5


def test_repeated_intervals_are_solved_once(monkeypatch):
    solved, read = [], engine.ExactEngine.log_chances
    monkeypatch.setattr(engine.ExactEngine, "log_chances", lambda *arguments: solved.append(1) or read(*arguments))
    seen = [(0.1 * k, {0: "SI"[k % 2], 1: "S"}) for k in range(1, 2001)]
    value = me.log_likelihood(FLIPS, nx.path_graph(2), {}, seen)
    assert len(solved) == 3 and value.method == "exact"
    assert value == pytest.approx(1000 * flip_logs([0, 1, 0, 0], [1, 0, 0, 0], 0.1).sum(), abs=1e-6)


def test_auto_takes_the_mps_where_dense_vectors_are_slow():
    value = me.log_likelihood(me.SI(1), nx.path_graph(24), {"I": [0]}, [(2, 1, "S")])
    assert value.method == "mps" and value == pytest.approx(-2, abs=1e-3)


def test_a_likelihood_out_of_time_says_that_it_is_unchecked():
    with pytest.warns(me.AccuracyWarning, match="unchecked"):
        value = me.log_likelihood(me.SI(1), nx.path_graph(50), {"I": [0]}, [(2, 3, "I")], time_limit=1e-9)
    assert np.isfinite(value) and value.error == np.inf and not value.converged
