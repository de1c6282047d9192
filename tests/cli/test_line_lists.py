import json
import math
from pathlib import Path

import pytest

WARD = "id,ward,admitted,discharged\nann,A,2024-02-20,\nbo,A,2024-03-03,\ncy,A,2024-02-20,2024-03-01\n"
CASES = "id,onset\nbo,2024-03-04\ncy,\n"
SCENARIO = """
[network]
file = "ward.csv"
groups = "auto"
origin = 2024-03-01
[model]
name = "SI"
rates = { tau = 0.3 }
[start]
I = ["ann"]
[observations]
file = "cases.csv"
unlisted = "unobserved"
events = { onset = "S -> I" }
until = 2024-03-09
"""
FLAGS = (
    "ward.csv --groups ward --origin 2024-03-01 --model SI --tau 0.3 --infected ann "
    "--observations cases.csv --unlisted unobserved --events 'onset=S -> I' --observed-until 9"
)


@pytest.mark.parametrize("question", [FLAGS, "ward.toml"], ids=["flags", "scenario"])
def test_a_ward_and_its_cases_share_one_clock(question, mpsepi, monkeypatch):
    for figure in ("overview", "comparison"):
        monkeypatch.setattr(f"mpsepi.cli.infer.save_{figure}", lambda *_: None)
    Path("ward.csv").write_text(WARD)
    Path("cases.csv").write_text(CASES)
    Path("ward.toml").write_text(SCENARIO)
    code, out, err = mpsepi(f"infer {question} --method exact --no-report")
    assert code == 0, err
    assert "1 move made and 1 not made, up to time 9" in out
    # Cy escapes for one day, and Bo for one before falling ill on the next.
    expected = -0.6 + math.log(1 - math.exp(-0.3))
    assert json.loads(Path("results/summary.json").read_text())["log_likelihood"] == pytest.approx(expected)
