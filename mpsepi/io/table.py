"""The one table reader: finds the header, and gives columns as labels or numbers, naming the line of any fault."""

import math
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpsepi.errors import InputError, counted, show, suggestion, warn
from mpsepi.io.layout import NUMBER, Row, split_rows
from mpsepi.io.text import read_text
from mpsepi.machine import Floats, Ints
from mpsepi.model.labels import Nodes

Column = str | int  # A name from the header, or a position counted from 1.

_STEMS = ("id", "node", "person", "vertex", "user", "name", "individual", "participant", "p", "v", "n")
END_NAMES = (
    *(("source", "target"), ("from", "to"), ("src", "dst"), ("src", "dest"), ("source", "destination")),
    *(("i", "j"), ("u", "v"), ("ego", "alter"), ("sender", "receiver"), ("origin", "destination"), ("tail", "head")),
    *(("person", "contact"), ("sourceid", "targetid"), ("fromid", "toid"), ("fromnode", "tonode")),
    *(("fromnodeid", "tonodeid"), ("infector", "infectee")),
    *((stem + one, stem + other) for stem in _STEMS for one, other in ("12", "ab", "ij")),
)
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,99}")
_MISSING = ("na", "n/a", "#n/a", "nan", "null", "none", "-", "?", ".")
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_OTHER_FORMATS = ("<", "graph [", "graph\n[", "*vertices", "*network", "%%matrixmarket", "{", "[")


def plain_label(text: str) -> str:
    """One spelling for labels that look the same: accents composed, and no special or invisible spaces."""
    return unicodedata.normalize("NFC", text).translate({0xA0: " ", 0x202F: " ", 0x200B: None})


def _key(name: str) -> str:
    """A column's name without its case, spacing or a unit in brackets."""
    return re.sub(r"[\W_]", "", re.sub(r"\s*[(\[].*[)\]]$", "", name).casefold())


