"""Direction, chances, steps, filters and open ends, as the programs and studies of the field write them."""

import math

import pytest

import mpsepi as me
from tests.shared import SHARED

CASES = SHARED / "cases"
ONE, TWO = 1 - math.exp(-1), 1 - math.exp(-2)


def rows(contacts):
    return [tuple(row) for row in contacts.to_dataframe().itertuples(index=False)]


def infected(contacts, source, time, tau=1):
    run = me.evolve(me.SI(tau), contacts, {"I": [source]}, time, method="exact")
    return run.marginals.isel(time=0).sel(compartment="I").to_series().to_dict()


@pytest.mark.parametrize(
    "options", [{}, {"directed": True, "weight": "lambda", "stamp_unit": "day", "resolution": 86400}]
)
def test_sib_has_directed_chances_in_steps_from_zero(read_list, options):
    contacts = read_list("i,j,lambda,t\n5,6,0.25,2\n6,7,0.5,4\n8,5,0.9,3\n6,7,0.5,1\n", **options)
    assert contacts.duration == 5 and infected(contacts, 5, 2)[6] == 0
    assert infected(contacts, 5, 5) == pytest.approx({5: 1, 6: 0.25, 7: 0.125, 8: 0})
    assert 'sib, timed by column "t", from column "i" to column "j"' in contacts.description


def test_a_column_is_a_chance_by_its_title_or_by_the_argument(read_list):
    def first(title, **options):
        text = f"start,end,a,b,{title}\n0,2,x,y,0.5\n"
        return infected(read_list(text, time_unit="second", columns=[1, 2, 3, 4], weight=5, **options), "x", 2)["y"]

    assert [first("Probability"), first("risk", weight_is="chance")] == pytest.approx([0.5, 0.5])
    assert [first("strength"), first("lambda", weight_is="factor")] == pytest.approx([ONE, ONE])


def test_weights_add_unless_every_contact_is_listed_both_ways(read_list):
    text = "t,i,j,w\n20,1,2,3\n20,2,1,3\n40,2,3,1\n"
    with pytest.warns(me.InputWarning, match="line 3.*weights add.*directed=True"):
        assert read_list(text, weight="w").aggregate()[1][2]["weight"] == 3
    assert read_list(text + "40,3,2,1\n", weight="w").aggregate()[1][2]["weight"] == 1.5
    assert read_list(text, weight="w", directed=True).aggregate()[2][1]["weight"] == 1.5


def test_movements_do_not_infect_their_source(read_list):
    text = "source,destination,id,t,category\n7,3,AB1,2005-08-02,Cattle\n3,9,AB2,2005-08-03,Cattle\n"
    assert infected(read_list(text, resolution=86400), 3, 2) == pytest.approx({3: 1, 7: 0, 9: ONE})
    assert infected(read_list(text, resolution=86400, directed=False), 3, 1)[7] == pytest.approx(ONE)


def test_copenhagens_codes_are_nobody_and_its_scans_last_five_minutes(read_list):
    text = "# timestamp,user_a,user_b,rssi\n0,4,-1,0\n300,5,-2,-70\n300,6,4,-95\n600,6,5,-60\n900,8,-1,0\n"
    contacts = read_list(text, time_unit="minute", keep={"rssi": (-80, None)})
    assert (contacts.nodes.labels, contacts.duration, rows(contacts)) == ((4, 5, 6, 8), 20, [(10, 15, 6, 5)])
    assert "4 rows left out" in contacts.description and len(read_list(text, keep={})) == 2


def test_ignored_labels_leave_the_others_as_integers_or_in_their_order(read_list):
    assert read_list("20,3,NA\n40,2,1\n60,,7\n", ignore=["NA", ""]).nodes.labels == (1, 2, 3, 7)
    assert read_list("t,i,j\n20,cy,door\n40,bo,ann\n", ignore="door").nodes.labels == ("cy", "bo", "ann")


@pytest.mark.parametrize(
    ("head", "column"), [("", 4), ("", "distance"), ("time_step,user1_id,user2_id,distance_m\n", "distance_m")]
)
def test_numbered_steps_last_one_step_and_far_rows_still_count_as_time(read_list, head, column):
    text = head + "1,7,8,40\n2,7,8,5\n3,8,9,0\n4,7,6,12\n"
    contacts = read_list(text, time_unit="minute", stamp_unit=300, keep={column: (0, 5)})
    assert (len(contacts.nodes), contacts.duration, rows(contacts)) == (4, 20, [(5, 10, 7, 8), (10, 15, 8, 9)])


def test_rows_are_kept_by_value_and_dropped_ones_need_no_weight(read_list):
    text = "t,i,j,place,w\n20,1,2,Home,2\n40,2,3,bus,NA\n60,3,4,work,4\n"
    assert read_list(text, keep={"place": ["home", "work"]}, weight="w").weights.tolist() == [2, 4]
    with pytest.warns(me.InputWarning, match='line 3: dropped 1 row without a number in column "w"'):
        assert read_list(text, keep={"w": (3, math.inf)}).pairs.tolist() == [[2, 3]]


