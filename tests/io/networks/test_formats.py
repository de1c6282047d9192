import gzip
import io
import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import io as scipy_io

import mpsepi as me
from tests.io.files import edges_of, tarred, zipped


def written(write, graph):
    write(graph, buffer := io.BytesIO())
    return buffer.getvalue()


def market(graph, buffer, dense=False):
    matrix = nx.to_scipy_sparse_array(graph, nodelist=sorted(graph))
    scipy_io.mmwrite(buffer, matrix.toarray() if dense else matrix)


WRITERS = {
    "graphml": nx.write_graphml,
    "gexf": nx.write_gexf,
    "gml": nx.write_gml,
    "json": lambda graph, buffer: buffer.write(json.dumps(nx.cytoscape_data(graph)).encode()),
    "pajek": nx.write_pajek,
    "csv": lambda graph, buffer: nx.to_pandas_adjacency(graph).to_csv(buffer),
    "german": lambda graph, buffer: nx.to_pandas_adjacency(graph).to_csv(buffer, sep=";", decimal=","),
    "unindexed": lambda graph, buffer: nx.to_pandas_adjacency(graph).to_csv(buffer, index=False, sep="\t"),
    "cornerless": lambda graph, buffer: nx.to_pandas_adjacency(graph).to_csv(buffer, index_label=False),
    "shuffled": lambda graph, buffer: nx.to_pandas_adjacency(graph).iloc[:, ::-1].to_csv(buffer),
    "excel": lambda graph, buffer: nx.to_pandas_adjacency(graph).replace(0, None).to_excel(buffer),
}


def people(kind):
    graph = kind()
    graph.add_weighted_edges_from(
        [("Ana María", "NA", 0.5), ("NA", "007", 2.0), ("007", "bo", 1.25), ("bo", "NA", 3.0)]
    )
    graph.add_node("alone")
    return graph


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_graph_that_was_written_whatever_the_files_name(read, name, kind):
    graph, content = people(kind), written(WRITERS[name], people(kind))
    for packed in (content, gzip.compress(content), zipped(network=content)):
        found = read(packed)
        assert (type(found), list(found), edges_of(found)) == (kind, list(graph), edges_of(graph))


@settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(4, 9), st.integers(0, 10**6), st.booleans())
def test_random_numbered_graphs_survive_every_format(read, size, seed, directed):
    graph = nx.convert_node_labels_to_integers(nx.gnp_random_graph(size, 0.4, seed, directed), 1)
    nx.add_cycle(graph, [1, 2, 3])
    weights = np.random.default_rng(seed).integers(1, 400, graph.size()) / 4
    nx.set_edge_attributes(graph, dict(zip(graph.edges, weights.tolist(), strict=True)), "weight")
    for write in (*WRITERS.values(), market, lambda graph, buffer: market(graph, buffer, dense=True)):
        found = read(written(write, graph))
        assert (list(found), edges_of(found)) == (list(graph), edges_of(graph))


@pytest.mark.parametrize(
    ("content", "edges"),
    [
        ("0 1 1\n1 0 0\n1 0 0\n", {(0, 1): 1, (0, 2): 1}),
        ("0.0e+00 2.5e+00\n2.5e+00 0.0e+00\n", {(0, 1): 2.5}),
        ('"","V1","V2","V3"\n"1",0,2,0\n"2",2,0,1\n"3",0,1,0\n', {(1, 2): 2, (2, 3): 1}),
        ("Ward 4\n\nwho,a,b,c\na,-,2,\nb,,-,1\nc,,,-\n", {("a", "b"): 2, ("b", "c"): 1}),
        (",a,b\na,FALSE,TRUE\nb,TRUE,FALSE\n", {("a", "b"): 1}),
        ("1,1,0,0\n1,1,1,0\n0,1,1,0\n0,0,0,0\n", {(0, 0): 1, (0, 1): 1, (1, 1): 1, (1, 2): 1, (2, 2): 1}),
        ("1 2 3\n2 3 1\n3 1 2\n", {(1, 2): 3, (2, 3): 1, (1, 3): 2}),
        ("from,to,weight\n0,1,1\n2,0,1\n1,2,0\n", {(0, 1): 1, (0, 2): 1, (1, 2): 0}),
    ],
)
def test_a_matrix_is_told_from_a_short_list_of_edges(read, content, edges):
    assert edges_of(graph := read(content)) == edges and not graph.is_directed()