@dataclass(frozen=True)
class Table:
    """`columns[c][r]` is a cell, from line `lines[r]` of the file `name`."""

    name: str
    header: list[str] | None
    columns: list[Sequence[str]]
    lines: Sequence[int]
    separator: str

    def title(self, column: int) -> str:
        return f"column {show(self.header[column]) if self.header and self.header[column] else column + 1}"

    def place(self, row: int) -> str:
        return f"{self.name}, line {self.lines[row]}"

    def find(self, names: Sequence[str]) -> int | None:
        """The column with the earliest of these usual names."""
        keys = [_key(name) for name in self.header or ()]
        found = next((name for name in names if name in keys), None)
        if found is not None and keys.count(found) > 1:
            raise InputError(f"{self.name} has {keys.count(found)} columns called {show(found)}. Rename all but one.")
        return None if found is None else keys.index(found)

    def ends(self) -> tuple[int, int] | None:
        """The two columns of node labels, if they have usual names."""
        keys = [_key(name) for name in self.header or ()]
        pair = next((pair for pair in END_NAMES if pair[0] in keys and pair[1] in keys), None)
        return None if pair is None else (self.column(pair[0]), self.column(pair[1]))

    def column(self, given: Column) -> int:
        header, text = self.header or [], str(given)
        if (
            isinstance(given, str)
            and (found := header.index(text) if header.count(text) == 1 else self.find([_key(text)])) is not None
        ):
            return found
        if _INTEGER.fullmatch(text) and 1 <= int(text) <= len(self.columns):
            return int(text) - 1
        choices = f"one of {', '.join(map(show, header))}, or " if header else ""
        raise InputError(
            f"{self.name} has no column {show(given)}. Give {choices}a position from 1 to {len(self.columns)}."
            + suggestion(given, header)
        )

    def named_columns(self, given: Sequence[Column], *meanings: str) -> list[int]:
        """`meanings` says what each allowed number of columns holds, as in "node, node"."""
        sizes = [meaning.count(",") + 1 for meaning in meanings]
        if isinstance(given, str) or not isinstance(given, Sequence) or len(given) not in sizes:
            raise InputError(f"columns is {show(given)}. Name the columns for {' or for '.join(meanings)}.")
        if len(set(found := [self.column(column) for column in given])) < len(found):
            raise InputError(f"columns is {show(given)}, which names one column twice. Name different ones.")
        return found

    def labels(self, first: int, second: int) -> tuple[Nodes, Ints, Ints]:
        """The nodes of two columns, and each row's two node numbers.

        Labels are integers, in ascending order, if all are written as plain integers; else text, as first met.
        """
        for column in (first, second):
            if "" in self.columns[column]:
                place = self.place(self.columns[column].index(""))
                raise InputError(f"{place}: {self.title(column)} names no node. Fill it in, or remove the row.")
        written = dict.fromkeys(
            text for pair in zip(self.columns[first], self.columns[second], strict=True) for text in pair
        )
        label_of: dict[str, Hashable]
        if all(map(_INTEGER.fullmatch, written)):
            label_of = {text: int(text) for text in sorted(written, key=int)}
        else:
            label_of = {text: plain_label(text) for text in written}
            self._note_lookalikes(written)
        nodes = Nodes(dict.fromkeys(label_of.values()))
        number = dict(zip(label_of, nodes.indices(label_of.values(), self.name).tolist(), strict=True))
        tails, heads = (np.array([number[text] for text in self.columns[column]]) for column in (first, second))
        return nodes, tails, heads

    def _note_lookalikes(self, written: Collection[str]) -> None:
        words = [text for text in written if not _INTEGER.fullmatch(text)]
        if len(words) < len(written) and all(word.casefold() in _MISSING for word in words):
            warn(f"{self.name}: {show(words[0])} is read as a node. If it marks a missing value, remove its rows.")
        seen: dict[object, str] = {}
        for text in written:
            key = float(text.replace(",", ".")) if len(text) < 16 and NUMBER.fullmatch(text) else text.casefold()
            if seen.setdefault(key, text) != text:
                warn(
                    f"{self.name}: {show(seen[key])} and {show(text)} are read as two nodes. "
                    "If they are one, spell them alike."
                )
                return

    def numbers(self, column: int, what: str, remedy: str) -> Floats:
        """A decimal comma is taken as such, unless it may separate thousands or the column also has decimal points."""
        cells = [cell.replace("\u2212", "-") for cell in self.columns[column]]
        values = np.array([float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else math.nan for cell in cells])
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            raise InputError(f"{self.place(bad[0])}: the {what} {show(cells[bad[0]])} is not a finite number. {remedy}")
        commas, points = ([row for row, cell in enumerate(cells) if mark in cell] for mark in ",.")
        if commas and points:
            raise InputError(
                f"{self.place(commas[0])}: the {what} {show(cells[commas[0]])} has a comma, but "
                f"{show(cells[points[0]])} on line {self.lines[points[0]]} has a point. "
                "Use one decimal mark, and no separator of thousands."
            )
        unusual = points if self.separator == ";" else commas
        if unusual and all(_THOUSANDS.fullmatch(cells[row]) for row in unusual):
            raise InputError(
                f"{self.place(unusual[0])}: the {what} {show(cells[unusual[0]])} may have a decimal mark or a "
                "separator of thousands. Write it without the separator, or with a fourth decimal."
            )
        return values


