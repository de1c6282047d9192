import pickle
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.integrate import solve_ivp

import mpsepi as me
from examples.new_method import METHOD
from mpsepi.solvers import table
from mpsepi.solvers.transitions import counter, quadrature
from tests.oracle import Case, random_case, sis_case
from tests.solvers.transitions.oracle import as_varying, expected_moves, moves_in
from tests.solvers.varying_oracle import random_evidence, random_varying

SIS = sis_case(nx.cycle_graph(5), 1.3, 0.8, [0], [0.5, 3.0])
SEEN = [(1.0, 2, {"I": 1.0}), (2.0, 2, {"S": 1.0}), (4.0, 3, {"I": 0.9, "S": 0.1})]
INFECTION = [("S", "I")]


def assert_honest(found, truth, most):
    """The reference is good to about 1e-11."""
    assert (abs(found.values - truth) <= found.error.values + 1e-10).all()
    assert (found.error.values <= most * (1 + np.max(truth))).all()


def solved(case, seen=(), **options):
    return case.infer(seen, **options) if seen else case.evolve(**options)


def check_random_diagram(seed, size):
    case = (random_varying if seed % 2 else random_case)(seed, size)
    seen = random_evidence(as_varying(case), seed) if seed % 4 > 1 else []
    move = moves_in(case)[seed // 4 % len(moves_in(case))]
    truth = expected_moves(case, [move], seen)
    for method, most in (("exact", 1e-7), ("mps", 4e-3)):
        assert_honest(solved(case, seen, method=method).transitions(" -> ".join(move)), truth, most)


@pytest.mark.parametrize("seed", [4, 5, 6, 8, 10, 14, 15, 17, 18, 21])
def test_random_diagrams_follow_the_augmented_master_equation(seed):
    check_random_diagram(seed, 64)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [7, 9, 23, *range(24, 36)])
def test_more_random_diagrams(seed):
    check_random_diagram(seed, 64)


@pytest.mark.parametrize("seen", [[], SEEN])
@pytest.mark.parametrize("method", ["exact", "tebd", "tdvp", "tree", "heun"])
def test_every_engine_counts_reinfections(method, seen, monkeypatch):
    monkeypatch.setitem(table.ENGINES, "heun", METHOD)
    run = solved(SIS, seen, method=method, tol=1e-4)
    for move in (("S", "I"), ("I", "S")):
        assert_honest(run.transitions(" -> ".join(move)), expected_moves(SIS, [move], seen), 2e-4)


@pytest.mark.parametrize("seen", [[], SEEN])
def test_both_ends_of_a_swap_count(seen):
    case = replace(SIS, rules=[*SIS.rules, (("I", "S"), ("S", "I"), 0.6)])
    assert_honest(solved(case, seen, method="mps").transitions("S -> I"), expected_moves(case, INFECTION, seen), 2e-3)


@pytest.mark.parametrize("method", ["exact", "mps"])
def test_a_step_between_stages_is_no_move(method):
    infections = [((stage, "S"), (stage, "A"), 1.5) for stage in "AB"]
    rules = [*infections, (("A",), ("B",), 2.0), (("B",), ("S",), 2.0)]
    case = Case(["S", "A", "B"], rules, nx.path_graph(3), {"A": {0: 1.0}}, [1.0, 3.0])
    run = me.evolve(me.SIS(1.5, 1.0).with_stages(I=2), case.graph, {"I": [0]}, case.times, method=method)
    assert_honest(run.transitions("S -> I"), expected_moves(case, [("S", "A")]), 2e-3)
    assert_honest(run.transitions("I -> S"), expected_moves(case, [("B", "S")]), 2e-3)


def test_infection_is_told_from_vaccination():
    model = me.SIR(1.0, 0.0).with_pulses([me.Pulse(0, "S -> R", 0.2), me.Pulse(1, "S -> R", 0.5)])
    run = me.evolve(model, nx.path_graph(2), {"I": [0]}, [1, 2], method="exact")
    first = 0.8 * (1 - np.exp(-1))
    assert_honest(run.transitions("S -> I"), [[0, first], [0, first * (1 + np.exp(-1) / 2)]], 1e-9)
    with pytest.warns(me.InputWarning, match="Only a pulse"):
        assert not run.transitions("S -> R").any()