def test_a_table_that_could_be_either_is_said_aloud_and_can_be_named(read):
    content = "0 1 2\n2 0 1\n1 2 0\n"
    with pytest.warns(me.InputWarning, match='format="edges"'):
        assert read(content).size() == 6
    assert edges_of(read(content, format="edges")) == {(0, 1): 2, (0, 2): 1, (1, 2): 0}
    assert edges_of(read("1 2\n3 4\n", format="matrix"))[1, 0] == 3


def test_a_matrix_has_the_rates_of_its_edge_list(read):
    matrix = np.array([[0, 2, 0, 0], [1, 0, 0.5, 0], [0, 0, 0, 3], [1, 0, 0, 0]])
    graph = read(pd.DataFrame(matrix).to_csv(header=False, index=False))
    ours, direct = (me.evolve(me.SI(1), each, {"I": [0]}, 1, method="exact") for each in (graph, matrix))
    np.testing.assert_allclose(ours.marginals, direct.marginals, atol=1e-14)
    assert ours.marginals.sel(time=1, node=1, compartment="S") == pytest.approx(np.exp(-2))


def test_one_triangle_is_undirected_unless_it_is_said_to_be_directed(read):
    content = ",a,b,c\na,0,1,1\nb,0,0,1\nc,0,0,0\n"
    with pytest.warns(me.InputWarning, match="one triangle"):
        assert not read(content).is_directed()
    assert list(read(content, directed=True).edges) == [("a", "b"), ("a", "c"), ("b", "c")]


def test_ignoring_directions_does_not_double_a_mutual_edge(read):
    graph = nx.DiGraph([(1, 2), (2, 1), (2, 3)])
    assert edges_of(read(written(nx.write_graphml, graph), directed=False)) == {(1, 2): 1, (2, 3): 1}
    graph[2][1]["weight"] = 4
    with pytest.warns(me.InputWarning, match="heavier way"):
        assert edges_of(read(written(nx.write_gml, graph), directed=False))[1, 2] == 4
    assert set(read(written(nx.write_gexf, nx.path_graph(2)), directed=True).edges) == {(0, 1), (1, 0)}


GRAPHML = (
    '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{}<graph edgedefault="undirected">{}</graph></graphml>'
)
KEYS = (
    '<key id="a" for="node" attr.name="name" attr.type="string"/><key id="r" for="node" attr.name="role" '
    'attr.type="string"/><key id="w" for="edge" attr.name="Weight" attr.type="double"><default>3</default></key>'
)
IGRAPH = GRAPHML.format(
    KEYS,
    '<node id="n0"><data key="a">ann</data><data key="r">nurse</data></node><node id="n1"><data key="a">bo</data>'
    '</node><edge source="n0" target="n1"/><edge source="n1" target="n0"/>',
)


