import math

import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from tests.decisions.oracle import Asked
from tests.oracle import sir_case
from tests.solvers.transitions.oracle import as_varying

SAMPLED = {"method": "gillespie", "seed": 1}


def within(row, **truths):
    return all(abs(row[name] - truth) <= row[f"{name}_error"] + 1e-7 for name, truth in truths.items())


@pytest.mark.parametrize("options", [{}, SAMPLED])
def test_a_source_with_two_contacts_follows_the_closed_forms(options):
    def truths(tau):
        one = tau / (tau + 1)
        both = one * 2 * tau / (2 * tau + 1)
        return 2 * one, 1 + 2 * tau / (2 * tau + 1) * (1 + tau / (tau + 2)), both

    model, star = me.SIR(2.0, 1.0), nx.star_graph(2)
    scenarios = {
        "none": (model, star),
        "masks": (model.with_rates(tau=0.5), star),
        "away": (model, star.subgraph([0, 1])),
    }
    found = me.compare_scenarios(scenarios, {"I": [0]}, me.Outcome("S -> I", 18), **options)
    first, second = np.array(truths(2.0)), np.array(truths(0.5))
    assert within(found["none"], outcome=first[0], peak=first[1], large_outbreak=first[2], averted=0)
    falls = first - second
    assert within(found["masks"], averted=falls[0], peak_averted=falls[1], large_outbreak_averted=falls[2])
    assert within(found["away"], outcome=2 / 3, peak=1 + 2 / 3, large_outbreak=0) and found.large == 2


@pytest.mark.parametrize("model", [me.SIR(0.6, 1.0), me.SIS(0.4, 1.0)], ids=["SIR", "SIS"])
def test_common_random_numbers_make_a_small_difference_far_sharper_than_either_side(model):
    graph, slower = nx.karate_club_graph(), model.with_rates(tau=0.98 * model.parameters["tau"])
    scenarios = {"none": (model, graph), "same": (model, graph), "slower": (slower, graph)}
    options = SAMPLED | {"runs": 3000, "tol": 0.9, "weight": None}
    table = me.compare_scenarios(scenarios, {"I": 0.05}, me.Outcome("S -> I", 4), **options).table
    assert table.averted["same"] == table.peak_averted["same"] == 0
    assert table.averted["slower"] > 0 and table.averted_error["slower"] < table.outcome_error["none"] / 3


def test_models_with_other_compartments_share_a_start():
    edge = nx.path_graph(2)
    scenarios = {"SI": (me.SI(1.0), edge), "staged": (me.SIR(1.0, 2.0).with_stages(I=2), edge)}
    found = me.compare_scenarios(scenarios, me.one_of("I"), me.Outcome("S -> I", 15), **SAMPLED)
    assert within(found["staged"], averted=(4 / 5) ** 2 - math.exp(-15))


@pytest.mark.parametrize("options", [{}, SAMPLED | {"tol": 0.2}], ids=["exact", "sampler"])
def test_with_observations_the_scenarios_part_at_the_last_of_them(options):
    case, seen = as_varying(sir_case(nx.cycle_graph(4), 1.0, 0.5, [0], [4.0])), [(1.0, 1, {"I": 1.0})]
    asked, pulse = Asked(case, ("S", "I"), [0, 1, 2, 3], seen, 1.0), me.Pulse(1, "S -> R", 0.5)
    model, graph, start, outcome = asked.arguments
    scenarios = {"none": (model, graph), "masks": (model.with_rates(k0=0.3), graph)}
    scenarios["doses"] = model.with_pulses(pulse), graph
    found = me.compare_scenarios(scenarios, start, outcome, observations=seen, large=1, **options)
    assert within(found["none"], outcome=asked.count(), large_outbreak=1.0) and found["masks"].peak >= 1.5
    assert within(found["masks"], outcome=asked.count(**asked.with_rule(0, 0.3)))
    assert within(found["doses"], outcome=asked.count(**asked.with_pulse(pulse, asked.nodes)))


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        (None, {}, "Name two or more"),
        (me.SIR(1, 1), {}, 'The scenario "b" is Model.*Give a model and a network'),
        ((me.SEIR(1, 1, 1), nx.path_graph(3)), {}, 'In the scenario "b": The model cannot produce the outcome'),
        ((me.SIR(1, 1), nx.path_graph(3)), {"peak": "E"}, 'the compartment "E" is not in the model'),
        (
            (me.SIR(1, 1).with_pulses(me.Pulse(0, "S -> R")), nx.path_graph(3)),
            {"observations": [(1, 1, "I")]},
            "comes before the last observation",
        ),
    ],
)
def test_bad_input_names_its_cause(other, options, message):
    scenarios = {"a": (me.SIR(1, 1), nx.path_graph(3))} | ({"b": other} if other else {})
    with pytest.raises(me.InputError, match=message):
        me.compare_scenarios(scenarios, {"I": [0]}, me.Outcome("S -> I", 2), **options)


def test_an_unknown_source_is_among_the_nodes_that_a_scenario_has():
    scenarios = {"pair": (me.SI(1.0), nx.path_graph(2)), "more": (me.SI(1.0), nx.path_graph(5))}
    for options in ({}, SAMPLED):
        found = me.compare_scenarios(scenarios, me.one_of("I"), me.Outcome("S -> I", 1), **options)
        assert within(found["pair"], outcome=1 - math.exp(-1))


def test_a_scenario_without_the_source_or_with_other_labels_is_not_passed_over():
    model, path, outcome = me.SI(1.0), nx.path_graph(3), me.Outcome("S -> I", 1)
    with pytest.warns(me.InputWarning, match='"b" lacks node 0, which the start names'):
        me.compare_scenarios({"a": (model, path), "b": (model, path.subgraph([1, 2]))}, {"I": [0]}, outcome)
    with pytest.raises(me.InputError, match="shares no node with the first"):
        me.compare_scenarios({"a": (model, path), "b": (model, nx.relabel_nodes(path, str))}, {"I": [0]}, outcome)


def test_a_rate_that_is_huge_in_one_scenario_does_not_slow_the_others():
    scenarios = {"a": (me.SIR(1.0, 1.0), nx.path_graph(2)), "b": (me.SIR(1.0, 1e9), nx.path_graph(2))}
    found = me.compare_scenarios(scenarios, {"I": [0]}, me.Outcome("S -> I", 20), **SAMPLED)
    assert within(found["b"], averted=0.5)
