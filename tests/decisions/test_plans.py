import itertools
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from mpsepi.decisions.prices import SampledPrices
from mpsepi.runs.clock import OutOfTime
from tests.decisions.oracle import Asked, benefits_of_cuts, benefits_of_doses, best_benefit, small_outbreak
from tests.oracle import sir_case
from tests.solvers.transitions.oracle import as_varying

DOSE, SAMPLED = me.Pulse(0, "S -> R", 0.8), {"method": "gillespie", "seed": 1}


def planned(case, pulse, budget, **options):
    outcome = me.Outcome("S -> I", case.times[-1])
    return me.best_plan(case.model, case.graph, case.start, outcome, pulse, budget, **options)


def within(found, truth):
    return abs(found - truth) <= found.error + 1e-9


@pytest.mark.parametrize(("seed", "options"), [(0, {}), (1, {"method": "mps"}), (2, SAMPLED), (3, SAMPLED)])
def test_a_plan_of_doses_and_all_that_is_said_of_it_match_exhaustive_search(seed, options):
    case = small_outbreak(seed, 5)
    plan, benefit = planned(case, DOSE, 2, **options), benefits_of_doses(case, 0.8)
    table, degrees = plan.to_dataframe(), dict(case.graph.degree(weight="weight"))
    assert benefit(plan.chosen) >= 0.98 * best_benefit(benefit, case.graph, 2) and not plan.optimal
    assert within(plan.averted, benefit(plan.chosen)) and plan.error == plan.averted.error
    assert all(abs(row.averted - benefit([node])) <= row.error for node, row in table.iterrows())
    assert plan.ranking.is_monotonic_decreasing
    highest = sorted((node for node in case.graph if benefit([node]) > 1e-9), key=degrees.get, reverse=True)[:2]
    assert within(plan.by_degree, benefit(highest))
    assert within(plan.at_random, np.mean([benefit(pair) for pair in itertools.combinations(case.graph, 2)]))
    assert abs(plan.by_budget.plan[1] - benefit(plan.chosen[:1])) <= plan.by_budget.plan_error[1] + 1e-9


@pytest.mark.parametrize("options", [{}, SAMPLED])
def test_a_plan_of_cuts_with_costs_matches_exhaustive_search(options):
    case = small_outbreak(5, 4)
    costs = {edge: 1.0 + k % 3 for k, edge in enumerate(case.graph.edges)}
    plan, benefit = planned(case, "edges", 3, costs=costs, **options), benefits_of_cuts(case)
    assert plan.cost <= 3 and within(plan.averted, benefit(plan.chosen))
    assert benefit(plan.chosen) >= 0.98 * best_benefit(benefit, costs, 3, costs)


def test_an_exchange_undoes_the_greedy_choice_of_a_hub_behind_two_gates():
    case = sir_case(nx.Graph([(0, 1), (0, 2), (1, 3), (2, 3), (3, 4), (3, 5)]), 4.0, 1.0, [0], [3.0])
    plan = planned(case, me.Pulse(0, "S -> R"), 2)
    assert plan.ranking.index[0] == 3 and set(plan.chosen) == {1, 2}


def test_only_a_single_choice_with_a_clear_lead_is_called_optimal():
    case = sir_case(nx.path_graph(4), 1.0, 1.0, [0], [2.0])
    assert planned(case, DOSE, 1).optimal and not planned(replace(case, graph=nx.cycle_graph(4)), DOSE, 1).optimal


def test_candidates_that_avert_nothing_are_left_out():
    plan = planned(sir_case(nx.path_graph(4), 1.0, 1.0, [0], [2.0]), me.Pulse(0, "S -> R"), 3)
    assert plan.chosen == [1] and within(plan.averted, plan.baseline)


def test_an_unknown_source_is_drawn_before_the_doses():
    outcome = me.Outcome("S -> I", 1)
    plan = me.best_plan(me.SI(1.0), nx.path_graph(2), me.one_of("I"), outcome, me.Pulse(0, "I -> S"), 1)
    assert within(plan.averted, (1 - np.exp(-1)) / 2)


