import datetime
import math
import random

import networkx as nx
import pytest

import mpsepi as me
from tests.io.files import workbook

ONSET = {"onset": "E -> I"}
MARCH = {"origin": "2024-03-01", "until": "2024-03-10", "unlisted": "unobserved"}
HOME = "id,age,Date of onset\nann,30,2024-03-04\nbo,5,2024-03-06\ncy,7,\n"
WARD = "id,onset,admitted,discharged\nann,1,0,3\nbo,,2,4\nbo,,7,20\ncy,,11,12\n"


@pytest.fixture
def cases(saved):
    return lambda content, events=ONSET, **options: me.read_line_list(saved(content), events, **MARCH | options)


def ill(node, *between):
    return me.Event(node, "E -> I", between)


def well(node, *between):
    return me.Event(node, "E -> I", between, happened=False)


def test_each_assumption_of_a_bare_call_is_said(saved):
    with pytest.warns(me.InputWarning) as said:
        seen = me.read_line_list(saved(HOME), events=ONSET)
    assert seen == [ill("ann", 0, 1), ill("bo", 2, 3), well("cy", 0, 3)]
    assert all(word in str(each.message) for word, each in zip(("unlisted=", "origin", "until"), said, strict=True))


def test_the_likelihood_of_a_pair_follows_the_exponential_law(cases):
    seen = cases("id,onset\nbo,2024-03-03\n", {"onset": "S -> I"})
    post = me.infer(me.SI(0.3), nx.path_graph(["ann", "bo"]), {"I": ["ann"]}, seen, method="exact")
    assert post.log_likelihood == pytest.approx(math.log(math.exp(-0.6) - math.exp(-0.9)))
    with pytest.raises(me.InputError, match="line 2"):
        me.infer(me.SI(0.3), nx.empty_graph(["ann", "bo"]), {"I": ["ann"]}, seen, method="exact")


def test_the_unlisted_are_never_guessed(cases):
    graph = nx.path_graph(["ann", "bo", "cy", "di"])
    assert cases(HOME, network=graph, unlisted="healthy") == [*cases(HOME, network=graph), well("di", 0, 10)]
    assert len(cases(HOME, network=["ann", "bo", "cy"], unlisted=None)) == 3
    with pytest.raises(me.InputError, match=r'no row for 1 node.*"di".*unlisted="healthy"'):
        cases(HOME, network=graph, unlisted=None)
    assert cases("id,onset\n7,1\n", network=["7", "x"], unlisted="healthy") == [ill(7, 1, 2), well("x", 0, 10)]


@pytest.mark.parametrize("seed", range(20))
def test_random_lists_give_their_days_in_any_spelling(seed, cases):
    draw, zero = random.Random(seed), datetime.datetime(2024, 2, 20)
    form = ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d %b %Y", "%Y%m%d", "%d.%m.%Y", "%Y-%m-%d %H:%M:%S")[seed % 7]
    order = {"%d/%m/%Y": "dmy", "%m/%d/%y": "mdy"}.get(form)
    rows, expected = [["Patient ID", "OnsetDate", "admission_date", "Date of discharge"]], []
    for person in range(8):
        first, last = sorted(draw.choices(range(-5, 40), k=2))
        onset = draw.choice([None, draw.randrange(max(first, 0), 30) if first < 30 else None])
        days = onset, first, draw.choice([last, None])
        rows.append([str(person), *("" if k is None else f"{zero + datetime.timedelta(k):{form}}" for k in days)])
        seen = [day for day in range(30) if first <= day and (days[2] is None or day <= last)]
        if onset is not None:
            expected.append(ill(person, onset, onset + 1))
        elif seen:
            expected.append(well(person, seen[0], seen[-1] + 1))
    text = "\n".join(map(draw.choice(",;\t").join, rows))
    assert cases(text, origin=zero, until=30, date_order=order) == expected


def test_times_of_day_and_fractions_are_exact(cases):
    mixed = [["id", "onset"], ["ann", datetime.datetime(2024, 3, 2, 6)], ["bo", datetime.date(2024, 3, 3)]]
    assert cases(workbook(cases=mixed), time_unit="hour") == [me.Event("ann", "E -> I", at=30), ill("bo", 48, 72)]
    assert [event.at for event in cases("id,onset\nann,1.5\nbo,2\n")] == [1.5, 2]
    with pytest.warns(me.InputWarning, match="time 0 is taken"):
        assert cases("id,onset\nann,2024-03-02T06:00+09:00\n", origin=None, until=2)[0].at == 0.25


