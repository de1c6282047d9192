"""Any file of rows and columns, as cells of text: the first half of the one table reader."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from mpsepi.errors import InputError
from mpsepi.io.tables.header import used_width
from mpsepi.io.tables.layout import SEPARATORS, Row, is_comment, split_rows
from mpsepi.io.tables.source import Source
from mpsepi.io.tables.text import text_of
from mpsepi.io.tables.workbook import read_sheet

_OTHER_FORMATS = ("<?xml", "<graphml", "<gexf", "<!doctype", "<html", "graph [", "graph\n[", "*vertices", "*network")


@dataclass(frozen=True)
class Grid:
    """Rows that are not yet known to be a title, a header or data."""

    name: str
    rows: Sequence[Row]
    comments: list[Row]
    separator: str


def read_grid(
    source: Source,
    encoding: str | None,
    sheets: Collection[str],
    separators: Sequence[str] = SEPARATORS,
    least: int = 2,
) -> Grid:
    """`sheets` are usual names of the sheet that is sought. The last two are as in `split_rows`."""
    if not source.is_workbook:
        return grid_of_text(source, text_of(source, encoding), separators, least)
    name, rows = read_sheet(source, sheets)
    if rows and len(rows[0][1]) == 1:  # A text file that was opened without being split into columns.
        lines = dict.fromkeys(range(1, rows[-1][0]), "") | {number: cells[0] for number, cells in rows}
        return Grid(name, *split_rows("\n".join(lines.values()), name, separators, least))
    notes = {
        n
        for n, cells in rows
        if is_comment(cells[0]) and (used_width(cells) == 1 or cells[0].removeprefix("/")[1:2] in " ")
    }
    comments = [(n, [cells[0].lstrip("#%/ "), *cells[1:]]) for n, cells in rows if n in notes]
    return Grid(name, [row for row in rows if row[0] not in notes], comments, "\t")


def grid_of_text(source: Source, text: str, separators: Sequence[str] = SEPARATORS, least: int = 2) -> Grid:
    opening = text[:1000].lstrip().lower()
    if opening.startswith(_OTHER_FORMATS) or (opening.startswith(("{", "[")) and source.suffix not in (".csv", ".tsv")):
        raise InputError(f"{source.name} is not a table, but JSON, markup or a graph format. Save it as CSV.")
    return Grid(source.name, *split_rows(text, source.name, separators, least))
