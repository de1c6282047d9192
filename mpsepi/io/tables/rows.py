"""The rows of a large text whose lines are all alike, split by array operations.

This is only a short cut. It declines any text for which `layout` might give something else.
"""

import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import Any, overload

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mpsepi.io.tables.cells import WIDEST, Cells
from mpsepi.machine import Ints, require_memory

Row = tuple[int, list[str]]  # The line's number, and its cells.

_OTHER_SPACES = [space for space in map(chr, range(0x3001)) if space.isspace() and space not in " \r\n"]
_LONGEST_CELL = 100_000  # The csv module refuses somewhat longer ones.
_BYTES_A_CELL = 40


class Rows(Sequence[Row]):
    """The rows of `head`, which may be of any kind, and then those of `columns`, which come from `lines`."""

    def __init__(self, head: list[Row], columns: list[Cells], lines: range) -> None:
        self.head, self.columns, self.lines = head, columns, lines

    def __len__(self) -> int:
        return len(self.head) + len(self.lines)

    @overload
    def __getitem__(self, row: int) -> Row: ...
    @overload
    def __getitem__(self, row: slice) -> Sequence[Row]: ...
    def __getitem__(self, row: Any) -> Row | Sequence[Row]:
        chosen, size = range(len(self))[row], len(self.head)
        if isinstance(chosen, int):
            if chosen < size:
                return self.head[chosen]
            return self.lines[chosen - size], [cells[chosen - size] for cells in self.columns]
        if chosen.step != 1:
            return [self[k] for k in chosen]
        head, part = self.head[chosen.start : chosen.stop], slice(max(chosen.start - size, 0), chosen.stop - size)
        if len(head) == len(chosen):
            return head
        return Rows(head, [cells.part(part) for cells in self.columns], self.lines[part])

    def __iter__(self) -> Iterator[Row]:
        return itertools.chain(self.head, zip(self.lines, map(list, zip(*self.columns, strict=True)), strict=True))

    def used_widths(self) -> dict[int, int]:
        """How many rows below the head have each width, without empty cells at their end; in the order first met."""
        if self.columns[-1].sizes.all():
            return {len(self.columns): len(self.lines)}
        widths = np.zeros(len(self.lines), np.int64)
        for width, cells in enumerate(self.columns, 1):
            widths[cells.sizes > 0] = width
        codes, found = pd.factorize(widths)
        return dict(zip(found.tolist(), np.bincount(codes).tolist(), strict=True))

    def as_columns(self, width: int) -> tuple[list[Sequence[str]], Sequence[int]]:
        """The first few columns, which every row must have, and the lines."""
        texts = [cells[column].encode() for column in range(width) for _, cells in self.head]
        if any(b"\n" in text for text in texts):
            return [[cells[k] for _, cells in self.head] + self.columns[k][:] for k in range(width)], self._all_lines()
        sizes = np.array(list(map(len, texts)), np.int64)
        starts = len(self.columns[0].data) + np.cumsum(sizes) - sizes
        data = b"".join([self.columns[0].data, *texts, bytes(WIDEST)])
        parts = zip(starts.reshape(width, -1), sizes.reshape(width, -1), self.columns, strict=False)
        return [
            Cells(data, np.concatenate([start, cells.starts]), np.concatenate([size, cells.sizes]))
            for start, size, cells in parts
        ], self._all_lines()

    def _all_lines(self) -> Sequence[int]:
        early = [number for number, _ in self.head]
        unbroken = range(self.lines.start - len(early), self.lines.stop)
        return unbroken if early == list(unbroken[: len(early)]) else [*early, *self.lines]


def rows_with_any(rows: Sequence[Row], texts: Collection[str]) -> Iterator[Row]:
    """Those that have one of these texts as a cell."""
    wanted = set(texts)
    yield from (row for row in (rows.head if isinstance(rows, Rows) else rows) if not wanted.isdisjoint(row[1]))
    if isinstance(rows, Rows) and wanted:
        found = np.unique(np.concatenate([cells.rows_with(text) for cells in rows.columns for text in wanted]))
        yield from (rows[len(rows.head) + int(row)] for row in found)


