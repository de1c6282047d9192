import itertools

import networkx as nx
import numpy as np
import pytest

import mpsepi as me


def shuffled(graph):
    result = nx.Graph()
    result.add_nodes_from(list(graph)[k] for k in np.random.default_rng(0).permutation(len(graph)))
    result.add_edges_from(graph.edges(data=True))
    return result


def cost(graph, order):
    site = {node: k for k, node in enumerate(order)}
    return sum(w**0.75 * abs(site[i] - site[j]) for i, j, w in graph.edges(data="weight", default=1))


def width(graph, order):
    return max(nx.cut_size(graph, order[:k]) for k in range(1, len(order)))


@pytest.mark.parametrize(
    ("graph", "most"),
    [
        (nx.path_graph(300), 1),
        (nx.cycle_graph(80), 2),
        (nx.ladder_graph(150), 3),
        (nx.grid_2d_graph(4, 15), 5),
        (nx.balanced_tree(2, 7), 7),
        (nx.disjoint_union_all([nx.path_graph(9), nx.empty_graph(3), nx.path_graph(2), nx.path_graph(5)]), 1),
    ],
)
def test_a_shuffled_narrow_network_is_laid_out_narrow(graph, most):
    order = me.compile(me.SI(1), shuffled(graph)).order
    assert sorted(order) == sorted(graph)
    assert width(graph, order) <= most


@pytest.mark.parametrize("seed", range(4))
def test_the_order_of_a_small_weighted_network_is_the_best_of_all(seed):
    weights = np.triu(np.random.default_rng(seed).lognormal(0, 2, (7, 7)), 1)
    graph = nx.from_numpy_array(weights + weights.T)
    best = min(cost(graph, order) for order in itertools.permutations(graph))
    assert cost(graph, me.compile(me.SI(1), graph).order) == pytest.approx(best)


def test_the_order_is_repeatable_and_can_be_given():
    graph = nx.karate_club_graph()
    assert me.compile(me.SI(1), graph).order == me.compile(me.SI(1), graph).order
    assert me.evolve(me.SI(1), nx.path_graph(3), {"I": [0]}, 1, order=[1, 2, 0]).state(1).order == [1, 2, 0]


@pytest.mark.parametrize(
    ("order", "words"), [([0, 1], "node 2 0 times"), ([0, 1, 1, 2], "node 1 2 times"), ([0, 1, 9], "Node 9")]
)
def test_an_order_must_list_every_node_once(order, words):
    with pytest.raises(me.InputError, match=words):
        me.compile(me.SI(1), nx.path_graph(3), order=order)
