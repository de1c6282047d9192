import EoN
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpsepi as me
from mpsepi.runs.problem import pose
from mpsepi.solvers.closures.mean_field import MeanField
from mpsepi.solvers.closures.pair import PairClosure, edges_of
from tests.oracle import Case, random_case, sir_case, sis_case
from tests.solvers.closures.oracle import ORACLES

seeds = st.integers(0, 2**32)
each_closure = pytest.mark.parametrize("method", ORACLES)


def assert_near(run, expected, atol=1e-6):
    np.testing.assert_allclose(run.marginals, expected, rtol=0, atol=atol)


def weighted(graph, seed):
    random = np.random.default_rng(seed)
    nx.set_edge_attributes(graph, {edge: random.uniform(0.2, 2) for edge in graph.edges}, "weight")
    return graph


@each_closure
@settings(max_examples=20)
@given(seeds)
def test_a_closure_of_any_diagram_follows_its_definition(method, seed):
    case = random_case(seed, 100)
    assert_near(case.evolve(method=method), ORACLES[method](case))


@pytest.mark.slow
@each_closure
def test_many_more_diagrams_follow_the_definition(method):
    for seed in range(150):
        case = random_case(seed, 128)
        assert_near(case.evolve(method=method), ORACLES[method](case))


@settings(max_examples=12)
@given(seeds, st.sampled_from([[0], [0, 4], {2: 0.3, 5: 0.6}]))
def test_the_pair_closure_is_exact_for_sir_on_a_tree(seed, infected):
    tree, random = weighted(nx.random_labeled_tree(6, seed=seed).to_directed(), seed), np.random.default_rng(seed)
    tau, gamma = (dict(enumerate(random.uniform(0.2, 2, 6))) for _ in range(2))
    case = sir_case(tree, tau, gamma, infected, [0, 0.5, 2, 6])
    case.start = {"I": infected} if isinstance(infected, dict) else case.start
    assert_near(case.evolve(method="pair", tol=1e-9), case.marginals, 1e-9)


def test_the_pair_closure_is_not_exact_on_a_triangle():
    case = sir_case(nx.cycle_graph(3), 2, 1, [0], [2])
    assert 1e-3 < abs(case.evolve(method="pair").marginals - case.marginals).max() < 0.1


def test_the_pair_closure_is_exact_for_any_diagram_on_lone_edges():
    rules = [(("I", "S"), ("R", "I"), 1.5), (("R", "I"), ("S", "S"), 0.7), (("R",), ("I",), 0.4)]
    graph = nx.DiGraph([(0, 1), (3, 2), (2, 3)])
    graph.add_node(4)
    case = Case(["S", "I", "R"], rules, graph, {"I": {0: 1, 3: 0.5}, "R": {4: 1}}, [1, 3])
    assert_near(case.evolve(method="pair"), case.marginals)


def test_the_pair_closure_gives_the_chance_of_ever_being_reached_on_a_long_path():
    run = me.evolve(me.SIR(9, 1), nx.path_graph(60), {"I": [0]}, 60, method="pair")
    np.testing.assert_allclose(run.marginals.sel(time=60, compartment="R"), 0.9 ** np.arange(60), atol=1e-7)


@pytest.mark.parametrize("name", ["SIS", "SIR"])
def test_mean_field_agrees_with_eon(name):
    graph, start = weighted(nx.karate_club_graph(), 1), np.linspace(0, 0.2, 34)
    nx.set_node_attributes(graph, recovery := dict(enumerate(np.linspace(0.5, 1.5, 34))), "recovery")
    weights = {"transmission_weight": "weight", "recovery_weight": "recovery"}
    times, *tables = getattr(EoN, f"{name}_individual_based")(
        graph, 0.3, 1, Y0=start, nodelist=list(graph), tmax=5, tcount=6, return_full_data=True, **weights
    )
    run = me.evolve(getattr(me, name)(0.3, recovery), graph, {"I": dict(enumerate(start))}, times, method="mean-field")
    assert_near(run, np.transpose(tables[-len(run.model.compartments) :]))


