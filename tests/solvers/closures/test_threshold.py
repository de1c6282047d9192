import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import mpsepi as me
from tests.oracle import Case, marginals_of

CLUB = nx.karate_club_graph()
RADIUS = np.linalg.eigvalsh(nx.to_numpy_array(CLUB))[-1]
SPREAD = "I + S -> I + I : tau"


def radius_of(graph):
    return me.mean_field_threshold(me.SIS(1, 1), graph, None).reproduction_number


def growth_rate(case, healthy):
    """Of the master equation's own slope at product states, as one node at a time leaves `healthy` for E or I."""
    n, d = len(case.graph), len(case.compartments)
    active, columns = [case.compartments.index(name) for name in "EI"], []
    for node in range(n):
        for compartment in active:
            product = np.ones(1)
            for other in range(n):
                product = np.kron(product, np.eye(d)[compartment] if other == node else healthy[other])
            columns.append(marginals_of((case.generator @ product).reshape(case.shape))[:, active].ravel())
    return np.linalg.eigvals(columns).real.max()


@pytest.mark.parametrize("model", [me.SIS(0.3, 2), me.SIR(0.3, 2), me.SIRS(0.3, 2, 0.1), me.SEIR(0.3, 5, 2)])
def test_the_threshold_is_the_inverse_of_the_largest_eigenvalue(model):
    found = me.mean_field_threshold(model, CLUB)
    assert (found.reproduction_number, found.critical) == pytest.approx((0.15 * RADIUS, 2 / RADIUS), rel=1e-9)
    assert me.mean_field_threshold(model, CLUB, "gamma").critical == pytest.approx(0.3 * RADIUS, rel=1e-9)


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.sampled_from([0, 2, 4]))
def test_at_the_critical_rate_of_any_diagram_a_small_outbreak_neither_grows_nor_fades(seed, varied):
    random, graph = np.random.default_rng(seed), nx.DiGraph()
    graph.add_weighted_edges_from((i, j, random.uniform(0.5, 2)) for i, j in [(0, 1), (1, 2), (2, 0), (1, 0)])
    changes = ["IS IE", "E I", "I S", "IV SE", "SI SS", "S V", "V S", "ES EE", "E S", "II IS"]
    sizes = [4, 2, 1, 0.3, 0.5, 1, 1, 0.1, 0.5, 1]
    rules = [
        (*map(tuple, change.split()), dict(enumerate(size * random.uniform(0.7, 1.4, 3))))
        for change, size in zip(changes, sizes, strict=True)
    ]
    healthy = [np.array([rules[6][2][i], 0, 0, rules[5][2][i]]) / (rules[5][2][i] + rules[6][2][i]) for i in graph]
    case = Case(list("SEIV"), rules, graph, {}, [])
    number = me.mean_field_threshold(case.model, graph, None, active=["E", "I"]).reproduction_number
    assert (number > 1) == (growth_rate(case, healthy) > 0)
    if number > 1 or varied == 0:
        critical = me.mean_field_threshold(case.model, graph, f"k{varied}", active=["E", "I"]).critical
        assert np.ptp([critical[node] / rules[varied][2][node] for node in graph]) < 1e-12
        rules[varied] = (*rules[varied][:2], critical)
        assert growth_rate(Case(list("SEIV"), rules, graph, {}, []), healthy) == pytest.approx(0, abs=1e-8)


def test_mean_field_dies_out_below_the_threshold_and_lasts_above_it():
    critical = me.mean_field_threshold(me.SIS(0, 1), CLUB).critical
    below, above = (
        me.evolve(me.SIS(factor * critical, 1), CLUB, {"I": 0.5}, 500, method="mean-field").marginals[0, :, 1].max()
        for factor in (0.97, 1.03)
    )
    assert below < 1e-6 and above > 1e-2


def test_vaccination_that_wanes_has_a_critical_rate():
    model = me.Model([SPREAD, "I -> S : 1", "S -> V : nu", "V -> S : 0.5"], tau=0.2, nu=0)
    assert me.mean_field_threshold(model, CLUB, "nu").critical == pytest.approx(0.5 * (0.2 * RADIUS - 1), rel=1e-8)


