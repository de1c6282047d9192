"""GraphML, GEXF, GML and JSON, by what their specifications allow and what programs write."""

import json
import math
import random

import networkx as nx
import pytest

import mpsepi as me
from tests.io.files import edges_of, said

NODES = '<node id="a"/><node id="b"/><node id="c"/>'
AB, BC = '<edge source="a" target="b"', '<edge source="b" target="c"'
WEIGHT = '<key id="w" for="edge" attr.name="weight" attr.type="double"/>'
PATH, MIXED = {("a", "b"): 1, ("b", "c"): 1}, {("a", "b"): 1, ("b", "a"): 1, ("b", "c"): 1}


def graphml(body, keys="", default="undirected"):
    return f'<graphml>{keys}\n<graph edgedefault="{default}">\n{body}</graph></graphml>'


def gexf(edges, nodes=NODES, graph="", keys=""):
    opening = f'<gexf xmlns="http://gexf.net/1.3"><graph {graph}>{keys}'
    return f"{opening}\n<nodes>{nodes}</nodes>\n<edges>{edges}</edges></graph></gexf>"


def gml(rest, opening=""):
    return f'{opening}graph [\nnode [ id 1 label "a" ] node [ id 2 label "b" ] node [ id 3 label "c" ]\n{rest} ]'


def node_link(nodes, ends, key="links", **more):
    return json.dumps({"nodes": nodes, key: [{"source": i, "target": j} for i, j in ends], **more})


def weighing(*values):
    listed = "".join(f'<attvalue for="w" value="{value}" start="{k}"/>' for k, value in enumerate(values))
    keys = '<attributes class="edge" mode="dynamic"><attribute id="w" title="Weight" type="float"/></attributes>'
    return gexf(f"{AB}><attvalues>{listed}</attvalues></edge>", keys=keys)


@pytest.mark.parametrize(
    ("content", "edges"),
    [
        (graphml(f'{NODES}{AB}/>{BC} directed="true"/>'), MIXED),
        (graphml(f'{AB} directed="0"/>{BC}/>{NODES}', default="directed"), MIXED),
        (
            graphml(
                f'<node id="a"><graph edgedefault="directed"><node id="b"/><node id="c"/>{BC}/></graph></node>{AB}/>'
            ),
            MIXED,
        ),
        (graphml(f"{NODES}{AB}/>", '<key id="k" attr.name="count"><default>2</default></key>'), {("a", "b"): 2}),
        (
            graphml(f'{NODES}{AB}><data key="weight"> 3 </data></edge>', '<key id="weight" for="edge"/>'),
            {("a", "b"): 3},
        ),
        (graphml(f'{NODES}{AB} id="e" sourceport="p"/>{BC} id="e"/>'), PATH),
        (
            '<g:graphml xmlns:g="x"><g:graph><g:node id="a"/><g:edge source="a" target="a"/></g:graph></g:graphml>',
            {("a", "a"): 1},
        ),
        (
            ("<?xml version='1.0' encoding='ISO-8859-2'?>" + graphml(f"{NODES}{AB}/>".replace('"b"', '"ł"'))).encode(
                "latin2"
            ),
            {("a", "ł"): 1},
        ),
        (gexf(f'{AB}/>{BC} type="directed"/>'), MIXED),
        (gexf(f'{AB} type="mutual"/>{BC}/>', graph='defaultedgetype="directed"'), MIXED),
        (gexf(f'{AB} type="undirected"/>{BC} type="directed"/>', graph='defaultedgetype="mixed"'), MIXED),
        (gexf(f'{AB} type="mutual" weight="2"/>{BC}/>'), PATH | {("a", "b"): 2}),
        (
            gexf(f"{AB}/>", f'<node id="a"><nodes><node id="b"/><node id="c"/></nodes><edges>{BC}/></edges></node>'),
            PATH,
        ),
        (gml("edge [ source 1 target 2 ] edge [ source 2 target 3 ]", 'comment "two\n\nlines ]"\nVersion 2.2\n'), PATH),
        (gml('edge [ source 1 target 2 _pos "#" key 0 ] edge [ source 2 target 3 directed 1 ]'), MIXED),
        (gml("edge[source 1 target 2 weight 1e-3]").replace('"b"', '"R&D &auml;"'), {("R&D ä", "a"): 1e-3}),
        (graphml(f'{NODES}{AB} weight="3"/>'), {("a", "b"): 3}),
        (graphml(f'{NODES}{AB}><data key="w">0x1.8p+1</data></edge>', WEIGHT), {("a", "b"): 3}),
        (graphml(f'{NODES}{AB}><data key="w">2</data></edge>', f'{WEIGHT}<key id="w" for="node"/>'), {("a", "b"): 2}),
        (gml("edge [ source 1 target 2 ]", 'Creator "x"\nrun 1\n'), {("a", "b"): 1}),
        (gml("Edge [ source 1.0 target 02 weight 2# days\n]"), {("a", "b"): 2}),
        (gml('Directed 1.0 edge [ source 1 target 2 directed "no" ] edge [ source 2 target 3 ]'), MIXED),
        (gml("edge [ source 1 target 2 ]").replace('"b"', "Nan").replace('"a"', '"&notes;"'), {("&notes;", "Nan"): 1}),
        (node_link([{"id": x} for x in "abc"], ["ab", "ba", "bc"], "edges", directed=True), MIXED),
        (node_link([{"name": x} for x in "abc"], [(0, 1), (1, 2)]), PATH),
        (node_link([{"id": x} for x in "abc"], [(0, 1), (1, 2)]), PATH),
        (node_link([{"name": x} for x in "abc"], ["ab", "bc"]), PATH),
        (f"```json\n{node_link([' a ', 'b', 'c'], ['ab', 'bc'])}\n```\n", PATH),
        (node_link(list("abc"), [({"id": "a"}, {"id": "b"}), "bc"]), PATH),
        (node_link([{"id": 7}, {"id": 0}, {"id": 1}], [(0, 1)]), {(0, 1): 1}),
        (node_link([{"id": [0, 0]}, {"id": [0, 1]}], [([0, 0], [0, 1])]), {("(0, 0)", "(0, 1)"): 1}),
    ],
    ids=lambda _: "",
)
def test_what_the_format_allows_is_read(read, content, edges):
    assert edges_of(read(content)) == edges


