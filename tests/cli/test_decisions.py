import json
import math

import pandas as pd
import pytest

import mpsepi as me
from mpsepi.cli.app import main

FLAGS = ["--model", "SI", "--tau", "1", "--infected", "ann"]
SCENARIO = """
until = 1
network = "edges.csv"
model = { name = "SIR", tau = 1.0, gamma = 0.0 }
start = { I = ["ann"] }
"""
DOSE = '{ times = 0, move = "S -> R", probability = 0.5 }'
ONE, HALF = 1 - math.exp(-1), 1 - math.exp(-0.5)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "edges.csv").write_text("source,target,weight\nann,=bo,1\nann,cy,0.5\n")
    (tmp_path / "fewer.csv").write_text("source,target\nann,=bo\n")
    return tmp_path


def written(folder, name):
    return pd.read_csv(folder / "results" / name), json.loads((folder / "results" / "summary.json").read_text())


def test_plan_cuts_the_edge_that_its_cost_allows(folder, capsys):
    plan = ["--by", "1", "--cut", "--budget", "1", "--costs", "ann:cy=1"]
    assert main(["plan", "edges.csv", *FLAGS, *plan]) == 0
    table, summary = written(folder, "ranking.csv")
    assert summary["chosen"] == [["ann", "cy"]] and summary["averted"] == pytest.approx(HALF, abs=1e-5)
    assert list(table.columns[:3]) == ["node", "other_node", "averted"] and "best connected" in capsys.readouterr().out
    assert me.load(folder / "results").chosen == [("ann", "cy")] and "report.html" in summary["sha256"]


def test_a_scenario_asks_for_a_plan_and_labels_stay_text(folder):
    table = f'[best_plan]\npulse = {DOSE}\nbudget = 1\ncosts = {{ "=bo" = 1, cy = 1 }}'
    (folder / "s.toml").write_text(SCENARIO + table)
    assert main(["run", "s.toml"]) == 0
    table, summary = written(folder, "ranking.csv")
    assert table.node[0] == "'=bo" and summary["averted"] == pytest.approx(ONE / 2, abs=1e-5) and summary["optimal"]


def test_scenarios_come_from_the_file_and_from_flags(folder):
    tables = f"[compare_scenarios.scenarios]\nmasks.model.tau = 0.0\ndoses.model.pulses = [{DOSE}]"
    (folder / "s.toml").write_text(SCENARIO + tables)
    assert main(["compare", "s.toml", "--versus", "closed: network=fewer.csv", "--no-report"]) == 0
    table, _ = written(folder, "scenarios.csv")
    assert list(table.scenario) == ["baseline", "masks", "doses", "closed"]
    assert list(table.averted) == pytest.approx([0, ONE + HALF, (ONE + HALF) / 2, HALF], abs=1e-5)


def test_sensitivities_start_from_observations(folder):
    (folder / "seen.csv").write_text("time,node,result\n1,cy,S\n")
    own = ["--by", "2", "--outcome-nodes", "cy", "--observations", "seen.csv"]
    assert main(["sensitivities", "edges.csv", *FLAGS, *own]) == 0
    table, summary = written(folder, "sensitivities.csv")
    assert table.derivative[0] == pytest.approx(math.exp(-0.5) / 2, abs=1e-5) and summary["since"] == 1


def test_reproduction_counts_until_a_time(folder):
    assert main(["reproduction", "edges.csv", *FLAGS, "--by", "1", "--tol", "0.05"]) == 0
    _, summary = written(folder, "reproduction.csv")
    assert abs(summary["value"] - ONE - HALF) <= summary["value_error"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["plan", "--cut", "--budget", "1"], "--by 21"),
        (["plan", "--by", "1", "--budget", "1"], "--give"),
        (["plan", "--by", "1", "--cut"], "--budget 5"),
        (["plan", "--by", "1", "--cut", "--budget", "3"], "only 2 candidates. Lower --budget"),
        (["plan", "--by", "1", "--cut", "--budget", "1", "--candidates", "ann"], "3:7"),
        (["compare", "--by", "1"], "--versus"),
        (["compare", "--by", "1", "--versus", "masks"], "masks: tau=0.1"),
        (["run", "--times", "1", "--budget", "1"], "goes with `mpsepi plan`"),
    ],
)
def test_a_missing_or_wrong_flag_is_named(folder, capsys, arguments, message):
    assert main([arguments[0], "edges.csv", *FLAGS, *arguments[1:]]) == 2
    assert message in " ".join(capsys.readouterr().err.split())


def test_every_gives_round_output_times(folder):
    assert main(["run", "edges.csv", *FLAGS, "--until", "0.7", "--every", "0.2", "--no-report"]) == 0
    assert written(folder, "marginals.csv")[1]["times"] == [0, 0.2, 0.4, 0.6, 0.7]
