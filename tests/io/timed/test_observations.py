import gzip

import networkx as nx
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import mpsepi as me
from tests.shared import SHARED

PLAIN = [(2, 7, "I"), (3.5, 9, "S")]


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def from_text(text, **options):
        (tmp_path / "tests.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        return me.read_observations("tests.csv", **options)

    return from_text


def test_every_kind_of_evidence_has_a_row(read):
    text = """time,node,result,sensitivity,specificity,detects
        2,ann,I,,,
        2,bo,S|R,,,
        2.5,bo,S:0.1|I:0.9,,,
        3,cy,Positive,0.9,0.99,
        3,7,neg,NA,0.5,I|R
        3,di|ed,negative,,,
        4,*,I=2..5,,,
        4,ann | bo,I|R=1,,,
        5,*,R=3..,,,"""
    assert read(text, sensitivity=0.8) == [
        (2, "ann", "I"),
        (2, "bo", ["S", "R"]),
        (2.5, "bo", {"S": 0.1, "I": 0.9}),
        me.Test(3, "cy", True, 0.9, 0.99),
        me.Test(3, "7", False, 0.8, 0.5, ["I", "R"]),
        me.PooledTest(3, ["di", "ed"], False, 0.8),
        me.Count(4, "I", (2, 5)),
        me.Count(4, ["I", "R"], 1, ["ann", "bo"]),
        me.Count(5, "R", (3, None)),
    ]


@pytest.mark.parametrize(
    "text",
    [
        "2,7,I\n3.5,9,S",
        "2 7 I\n3.5  9\tS\n\n",
        "2 | 7 | I\n3.5 | 9 | S",
        "Day;Person;State\r\n2;7;I\r\n3,5;9;S\r\n;;\r\n",
        "Ward 4\n\nnote,compartment,node,Time (days)\nfever,I,7,2\n,S,9,3.5",
        "Tests of 2021,,\ntime,node,result\n2,7,I\ntime,node,result\n3.5,9,S",
        "# node time result\n7 2 I\n9 3.5 S",
        '"time" "node" "result"\n"1" 2 7 "I"\n"2" 3.5 9 "S"',
        pd.DataFrame(PLAIN, columns=["time", "node", "result"]).to_csv(),
        gzip.compress("time\tnode\tresult\n2\t7\tI\n3.5\t9\tS".encode("utf-16"), mtime=0),
    ],
)
def test_usual_layouts_read_alike(read, text):
    assert read(text) == PLAIN


def test_bars_within_cells_are_not_taken_for_the_separator(read):
    assert read("1,1|2|3,pos\n2,2|3|4,neg") == [me.PooledTest(1, [1, 2, 3], True), me.PooledTest(2, [2, 3, 4], False)]
    assert read("1 1 S|R\n2 2 S|R") == [(1, 1, ["S", "R"]), (2, 2, ["S", "R"])]


@pytest.mark.parametrize(("yes", "no"), [("1", "0"), ("+", "-"), ("TRUE", "FALSE"), ("positive", "negative")])
def test_spellings_of_a_test(read, yes, no):
    assert read(f"time,node,positive\n1,1,{yes}\n1,2,{no}") == [me.Test(1, 1, True), me.Test(1, 2, False)]


def test_outbreaks_are_kept_apart(read):
    seen = read("outbreak,time,node,result\na,1,1,I\nb,1,1,S\na,2,2,I")
    assert seen == {"a": [(1, 1, "I"), (2, 2, "I")], "b": [(1, 1, "S")]}
    with pytest.raises(me.InputError, match="several outbreaks"):
        me.infer(me.SI(1), nx.path_graph(3), {"I": [0]}, seen)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of data"),
        ("time,node,result\n", "no rows of data"),
        ("time,node\n1,2", "tests.csv"),
        ("time,node,colour\n1,2,I", 'no column "result"'),
        ("1,2,pos,0.9\n", "4 columns and no known header"),
        ("time,node,result\n1,2,I\n2021-03-04,2,I", "line 3: the time"),
        ("time,node,result\n-1,2,I", "line 2: the time is -1"),
        ("time,node,result\n1,,I", "line 2: the node"),
        ("time,node,result\n1,2,I\n1,2,", 'line 3: the result "" is unknown'),
        ("time,node,result\n1,2,-", 'line 2: the result "-" is unknown'),
        ("time,node,state\n1,2,0", 'line 2: the result "0" is unknown'),
        ("time,node,result\n1,2|3,I", "line 2: .* not one of a group"),
        ("time,node,result\n1,*,I=5..2", "line 2: The highest count"),
        ("time,node,result\n1,2,I:0.5|I:1", "line 2: the likelihood"),
        ("time,node,result,sensitivity\n1,2,pos,90", "line 2: A test's sensitivity is 90"),
        ("time,node,result,sensitivity\n1,2,I,0.9", "line 2: .* only a test"),
        ("time,node,result,sensitivity\n1,2,pos,0.9\n1,3,pos", "line 3: .* 3 cells where 4"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(read, text, message):
    with pytest.raises(me.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,node,result,sensitivty\n1,2,pos,0.9", 'Did you mean "sensitivity"'),
        ("time,node,result,sens\n1,2,pos,0.9\n1,2,pos,0.9", "line 3 repeats"),
        ("Tag,Wer,Befund\n1,2,I", "as a header"),
    ],
)
def test_a_doubtful_table_warns(read, text, message):
    with pytest.warns(me.InputWarning, match=message):
        read(text)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,9,I", "line 3: Node 9 is not in the network"),
        ("1,1|9,pos", "line 3: Node 9 is not in the network"),
        ("1,1,postive", 'line 3: the compartment "postive" is not in the model'),
        ("2,1,S", "line 3 cannot hold"),
    ],
)
def test_later_faults_name_the_row_too(read, row, message):
    with pytest.raises(me.InputError, match=f"tests.csv, {message}"):
        me.infer(me.SI(1), nx.path_graph(3), {"I": [0]}, read(f"time,node,result\n1,1,I\n{row}"))