def test_the_marginals_alone_give_a_move_that_happens_once(monkeypatch):
    monkeypatch.setattr(counter.EngineCounter, "__call__", lambda *_: pytest.fail("The run was repeated."))
    found = me.evolve(me.SI(1), nx.path_graph(30), {"I": [0]}, [2, 5], method="mps").transitions("S -> I")
    assert_honest(found[:, 1:], stats.gamma.cdf([[2], [5]], np.arange(1, 30)), 1e-3)
    assert found.dims == ("time", "node")
    assert me.Accuracy.of(found) == me.Accuracy("estimated", float(found.error.max()))


def test_an_unknown_source_was_not_infected_by_anyone():
    post = me.infer(me.SI(1), nx.path_graph(3), me.one_of("I"), [(1, 0, "I")], [1], method="exact")
    infected = post.marginals.sel(compartment="I") - post.sources.sort_index().to_numpy()
    assert_honest(post.transitions("S -> I"), infected.values, 1e-9)


def test_fast_rates_and_a_long_time_are_both_followed():
    model = me.Model(["S -> I : 3000", "I -> S : 0.5"], ["S", "I"])
    found = me.evolve(model, nx.empty_graph(1), {"S": [0]}, 200, method="exact").transitions("S -> I")
    assert_honest(found, 3000 * (0.5 * 200 + 3000 / 3000.5) / 3000.5, 1e-7)


def test_panels_that_are_too_coarse_are_refined(monkeypatch):
    monkeypatch.setattr(quadrature, "_fastest", lambda _: 1e-3)
    assert_honest(SIS.evolve(method="exact").transitions("S -> I"), expected_moves(SIS, INFECTION), 1e-9)


@pytest.mark.parametrize("order", range(1, 8))
def test_the_rules_integrate_polynomials_of_their_degree(order):
    points, rules = quadrature.kronrod(order)
    for weights, degree in zip(rules, (3 * order + 1, 2 * order - 1), strict=True):
        powers = np.arange(degree + 1)
        assert weights @ points[:, None] ** powers == pytest.approx(1 / (powers + 1), abs=1e-14)


@pytest.mark.parametrize("method", ["mean-field", "homogeneous"])
def test_a_closure_integrates_its_own_flow(method):
    def change(_, y):
        return [(flow := 2 * 1.3 * y[0] * (1 - y[0])) - 0.8 * y[0], flow]

    truth = solve_ivp(change, (0, 9), [0.1, 0], t_eval=[0, 1, 9], rtol=1e-11, atol=1e-13).y[1]
    found = me.evolve(SIS.model, SIS.graph, {"I": 0.1}, [0, 1, 9], method=method).transitions("S -> I")
    assert abs(found.values - truth[:, None]).max() < 1e-6
    assert np.isinf(found.error).all()
    assert me.Accuracy.of(found).kind == "none"


def test_the_pair_closure_is_exact_on_one_edge():
    case = sis_case(nx.path_graph(2), 1.3, 0.8, [0], [1.0, 4.0])
    assert abs(case.evolve(method="pair").transitions("S -> I").values - expected_moves(case, INFECTION)).max() < 1e-6


def test_homogeneous_mixing_counts_from_its_own_start():
    found = me.evolve(me.SI(1), nx.cycle_graph(4), {"I": [0]}, 1, method="homogeneous").transitions("S -> I")
    assert found.values == pytest.approx(1 / (1 + 3 * np.exp(-2)) - 1 / 4, abs=1e-6)


def test_a_plain_run_claims_no_error():
    found = SIS.evolve(dt=0.05, max_bond=4).transitions("S -> I")
    assert abs(found.values - expected_moves(SIS, INFECTION)).max() < 1e-2
    assert np.isinf(found.error).all()
    assert me.Accuracy.of(found).kind == "none"


def test_the_infinite_line_agrees_with_a_ring():
    line = me.evolve_line(SIS.model, {"I": 0.3}, 0.5, window=4).transitions("S -> I")
    ring = me.evolve(SIS.model, nx.cycle_graph(12), {"I": 0.3}, 0.5, method="exact").transitions("S -> I")
    assert_honest(line, ring.values[0, 0], 2e-3)
    with pytest.raises(me.InputError, match="infinite line"):
        me.evolve_line(me.Model(["I + S -> S + I : 1"], ["S", "I"]), {"I": 0.3}, 0.1).transitions("S -> I")


