"""Parts and priors. Nodes recover on their own, so a likelihood is a binomial one."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import image

from tests.inference.fitting.test_metropolis import ask_for_few_draws

FIT = "fit net.csv --model SIR --tau 0 --chance I=1 --observations tests.csv"
SCENARIO = """
network = {file = "net.csv", nodes = "ages.csv"}
model = {name = "SIR", gamma = {attribute = "age", values = {"5" = 1, "n/a>=9" = 1}}}
start.I = 1.0
observations = "tests.csv"
solver = {seed = 1, chains = 2, tol = 0.3}
fit = {level = 0.8, priors = {tau = "uniform(0, 1)", "gamma[n/a>=9]" = "uniform(5, 6)"}}
"""


@pytest.fixture(autouse=True)
def tables(mpsepi, monkeypatch):
    ask_for_few_draws(monkeypatch)
    Path("tests.csv").write_text("time,node,result\n2,1,R\n2,2,I\n2,7,I\n2,9,I\n")
    Path("ages.csv").write_text("node,age\n1,5\n2,5\n7,40\n9,40\n")


def summary():
    return json.loads(Path("results/summary.json").read_text(), parse_constant=pytest.fail)


def test_a_value_of_a_column_of_numbers_is_fitted_by_name(mpsepi):
    Path("tests.csv").write_text("time,node,result\n2,1,R\n2,2,I\n3,7,R\n3,9,I\n")
    assert mpsepi(f"{FIT} --nodes ages.csv --gamma @age:5=1,40=1 --parameters gamma[5]")[0] == 0
    assert summary()["estimates"] == pytest.approx({"gamma[5]": np.log(2) / 2}, rel=1e-2)
    assert summary()["options"]["tol"] == 0.01


def test_a_piece_that_the_observations_do_not_determine_is_marked_everywhere(mpsepi):
    status, out, err = mpsepi(f"{FIT} --gamma 0:1,10:2 --parameters gamma")
    table = pd.read_csv("results/estimates.csv", index_col="rate")
    assert status == 3 and "gamma[10] acts on no node" in err and list(summary()["undetermined"]) == ["gamma[10]"]
    assert [line.split(":")[0] for line in out.splitlines() if "[not determined]" in line] == ["gamma[10]"]
    assert table.estimate["gamma[0]"] == pytest.approx(np.log(4 / 3) / 2, rel=1e-2)
    assert table.note.isna().tolist() == [True, False]


def test_a_prior_gives_draws_from_the_posterior(mpsepi):
    """With x = exp(−2γ) the prior is uniform, and the posterior is proportional to (1 − x) x³."""
    status, out, err = mpsepi(f'{FIT} --prior "gamma=exponential(rate=2)" --seed 1 --chains 3 --tol 0.1')
    (found,), draws = pd.read_csv("results/estimates.csv").itertuples(), pd.read_csv("results/draws.csv")
    x = np.exp(-2 * np.array([found.estimate, found.low, found.high]))
    assert (status, err) == (0, "") and "3 chains" in out and found.ess_bulk >= 100
    assert 1 - 5 * x**4 + 4 * x**5 == pytest.approx([0.5, 0.025, 0.975], abs=summary()["error"])
    assert list(draws) == ["chain", "draw", "gamma"] and draws.gamma.median() == pytest.approx(found.estimate)
    saved = xr.load_dataset("results/draws.nc", group="posterior")
    assert saved.gamma.dims == ("chain", "draw") and saved.gamma.values.ravel() == pytest.approx(draws.gamma)
    assert image.imread("results/draws.png").std() > 0.05


def test_a_flag_replaces_one_prior_of_a_scenario(mpsepi):
    Path("ages.csv").write_text("node,age\n1,5\n2,5\n7,n/a>=9\n9,n/a>=9\n")
    Path("s.toml").write_text(SCENARIO)
    status, out, err = mpsepi('fit s.toml --prior "gamma[n/a>=9]=exponential(mean=2)"')
    assert status == 0 and "2 chains" in out and "80% interval" in out and "almost nothing of tau" in err
    page = Path("results/report.html").read_text("utf-8")
    assert "80% interval" in page and "Assumed beforehand" in page
    found = summary()
    assert found["priors"]["gamma[n/a>=9]"] == "scipy.stats.expon(scale=2.0)" and list(found["undetermined"]) == ["tau"]
    assert np.exp(-4.5 * found["estimates"]["gamma[n/a>=9]"]) == pytest.approx(0.5, abs=found["error"])
    assert list(xr.load_dataset("results/draws.nc", group="posterior")) == ["tau", "gamma[n%2Fa>=9]"]


@pytest.mark.parametrize(
    ("flags", "words"), [("--gamma 1", "never moved"), ("--prior gamma=uniform(0,1)", "too few draws")]
)
def test_a_fit_that_got_nowhere_says_so(mpsepi, flags, words):
    status, out, err = mpsepi(f"{FIT} {flags} --time-limit 1e-9")
    assert status == 3 and words in err and "nan" not in out and not Path("results/draws.csv").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--prior gamma", 'as in --prior "tau=gamma(2, scale=5)"'),
        ("--prior gamma=uniform(0,1) --prior gamma=uniform(0,2)", "given twice"),
        ("--prior gamma=gamma(2,5)", 'The prior of gamma is "gamma(2,5)"'),
        ("--prior gamma=uniform(0,1) --parameters tau,gamma", '--prior "tau=gamma(2, scale=5)"'),
        ("--gamma 0:1,10:2 --parameters gamma[11]", 'Did you mean "gamma[10]"'),
    ],
)
def test_a_mistake_writes_nothing(mpsepi, flags, message):
    status, _, err = mpsepi(f"{FIT} {flags}")
    assert status == 2 and message in err and not Path("results").exists()
