"""A tree of tensors answers as the dense array that it stands for."""

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import mpsepi as me
from mpsepi.errors import TooCostly
from mpsepi.model.factors import Evidence, Group
from mpsepi.state.dense import DenseStorage
from mpsepi.state.mps import algebra
from mpsepi.state.mps.truncation import NO_LIMIT, Truncation
from mpsepi.state.tree import conversion
from mpsepi.state.tree.layout import NOTHING, Layout, spanning_tree
from mpsepi.state.tree.storage import TreeStorage
from mpsepi.state.tree.tensors import Tree, normalised

N, D = 9, 3
SEEDS = range(6)


def random_layout(random, n=N):
    graph = nx.random_labeled_tree(n, seed=int(random.integers(2**31)))
    return Layout.of_tree(spanning_tree(sparse.csr_array(nx.adjacency_matrix(graph), dtype=float)))


def random_storage(random, layout):
    """With its array, from einsum."""
    sizes = np.append(random.integers(1, 4, len(layout.below)), 1)
    sizes[layout.root], tensors, arguments = 1, [], []
    for number, (left, right) in enumerate(layout.below):
        tensors.append(random.random((sizes[number], D if number < N else sizes[left], sizes[right])) ** 3)
        legs = [N + number, number if number < N else N + left, 51 if right == NOTHING else N + right]
        arguments += [tensors[-1], list(map(int, legs))]
    dense = np.einsum(*arguments, list(range(N)), optimize="greedy")
    return TreeStorage(normalised(Tree.of(layout, tensors))[0]), DenseStorage(dense / dense.sum())


def close(found, expected, tolerance=1e-12):
    return np.shape(found) == np.shape(expected) and np.abs(np.asarray(found) - expected).max() <= tolerance


@pytest.mark.parametrize("seed", SEEDS)
def test_sums_are_those_of_the_dense_array(seed):
    random = np.random.default_rng(seed)
    (tree, dense), nodes, mask = random_storage(random, random_layout(random)), random.permutation(N), np.eye(D)[1]
    assert close(tree.dense(), dense.array) and close(tree.marginals(), dense.marginals())
    assert close(tree.joint(nodes[:3]), dense.joint(nodes[:3])) and close(tree.as_mps().dense(), dense.array)
    assert close(tree.counts(nodes[:6], mask), dense.counts(nodes[:6], mask))
    assert close(tree.renumbered(nodes).dense(), dense.array.transpose(np.argsort(nodes)))
    ends, table = random.permutation(np.argwhere(1 - np.eye(N)))[: random.integers(1, 73)], dense.marginals()
    expected = [dense.joint(pair)[1, 2] - table[pair[0], 1] * table[pair[1], 2] for pair in ends]
    assert close(tree.covariances(ends, mask, np.eye(D)[2]), expected)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("groups", [0, 1, 2])
def test_events_are_those_of_the_dense_array(seed, groups):
    random = np.random.default_rng(seed)
    tree, dense = random_storage(random, random_layout(random))
    counted = [tuple(sorted(random.choice(N, size, replace=False).tolist())) for size in random.integers(2, N, groups)]
    seen = tuple(Group(nodes, (0.0, 1.0, 1.0), tuple(random.random(len(nodes) + 1).round(1))) for nodes in counted)
    evidence = Evidence(np.array([1, 4, 7]), random.random((3, D)), seen)
    (given, log_size), (expected, log_expected) = (each.condition(evidence, 0.0) for each in (tree, dense))
    assert close(tree.chance(evidence, 0.0), (1.0, log_expected)) and close(log_size, log_expected)
    assert close(given.dense(), expected.array)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_sum_is_exact_and_keeps_its_marginals_at_any_bond(seed):
    random = np.random.default_rng(seed)
    layout = random_layout(random)
    (first, a), (second, b) = random_storage(random, layout), random_storage(random, layout)
    whole, cut = (first.combined([1.25, -0.25], [second], Truncation(bond, 1e-15)) for bond in (NO_LIMIT, 2))
    assert close(whole.dense(), 1.25 * a.array - 0.25 * b.array)
    assert cut.tree.widest == 2 and close(cut.marginals(), whole.marginals())
    assert whole.negative_mass() == pytest.approx(np.maximum(0.25 * b.array - 1.25 * a.array, 0).sum())


@pytest.mark.parametrize("seed", SEEDS)
def test_an_mps_becomes_a_tree(seed):
    random = np.random.default_rng(seed)
    layout, bonds = random_layout(random), [1, *random.integers(1, 4, N - 1), 1]
    mps = algebra.normalised([random.random((bonds[k], D, bonds[k + 1])) for k in range(N)])[0]
    assert close(TreeStorage(conversion.from_mps(mps, layout)).joint(layout.order), algebra.contracted(mps))


@pytest.mark.parametrize("seed", SEEDS)
def test_samples_have_the_pairs_of_the_dense_array(seed):
    random = np.random.default_rng(seed)
    tree, dense = random_storage(random, random_layout(random))
    drawn = np.eye(D)[tree.sample(20_000, random)]
    for pair in np.argwhere(np.tri(N, k=-1)):
        assert close(drawn[:, pair[0]].T @ drawn[:, pair[1]] / len(drawn), dense.joint(pair), 0.017)


