import math

import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from tests.decisions.oracle import NOISE, beside_the_truth, random_question

INFECTIONS = me.Outcome("S -> I", by=3)
SAMPLED = {"method": "gillespie", "runs": 4000, "seed": 1, "tol": 0.9}
pytestmark = pytest.mark.filterwarnings("ignore:No reaction happens in the layer")


def within(found, truth):
    return abs(found - truth) <= found.error + NOISE


@pytest.mark.filterwarnings("ignore::mpsepi.AccuracyWarning")
@pytest.mark.parametrize(
    ("seed", "method", "evidence"),
    [(1, "exact", 0), (2, "tebd", 0), (3, "tdvp", 0), (4, "tree", 0), (6, "gillespie", 0), (34, "exact", 1)]
    + [
        pytest.param(*each, marks=pytest.mark.slow)
        for each in [(11, "gillespie", 0), (31, "tebd", 1), (36, "gillespie", 1)]
    ],
)
def test_derivatives_lie_within_their_errors_of_dense_finite_differences(seed, method, evidence):
    options = SAMPLED if method == "gillespie" else {"method": method}
    _, pairs = beside_the_truth(*random_question(seed, 32, evidence), seed, **options)
    assert all(within(*pair) for pair in pairs)


@pytest.mark.parametrize("options", [{}, {"method": "mps"}, SAMPLED], ids=["exact", "mps", "sampler"])
def test_one_edge_follows_the_closed_form_through_a_formula_a_weight_and_a_schedule(options):
    model = me.Model(["I + S -> I + I : p * s^2"], p=me.Schedule({0: 0.1, 1: 0.05}), s=1.5)
    graph = nx.Graph([("ann", "bo", {"weight": 2.0})])
    slopes = me.sensitivities(model, graph, {"I": ["ann"]}, INFECTIONS, pulse=me.Pulse(1, "I -> S", 0.5), **options)
    escapes = math.exp(-(hazard := 2 * 1.5**2 * (0.1 + 2 * 0.05)))
    assert within(slopes.value, 1 - escapes) and within(slopes.edges["bo", "ann"], escapes * hazard / 2)
    assert within(slopes.rates["s"], escapes * 2 * hazard / 1.5) and within(slopes.rates["p[1]"], escapes * 4.5 * 2)
    assert within(slopes.rates["p"], escapes * 4.5 * 3)
    early = math.exp(-hazard / 2)  # Cured, ann infects nobody, unless bo has been infected and infects her again.
    assert within(slopes.nodes["ann"], 0.5 * (1 - early) * (1 - 2 * early))


def test_stages_give_the_derivative_of_the_erlang_law():
    model, graph = me.SIR(1.0, 2.0).with_stages(I=3), nx.path_graph(2)
    slopes = me.sensitivities(model, graph, {"I": [0]}, me.Outcome("S -> I", by=12))
    assert within(slopes.value, 1 - (6 / 7) ** 3) and within(slopes.rates["tau"], 3 * 6**3 / 7**4)
    assert within(slopes.reactions["I -> R : gamma"], -3 * 6**3 / 7**4)


def test_a_directed_edge_has_a_derivative_of_its_own():
    graph = nx.DiGraph([(0, 1), (1, 0), (1, 2)])
    slopes = me.sensitivities(me.SI(1.0), graph, {"I": [0]}, me.Outcome("S -> I", 1, [1]))
    assert within(slopes.edges[0, 1], math.exp(-1)) and within(slopes.edges[1, 0], 0)
    with pytest.raises(KeyError, match="has one the other way"):
        slopes.edges[2, 1]


def test_an_engine_differentiates_by_a_rate_of_zero_and_the_sampler_says_that_it_cannot():
    problem = me.SIS(1.0, 0.0), nx.empty_graph(2), {"I": [0]}, INFECTIONS
    assert within(me.sensitivities(*problem).rates["epsilon"], 3.0)
    slopes = me.sensitivities(*problem, **SAMPLED | {"runs": 20_000})
    with pytest.warns(me.InputWarning, match="no derivative by epsilon"):
        assert np.isnan(unknown := slopes.rates["epsilon"]) and unknown.error is None


def test_a_parameter_at_the_end_of_its_range_is_differentiated_from_one_side():
    model = me.Model(["I + S -> I + I : 2 * (1 - efficacy)"], efficacy=1.0)
    assert within(me.sensitivities(model, nx.path_graph(2), {"I": [0]}, INFECTIONS).rates["efficacy"], -6.0)


def test_a_seed_gives_the_same_derivatives_on_any_number_of_threads():
    problem = me.SIS(1.0, 1.0), nx.cycle_graph(8), {"I": 0.2}, INFECTIONS
    first, second = (me.sensitivities(*problem, **SAMPLED | {"runs": 600}, workers=count) for count in (1, 3))
    assert first.to_dataframe().equals(second.to_dataframe())


def test_too_few_runs_are_not_converged():
    with pytest.warns(me.AccuracyWarning, match="did not converge.*Raise runs"):
        slopes = me.sensitivities(me.SIR(1.0, 1.0), nx.cycle_graph(8), {"I": [0]}, INFECTIONS, runs=100)
    assert not slopes.converged and "NOT CONVERGED" in repr(slopes)


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        (me.Outcome("S -> R", 3), {}, 'cannot produce the outcome.*"S -> I", "I -> R"'),
        (me.Outcome("S -> X", 3), {}, 'a compartment is "X"'),
        (me.Outcome("S -> I", 3, [9]), {}, "The outcome: Node 9 is not in the network"),
        ("S -> I", {}, "Give one as in Outcome"),
        (INFECTIONS, {"observations": [(3, 1, "I")]}, "nothing is left to decide"),
        (INFECTIONS, {"observations": [(2, 1, "I")], "pulse": me.Pulse(1, "S -> R")}, "before the last observation"),
        (INFECTIONS, {"pulse": me.Pulse(3, "S -> R")}, "too late"),
        (INFECTIONS, {"method": "mean-field"}, "a closure"),
    ],
)
def test_bad_input_names_its_cause(outcome, options, message):
    with pytest.raises(me.InputError, match=message):
        me.sensitivities(me.SIR(1.0, 1.0), nx.path_graph(3), {"I": [0]}, outcome, **options)


def test_a_directed_layer_beside_an_undirected_one_keeps_derivatives_by_weight():
    layers = me.Layers(both=nx.Graph([(0, 1, {"weight": 4.0})]), one=nx.DiGraph([(1, 2)]))
    slopes = me.sensitivities(me.SI(0.1), layers, {"I": [0]}, me.Outcome("S -> I", 1, [1]))
    assert within(slopes.edges[0, 1], 0.1 * math.exp(-0.4))


def test_a_models_own_pulse_at_the_last_observation_is_said_to_come_before_it():
    model = me.SIR(1.0, 1.0).with_pulses(me.Pulse(1, "I -> R", 0.5))
    with pytest.warns(me.InputWarning, match="comes before the observations of that time"):
        me.sensitivities(model, nx.path_graph(2), {"I": [0]}, INFECTIONS, observations=[(1, 1, "I")])
