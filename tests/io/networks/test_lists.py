"""Networks as lines of text: LGL, adjacency lists, KONECT, SNAP and Pajek; and tables that hold more than edges."""

import gzip

import networkx as nx
import pytest

import mpsepi as me
from tests.io.files import edges_of, said, workbook

PATH = {("a", "b"): 1, ("b", "c"): 1}
HOMES = {("ann", "bo"): 1, ("ann", "cy"): 1, ("bo", "cy"): 1}
NETWORKX = "#save.py\n# GMT Fri Mar  1 08:00:20 2024\n"
ROSTER = "ann,1\nbo,1\ncy,1\ndi,2\n"


@pytest.mark.parametrize(
    ("name", "content", "nodes", "edges"),
    [
        ("x", "# a\nb 2\n# b\nc 0.5\n# d\n", "abcd", {("a", "b"): 2, ("b", "c"): 0.5}),
        ("x", "#a\r\nb\r\n#b\r\nc\r\n", "abc", PATH),
        ("x", "# 1\n2 0.5\n# 2\n3 1\n", [1, 2, 3], {(1, 2): 0.5, (2, 3): 1}),
        ("x", "# 3\n1 2\n3 2\n", [1, 2, 3], {(1, 2): 1, (2, 3): 1}),
        ("x", "# village\n# undirected\n1 2\n", [1, 2], {(1, 2): 1}),
        ("x", "# edges\n1.1 1.2\n", ["1.1", "1.2"], {("1.1", "1.2"): 1}),
        ("x", "# saved\n# GMT 12:00\n1 2 0.5\n", [1, 2], {(1, 2): 0.5}),
        ("x", "# Directed graph: no\n2 1\n", [1, 2], {(1, 2): 1}),
        ("x", "# directed edges were made undirected\n2 1\n", [1, 2], {(1, 2): 1}),
        ("x", "*Vertices 2\n*Edges\n1 2\n*End\n", [1, 2], {(1, 2): 1}),
        ("x", "*Vertices 2\n*Edges\n1 2\n*Partitions\n1\n", [1, 2], {(1, 2): 1}),
        ("x", "home,away,weight\n1,2,3\n", [1, 2], {(1, 2): 3}),
        ("x", "ward,next,count\na,b,1\nb,c,1\n", "abc", PATH),
        ("x", "id,infector,household\n1,2,A\n", [1, 2], {(1, 2): 1}),
        ("x.lgl", "# 1\n2 3\n", [1, 2], {(1, 2): 3}),
        ("x.lgl.gz", gzip.compress(b"# 1\n2 3\n"), [1, 2], {(1, 2): 3}),
        ("x", "# edges\n1 2\n2 3\n", [1, 2, 3], {(1, 2): 1, (2, 3): 1}),
        ("x", "d\na b\nb c\nc\n", "dabc", PATH),
        ("x", "a: b\nb: a c\nc: b\nd:\n", "abcd", PATH),
        ("x", workbook(a=[["b", "a", "c"], ["a"], ["c"]]), "bac", PATH),
        ("x.adjlist", "1 2 3\n4 2 3\n", [1, 2, 3, 4], {(1, 2): 1, (1, 3): 1, (2, 4): 1, (3, 4): 1}),
        ("x.ncol", "a b 2\nb c 1e-1\n", "abc", {("a", "b"): 2, ("b", "c"): 0.1}),
        ("x", "% sym unweighted\n% 1 4 4\n3 1\n", [1, 2, 3, 4], {(1, 3): 1}),
        ("x", "% sym unweighted\n% 1 2 2\n30 10\n", [10, 30], {(10, 30): 1}),
        ("x", "% bip unweighted\n% 1 2 1\n1 1\n", ["L1", "R1", "L2"], {("L1", "R1"): 1}),
        ("x", "# Directed graph: x\n# Nodes: 2 Edges: 2\n1\t2\n2\t1\n", [1, 2], {(1, 2): 1}),
        ("x", "# Undirected graph: x\n# Directed by Ann\n2\t1\n", [1, 2], {(1, 2): 1}),
        ("x", "*Vertices 3 1\n*Matrix\n2 3\n", [1, 2, 3], {(1, 2): 2, (1, 3): 3}),
        ("x", "from,to,type,note\na,b,Undirected,x\nb,c,Mutual,y\n", "abc", PATH),
        ("x", "person,contact_id,household\na,b,1\nb,c,1\n", "abc", PATH),
        ("x", "a,home\nb,home\n", ["a", "home", "b"], {("a", "home"): 1, ("b", "home"): 1}),
    ],
    ids=lambda _: "",
)
def test_a_list_is_read_by_the_rules_of_its_format(saved, name, content, nodes, edges):
    graph, warned = said(me.read_network, saved(content, name))
    assert (list(graph), edges_of(graph), graph.is_directed()) == (list(nodes), edges, False)
    assert not warned or "contact_id" in content


@pytest.mark.parametrize("write", [nx.write_adjlist, nx.write_multiline_adjlist])
@pytest.mark.parametrize("graph", [nx.karate_club_graph(), nx.cycle_graph(3, nx.DiGraph), nx.empty_graph(2)])
def test_the_adjacency_lists_of_networkx_read_back(tmp_path, write, graph):
    write(graph, tmp_path / "net")
    found = me.read_network(tmp_path / "net", graph.is_directed())
    expected = edges_of(graph) if write is nx.write_multiline_adjlist else dict.fromkeys(edges_of(graph), 1)
    assert (list(found), edges_of(found)) == (list(graph), expected)


