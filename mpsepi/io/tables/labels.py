"""From labels as they are written to nodes, by one rule for every file."""

import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable

from mpsepi import limits
from mpsepi.errors import show, warn
from mpsepi.io.tables.layout import NUMBER, number_in

INTEGER = re.compile(r"0|-?[1-9][0-9]{0,99}")
MISSING = ("na", "n/a", "#n/a", "nan", "null", "none", "-", "?", ".")


def plain_label(text: str) -> str:
    """One spelling for labels that look the same: accents composed, and no special or invisible spaces."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text).translate({0xA0: " ", 0x202F: " ", 0x200B: None})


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
    words = [text for text in written if not INTEGER.fullmatch(text)]
    if len(words) < len(written) and all(word.casefold() in MISSING for word in words):
        warn(f"{name}: {show(words[0])} is read as a node. If it marks a missing value, remove its rows.")
    note_twins(written, name, "nodes")


def note_twins(written: Iterable[str], name: str, things: str) -> None:
    """Of labels that differ only in letter case, or in how a number is written."""
    seen: dict[object, str] = {}
    for text in map(plain_label, written):
        bare = unicodedata.normalize("NFKC", text)  # Letters and digits of full width become plain ones.
        key = number_in(bare) if len(bare) < 16 and NUMBER.fullmatch(bare) else bare.casefold()
        if seen.setdefault(key, text) != text:
            warn(
                f"{name}: {show(seen[key])} and {show(text)} are read as two {things}. "
                "If they are one, spell them alike."
            )
            return
