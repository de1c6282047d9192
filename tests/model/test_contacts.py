"""Contacts with a direction and weights, in every method, against a product of dense exponentials."""

import functools
import itertools
import math

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import mpsepi as me
from mpsepi.runs.fingerprint import fingerprint
from mpsepi.runs.problem import pose
from tests.oracle import marginals_of, sis_case

# Rows overlap within a pair, in both directions, and one is open. Nodes 4 and 5 are a component of their own.
ROWS = [
    (0.0, 1.0, 0, 1, 1.5),
    (0.5, 1.25, 0, 1, 0.75),
    (0.25, 0.75, 3, 0, 2.0),
    (0.75, 1.5, 1, 2, 0.5),
    (1.0, 1.75, 2, 1, 3.0),
    (1.25, None, 2, 3, 2.5),
    (0.25, 1.0, 1, 3, 0.0),
    (0.5, 1.5, 5, 4, 0.4),
]
TAU, GAMMA, START, TIMES = dict(enumerate([1, 0.8, 1.4, 0.6, 1, 1.2])), 0.4, {"I": [0, 4]}, [1.1, 2.0]
MODEL, SEEN = me.SIS(TAU, GAMMA), [(1.1, 1, "I"), (2.0, 3, "I")]
KINDS = {"both": (True, True), "directed": (True, False), "weighted": (False, True)}
SAMPLED = {"tol": 0.02, "seed": 1}


def contacts_of(kind):
    directed, weighted = KINDS[kind]
    return me.Contacts.from_rows([row[: 4 + weighted] for row in ROWS], nodes=range(6), until=2, directed=directed)


@functools.cache
def flow(kind, begin, end):
    """The transition matrix, and the expected number of infections of node 1 from each configuration."""
    directed, weighted = KINDS[kind]
    cuts = sorted({begin, end, *(time for row in ROWS for time in row[:2] if time and begin < time < end)})
    matrix, infections, infected = np.eye(64), np.zeros(64), np.arange(64) >> 4 & 1
    for first, last in itertools.pairwise(cuts):
        graph = nx.empty_graph(6, nx.MultiDiGraph if weighted else nx.DiGraph)
        for start, stop, i, j, weight in ROWS:
            if start <= first < (stop or 2):
                graph.add_edges_from([(i, j), (j, i)][: 2 - directed], weight=weight if weighted else 1)
        rates = sis_case(graph, TAU, GAMMA, [], []).generator.toarray()
        counting = np.zeros((65, 65))
        counting[:64, :64], counting[64, :64] = rates, infected @ rates * (1 - infected)
        step = expm(counting * (last - first))
        matrix, infections = step[:64, :64] @ matrix, infections + step[64, :64] @ matrix
    return matrix, infections


def start_vector():
    return sis_case(nx.empty_graph(6), 0, 0, START["I"], []).start_vector


def marginals(vectors):
    return np.array([marginals_of(vector.reshape((2,) * 6)) for vector in vectors])


def posterior(kind):
    is_infected = [np.arange(64) >> (5 - node) & 1 for _, node, _ in SEEN]
    first, later = flow(kind, 0, 1.1)[0] @ start_vector() * is_infected[0], flow(kind, 1.1, 2)[0]
    last = later @ first * is_infected[1]
    return marginals([first * (is_infected[1] @ later), last]) / last.sum(), np.log(last.sum())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["exact", "tebd", "tdvp", "tree", "gillespie"])
def test_a_forward_run_and_its_transitions_follow_direction_and_weights(method, kind):
    options = SAMPLED if method == "gillespie" else {"tol": 1e-4}
    run = me.evolve(MODEL, contacts_of(kind), START, TIMES, method=method, **options)
    truth = marginals([flow(kind, 0, time)[0] @ start_vector() for time in TIMES])
    assert run.converged and abs(run.marginals - truth).max() <= (1e-10 if method == "exact" else options["tol"])
    if kind == "both":
        counted = run.transitions("S -> I").sel(time=2, node=1)
        assert abs(counted - flow(kind, 0, 2)[1] @ start_vector()) <= counted.error + 1e-10 < 0.1


@pytest.mark.parametrize("kind", ["both", "weighted"])
@pytest.mark.parametrize("method", ["exact", "tebd", "tdvp", "tree", "gillespie", "mcmc"])
def test_a_posterior_and_a_likelihood_follow_them(method, kind):
    options = SAMPLED if method in ("gillespie", "mcmc") else {"tol": 1e-3}
    problem, (truth, log_likelihood) = (MODEL, contacts_of(kind), START, SEEN), posterior(kind)
    post = me.infer(*problem, TIMES, method=method, **options)
    assert post.converged and abs(post.marginals - truth).max() <= options["tol"]
    found = me.log_likelihood(*problem, method=method, **options | {"tol": 3 * options["tol"]})
    assert found.converged and abs(found - log_likelihood) <= found.error + 1e-10


@pytest.mark.parametrize("method", ["exact", "mps", "mcmc"])
def test_an_infection_against_the_direction_is_impossible(method):
    with pytest.raises(me.InputError, match="cannot hold"):
        me.infer(MODEL, contacts_of("both"), START, [(2, 5, "I")], method=method)


