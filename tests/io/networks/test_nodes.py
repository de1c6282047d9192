import pytest

import mpsepi as me
from tests.shared import SHARED, needs_shared

ROWS = {7: {"role": "nurse", "recovery": 0.25}, 12: {"role": "NA", "recovery": 1.5}}


def read(tmp_path, text, **options):
    (path := tmp_path / "nodes.csv").write_text(text, "utf-8")
    return me.read_nodes(path, **options)


@pytest.mark.parametrize(
    "text",
    [
        "node,role,recovery\n7,nurse,0.25\n12,NA,1.5\n",
        "Staff list\n\nrole;ID;recovery\r\nNA;12;1,5\r\nnurse;7;0,25\r\n",
        "who\trole\trecovery\n7\tnurse\t0.25\n12\tNA\t1.5\n",
    ],
)
def test_a_table_is_read_however_it_is_saved(tmp_path, text):
    assert read(tmp_path, text).to_dict("index") == ROWS


def test_labels_and_codes_stay_text_and_gaps_are_missing(tmp_path):
    table = read(tmp_path, "name,ward,age\nAna María,007,\n007,012,NA\nbo,,41\n")
    assert table.index.tolist() == ["Ana María", "007", "bo"] and table.ward.dropna().tolist() == ["007", "012"]
    assert table.age.dropna().to_dict() == {"bo": 41}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("node,age\n1,30\n1,31\n", "line 3: node 1 has a row already"),
        ("node,age,age\n1,30,31\n", 'several columns called "age"'),
        ("node,age\n1,30\n,31\n", "line 3: .* names no node"),
        (",who,age\n0,ann,30\n1,bo,31\n", "nodes or row numbers"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, message):
    with pytest.raises(me.InputError, match=message):
        read(tmp_path, text)


@needs_shared
def test_the_offices_departments_open_as_they_are():
    table = me.read_nodes(SHARED / "data" / "workplace_InVS_metadata.txt")
    assert table.shape == (92, 1) and table["2"].nunique() == 5


def test_kinds_that_differ_by_a_slip_are_named_and_grouped_digits_are_numbers(saved):
    with pytest.warns(me.InputWarning, match='"nurse" and "Nurse." are read as two values of column "role"'):
        table = me.read_nodes(saved("id;role;size\na;nurse;1 200,5\nb;Nurse.;2\nc;nurse;\n"))
    assert table["size"].dropna().to_dict() == {"a": 1200.5, "b": 2}
