import html
import re

import networkx as nx
import numpy as np

import mpsepi as me
from mpsepi.cli.app import main
from mpsepi.report.page import decision_text, write_decision_report
from tests.report.test_outbreak import figure_of
from tests.shared import ROOT

LINE, OUTCOME = nx.path_graph(["ann", "<b>bo", "cy"]), me.Outcome("S -> I", by=2)


def infections(tau):
    """Under SI from one end, the two are infected after an exponential time and after a gamma one."""
    return 2 - (2 + 2 * tau) * np.exp(-2 * tau)


def test_a_plan_names_whom_to_choose_and_what_that_averts(tmp_path):
    plan = me.best_plan(
        me.Model(["I + S -> I + I : 1"], ["S", "I", "R"]),
        LINE,
        {"I": ["ann"]},
        OUTCOME,
        me.Pulse(0, "S -> R"),
        budget=1,
        seed=1,
    )
    value, error = figure_of("Averted", text := decision_text(plan, "day"))
    assert text.startswith("The plan: Choose 1 person: <b>bo.") and "new infections expected by day 2" in text
    assert abs(value - infections(1)) <= error < 0.05
    write_decision_report(plan, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8").partition("<main>")[2].partition("</main>")[0]
    assert html.escape("<b>bo") in page and "<b>" not in page


def test_a_comparison_says_which_way_each_scenario_differs():
    scenarios = {name: (me.SI(tau), LINE) for name, tau in {"now": 1, "crowds": 2, "masks": 0.5}.items()}
    text = decision_text(me.compare_scenarios(scenarios, {"I": ["ann"]}, OUTCOME, seed=1))
    for name, tau, way in (("masks", 0.5, "fewer"), ("crowds", 2, "more")):
        value, error = figure_of(name, text)
        assert abs(value - abs(infections(tau) - infections(1))) <= error and re.search(rf"{name}: .* {way} new", text)


def test_the_command_reports_on_saved_decisions(tmp_path, capsys):
    for name, status in (("plan", 0), ("comparison", 0), ("sensitivities", 2)):
        saved, page = ROOT / "tests" / "decisions" / f"{name}_format_1.nc", tmp_path / f"{name}.html"
        assert main(["report", str(saved), "--out", str(page)]) == status and page.exists() == (not status)
    assert "Averted: " in capsys.readouterr().out
