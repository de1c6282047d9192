"""Lists of each node's neighbours: on one line, on several as networkx writes them, or below "# node" as in LGL."""

import io
import itertools
import re
from collections.abc import Iterator, Sequence

from mpsepi.errors import InputError, counted, show, warn
from mpsepi.io.networks.listing import Listing, checked_weight
from mpsepi.io.tables.grid import Grid
from mpsepi.io.tables.header import used_width
from mpsepi.io.tables.labels import label_nodes
from mpsepi.io.tables.layout import NUMBER
from mpsepi.io.tables.rows import Row, Rows
from mpsepi.io.tables.source import Source

_Entry = tuple[str, str | None, float]  # A node; and a neighbour with its weight, or None.
_SAMPLE = 100_000  # Characters.
_AS_EDGES = "as a list of edges. If it is in LGL's format"
_WRITTEN_AT = re.compile(r"GMT \w{3} \w{3} +[0-9]+ [0-9:]{8} [0-9]{4}")


def is_lgl(text: str, source: Source) -> bool:
    """As a list of edges, its nodes would be comments and its weights nodes."""
    if not re.match(r"\s*#", text):
        return False
    if source.suffix == ".lgl":
        return True
    lines = [line.strip() for line in text[:_SAMPLE].splitlines()[: -1 if len(text) > _SAMPLE else None]]
    heads = [line[1:].split() for line in lines if line.startswith("#")]
    below = [line.split() for line in lines if line and not line.startswith("#")]
    if any(len(words) != 1 for words in heads) or any(re.search("[,;|]", words[0]) for words in below):
        return False
    if not below or not all(len(words) == 1 or (len(words) == 2 and NUMBER.fullmatch(words[1])) for words in below):
        return False
    is_lgl, is_sure = _judged([words[0] for words in heads], below, lines)
    if not is_sure:
        read = "in LGL's format, each comment being a node. To confirm that" if is_lgl else _AS_EDGES
        warn(f"{source.name} is read {read}, end its name in .lgl.")
    return is_lgl


def _judged(heads: list[str], below: list[list[str]], lines: list[str]) -> tuple[bool, bool]:
    """Whether it is LGL, and whether that is sure. Above integers, "# 3" may as well count nodes or number a day."""
    neighbours, weights = {words[0] for words in below}, [words[1] for words in below if words[1:]]
    recurs = len(heads) > 1 and not neighbours.isdisjoint(heads)
    if not weights:
        return True, recurs
    numbered = all(map(NUMBER.fullmatch, neighbours))
    fractional = any("." in weight for weight in weights) and not (numbered and any("." in x for x in neighbours))
    if recurs and (fractional or not numbered or len(weights) < len(below)):
        return True, True
    in_between = any(line.startswith("#") for line in itertools.dropwhile(lambda x: x[:1] in "#", lines))
    return False, not (fractional or in_between or (len(heads) > 1 and not numbered))


def lgl_listing(text: str, name: str, weighted: bool) -> Listing:
    entries, node, lacking, given = list[_Entry](), "", 0, False
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        is_head, words = line.lstrip().startswith("#"), line.strip().removeprefix("#").split()
        if len(words) > 2 - is_head or (is_head and not words):
            raise InputError(
                f'{name}, line {number}: {show(line.strip())} is neither "# node" nor a neighbour and perhaps its '
                "weight. Write names without spaces."
            )
        if is_head:
            entries.append((node := words[0], None, 0.0))
        elif words:
            has_weight = weighted and len(words) == 2
            entries.append((node, words[0], checked_weight(words[1], f"{name}, line {number}") if has_weight else 1.0))
            lacking, given = lacking + (not has_weight), given or has_weight
    if given and lacking:
        warn(f"{name}: {counted(lacking, 'edge')} without a weight got the weight 1.")
    return _listing(name, entries, "LGL")


def adjacency_form(grid: Grid, suffix: str, text: str | None) -> str | None:
    """Of an adjacency list: "lines" or "blocks". networkx opens both with a comment that gives the time."""
    from_networkx = any(number == 2 and _WRITTEN_AT.match(" ".join(cells)) for number, cells in grid.comments[:2])
    if (from_networkx or suffix.endswith("adjlist")) and grid.rows:
        no_degrees = from_networkx and all(cells[1:] == ["0"] for _, cells in grid.rows)
        if no_degrees or re.search(r"\}\s*$", text or "", re.MULTILINE):
            return "blocks"
        if from_networkx and not _has_each_once([_words(cells) for _, cells in grid.rows]):
            warn(
                f"{grid.name}: networkx gives every node one line, and here some have none or two. If labels have "
                "spaces, each word has become a node: save the graph as GraphML."
            )
        return "lines"
    if isinstance(grid.rows, Rows) or len(widths := {used_width(cells) for _, cells in grid.rows}) < 2:
        return None
    lines = [_words(cells) for _, cells in grid.rows]
    # A list of edges with a damaged row seldom gives every node just one line.
    sound = _has_each_once(lines) and all(len(set(words)) == len(words) for words in lines)
    return "lines" if sound and (1 in widths or len(widths) > 2) else None


def _has_each_once(lines: list[list[str]]) -> bool:
    heads = {words[0] for words in lines}
    return len(heads) == len(lines) and all(heads.issuperset(words) for words in lines)


def adjacency_listing(grid: Grid, form: str, weighted: bool, header: bool | None) -> Listing:
    if not (rows := grid.rows[bool(header) :]):
        raise InputError(f"{grid.name} has no rows of data. Check that it is the right file.")
    entries = _blocks(rows, grid.name, weighted) if form == "blocks" else _lines(rows, grid.name)
    return _listing(grid.name, list(entries), "an adjacency list")


def _words(cells: list[str]) -> list[str]:
    return [cells[0].removesuffix(":"), *(cell for cell in cells[1:] if cell not in ("", ":"))]


def _lines(rows: Sequence[Row], name: str) -> Iterator[_Entry]:
    for number, cells in rows:
        node, *others = _words(cells)
        if not node:
            raise InputError(f"{name}, line {number}: the first cell names no node. Fill it in, or remove the row.")
        yield from ((node, other, 1.0) for other in (None, *others))


def _blocks(rows: Sequence[Row], name: str, weighted: bool) -> Iterator[_Entry]:
    """A line with a node and its degree, and then one for each neighbour, whose attributes have become its weight."""
    node, left = "", 0
    for number, cells in rows:
        if len(cells) != 2 or not (left or re.fullmatch("[0-9]{1,18}", cells[1])):
            expected = "a neighbour and its attributes" if left else "a node and its number of neighbours"
            raise InputError(f"{name}, line {number}: {show(' '.join(cells))} is not {expected}. Correct it.")
        if left:
            left -= 1
            yield node, cells[0], checked_weight(cells[1], f"{name}, line {number}") if weighted else 1.0
        else:
            node, left = cells[0], int(cells[1])
            yield node, None, 0.0
    if left:
        raise InputError(
            f"{name} ends before the last {counted(left, 'neighbour')} of {show(node)}. Check that it is whole."
        )


def _listing(name: str, entries: list[_Entry], kind: str) -> Listing:
    label_of = label_nodes((text for entry in entries for text in entry[:2] if text is not None), name)
    number = {label: k for k, label in enumerate(dict.fromkeys(label_of.values()))}
    edges = [(number[label_of[i]], number[label_of[j]], value) for i, j, value in entries if j is not None]
    weighted = any(value != 1 for _, _, value in edges)
    return Listing(name, list(number), edges, weighted, f"{kind}, {'with' if weighted else 'no'} weights")