def test_a_label_matches_the_network_as_it_is_written(read):
    value = me.log_likelihood(me.SI(1), nx.Graph([("ann", "7")]), {"I": ["ann"]}, read("2,7,S"))
    assert value == pytest.approx(-2)


@pytest.mark.filterwarnings("ignore::mpsepi.errors.InputWarning")
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=300)
@given(st.lists(st.sampled_from([*',,,;|*=:" \n\n#-', "1", "2.5", "I", "pos", "..", "time,node,result\n", "\n1,2,"])))
def test_any_text_gives_observations_or_an_input_error(read, pieces):
    try:
        seen = read("".join(pieces))
    except me.InputError as problem:
        assert "tests.csv" in str(problem)
    else:
        assert seen and all(each.origin.startswith("tests.csv, line") for each in seen)


def written(folder, content, **options):
    (folder / "seen.csv").write_text(content)
    return me.read_observations(folder / "seen.csv", **options)


@pytest.mark.parametrize("options", [{}, {"columns": ["t_test", "i", "s"]}])
def test_sib_numbers_the_compartments_and_has_the_time_last(tmp_path, options):
    seen = written(tmp_path, "i,s,t_test\n7,1,3\n8,0,4\n9,-1,5\n7,2,6\n", **options)
    assert seen == [(3, 7, "I"), (4, 8, "S"), (6, 7, "R")] and seen[2].origin.endswith("line 5")


def test_a_lost_sensitivity_is_named_unless_the_argument_gives_one(tmp_path):
    text = "time,node,result,sensitivity\n1,a,I,NA\n1,b,neg,0.7\n1,c,neg,NA\n1,d,neg,#N/A\n"
    with pytest.warns(me.InputWarning, match='line 4: the sensitivity "NA", as in 1 more row.*sensitivity='):
        written(tmp_path, text)
    assert [test.sensitivity for test in written(tmp_path, text, sensitivity=0.9)[1:]] == [0.7, 0.9, 0.9]


def test_a_result_may_end_with_a_full_stop_and_an_unknown_one_is_blamed(tmp_path):
    head = "time,node,result,sensitivity\n"
    assert [test.positive for test in written(tmp_path, head + "1,a,Pos.,0.8\n1,b,not detected.,0.8\n")] == [
        True,
        False,
    ]
    for result, words in (("positive?", r'result "positive\?" is unknown'), ("postive", 'Did you mean "positive"')):
        with pytest.raises(me.InputError, match=words):
            written(tmp_path, f"{head}1,a,{result},0.8\n")


def test_a_spreadsheets_day_numbers_are_dates(tmp_path):
    text = "time,node,result\n45353,a,I\n45355.5,b,S\n"  # 2 March 2024, and noon on the 4th.
    assert [seen[0] for seen in written(tmp_path, text, origin="2024-03-01", time_unit="hour")] == [24, 84]
    assert written(tmp_path, text.replace(".5", ""), origin="2024-03-01", time_unit="second")[0][0] == 45353
    with pytest.raises(me.InputError, match=r"line 2.*2024-03-02, and time 0 is 2024-03-03"):
        written(tmp_path, text, origin="2024-03-03")
    with pytest.warns(me.InputWarning, match="day numbers.*origin"):
        written(tmp_path, text)


def test_rows_like_an_earlier_one_are_read_as_if_alone(tmp_path):
    head, cells = "time,node,result,sensitivity\n", ["pos,0.8", "pos,", "I,", "S|R,", "pos,0.8", "I,", "S|R,", "I=1,"]
    lines = [f"{k / 2},n{k},{cell}\n" for k, cell in enumerate(cells * 2)] + ["9,a|b,pos,0.8\n"]
    seen = written(tmp_path, head + "".join(lines))
    assert seen == [written(tmp_path, head + line)[0] for line in lines]
    assert [each.origin.rpartition(" ")[2] for each in seen] == [str(line) for line in range(2, 19)]
    with pytest.raises(me.InputError, match="line 3: the time is -1"):
        written(tmp_path, head + "1,a,pos,\n-1,b,pos,\n")


@pytest.mark.skipif(not (SHARED / "cases").exists(), reason="the folder of shared cases is absent")
def test_the_shared_cases_give_their_right_values():
    cases = SHARED / "cases"
    assert sorted(me.read_observations(cases / "sib_observations.csv")) == [(1, 1, "I"), (2, 0, "R"), (2, 2, "S")]
    assert me.read_observations(cases / "result_with_full_stop.csv") == [me.Test(1, 1, True, 0.8)]
    assert [test.time for test in me.read_observations(cases / "serial_dates.csv", origin="2021-04-05")] == [1, 3]
    with pytest.warns(me.InputWarning, match="line 3"):
        me.read_observations(cases / "sensitivity_missing.csv")
    with pytest.raises(me.InputError, match="read_line_list"):
        me.read_observations(cases / "line_list.csv")
    with pytest.warns(me.InputWarning):
        onsets = me.read_line_list(cases / "line_list.csv", {"onset": "E -> I"})
    assert [(each.span, each.happened) for each in onsets] == [((0, 1), True), ((2, 3), True), ((0, 3), False)]