def without(rows: Sequence[Row], titles: list[str]) -> Sequence[Row]:
    """Files that were joined end to end repeat their header."""
    if isinstance(rows, Rows):
        found = rows.columns[0].rows_with(titles[0]) if len(titles) == len(rows.columns) else np.arange(0)
        for cells, title in zip(rows.columns, titles, strict=False):
            found = found[cells.part(found).rows_with(title)]
        if not len(found):
            return Rows([row for row in rows.head if row[1] != titles], rows.columns, rows.lines)
    return [row for row in rows if row[1] != titles]


def plain_columns(text: str, separator: str, name: str) -> list[Cells] | None:
    """None unless every line has as many cells, is no comment and is not empty, and quotes only enclose whole cells."""
    if separator not in "\t;|, " or (data := _plain_bytes(text, separator)) is None:
        return None
    array = np.frombuffer(data, np.uint8)
    is_end = array == ord("\n")
    count = int(np.count_nonzero(is_end))
    is_end |= array == ord(separator)
    require_memory(_BYTES_A_CELL * int(np.count_nonzero(is_end)), f"Reading {name}", "Aggregate it first.")
    ends = np.flatnonzero(is_end)
    width = len(ends) // count
    if width * count != len(ends) or (array[ends[width - 1 :: width]] != ord("\n")).any():
        return None
    starts = np.zeros_like(ends)
    np.add(ends[:-1], 1, out=starts[1:])
    if b" " in data and separator != " ":
        _strip(array, starts, ends)
    if b'"' in data and not _unquote(array, starts, ends):
        return None
    sizes = np.subtract(ends, starts, out=ends)
    columns = [Cells(data, starts[k::width], sizes[k::width]) for k in range(width)]
    filled = np.logical_or.reduce([cells.sizes > 0 for cells in columns])
    if sizes.max() > _LONGEST_CELL or not filled.all() or _may_be_special(columns, separator):
        return None
    return columns


def _plain_bytes(text: str, separator: str) -> bytes | None:
    """With every line ended by a line feed, and single spaces if those separate."""
    text = text.replace("\t", " ") if separator == " " else text
    if "\0" in text or any(space in text for space in _OTHER_SPACES if space != separator):
        return None
    try:
        data = text.encode()
    except UnicodeError:
        return None
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    spare = len(data[-1000:]) - len(data[-1000:].rstrip(b"\n"))
    data = b"".join([memoryview(data)[: len(data) - spare], b"\n", bytes(WIDEST)])
    return _single_spaced(data) if separator == " " else data


def _single_spaced(data: bytes) -> bytes:
    array = np.frombuffer(data, np.uint8)
    is_space = array == ord(" ")
    is_gap = is_space | (array == ord("\n"))
    if not is_gap[0] and not (is_gap[1:] & is_gap[:-1]).any():
        return data
    spare = is_space & np.concatenate([[True], is_gap[:-1]])
    return array[~spare].tobytes().replace(b" \n", b"\n")


def _strip(array: NDArray[np.uint8], starts: Ints, ends: Ints) -> None:
    for edges, look, step in ((starts, 0, 1), (ends, -1, -1)):
        cells = np.flatnonzero(array[edges + look] == ord(" "))
        while len(cells := cells[starts[cells] < ends[cells]]):
            edges[cells] += step
            cells = cells[array[edges[cells] + look] == ord(" ")]


def _unquote(array: NDArray[np.uint8], starts: Ints, ends: Ints) -> bool:
    """Whether that left no quotes."""
    quoted = (array[starts] == ord('"')) & (array[ends - 1] == ord('"')) & (ends - starts > 1)
    if 2 * np.count_nonzero(quoted) != np.count_nonzero(array == ord('"')):
        return False
    starts += quoted
    ends -= quoted
    _strip(array, starts, ends)
    return True


def _may_be_special(columns: list[Cells], separator: str) -> bool:
    """Whether a line may be a comment, or end with the attributes that networkx writes."""
    data = columns[0].data
    array, marks = np.frombuffer(data, np.uint8), [mark for mark in b"#%/`" if mark in data]
    firsts = columns if separator == "\t" else columns[:1]  # Tabs before a comment do not count.
    return b"}" in data or any((array[cells.starts] == mark).any() for cells in firsts for mark in marks)
