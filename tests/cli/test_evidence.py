import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import image
from scipy import stats

import mpsepi as me
from tests.cli.conftest import GRAPH, table
from tests.inference.oracle import forward_backward
from tests.oracle import sir_case

INFER = "infer net.csv --model SIR --tau 0.8 --gamma 0.4 --observations tests.csv"
SEEN = [(1, 9, "I"), me.Test(2, 1, False, 0.9, 0.95)]


@pytest.fixture(autouse=True)
def tests_csv(mpsepi):
    Path("tests.csv").write_text("time,node,result,sensitivity\n1,9,I,\n2,1,negative,0.9\n")


def summary():
    return json.loads(Path("results/summary.json").read_text(), parse_constant=pytest.fail)


@pytest.mark.parametrize(
    ("flags", "tol"), [("", 1e-5), ("--method exact", 1e-10), ("--method gillespie --seed 1", 0.02)]
)
def test_infer_writes_the_posterior(mpsepi, flags, tol):
    status, out, err = mpsepi(f"{INFER} --infected 7 --specificity 0.95 --times 0.5,2,3 --tol {tol} {flags}")
    truth = forward_backward(sir_case(GRAPH, 0.8, 0.4, [7], [0.5, 2, 3]), SEEN)
    assert (status, err) == (0, "") and "2 observations" in out
    assert abs(table().values - truth.marginals().ravel()).max() <= tol
    assert abs(table("results/filtered.csv").values - truth.marginals("filtered").ravel()).max() <= tol
    assert abs(summary()["log_likelihood"] - truth.log_likelihood) <= summary()["log_likelihood_error"]
    assert image.imread("results/posterior.png").std() > 0.05
    assert set(summary()["sha256"]) == {path.name for path in Path("results").iterdir()} - {"summary.json"}


@pytest.mark.parametrize(
    ("flag", "prior"), [("--unknown-source", dict.fromkeys(GRAPH, 1)), ("--suspects 7=3,2", {7: 3, 2: 1})]
)
def test_infer_ranks_sources_and_tests(mpsepi, flag, prior):
    status, out, _ = mpsepi(f"{INFER} {flag} --specificity 0.95 --tol 1e-5")
    joint = pd.Series(0.0, list(GRAPH))
    for node, weight in prior.items():
        joint[node] = weight * np.exp(forward_backward(sir_case(GRAPH, 0.8, 0.4, [node], [2]), SEEN).log_likelihood)
    sources = pd.read_csv("results/sources.csv", index_col="node").probability
    assert status == 0 and f"Likely source: Person {joint.idxmax()} " in out
    assert abs(sources - joint / joint.sum()).max() < 1e-5 and image.imread("results/sources.png").std() > 0.05
    assert pd.read_csv("results/next_tests.csv").information.is_monotonic_decreasing
    assert "not part of these results: sources.csv, sources.png" in mpsepi(f"{INFER} --infected 7")[1]


def test_fit_writes_estimates_and_profiles(mpsepi):
    rows = [f"{name},2,{node},{'R' if node < last else 'I'}" for name, last in (("a", 2), ("b", 8)) for node in GRAPH]
    Path("tests.csv").write_text("\n".join(["outbreak,time,node,result", *rows]))
    command = "fit net.csv --model SIR --tau 1 --chance I=1 --observations tests.csv --parameters gamma --level 0.9"
    status, out, err = mpsepi(command)
    (found,), profile = pd.read_csv("results/estimates.csv").itertuples(), pd.read_csv("results/profile.csv")

    def law(gamma):
        return 4 * np.log(-np.expm1(-2 * gamma)) - 8 * gamma

    assert (status, err) == (0, "") and "8 observations of 2 outbreaks" in out and "90% interval" in out
    assert found.estimate == pytest.approx(np.log(2) / 2, rel=1e-3) == summary()["estimates"]["gamma"]
    assert law(found.estimate) - law(found.high) == pytest.approx(stats.chi2.ppf(0.9, 1) / 2, abs=1e-3)
    assert abs(profile.log_likelihood - law(profile.value)).max() < 1e-9
    assert image.imread("results/profile.png").std() > 0.05
    assert "Choose one with --outbreak" in mpsepi(f"{INFER} --chance I=1")[2]
    assert mpsepi(f"{INFER} --chance I=1 --outbreak b")[0] == 0


@pytest.mark.parametrize("command", [INFER, INFER.replace("infer", "fit")])
def test_a_result_that_falls_short_is_written_with_status_3(mpsepi, command):
    status, out, err = mpsepi(f"{command} --unknown-source --time-limit 1e-9")
    assert status == 3 and "NOT converged" in out and "--time-limit" in err
    assert summary()["converged"] is False and summary()["log_likelihood_error"] is None


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (INFER, "--unknown-source"),
        (INFER + " --unknown-source --infected 7", "Leave out --infected"),
        (INFER + " --suspects 7,5", "Node 5 is not in the network"),
        (INFER + " --start R=9", "tests.csv, line 2 cannot hold"),
        (INFER.replace("tests.csv", "test.csv") + " --infected 7", 'Did you mean "tests.csv"'),
        (INFER.replace("--observations tests.csv", "--infected 7"), "--observations"),
        (INFER.replace("tests.csv", "sources.csv") + " --infected 7 --out .", "would overwrite the input"),
        (INFER.replace("infer", "fit") + " --infected 7 --parameters beta", "Choose one of"),
    ],
)
def test_bad_input_writes_nothing(mpsepi, line, message):
    status, _, err = mpsepi(line)
    assert status == 2 and message in err and not Path("results").exists()