def test_an_arc_among_edges_infects_one_way_only(read):
    graph = read(graphml(f'{NODES}{AB}/>{BC} directed="true"/>'))
    runs = {source: me.evolve(me.SI(1), graph, {"I": [source]}, 1, method="exact") for source in "bc"}
    assert runs["b"].marginals.sel(time=1, node=["a", "c"], compartment="S").values == pytest.approx(math.exp(-1))
    assert runs["c"].marginals.sel(time=1, node="b", compartment="S") == pytest.approx(1)


@pytest.mark.parametrize(
    "time",
    [
        ' start="1" end="2.5">',
        ' startopen="2024-03-01">',
        ' end="2024-03-01T08:00:00">',
        ' timestamp="4">',
        ' timestamps="&lt;[1, 2]&gt;">',
        ' intervals="&lt;[1, 2]; [4, 5]&gt;">',
        '><spells><spell start="5"/></spells>',
        '><slices><slice end="5"/></slices>',
    ],
)
def test_every_form_of_time_in_gexf_gets_the_same_warning(read, time):
    with pytest.warns(me.InputWarning, match="edges have times"):
        assert edges_of(read(gexf(f"{AB}{time}</edge>{BC}/>", graph='mode="dynamic"'))) == PATH


@pytest.mark.parametrize(
    ("content", "nodes", "words"),
    [
        (graphml('<node id="a"/><node id="a "/>'), ["a", "a "], '"a" and "a " are read as two nodes'),
        (graphml(f'<node id="a"/>\n{AB}/>'), ["a", "b"], 'line 4: the node "b" has an edge, but is not declared'),
        (graphml(NODES + NODES), list("abc"), '"a" is declared twice'),
        (graphml(f'<node id="ward"><graph>{NODES}</graph></node>'), list("abc"), "left out 1 node with others inside"),
        (graphml(f"{NODES}{AB}/>{AB}/>"), list("abc"), "every edge twice"),
        (gexf("", '<node id="ward"/><node id="a" pid="ward"/>'), ["a"], '"ward"'),
        (gexf("", '<node id="a" start="3"/>'), ["a"], "nodes have times"),
        (gexf(f'{AB} type="friend"/>'), list("abc"), 'line 3: the type "friend" is no direction'),
        (graphml('<node id=""/><node id="a"/>'), ["", "a"], "an empty id"),
        (gml('node [ id 4 label "ward" isGroup 1 ]'), list("abc"), "left out 1 node with others inside"),
        (weighing(2, 2), list("abc"), "edges have times"),
        (gml("edge [ source 1 target 2 weight 2 time 40 ]"), list("abc"), "edges have times"),
        (gml("edge [ source 1 target 2 hours 2 ] edge [ source 2 target 3 ]"), list("abc"), '"hours" is not used'),
    ],
    ids=lambda _: "",
)
def test_a_doubtful_graph_is_read_aloud(read, content, nodes, words):
    graph, warned = said(read, content)
    assert list(graph) == nodes and words in warned