def test_network_dynamic_excludes_the_terminus_and_epimodel_includes_the_stop(read_list):
    spells = "onset,terminus,tail,head,duration\n-Inf,3,1,2,Inf\n2,Inf,2,3,Inf\n1,6,3,4,5\n-Inf,Inf,4,5,Inf\n"
    assert rows(read_list(spells, stamp_unit="day")) == [(0, 2, 1, 2), (1, 5, 2, 3), (0, 5, 3, 4), (0, 5, 4, 5)]
    assert rows(read_list(spells, stamp_unit="day", origin=0, until=9))[:2] == [(0, 3, 1, 2), (2, 9, 2, 3)]
    assert rows(read_list(spells, stamp_unit="day", until=2)) == [(0, 1, 1, 2), (0, 1, 3, 4), (0, 1, 4, 5)]
    listed = '"head","tail","start","stop"\n2,1,0,NA\n3,2,1,1\n4,3,2,4\n'
    assert rows(read_list(listed, time_unit="week")) == [(0, 5, 1, 2), (1, 2, 2, 3), (2, 5, 3, 4)]


def test_a_long_list_is_read_as_its_parts_are(read_list):
    lines = [
        f"{k},{'Inf' if k % 7 == 0 else k + 3},{k % 5},{-1 if k % 9 == 4 else 5 + k % 4},{k % 11}\n"
        for k in range(1500)
    ]
    options = {"time_unit": "second", "origin": 0, "until": 1600, "ignore": [-1], "keep": {"w": (1, 9)}, "weight": "w"}
    whole, *parts = (
        rows(read_list("start,end,i,j,w\n" + "".join(each), **options)) for each in (lines, lines[:750], lines[750:])
    )
    assert whole == parts[0] + parts[1] and (1407, 1600, 2, 8, 10) not in whole and (1400, 1600, 0, 5, 3) in whole


def test_dated_contacts_may_be_open_and_include_their_last_day(read_list):
    text = "start,end,i,j\n2024-03-01,ongoing,1,2\n2024-03-02,2024-03-02,2,3\n"
    assert rows(read_list(text, end_included=True, until="2024-03-04")) == [(0, 4, 1, 2), (1, 2, 2, 3)]


@pytest.mark.parametrize(
    ("head", "row", "add", "remove"),
    [
        ("% sym dynamic\n", "{} {} {} {}", "+1", "-1"),
        ("", "{} {} {} {}", "+", "-"),
        ("i,j,action,t\n", "{},{},{},{}", "add", "Delete"),
    ],
)
def test_an_edge_lasts_from_its_addition_to_its_removal(read_list, head, row, add, remove):
    events = [(2, 1, remove, 4), (1, 2, add, 1), (2, 3, add, 2), (1, 2, add, 6), (1, 2, remove, 9)]
    text = head + "".join(row.format(*event) + "\n" for event in events)
    assert rows(read_list(text, time_unit="second")) == [(0, 3, 1, 2), (1, 8, 2, 3), (5, 8, 1, 2)]
    with pytest.warns(me.InputWarning, match="removes an edge that no earlier row adds"):
        assert rows(read_list(text + row.format(3, 4, remove, 3), time_unit="second"))[-1] == (0, 2, 3, 4)


def test_konect_says_whether_contacts_have_a_direction_and_weights(read_list):
    contacts = read_list("% asym posweighted\n1 2 2.5 20\n2 1 1 40\n")
    assert list(contacts.aggregate().edges(data="weight")) == [(1, 2, 1.25), (2, 1, 0.5)]
    assert read_list("% sym positive\n1 2 1 20\n2 1 1 20\n").aggregate()[1][2]["weight"] == 1


@pytest.mark.parametrize(
    ("content", "words", "settled"),
    [
        ("t,sender,receiver\n20,1,2\n", "directed=True", {"directed": False}),
        ("t,i,j,Type\n20,1,2,Directed\n", "directed=True", {"directed": True}),
        ("start,end,from,to\n2024-03-01,2024-03-02,1,2\n", "directed=True", {"directed": True}),
        ("t,i,j,weight\n20,1,2,3\n", 'weight="weight"', {"weight": None}),
        ("start,end,i,j,n_animals\n0,20,1,2,3\n", 'weight="n_animals"', {"weight": "n_animals"}),
        ("time,id1,id2,lambda\n20,1,2,0.3\n", 'weight="lambda"', {"weight": "lambda"}),
        ("t,i,j,Distance (m)\n20,1,2,3\n", r'keep=\{"Distance \(m\)": ', {"keep": {"distance": (0, 5)}}),
        ("20 1 2 3\n40 1 2 38\n", r"keep=\{4: .*weight=", {"weight": 4}),
        ("% sym signed\n1 2 -1 20\n1 3 1 40\n", r"keep=\{3: ", {"keep": {3: "1"}}),
        ("t,i,j,duration\n20,1,2,60\n", "time, duration, node, node as columns=", {"columns": [1, 4, 2, 3]}),
        ("20 1 2\n40 1 -9\n", r"ignore=\[-9\]", {"ignore": []}),
        ("1,7,8\n2,8,9\n", "stamp_unit=300", {"stamp_unit": 60}),
        ("t,i,j\n45001,7,8\n45003,8,9\n", "spreadsheet's day numbers", {"stamp_unit": "day", "resolution": 86400}),
        ("onset,terminus,tail,head\n0,5,1,2\n", 'stamp_unit="day"', {"time_unit": "second"}),
        ("start,end,i,j\n0,9,1,2\n3,3,2,3\n", "end_included=True", {"end_included": True}),
        ("start,end,i,j\n0,9,1,2\n9,Inf,2,3\n", "line 3.*until=", {"until": 10}),
    ],
)
def test_what_may_be_misread_gets_a_warning_that_names_the_option(read_list, content, words, settled):
    with pytest.warns(me.InputWarning, match=words):
        read_list(content)
    assert len(read_list(content, **settled))