def test_stays_limit_observation_and_contact(cases):
    seen = cases(WARD)
    assert seen == [ill("ann", 1, 2), well("bo", 2, 5), well("bo", 7, 10)]
    ward = seen.while_present(nx.Graph([("ann", "bo", {"weight": 2}), ("ann", "cy"), ("ann", "nurse")]))
    spared = me.evolve(me.SI(0.1), ward, {"I": ["ann"]}, 15, method="exact").marginals.sel(time=15, compartment="S")
    assert spared.sel(node=["bo", "cy", "nurse"]).values == pytest.approx([math.exp(-0.4), 1, math.exp(-0.4)])


def test_a_date_outranks_the_blank_of_another_stay(cases):
    assert cases("id,onset,admitted,discharged\nann,,0,3\nann,3,3,5\nann,3,6,7\n") == [ill("ann", 3, 4)]


def test_the_clock_is_that_of_the_network(saved):
    path = saved("id,ward,onset,admitted\nann,A,2024-03-04,2024-03-02\n")
    ward = me.read_groups(path, origin="2024-03-01", time_unit="hour")
    assert me.read_line_list(path, ONSET, network=ward) == [ill("ann", 72, 96)]
    with pytest.raises(me.InputError, match="the network's is 2024-03-01"):
        me.read_line_list(path, ONSET, network=ward, origin="2024-02-01")


@pytest.mark.parametrize(
    ("text", "message", "expected"),
    [
        ("id,onset\nann,2\nbo,Unknown\ncy,?\n", r"line 4.*as unknown", []),
        ("id,onset\nann,2\nbo,NA\n", r"line 3.*as a blank", [well("bo", 0, 10)]),
        ("id,onset\nann,2\nbo,NA\ncy,\n", r"line 3.*as unknown", [well("cy", 0, 10)]),
        ("id,onset,ill\nann,2,yes\nbo,,yes\n", r'line 3.*write "unknown"', [well("bo", 0, 10)]),
        ("id,onset,admitted\nann,2,5\n", "before the admission.*stay=None", []),
        ("id,onset,hospital admission\nann,2,5\n", "is not used.*stay=", []),
    ],
)
def test_a_doubtful_cell_is_named(text, message, expected, cases):
    with pytest.warns(me.InputWarning, match=message):
        assert cases(text) == [ill("ann", 2, 3), *expected]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id,onset\nann,2024-03-04\nbo,soon\n", {}, r'line 3: "soon".*not a date'),
        ("id,onset\nann,03/04/2024\n", {}, "line 2.*date_order"),
        ("id,onset\nann,2024-02-04\n", {}, "line 2.*earlier origin"),
        ("id,onset\nann,2024-03-11\n", {}, "line 2.*later until"),
        ("id,onset\nann,45355\n", {}, "line 2.*spreadsheet"),
        ("id,onset\nann,2\nann,3\n", {}, "line 3.*has a row already"),
        ("id,onset,admitted,discharged\nann,2,3,2\n", {}, "line 2.*before the admission"),
        ("id,fever onset,rash onset\nann,2024-03-02,2024-03-03\n", {}, "any of the columns"),
        ("id,onset\nann,2\nTotal,1\n", {}, "line 3.*Remove that row"),
        ("id,days since onset\nann,2\n", {}, 'no column "onset"'),
        (HOME, {"unlisted": "healthy"}, "network="),
        (HOME, {"network": ["ann", "bo"]}, 'line 4: Node "cy"'),
        (HOME, {"events": ["onset"]}, "a move for each column"),
        (HOME, {"stay": "admitted"}, "two columns"),
    ],
)
def test_bad_input_is_refused_with_its_cause(text, options, message, cases):
    with pytest.raises(me.InputError, match=message):
        cases(text, **options)


def test_the_reader_of_observations_points_here(saved):
    with pytest.raises(me.InputError, match="read_line_list"):
        me.read_observations(saved("id,sex,age,onset\nann,f,30,2024-03-04\nbo,m,5,\n"))