def test_attributes_have_their_types_and_what_does_not_fit_stays_text(read):
    given = {"short": "34", "biginteger": "7", "bigdecimal": "0.5", "boolean": "1", "char": "f", "double": "NA"}
    keys = "".join(f'<attribute id="{kind}" title="{kind}" type="{kind}"/>' for kind in given)
    keys += '<attribute id="d" title="ward" type="byte"><default>4</default></attribute>'
    values = "".join(f'<attvalue for="{kind}" value="{value}"/>' for kind, value in given.items())
    node = f'<node id="a"><attvalues>{values}</attvalues></node>'
    found = read(gexf("", node, keys=f'<attributes class="node">{keys}</attributes>')).nodes["a"]
    assert found == dict(zip([*given, "ward"], [34, 7, 0.5, True, "f", "NA", 4], strict=True))


def test_the_labels_that_yed_draws_name_the_nodes(read):
    drawn = '<node id="n{}"><data key="d"><y:ShapeNode><y:NodeLabel>{}</y:NodeLabel></y:ShapeNode></data></node>'
    nodes = drawn.format(0, "ann") + drawn.format(1, "bo<y:LabelModel>\n<y:SmartNodeLabelModel/></y:LabelModel>\n")
    key, group = '<key id="d" yfiles.type="nodegraphics"/>', '<node id="n2" yfiles.foldertype="group"><graph/></node>'
    assert list(read(graphml(nodes, key))) == ["ann", "bo"]
    assert list(said(read, graphml(nodes + group, key))[0]) == ["n0", "n1"]
    assert list(said(read, graphml(nodes + group, key), label="label")[0]) == ["ann", "bo"]


def drawn_by_yed(arrow):
    line = f'{NODES}{AB}><data key="d"><y:PolyLineEdge><y:Arrows target="{arrow or "none"}"/></y:PolyLineEdge></data>'
    graphics = f'graphics [ fill "#000000" {arrow and "targetArrow"} {arrow} ]'
    return [
        graphml(f"{line}</edge>", '<key id="d"/>', "directed"),
        gml(f"directed 1 edge [ source 1 target 2 {graphics} ]", 'Creator "yFiles"\n'),
    ]


def test_a_line_that_yed_saves_as_directed_gets_a_warning(read):
    for plain, pointed in zip(drawn_by_yed(""), drawn_by_yed("standard"), strict=True):
        assert "without an arrow" in said(read, plain)[1]
        assert read(pointed).is_directed() and not read(plain, directed=False).is_directed()


def test_two_spellings_of_the_weight_get_a_warning_until_one_is_named(read):
    content = weighing(5).replace(' start="0"', "").replace(AB, f'{AB} weight="2"')
    assert 'and "Weight" differs' in said(read, content)[1]
    assert [edges_of(read(content, weight=key))["a", "b"] for key in ("weight", "Weight")] == [2, 5]


def test_a_node_of_gml_without_edges_needs_no_id(read):
    assert list(read(gml('node [ label "d" ] node [ label "e" ]'))) == list("abcde")
    assert list(read("graph [ node [ ] node [ id 0 ] ]")) == [0, 1]


def test_a_node_that_is_its_own_parent_stays(read):
    assert list(read(gexf("", '<node id="a" pid="a"/>'))) == ["a"]


def test_an_attribute_that_equals_the_label_is_kept(read):
    assert read(gml("").replace('"a"', '"a" ward "a" name "a"')).nodes["a"] == {"ward": "a"}


