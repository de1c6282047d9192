"""Each quantity against sums over all configurations, with two, three and four compartments."""

import itertools
import pickle

import networkx as nx
import numpy as np
import pytest
from scipy import linalg, special, stats

import mpsepi as me
from tests.inference.oracle import likelihood_table
from tests.oracle import marginals_of, random_case, sis_case
from tests.shared import seeds


def first_seeds(d, count):
    cases = ((seed, random_case(seed)) for seed in itertools.count())
    large = (
        seed for seed, case in cases if len(case.compartments) == d and len(case.graph) > 4 and len(case.rules) > 2
    )
    return list(itertools.islice(large, count))


class Example:
    def __init__(self, seed, method):
        self.case = case = random_case(seed)
        self.run = case.evolve(tol=1e-8, method=method)
        self.state, self.joint = self.run.state(case.times[-1]), case.joints[-1]
        self.nodes, self.p, self.n = list(case.graph), self.joint.ravel(), len(case.graph)
        self.table = np.array(list(itertools.product(case.compartments, repeat=self.n)))

    def marked(self, *names):
        return np.isin(self.table, names).astype(float)

    def centred(self, *names):
        return self.marked(*names) - self.p @ self.marked(*names)


@pytest.fixture(
    scope="module",
    params=itertools.product([s for d in (2, 3, 4) for s in first_seeds(d, 2)], ["mps", "exact"]),
    ids=str,
)
def example(request):
    return Example(*request.param)


def assert_within(result, truth, tol=1e-6):
    """Both within its own error, and within `tol`."""
    gap = np.abs(np.asarray(result) - truth)
    assert (gap <= np.asarray(result.error) + 1e-14).all() and gap.max() < tol


def test_covariances_and_correlations(example):
    state, nodes = example.state, example.nodes
    first, second = example.centred("I"), example.centred("S", example.case.compartments[-1])
    own, cross = (first.T @ (example.p[:, None] * other) for other in (first, second))
    assert_within(state.covariance("I"), own)
    assert list(state.covariance().other_node.values) == nodes
    other = ["S", example.case.compartments[-1]]
    assert_within(state.covariance("I", other), cross)
    assert_within(
        state.covariance("I", "S", nodes=nodes[:1:-1]),
        (first.T @ (example.p[:, None] * example.centred("S")))[:1:-1, :1:-1],
    )
    places = np.array([(0, 3), (3, 0), (2, 2), (4, 1), (0, 3), (1, 2)])
    assert_within(state.covariance("I", other, pairs=[(nodes[i], nodes[j]) for i, j in places]), cross[tuple(places.T)])
    correlation, deviations = state.correlation("I"), np.sqrt(np.maximum(np.diag(own), 1e-300))
    known = correlation.notnull().values
    assert (abs(correlation - own / np.outer(deviations, deviations)) <= correlation.error + 1e-9).values[known].all()
    assert known[np.ix_(deviations > 1e-3, deviations > 1e-3)].all()


@pytest.mark.filterwarnings("ignore:The covariance does not fall")
def test_correlation_by_distance(example):
    centred, graph = example.centred("I"), nx.Graph(example.case.graph)
    table, by_distance = centred.T @ (example.p[:, None] * centred), {}
    for a, distances in nx.shortest_path_length(graph):
        for b, distance in distances.items():
            by_distance.setdefault(distance, []).append(table[example.nodes.index(a), example.nodes.index(b)])
    found = example.state.correlation_by_distance(example.case.graph)
    assert_within(found.covariance.assign_coords(error=found.error), [np.mean(each) for each in by_distance.values()])


def test_cumulants_joints_and_mutual_information(example):
    state, nodes, p = example.state, example.nodes, example.p
    x, s = example.centred("I").T, example.centred("S").T
    assert_within(state.cumulant({nodes[3]: "I", nodes[0]: "S", nodes[1]: "I"}), p @ (x[3] * s[0] * x[1]))
    a, b, c, d = x[[0, 2, 2, 4]]
    pairings = sum((p @ (e * f)) * (p @ (g * h)) for e, f, g, h in ((a, b, c, d), (a, c, b, d), (a, d, b, c)))
    assert_within(state.cumulant([nodes[k] for k in (0, 2, 2, 4)]), p @ (a * b * c * d) - pairings)
    table = np.einsum(example.joint, range(example.n), [4, 0, 2])
    assert_within(state.joint([nodes[4], nodes[0], nodes[2]]), table)
    for group, pair in (([nodes[0], nodes[2]], table.reshape(len(table), -1)), (nodes[0], table.sum(axis=2))):
        truth = special.rel_entr(pair.clip(0), np.outer(pair.sum(axis=1), pair.sum(axis=0)).clip(1e-300)).sum()
        assert state.mutual_information(nodes[4], group) == pytest.approx(truth, abs=1e-6)


