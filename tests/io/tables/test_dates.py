from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import mpsepi as me

FORMS = [
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M:%SZ",
    "%Y/%m/%d %H:%M:%S.000",
    "%d.%m.%Y %H:%M:%S",
    "%d/%m/%Y %H:%M:%S",
    "%m/%d/%y %I:%M:%S %p",
    "%d-%b-%y %H:%M:%S",
    '"%A, %B %d, %Y %H:%M:%S"',
]


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.dates(datetime(2000, 1, 1).date(), datetime(2060, 1, 1).date()), st.lists(st.integers(1, 10**7), max_size=5))
def test_dates_give_the_recording_that_seconds_give(saved, day, offsets):
    first, offsets = datetime(day.year, day.month, 25, 8), [0, *offsets]
    plain = me.read_contacts(saved("t,i,j\n" + "".join(f"{offset},a,b\n" for offset in offsets)))
    for form in FORMS:
        order = {"%d/": "dmy", "%m/": "mdy"}.get(form[:3])
        for head in ("time,i,j\n", ""):
            rows = "".join(f"{first + timedelta(seconds=offset):{form}},a,b\n" for offset in offsets)
            found = me.read_contacts(saved(head + rows), date_order=order)
            assert np.array_equal(found.ends, plain.ends) and found.seconds == plain.seconds
            assert found.date.replace(tzinfo=None) == first - timedelta(seconds=20)


@pytest.mark.parametrize(
    "content",
    [
        "start,end,i,j\n2024-03-01 23:59,2024-03-02 00:01,a,b\n2024-03-02 00:05,2024-03-02 00:09,a,b",
        "a b 2024-03-01 23:59 2024-03-02 00:01\na b 2024-03-02 00:05 2024-03-02 00:09",
        "i,j,start,end\na,b,2024-03-31T01:59+01:00,2024-03-31T03:01+02:00\na,b,2024-03-31T01:05Z,2024-03-31T01:09Z",
        "date,start,end,i,j\n13/03/2024,8:00,8:02,a,b\n13/03/2024,8:06,8:10,a,b",
        "start,end,i,j\n11:59 am,12:01 pm,a,b\n12:05 pm,12:09 pm,a,b",
        "start,duration (min),i,j\n2024-03-01 08:00,2,a,b\n2024-03-01 08:06,4,a,b",
        "start,duration,i,j\n2024-03-01 08:00,0:02:00,a,b\n2024-03-01 08:06,0:04:00,a,b",
        "start (min),end (min),i,j\n0,2,a,b\n6,10,a,b",
        "start_ms;end_ms;i;j\n0;120 000;a;b\n360 000;600 000;a;b",
    ],
)
def test_intervals_read_alike_however_their_times_are_written(saved, content):
    contacts = me.read_contacts(saved(content))
    assert (contacts.starts.tolist(), contacts.ends.tolist()) == ([0, 360], [120, 600])


def test_day_or_month_first_is_never_guessed(saved):
    path = saved("time,i,j\n01/02/2024 08:00,a,b\n03/02/2024 08:00,a,b\n")
    with pytest.raises(me.InputError, match=r"line 2.*1 February 2024 or 2 January 2024.*date_order"):
        me.read_contacts(path)
    assert [me.read_contacts(path, date_order=order).seconds // 86400 for order in ("dmy", "mdy")] == [2, 60]
    assert me.read_contacts(saved("time,i,j\n01/02/2024 8:00,a,b\n01/13/2024 8:00,a,b\n")).seconds // 86400 == 11
    with pytest.raises(me.InputError, match="ymd"):
        me.read_contacts(saved("time,i,j\n24/03/14 8:00,a,b\n24/03/15 8:00,a,b\n"))


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("2024-02-30 8:00,a,b", 'line 2: there is no date "2024-02-30"'),
        ("13/02/2024 8:00,a,b\n02/13/2024 8:00,a,b", "line 3.*in the order dmy"),
        ("2024-02-01 8:00,a,b\n120,a,b", 'line 3: the time "120" is not a date'),
        ("2024-02-01 8:00,a,b\n2024-02-01 25:00,a,b", "line 3"),
        ("2024-02-01 8:00,a,b\n2024-02-01 8:00Z,a,b", "time zone"),
    ],
)
def test_a_bad_date_is_refused_with_its_line(saved, rows, words):
    with pytest.raises(me.InputError, match=words):
        me.read_contacts(saved(f"time,i,j\n{rows}"))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("date,i,j\n2024-03-01,a,b", "resolution to 86400"),
        ("time,i,j\n23:59,a,b\n00:01,a,b", "fall back"),
        ("time,i,j\n1709280000000,a,b", "millisecond"),
    ],
)
def test_doubtful_times_are_said_aloud(saved, content, words):
    with pytest.warns(me.InputWarning, match=words):
        me.read_contacts(saved(content))


def test_a_date_alone_covers_its_own_day_and_an_origin_may_be_a_date(saved):
    contacts = me.read_contacts(saved("date,i,j\n20240302,a,b"), 86400, origin="2024-03-01")
    assert (contacts.starts[0], contacts.duration, contacts.between(1, 2).date) == (86400, 2, datetime(2024, 3, 2))
    assert me.read_contacts(saved("a b 1709251220\nb c 1709251240"), origin="2024-02-29").starts[0] == 86400


def test_observations_count_their_dates_from_an_origin(saved):
    path = saved("Test date;Person;Result\n03.03.2024;007;pos\n08.03.2024 12:00;NA;neg\n")
    assert me.read_observations(path, origin="2024-03-01") == [me.Test(2, "007", True), me.Test(7.5, "NA", False)]
    assert me.read_observations(path, origin=datetime(2024, 3, 1, 12), time_unit="week")[1].time == 1
    for options, words in [({}, "when the epidemic started"), ({"origin": "2024-03-04"}, "line 2.*before time 0")]:
        with pytest.raises(me.InputError, match=words):
            me.read_observations(path, **options)


def test_the_columns_of_observations_can_be_named(saved):
    path = saved("Befund,Wer,Tag,sensitivity\npos,7,2,0.9\n")
    assert me.read_observations(path, columns=["Tag", "Wer", "Befund"]) == [me.Test(2, 7, True, 0.9)]
