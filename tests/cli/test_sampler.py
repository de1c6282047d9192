"""The sampler through the command."""

import json
from pathlib import Path

import pandas as pd
import pytest

import mpsepi as me
from mpsepi.report.readings import count_at
from tests.cli.conftest import GRAPH

RUN = "run net.csv --model SIR --tau 0.8 --gamma 0.4 --infected 7 --times 1,2"
SCENARIO = """
network = "net.csv"
model = {name = "SIR", tau = 0.8, gamma = 0.4}
start.I = [7]
solver = {method = "gillespie", seed = 1, %s}
"""


def test_it_writes_paths_and_states_and_reports_on_them(mpsepi):
    status, _, err = mpsepi(f"{RUN} --method gillespie --seed 1 --tol 0.05 --paths 5 --workers 1")
    run, paths = me.load("results"), pd.read_csv("results/paths.csv")
    assert (status, err) == (0, "") and paths.time.tolist() == pytest.approx(run.paths(5, start=True).time.tolist())
    assert paths[paths.cause == "start"].node.tolist() == [7] * 5
    counts, shown = run.state(2).count_distribution(), count_at(run, ("I",), 1, read=False)
    assert shown.chances.tolist() == counts.values.tolist() and counts.error.min() > 0


def test_another_method_says_that_it_has_no_paths(mpsepi):
    status, _, err = mpsepi(f"{RUN} --method exact --paths 5 --no-report")
    assert status == 0 and "paths.csv is left out" in err and "--method gillespie" in err


def test_a_scenario_samples_the_final_size_and_the_time_of_extinction(mpsepi):
    Path("s.toml").write_text(SCENARIO % "tol = 0.02" + "[final_size]")
    assert mpsepi("run s.toml --workers 1")[0] == 0
    alone = pd.read_csv("results/final_size.csv").iloc[1]
    assert abs(alone.probability - 0.4 / (0.4 + 0.8 * 1.5)) <= alone.error <= 0.02
    Path("s.toml").write_text(SCENARIO % "rtol = 0.05" + "[extinction_time]")
    assert mpsepi("run s.toml")[0] == 0
    found = json.loads(Path("results/summary.json").read_text())
    assert (
        abs(found["mean"] - me.extinction_time(me.SIR(0.8, 0.4), GRAPH, {"I": [7]}, method="exact")) <= found["error"]
    )