def test_rates_of_change_come_from_the_generator(example):
    case, flow = example.case, example.case.generator @ example.p
    assert_within(example.state.rate_of_change(case.model, case.graph), marginals_of(flow.reshape(case.shape)))
    event = [
        (None, example.nodes[1], ["S", "I"]),
        me.Count(None, "I", (1, 2)),
        me.PooledTest(None, example.nodes[:3], True),
    ]
    truth = flow @ np.prod([likelihood_table(case, each) for each in event], axis=0)
    assert_within(example.state.rate_of_change(case.model, case.graph, event), truth)


def test_counts_and_gaps(example):
    state, nodes, p = example.state, example.nodes, example.p
    counts = example.marked("I").sum(axis=1).astype(int)
    assert_within(state.count_distribution("I"), np.bincount(counts, p))
    assert_within(
        state.count_distribution(["S", "I"], nodes[1:4]),
        np.bincount(example.marked("S", "I")[:, 1:4].sum(axis=1).astype(int), p, 4),
    )
    if (tail := p[counts >= 2].sum()) > 1e-6:
        assert_within(state.exceedance("I", 2), tail)
    for along in (nodes, state.order[::-1], nodes[1:][::-1]):
        truth, columns = np.zeros(len(along) + 1), [nodes.index(node) for node in along]
        for row, chance in zip(example.marked("S")[:, columns], p, strict=True):
            for healthy, stretch in itertools.groupby(row):
                truth[len(list(stretch))] += healthy * chance
        assert_within(state.gap_lengths("S", along), truth[1:])


def dense_covariance_spectrum(joint, cut):
    """Each side is mapped, a node at a time, to its sum and to the contrasts of what differs from its distribution."""
    d = len(joint)

    def tests(table):
        rows = np.ones((1, 1))
        for site, mean in enumerate(marginals_of(table)):
            rows = np.kron(rows, np.vstack([np.ones(d), 0.5 * linalg.helmert(d) @ (np.eye(d) - mean[:, None])]))
            rows[1:] -= np.outer(rows[1:] @ table.reshape(d ** (site + 1), -1).sum(axis=1), rows[0])
        return rows[1:]

    left, right = joint.sum(axis=tuple(range(cut + 1, joint.ndim))), joint.sum(axis=tuple(range(cut + 1))).T
    matrix = joint.transpose([*range(cut + 1), *range(joint.ndim - 1, cut, -1)]).reshape(left.size, -1)
    return np.append(1, linalg.svdvals(tests(left) @ matrix @ tests(right).T))


def test_spectra_and_entropies(example):
    state, p = example.state, example.p
    joint, information = example.joint.transpose([example.nodes.index(node) for node in state.order]), []
    for cut in range(example.n - 1):
        matrix = joint.reshape(len(joint) ** (cut + 1), -1)
        for rule, truth in (
            ("svd", linalg.svdvals(matrix) / np.linalg.norm(p)),
            ("covariance", dense_covariance_spectrum(joint, cut)),
        ):
            found = state.spectrum(cut, rule).values
            assert abs(np.pad(found, (0, 99 - len(found))) - np.pad(truth, (0, 99 - len(truth)))).max() < 1e-6
            assert state.cut_entropy(rule)[cut] == pytest.approx(stats.entropy(truth**2), abs=1e-5)
        information.append(np.log(p @ p / (matrix.sum(axis=0) ** 2).sum() / (matrix.sum(axis=1) ** 2).sum()))
    assert_within(state.renyi_entropy(), -np.log(p @ p))
    assert_within(state.renyi_mutual_information(), information)
    entropy = state.shannon_entropy(4000, seed=0)
    assert abs(entropy - special.entr(p.clip(0)).sum()) < 4 * entropy.standard_error + 1e-6 < 0.3
    assert example.run.spectra("svd").dims == ("time", "cut", "index")
    assert example.run.cut_entropy()[-1].values == pytest.approx(state.cut_entropy().values)


