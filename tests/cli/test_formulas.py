"""Formulas in flags and in scenarios."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.cli.conftest import table

SCENARIO = """
times = [1]
network = { edges = [["oak", "elm"]] }
start = { I = ["oak"] }
solver = { method = "exact" }
[model]
reactions = ["I + S -> I + I : p / days"]
p = 0.9
"""


def test_flags_give_the_parameters_of_a_formula(mpsepi):
    line = (
        "run net.csv --reaction 'I -> R : k/days' --compartments I,R --infected 7 --times 1 --method exact --no-report"
    )
    assert mpsepi(f"{line} --rate k=2 --rate days=0:4,0.5:8")[::2] == (0, "")
    assert table()[1, 7, "I"] == pytest.approx(np.exp(-0.375))
    status, _, err = mpsepi(f"{line} --rate k=2 --rate days=0")
    assert status and '"k / days" is infinite or undefined' in err


def test_a_scenario_gives_them_too(mpsepi):
    Path("s.toml").write_text(SCENARIO + "days = 3")
    assert mpsepi("run s.toml --no-report")[::2] == (0, "")
    assert table()[1, "elm", "I"] == pytest.approx(1 - np.exp(-0.3))


def test_a_divisor_that_is_varied_needs_no_value(mpsepi, scheduler):
    Path("s.toml").write_text(SCENARIO + "[sweep]\nvary = { days = [1, 3] }")
    assert mpsepi(f"sweep s.toml --scheduler {scheduler}")[::2] == (0, "")
    found = pd.read_csv("results/marginals.csv").query("node == 'elm' and compartment == 'I'")
    np.testing.assert_allclose(found.probability, 1 - np.exp(-0.9 / found.days))


def test_a_divisor_that_is_fitted_needs_no_value(mpsepi):
    Path("seen.csv").write_text("time,node,result\n2,1,I\n2,2,R\n2,7,I\n2,9,R\n")
    model = "--reaction 'I -> R : 1 / days' --compartments I,R --infected 7"
    status, out, err = mpsepi(f"fit net.csv {model} --observations seen.csv --parameters days --method exact")
    assert (status, err) == (0, "") and f"days: {2 / np.log(2):.3g}" in out
