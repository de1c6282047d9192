import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mpsepi as me
from tests.cli.conftest import GRAPH, table
from tests.oracle import sir_case

SCENARIO = """
times = [1, 2]
network = "../net.csv"
model = {name = "SIR", tau = 0.8, gamma = 0.4}
start.I = [7]
solver = {method = "exact", tol = 1e-5}
"""


@pytest.fixture
def scenario(mpsepi):
    Path("plans").mkdir()
    Path("tests.csv").write_text("time,node,result\n1,2,I\n2,1,S\n")

    def perform(command="run", more="", flags="", text=SCENARIO):
        Path("plans/s.toml").write_text(text + more)
        return mpsepi(
            f"{command} plans/s.toml --no-report {flags}" if command == "run" else f"{command} plans/s.toml {flags}"
        )

    return perform


def summary(folder="results"):
    return json.loads(Path(folder, "summary.json").read_text())


def test_its_paths_are_relative_to_it_and_it_says_what_it_read(scenario):
    status, out, err = scenario(more='output.folder = "found"\nwatch.many = {count = "I", at_least = 2}')
    assert (status, err) == (0, "") and "4 nodes" in out and "many at time 2" in out
    expected = sir_case(GRAPH, 0.8, 0.4, [7], [1, 2]).marginals
    np.testing.assert_allclose(table("plans/found/marginals.csv"), expected.ravel(), atol=1e-10)
    assert pd.read_csv("plans/found/watched.csv").value.tolist() == pytest.approx(
        me.load("plans/found").watched["many"].values
    )


def test_a_flag_outranks_it_even_with_the_flags_default(scenario):
    assert scenario(flags="--tau 0.3 --infected 9 --times 3 --method mps --tol 1e-3")[0] == 0
    np.testing.assert_allclose(table(), sir_case(GRAPH, 0.3, 0.4, [9], [3]).marginals.ravel(), atol=1e-3)
    assert (summary()["method"], summary()["tol"]) == ("mps", 1e-3)


def test_observations_come_from_it_or_from_a_flag(scenario):
    expected = me.log_likelihood(me.SIR(0.8, 0.4), GRAPH, {"I": [7]}, [(1, 2, "I"), (2, 1, "S")], method="exact")
    for arguments in (("run", 'observations = "../tests.csv"'), ("infer", "", "--observations tests.csv")):
        assert scenario(*arguments)[0] == 0 and summary()["log_likelihood"] == pytest.approx(expected)


def test_run_does_the_task_that_it_names(scenario, mpsepi, scheduler):
    timeless = SCENARIO.replace("times = [1, 2]", "")
    assert scenario(more="[final_size]", text=timeless)[0] == 0
    assert pd.read_csv("results/final_size.csv").probability[1] == pytest.approx(0.4 / (0.4 + 0.8 * 1.5), abs=1e-4)
    Path("plans/s.toml").write_text(SCENARIO + f'[sweep]\nvary.tau = [0, 1]\nscheduler = "{scheduler}"')
    assert mpsepi("run plans/s.toml")[0] == 0 and pd.read_csv("results/points.csv").tau.tolist() == [0, 1]
    Path("plans/s.toml").write_text(timeless + 'observations = "../tests.csv"\n[fit]\nparameters = ["tau"]')
    assert mpsepi("run plans/s.toml")[0] == 0 and list(summary()["estimates"]) == ["tau"]


def test_check_forecasts_it_and_writes_nothing(scenario):
    status, out, _ = scenario("check")
    assert status == 0 and "The cheapest is" in out and not Path("results").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("run", "", "--directed"), "--directed does not go with a scenario"),
        (("run", "", "--sigma 1"), 'no rate "sigma"'),
        (("run", "ouput.folder = 'x'"), 'Did you mean "output"'),
        (("run", "[fit]"), "--report has no effect"),
        (("infer",), "has no [observations]"),
        (("sweep",), "Nothing is varied"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(scenario, arguments, message):
    status, _, err = scenario(*arguments)
    assert status == 2 and message in err and not Path("results").exists()
