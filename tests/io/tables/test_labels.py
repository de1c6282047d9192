import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpsepi as me
from mpsepi.io.tables.labels import label_nodes
from tests.io.files import said


@pytest.mark.parametrize(
    "labels",
    [
        *(("ann", twin) for twin in ("ann.", "Ann", "'ann", "(ann)", "ann ", "a nn", "ann\u200e", "ann…", "ann-")),
        *(("7", twin) for twin in ("7.", "07", "7.0", "'7", "7,", "７")),
        ("Ann Lee", "Ann  Lee"),
        ("Ann Lee", "ann_lee"),
        ("María", "Maria"),
        ("P-01", "P01"),
    ],
)
def test_labels_that_differ_by_a_slip_stay_two_and_are_both_named(labels):
    found, warned = said(label_nodes, ["bo", *labels], "x")
    assert len(set(found.values())) == 3 and f'"{labels[0]}" and' in warned and "two nodes" in warned


@pytest.mark.parametrize(
    "labels",
    [("-1", "1"), ("1.5", "15"), (".5", "5"), ("1-12", "11-2"), ("(1, 12)", "(11, 2)"), ("A1.2", "A12"), ("?", "!")],
)
def test_punctuation_that_tells_numbers_apart_raises_no_doubt(labels):
    assert said(label_nodes, ["bo", *labels], "x")[1] == ""


@settings(max_examples=50)
@given(st.text("abéØ李", min_size=1, max_size=5), st.text(".,;'\"- ", max_size=2), st.text(".,;?)* ", min_size=1))
def test_any_punctuation_around_a_name_is_noticed(name, before, after):
    assert "two nodes" in said(label_nodes, [name, before + name + after], "x")[1]


@pytest.mark.parametrize(
    ("reader", "content"),
    [
        (me.read_network, "from,to\nann,bo\nann.,cy\n"),
        (me.read_contacts, "time,i,j\n20,ann,bo\n40,ann.,cy\n"),
        (me.read_nodes, "id,age\nann,3\nann.,4\n"),
        (me.read_groups, "id,household\nann,3\nann.,4\n"),
        (lambda path: me.read_line_list(path, {"onset": "E -> I"}), "id,onset\nann,3\nann.,4\n"),
    ],
)
def test_every_reader_warns_of_a_stray_full_stop(saved, reader, content):
    assert '"ann" and "ann." are read as two' in said(reader, saved(content))[1]
