import math

import networkx as nx
import pytest

import mpsepi as me
from tests.shared import VILLAGE

LOOSE = {"tol": 0.04}


@pytest.mark.parametrize(
    ("model", "start", "chance"),
    [
        (me.SIR(1.0, 0.5), "I", 2 / 3),
        (me.SEIR(1.0, sigma=2.0, gamma=0.5), "E", 2 / 3),
        (me.SIR(1.0, 0.5).with_stages(I=2), "I", 3 / 4),
    ],
)
def test_on_a_directed_tree_every_case_infects_its_children_with_the_transmissibility(model, start, chance):
    tree = nx.balanced_tree(2, 6, nx.DiGraph)
    number = me.reproduction_number(model, tree, {start: [0]}, times=[0.3], **LOOSE)
    assert abs(number - 2 * chance) <= number.error <= 0.04 * number and isinstance(number, float)
    later = number.by_time.loc[0.3]
    assert abs(later.reproduction_number - 2 * chance) <= later.error < 0.3


def test_only_the_first_stay_of_a_first_case_counts():
    number = me.reproduction_number(me.SIS(1.0, 1.0), nx.path_graph(2), {"I": [0]}, times=[], **LOOSE)
    assert abs(number - 2 / 3) <= number.error  # It infects with 1/2, and outlasts each case that it causes with 1/2.


def test_first_cases_that_are_uncertain_are_weighted_by_their_number():
    number = me.reproduction_number(me.SIR(1.0, 1.0), nx.path_graph(2), {"I": 0.25}, times=[], **LOOSE)
    assert abs(number - 0.75 / 2) <= number.error


def test_evidence_says_how_many_the_first_case_has_infected():
    seen = [(1.0, 0, "R"), (1.0, 1, "I"), (1.0, 2, "S")]
    number = me.reproduction_number(me.SIR(1.0, 1.0), nx.star_graph(2), {"I": [0]}, observations=seen, tol=0.2)
    assert number == 1.0 and number.since == 1.0 and number.by_time.cases.sum() == pytest.approx(2.0)


def test_cases_that_never_end_need_a_time_and_a_recording_that_ends_is_not_passed_over():
    with pytest.raises(me.InputError, match=r"Some cases never end.*by"):
        me.reproduction_number(me.SI(1.0), nx.path_graph(2), {"I": [0]})
    number = me.reproduction_number(me.SI(1.0), nx.path_graph(2), {"I": [0]}, by=1, **LOOSE)
    assert abs(number - (1 - math.exp(-1))) <= number.error and "by time 1" in repr(number)
    with pytest.warns(me.AccuracyWarning, match=r"too low: 3\d% of first cases have not ended at time 1"):
        cut = me.reproduction_number(me.SIR(1.0, 1.0), me.Contacts.from_rows([(0, 1, 0, 1)]), {"I": [0]}, **LOOSE)
    assert not cut.converged


@pytest.mark.parametrize(
    ("model", "start", "message"),
    [(me.SIR(1, 1), {"R": [0]}, "no first case"), (me.Model(["S -> R : 1"]), {"R": [0]}, "Nobody infects")],
)
def test_bad_input_names_its_cause(model, start, message):
    with pytest.raises(me.InputError, match=message):
        me.reproduction_number(model, nx.path_graph(2), start)


@pytest.mark.skipif(not VILLAGE.exists(), reason="needs the village")
def test_the_villages_first_case_infects_three_where_mean_field_says_twelve():
    model, village = me.SIR(24, 0.2), me.read_contacts(VILLAGE).aggregate()
    number = me.reproduction_number(model, village, {"I": [70]}, times=[], tol=0.03)
    assert abs(number - 3.1) <= 0.05 + number.error  # By first-passage percolation in networkx.
    assert "mean field" in repr(threshold := me.mean_field_threshold(model, village)).lower()
    assert round(threshold.reproduction_number) == 12


def test_a_few_cases_that_last_long_are_followed_to_their_end():
    model = me.SIR(0.01, me.Schedule({0: 1.0, 3: 0.001}))
    number = me.reproduction_number(model, nx.star_graph(20), {"I": [0]}, times=[], tol=0.15)
    escapes = math.exp(-1.01 * 3)
    assert abs(number - 20 * (0.01 / 1.01 * (1 - escapes) + escapes * 10 / 11)) <= number.error


def test_a_first_case_that_is_isolated_at_once_still_counts():
    model = me.SIR(1.0, 1.0).with_pulses(me.Pulse(0, "I -> R", 0.5))
    number = me.reproduction_number(model, nx.path_graph(2), {"I": [0]}, times=[], **LOOSE)
    assert abs(number - 0.25) <= number.error