@pytest.mark.parametrize("first", [0.01, 1e-40])
def test_the_homogeneous_limit_of_si_is_verhulsts_curve(first):
    graph = weighted(nx.karate_club_graph(), 2)
    alpha = 0.3 * 2 * graph.size("weight") / 34
    times = np.linspace(0, 2, 21) * -np.log(first) / alpha
    run = me.evolve(me.SI(0.3), graph, {"I": first}, times, method="homogeneous")
    curve = 1 / (1 + (1 / first - 1) * np.exp(-alpha * times))
    np.testing.assert_allclose(run.marginals.sel(compartment="I"), np.tile(curve, (34, 1)).T, rtol=1e-5)


def test_mean_field_on_a_regular_network_from_an_even_start_is_homogeneous():
    problem = me.SEIR(0.7, 2, 1), nx.petersen_graph(), {"E": 0.05}, [1, 5]
    assert_near(me.evolve(*problem, method="mean-field"), me.evolve(*problem, method="homogeneous").marginals)


@each_closure
def test_one_unknown_source_starts_from_its_true_pairs(method):
    case, chances = sir_case(nx.lollipop_graph(3, 1), 1.5, 1, [], [0, 1, 2]), {0: 0.5, 2: 0.3, 3: 0.2}
    joint = np.zeros(case.shape)
    for node, chance in chances.items():
        joint[tuple(np.eye(4, dtype=int)[node])] = chance
    run = me.evolve(case.model, case.graph, me.one_of("I", chances), case.times, method=method)
    assert_near(run, ORACLES[method](case, joint))


@each_closure
@pytest.mark.parametrize("options", [{"method": "exact"}, {"order": [2, 0, 3, 1], "dt": 0.1, "max_bond": 4}])
def test_a_state_starts_from_its_true_pairs(method, options):
    state = sis_case(nx.path_graph(4), 2, 1, [1], [0.7]).evolve(**options).state(0.7)
    case = sis_case(nx.Graph([(3, 1), (1, 0), (0, 2), (2, 1)]), 1, 0.5, [], [0, 1])
    run = me.evolve(case.model, case.graph, state, case.times, method=method)
    assert_near(run, ORACLES[method](case, state.to_dense().transpose(list(case.graph))))


@each_closure
@pytest.mark.parametrize(
    ("model", "graph", "initial"),
    [
        (me.SIS(2, 1), nx.path_graph(4), {"I": []}),
        (me.SIS(0, 0), nx.path_graph(4), {"I": 0.3}),
        (me.SI(1), nx.empty_graph(3), {"I": 0.3}),
        (me.SIR(1, 1), nx.path_graph(3), {"R": 1.0}),
    ],
)
def test_where_nothing_can_happen_nothing_does(method, model, graph, initial):
    run = me.evolve(model, graph, initial, [0, 1, 1e6], method=method)
    assert (run.marginals == run.marginals[0]).all()


@settings(max_examples=20)
@given(seeds)
def test_the_response_of_the_rates_is_their_derivative(seed):
    case, random = random_case(seed, 100), np.random.default_rng(seed)
    terms = pose(case.model, case.graph, case.start, 1, "weight", None).terms
    for equations in MeanField(terms), PairClosure(terms, edges_of(terms)):
        size = len(equations.for_entries(np.ones(terms.space.d)))
        y, along = random.uniform(0.1, 1, size), random.normal(size=size)
        ahead, behind = (equations.rates(y + step * along) for step in (1e-6, -1e-6))
        for found, more, less in zip(equations.response(y, y * 1e-9)(along), ahead, behind, strict=True):
            np.testing.assert_allclose(found, (more - less) / 2e-6, atol=1e-6, rtol=1e-6)
