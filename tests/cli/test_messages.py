import zipfile
from pathlib import Path

import pytest

import mpsepi as me

TIMED = "time,i,j\n20,a,b\n40,b,c\n"
MODEL = 'model = {name = "SI", tau = 1}\n'


@pytest.mark.parametrize(
    ("content", "keywords", "flags", "keys"),
    [
        ("a,b,1\nb,c,-1\n", "with weight=None.", "with --weight none.", "with weight = false."),
        (TIMED, "with read_contacts()", "pass --contacts aggregate or", 'add contacts = "aggregate" or'),
        (TIMED, "with columns=.", "with --columns.", "with the key columns."),
        ("from,to\na,b\nb,a\nb,c\n", "say directed=True.", "say --directed.", "say directed = true."),
        ("from,to,type\na,b,directed\n", "or directed=False.", "or --undirected.", "or directed = false."),
        ("0,2,3\n4,0,5\n6,7,0\n", 'say format="edges".', "say --format edges.", 'say format = "edges".'),
        ("from,to\nJosé,b\n", "name its encoding.", "pass --encoding.", "name its encoding."),
    ],
)
def test_a_remedy_is_spelt_as_its_reader_would_write_it(mpsepi, content, keywords, flags, keys):
    Path("net.csv").write_text(content, "cp1252")
    Path("s.toml").write_text(f'network = "net.csv"\n{MODEL}')
    assert flags in mpsepi("check net.csv")[2]
    assert keys in mpsepi("check s.toml")[2]
    for read, path, words in ((me.read_scenario, "s.toml", keys), (me.read_network, "net.csv", keywords)):
        with pytest.raises((me.InputError, me.InputWarning)) as caught:
            read(path)
        assert words in str(caught.value)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--date-order dmy --time-unit eon", '--time-unit is "eon"'),
        ("--stamp-unit eon", '--stamp-unit is "eon"'),
        ("--resolution 0", "--resolution is 0"),
        ("--origin soon", '--origin is "soon"'),
        ("--origin 30", "Give an earlier one."),
    ],
)
def test_a_bad_value_is_named_by_its_flag(mpsepi, flags, words):
    Path("net.csv").write_text(TIMED)
    status, _, err = mpsepi(f"check net.csv --contacts timed {flags}")
    assert status == 2 and words in err


def test_the_users_own_text_is_quoted_as_it_is(mpsepi):
    with zipfile.ZipFile("net.zip", "w") as archive:
        archive.writestr("directed=True.csv", "1,2")
        archive.writestr("directed=False.csv", "1,2")
    assert "['directed=True.csv', 'directed=False.csv']. Choose one with --sheet;" in mpsepi("check net.zip")[2]
