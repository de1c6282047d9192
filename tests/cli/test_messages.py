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


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--tua=1", "Unknown option: --tua. Did you mean --tau? See --help."),
        ("--zzz", "Unknown option: --zzz. See --help."),
        ("--vary=tau=1,2", "--vary goes with `mpsepi sweep`, and not"),
        ("--infected 7 9", "Separate a list by commas"),
    ],
)
def test_the_parsers_complaints_say_what_to_write(mpsepi, flags, words):
    status, _, err = mpsepi(f"run net.csv {flags}")
    assert status == 2 and words in err


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("times = 'soon'", 'it is "soon", which should be a number or a list.'),
        ("solver.seed = 0.5", "it is 0.5, which should be a whole number."),
        ("output.report = 1", "it is 1, which should be true or false."),
        ("output.states = 'lost'", 'should be "auto", "all", "last" or "none". Did you mean "last"?'),
        ("fit.parameters = [1]", "it holds 1, which should be text in quotes."),
        ("start = 7", "it is 7, which should be a table."),
        ("observations = {rows = [], origin = 1}", "should be a datetime or a date or a time or text in quotes."),
    ],
)
def test_a_key_of_the_wrong_kind_is_told_the_right_one(mpsepi, keys, words):
    Path("s.toml").write_text(f'network = "net.csv"\n{MODEL}{keys}')
    status, _, err = mpsepi("check s.toml")
    assert status == 2 and words in err


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("date,i,j\n2024-03-01,a,b\n", "pass --resolution 86400."),
        ("time,i,j\n1700000000000,a,b\n", "say --stamp-unit millisecond."),
        ("start,duration,i,j\n2024-03-01 08:00,5,a,b\n", "or --stamp-unit."),
        ("date,i,j\n01/02/2024,a,b\n", "with --date-order dmy or --date-order mdy."),
    ],
)
def test_a_doubt_about_contacts_names_the_flag_that_settles_it(mpsepi, content, words):
    Path("net.csv").write_text(content)
    assert words in mpsepi("check net.csv --contacts aggregate")[2]
