import math

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import mpsepi as me
from mpsepi import theory
from tests.oracle import Case, sir_case, sis_case
from tests.theory.reference import precise_marginals, problem_of, si_case

EDGE = nx.path_graph(2)
rates = st.sampled_from([0.0, 1.0]) | st.floats(0.01, 8)


def total(model, times, initial=None):
    return theory.closed_form(model, EDGE, initial or {"I": [0]}, times).sel(compartment="I").sum("node").values


def test_the_logistic_gate_is_the_exponential_of_the_generator():
    gate, generator = theory.logistic_gate(0.7, [2, 0, 0.1]), si_case(EDGE, [0], tau=0.7).generator.toarray()
    assert_allclose(gate, [linalg.expm(generator * time) for time in (0, 0.1, 2)], atol=1e-15)
    assert theory.logistic_gate(2, 1e-30).sel(before="SI", after="II").item() == 2e-30


@settings(max_examples=30)
@given(st.sampled_from([sis_case, sir_case]), rates, rates, st.integers(0, 99))
def test_two_nodes_agree_with_the_master_equation_from_any_start(kind, tau, gamma, seed):
    case = kind(nx.Graph([("bo", (1, 2), {"weight": 0.6})]), tau, gamma, [], [0, 0.02, 0.4, 1.5])
    chances = np.random.default_rng(seed).dirichlet(np.ones(len(case.compartments)), 2)
    case.start = {name: dict(zip(case.graph, chances[:, k], strict=True)) for k, name in enumerate(case.compartments)}
    assert_allclose(theory.closed_form(*problem_of(case)), case.marginals, atol=1e-13)


@pytest.mark.parametrize("model", [me.SI(2), me.SIS(2, 0.5), me.SIR(2, 0.5)], ids=["SI", "SIS", "SIR"])
def test_two_nodes_take_correlated_starts_and_are_labelled_as_a_run_is(model):
    state = me.evolve(model, EDGE, {"I": {0: 0.5}}, 0.3, method="exact").state(0.3)
    for initial in (state, me.one_of("I", {0: 1, 1: 3})):
        ours = theory.closed_form(model, EDGE, initial, [1, 0.5])
        exact = me.evolve(model, EDGE, initial, [1, 0.5], method="exact").marginals
        assert ours.copy(data=exact.values).identical(exact)
        assert_allclose(ours, exact, atol=1e-13)


@pytest.mark.parametrize("recovered", "SR")
def test_other_compartments_and_their_order_change_nothing(recovered):
    rules = [(("I", "S"), ("I", "I"), 1.5), (("S", "I"), ("I", "I"), 0.5), (("I",), (recovered,), 0.7)]
    start = {"I": {0: 0.4, 1: 0.1}, "S": {0: 0.2, 1: 0.5}, "R": {0: 0.1, 1: 0.2}}
    case = Case(["V", "R", "I", "S"], rules, EDGE, start, [0.8])
    assert_allclose(theory.closed_form(*problem_of(case)), case.marginals, atol=1e-14)


@pytest.mark.parametrize("kind", [sis_case, sir_case])
@pytest.mark.parametrize(
    ("tau", "gamma", "time", "infected"),
    [
        (1, 1, 1e-40, [0]),
        (1, 1, 400, [0]),
        (1e-14, 1, 3, [0]),
        (1e-14, 1, 60, [0, 1]),
        (1, 1e-14, 50, [0]),
        (1e9, 1, 1e9, [0]),
        (3, 1, 1e-9, [0, 1]),
    ],
)
def test_the_smallest_probability_of_two_nodes_keeps_its_digits(kind, tau, gamma, time, infected):
    case = kind(EDGE, tau, gamma, infected, [time])
    assert_allclose(theory.closed_form(*problem_of(case)), precise_marginals(case, 120), rtol=1e-12)


@settings(max_examples=30)
@given(st.sampled_from([me.SIS, me.SIR]), *[st.floats(-300, 99).map(lambda x: 10**x)] * 3)
def test_two_nodes_give_probabilities_at_any_scale(kind, tau, gamma, time):
    marginals = theory.closed_form(kind(tau, gamma), EDGE, {"I": {0: 0.9, 1: 0.3}}, time)
    assert marginals.min() >= 0
    assert_allclose(marginals.sum("compartment"), 1, atol=1e-13)
    peak = theory.two_node_peak(kind(tau, gamma), EDGE, {"I": [0]})
    assert peak.time < math.inf and 1 - 1e-13 <= peak.height <= 2 + 1e-13


