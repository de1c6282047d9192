"""From labels as they are written to nodes, by one rule for every file."""

import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable

from mpsepi import limits
from mpsepi.errors import counted, show, warn
from mpsepi.io.tables.layout import NUMBER, number_in

INTEGER = re.compile(r"0|-?[1-9][0-9]{0,99}")
_UNSEEN = re.compile("[\u0300-\u036f\xad\u200b-\u200f\u202a-\u202e\u2060]")  # Accents, and signs without a width.
MISSING = ("na", "n/a", "#n/a", "nan", "null", "none", "-", "?", ".")


def plain_label(text: str) -> str:
    """One spelling for labels that look the same: accents composed, and no special or invisible spaces."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\u202f", " ").replace("\u200b", "")


def label_nodes(texts: Iterable[str], name: str) -> dict[str, Hashable]:
    """Labels are integers, in ascending order, if all are written as plain integers; else text, as first met."""
    written = dict.fromkeys(texts)
    limits.within(len(written), limits.MOST_NODES, name, "nodes")
    if all(map(INTEGER.fullmatch, written)):
        return {text: int(text) for text in sorted(written, key=int)}
    _note_lookalikes(written, name)
    return {text: plain_label(text) for text in written}


def note_other_nodes(networks: Iterable[Iterable[Hashable]]) -> None:
    """For a sweep from all sources, which are those of its first network."""
    written = [set(map(str, labels)) for labels in networks]
    if others := written and set().union(*written) - written[0]:
        warn(f"All sources means the nodes of the first network. Others, such as {min(others)}, are never the source.")


def _note_lookalikes(written: Collection[str], name: str) -> None:
    words = (text for text in written if not INTEGER.fullmatch(text))
    if (
        (word := next(words)).casefold() in MISSING
        and all(other.casefold() in MISSING for other in words)
        and any(map(INTEGER.fullmatch, written))
    ):
        warn(f"{name}: {show(word)} is read as a node. If it marks a missing value, remove its rows.")
    note_twins(written, name, "nodes")


def note_twins(written: Iterable[str], name: str, things: str) -> None:
    """Of labels that differ only in letter case, accents, spaces or punctuation, or in how a number is written."""
    texts = list(written)
    if len(set(keys := _bare(texts))) >= len(texts):
        return
    seen: dict[object, str] = {}
    labels = map(plain_label, texts)
    pairs = [
        (seen[key], text)
        for key, text in zip(keys, labels, strict=True)
        if key != "" and seen.setdefault(key, text) != text
    ]
    if pairs:
        more = f" ({counted(len(pairs), 'such pair')})" * (len(pairs) > 1)
        one, other = map(show, pairs[0])
        warn(f"{name}: {one} and {other} are read as two {things}{more}. If they are one, spell them alike.")


def _bare(texts: list[str]) -> list[str | float]:
    """Punctuation counts only before a digit, and then not after a letter: -1 is not 1, nor 1-12 11-2."""
    joined = "\0".join(texts)  # One long text is worked through many times faster than each of its parts.
    if joined.count("\0") >= len(texts):
        joined = "\0".join(text.replace("\0", " ") for text in texts)
    joined = unicodedata.normalize("NFKD", joined).casefold()  # Also makes letters and digits of full width plain.
    if not joined.isascii():
        joined = _UNSEEN.sub("", joined)
    signs = (chr(code) for code in range(1, 128) if chr(code) in joined) if joined.isascii() else set(joined)
    marks = "".join(sign for sign in signs if unicodedata.category(sign)[0] in "PZ" or sign in "`\t\r\n")
    if marks:
        mark = f"[{re.escape(marks)}]"
        joined = re.sub(
            f"{mark}(?<!{mark}.)(?:(?<=[^\\x000-9].){mark}*|{mark}*+(?![0-9]))", "", joined, flags=re.DOTALL
        )
    before = marks.replace("-", "").replace(".", "")
    return [text if text[:1].isalpha() else _as_number(text.lstrip(before)) for text in joined.split("\0")]


def _as_number(text: str) -> str | float:
    return number_in(text) if len(text) < 16 and NUMBER.fullmatch(text) else text
