"""A sheet of an Excel workbook as rows of text, so that it is read as its CSV would be. No formula is run."""

import datetime
import io
import re
import zipfile
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any

from mpsepi import limits
from mpsepi.errors import InputError, as_choice, show, warn
from mpsepi.io.networks.markup import refuse_entities
from mpsepi.io.tables.header import name_key, used_width
from mpsepi.io.tables.layout import Row
from mpsepi.io.tables.source import Source, check_size
from mpsepi.io.tables.wording import choose_sheet
from mpsepi.system.overlap import ignoring

_Sheets = dict[str, Callable[[], Iterator[list[str]]]]
_ELAPSED = re.compile(r"\[(h+|m+|s+)\]", re.IGNORECASE)  # As in [h]:mm, which goes on beyond 24 hours.
_NOTES = ("readme", "notes", "about", "info", "instructions", "codebook", "legend", "datadictionary")
_FORMULA = re.compile(rb"<(\w+:)?f[ >]")


def read_sheet(source: Source, usual: Collection[str]) -> tuple[str, list[Row]]:
    """The sheet's name for messages, and its rows. By default it has one of the `usual` names, or is the first."""
    try:
        with ignoring(module="openpyxl"):  # About styles and extensions, which do not matter.
            sheets = _new_sheets(source) if source.data.startswith(b"PK") else _old_sheets(source)
            title = _chosen(sheets, source, usual)
            name = source.name if len(sheets) == 1 else f"{source.name}, sheet {show(title)}"
            return name, _rows(sheets[title](), name)
    except (InputError, Warning, MemoryError):
        raise
    except Exception:  # Neither library keeps to its own exceptions on a damaged file.
        raise InputError(
            f"{source.name} cannot be read as a workbook. Check that it is whole and has no password, or save it "
            "as CSV."
        ) from None


def _chosen(sheets: _Sheets, source: Source, usual: Collection[str]) -> str:
    titles = list(sheets)
    if source.sheet is not None:
        named = {str(k): title for k, title in enumerate(titles, 1)} | {title.casefold(): title for title in titles}
        return named.get(str(source.sheet).casefold()) or as_choice(source.sheet, f"The sheet of {source.name}", titles)
    if len(titles) == 1:
        return titles[0]
    filled = [title for title in titles if any(map(any, sheets[title]()))] or titles[:1]
    named_well = [title for name in usual for title in filled if name_key(title) == name]
    if len(choices := named_well or [title for title in filled if name_key(title) not in _NOTES] or filled) > 1:
        warn(f"{source.name} has the sheets {show(filled)}, and {show(choices[0])} is read. {choose_sheet()}")
    return choices[0]


def _rows(lines: Iterator[list[str]], name: str) -> list[Row]:
    rows, size = [], 0
    for number, cells in enumerate(lines, 1):
        limits.within(number, limits.MOST_LINES, name, "rows or more")
        limits.within(size := size + len(cells), limits.MOST_CELLS, name, "cells or more")
        if width := used_width(cells):
            rows.append((number, cells[:width]))
    width = max((len(cells) for _, cells in rows), default=0)
    limits.within(width * len(rows), limits.MOST_CELLS, name, "cells", "Delete what lies far to the right.")
    margin = min((next(k for k, cell in enumerate(cells) if cell) for _, cells in rows), default=0)
    return [(number, cells[margin:] + [""] * (width - len(cells))) for number, cells in rows]


def _new_sheets(source: Source) -> _Sheets:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        check_size(sum(part.file_size for part in archive.infolist()), source.name)
        for part in archive.infolist():
            refuse_entities(archive.open(part), source.name)
        has_formulas = any(_FORMULA.search(archive.read(name)) for name in archive.namelist() if "worksheets/" in name)
    books = [
        openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=values, keep_links=False)
        for values in (True, False)[: 1 + has_formulas]
    ]

    def lines(title: str) -> Iterator[list[str]]:
        """A formula that was never calculated has no value, and stands for its own text."""
        views = [book[title] for book in books]
        for view in views:
            view.reset_dimensions()  # The size that a file states is often wrong.
        for rows in zip(*(view.iter_rows() for view in views), strict=True):
            cells = (
                a if a.value is not None or a.data_type == "str" else b
                for a, b in zip(*rows[:1], rows[-1], strict=True)
            )
            yield [_text(cell.value, cell.number_format or "") if cell.value is not None else "" for cell in cells]

    return {sheet.title: partial(lines, sheet.title) for sheet in books[0].worksheets if sheet.sheet_state == "visible"}


def _old_sheets(source: Source) -> _Sheets:
    import xlrd

    book = xlrd.open_workbook(file_contents=source.data, logfile=io.StringIO(), formatting_info=True, ragged_rows=True)

    def text(cell: Any) -> str:
        value, shown_as = cell.value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str or ""
        if cell.ctype in (xlrd.XL_CELL_DATE, xlrd.XL_CELL_NUMBER) and _ELAPSED.search(shown_as):
            value = datetime.timedelta(days=value)
        elif cell.ctype == xlrd.XL_CELL_DATE:
            value = xlrd.xldate_as_datetime(value, book.datemode) if value >= 1 else datetime.timedelta(days=value)
        elif cell.ctype in (xlrd.XL_CELL_BOOLEAN, xlrd.XL_CELL_ERROR):
            value = bool(value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else xlrd.error_text_from_code[value]
        return _text(value, shown_as)

    def lines(title: str) -> Iterator[list[str]]:
        return (list(map(text, row)) for row in book.sheet_by_name(title).get_rows())

    return {sheet.name: partial(lines, sheet.name) for sheet in book.sheets() if not sheet.visibility}


def _text(value: Any, shown_as: str) -> str:
    """With every digit, whatever the cell shows; but a code that shows as 007 keeps its zeros."""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float) and abs(value) < 1e18 and value == int(value):
        return str(int(value)).zfill(len(shown_as) if re.fullmatch("000+", shown_as) else 0)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time() and "h" not in shown_as.lower():
        return value.date().isoformat()
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(total := round(value.total_seconds(), 3)), 60)
        return f"{'-' * (total < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(value).strip()