@pytest.mark.parametrize("r", [0.125, 1, 3, 32])
def test_the_printed_curves_hold_with_time_in_units_of_recovery(r):
    t, gamma, root = np.linspace(0, 5, 11), 0.4, math.sqrt(1 + r * (6 + r))
    sis = np.exp(-(r + 3) * t / 2) * (np.cosh(root * t / 2) + (1 + 3 * r) / root * np.sinh(root * t / 2))
    assert_allclose(total(me.SIS(r * gamma, gamma), t / gamma), sis)
    sir = np.exp(-t) * (0.5 + 0.2 - np.expm1(-r * t) * (0.4 * 0.2 + 0.5 * 0.8))
    assert_allclose(total(me.SIR(r * gamma, gamma), t / gamma, {"I": {0: 0.5, 1: 0.2}, "R": {0: 0.1}}), sir)


@pytest.mark.parametrize("r", [1.5, 4, 1e6])
def test_the_sir_peak_is_as_printed(r):
    time, height = theory.two_node_peak(me.SIR(2 * r, 2), EDGE, {"I": [1]})
    assert 2 * time == pytest.approx(math.log((1 + r) / 2) / r, rel=1e-13)
    assert height == pytest.approx((2 / (1 + r)) ** (1 / r) * (2 - 2 / (r + 1)), rel=1e-13)


@pytest.mark.parametrize("kind", [sis_case, sir_case])
@pytest.mark.parametrize("start", [{0: 1.0}, {0: 0.5, 1: 0.2}])
def test_a_peak_is_the_maximum_of_the_master_equation(kind, start):
    case = kind(nx.Graph([(0, 1, {"weight": 2})]), 1.5, 0.7, [], [0])
    case.start = {"I": start}
    counts = (np.indices(case.shape) == 1).sum(axis=0).ravel()
    generator = case.generator.toarray()
    time = optimize.brentq(lambda t: counts @ generator @ linalg.expm(generator * t) @ case.start_vector, 0, 5)
    height = counts @ linalg.expm(generator * time) @ case.start_vector
    assert theory.two_node_peak(*problem_of(case)[:3]) == pytest.approx((time, height), rel=1e-10)


@pytest.mark.parametrize("kind", [me.SIS, me.SIR])
def test_a_peak_appears_where_infection_outruns_recovery(kind):
    def peak(tau, gamma):
        return theory.two_node_peak(kind(tau, gamma), EDGE, {"I": [0]})

    assert peak(0.5, 1) == peak(1, 1) == peak(0, 0) == (0, 1)
    assert peak(1 + 2**-40, 1).time == pytest.approx(2**-41, rel=1e-9, abs=0)
    assert peak(1, 0) == (math.inf, 2)


@pytest.mark.parametrize(
    ("model", "graph", "message"),
    [
        (me.SIS(1, 1, 0.1), EDGE, 'also has "S -> I : epsilon"'),
        (me.SIRS(1, 1, 1), EDGE, 'also has "R -> S : xi"'),
        (me.SEIR(1, 1, 1), EDGE, "also has"),
        (me.Model(["I -> S : 1", "I -> R : 1"]), EDGE, 'also has "I -> R'),
        (me.SIR(1, {0: 1, 1: 2}), EDGE, "recovery is 1.0 for node 0 and 2.0 for node 1"),
        (me.SIS(1, 1), nx.DiGraph([(0, 1)]), "infection is 0.0 for node 0 and 1.0 for node 1"),
        (me.Model(["I + U -> I + I : 1"], ["U", "I"]), EDGE, "know S and I by those names"),
    ],
)
def test_two_nodes_without_a_formula_are_refused(model, graph, message):
    with pytest.raises(me.InputError, match=message):
        theory.closed_form(model, graph, {"I": [0]}, 1)
    with pytest.raises(me.InputError, match=message):
        theory.two_node_peak(model, graph, {"I": [0]})


def test_a_peak_of_three_nodes_is_refused():
    with pytest.raises(me.InputError, match="has 3 nodes"):
        theory.two_node_peak(me.SIR(2, 1), nx.path_graph(3), {"I": [0]})
