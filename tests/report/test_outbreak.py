"""The findings, against closed forms and dense exponentials."""

import html
import re

import networkx as nx
import numpy as np
import pytest
from scipy.stats import binom

import mpsepi as me
from mpsepi.model import presets
from mpsepi.report.compartments import Roles
from mpsepi.report.outbreak import Outbreak
from mpsepi.report.page import findings_text
from tests.oracle import random_case
from tests.shared import ROOT

SIR, TAU, GAMMA = me.SIR(0.8, 0.4), 0.8, 0.4


def passed_on(time):
    """The chance that a first case has infected one neighbour."""
    return TAU / (TAU + GAMMA) * (1 - np.exp(-(TAU + GAMMA) * np.asarray(time)))


def figure_of(label, text):
    return tuple(map(float, re.search(rf"{label}: ([\d.]+) ± ([\d.]+)", text).groups()))


@pytest.mark.parametrize(
    ("model", "infected", "ever"),
    [
        (me.SEIR(1, 1, 1), "EI", "EIR"),
        (me.SIS(1, 1), "I", None),
        (presets.births_and_deaths(1, 1, 1, 1), "I", None),
        (SIR.with_pulses(me.Pulse(1, "S -> R", 0.5)), "I", None),
        (SIR.with_pulses(me.Pulse(1, "S -> I", 0.5)), "I", "IR"),
        (me.Model(["I + S -> I + E : 1", "E -> I : 1", "I -> D : 1", "S -> I : 1", "S -> V : 1"]), "IE", "IED"),
        (presets.voter(1), None, None),
        (presets.predator_prey(1, 1, 1), None, None),
    ],
)
def test_the_ever_infected_are_counted_only_where_compartments_tell_them(model, infected, ever):
    roles = Roles(model)
    assert [group and "".join(group.members) for group in (roles.infected, roles.ever)] == [infected, ever]


@pytest.mark.parametrize("options", [{"method": "exact"}, {"method": "mps"}, {"method": "gillespie", "seed": 1}])
def test_size_range_and_new_infections_leave_out_the_immune(options):
    run = me.evolve(SIR, nx.path_graph(4), {"I": [0], "R": [2, 3]}, [1, 3], tol=0.02, **options)
    value, error = figure_of("Ever infected", findings_text(run))
    assert abs(value - 1 - passed_on(3)) <= error < 0.1
    outbreak = Outbreak(run)
    count = outbreak.count(outbreak.ever, 1)
    assert (count.least, count.low, count.high) == (1, 1, 2)
    assert abs(count.chances[1] - passed_on(3)) <= count.errors[1] + 1e-12
    times, rates, errors = outbreak.incidence()
    assert times.tolist() == [0, 1, 3] and (abs(rates - np.diff(passed_on(times)) / [1, 2]) <= errors + 1e-12).all()


@pytest.mark.parametrize("seed", range(4))
def test_the_totals_and_ranges_of_any_model_are_within_their_errors(seed):
    case = random_case(seed, 256)
    outbreak = Outbreak(case.evolve(method="tebd", tol=0.01))
    findings_text(outbreak.run)
    for number, group in enumerate(outbreak.roles.groups.values()):
        _, values, errors = outbreak.total(group, outbreak.last)
        assert (abs(values - case.marginals[:, :, number].sum(axis=1)) <= errors + 1e-12).all()
        count, counts = outbreak.count(group, outbreak.last), (np.indices(case.shape) == number).sum(axis=0)
        truth = case.joints[-1].reshape(case.shape)[(count.low <= counts) & (counts <= count.high)].sum()
        assert abs(count.inside - truth) <= count.inside_error + 1e-12


def test_the_vaccinated_are_not_counted_as_infected():
    run = me.evolve(SIR.with_pulses(me.Pulse(1, "S -> R")), nx.path_graph(2), {"I": [0]}, [1, 3], method="exact")
    value, error = figure_of("New infections", findings_text(run))
    assert abs(value - passed_on(1)) <= error < 0.01


def test_the_likely_range_is_the_binomial_one():
    run = me.evolve(SIR, nx.empty_graph(60), {"I": 0.5}, [0, 1])
    count, truth = (outbreak := Outbreak(run)).count(outbreak.focus, 1), binom(60, 0.5 * np.exp(-GAMMA))
    assert [count.low, count.high] == truth.ppf([0.05, 0.95]).tolist()
    assert count.inside == pytest.approx(truth.cdf(count.high) - truth.cdf(count.low - 1), abs=1e-6)


def test_the_true_peak_lies_in_the_window_that_is_given():
    # One exposed person is infectious with the chance 2 (exp(-t/2) - exp(-t)), which peaks at 2 ln 2.
    run = me.evolve(me.SEIR(1, 1, 0.5), nx.empty_graph(1), {"E": [0]}, range(6), method="exact")
    assert (outbreak := Outbreak(run)).peak(outbreak.focus) == (1, 0, 2)
    early = me.evolve(me.SEIR(1, 1, 0.5), nx.empty_graph(1), {"E": [0]}, [0, 1], method="exact")
    assert "Highest so far" in findings_text(early) and "Peak" not in findings_text(early)


def test_a_closure_says_of_each_finding_that_it_has_no_error_and_no_range():
    first, *lines = findings_text(me.evolve(SIR, nx.path_graph(4), {"I": [0]}, [1, 2], method="pair")).splitlines()
    assert first.startswith("Unchecked") and "no likely range" in lines[0]
    assert all(line.endswith("[no error estimate]") and "±" not in line for line in lines)


def test_a_state_that_is_no_distribution_gives_no_range():
    run = me.evolve(me.SIR(1, 0.3), nx.path_graph(3_000), {"I": 0.01}, 3, dt=0.5, max_bond=2)
    assert "no likely range" in findings_text(run).splitlines()[1]


def test_the_unit_of_time_is_the_files_or_the_users_and_is_never_guessed(tmp_path):
    (tmp_path / "c.csv").write_text("start,end,i,j\n2024-03-01 00:00,2024-03-01 05:00,a,b\n")
    contacts = me.read_contacts(tmp_path / "c.csv", time_unit="hour")
    me.evolve(SIR, contacts.aggregate(), {"I": ["a"]}, 2, method="exact").save(tmp_path / "run.nc")
    loaded = me.load(tmp_path / "run.nc")
    assert "by hour 2 (1 Mar 2024, 02:00)" in findings_text(loaded)
    with pytest.raises(me.InputError, match="read in hours"):
        loaded.report(tmp_path / "r.html", time_unit="day")
    run = me.evolve(SIR, nx.path_graph(2), {"I": [0]}, 2, method="exact")
    assert "by time 2," in findings_text(run) and "by week 2," in findings_text(run, time_unit="Weeks")


@pytest.mark.parametrize("name", ["io/result_format_1.nc", "inference/methods/mcmc/posterior_format_1.nc"])
def test_a_result_of_an_earlier_release_has_a_report_with_the_terminals_findings(name, tmp_path):
    (run := me.load(ROOT / "tests" / name)).report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8").partition("<main>")[2].partition("</main>")[0]
    words = " ".join(html.unescape(re.sub("<[^>]*>", "", page)).split())
    findings = [line.removesuffix(" [no error estimate]") for line in findings_text(run).splitlines() if ": " in line]
    assert len(findings) >= 3 and all(line.partition(": ")[2] in words for line in findings)