@pytest.mark.parametrize(("method", "tol"), [("exact", 1e-10), ("mps", 1e-8), ("gillespie", 0.01)])
def test_a_chance_is_that_of_the_whole_contact_at_the_rate_one(method, tol):
    rows = [(0, 0.5, "a", "b", 0.35), (1, 4, "b", "c", 0.6), (1, 2, "b", "c", 0.5), (0, 1, "d", "a", 0.8)]
    contacts = me.Contacts.from_rows(rows, directed=True, weight_is="chance")
    options = {"method": method, "tol": tol, **({"seed": 1} if tol > 1e-3 else {})}
    found = me.evolve(me.SI(1), contacts, {"I": ["a"]}, 4, **options).marginals[0, :, 1]
    assert found.values == pytest.approx([1, 0.35, 0.35 * (1 - 0.4 * 0.5), 0], abs=tol)
    halved = me.evolve(me.SI(me.Schedule({0: 0.5, 1: 2})), contacts, {"I": ["a"]}, 4, **options).marginals[0, :, 1]
    assert halved.values[1:3] == pytest.approx((1 - 0.65**0.5) * np.array([1, 1 - 0.2**2]), abs=tol)


@given(
    st.lists(st.tuples(*[st.integers(0, 5)] * 2, st.integers(0, 2), st.integers(1, 2), st.integers(0, 3)), min_size=1),
    st.booleans(),
)
def test_spells_never_overlap_and_hold_the_sum_of_the_weights_at_every_time(drawn, directed):
    rows = [(start, start + 1 + length, i, (i + step) % 3, weight / 10) for start, length, i, step, weight in drawn]
    contacts = me.Contacts.from_rows(rows, nodes=range(3), until=12, directed=directed).repeated().between(12, 30)
    key, (pairs, spans, weights) = tuple if directed else frozenset, contacts.spells(18, "")
    for time, pair in itertools.product(np.arange(18) + 0.5, map(key, itertools.permutations(range(3), 2))):
        total = sum(row[4] for row in rows if key(row[2:4]) == pair and row[0] < time % 12 < row[1])
        going_on = [
            weights[k] for k in np.flatnonzero((spans[:, 0] < time) & (time < spans[:, 1])) if key(pairs[k]) == pair
        ]
        assert going_on == pytest.approx([total] if total else [])


def test_an_aggregate_has_the_direction_and_the_mean_weight():
    graph = contacts_of("both").aggregate()
    assert graph.is_directed() and not graph.has_edge(1, 0) and not graph.has_edge(1, 3)
    assert graph[0][1]["weight"] == pytest.approx((1.5 + 0.75**2) / 2) and graph[2][3]["weight"] == 2.5 * 0.75 / 2
    assert contacts_of("directed").aggregate()[0][1]["weight"] == 1.25 / 2
    assert contacts_of("weighted").aggregate()[2][1]["weight"] == pytest.approx(3.5 * 0.75 / 2)


def test_weights_can_be_ignored_and_change_the_fingerprint():
    def digest(kind, weight="weight"):
        return fingerprint(pose(MODEL, contacts_of(kind), START, TIMES, weight, None))

    assert len({digest(kind) for kind in KINDS} | {digest("weighted", None)}) == 4
    assert digest("both", None) == digest("directed")


def test_a_table_and_a_saved_run_keep_them(tmp_path):
    contacts = contacts_of("both")
    me.evolve(MODEL, contacts, START, TIMES, method="exact").save(tmp_path / "run.nc")
    table = contacts.to_dataframe()[["weight", "node", "other_node", "end", "start"]]
    for other in (me.load(tmp_path / "run.nc").network, me.Contacts.from_rows(table, directed=True)):
        assert other.directed and other.to_dataframe().equals(contacts.to_dataframe())
    chances = me.Contacts.from_rows(pd.DataFrame({"start": [0], "end": [2], "i": [0], "j": [1], "chance": [0.75]}))
    assert chances.weights == pytest.approx([math.log(2)])


def test_a_certain_infection_gets_a_finite_rate_and_a_warning():
    with pytest.warns(me.InputWarning, match="Contact 1: no rate makes an infection certain"):
        contacts = me.Contacts.from_rows([(0, 1, 0, 1, 1)], weight_is="chance")
    assert me.evolve(me.SI(1), contacts, {"I": [0]}, 1).marginals[0, 1, 0] == pytest.approx(1e-6)


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        ([(0, 1, 0, 1, -1)], {}, "its weight is -1"),
        ([(0, 1, 0, 1, 1), (0, 1, 0, 2)], {}, "contact 1 and contact 2 has a weight"),
        ([(0, 1, 0, 1, 35)], {"weight_is": "chance"}, 'chance 35 is above 1.*weight_is="factor"'),
        ([(0, 1, 0, 1)], {"weight_is": "chance"}, "no chances"),
        ([(0, 1, 0, 1)], {"directed": "no"}, "True or False"),
        ([(0, None, 0, 1)], {}, "no length"),
    ],
)
def test_bad_weights_are_refused(rows, options, words):
    with pytest.raises(me.InputError, match=words):
        me.Contacts.from_rows(rows, **options)
