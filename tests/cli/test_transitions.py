import json
from pathlib import Path

import pandas as pd
import pytest

import mpsepi as me
from tests.cli.conftest import GRAPH
from tests.oracle import sis_case
from tests.solvers.transitions.oracle import expected_moves

SIS = "net.csv --model SIS --tau 1 --gamma 0.5 --infected 1 --times 1,2 --method exact --no-report"
SCENARIO = """times = [1, 2]
network = {file = "net.csv"}
model = {name = "SIS", tau = 1, gamma = 0.5}
start = {I = [1]}
solver = {method = "exact"}
output = {transitions = ["S -> I", "I -> S"], report = false}
"""


@pytest.mark.parametrize(
    ("line", "seen"),
    [
        (f'run {SIS} --transitions "S -> I" --transitions "I->S"', []),
        ("run a.toml", []),
        (f'infer {SIS} --observations seen.csv --transitions "S -> I" --transitions "I -> S"', [(2, 7, {"I": 1})]),
    ],
)
def test_the_table_holds_each_move_with_its_error(mpsepi, line, seen):
    Path("a.toml").write_text(SCENARIO)
    Path("seen.csv").write_text("time,node,result\n2,7,I\n")
    status, out, _ = mpsepi(line)
    assert status == 0
    table = pd.read_csv("results/transitions.csv").set_index(["transition", "time", "node"]).sort_index()
    totals = json.loads(Path("results/summary.json").read_text())["transitions"]
    for name in ("S -> I", "I -> S"):
        truth = expected_moves(sis_case(GRAPH, 1, 0.5, [1], [1, 2]), [tuple(name.split(" -> "))], seen)
        assert table.expected[name].to_numpy() == pytest.approx(truth.ravel(), abs=1e-9)
        assert totals[name]["expected"] == pytest.approx(truth.sum(axis=1))
        assert f"Expected transitions {name} by time 2: {truth[-1].sum():.3f}, with an estimated error" in out
    assert table.error.between(1e-16, 1e-8).all()
    assert set(me.load("results")._extras["transitions"]) == set(totals)


def test_a_move_that_the_model_lacks_is_refused_before_the_run(mpsepi):
    status, out, errors = mpsepi(f'run {SIS} --transitions "I -> R"')
    assert status == 2
    assert '"R"' in errors
    assert "Converged" not in out
