import warnings

import networkx as nx
import numpy as np
import pytest
from matplotlib.figure import Figure

import mpsepi as me
from examples.new_method import METHOD
from mpsepi.report.studies import plot_errors
from mpsepi.solvers.table import ENGINES
from tests.oracle import sis_case

CASE = sis_case(nx.ladder_graph(5), 1, 1, [0], [1, 2])
PROBLEM = CASE.model, CASE.graph, CASE.start, CASE.times


def test_each_row_is_a_plain_run_against_the_dense_solution():
    table = me.study(*PROBLEM, bonds=[4, 32], dts=[0.2, 0.1], orders=["chosen", "given"])
    assert len(table) == 16 and set(table.reference) == {"exact"}
    for row in table.itertuples():
        order = list(CASE.graph) if row.order == "given" else None
        with warnings.catch_warnings(action="ignore", category=me.AccuracyWarning):
            run = CASE.evolve(dt=row.dt, max_bond=row.bond, truncation=row.truncation, order=order)
        assert row.error == pytest.approx(abs(run.marginals - CASE.marginals).max().item(), abs=1e-10)
    full = table[(table.bond == 32) & (table.order == "chosen") & (table.truncation == "svd")].error.values
    assert full[1] / full[0] == pytest.approx(4, rel=0.1)  # Second order.


def test_engines_are_scanned_side_by_side_in_what_each_takes(monkeypatch):
    monkeypatch.setitem(ENGINES, "heun", METHOD)
    table = me.study(*PROBLEM, bonds=[6, 32], dts=0.1, orders=["chosen", "given"], methods=["tebd", "heun"])
    assert table.groupby("method").size().to_dict() == {"heun": 1, "tebd": 8}
    (row,) = table[table.method == "heun"].itertuples()
    assert (row.truncation, row.order, np.isnan(row.bond)) == ("own", "chosen", True)
    assert row.error == pytest.approx(abs(CASE.evolve(method="heun", dt=0.1).marginals - CASE.marginals).max().item())
    assert plot_errors(table, "seconds", Figure().subplots()).lines[0].get_label() == ("heun, chosen order, step 0.1")
    with pytest.raises(me.InputError, match="truncates nothing"):
        me.bond_needed(*PROBLEM, method="heun")


def test_a_large_network_is_held_against_a_checked_run():
    table = me.study(me.SIS(2, 1), nx.path_graph(40), {"I": 0.2}, 1, bonds=[1, 8], dts=0.02, truncations="covariance")
    assert (
        set(table.reference) == {"mps"} and table.reference_error[0] <= 1e-4 and table.error[1] < 1e-3 < table.error[0]
    )


@pytest.mark.parametrize("rule", ["covariance", "svd"])
def test_the_bond_needed_is_enough_and_the_one_below_is_not(rule):
    bonds, needed = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32], me.bond_needed(*PROBLEM, tol=1e-4, truncation=rule)
    full, *runs = (
        CASE.evolve(dt=0.09, max_bond=b, truncation=rule) for b in (32, needed, bonds[bonds.index(needed) - 1])
    )
    assert abs(runs[0].marginals - full.marginals).max() < 1e-4 < abs(runs[1].marginals - full.marginals).max()


def test_independent_nodes_need_a_bond_of_1_and_a_small_budget_gives_inf():
    assert me.bond_needed(me.SIS(0, 1, 0.3), nx.path_graph(20), {"I": 0.5}, 1) == 1
    assert me.bond_needed(*PROBLEM, tol=1e-8, max_bond=4) == np.inf


@pytest.mark.parametrize(
    "options",
    [
        {"bonds": []},
        {"bonds": [0]},
        {"dts": [-1]},
        {"orders": ["best"]},
        {"truncations": "qr"},
        {"methods": "exact"},
        {"methods": []},
    ],
)
def test_bad_settings_are_refused(options):
    with pytest.raises(me.InputError):
        me.study(*PROBLEM, **options)