@pytest.mark.parametrize(("method", "seen"), [("mps", []), ("exact", SEEN), ("pair", [])])
def test_a_pickled_and_a_loaded_run_give_the_same(method, seen, tmp_path):
    (run := solved(SIS, seen, method=method)).save(tmp_path / "run.nc")
    for copy in (pickle.loads(pickle.dumps(run)), me.load(tmp_path / "run.nc")):
        xr.testing.assert_allclose(copy.transitions("S -> I"), run.transitions("S -> I"), atol=1e-12)


def test_what_was_counted_is_saved_and_a_function_is_not(tmp_path):
    run = me.evolve(me.SIS(lambda t: 1 + t, 1), nx.path_graph(3), {"I": [0]}, 1, method="exact")
    found = run.transitions("S->I")
    run.save(tmp_path / "run.nc")
    xr.testing.assert_identical((loaded := me.load(tmp_path / "run.nc")).transitions("S → I"), found)
    with pytest.raises(me.InputError, match=r"needs the rate tau, a function.*before saving"):
        loaded.transitions("I -> S")


@pytest.mark.parametrize(
    ("move", "message"),
    [
        ("S -> R", 'No reaction moves a node from S to R. Give one of "S -> I", "I -> R"'),
        ("S -> X", '"X"'),
        ("S -> S", "two different compartments"),
        ("I + S -> I + I", "two different compartments"),
        (("S", "I"), "two different compartments"),
    ],
)
def test_a_move_that_the_model_lacks_is_refused(move, message):
    with pytest.raises(me.InputError, match=message):
        me.evolve(me.SIR(1, 1), nx.path_graph(2), {"I": [0]}, 1, method="exact").transitions(move)


@pytest.mark.parametrize("method", ["exact", "mps", "pair"])
def test_running_out_of_time_is_said(method):
    with pytest.raises(me.InputError, match=r"could not be counted.*time_limit"):
        SIS.evolve(method=method).transitions("S -> I", time_limit=1e-9)


def test_a_bond_that_is_too_small_is_said_and_still_bounded():
    case = sis_case(nx.cycle_graph(6), 1.3, 0.8, [0], [3.0])
    with pytest.warns(me.AccuracyWarning):
        run = case.evolve(max_bond=6, tol=1e-6)
    with pytest.warns(me.AccuracyWarning, match=r"For the transitions.*max_bond"):
        assert_honest(run.transitions("S -> I"), expected_moves(case, INFECTION), 0.5)


@pytest.mark.parametrize("method", ["mps", "exact", "auto"])
@pytest.mark.parametrize("seen", [[], SEEN])
def test_separate_components_are_counted_each_alone(method, seen):
    homes = nx.disjoint_union_all([nx.cycle_graph(5), *[nx.complete_graph(3)] * 9, nx.empty_graph(1)])
    home = sis_case(nx.complete_graph(3), 1.3, 0.8, [0], SIS.times)
    truth = np.hstack([expected_moves(SIS, INFECTION, seen), *[expected_moves(home, INFECTION)] * 9, [[0], [0]]])
    case = sis_case(homes, 1.3, 0.8, [0, *range(5, 33, 3)], SIS.times)
    assert_honest(solved(case, seen, method=method).transitions("S -> I"), truth, 2e-3)


@pytest.mark.parametrize("seen", [[], [(1.0, 0, {"I": 0.9, "S": 0.2})]])
def test_an_unknown_source_couples_components(seen):
    graph = nx.disjoint_union(nx.path_graph(2), nx.path_graph(3))
    cases = [sis_case(graph, 1.3, 0.8, [source], SIS.times) for source in graph]
    weights = [np.exp(as_varying(each).posterior(seen)[2]) for each in cases]
    truth = np.average([expected_moves(each, INFECTION, seen) for each in cases], axis=0, weights=weights)
    run = solved(replace(cases[0], start=me.one_of("I")), seen)
    assert_honest(run.transitions("S -> I"), truth, 2e-3)
