"""The one table reader: gives columns as labels or numbers, naming the line of any fault."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mpsepi import limits
from mpsepi.errors import InputError, counted, show, suggestion
from mpsepi.io.tables.cells import distinct, first_rows, plain_integers, plain_numbers, taken
from mpsepi.io.tables.dates import CLOCK, is_date
from mpsepi.io.tables.grid import Grid
from mpsepi.io.tables.header import NODE_PAIRS, name_key, take_header, unitless_key, used_width
from mpsepi.io.tables.labels import INTEGER, label_nodes
from mpsepi.io.tables.layout import Row, number_in, plain_number
from mpsepi.io.tables.rows import Rows
from mpsepi.machine import Floats, Ints
from mpsepi.model.labels import Nodes

Column = str | int  # A name from the header, or a position counted from 1.

_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")


class RaggedRows(InputError):
    """A row is shorter or longer than the others."""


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

    def with_rows(self, rows: Sequence[int] | Ints) -> "Table":
        lines = [self.lines[row] for row in np.asarray(rows).tolist()]
        return replace(self, columns=[taken(cells, rows) for cells in self.columns], lines=lines)

    def find(self, names: Sequence[str], *, with_unit: bool = False) -> int | None:
        """The column with the earliest of these usual names. Failing that, one of them `with_unit`, as in time_ms."""
        keys = [name_key(name) for name in self.header or ()]
        if with_unit and set(keys).isdisjoint(names):
            keys = [unitless_key(name) for name in self.header or ()]
        found = next((name for name in names if name in keys), None)
        if found is not None and keys.count(found) > 1:
            raise InputError(f"{self.name} has {keys.count(found)} columns called {show(found)}. Rename all but one.")
        return None if found is None else keys.index(found)

    def is_index(self, column: int) -> bool:
        """Whether it is headed as pandas and R head their row numbers."""
        return self.header is not None and self.header[column].casefold() in ("", "unnamed: 0")

    def ends(self) -> tuple[int, int] | None:
        """The two columns of node labels, if they have usual names."""
        keys = [name_key(name) for name in self.header or ()]
        pair = next((pair for pair in NODE_PAIRS if pair[0] in keys and pair[1] in keys), None)
        return None if pair is None else (self.column(pair[0]), self.column(pair[1]))

    def column(self, given: Column) -> int:
        header, text = self.header or [], str(given)
        if (
            isinstance(given, str)
            and (found := header.index(text) if header.count(text) == 1 else self.find([name_key(text)])) is not None
        ):
            return found
        if INTEGER.fullmatch(text) and 1 <= int(text) <= len(self.columns):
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
            raise InputError(f"The list of columns is {show(given)}. Name the columns for {' or for '.join(meanings)}.")
        if len(set(found := [self.column(column) for column in given])) < len(found):
            raise InputError(
                f"The list of columns is {show(given)}, which names one column twice. Name different ones."
            )
        return found

    def labels(self, first: int, second: int) -> tuple[Nodes, Ints, Ints]:
        """The nodes of two columns, and each row's two node numbers."""
        for column in (first, second):
            if "" in self.columns[column]:
                place = self.place(self.columns[column].index(""))
                raise InputError(f"{place}: {self.title(column)} names no node. Fill it in, or remove the row.")
        if (found := self._integer_labels(first, second)) is not None:
            return found
        (one, tails), (other, heads) = distinct(self.columns[first]), distinct(self.columns[second])
        as_met = np.argsort(np.concatenate([2 * first_rows(tails), 2 * first_rows(heads) + 1]))
        label_of = label_nodes(map((one + other).__getitem__, as_met.tolist()), self.name)
        labels, places = distinct(list(label_of.values()))
        number = dict(zip(label_of, places.tolist(), strict=True))
        of_one, of_other = (np.array(list(map(number.__getitem__, texts))) for texts in (one, other))
        return Nodes(labels), of_one[tails], of_other[heads]

    def _integer_labels(self, first: int, second: int) -> tuple[Nodes, Ints, Ints] | None:
        parts = [plain_integers(self.columns[column]) for column in dict.fromkeys((first, second))]
        if len(found := [part for part in parts if part is not None]) < len(parts):
            return None
        numbers, labels = _ranked(np.concatenate(found))
        limits.within(len(labels), limits.MOST_NODES, self.name, "nodes")
        return Nodes(labels.tolist()), numbers[: len(self.lines)], numbers[-len(self.lines) :]

    def weights(self, column: int, remedy: str) -> Floats:
        values = self.numbers(column, "weight", remedy)
        if len(negative := np.flatnonzero(values < 0)):
            cell = self.columns[column][negative[0]]
            raise InputError(f"{self.place(negative[0])}: the weight {cell} is negative. {remedy}")
        return values

    def numbers(self, column: int, what: str, remedy: str) -> Floats:
        """A decimal comma is taken as such, unless it may separate thousands or the column also has decimal points."""
        if (values := plain_numbers(self.columns[column], "," if self.separator == ";" else ".")) is not None:
            return values
        texts, codes = distinct(self.columns[column])
        each_once = replace(self, columns=[texts], lines=[self.lines[row] for row in first_rows(codes).tolist()])
        return each_once._numbers(what, remedy)[codes]

    def _numbers(self, what: str, remedy: str) -> Floats:
        cells = list(map(plain_number, self.columns[0]))
        values = np.array([number_in(cell) for cell in cells])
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