@pytest.fixture(scope="module")
def run():
    return me.evolve(me.SIR(2, 1), nx.balanced_tree(2, 6), {"I": [0]}, [2], method="tree", tol=1e-3)


def test_a_large_tree_answers_without_an_mps(run, monkeypatch, tmp_path):
    monkeypatch.delattr(TreeStorage, "as_mps")
    state, path = run.state(2), me.evolve(me.SIR(2, 1), nx.path_graph(4), {"I": [0]}, [2], method="exact").state(2)
    assert close(state.joint([1, 7]), path.joint([1, 3]).values, 1e-3)
    assert close(state.covariance(nodes=[1, 7]), path.covariance(nodes=[1, 3]).values, 1e-3)
    assert close(state.condition({1: "R"}).marginals()[7], path.condition({1: "R"}).marginals()[3].values, 3e-3)
    counts = state.count_distribution("I")
    assert float(counts @ counts["count"]) == pytest.approx(float(state.marginals()[:, 1].sum()), abs=0.1)
    assert state.sample(5, seed=0).shape == (5, 127) and state.negative_mass() < 0.1
    run.save(tmp_path / "run.nc")
    loaded = me.load(tmp_path / "run.nc").state(2)
    assert loaded.marginals().equals(state.marginals()) and loaded.error == state.error
    later = me.evolve(
        me.SIR(2, 1), nx.balanced_tree(2, 6), loaded, [1], method="tree", tol=1e-3, checkpoint=tmp_path / "c"
    )
    truth = me.evolve(me.SIR(2, 1), nx.path_graph(4), {"I": [0]}, [3], method="exact")
    assert close(later.marginals[0, 7], truth.marginals[0, 3].values, 1e-3)
    with pytest.raises(me.InputError, match="probability 0"):
        state.condition({1: "S", 3: "I"})


@pytest.mark.parametrize(("name", "value"), [("_AS_MPS", Truncation(8, 1e-14)), ("_MOST_OPEN", 100)])
def test_an_mps_that_would_be_too_large_is_refused(run, monkeypatch, name, value):
    monkeypatch.setattr(conversion, "_MOST_OPEN", np.inf)
    monkeypatch.setattr(conversion, name, value)
    with pytest.raises(TooCostly, match="needs an MPS"):
        run.state(2).spectra()


@pytest.mark.parametrize("method", ["tree", "mps", "exact"])
def test_quimb_contracts_the_network_to_the_distribution(method):
    spider = nx.Graph([(3, 1), (1, 2), (2, 0), (1, 4), (4, 5), (1, 6), (6, 7)])
    state = me.evolve(me.SIS(2, 1), spider, {"I": [0]}, [1], method=method).state(1)
    network = state.to_quimb_network()
    assert close(network.contract(output_inds=[f"k{i}" for i in range(8)]).data, state.to_dense())
    assert network.istree() and "k0" in network["node 3"].inds


@pytest.mark.parametrize("damage", [{"root": 3}, {"numbers": np.ones(3)}, {"below": np.zeros((N + 1, 2))}])
def test_damaged_arrays_are_refused(damage):
    random = np.random.default_rng(0)
    tree = random_storage(random, random_layout(random))[0]
    with pytest.raises(ValueError, match="does not fit"):
        TreeStorage.from_arrays(N, D, **tree.arrays() | damage)


def test_where_no_method_was_named_the_mps_answers_what_the_tree_cannot(monkeypatch):
    monkeypatch.setattr(conversion, "_MOST_OPEN", 1)
    problem = me.SIS(2, 1), nx.balanced_tree(2, 3), {"I": [0]}, [1]
    state, by_mps = (me.evolve(*problem, method=method, tol=1e-2).state(1) for method in ("tree", "mps"))
    state._by_mps = lambda: by_mps
    with pytest.warns(UserWarning, match="needs an MPS"):
        assert state.gap_lengths().equals(by_mps.gap_lengths())
    assert state.rate_of_change(*problem[:2], {3: "I"}) == by_mps.rate_of_change(*problem[:2], {3: "I"})


def test_tests_are_ranked_and_rates_are_read_without_an_mps(monkeypatch):
    graph = nx.relabel_nodes(nx.random_labeled_tree(9, seed=2), lambda node: 4 * node % 9)
    problem = me.SIR(2, 1), graph, {"I": [0]}, [1]
    state, exact = me.evolve(*problem, method="tree", tol=1e-5).state(1), me.evolve(*problem, method="exact").state(1)
    monkeypatch.delattr(TreeStorage, "as_mps")
    for candidates in (None, [7, 2]):
        found, expected = (each.rank_tests(0.9, 0.8, "I", candidates).sort_index() for each in (state, exact))
        assert expected.max() > 0.01 and close(found, expected.values, 1e-4)
    rates = state.rate_of_change(*problem[:2])
    assert (abs(rates - exact.rate_of_change(*problem[:2])) <= rates.error).all() and rates.error.max() < 1e-3