@pytest.mark.parametrize("seed", seeds(25, 120))
def test_a_count_is_within_its_error_at_loose_tolerances(seed):
    case = random_case(seed, 4096)
    found = case.evolve(tol=10.0 ** -(2 + seed % 3)).state(case.times[-1]).count_distribution("I")
    counts = (np.indices(case.shape) == 1).sum(axis=0)
    assert found.min() >= 0
    assert_within(found, np.bincount(counts.ravel(), case.joints[-1].ravel()), 0.03)


@pytest.mark.slow
def test_a_chain_with_exponential_correlations_has_their_length():
    """Each node copies the one before it or is drawn anew, so the covariance falls by a known factor an edge."""
    model = me.Model(["I + S -> I + I : 3", "S + I -> S + S : 3", "S -> I : 0.5", "I -> S : 0.5"])
    graph = nx.path_graph(60)
    found = me.stationary(model, graph, tol=1e-7).correlation_by_distance(graph, sources=[30])
    assert abs(found.length + 1 / np.log((7 - np.sqrt(13)) / 6)) < found.length_error + 1e-2 < 0.2


def test_too_many_pairs_are_refused_at_once_and_chosen_ones_are_not():
    state = me.evolve(me.SI(1), nx.empty_graph(25_000), {"I": 0.5}, 0, dt=1, max_bond=1).state(0)
    with pytest.raises(me.InputError, match=r"too large for memory. Give nodes=.* or pairs="):
        state.covariance("I")
    assert state.covariance(pairs=[(0, 0), (5, 24_000)]).values == pytest.approx([0.25, 0])


def test_a_state_without_an_error_gives_none_to_what_is_read_from_it():
    state = sis_case(nx.cycle_graph(6), 1, 1, [0], [1]).evolve(dt=0.1, max_bond=3).state(1)
    assert state.exceedance("I", 2).error is None and np.isinf(state.covariance().error)
    assert not state.count_distribution("I").resolved.any()


def test_a_state_still_pickles():
    state = sis_case(nx.cycle_graph(6), 1, 1, [0], [1]).evolve().state(1)
    assert pickle.loads(pickle.dumps(state)).marginals().equals(state.marginals())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda state: state.covariance("X"), "not in the model"),
        (lambda state: state.covariance(pairs=[1, 2]), "Give a list such as"),
        (lambda state: state.count_distribution("I", [1, 1]), "twice"),
        (lambda state: state.mutual_information(0, 99), "Node 99 is not in the network"),
        (lambda state: state.joint(range(20)), "List up to 16"),
        (lambda state: state.cumulant([0] * 9), "List up to 8"),
        (lambda state: state.spectrum(19), "cuts below 19"),
        (lambda state: state.measure(lambda _: "text"), "Return a number"),
        (lambda state: state.rate_of_change(me.SIR(1, 1), nx.path_graph(20)), "Give its own"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(me.InputError, match=message):
        call(me.evolve(me.SIS(1, 1), nx.path_graph(20), {"I": [0]}, 0.1).state(0.1))


def test_a_sampled_entropy_allows_for_an_outbreak_that_no_sample_hits():
    case = sis_case(nx.complete_graph(6), 5, 1, [], [1])
    case.start = {"I": {0: 1e-5}}
    found = case.evolve(method="exact").state(1).shannon_entropy(1000, seed=0)
    assert found.standard_error < 1e-9 and 5e-5 < abs(found - special.entr(case.joints[0]).sum()) <= found.error < 1e-2


def test_the_error_of_a_rate_of_change_is_in_the_unit_of_the_rates():
    def error(unit):
        problem = me.SIS(unit, unit), nx.star_graph(6)
        return me.evolve(*problem, {"I": 1e-5}, 1 / unit).state(1 / unit).rate_of_change(*problem).error.values

    assert error(1024) == pytest.approx(1024 * error(1), rel=1e-3)
