"""Files that invite a plausible misreading. Each is read as its writer meant it, or else not in silence."""

import re
import warnings

import pytest

import mpsepi as me
from tests.io.files import edges_of, workbook, zipped

HOUR, DAY = 3600, 86400
PATH = {(0, 1): 1, (1, 2): 1, (2, 3): 1}
GML = "graph [ node_default 1 # a note\r node [ id 0 ] node [ id 1 ] edge [ source 1 target 0 weight {} other Inf ] ]"
GRAPHML = (
    '<graphml><key id="n" for="node" attr.name="name" attr.type="double"/><key id="w" for="all" attr.name="weight" '
    'attr.type="double"><default>3</default></key><graph edgedefault="undirected"><node id="n0"><data key="n">101'
    '</data></node><node id="n1"><data key="n">102</data></node><edge source="n0" target="n1"/></graph></graphml>'
)
GEPHI = "Source,Target,Type,Weight\n2,1,Directed,2\n1,2,Directed,1\n2,3,Undirected,1\n"
SQUARE = ",Ana María,Bo,Cy,Di\nAna María,0,1,0,0\nBo,1,0,2,0\nCy,0,2,0,0\nDi,0,0,0,0\n"
NAMED = {("Ana María", "Bo"): 1, ("Bo", "Cy"): 2}


@pytest.mark.parametrize(
    ("content", "edges"),
    [
        (GML.format("5e-05"), {(0, 1): 5e-5}),
        (GML.format("2E+05"), {(0, 1): 2e5}),
        (GML.format("1.5e-05"), {(0, 1): 1.5e-5}),
        (GRAPHML, {(101, 102): 3}),
        ("%%MatrixMarket matrix coordinate real symmetric\n3 3 3\n2 1 1\n1 2 1\n2 3 4\n", {(1, 2): 1, (2, 3): 4}),
        ("V1,V2,V3,V4\n0,1,0,0\n1,0,0,0\n0,0,0,0\n0,0,0,0\n", {("V1", "V2"): 1}),
        (SQUARE.replace("Ana María", "Ana.María", 1), NAMED),
        ("Contacts, week 1\n" + SQUARE, NAMED),
        ("Week 1\n" + "".join(f",{line}\n" for line in SQUARE.splitlines()), NAMED),
        ("Unnamed: 0,a,b\n0,5,6\n1,6,7\n", {(5, 6): 1, (6, 7): 1}),
        ('"from" "to" "weight"\n"2" "a" "b" 1\n"5" "b" "c" 2\n', {("a", "b"): 1, ("b", "c"): 2}),
        ("source,target,duration,duration_min\n1,2,60,1\n", {(1, 2): 60}),
        ("1-1-01,1-1-02,1\n1-1-02,1-2-01,2\n", {("1-1-01", "1-1-02"): 1, ("1-1-02", "1-2-01"): 2}),
        ("0 2\n2 0\n", {(0, 2): 1}),
        (zipped(**{"edges.csv": "0,1\n1,2\n2,3\n", "meta.csv": "id,age\n0,3\n"}), PATH),
        (workbook(a=[["// note", "x"], [0, 1], [1, 2], [2, 3]]), PATH),
    ],
    ids=lambda _: "",
)
def test_a_network_is_read_as_it_was_meant(read, content, edges):
    assert edges_of(read(content)) == edges


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("source,target,0\n1,2,2\n2,3,1\n", 'column "0" are not used'),
        ("0 1 {'count': 5}\n1 2 {'count': 3}\n", '"count" is not used'),
        ("1,2\n１,3\n", "are read as two nodes"),
        ("Village A, 2024\n1,2\n2,3\n3,4\n", "Village A.*as data"),
        (",0,1,2\n0,1,2,0.5\n1,2,3,0.5\n2,3,4,1.0\n", "three edges"),
        ("1,7,3,4,5\n2,1,1,1,1\n3,2,1,1,1\n4,2,2,1,1\n5,2,2,2,1\n", "is square"),
        ("140 1157 1232\n160 1157 1191\n500 1157 1159\n", "column 1 looks like times"),
        ("V1,V2,V3\n20,1,2\n40,2,3\n60,1,3\n80,3,2\n", "column 1 looks like times"),
        ("Zeit,A,B\n20,1,2\n40,2,3\n60,1,3\n80,3,2\n", '"Zeit" looks like times'),
        ("day,person,result\n4,Dara,pos\n6,Gus,neg\n", '"day" holds times'),
        ("date,from,to,duration\n2024-03-01,A,B,30\n2024-03-02,B,C,60\n", '"date" holds times'),
        ("1 2 60\n1 2 80\n1 2 200\n2 3 20\n2 3 40\n2 3 100\n", "column 3 only rises"),
        ("1,2,400000000\n2,3,900000000\n", "column 3 looks like times"),
        (workbook(contacts=[[1, 2]], edges=[[2, 3]], README=[["x"]]), '"edges" is read'),
    ],
    ids=lambda _: "",
)
def test_a_doubtful_network_is_read_aloud(read, content, words):
    with pytest.warns(me.InputWarning) as caught:
        read(content)
    assert any(re.search(words, str(each.message)) for each in caught)


def test_a_matrix_with_a_misspelt_label_is_refused_as_a_matrix(read):
    with pytest.raises(me.InputError, match='adjacency matrix, but "Dy" heads only a column'):
        read(SQUARE.replace("Di", "Dy", 1))