@pytest.mark.parametrize("options", [{}, {"method": "mps"}, SAMPLED | {"tol": 0.2}], ids=["exact", "mps", "sampler"])
def test_isolation_today_follows_todays_tests(options):
    case = as_varying(sir_case(nx.Graph([(0, 1), (0, 2), (1, 3), (2, 3)]), 0.8, 0.4, [0], [4.0]))
    seen = [(1.5, 1, {"S": 0.05, "I": 0.9, "R": 0.05}), (1.5, 2, {"S": 0.9, "I": 0.1, "R": 0.9})]
    asked, pulse = Asked(case, ("S", "I"), list(case.graph), seen, 1.5), me.Pulse(1.5, "I -> R", 0.9)
    plan = me.best_plan(*asked.arguments, pulse, 1, observations=seen, **options)
    whole = asked.count()
    assert plan.since == 1.5 and within(plan.baseline, whole)
    assert within(plan.averted, whole - asked.count(**asked.with_pulse(pulse, plan.chosen)))


@pytest.mark.parametrize("options", [{}, SAMPLED])
def test_a_pulse_with_two_times_is_priced_as_a_whole(options):
    case, pulse = as_varying(sir_case(nx.path_graph(3), 1.0, 0.5, [0], [3.0])), me.Pulse([0.5, 1], "I -> R", 0.5)
    asked = Asked(case, ("S", "I"), [0, 1, 2], [], 0.0)
    table = me.best_plan(*asked.arguments, pulse, 1, candidates=[1], **options).to_dataframe()
    assert abs(table.averted[1] - asked.count() + asked.count(**asked.with_pulse(pulse, [1]))) <= table.error[1] + 1e-8


def test_a_search_that_runs_out_of_time_still_gives_a_plan_and_says_so(monkeypatch):
    def late(*_):
        raise OutOfTime

    monkeypatch.setattr(SampledPrices, "gains", late)
    with pytest.warns(me.AccuracyWarning, match="Time ran out before the search had ended"):
        plan = planned(small_outbreak(2, 5), DOSE, 2, **SAMPLED)
    assert plan.chosen == list(plan.ranking.index[:2]) and not plan.converged


@pytest.mark.parametrize(
    ("pulse", "budget", "options", "message"),
    [
        (DOSE, 5, {}, "The budget is 5, and there are only 4 candidates"),
        (DOSE, 3, {"candidates": [1, 2]}, "only 2 candidates"),
        (DOSE, 4, {"costs": {1: 1, 2: 2}}, "all the candidates together cost 3"),
        (DOSE, 0.5, {}, "the cheapest candidate costs 1"),
        (DOSE, 0, {}, "budget is 0"),
        (DOSE, 1, {"candidates": [7]}, "The candidates: Node 7 is not in the network"),
        (DOSE, 1, {"candidates": [True, False]}, "a mask"),
        (DOSE, 1, {"candidates": [1, 2], "costs": {1: 1}}, "The candidate 2 has no cost"),
        (DOSE, 1, {"costs": {1: -1}}, "The cost of node 1 is -1"),
        (me.Pulse(0, "S -> R", nodes=[1]), 1, {"candidates": [2]}, "no chance at node 2"),
        (me.Pulse(0, "S -> V"), 1, {}, '"V"'),
        ("edges", 1, {"candidates": [(0, 2)]}, "no edge from 0 to 2"),
        ("edges", 1, {"candidates": [1]}, "1 is no edge"),
        ("nodes", 1, {}, 'Give one as in Pulse.*"edges"'),
    ],
)
def test_bad_input_names_its_cause(pulse, budget, options, message):
    with pytest.raises(me.InputError, match=message):
        planned(sir_case(nx.path_graph(4), 1.0, 1.0, [0], [2.0]), pulse, budget, **options)
