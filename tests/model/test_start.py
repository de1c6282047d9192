from collections import defaultdict

import networkx as nx
import numpy as np
import pytest

import mpsepi as me

PATH = nx.path_graph(3)


def at_zero(initial, graph=PATH, model=None):
    return me.evolve(model or me.SIR(1, 1), graph, initial, 0).state(0)


@pytest.mark.parametrize(
    ("initial", "infected", "recovered"),
    [
        ({"I": [1]}, [0, 1, 0], [0, 0, 0]),
        ({"I": np.array([0, 0]), "R": {2}}, [1, 0, 0], [0, 0, 1]),
        ({"I": 0.1}, [0.1] * 3, [0, 0, 0]),
        ({"I": {2: 0.4}, "R": 0.5}, [0, 0, 0.4], [0.5] * 3),
        ({"I": [0], "R": 0.3}, [1, 0, 0], [0, 0.3, 0.3]),
        ({"I": np.array(0.1)}, [0.1] * 3, [0, 0, 0]),
        (me.one_of("I", {0: 1e308, 1: 1e308}), [0.5, 0.5, 0], [0, 0, 0]),
        ({}, [0, 0, 0], [0, 0, 0]),
        (me.one_of("I"), [1 / 3] * 3, [0, 0, 0]),
        (me.one_of("I", {0: 1, 2: 3}), [0.25, 0, 0.75], [0, 0, 0]),
    ],
)
def test_each_form_of_start_gives_its_marginals(initial, infected, recovered):
    expected = np.column_stack([1 - np.add(infected, recovered), infected, recovered])
    np.testing.assert_allclose(at_zero(initial).marginals(), expected, atol=1e-14)


@pytest.mark.parametrize(
    "options", [{"tol": 1e-6}, {"method": "exact"}, {"method": "gillespie", "tol": 5e-3, "seed": 1}]
)
def test_an_unknown_source_is_the_average_over_known_ones(options):
    model, graph = me.SIR(1.5, 1), nx.lollipop_graph(3, 3)
    average = sum(me.evolve(model, graph, {"I": [node]}, 1, method="exact").marginals for node in graph) / len(graph)
    run = me.evolve(model, graph, me.one_of("I"), 1, **options)
    assert abs(run.marginals - average).max() <= run.error


def test_a_tuple_that_is_a_label_names_that_node():
    assert at_zero({"I": (1, 0)}, nx.grid_2d_graph(2, 2)).probability({(1, 0): "I"}) == pytest.approx(1)


def test_a_bare_1_means_everyone_and_says_so_when_it_is_also_a_node():
    with pytest.warns(me.InputWarning, match=r"write \[1\]"):
        assert at_zero({"I": 1}).probability(dict.fromkeys(PATH, "I")) == pytest.approx(1)


def test_a_model_without_s_needs_a_list_or_a_full_start():
    model = me.Model(["A -> B : 1"])
    assert at_zero({"A": 1.0}, model=model).probability({0: "A"}) == pytest.approx(1)
    with pytest.raises(me.InputError, match="compartments="):
        at_zero({"A": [0]}, model=model)


@pytest.mark.parametrize(
    ("initial", "graph", "words"),
    [
        ({"I": [7]}, nx.path_graph(["6", "7"]), 'Node 7 is not in the network, but "7" is: its labels are text'),
        ({"I": {7: 0.5}}, nx.path_graph(["6", "7"]), 'but "7" is'),
        ({"I": 7}, nx.path_graph(["6", "7"]), 'but "7" is'),
        ({"I": ["1"]}, PATH, 'Node "1" is not in the network, but 1 is'),
        ({"I": ["anne"]}, nx.path_graph(["ann", "bo"]), 'Did you mean "ann"'),
        ({"I": [[0]]}, PATH, r"Node \[0\] is not"),
        ({"X": [0]}, PATH, '"X" is not in the model. Use one of S, I, R'),
        ({"I": 1.5}, PATH, "is 1.5"),
        ({"I": -0.1}, PATH, "is -0.1"),
        ({"I": {0: float("nan")}}, PATH, "is nan"),
        ({"I": 0}, PATH, r"write \[0\]"),
        ({"I": 2}, PATH, r"write \[2\]"),
        ({"I": 0.7, "R": 0.6}, PATH, "add up to 1.3"),
        ({"I": [0], "R": [0]}, PATH, "node 0 add up to 2"),
        ({"I": [True, False, False]}, PATH, "not a mask"),
        ({"I": np.array([0, 0, 1.0])}, PATH, "not a mask"),
        ({"I": [0, 0, 1]}, PATH, "not a mask"),
        ([0], PATH, r"initial is \[0\]"),
        (me.one_of("S"), PATH, "anyway"),
    ],
)
def test_a_bad_start_is_refused_by_name(initial, graph, words):
    with pytest.raises(me.InputError, match=words):
        at_zero(initial, graph)


@pytest.mark.parametrize(
    ("labels", "initial", "expected"),
    [
        ([0, 1, 2], {0: "I", 2: np.str_("R")}, "ISR"),
        ([0, 1, 2], defaultdict(lambda: "R", {1: "I"}), "RIR"),
        ([0, 1, 2], defaultdict(lambda: "R"), "RRR"),
        ([0, 1, 2], defaultdict(list, I=[1]), "SIS"),
        (["S", "x", "y"], {"S": "I"}, "ISS"),
        (["S", "x", "y"], {"I": "S"}, "ISS"),
        (["S", "I", "x"], {"S": "I", "x": "R"}, "ISR"),
        (["S", "I", "x"], {"I": "I"}, "SIS"),
    ],
)
def test_a_start_may_give_each_nodes_compartment(labels, initial, expected):
    marginals = at_zero(initial, nx.path_graph(labels)).marginals()
    np.testing.assert_allclose(marginals, np.eye(3)[list(map("SIR".index, expected))], atol=1e-14)


def test_a_start_by_node_is_kept_and_saved_by_compartment(tmp_path):
    initial = defaultdict(lambda: "R", {1: "I"})
    me.evolve(me.SIR(1, 1), PATH, initial, 0).save(tmp_path / "run")
    assert me.load(tmp_path / "run").initial == {"R": [0, 2], "I": [1]} and list(initial) == [1]


@pytest.mark.slow
def test_a_sweep_takes_a_defaultdict():
    found = me.sweep(me.SIR(1, 1), PATH, defaultdict(lambda: "R", {1: "I"}), [0], parameters={"tau": [1]}, workers=1)
    np.testing.assert_allclose(found.marginals.sel(compartment="R").values.ravel(), [1, 0, 1], atol=1e-14)


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ({0: "I", "R": [1]}, 'the compartment "R" as a key, and also the node 0'),
        ({0: "X"}, r'initial\[0\]: the compartment "X" is not in the model'),
        ({0: 0.5}, r'For a probability, write \{"I": \{0: 0.5\}\}'),
        ({"0": "I"}, 'Node "0" is not in the network, but 0 is'),
    ],
)
def test_a_faulty_start_by_node_is_refused(initial, message):
    with pytest.raises(me.InputError, match=message):
        at_zero(initial)


def test_a_start_that_reads_both_ways_is_by_compartment_and_says_so():
    with pytest.warns(me.InputWarning, match='read as node "S" in I'):
        state = at_zero({"I": "S"}, nx.path_graph(["S", "I"]))
    np.testing.assert_allclose(state.marginals().sel(compartment="I"), [1, 0], atol=1e-14)
