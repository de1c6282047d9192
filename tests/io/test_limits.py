"""Limits on size, and fuzzing: whatever a file holds, a reader gives a result or an InputError."""

import contextlib
import gzip
import io
import zipfile

import networkx as nx
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import mpsepi as me
from mpsepi import limits
from tests.io.files import workbook, zipped
from tests.io.networks.test_formats import GRAPHML, IGRAPH, WRITERS, market, people, written

ENTITIES = '<!DOCTYPE x [<!ENTITY a "aaaaaaaaaa"><!ENTITY b "&a;&a;&a;&a;">]>'
fuzzing = settings(max_examples=250, suppress_health_check=[HealthCheck.function_scoped_fixture])


def packed(content, times):
    return packed(gzip.compress(content), times - 1) if times else content


def with_entities(book):
    with zipfile.ZipFile(io.BytesIO(book)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    return zipped(**parts | {"xl/worksheets/sheet1.xml": ENTITIES.encode() + parts["xl/worksheets/sheet1.xml"]})


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (ENTITIES + GRAPHML.format("", '<node id="&b;"/>'), "entities"),
        ((ENTITIES + GRAPHML.format("", '<node id="&b;"/>')).encode("utf-16"), "entities"),
        ('<!DOCTYPE x [<!ENTITY a SYSTEM "other.txt">]><gexf>&a;</gexf>', "entities"),
        (with_entities(workbook(a=[[1, 2]])), "entities"),
        (GRAPHML.format("<a>" * 10_000 + "</a>" * 10_000, ""), "64 levels"),
        ("graph [" + " a [" * 10_000, "64 levels"),
        ('{"nodes": ' + "[" * 10_000, "64 levels"),
        ("% sym unweighted\n% 1 99999999999 1\n1 2\n", "limit is 10,000,000"),
        ("*Vertices 99999999999\n", "limit is 10,000,000"),
        ("%%MatrixMarket matrix coordinate real general\n99999999999 99999999999 1\n1 2 1\n", "limit is 10,000,000"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 99999999999\n1 2 1\n", "fewer entries"),
        ("%%MatrixMarket matrix array real general\n1000000 1000000\n1\n", "fewer entries"),
        (packed(b"1 2\n", 5), "4 times over"),
    ],
    ids=lambda _: "",
)
def test_a_small_file_that_would_take_the_machine_is_refused(read, content, words):
    with pytest.raises(me.InputError, match=words):
        read(content)


@pytest.mark.parametrize(
    ("limit", "content"),
    [
        *(("MOST_BYTES", wrap(b"1 2\n" * 9_000)) for wrap in (bytes, gzip.compress, lambda data: zipped(a=data))),
        ("MOST_BYTES", workbook(a=[[1, 2]])),
        ("MOST_LINES", "1 2\r" * 9_000),
        ("MOST_CELLS", "1," * 9_000),
        ("MOST_CELLS", workbook(lambda book: book["a"].cell(2, 16_000, 1), a=[[1, 2]])),
        ("MOST_NODES", "".join(f"{k} {-k}\n" for k in range(5_000))),
    ],
    ids=lambda _: "",
)
def test_each_limit_is_kept(read, monkeypatch, limit, content):
    monkeypatch.setattr(limits, limit, 8_000)
    with pytest.raises(me.InputError, match="limit"):
        read(content)


def test_too_many_compartments_are_refused():
    with pytest.raises(me.InputError, match="1,001 compartments, and the limit is 1,000"):
        me.Model([f"C{k} -> C{k + 1} : 1" for k in range(1_000)])
    with pytest.raises(me.InputError, match="limit is 1,000"):
        me.Model([f"C{k} -> C{k + 1} : 1" for k in range(20)]).with_stages({f"C{k}": 64 for k in range(20)})


def try_every_reader(path):
    for reader in (me.read_network, lambda path: me.read_contacts(path).aggregate()):
        with contextlib.suppress(me.InputError):
            graph = reader(path)
            assert len(graph) and all(weight >= 0 for _, _, weight in graph.edges(data="weight", default=1))
    for reader in (me.read_nodes, lambda path: me.read_observations(path, origin="2024-01-01")):
        with contextlib.suppress(me.InputError):
            assert len(reader(path))


WORDS = (
    "0 1 2 -3 0.5 1e999 a NA from to time start end duration date node result weight pos {} sep= 2024-03-01 1/2/24 8:00"
)
PIECES = [*WORDS.split(), *',,,; \t\n\n\n"#\r', "% sym\n", "*Vertices 2\n", "*Edges\n"]
SAMPLES = [
    *(written(write, people(nx.DiGraph)) for write in WRITERS.values()),
    written(market, nx.path_graph(3)),
    IGRAPH.encode(),
    b'{"directed": true, "nodes": [{"id": 1}, {"id": [2]}], "links": [{"source": 1, "target": [2], "value": 3}]}',
    b"# ann\nbo 2\ncy 1\n# bo\ncy 1\n",
    b"ann bo cy\nbo cy\ncy\n",
    b"% sym dynamic\n% 3 4 4\n1 2 1 10\n2 3 1 20\n1 2 -1 30\n",
    b"person,household\nann,1\nbo,1\n",
    b"start,end,i,j\n2024-03-01 23:59,2024-03-02T00:01,a,b\n",
    b"date,node,result\n13/03/2024,7,pos\n",
]


@pytest.mark.filterwarnings("ignore::mpsepi.errors.InputWarning")
@fuzzing
@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join) | st.binary(max_size=40))
def test_any_file_gives_a_result_or_an_input_error(saved, content):
    try_every_reader(saved(content))


@pytest.mark.filterwarnings("ignore::mpsepi.errors.InputWarning")
@fuzzing
@given(st.sampled_from(SAMPLES), st.floats(0, 1), st.integers(0, 12), st.sampled_from(["", *PIECES]))
def test_any_damage_to_a_good_file_gives_a_result_or_an_input_error(saved, sample, where, lost, added):
    place = int(where * len(sample))
    try_every_reader(saved(sample[:place] + added.encode() + sample[place + lost :]))
