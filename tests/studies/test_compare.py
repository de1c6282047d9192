import networkx as nx
import numpy as np
import pytest
from matplotlib.figure import Figure

import mpsepi as me
from mpsepi.report.closures import plot_counts, plot_distances
from tests.oracle import sir_case
from tests.solvers.closures.oracle import ORACLES

CASE = sir_case(nx.Graph([("a", 1), (1, (2, 3)), (1, "b"), ("b", 5)]), 2, 1, ["a"], [0.5, 1, 2])
PROBLEM = CASE.model, CASE.graph, CASE.start, CASE.times


@pytest.fixture(scope="module")
def found():
    return me.compare(*PROBLEM, tol=1e-4)


def test_distances_are_those_from_the_dense_solution(found):
    assert list(found.solver) == ["mps", *ORACLES] and found.indexes["node"].tolist() == list(CASE.graph)
    error = found.error.sel(solver="mps").item()
    assert error <= 1e-4 and found.error[1:].isnull().all() and list(found.converged) == [True, False, False, False]
    for method, oracle in ORACLES.items():
        row, expected = found.sel(solver=method), oracle(CASE)
        np.testing.assert_allclose(row.marginals, expected, atol=1e-6)
        np.testing.assert_allclose(row.expected_counts, expected.sum(axis=1), atol=1e-5)
        np.testing.assert_allclose(row.distance, abs(expected - CASE.marginals).max(axis=(1, 2)), atol=error)
        assert list(row.resolved) == [method != "pair"] * 3


@pytest.mark.parametrize("options", [{"reference": "exact"}, {"reference": "gillespie", "runs": 1000, "seed": 1}])
def test_another_method_can_be_the_reference(options):
    other = me.compare(*PROBLEM, closures="pair", tol=0.2, **options)
    assert list(other.solver) == [options["reference"], "pair"] and other.distance.max() < other.error[0] + 1e-7


def test_methods_with_an_error_stand_beside_the_closures():
    both = me.compare(*PROBLEM, methods=["tebd"], closures="mean-field", reference="exact")
    own = both.sel(solver="tebd")
    assert list(both.solver) == ["exact", "tebd", "mean-field"] and own.converged and not own.resolved.any()
    assert 0 < abs(own.marginals - CASE.marginals).max() < own.error <= 1e-3
    for plot in (plot_counts, plot_distances):
        assert {"tebd", "mean-field"} <= set(plot(both, Figure().subplots()).get_legend_handles_labels()[1])
    with pytest.raises(me.InputError, match="One of the methods"):
        me.compare(*PROBLEM, methods="pair")


def test_nothing_is_measured_against_a_reference_that_is_unchecked():
    with pytest.warns(me.AccuracyWarning) as caught:
        late = me.compare(*PROBLEM, time_limit=1e-9)
    assert len(caught) == 4 and late.marginals.isnull().all() and late.distance.isnull().all()
    assert late.expected_counts.isnull().all() and not late.resolved.any() and not late.converged.any()
    axes = plot_distances(late, plot_counts(late, Figure().add_subplot()))
    assert "mps, NOT converged" in axes.get_legend_handles_labels()[1]


@pytest.mark.parametrize("closures", [[], ["pairs"], "mps", 3, None])
def test_bad_closures_are_refused(closures):
    with pytest.raises(me.InputError, match="closures"):
        me.compare(*PROBLEM, closures=closures)


def test_the_plots_draw_the_numbers_on_the_given_axes(found):
    left, right = Figure().subplots(1, 2)
    assert plot_counts(found, left, "R") is left and plot_distances(found, right) is right
    counts, gaps = ({line.get_label(): line.get_ydata() for line in axes.lines} for axes in (left, right))
    np.testing.assert_allclose(counts["mps"], CASE.marginals[..., 2].sum(axis=1), atol=1e-3)
    np.testing.assert_array_equal(gaps["mean-field"], found.distance.sel(solver="mean-field"))
    np.testing.assert_array_equal(gaps["pair"], found.error[0].item())
    with pytest.raises(me.InputError, match="compartment"):
        plot_counts(found, left, "E")


def test_a_closure_that_is_exact_is_not_told_from_the_exact_solver():
    found = me.compare(me.SIR(2, 1), nx.balanced_tree(2, 2), {"I": [0]}, [1, 3], reference="exact")
    assert not found.resolved.sel(solver="pair").any() and found.resolved.sel(solver="mean-field").all()