def _ranked(values: Ints) -> tuple[Ints, Ints]:
    """Each one's place among the different values, and those in ascending order."""
    if values.min() < 0 or values.max() > 4 * len(values):
        places, ordered = pd.factorize(values, sort=True)
        return places, ordered
    present = np.zeros(values.max() + 1, bool)
    present[values] = True
    return (np.cumsum(present) - 1)[values], np.flatnonzero(present)


def table_of(grid: Grid, *, header: bool | None, named: Sequence[object] = (), usual: Collection[str] = ()) -> Table:
    """`header=None` looks for one. `named` holds columns, or lists of them, that the user asked for.

    Failing those, any of the `usual` names marks a header.
    """
    name, rows, comments, separator = grid.name, grid.rows, grid.comments, grid.separator
    asked = [column for each in named for column in (each if isinstance(each, list | tuple) else [each])]
    wanted = {name_key(column) for column in asked if isinstance(column, str) and not INTEGER.fullmatch(column)}
    above = [comment for comment in comments[:100] if rows and comment[0] < rows[0][0]]
    early = (key for _, cells in [*rows[:10], *above[-1:]] for key in map(name_key, cells) if key in usual)
    wanted = wanted or set(itertools.islice(early, 1))
    titles, rows = take_header(rows, comments, header, wanted, name)
    return tabulate(name, titles, rows, separator)


def tabulate(name: str, titles: list[str] | None, rows: Sequence[Row], separator: str) -> Table:
    """Refuses rows that are shorter or longer than the others."""
    if not rows:
        raise InputError(f"{name} has no rows of data. Check that it is the right file.")
    if titles is None or (separator == " " and len(titles) < len(rows[0][1])):
        rows = _with_whole_moments(rows)
    used = Counter(used_width(cells) for _, cells in (rows.head if isinstance(rows, Rows) else rows))
    if isinstance(rows, Rows):
        used.update(rows.used_widths())
    width = max(used_width(titles or []), used.most_common(1)[0][0])
    if titles is not None and len(titles) < width:
        titles = _with_row_names(titles, width, rows, name, separator)
    for number, cells in rows.head if isinstance(rows, Rows) and max(used) <= width <= len(rows.columns) else rows:
        if len(cells) < width or used_width(cells) > width:
            raise RaggedRows(
                f"{name}, line {number}: {show(separator.join(cells))} has {counted(len(cells), 'cell')} where {width} "
                "are expected. Correct it, or start it with # to skip it."
            )
    if isinstance(rows, Rows):
        return Table(name, titles and titles[:width], *rows.as_columns(width), separator)
    columns: list[Sequence[str]] = [[cells[column] for _, cells in rows] for column in range(width)]
    return Table(name, titles and titles[:width], columns, [number for number, _ in rows], separator)


def _with_whole_moments(rows: Sequence[Row]) -> Sequence[Row]:
    """A date and the time of day after it are one cell, unless each has a title."""
    for k in reversed(range(1, min(len(rows[0][1]), 10))):
        before, cell = rows[0][1][k - 1 : k + 1]
        if (CLOCK.fullmatch(cell) and is_date(f"{before} {cell}")) or (
            CLOCK.fullmatch(before) and cell.casefold() in ("am", "pm")
        ):
            rows = [
                (number, [*cells[: k - 1], " ".join(cells[k - 1 : k + 1]), *cells[k + 1 :]]) for number, cells in rows
            ]
    return rows


def _with_row_names(titles: list[str], width: int, rows: Sequence[Row], name: str, separator: str) -> list[str]:
    """R writes no title above its row numbers. Among commas, the extra cell may instead come from a decimal comma."""
    numbers = [int(cells[0]) if INTEGER.fullmatch(cells[0]) else -1 for _, cells in rows]
    rising = separator != "," and len(rows) > 1 and all(0 <= a < b for a, b in itertools.pairwise(numbers))
    if width == len(titles) + 1 and (rising or numbers == list(range(1, len(rows) + 1))):
        return ["", *titles]
    raise InputError(
        f"{name}, line {rows[0][0]}: the rows have {width} cells, but the header has {len(titles)}. "
        "Name every column, and put numbers with a decimal comma in quotes."
    )
