"""From text to rows of cells: the separator, comments and empty rows."""

import csv
import io
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mpsepi import limits
from mpsepi.errors import InputError, counted, show, warn
from mpsepi.io.tables.rows import Row as Row
from mpsepi.io.tables.rows import Rows, plain_columns
from mpsepi.machine import require_memory

NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*|,[0-9]+)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(
    r"[+-]?[1-9][0-9]{0,2}(?:(?:([ '])[0-9]{3})+(?:[.,][0-9]+)?|([.,])[0-9]{3}(?:\2[0-9]{3})*(?!\2)[.,][0-9]+)"
)
_PLAIN = str.maketrans("０１２３４５６７８９．－\u2212\xa0\u202f\u2009\u2019", "0123456789.--   '")
SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE = 100
HEAD = 1_000  # Lines that are always read one by one, as titles and comments lie there.
_BYTES_A_ROW, _BYTES_A_CELL = 300, 10  # At the least.
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
# networkx.write_edgelist ends each line with the edge's attributes, as in: 1 2 {'weight': 0.5}
_ATTRIBUTES = re.compile(r"\{(?:'.*)?\}$")
_WEIGHT = re.compile(r"[{ ]'weight': (?:np\.\w+\()?([^,)}]*)")
_OTHER_NUMBER = re.compile(r"[{ ]'([^']{1,100})': (?:np\.\w+\()?[0-9]")


def number_in(cell: str) -> float:
    """With a decimal point or comma. NaN if it is no number."""
    return float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else math.nan


def plain_number(cell: str) -> str:
    """With plain digits and signs, and without separators of thousands that can be nothing else."""
    cell = cell if cell.isascii() else cell.translate(_PLAIN)
    found = _GROUPED.fullmatch(cell)
    return cell if found is None else cell.replace(found[1] or found[2], "")


def is_comment(line: str) -> bool:
    return line.startswith(("#", "%", "//", '"# ', "```")) and not SPREADSHEET_ERROR.match(line)


def split_rows(
    text: str, name: str, separators: Sequence[str] = SEPARATORS, least: int = 2
) -> tuple[Sequence[Row], list[Row], str]:
    """The rows, the comment lines split in the same way, and the separator. Cells are stripped of spaces.

    `separators` are in the order of preference, and `least` is the fewest cells that a row should have.
    """
    if 2 * len(text) > limits.MOST_CELLS:
        limits.within(_most_cells(text, separators), limits.MOST_CELLS, name, "cells")
    found = _in_bulk(text, name, separators, least) or _by_line(text, name, separators, least)
    rows, comments, separator, unused = found
    if unused:
        warn(f"{name}: the edges' {show(unused)} is not used. If it is the weight, call it weight.")
    notes = [(number, _cells(comment.lstrip("#%/"), separator)) for number, comment in comments]
    rowlike = [
        n for (n, comment), (_, cells) in zip(comments, notes, strict=True) if _hides_row(comment, cells, rows, n)
    ]
    if rowlike:
        warn(
            f"{name}: skipped {counted(len(rowlike), 'comment line')} shaped like data, such as line {rowlike[0]}. "
            "If a label starts with # or %, put it in quotes."
        )
    return rows, notes, separator


class _Split(NamedTuple):
    rows: Sequence[Row]
    comments: list[tuple[int, str]]
    separator: str
    unused: str | None  # A number among the attributes that networkx wrote.


def count_lines(text: str) -> int:
    return max(text.count("\n"), text.count("\r"))


def _most_cells(text: str, separators: Sequence[str]) -> int:
    return count_lines(text) + max(map(text.count, separators))


def _in_bulk(text: str, name: str, separators: Sequence[str], least: int) -> _Split | None:
    """What `_by_line` gives, if the lines below the head are plain."""
    last = next(itertools.islice(re.finditer(r"\r\n?|\n", text), HEAD - 1, None), None)
    if last is None:
        return None
    try:
        head = _by_line(text[: last.end()], name, separators, least)
    except InputError:  # A quoted cell may go on below.
        return None
    if len(head.rows) < _SAMPLE or not (columns := plain_columns(text[last.end() :], head.separator, name)):
        return None
    return head._replace(rows=Rows(list(head.rows), columns, range(HEAD + 1, HEAD + 1 + len(columns[0]))))


def _by_line(text: str, name: str, separators: Sequence[str], least: int) -> _Split:
    size = _BYTES_A_ROW * count_lines(text) + _BYTES_A_CELL * _most_cells(text, separators)
    require_memory(size, f"Reading {name}", "Aggregate it first.")
    lines = [line.rstrip("\n") for line in io.StringIO(text, newline=None)]
    separator, comments, unused = None, [], None
    for index, line in enumerate(lines):
        bare = line.strip()
        if index < 3 and (declared := re.fullmatch(r'"?sep=([^"])"?[,;]*', line.strip(" "), re.IGNORECASE)):
            separator, lines[index] = declared[1], ""
        elif is_comment(bare):
            comments.append((index + 1, bare))
            lines[index] = ""
        elif bare.endswith("}") and (attributes := _ATTRIBUTES.search(bare)):
            weight = _WEIGHT.search(attributes[0])
            lines[index] = bare[: attributes.start()] + (weight[1] if weight else "1")
            unused = unused or (None if weight else _OTHER_NUMBER.search(attributes[0]))
    sample = [line for line in lines[: 10 * _SAMPLE + len(comments)] if line.strip()]
    separator = separator or _guess_separator(sample, separators, least)
    return _Split(list(_rows(lines, separator, name)), comments, separator, unused[1] if unused else None)


def _hides_row(comment: str, cells: list[str], rows: Sequence[Row], number: int) -> bool:
    return bool(rows) and number > rows[0][0] and comment[1:2].isalnum() and len(cells) == len(rows[-1][1])


def _rows(lines: list[str], separator: str, name: str) -> Iterator[Row]:
    if separator == " ":
        lines = [re.sub(r"[\t\xa0]", " ", line).strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num == len(lines) and cells and cells[-1].endswith("\n"):
                raise InputError(f"{name}, line {number}: a quote is never closed. Close it, or remove it.")
            if any(cells := [cell.strip() for cell in cells]):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{name}, line {number}: a cell has over {csv.field_size_limit():,} characters, perhaps as a quote is "
            "never closed. Correct it."
        ) from None


def _cells(line: str, separator: str) -> list[str]:
    try:
        return next(_rows([line], separator, ""), (0, []))[1]
    except InputError:
        return []


def _guess_separator(lines: list[str], separators: Sequence[str], least: int) -> str:
    """The first separator that splits most lines; a title or a damaged row is outvoted."""
    lines = lines[:_SAMPLE]
    late = lines[len(lines) // 2 :]
    if late and all(len(words := line.split()) > 2 and all(map(NUMBER.fullmatch, words)) for line in late):
        # Numbers apart by spaces or tabs: any comma among them is a decimal one.
        return "\t" if all(" " not in line.strip() for line in late) else " "
    votes = Counter({each: sum(len(_cells(line, each)) >= least for line in lines) for each in separators})
    most = max(votes.values())
    return next(separator for separator in separators if 2 * votes[separator] > most or not most)
