import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from tests.oracle import random_case


@pytest.mark.parametrize("seed", range(200))
def test_the_mpo_and_the_sparse_matrix_are_the_generator(seed):
    case = random_case(seed, 256)
    expected, q = case.generator.toarray(), me.compile(case.model, case.graph)
    axes = [q.order.index(node) for node in case.graph]
    dense = np.reshape(q.to_quimb().to_dense(), case.shape * 2).transpose(axes + [len(axes) + axis for axis in axes])
    assert abs(dense.reshape(expected.shape) - expected).max() < 1e-12
    assert abs(q.to_sparse().toarray() - expected).max() < 1e-12


@pytest.mark.parametrize(
    ("graph", "bond"),
    [
        (nx.path_graph(300), 4),
        (nx.complete_graph(5), 4),
        (nx.complete_graph(150), 4),
        (nx.star_graph(40), 4),
        (nx.path_graph(9, nx.DiGraph), 3),
        (nx.empty_graph(4), 2),
        (nx.cycle_graph(30), 6),
    ],
)
def test_the_mpo_bond_dimension_of_sis_on_regular_networks(graph, bond):
    assert me.compile(me.SIS(0.7, 1), graph).to_quimb().max_bond() == bond


@pytest.mark.parametrize("seed", range(8))
def test_each_bond_dimension_is_two_plus_the_ranks_of_the_crossing_blocks(seed):
    random = np.random.default_rng(seed)
    low_rank = random.random((24, 3)) @ random.random((3, 24))
    matrix = low_rank * (1 - np.eye(24)) * (random.random((24, 24)) < 0.12 if seed % 2 else 1)
    q = me.compile(me.SEIR(0.7, 1, 1), matrix)
    ordered, rank = matrix[np.ix_(q.order, q.order)], np.linalg.matrix_rank
    assert q.to_quimb().bond_sizes() == [2 + rank(ordered[:k, k:]) + rank(ordered[k:, :k]) for k in range(1, 24)]


def test_the_mpo_applied_to_a_state_gives_its_rate_of_change():
    case = random_case(1)
    state = case.evolve(method="exact").state(case.times[-1])
    change = me.compile(case.model, case.graph, order=state.order).to_quimb().apply(state.to_quimb())
    np.testing.assert_allclose(np.ravel(change.to_dense()), case.generator @ case.joints[-1].ravel(), atol=1e-11)


def test_a_sparse_matrix_too_large_is_refused():
    with pytest.raises(me.InputError, match=r"2\^40.*to_quimb"):
        me.compile(me.SI(1), nx.path_graph(40)).to_sparse()