def test_gml_keeps_the_lists_and_control_characters_that_networkx_writes(tmp_path):
    (graph := nx.Graph()).add_node("a", none=[], one=[1], two=[1, 2], inner={"x": ()}, note="\x01\x96\n&amp;")
    nx.write_gml(graph, tmp_path / "net")
    assert me.read_network(tmp_path / "net").nodes["a"] == graph.nodes["a"]


def write_json(graph, path):
    path.write_text(json.dumps(nx.node_link_data(graph, edges="edges")))


@pytest.mark.parametrize("write", [nx.write_graphml, nx.write_gexf, nx.write_gml, write_json])
def test_random_graphs_that_networkx_writes_read_back(tmp_path, write):
    draw = random.Random(0)

    def text():
        return "".join(draw.choices([*"ab #[]<>&;'\"\\é漢😀\n", "&amp;", "&#9;", "graph ["], k=draw.randrange(5)))

    def number():
        return draw.choice([0.0, 1.0, draw.random(), 10.0 ** draw.randrange(-30, 30)])

    for _ in range(40):
        graph = nx.gnm_random_graph(6, draw.randrange(9), draw, directed=draw.random() < 0.5)
        graph = nx.relabel_nodes(graph, {k: f"p{text()}x{k}" for k in graph})
        for data in graph.nodes.values():
            data |= {"note": f" {text()}", "age": draw.randrange(-9, 10**9), "risk": -number(), "ill": number() > 0}
        nx.set_edge_attributes(graph, {edge: {"weight": number(), "note": text()} for edge in graph.edges})
        write(graph, tmp_path / "net")
        found = me.read_network(tmp_path / "net")
        assert list(found.nodes(data=True)) == list(graph.nodes(data=True))
        assert (found.is_directed(), edges_of(found)) == (graph.is_directed(), edges_of(graph))


@pytest.mark.parametrize("write", [nx.write_graphml, nx.write_gexf, nx.write_gml])
def test_what_networkx_writes_keeps_its_attributes(tmp_path, write):
    graph = nx.relabel_nodes(nx.karate_club_graph(), "m{}".format)
    nx.set_node_attributes(graph, {node: {"age": k, "risk": k / 7} for k, node in enumerate(graph)})
    write(graph, tmp_path / "club")
    found = me.read_network(tmp_path / "club")
    assert list(found.nodes(data=True)) == list(graph.nodes(data=True)) and edges_of(found) == edges_of(graph)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (graphml(NODES + "<hyperedge/>"), "line 3: a hyperedge"),
        (graphml("<locator/>"), "another file"),
        (graphml(NODES + "</graph><graph>"), "holds 2 graphs"),
        (graphml(NODES + '<edge source="a"/>'), "line 3: <edge> has no target"),
        (graphml(NODES, default="both"), 'line 2: edgedefault is "both"'),
        (graphml('<node id="a"><data key="x">1</data></node>'), 'no <key> has the id "x"'),
        (graphml('<node id="é"/><node id="e\u0301"/>'), r"'\\xe9' and 'e\\u0301' have the same id"),
        (graphml('<node id="R&D"/>'), "line 3.*write & as &amp;"),
        (graphml("<node>"), "line 3.*not the one last opened"),
        (gexf(f'{AB} weight="heavy"/>'), 'line 3: the edge from "a" to "b" has the weight "heavy"'),
        (weighing(2, 3), "has 2 weights"),
        (gml("edge [ source 1 target 2 weight 0,5 ]").replace(",", ", "), 'line 3: "5" stands where a key is'),
        (gml("edge [ source 1 ]"), "line 3: the edge needs one target"),
        (gml("node [ id 1 ]"), '"1" is declared twice'),
        (gml('comment "open'), "ends inside"),
        ('{"nodes": [],\n "links": [,]}', "line 2, character 12: this is not valid JSON"),
        ('{"ann": ["bo"]}', 'not with a list "nodes"'),
        (node_link([{"id": 0}, {"id": 5}], [(0, 1)]), '"1" has an edge, but is not declared'),
        (node_link(["a"], ["aa"], directed="no"), 'directed is "no"'),
        ('{"nodes": ["a"], "edges": [{"from": "a", "to": "a"}]}', "edge 1: it has no source"),
    ],
    ids=lambda _: "",
)
@pytest.mark.filterwarnings("ignore::mpsepi.errors.InputWarning")
def test_a_faulty_graph_is_refused_in_our_own_words(read, content, words):
    with pytest.raises(me.InputError, match=words):
        read(content)
