import pandas as pd
import pytest

import mpsepi as me
from tests.shared import SHARED, VILLAGE, needs_shared


@pytest.mark.parametrize(
    "content",
    [
        "120 1 2\n140 1 2\n200 2 3\n",
        "120, 1, 2\n140, 1, 2\n200, 2, 3\n",
        "200\t2\t3\tMED\tADM\n120\t1\t2\tADM\tMED\n140\t2\t1\tMED\tADM\n140\t1\t2\tADM\tMED\n",
        ",id2,day,id1,contact_time\n0,2,1,1,120\n1,2,1,1,140\n2,3,1,2,200\n",
        "from,to,start,end\n1,2,100,130\n2,1,110,140\n1,2,115,120\n3,2,180,200\n",
    ],
)
def test_a_weight_is_the_share_of_the_recording_spent_in_contact(read_list, content):
    contacts = read_list(content, time_unit="minute")
    assert contacts.duration == pytest.approx(100 / 60)
    assert list(contacts.aggregate().edges(data="weight")) == [(1, 2, 0.4), (2, 3, 0.2)]


def test_a_contact_with_oneself_is_dropped_and_another_resolution_is_noticed(read_list):
    with pytest.warns(me.InputWarning, match="line 2.*themself"):
        assert list(read_list("20 1 2\n40 3 3\n").aggregate().degree) == [(1, 1), (2, 1), (3, 0)]
    content = "".join(f"{300 * k} a b\n" for k in range(20))
    with pytest.warns(me.InputWarning, match="resolution to 300"):
        read_list(content)
    assert read_list(content, resolution=300).aggregate().size("weight") == 1


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("20 1 2\nnoon 1 2\n", {}, 'line 2: the time "noon"'),
        ("20,1,2\n#DIV/0!,1,2\n", {}, 'line 2: the time "#DIV/0!"'),
        ("1 2\n", {}, "2 columns"),
        ("source,target,weight\n1,2,3\n", {}, "no usual name for the time"),
        ("1 2 120\n2 3 140\n3 1 160\n1 3 180\n", {}, "column 3"),
        ("i,j,start,end\n1,2,50,40\n", {}, "line 2: the contact ends at 40"),
        ("20 1 2\n", {"resolution": 0}, "resolution is 0"),
        ("20 1 2\n", {"time_unit": "dya"}, 'Did you mean "day"'),
        ("20 1 2\n", {"columns": [1, 2, 9]}, "no column 9"),
    ],
)
def test_bad_contacts_are_refused_by_name(read_list, content, options, words):
    with pytest.raises(me.InputError, match=words):
        read_list(content, **options)


@needs_shared
def test_the_village_has_its_reference_figures():
    contacts = me.read_contacts(VILLAGE)
    graph = contacts.aggregate()
    assert (len(graph), graph.size(), contacts.seconds) == (86, 347, 1_155_820)
    assert graph.size("weight") == pytest.approx(1.770051, abs=1e-6)


@needs_shared
@pytest.mark.parametrize("name", ["hospital_lyon_contacts.dat.gz", "workplace_InVS_tij.dat.zip"])
def test_public_recordings_open_as_they_are_and_not_as_edge_lists(name):
    table = pd.read_csv(path := SHARED / "data" / name, sep=r"\s+", header=None)
    share = 20 * len(table.drop_duplicates()) / (table[0].max() - table[0].min() + 20)
    assert me.read_contacts(path).aggregate().size("weight") == pytest.approx(share)
    with pytest.raises(me.InputError, match="timed contacts"):
        me.read_network(path)
