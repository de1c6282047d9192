import networkx as nx
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mpsepi as me
from mpsepi import theory
from tests.oracle import random_case, sir_case
from tests.theory.reference import with_weights


def test_the_spectrum_of_sir_is_that_of_an_eigensolver():
    case = sir_case(with_weights(nx.cycle_graph(4), 1), 1.3, 0.4, [], [0])
    ours = theory.eigenvalues(case.model, case.graph)
    assert_allclose(np.sort(ours.values.ravel()), np.sort(np.linalg.eigvals(case.generator.toarray())), atol=1e-12)
    assert ours.sel(node_0="I", node_1="S", node_2="R", node_3="R") == -0.4 - 1.3 * case.graph[0][1]["weight"]


@settings(max_examples=25)
@given(st.integers(0, 9999))
def test_any_acyclic_diagram_has_the_traces_of_its_generator(seed):
    case = random_case(seed, 64)
    rank = dict(zip(case.compartments, np.random.default_rng(seed).permutation(4), strict=False))
    case.rules = [rule for rule in case.rules if all(rank[a] <= rank[b] for a, b in zip(*rule[:2], strict=True))]
    assume(case.rules)
    ours, generator = theory.eigenvalues(case.model, case.graph).values.ravel(), case.generator.toarray()
    assert_allclose(ours, generator.diagonal())
    for power in (2, 3, 4):
        assert (ours**power).sum() == pytest.approx(np.trace(np.linalg.matrix_power(generator, power)))


def test_an_arrow_of_rate_zero_makes_no_cycle():
    assert theory.eigenvalues(me.SIS(2, 0), nx.path_graph(2)).values.tolist() == [[0, -2], [-2, 0]]


@pytest.mark.parametrize(
    ("model", "size", "message"),
    [
        (me.SIS(1, 1), 3, "cycle (S -> I -> S|I -> S -> I)"),
        (me.SIRS(1, 1, 1), 3, "cycle"),
        (me.Model(["I + S -> S + I : 1"]), 3, "cycle"),
        (me.SIR(1, 1), 40, r"3\^40 configurations"),
    ],
)
def test_a_cycle_or_a_large_network_is_refused(model, size, message):
    with pytest.raises(me.InputError, match=message):
        theory.eigenvalues(model, nx.path_graph(size))