def test_a_blank_end_is_open_with_a_warning_and_classes_are_no_weights(read_list):
    with pytest.warns(me.InputWarning, match='line 2: column "end" has no time in 1 row'):
        assert read_list("i,j,start,end\n1,2,0,\n2,3,3,9\n").ends.tolist() == [9, 9]
    assert len(read_list("20 1 2 7 8\n40 2 3 8 9\n60 1 3 7 9\n")) == 3


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("t,i,j,p\n20,1,2,0.1\n40,1,2,35\n", {"weight": "p"}, "line 3: the chance 35 is above 1"),
        ("t,i,j,w\n20,1,2,n/a\n", {"weight": "w"}, 'line 2: the weight "n/a"'),
        ("t,i,j,w\n20,1,2,1\n", {"weight": "j"}, "holds times or nodes"),
        ("t,i,j\n20,1,2\n", {"weight_is": "chance"}, "needs a column"),
        ("t,i,j,dist\n20,1,2,9\n", {"keep": {"dist": (0, 5)}}, "no row is left"),
        ("t,i,j,dist\n20,1,2,9\n", {"keep": {"dist": (5, 0)}}, "lower end first"),
        ("t,i,j,dist\n20,1,2,9\n", {"keep": {"dst": (0, 5)}}, 'Did you mean "dist"'),
        ("t,i,j,dist\n20,1,2,far\n", {"keep": {"dist": (0, 5)}}, 'line 2: the value "far"'),
        ("t,i,j\n20,1,2\n", {"keep": "dist"}, "each column's range"),
        ("t,i,j\n20,1,2\n", {"ignore": [1, 2]}, "no node besides"),
        ("t,i,j\n20,1,2\n40,,2\n", {"ignore": [-1]}, "line 3.*names no node"),
        ("t,i,j\n20,1,2\n40,#REF!,2\n", {}, "line 3.*spreadsheet's error"),
        ("t,i,j\n20,1,2\n", {"stamp_unit": 0}, "stamp_unit is 0"),
        ("t,i,j\n20,1,2\n", {"directed": "yes"}, "True or False"),
        ("t,i,j\n40,1,2\n", {"until": 10}, "later until"),
        ("t,i,j\n40,1,2\n", {"until": "2024-03-01"}, "has no dates"),
        ("start,end,i,j\n0,Inf,1,2\n", {}, "Give its end with until="),
        ("start,end,i,j\n-Inf,Inf,1,2\n", {}, "lasts for ever"),
        ("start,end,i,j\n0,Inf,1,2\nNA,5,1,2\n", {}, 'line 3: the time "NA"'),
        ("% sym posweighted\n1 2 5\n", {}, "no fourth column"),
        ("% sym dynamic\n1 2 +1 5\n1 2 2 9\n", {}, 'line 3: "2" neither adds'),
    ],
)
def test_bad_options_and_cells_are_refused_by_name(read_list, content, options, words):
    with pytest.raises(me.InputError, match=words):
        read_list(content, **options)


@pytest.mark.skipif(not CASES.exists(), reason="the folder of shared cases is absent")
@pytest.mark.parametrize(
    ("name", "options", "question", "right"),
    [
        ("livestock_movements.csv", {"resolution": 86400}, (47, 3), {31: 0, 58: ONE}),
        ("bluetooth_scans.csv", {"time_unit": "minute", "keep": {}}, (11, 20, 0.2), {12: 0, 13: ONE}),
        ("sib_contacts.csv", {}, (0, 2), {1: 0.35, 2: 0.21, 3: 0}),
        ("proximity_steps.csv", {"stamp_unit": 300, "keep": {4: (0, 5)}}, (21, 1 / 72, 288), {34: TWO, 55: TWO * ONE}),
        ("spells_terminus_inf.csv", {"stamp_unit": "day"}, (1, 5), {2: TWO, 3: 0.8463, 4: TWO}),
        ("spells_stop_na.csv", {}, (3, 6), {2: 1 - math.exp(-5)}),
        ("konect_dynamic.txt", {"until": 1600345600}, (2, 4), {1: TWO, 3: 1 - math.exp(-3)}),
    ],
)
def test_the_shared_cases_give_their_right_values(name, options, question, right):
    found = infected(me.read_contacts(CASES / name, **options), *question)
    assert {node: found[node] for node in right} == pytest.approx(right, abs=1e-4) and min(found) >= 0
