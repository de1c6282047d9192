from fractions import Fraction

import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from mpsepi.longrun import absorption
from mpsepi.longrun.lifetime import Lifetimes
from mpsepi.runs.problem import pose
from tests.calibration import chains, problems, questions
from tests.oracle import Case, sir_case, sis_case
from tests.shared import seeds


def clique_and_seed(size, weight):
    graph = nx.complete_graph(size)
    graph.add_edge(0, size, weight=weight)
    return sis_case(graph, 3, 1, [size], [])


def mean_of(case, **options):
    return me.extinction_time(case.model, case.graph, case.start, **options)


def of_birth_and_death(n, tau):
    """SIS on a clique from one case, with γ=1, in whole numbers."""
    total, weight = Fraction(0), Fraction(1)
    for count in range(1, n + 1):
        total, weight = total + weight / count, weight * tau * (n - count)
    return float(total)


@pytest.mark.parametrize("method", ["exact", pytest.param("mps", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("size", "weight", "rounded"), [(8, 1e-4, 606.8), (5, 1e-3, 2.774), (8, 1e-9, 1.006)])
def test_a_rare_take_off_counts(size, weight, rounded, method):
    truth = chains.of_case(case := clique_and_seed(size, weight)).absorption(["I"])[1]
    found = mean_of(case, method=method)
    assert truth == pytest.approx(rounded, rel=2e-4)
    assert abs(found - truth) <= found.error + 1e-7 * truth <= 1e-2 * truth


def test_the_mps_follows_a_take_off_into_a_small_clique():
    truth = chains.of_case(case := clique_and_seed(4, 1e-3)).absorption(["I"])[1]
    assert truth > 1.05 and abs((found := mean_of(case)) - truth) <= found.error <= 1e-2 * found


def test_a_take_off_that_cannot_be_resolved_is_no_number():
    with pytest.warns(me.AccuracyWarning, match='may rarely take off.*method="exact"'):
        assert np.isnan(mean_of(clique_and_seed(10, 1e-9), max_bond=4))


def test_a_lasting_phase_that_the_outbreak_cannot_reach_does_not_count():
    graph = nx.DiGraph(nx.complete_graph(10))
    graph.add_edge(0, "seed")
    for method in ("exact", "mps"):
        found = me.extinction_time(me.SIS(3, 2), graph, {"I": ["seed"]}, method=method)
        assert abs(found - 0.5) <= found.error < 5e-3


@pytest.mark.parametrize(("n", "tau"), [(6, 2), (10, 1000), (13, 1)])
def test_the_exact_mean_on_a_clique_is_that_of_birth_and_death(n, tau):
    """The second is 4e31, far beyond any residual's reach, and the third is too large to eliminate at once."""
    found = me.extinction_time(me.SIS(tau, 1), nx.complete_graph(n), {"I": [0]}, method="exact", rtol=1e-4)
    assert abs(found - of_birth_and_death(n, tau)) <= found.error <= 1e-4 * found


def test_a_mean_beyond_the_exact_solver_says_so(monkeypatch):
    monkeypatch.setattr(absorption, "MOST_ELIMINATED", 0)
    with pytest.warns(me.AccuracyWarning, match="lasts too long"):
        assert np.isnan(me.extinction_time(me.SIS(100, 1), nx.complete_graph(11), {"I": [0]}, method="exact"))


@pytest.mark.parametrize(
    "case", [sis_case(nx.cycle_graph(7), 2, 1, [0], []), sir_case(nx.house_graph(), 2, 1, [0], [])]
)
def test_iterating_agrees_with_a_sparse_factorisation(case, monkeypatch):
    monkeypatch.setattr(absorption, "_ALWAYS_ELIMINATED", 0)
    found = mean_of(case, method="exact")
    assert abs(found - chains.of_case(case).absorption(["I"])[1]) <= found.error + 1e-12 < 1e-7


def test_an_outbreak_that_may_never_end_has_an_infinite_mean():
    problem = me.SIS(1, {0: 1, 1: 0}), nx.path_graph(2), {"I": [0]}
    for method in ("exact", "mps"):
        with pytest.warns(me.AccuracyWarning, match="for ever"):
            assert me.extinction_time(*problem, method=method) == np.inf


@pytest.mark.parametrize("seed", seeds(10, 25))
def test_a_proved_bound_is_above_the_mean_from_every_configuration(seed):
    random = np.random.default_rng(seed)
    chain, _ = problems.lumped(random, ("SIS", "SIR", "SIRS", "SEIR"), 6, 500, faint=0.8, ending=True)
    active, names = ["E", "I"], chain.model.compartments
    terms = pose(*chain.problem, 1, "weight", None).terms
    bound = Lifetimes(terms, np.ones((len(chain.graph), len(names))), 1.0 - np.isin(names, active)).bound
    alive = chain.number_in(active) > 0
    means = np.linalg.solve(-chain.generator()[alive][:, alive].toarray().T, np.ones(alive.sum()))
    assert means.max() <= bound * (1 + 1e-9) and (np.isfinite(bound) or "R" not in names or "xi" in chain.flows)


@pytest.mark.parametrize(("tau", "source"), [(3, 1), (1, 1), (3, 0)])
def test_every_entry_of_a_final_size_on_a_star_is_within_its_error(tau, source):
    weights = np.array([[0, 1, 1], [1, 0, 0], [1, 0, 0.0]])
    rules = [(*problems.INFECTION, np.full(3, tau)), (*problems.IMMUNITY, np.ones(3))]
    chain = chains.of_classes([1, 1, 7], weights, rules, ["S", "I", "R"], np.eye(3)[source])
    truth = chain.count_distribution(chain.absorption(["I"])[0], "R")
    sizes = me.final_size(me.SIR(tau, 1), nx.star_graph(8), {"I": [source]})
    assert sizes.converged and (abs(sizes - truth) <= sizes.error).all()


def test_strains_that_compete_are_not_judged_by_a_busy_start():
    """From there A wipes out B, which on its own lasts long."""
    model = me.Model(["B + S -> B + B : 20", "A + B -> A + A : 10", "A -> S : 1", "B -> S : 1"], ["S", "A", "B"])
    graph = nx.complete_graph(3, nx.DiGraph)
    graph.add_edge("seed", 0, weight=1e-4)
    graph.add_edges_from((killer, node) for killer in "xy" for node in range(3))
    rules = [(("B", "S"), ("B", "B"), 20), (("A", "B"), ("A", "A"), 10), (("A",), ("S",), 1), (("B",), ("S",), 1)]
    case = Case(["S", "A", "B"], rules, graph, {"B": {"seed": 1}, "A": {"x": 1e-3, "y": 1e-3}}, [])
    found, truth = me.extinction_time(model, graph, case.start), chains.of_case(case).absorption(["A", "B"])[1]
    assert truth > 1.3 and found == pytest.approx(truth, rel=1e-9)


def test_a_diagram_that_nothing_bounds_says_that_it_has_no_error(monkeypatch):
    """A third walker, which is rare, would be left alone for ever."""
    model = me.Model(["I + I -> S + S : 1", "I + S -> S + I : 1"], ["S", "I"])
    problem = model, nx.complete_graph(4), {"I": {0: 1, 1: 1, 2: 1e-4}}
    with pytest.warns(me.AccuracyWarning, match="for ever"):
        assert me.extinction_time(*problem) == np.inf
    monkeypatch.setattr("mpsepi.longrun.extinction._QUICK_SECONDS", 0)
    with pytest.warns(me.AccuracyWarning, match="no error estimate"):
        assert me.extinction_time(*problem, rtol=0.1).error is None


def test_stages_count_in_both_methods():
    problem = me.SIS(1.5, 1).with_stages(I=2), nx.cycle_graph(3), {"I": [0]}
    exact, mps = (me.extinction_time(*problem, method=method) for method in ("exact", "mps"))
    assert abs(mps - exact) <= mps.error <= 1e-2 * mps


@pytest.mark.slow
def test_an_entry_whose_step_error_is_not_yet_of_second_order_is_within_its_error():
    """A final size on a star of 16, at the longest step."""
    (found,) = questions.final_size(np.random.default_rng(191), questions.Settings(time_limit=600))
    assert found.of_tolerance <= 1 and 0.01 < found.ratio <= 1