@pytest.mark.parametrize(
    ("content", "edges", "words"),
    [
        ("# Directed graph: x\n# FromNodeId\tToNodeId\n2\t1\n", {(2, 1): 1}, "read as directed, as its comment says"),
        ("# Nodes: 2 Edges: 5\n1 2\n", {(1, 2): 1}, "1 of the 5 edges"),
        ("# Nodes: 4 Edges: 1\n1 2\n", {(1, 2): 1}, "2 nodes more"),
        ("% sym dynamic\n2 1 -1 30\n1 2 +1 10\n3 2 +1 10\n", {(2, 3): 1}, "lacks 1 earlier edge"),
        ("% asym dynamic\n1 2 1\n2 1 1\n1 2 -1\n2 1 -1\n2 1 1\n", {(2, 1): 1}, "network at its end"),
        ("% bip positive\n1 1 1 40\n", {("L1", "R1"): 1}, "times are ignored"),
        ("# a\nb 2\n# b\nc\n", PATH | {("a", "b"): 2}, "1 edge without a weight"),
        ("# b\na\nc\n", PATH, "each comment being a node"),
        ("# 1\n1 2\n# 2\n2 3\n", {(1, 2): 1, (2, 3): 1}, "read as a list of edges"),
        (f"{NETWORKX}a b c\nc\n", {("a", "b"): 1, ("a", "c"): 1}, "If labels have spaces"),
        ("*Vertices 2\n*Edges\n1 2\n*Notes\nnone\n", {(1, 2): 1}, '"*Notes" is not read'),
        ("a home\nb work\nc work\n", {("a", "home"): 1, ("b", "work"): 1, ("c", "work"): 1}, "as data"),
        ("name,met,class\na,b,1\nb,c,1\n", PATH, '"class" are not used'),
        ("# 2020\n1 2\n# 2021\n2 3\n", {(1, 2): 1, (2, 3): 1}, "end its name in .lgl"),
        ('*Vertices 3\n*Edges :1 "a"\n1 2\n*Edges :2 "b"\n2 3\n', {(1, 2): 1, (2, 3): 1}, "2 relations"),
        ("%%MatrixMarket matrix coordinate pattern symmetric\n2 2 1\n2 1 5\n", {(1, 2): 1}, "third column"),
        ("from,to,directed\nb,a,TRUE\nb,c,TRUE\n", {("b", "a"): 1, ("b", "c"): 1}, 'as its column "directed" says'),
        ("person,household\n" + ROSTER, HOMES, "read_groups()"),
        ("Who,Where\nperson,household\n" + ROSTER, HOMES, "read_groups()"),
        ("Week 1\nchild,class\n" + ROSTER, HOMES, 'groups by column "class"'),
        ("hh_id,kind\n1,ann\n1,bo\n1,cy\n", HOMES, 'groups by column "hh_id"'),
        ("a,H1\nb,H1\n", {("H1", "a"): 1, ("H1", "b"): 1}, '"H1" becomes a person'),
    ],
    ids=lambda _: "",
)
def test_a_doubtful_list_is_read_aloud(read, content, edges, words):
    graph, warned = said(read, content)
    assert edges_of(graph) == edges and words in warned


@pytest.mark.parametrize(
    ("titles", "cells", "words", "option"),
    [
        ("hours", ("2", ""), "weight=", {"weight": None}),
        ("weight,probability", ("1,0.5", "1,NA"), 'weights come from column "weight"', {"weight": "weight"}),
        ("frequency", ("daily", "weekly"), "write them as numbers", {"weight": None}),
        ("reciprocal", ("yes", "no"), "directed=True", {"directed": False}),
        ("setting", ("home", "work"), "layer.*columns=", {"columns": ["from", "to"]}),
        ("weight,week", ("1,1", "1,2"), "read_contacts.*columns=", {"columns": ["from", "to"]}),
    ],
)
def test_an_unused_column_gets_a_warning_until_the_option_that_it_names_is_given(read, titles, cells, words, option):
    content = f"from,to,{titles}\na,b,{cells[0]}\nb,c,{cells[1]}\n"
    with pytest.warns(me.InputWarning, match=f"not used.*{words}"):
        assert edges_of(read(content)) == PATH
    assert edges_of(read(content, **option)) == PATH


def test_groups_become_nodes_only_if_their_column_is_named(read):
    assert read("person,household\n" + ROSTER, columns=[1, 2]).has_edge("ann", "1")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("id,household,class\nann,1,2\nbo,1,3\n", "lists people and their groups"),
        ("hhID,member\n1,0\n1,1\n2,0\n", "lists people and their groups"),
        ("hhID,size,rooms\n1,3,2\n2,4,5\n", "lists people and their groups"),
        ("id,ward,admitted\nann,1,2\nbo,1,\n", "lists people and their groups"),
        ("1 2 1\n2 3 1\n3 1\n", r"line 3.*\.adjlist"),
        ("# a\nb -2\n# b\n", 'line 2: the weight "-2"'),
        (NETWORKX + "1 2\n2 {}\n", 'last 1 neighbour of "1"'),
        ("% sym dynamic\n1 2 3 10\n", 'line 2: the change is "3"'),
        ("*Vertices 3 1\n*Matrix\n1 2 3\n", "3 entries.*1 × 2"),
        ("*Vertices 2\n*Links\n1 2\n", r'line 2: the section "\*Links"'),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n0 1 1\n", "line 3.*counted from 1"),
        ("DL n=2\ndata:\n0 1\n1 0\n", "UCINET"),
        ("digraph G {\na -> b\n}\n", "DOT"),
    ],
    ids=lambda _: "",
)
def test_a_faulty_list_is_refused_in_our_own_words(read, content, words):
    with pytest.raises(me.InputError, match=words):
        read(content)
