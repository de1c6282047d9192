import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mpsepi as me

METHODS = [{"tol": 1e-6}, {"method": "exact"}, {"method": "gillespie", "tol": 5e-3, "seed": 0}]


def rate_from_0_to_1(graph, **options):
    run = me.evolve(me.SI(1), graph, {"I": [0]}, 0.1, method="exact", **options)
    return -10 * np.log(run.marginals.sel(node=1, compartment="S").item())


@pytest.mark.parametrize(
    ("graph", "weighted", "unweighted"),
    [
        (nx.Graph([(0, 1)]), 1, 1),
        (nx.Graph([(1, 0, {"weight": 3})]), 3, 1),
        (nx.Graph([(1, 0, {"weight": 0})]), 0, 1),
        (nx.DiGraph([(1, 0, {"weight": 3})]), 0, 0),
        (nx.MultiGraph([(0, 1, {"weight": 3}), (1, 0)]), 4, 2),
        (nx.MultiDiGraph([(0, 1), (0, 1, {"weight": 0.5}), (1, 0)]), 1.5, 2),
        (np.array([[0, 2], [7, 0]]), 2, 1),
        (np.array([[False, True], [False, False]]), 1, 1),
        ([[0, 2], [7, 0]], 2, 1),
        (sparse.csr_matrix([[0, 2.5], [0, 0]]), 2.5, 1),
        (sparse.dok_array(np.array([[0, 0], [2.5, 0]])), 0, 0),
        (pd.DataFrame([[5, 0], [0, 2]], index=[1, 0], columns=[0, 1]), 2, 1),
    ],
)
def test_every_form_of_network_gives_its_rate(graph, weighted, unweighted):
    assert rate_from_0_to_1(graph) == pytest.approx(weighted, abs=1e-9)
    assert rate_from_0_to_1(graph, weight=None) == pytest.approx(unweighted, abs=1e-9)


def test_another_attribute_can_be_the_weight_and_a_misspelt_one_is_noticed():
    graph = nx.Graph([(0, 1, {"hours": 4})])
    assert rate_from_0_to_1(graph, weight="hours") == pytest.approx(4)
    with pytest.warns(me.InputWarning, match='"hour".*"hours"'):
        rate_from_0_to_1(graph, weight="hour")


@pytest.mark.parametrize("graph", [nx.Graph([(0, 1), (1, 1)]), np.ones((2, 2))])
def test_self_loops_are_ignored_with_a_warning_at_the_callers_line(graph):
    with pytest.warns(me.InputWarning, match="self-loop") as caught:
        assert rate_from_0_to_1(graph) == pytest.approx(1)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize("size", [1, 2, 5])
def test_nodes_without_edges_follow_their_own_rates(size, options):
    rates = {node: node + 0.5 for node in range(size)}
    run = me.evolve(me.SIR(1, rates), nx.empty_graph(size), {"I": 1.0}, [0, 1], **options)
    expected = np.exp(-np.outer([0, 1], list(rates.values())))
    assert run.converged
    assert abs(run.marginals.sel(compartment="I") - expected).max() <= run.error


@pytest.mark.parametrize(
    "labels", [["b", "a", "7"], [(0, 1), (0, 0), (1, 1)], [7, "7", (7,)], [2, 0.5, frozenset("x")], [10**30, -1, 3]]
)
def test_labels_come_back_as_given_and_in_the_graphs_order(labels):
    run = me.evolve(me.SI(1), nx.path_graph(labels), {"I": [labels[0]]}, 1, tol=1e-6)
    assert [(label, type(label)) for label in run.marginals.indexes["node"]] == [
        (label, type(label)) for label in labels
    ]
    assert run.marginals.sel(node=labels[1], compartment="S").item() == pytest.approx(np.exp(-1), abs=1e-6)
    assert run.state(1).probability({labels[1]: "S"}) == pytest.approx(np.exp(-1), abs=1e-6)


@pytest.mark.parametrize(
    ("graph", "words"),
    [
        (nx.Graph([(0, "x", {"weight": -2})]), 'from 0 to "x" is -2.*weight=None'),
        (nx.Graph([(0, 1, {"weight": "3"})]), 'is "3"'),
        (nx.Graph([(0, 1, {"weight": None})]), "is None"),
        (nx.MultiGraph([(0, 1, {"weight": 2}), (0, 1, {"weight": -1})]), "is -1"),
        (np.array([[0, np.nan], [0, 0]]), "is nan"),
        (sparse.csr_array([[0, np.inf], [0, 0]]), "is inf"),
        (np.zeros((2, 3)), r"shape \(2, 3\)"),
        (np.zeros((2, 2), complex), "complex"),
        (nx.Graph(), "no nodes"),
        ([(0, 1), (1, 2)], r"networkx.Graph\(edges\)"),
        ("edges.csv", "read_network"),
        (pd.DataFrame({"source": [0, 1], "target": [1, 2]}), "from_pandas_edgelist"),
    ],
)
def test_a_bad_network_is_refused_by_name(graph, words):
    with pytest.raises(me.InputError, match=words):
        me.compile(me.SI(1), graph)
