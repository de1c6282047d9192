import bz2
import gzip
import lzma

import networkx as nx
import pytest

import mpsepi as me
from tests.io.files import edges_of, zipped
from tests.shared import SHARED, needs_shared

CLEAN = "source,target,weight\nAna María,NA,0.5\nNA,007,2\n007,bo,1.25\n"
EDGES = {("Ana María", "NA"): 0.5, ("007", "NA"): 2, ("007", "bo"): 1.25}


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("í", "i\u0301"),
        CLEAN.replace(" ", "\xa0"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n,,,,\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=|\n" + CLEAN.replace(",", "|"),
        "Contacts of week 1\n\n# made by hand\n" + CLEAN + "% the end\n",
        CLEAN.partition("\n")[2],
        "# " + CLEAN,
        ",Weight,TO,From\n0,0.5,NA,Ana María\n1,2,007,NA\n2,1.25,bo,007\n",
        'id1 id2 w\n"1" "Ana María"  NA 0.5\n"2" NA 007 2\n"3" 007 bo 1.25\n',
        gzip.compress(CLEAN.encode(), mtime=0),
        bz2.compress(CLEAN.encode()),
        lzma.compress(CLEAN.encode()),
        zipped(edges=CLEAN, __MACOSX="x"),
        zipped(**{"data/edges.csv.gz": gzip.compress(CLEAN.encode(), mtime=0), "README.txt": "Notes"}),
        f"```csv\n{CLEAN}```\n",
    ],
    ids=lambda _: "",
)
def test_a_file_reads_the_same_however_it_was_saved(read, content):
    assert edges_of(read(content)) == EDGES


def test_a_code_page_is_guessed_aloud_or_named(read):
    with pytest.warns(me.InputWarning, match="Windows-1252"):
        assert edges_of(read(CLEAN.encode("cp1252"))) == EDGES
    assert edges_of(read(CLEAN.encode("mac_roman"), encoding="mac_roman")) == EDGES


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ("10 2\n2 -3\n", [-3, 2, 10]),
        ("10 2\n2 03\n", ["10", "2", "03"]),
        ("u v\nv w\n", ["u", "v", "w"]),
        ("who whom\n1 2\n", [1, 2]),
    ],
)
def test_labels_are_integers_only_if_all_are_plain_ones(read, content, labels):
    assert list(read(content)) == labels


@pytest.mark.parametrize(
    ("content", "edges"),
    [
        ("source, target, weight\n1, 2, 0.5\n2, 3, 0.25", {(1, 2): 0.5, (2, 3): 0.25}),
        ("1 2 0,5\n2 3 0,25", {(1, 2): 0.5, (2, 3): 0.25}),
        ("0 1 1\n0 2 2\n0 3 3\n0 4 1", {(0, 1): 1, (0, 2): 2, (0, 3): 3, (0, 4): 1}),
        ("0,1\na,b\nb,c", {("a", "b"): 1, ("b", "c"): 1}),
        ('from,to,w\n1,2,"1,200.5"\n2,3,０．５', {(1, 2): 1200.5, (2, 3): 0.5}),
        ("from;to;w\n1;2;1.200.000,5\n2;3;1\u202f200", {(1, 2): 1_200_000.5, (2, 3): 1200}),
        ("0,1\n1,2", {(0, 1): 1, (1, 2): 1}),
    ],
)
def test_layouts_that_look_like_others_are_told_apart(read, content, edges):
    assert edges_of(read(content)) == edges


@pytest.mark.parametrize("write", [nx.write_edgelist, nx.write_weighted_edgelist])
def test_what_networkx_writes_reads_back(tmp_path, write):
    write(nx.karate_club_graph(), tmp_path / "club")
    assert edges_of(me.read_network(tmp_path / "club")) == edges_of(nx.karate_club_graph())