@pytest.mark.parametrize(
    ("content", "edges"),
    [
        (IGRAPH, {("ann", "bo"): 3}),
        (f'<?xml version="1.0" encoding="UTF-16"?>{IGRAPH}'.encode("utf-16"), {("ann", "bo"): 3}),
        (
            '<gexf xmlns="http://gexf.net/1.3" version="1.3"><graph defaultedgetype="undirected"><nodes><node id="0" '
            'label="ann"/><node id="1" label="bo"/></nodes><edges><edge source="0" target="1" weight="3"/></edges>'
            "</graph></gexf>",
            {("ann", "bo"): 3},
        ),
        (
            'Creator "x"\r\ngraph\r\n[\r\nnode [ id 4 ] node [ id 7 ] edge [ source 7 target 4 value 2.5 ] ]',
            {(4, 7): 2.5},
        ),
        (
            '% note\n*Network x\n*Vertices 3\n1 "a b" 0.1 0.2\n3 c\n*Edges\n1 3 2 c Blue\n*Edgeslist\n2 1 3\n',
            {("a b", "c"): 2, ("2", "a b"): 1, ("2", "c"): 1},
        ),
        (
            "*vertices 3\n*arcs\n1 2 0.5\n*edges\n2 3\n*Partition x\n*Vertices 3\n1\n",
            {(1, 2): 0.5, (2, 3): 1, (3, 2): 1},
        ),
        ("*Vertices 2\n*Matrix\n0 2\n0 0\n", {(1, 2): 2}),
        ("%MatrixMarket matrix coordinate pattern symmetric\r\n3 3 2\r\n2 1\r\n3 2", {(1, 2): 1, (2, 3): 1}),
        ("%%MatrixMarket matrix coordinate integer symmetric\n2 2 1\n2 1 2.5\n", {(1, 2): 2.5}),
        ("% asym posweighted\n% 2 3 3\n1 2 4\n3 2 1\n", {(1, 2): 4, (3, 2): 1}),
        ("% sym positive\n1\t2 \n1\t2 \n2\t3 \n", {(1, 2): 2, (2, 3): 1}),
        ("% bip unweighted\n1 1\n2 1\n", {("L1", "R1"): 1, ("L2", "R1"): 1}),
        (tarred(**{"x/README.x": "Notes", "x/meta.x": "a: b", "x/out.x": "% sym unweighted\n1 2\n"}), {(1, 2): 1}),
    ],
    ids=lambda _: "",
)
def test_what_other_programs_write_is_read(read, content, edges):
    assert edges_of(read(content)) == edges


def test_attributes_come_along_and_labels_and_weights_can_be_chosen(read):
    graph = read(IGRAPH)
    assert graph.nodes["ann"] == {"role": "nurse"} and 'weights from "Weight"' in graph.graph["description"]
    assert edges_of(read(IGRAPH, label="id", weight=None)) == {("n0", "n1"): 1}
    with pytest.raises(me.InputError, match='Did you mean "Weight"'):
        read(IGRAPH, weight="wieght")


def test_konects_timed_contacts_are_noticed_and_can_be_followed(read, saved):
    content = "% sym positive\n1 2 1 120\n1 2 1 140\n2 3 1 200\n"
    with pytest.warns(me.InputWarning, match="timed contacts"):
        assert edges_of(read(content)) == {(1, 2): 2, (2, 3): 1}
    assert edges_of(me.read_contacts(saved(content)).aggregate()) == {(1, 2): 0.4, (2, 3): 0.2}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (",a,b\na,0,x\nb,1,0\n", 'line 2: the weight "x"'),
        (",a,b\na,0,NA\nb,1,0\n", 'line 2: the weight "NA"'),
        (",a,b\na,0,1\nb,-1,0\n", "line 3: the weight -1 is negative"),
        (",x,y,z,u\na,0,1,1,0\nb,1,0,1,0\n", "same labels above and beside"),
        (IGRAPH[:-9], "not well-formed"),
        (IGRAPH.replace(">3<", ">-3<"), 'from "ann" to "bo" has the weight -3'),
        (GRAPHML.format("", ""), "no nodes"),
        ('<?xml version="1.0"?><svg/>', "neither GraphML nor GEXF"),
        ("graph [ node [ id 1 ] edge [ source 1 target 2 ] ]", 'line 1: the node "2" has an edge, but is not declared'),
        ("*Vertices 2\n*Edges\n1 3\n", "line 3.*does not join"),
        ("*Vertices 2\n*Edges\n1 2 NA\n", 'line 3: the weight "NA"'),
        ("%%MatrixMarket matrix coordinate real general\n2 3 1\n1 1 1\n", "2 × 3"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 0,5\n", "line 3"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 2 1\n", "whole|not valid"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 -1\n", "row 1 and column 2"),
    ],
    ids=lambda _: "",
)
def test_a_bad_network_is_refused_with_its_cause(read, content, words):
    with pytest.raises(me.InputError, match=words):
        read(content)


def test_a_file_in_an_archive_can_be_chosen(read):
    assert list(read(zipped(**{"x/a.csv": "1 2", "x/b.csv": "3 4"}), sheet="b.csv")) == [3, 4]