def test_gephis_directions_are_taken_aloud_and_without_them_its_rows_add(read):
    with pytest.warns(me.InputWarning, match="read as directed"):
        assert edges_of(read(GEPHI)) == {(2, 1): 2, (1, 2): 1, (2, 3): 1, (3, 2): 1}
    with pytest.warns(me.InputWarning, match="weights add"):
        assert edges_of(read(GEPHI, directed=False)) == {(1, 2): 3, (2, 3): 1}


@pytest.mark.parametrize(
    ("content", "seconds"),
    [
        ("day,time,i,j\n1,08:00,a,b\n1,09:00,b,c\n2,08:00,a,c\n", DAY + 20),
        ("day,hour,i,j\n1,8.5,a,b\n2,9.5,a,c\n", DAY + HOUR + 20),
        ("day,time,i,j\n1,20,a,b\n2,90000,a,c\n", 90000),
        ("birthday,date,time,i,j\n1990-01-01,2024-03-01,08:00,a,b\n1950-01-01,2024-03-02,08:00,b,c\n", DAY + 20),
        ("Time (seconds since start of day),i,j\n60,a,b\n120,b,c\n", 80),
        ("time (hours since start),i,j\n0.5,a,b\n1.5,b,c\n", HOUR + 20),
        ("start,duration (hrs),i,j\n0,2,a,b\n", 2 * HOUR),
        ("start,end (min),i,j\n10,12,a,b\n", 120),
        ("start_ms,end_ms,i,j\n0,3000,a,b\n", 3),
        ("time,time_min,i,j\n60,1,a,b\n120,2,b,c\n", 80),
        (",time,a,b\n0,60,x,y\n1,120,y,z\n", 80),
        ("0,1,2\n100,a,b\n120,b,c\n140,a,c\n", 60),
        ("2024-03-01 8:00 AM 1 2\n2024-03-01 8:00 PM 2 3\n", 12 * HOUR + 20),
        ("% bip positive\n1 1 1 100\n2 1 1 200\n", 120),
    ],
)
def test_a_recording_lasts_as_long_as_it_was_meant(saved, content, seconds):
    assert me.read_contacts(saved(content), time_unit="second").duration == pytest.approx(seconds)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("time,i,j,start_date,end_date\n60,a,b,2024-01-01,2024-01-05\n", '"start_date" is not used'),
        ("time,from,to,minutes\n2024-03-01 08:00,A,B,240\n", '"minutes" is not used'),
        ("day,from,to\n1,A,B\n2,B,C\n", "set the resolution to 86400"),
        ("Fecha,time,i,j\n2024-03-01,08:00,a,b\n", 'takes its dates from column "Fecha"'),
        ("start,end,i,j\n45364.33,45364.35,1,2\n", "day numbers"),
        ("start,duration (m),i,j\n0,2,a,b\n", "unit of .* is not known"),
        ("day,time,i,j\nMon,08:00,a,b\nTue,09:00,b,c\n", "begin again"),
        ("date,time,i,j\n2024-03-01,800,a,b\n2024-03-01,900,a,b\n2024-03-02,830,b,c\n", "begin again"),
        ("born,seen,time,i,j\n1990-01-01,2024-03-01,08:00,a,b\n", "may hold the dates"),
    ],
)
def test_a_doubtful_recording_is_not_read_in_silence(saved, content, words):
    with pytest.raises((me.InputError, me.InputWarning), match=words):
        me.read_contacts(saved(content))


@pytest.mark.parametrize(
    ("content", "time"),
    [
        ("node,onset_date,date,time,result\na,2024-03-01,2024-03-05,12:00,I\n", 4.5),
        ("day,time_h,node,result\n1,24,a,I\n", 1),
        ("Exported,March 1 2024\ntime,node,result\n2,a,I\n", 2),
        ("Tests of 2024\ntime node result\n2 a I\n", 2),
    ],
)
def test_an_observation_is_at_the_time_that_was_meant(saved, content, time):
    assert me.read_observations(saved(content), origin="2024-03-01") == [(time, "a", "I")]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("time (h),node,result\n48,a,I\n", "taken as they are"),
        ("time,node,result,kind\n1,a,pos,antibody\n", "all tests detect I"),
        ("day,time,node,result\n1,08:00,a,I\n2,08:00,a,R\n", "no dates"),
    ],
)
def test_doubtful_observations_are_not_read_in_silence(saved, content, words):
    with pytest.raises((me.InputError, me.InputWarning), match=words):
        me.read_observations(saved(content), origin="00:00")


@pytest.mark.parametrize(
    "content",
    [
        "0,1\na,30\nb,40\n",
        "#,name,age\n1,a,30\n2,b,40\n",
        "# id age\na 30\nb 40\n",
        zipped(**{"nodes.csv": "id,age\na,30\nb,40\n", "x.edges": "a b\n"}),
        workbook(lambda book: setattr(book["a"]["B2"], "number_format", "00"), a=[["id", "n"], ["a", 30], ["b", 40]]),
    ],
    ids=lambda _: "",
)
def test_a_table_of_nodes_is_read_as_it_was_meant(saved, content):
    assert me.read_nodes(saved(content)).iloc[:, -1].to_dict() == {"a": 30, "b": 40}


def test_row_numbers_or_a_first_row_are_not_taken_in_silence(saved):
    with pytest.warns(me.InputWarning, match='If column "subject" is'):
        me.read_nodes(saved(",subject,age\n3,a,6\n5,b,7\n"))
    with warnings.catch_warnings(action="ignore"):
        assert "ann" in me.read_nodes(saved("ann,unknown\nbo,2020-01-02\ncy,2020-01-03\n")).index