def test_edges_listed_both_ways_count_once_and_other_repeats_add(read):
    assert edges_of(read("1 2 3\n2 1 3\n2 3 1\n3 2 1\n")) == {(1, 2): 3, (2, 3): 1}
    assert list(read("1 2 3\n2 1 4\n", directed=True).edges(data="weight")) == [(1, 2, 3), (2, 1, 4)]
    with pytest.warns(me.InputWarning, match="weights add.*directed=True"):
        assert edges_of(read("1 2 3\n2 1 4\n")) == {(1, 2): 7}


def test_columns_can_be_named_or_numbered(read):
    content = "day,giver,taker,hours\n1,a,b,4\n1,b,c,5\n"
    assert edges_of(read(content, columns=["giver", "taker"], weight="Hours")) == {("a", "b"): 4, ("b", "c"): 5}
    assert edges_of(read(content, columns=[2, 3], weight=None)) == {("a", "b"): 1, ("b", "c"): 1}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("source,target,hours\na,b,4\n", '"hours" are not used'),
        ("1,2\n2,NA\n", "missing value"),
        ("a,b\nA,c\nc,b\n", "two nodes"),
        ("1,2\n#3,4\n", "comment"),
        ("from,to,date\na,b,2024-03-01\na,b,2024-03-02\n", "holds times|weights add"),
        ("1 2 20\n2 3 40\n1 2 60\n", "only rises|weights add"),
        ("giver,taker\na,b\nb,c\nc,a\n", "If it is a header"),
    ],
)
def test_a_doubtful_reading_is_said_aloud(read, content, words):
    with pytest.warns(me.InputWarning, match=words):
        read(content)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("from,to,weight\n\na,b,n/a\n", 'net.csv, line 3: the weight "n/a" is not a finite number'),
        ("1 2 1\n2 3 -1\n", "line 2: the weight -1 is negative"),
        ("a,b\nb,#REF!\n", "line 2.*spreadsheet's error"),
        ("1 2 1\n2 3 1e999\n", "line 2"),
        ("1 2 1\n2 3 1\n4 5\n", "line 3.*2 cells where 3"),
        ("from,to\na,\n", "line 2.*names no node"),
        ('1,2\n"3,4\n5,6\n', "line 2.*quote"),
        ('from,to,weight\na,b,"1,200"\n', "thousands"),
        ("from,to,weight\na,b,0,5\n", "decimal comma"),
        ("", "no rows"),
        ("source,target\n", "no rows"),
        ("1\n2\n", "one column"),
        ("1 2 1709280000\n2 3 1709280020\n", "timed contacts"),
        ("ann,bo,2024-03-01 08:00\n", "timed contacts"),
        ("2024-03-01 08:00:20 ann bo\n", "timed contacts"),
        ("time,i,j\n20,1,2\n", "timed contacts"),
        ("120 1 2\n120 2 3\n140 1 3\n160 3 2\n", "timed contacts"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "whole"),
        (zipped(a="1 2", b="1 2"), "2 files"),
        (zipped(mimetype="x"), "spreadsheet"),
        (bytes(range(256)), "not a text table"),
    ],
    ids=lambda _: "",
)
def test_a_bad_file_is_refused_with_its_line_and_cause(read, content, words):
    with pytest.raises(me.InputError, match=words):
        read(content)


def test_a_missing_file_is_told_of_its_neighbour(read, tmp_path):
    read(CLEAN)
    with pytest.raises(me.InputError, match=r'Did you mean "net\.csv"'):
        me.read_network(tmp_path / "nets.csv")


@needs_shared
def test_the_contact_diaries_read_as_networkx_reads_them():
    path = SHARED / "data" / "HighSchool2013_contactdiaries_network.csv.gz"
    expected = nx.read_weighted_edgelist(path, nodetype=int, create_using=nx.DiGraph)
    assert sorted(me.read_network(path, directed=True).edges(data="weight")) == sorted(expected.edges(data="weight"))