def read_table(
    path: str | os.PathLike[str], *, header: bool | None, encoding: str | None, named: Sequence[object] = ()
) -> Table:
    """`header=None` looks for one. `named` holds columns, or lists of them, that the user asked for."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path is {show(path)}. Give a file's name.")
    name, text = str(path), read_text(Path(path).expanduser(), encoding)
    if text.lstrip()[:20].lower().startswith(_OTHER_FORMATS) and Path(path).suffix.lower() not in (".csv", ".tsv"):
        raise InputError(
            f"{name} is not a table of edges. Read it with networkx, and save it with write_weighted_edgelist."
        )
    rows, comments, separator = split_rows(text, name)
    asked = [column for each in named for column in (each if isinstance(each, list | tuple) else [each])]
    wanted = {_key(column) for column in asked if isinstance(column, str) and not _INTEGER.fullmatch(column)}
    titles, rows = _take_header(rows, comments, header, wanted, name)
    if not rows:
        raise InputError(f"{name} has no rows of data. Check that it is the right file.")
    width = max(_used(titles or []), Counter(_used(cells) for _, cells in rows).most_common(1)[0][0])
    if titles is not None and len(titles) < width:
        titles = _with_row_names(titles, width, rows, name)
    for number, cells in rows:
        if len(cells) < width or _used(cells) > width:
            raise InputError(
                f"{name}, line {number}: {show(separator.join(cells))} has {counted(len(cells), 'cell')} where {width} "
                "are expected. Correct it, or start it with # to skip it."
            )
    columns: list[Sequence[str]] = [[cells[column] for _, cells in rows] for column in range(width)]
    return Table(name, titles and titles[:width], columns, [number for number, _ in rows], separator)


def _used(cells: Sequence[str]) -> int:
    """The length without empty cells at the end, which spreadsheets add."""
    size = len(cells)
    while size and not cells[size - 1]:
        size -= 1
    return size


def _with_row_names(titles: list[str], width: int, rows: list[Row], name: str) -> list[str]:
    """R writes no title above its row numbers."""
    if width == len(titles) + 1 and all(cells[0] == str(row + 1) for row, (_, cells) in enumerate(rows)):
        return ["", *titles]
    raise InputError(
        f"{name}, line {rows[0][0]}: the rows have {width} cells, but the header has {len(titles)}. "
        "Name every column, and put numbers with a decimal comma in quotes."
    )


def _take_header(
    rows: list[Row], comments: list[Row], header: bool | None, wanted: set[str], name: str
) -> tuple[list[str] | None, list[Row]]:
    """The header if there is one, and the rows of data. Titles above either are dropped."""
    if header is False or not rows:
        return None, rows
    for index, (number, cells) in enumerate(rows[:10]):
        if _is_known_header(cells, wanted) and not _recurs(cells, rows[index + 1 :]):
            if (
                index
                and _used(rows[index - 1][1]) == _used(cells)
                and all(map(NUMBER.fullmatch, rows[index - 1][1][:2]))
            ):
                raise InputError(f"{name}, line {number}: a header follows data. Move it to the top.")
            return cells, [row for row in rows[index + 1 :] if row[1] != cells]
    while len(rows) > 1 and _used(rows[0][1]) == 1 and not NUMBER.fullmatch(rows[0][1][0]) and _used(rows[-1][1]) > 1:
        warn(f"{name}, line {rows[0][0]}: skipped {show(rows[0][1][0])} as a title.")
        rows = rows[1:]
    if header or _is_text_above_numbers(rows) or _is_positions_above_text(rows):
        return rows[0][1], rows[1:]
    for number, cells in comments:
        if number < rows[0][0] and _used(cells) == _used(rows[0][1]) and _is_known_header(cells, wanted):
            return cells, rows
    if len(rows) > 2 and not _recurs(rows[0][1], rows[1:]) and not any(map(NUMBER.fullmatch, rows[0][1])):
        warn(f"{name}, line {rows[0][0]}: read {show(rows[0][1])} as data. If it is a header, say so with header=True.")
    return None, rows


def _is_known_header(cells: list[str], wanted: set[str]) -> bool:
    keys = set(map(_key, cells))
    if any(map(NUMBER.fullmatch, cells)) and not wanted & keys:
        return False
    return bool(wanted and wanted <= keys) or any(one in keys and other in keys for one, other in END_NAMES)


def _recurs(cells: list[str], rows: list[Row]) -> bool:
    """Whether one of these cells appears in other data, as a node's label would: "u v" may be an edge."""
    names = set(cells) - {""}
    return any(other != cells and not names.isdisjoint(other) for _, other in rows[:100_000])


def _is_text_above_numbers(rows: list[Row]) -> bool:
    first, later = rows[0][1], [cells for _, cells in rows[1:1000]]
    if not later or any(map(NUMBER.fullmatch, first)) or _recurs(first, rows[1:]):
        return False
    return any(
        all(column < len(cells) and NUMBER.fullmatch(cells[column]) for cells in later)
        for column in range(_used(first))
    )


def _is_positions_above_text(rows: list[Row]) -> bool:
    """pandas heads unnamed columns 0, 1, 2."""
    titles = [cell for cell in rows[0][1] if cell]
    if len(rows) < 2 or titles != [str(position) for position in range(len(titles))]:
        return False
    column = rows[0][1].index("0")
    return not any(NUMBER.fullmatch(cell) for _, cells in rows[1:1000] for cell in cells[column : column + 2])
