import warnings

import networkx as nx
import numpy as np
import pytest
from scipy import special, stats

import mpsepi as me
from tests.inference.oracle import KINDS, likelihood_table, random_observation
from tests.oracle import sir_case

CASE = sir_case(nx.relabel_nodes(nx.lollipop_graph(3, 3), dict(enumerate("fcaebd"))), 1.5, 0.6, ["a"], [1.2])


@pytest.fixture(scope="module", params=["mps", "tree", "exact"])
def state(request):
    return CASE.evolve(method=request.param, tol=1e-8).state(1.2)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_a_state_takes_every_kind_of_evidence(state, kind, seed):
    random = np.random.default_rng(seed)
    configuration = state.sample(1, seed).iloc[0].to_dict()
    seen = [random_observation(random, CASE, each, 1.2, configuration) for each in (kind, KINDS[seed + 4])]
    joint = CASE.joints[0].ravel() * likelihood_table(CASE, seen[0]) * likelihood_table(CASE, seen[1])
    assert state.probability(seen) == pytest.approx(joint.sum(), rel=1e-5)
    assert abs(state.condition(seen).to_dense().ravel() - joint / joint.sum()).max() < 1e-5


@pytest.mark.parametrize(
    ("count", "least", "most"), [(30, 30, 30), (90, 90, 90), ((20, 35), 20, 35), ((50, None), 50, 300)]
)
@pytest.mark.slow
def test_a_count_among_many_independent_nodes_is_binomial(count, least, most):
    start = me.evolve(me.SI(1), nx.empty_graph(300), {"I": 0.1}, 0, tol=1e-12).state(0)
    counts = np.arange(least, most + 1)
    chances, event = stats.binom.pmf(counts, 300, 0.1), me.Count(None, "I", count)
    assert start.log_probability(event) == pytest.approx(np.log(chances.sum()), abs=1e-8)
    with warnings.catch_warnings(action="ignore", category=me.AccuracyWarning):
        given = start.condition(event)
    mean, pairs = (np.average(each, weights=chances) for each in (counts / 300, counts * (counts - 1) / 300 / 299))
    assert abs(given.marginals().sel(compartment="I") - mean).max() < 1e-8
    assert given.probability(event) == pytest.approx(1, abs=1e-8)
    assert given.probability({3: "I", 250: "I"}) == pytest.approx(pairs, abs=1e-8)


def test_tests_are_ranked_by_their_mutual_information_with_the_others(state):
    joint, positive = CASE.joints[0], np.array([0.05, 0.8, 0.05])

    def information(i, j):
        pair = np.einsum(joint, range(6), [i, j])
        table = np.array([positive @ pair, (1 - positive) @ pair])
        return special.rel_entr(table, np.outer(table.sum(axis=1), table.sum(axis=0))).sum()

    expected = {node: sum(information(i, j) for j in range(6) if j != i) for i, node in enumerate(CASE.graph)}
    ranking = state.rank_tests(0.8, 0.95)
    assert ranking.is_monotonic_decreasing and ranking.to_dict() == pytest.approx(expected, abs=1e-6)
    assert state.rank_tests(0.8, 0.95, candidates=["d", "f"]).to_dict() == pytest.approx(ranking[["d", "f"]].to_dict())
    assert state.rank_tests(0.5, 0.5).max() < 1e-12


def test_an_impossible_observation_among_several_is_named(state):
    with pytest.raises(me.InputError, match=r"Observation 2, .* has probability 0"):
        state.condition([me.Test(None, "d", True), me.Count(None, "S", 5)])
    with pytest.raises(me.InputError, match="several times"):
        state.condition([(1, "a", "I"), (2, "b", "I")])
