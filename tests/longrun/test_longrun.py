import itertools

import networkx as nx
import numpy as np
import pytest
from scipy import linalg, sparse

import mpsepi as me
from tests.oracle import Case, marginals_of, random_case
from tests.shared import seeds


def lasting_case(seed, most=1024):
    """A random problem in which every node also cycles slowly through all compartments."""
    case = random_case(seed, most)
    names, rate = case.compartments, 10.0 ** -(seed % 3) / 3
    case.rules = [*case.rules, *(((a,), (b,), rate) for a, b in zip(names, [*names[1:], names[0]], strict=True))]
    return case


def dying_case(seed):
    """SIS, SIRS or SEIRS on a connected weighted network."""
    random, names = np.random.default_rng(seed), ["SI", "SIR", "SEIR"][seed % 3]
    graph = nx.connected_watts_strogatz_graph({2: 9, 3: 6, 4: 5}[len(names)], 2 + 2 * (seed % 2), 0.4, seed=seed)
    nx.set_edge_attributes(graph, {edge: random.lognormal(0, 0.5) for edge in graph.edges}, "weight")
    rules = [((a,), (b,), random.uniform(0.5, 2)) for a, b in zip(names[1:], names[2:] + "S", strict=True)]
    return Case(list(names), [(("I", "S"), ("I", names[1]), random.uniform(0.2, 1.5)), *rules], graph, {}, [])


def dominant(matrix):
    values, lefts, rights = linalg.eig(matrix, left=True)
    best = values.real.argmax()
    return values[best].real, lefts[:, best].real, (rights[:, best] / rights[:, best].sum()).real


@pytest.mark.parametrize("seed", seeds(5, 35))
def test_a_stationary_state_is_within_tol(seed):
    case, tol = lasting_case(seed, 512), 10.0 ** -(3 + seed % 4)
    truth = dominant(case.generator.toarray())[2].reshape(case.shape)
    for method in ("mps", "exact"):
        state = me.stationary(case.model, case.graph, tol=tol, method=method)
        assert state.converged and abs(state.marginals() - marginals_of(truth)).max() <= state.error <= tol
        assert abs(state.to_dense() - truth).max() <= tol
        flow = (case.generator @ state.to_dense().ravel()).reshape(case.shape)
        assert state.residual == pytest.approx(abs(marginals_of(flow)).max(), abs=1e-11)
        counts = state.count_distribution("I")
        assert (
            abs(counts - np.bincount((np.indices(case.shape) == 1).sum(axis=0).ravel(), truth.ravel())) <= counts.error
        ).all()


@pytest.mark.parametrize("seed", seeds(1, 24))
def test_a_quasi_stationary_state_and_its_decay_are_within_tol(seed):
    case, tol = dying_case(seed), 10.0 ** -(3 + seed % 4)
    alive = np.array(
        [bool({"E", "I"} & set(row)) for row in itertools.product(case.compartments, repeat=len(case.graph))]
    )
    value, _, vector = dominant(case.generator[alive][:, alive].toarray())
    truth = np.zeros(len(alive))
    truth[alive] = vector
    for method in ("mps", "exact"):
        state = me.quasi_stationary(case.model, case.graph, tol=tol, method=method)
        assert state.converged and abs(state.to_dense().ravel() - truth).max() <= tol
        assert abs(state.marginals() - marginals_of(truth.reshape(case.shape))).max() <= state.error
        assert abs(state.decay_rate + value) <= state.decay_rate.error and state.residual < 10 * tol


@pytest.mark.parametrize("seed", seeds(1, 24))
def test_large_deviations_match_the_tilted_matrix(seed):
    case, tilts = lasting_case(seed, 256), [-1, -0.2, 0, 0.5]
    jumps = Case(case.compartments, case.rules[:1], case.graph, {}, []).generator
    jumps, truth = (jumps - sparse.diags_array(jumps.diagonal())).toarray(), []
    for s in tilts:
        value, left, right = dominant(case.generator.toarray() + np.expm1(s) * jumps)
        truth.append((value, flow := np.exp(s) * (left @ jumps @ right) / (left @ right), s * flow - value))
    for method in ("mps", "exact"):
        found = me.large_deviations(case.model, case.graph, "k0", tilts, tol=1e-5, method=method)
        assert found.converged.all()
        for name, values in zip(("scgf", "flow", "rate_function"), np.transpose(truth), strict=True):
            assert (abs(found[name] - values) <= found[f"{name}_error"] + 1e-11).all()


@pytest.mark.slow
def test_large_deviations_of_many_independent_nodes_have_a_closed_form():
    found = me.large_deviations(me.SIS(0, 2, 0.5), nx.path_graph(100), "S -> I", [-1, 0, 1], tol=1e-6)
    root = np.sqrt(1.5**2 + 4 * np.exp(found.s))
    assert (
        abs(found.scgf - 50 * (root - 2.5)).max() < 1e-5 and abs(found.flow - 100 * np.exp(found.s) / root).max() < 1e-5
    )


@pytest.mark.slow
def test_stationary_sis_on_the_florentine_families_has_the_reference_prevalence():
    state = me.stationary(me.SIS(0.6, 1, 0.01), nx.florentine_families_graph(), tol=5e-7)
    print(f"{state.marginals()[:, 1].mean().item():.8f} {state}")
    assert state.converged and state.method == "mps" and abs(state.marginals()[:, 1].mean() - 0.1271031) < 1e-6


