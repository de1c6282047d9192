import gzip

import pytest

import mpsepi as me
from tests.io.files import workbook, zipped

LOCKED = bytearray(zipped(a="1 2"))
LOCKED[LOCKED.index(b"PK\x01\x02") + 8] |= 1


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (
            gzip.compress(b"1 2\n" * 99)[:-9],
            {},
            " cannot be read, as it is damaged or cut short. Check that it is whole.",
        ),
        (bytes(LOCKED), {}, " has a password, or a compression that is not read. Unpack it first."),
        (b"a b\n\xe9 c\n", {"encoding": "utf-8"}, " is not valid utf-8, from line 2 on. Save it as UTF-8, or name"),
        (zipped(**{"[Content_Types].xml": "x"}), {}, " cannot be read as a workbook. Check"),
        (workbook(a=[[1, 2]])[:-200], {}, " cannot be read, as it is damaged"),
        ('a,b\n"c,d\n' + "e,f\n" * 40_000, {}, ", line 2: a cell has over 131,072 characters"),
    ],
    ids=lambda _: "",
)
def test_no_message_is_a_librarys(saved, content, options, words):
    with pytest.raises(me.InputError) as caught:
        me.read_network(path := saved(content), **options)
    assert str(caught.value).startswith(f"{path}{words}")
