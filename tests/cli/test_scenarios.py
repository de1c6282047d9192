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
        (("run", "[fit]"), "--no-report has no effect"),
        (("infer",), "has no [observations]"),
        (("sweep",), "Nothing is varied"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(scenario, arguments, message):
    status, _, err = scenario(*arguments)
    assert status == 2 and message in err and not Path("results").exists()


def immune_start(more=""):
    return SCENARIO.replace("start.I = [7]", f"start.R = [2]\n{more}")


def test_a_flag_replaces_only_the_compartment_and_the_nodes_that_it_names(scenario):
    text = immune_start("start.I = [7]")
    for flags, start in (
        ("--infected 9", {"I": [9], "R": [2]}),
        ("--infected 2", {"I": [2]}),
        ("--chance R=0.5", {"I": [7], "R": 0.5}),
    ):
        assert scenario(text=text, flags=flags)[0] == 0 and summary()["initial"] == start
    assert "start in R is left out" in scenario(text=text, flags="--unknown-source")[2]


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (immune_start("start.I = [9]"), "--sources 7"),
        (immune_start("sweep.sources = [9]"), "--sources 7"),
        (SCENARIO.replace("start.I", "sweep.sources"), "--start R=2"),
    ],
)
def test_the_sources_of_a_sweep_join_the_rest_of_the_start(scenario, scheduler, text, flags):
    assert scenario("sweep", text=text, flags=f"{flags} --scheduler {scheduler}")[0] == 0
    expected = me.evolve(me.SIR(0.8, 0.4), GRAPH, {"I": [7], "R": [2]}, [1, 2], method="exact").marginals
    np.testing.assert_allclose(pd.read_csv("results/marginals.csv").probability, expected.values.ravel(), atol=1e-10)


def test_an_unknown_source_keeps_its_compartment_unless_a_flag_names_another(scenario):
    text = SCENARIO.replace('"SIR"', '"SEIR", sigma = 1').replace("start.I = [7]", 'start.one_of = "E"')
    for flags, compartment in (("--suspects 7,9", "E"), ("--source-in I", "I")):
        assert scenario(text=text, flags=flags)[0] == 0 and summary()["initial"]["one_of"]["compartment"] == compartment


def test_a_rate_that_is_left_to_a_fit_is_not_0_elsewhere(scenario):
    text = SCENARIO.replace("tau = 0.8, ", "") + 'observations = "../tests.csv"\nfit.parameters = ["tau"]'
    status, _, err = scenario("infer", text=text)
    assert status == 2 and "the rate tau is missing" in err
    with pytest.raises(me.InputError, match="the rate tau is missing"):
        me.read_scenario("plans/s.toml").model  # noqa: B018
    assert "is varied, and also has a flag" in scenario("sweep", "sweep.vary.tau = [1]", "--tau 5")[2]


def test_its_tests_accuracy_ranks_the_next_ones_and_flags_can_date_them(scenario):
    Path("dated.csv").write_text("date,node,result\n2024-03-02,2,pos\n")
    accuracy = "observations = {rows = [{time = 1, node = 2, result = 'pos'}], sensitivity = 0.7, specificity = 0.8}"
    by_flags = "--observations dated.csv --origin 2024-03-01 --sensitivity 0.7 --specificity 0.8 --out other"
    assert scenario("infer", accuracy, "--no-report")[0] == scenario("infer", flags=f"{by_flags} --no-report")[0] == 0
    assert Path("results/next_tests.csv").read_text() == Path("other/next_tests.csv").read_text()
    assert "goes with `mpsepi infer` or `mpsepi fit`" in scenario(flags="--observations dated.csv")[2]
