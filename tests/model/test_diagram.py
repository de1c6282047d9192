import contextlib

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpsepi as me
from tests.oracle import Case

INFECT = (("I", "S"), ("I", "I"), 0.7)


@pytest.mark.parametrize(
    ("model", "compartments", "rules"),
    [
        (me.SI(0.7), "SI", [INFECT]),
        (me.SIS(0.7, 0.3), "SI", [INFECT, ("I", "S", 0.3)]),
        (me.SIS(0.7, 0.3, epsilon=0.1), "SI", [INFECT, ("I", "S", 0.3), ("S", "I", 0.1)]),
        (me.SIR(0.7, 0.3), "SIR", [INFECT, ("I", "R", 0.3)]),
        (me.SIRS(0.7, 0.3, 0.2), "SIR", [INFECT, ("I", "R", 0.3), ("R", "S", 0.2)]),
        (me.SEIR(0.7, 0.5, 0.3), "SEIR", [("IS", "IE", 0.7), ("E", "I", 0.5), ("I", "R", 0.3)]),
    ],
)
def test_presets_are_the_textbook_diagrams(model, compartments, rules):
    graph = nx.path_graph(3)
    expected = Case(list(compartments), rules, graph, {}, []).generator
    assert model.compartments == tuple(compartments)
    assert abs(me.compile(model, graph).to_sparse() - expected).max() < 1e-14


@pytest.mark.parametrize("text", ["I + S -> I + I : tau", "S + I -> I + I : tau", "I+S→I+I:tau"])
def test_the_head_of_a_directed_edge_changes_at_its_own_rate_whichever_side_it_is_written_on(text):
    model, graph = me.Model([text], tau={"a": 5.0, "b": 2.0}), nx.DiGraph([("a", "b")])
    forward, backward = (me.evolve(model, graph, {"I": [node]}, 1, method="exact").marginals[0] for node in "ab")
    assert forward.sel(node="b", compartment="I") == pytest.approx(1 - np.exp(-2))
    assert backward.sel(node="a", compartment="I") == 0


def test_when_both_ends_change_the_first_is_the_tail():
    model = me.Model(["A + B -> C + D : 1"], ["A", "B", "C", "D"])
    state = me.evolve(model, nx.DiGraph([(0, 1)]), {"B": [1]}, 1, method="exact").state(1)
    assert state.probability({0: "C", 1: "D"}) == pytest.approx(1 - np.exp(-1))


def test_without_a_list_s_comes_first_and_the_rest_as_written():
    assert me.Model(["R -> E : 1", "I + S -> I + E : 1"]).compartments == ("S", "R", "E", "I")


def test_a_model_keeps_its_own_copy_of_rates():
    rates = {0: 1.0}
    model = me.SI(rates)
    rates[0] = model.parameters["tau"][0] = 9.0
    assert model.parameters == me.SI(pd.Series({0: 1.0})).parameters == {"tau": {0: 1.0}}


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: me.SI(-0.3), "tau is -0.3"),
        (lambda: me.SI(float("nan")), "tau is nan"),
        (lambda: me.SIS(1, float("inf")), "gamma is inf"),
        (lambda: me.SI("0.3"), 'tau is "0.3"'),
        (lambda: me.SI(1j), "tau is 1j"),
        (lambda: me.SI([1, 2]), "mapping from node"),
        (lambda: me.SI({"ann": -1}), 'node "ann" is -1'),
        (lambda: me.Model([]), "no reactions"),
        (lambda: me.Model(["I => R : 1"]), "arrow"),
        (lambda: me.Model(["I -> R"]), "no rate"),
        (lambda: me.Model(["I -> R : -2"]), "is -2"),
        (lambda: me.Model(["I -> R : inf"]), "is inf"),
        (lambda: me.Model(["I -> I : 1"]), "changes nothing"),
        (lambda: me.Model(["I + S -> I : 1"]), "each side"),
        (lambda: me.Model(["I + I + S -> I + I + I : 1"]), "each side"),
        (lambda: me.Model(["I + -> I + I : 1"]), "lacks a compartment"),
        (lambda: me.Model(["I -> R : __import__('os')"]), "not a function"),
        (lambda: me.Model(["I -> R : gamma"], gama=1), 'Did you mean "gama"'),
        (lambda: me.Model(["I -> R : 1"], gamma=1), 'uses the rate "gamma"'),
        (lambda: me.Model(["I -> X : 1"], ["S", "I"]), '"X"'),
        (lambda: me.Model(["I -> S : 1"], ["S", "I", "S"]), "twice"),
        (lambda: me.compile(me.SI({0: 1}), nx.path_graph(2)), "no value for 1 node, such as 1"),
        (lambda: me.compile(me.SI({0: 1, 1: 1, 5: 1}), nx.path_graph(2)), "Node 5 is not"),
        (lambda: me.compile(me.SI(1e200), np.array([[0, 1e200], [0, 0]])), "reaches inf"),
        (lambda: me.compile("SIR", nx.path_graph(2)), "Give a Model"),
    ],
)
def test_a_bad_model_is_refused_by_name(make, words):
    with pytest.raises(me.InputError, match=words):
        make()


@given(
    st.lists(st.sampled_from(["S", "I", " ", "+", "->", ":", "1", "-", ".", "e", "k", "²", "\n"]), max_size=12)
    | st.text()
)
def test_any_text_is_a_reaction_that_reads_back_or_an_input_error(pieces):
    with contextlib.suppress(me.InputError):
        [reaction] = me.Model(["".join(pieces)]).reactions
        assert me.Model([str(reaction)]).reactions == (reaction,)


def test_compartments_that_differ_only_in_case_are_two_only_aloud():
    reactions = ["I + S -> I + I : 1", "i -> R : 1"]
    with pytest.warns(me.InputWarning, match="I and i are read as two"):
        me.Model(reactions)
    assert len(me.Model(reactions, ["S", "I", "i", "R"]).compartments) == 4