@pytest.mark.slow
def test_stationary_sis_on_the_karate_club_agrees_with_sampling():
    problem = me.SIS(0.6, 1, 0.01), nx.Graph(nx.karate_club_graph().edges)
    state = me.stationary(*problem, tol=1e-4)
    sampled = me.evolve(*problem, {"I": 0.5}, 15, method="gillespie", tol=6e-3, seed=0)
    gap = abs(state.marginals() - sampled.marginals[0]).max().item()
    print(f"{state}, {gap:.1e} from a sampler good to {sampled.error:.1e}")
    assert state.converged and gap <= sampled.error + state.error


def test_the_decay_rate_of_a_long_path_is_that_at_which_survival_falls():
    model, graph = me.SIS(0.6, 1), nx.path_graph(24)
    state = me.quasi_stationary(model, graph, tol=1e-5)
    later = me.evolve(model, graph, state, 1, tol=1e-4)
    assert state.converged and later.extinction_probability()[0] == pytest.approx(
        -np.expm1(-state.decay_rate), abs=1e-4
    )
    assert abs(later.marginals[0, :, 1] * np.exp(state.decay_rate) - state.marginals()[:, 1]).max() < 2e-4


def test_a_decay_too_slow_to_resolve_is_nan_with_a_bound():
    state = me.quasi_stationary(me.SIS(5, 1), nx.path_graph(60))
    assert state.converged and np.isnan(state.decay_rate) and state.decay_rate.error < 1e-2


def test_a_bond_budget_that_is_too_small_says_so():
    with pytest.warns(me.AccuracyWarning, match="Raise max_bond"):
        state = me.stationary(me.SIS(0.6, 1, 0.01), nx.florentine_families_graph(), tol=1e-6, max_bond=6)
    assert not state.converged and abs(state.marginals()[:, 1].mean() - 0.1271031) < state.error


@pytest.mark.parametrize("n", [5, 40])
@pytest.mark.parametrize(
    ("call", "model", "message"),
    [
        (me.stationary, me.SIS(1, 1), "absorbing.*quasi_stationary"),
        (me.stationary, me.SIRS(1, 1, 1), "absorbing.*quasi_stationary"),
        (me.stationary, me.SIR(1, 1), "not unique.*quasi_stationary"),
        (me.stationary, me.SIS(1, 0, 1), "absorbing.* in I"),
        (me.quasi_stationary, me.SIR(1, 1), "not unique.* in R never comes back"),
        (me.quasi_stationary, me.SI(1), "never dies out"),
        (me.quasi_stationary, me.SIS(1, 1, 0.1), "Use stationary"),
        (me.quasi_stationary, me.SIS(0, 1), "components"),
        (lambda *problem: me.large_deviations(*problem, "beta", 1), me.SIS(1, 1, 1), "not in the model"),
        (lambda *problem: me.large_deviations(*problem, "tau", [np.nan]), me.SIS(1, 1, 1), "Give one number"),
    ],
)
def test_a_long_run_that_is_absorbing_or_not_unique_is_refused(n, call, model, message):
    with pytest.raises(me.InputError, match=message):
        call(model, nx.path_graph(n))


@pytest.mark.filterwarnings("ignore::mpsepi.errors.AccuracyWarning")
@pytest.mark.parametrize(
    ("n", "tau", "epsilon"), [(20, 0.3, 1e-8), (20, 0.4, 1e-12), (40, 0.1, 1e-16), (16, 0.2, 1e-4), (16, 0.02, 1e-9)]
)
@pytest.mark.slow
def test_two_phases_on_a_complete_graph_are_within_the_error_of_the_birth_death_chain(n, tau, epsilon):
    counts = np.arange(n + 1)
    weights = np.append(1, np.cumprod((n - counts[:-1]) * (tau * counts[:-1] + epsilon) / counts[1:]))
    state = me.stationary(me.SIS(tau, 1, epsilon), nx.complete_graph(n), max_bond=20)
    assert abs(state.marginals()[0, 1] - np.average(counts, weights=weights) / n) <= state.error
    assert state.converged or n > 16


def test_a_bond_of_1_is_not_compared_with_itself():
    with pytest.warns(me.AccuracyWarning, match="unknown"):
        assert me.stationary(me.SIS(1, 1, 0.1), nx.path_graph(8), max_bond=1).error == 1
    with pytest.warns(me.AccuracyWarning):
        assert me.large_deviations(me.SIS(1, 1, 0.1), nx.path_graph(8), "tau", 0.3, max_bond=1).flow.isnull().all()


def test_one_node_decays_at_its_own_rate():
    assert me.quasi_stationary(me.SIS(1, 0.7), nx.path_graph(1)).decay_rate == pytest.approx(0.7)


def test_without_a_tilt_infections_balance_recoveries():
    problem = me.SIS(1, 1, 0.2), nx.path_graph(30)
    found = me.large_deviations(*problem, "S -> I", 0, tol=1e-5)
    assert abs(found.scgf) < 1e-8 and abs(found.flow - me.stationary(*problem, tol=1e-5).marginals()[:, 1].sum()) < 1e-3
