import functools

import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from mpsepi.accuracy import AS_GIVEN
from mpsepi.model.labels import Nodes, Space
from mpsepi.state.base import State
from mpsepi.state.dense import DenseStorage
from mpsepi.state.product import Partition, ProductStorage, product_state

SPACE = Space(Nodes(range(7)), ("S", "I", "R"))


def both(seed):
    """A nested product with dense and MPS parts on shuffled nodes, and the same distribution written out."""
    random = np.random.default_rng(seed)
    nodes = random.permutation(7)
    a, b, c = arrays = [random.dirichlet(np.ones(3**size)).reshape((3,) * size) for size in (3, 2, 2)]
    inner = ProductStorage(Partition.of([np.arange(3), np.arange(3, 5)]), [DenseStorage(a), DenseStorage(b)])
    product = ProductStorage(Partition.of([nodes[:5], nodes[5:]]), [inner, DenseStorage(c).as_mps()])
    dense = functools.reduce(np.multiply.outer, arrays).transpose(nodes.argsort())
    return State(SPACE, product, AS_GIVEN), State(SPACE, DenseStorage(dense))


EVENTS = [
    {0: "I", 3: ["S", "R"], 6: {"I": 0.3, "S": 2.0}},
    [me.Count(None, "I", 2, nodes=[0, 2, 4, 6]), me.Test(None, 2, True, 0.9, 0.8)],
    [me.Count(None, "I", 1, nodes=[0, 1, 5]), me.PooledTest(None, [1, 3], True, 0.9, 0.8)],
]


@pytest.mark.parametrize("seed", range(4))
def test_a_product_answers_as_the_distribution_written_out(seed):
    product, dense = both(seed)
    readings = [
        State.to_dense,
        State.marginals,
        lambda state: state.joint([5, 0, 3, 1]),
        lambda state: state.count_distribution(["I", "R"], [0, 1, 4, 6]),
        lambda state: state.covariance("I", "S"),
        lambda state: state.storage.as_mps().dense(),
        lambda state: state.rate_of_change(me.SIR(1, 2), nx.cycle_graph(7)),
        *(lambda state, event=event: state.probability(event) for event in EVENTS),
        *(lambda state, event=event: state.condition(event).to_dense() for event in EVENTS),
    ]
    for read in readings:
        np.testing.assert_allclose(read(product), read(dense), atol=1e-11)


def test_samples_follow_the_marginals():
    product, dense = both(0)
    shares = (product.sample(4000, seed=1) == "I").mean()
    np.testing.assert_allclose(shares, dense.marginals().sel(compartment="I"), atol=0.03)


def test_a_product_saves_and_loads(tmp_path):
    product, dense = both(1)
    product.save(tmp_path / "state.nc")
    np.testing.assert_allclose(me.load(tmp_path / "state.nc").to_dense(), dense.to_dense(), atol=1e-15)


def test_a_product_with_a_sampled_part_ranks_tests_and_starts_a_run():
    model, graph = me.SIR(0.6, 1), nx.disjoint_union(nx.path_graph(4), nx.path_graph(9))
    sampled = me.evolve(model, nx.path_graph(4), {"I": [0]}, 1, method="gillespie", tol=5e-3, seed=1).state(1)
    dense = me.evolve(model, nx.path_graph(9), {"I": [0]}, 1, method="exact").state(1)
    exact = me.evolve(model, graph, {"I": [0, 4]}, [1, 2], method="exact")
    parts = Partition.of([np.arange(4), np.arange(4, 13)])
    state = product_state(exact.state(1).space, parts, [sampled, dense], sampled.accuracy)
    np.testing.assert_allclose(state.rank_tests().sort_index(), exact.state(1).rank_tests().sort_index(), atol=3e-3)
    later = me.evolve(model, graph, state, 1, tol=0.02)
    assert later.method == "gillespie" and abs(later.marginals[0] - exact.marginals[1].values).max() < later.error