def test_a_lasting_compartment_that_infects_nobody_does_not_count():
    model = me.Model([SPREAD, "I -> R : 2", "R + I -> R + R : 1"], tau=0.3)
    assert me.mean_field_threshold(model, CLUB).critical == pytest.approx(2 / RADIUS)


def test_without_recovery_the_number_is_infinite_and_recovery_has_a_critical_rate():
    found = me.mean_field_threshold(me.SIS(0.3, 0), CLUB, "gamma")
    assert found.reproduction_number == np.inf and found.critical == pytest.approx(0.3 * RADIUS)


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.sampled_from([5, 12, 40]))
def test_the_radius_of_any_directed_network_is_the_dense_one(seed, n):
    random = np.random.default_rng(seed)
    matrix = random.lognormal(size=(n, n)) * (random.random((n, n)) < 1.5 / n) * (1 - np.eye(n))
    parts = nx.strongly_connected_components(nx.DiGraph(matrix))
    expected = max(abs(np.linalg.eigvals(matrix[np.ix_(*[list(part)] * 2)])).max() for part in parts)
    assert radius_of(matrix) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("directed", [False, True])
def test_the_radius_of_a_wide_network_is_the_dense_one(directed):
    graph = nx.gnm_random_graph(500, 2000, seed=1, directed=directed)
    assert radius_of(graph) == pytest.approx(abs(np.linalg.eigvals(nx.to_numpy_array(graph))).max(), rel=1e-9)


@pytest.mark.parametrize("back", [1, 0.01])
def test_the_radius_of_a_long_path_is_right_however_biased(back):
    path = sparse.diags_array([np.ones(1999), np.full(1999, float(back))], offsets=[1, -1])
    assert radius_of(path) == pytest.approx(2 * np.sqrt(back) * np.cos(np.pi / 2001), rel=1e-9)


def test_the_radius_of_a_long_directed_ring_is_right_or_refused():
    def ring(weights):
        return sparse.coo_array((weights, (np.arange(2000), np.roll(np.arange(2000), 1))))

    weights = np.random.default_rng(1).lognormal(size=2000)
    assert radius_of(ring(weights)) == pytest.approx(np.exp(np.log(weights).mean()), rel=1e-9)
    with pytest.raises(me.InputError, match="range of floats"):
        radius_of(ring(np.repeat([0.1, 10.0], 1000)))


@pytest.mark.parametrize(
    ("model", "graph", "rate", "message"),
    [
        (me.SIS(1, 1, 0.1), CLUB, "tau", "needs a disease-free state"),
        (me.SIS(1, 1), CLUB, "epsilon", "needs a disease-free state"),
        (me.Model(["I + A -> I + I : tau", "I -> A : 1"], tau=1), CLUB, "tau", "do not start in one"),
        (me.SI(1), CLUB, "tau", "never stop infecting"),
        (me.SIS(1, 1), nx.path_graph(4, nx.DiGraph), "tau", "no directed cycle"),
        (me.SIS(1, 1), nx.empty_graph(1), "tau", "no edges"),
        (me.SEIR(1, 1, 1), nx.path_graph(2), "sigma", "does not cross 1"),
        (me.SIRS(1, 1, 1), nx.path_graph(3), "xi", "does not cross 1"),
        (me.SIS(1, 1), CLUB, "gama", 'Did you mean "gamma"'),
        (me.SIS(1, 1), CLUB, ["tau"], "named rates"),
        ("SIS", CLUB, "tau", "Give a Model"),
    ],
)
def test_a_threshold_with_no_meaning_is_refused(model, graph, rate, message):
    with pytest.raises(me.InputError, match=message):
        me.mean_field_threshold(model, graph, rate)


def test_a_disease_free_state_with_interactions_of_its_own_is_refused():
    model = me.Model([SPREAD, "I -> S : 1", "S + S -> S + V : 1"], tau=1)
    with pytest.raises(me.InputError, match="without any disease"):
        me.mean_field_threshold(model, CLUB, active="I")


def test_the_search_for_a_critical_value_stays_where_a_formula_is_not_negative():
    model = me.Model(["I + S -> I + I : tau * (1 - efficacy)", "I -> R : 1"], tau=1.0, efficacy=0.5)
    assert me.mean_field_threshold(model, nx.complete_graph(5), "efficacy").critical == pytest.approx(0.75)
