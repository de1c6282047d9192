"""Whether a table has a header, and which of its columns name the two ends of an edge."""

import itertools
import re
from collections.abc import Sequence

from mpsepi.errors import InputError, counted, show, warn
from mpsepi.io.tables.dates import is_moment
from mpsepi.io.tables.labels import MISSING
from mpsepi.io.tables.layout import NUMBER, Row
from mpsepi.io.tables.rows import rows_with_any, without
from mpsepi.io.tables.wording import switched_on

_STEMS = ("id", "node", "person", "vertex", "user", "name", "individual", "participant", "p", "v", "n")
_UNIT_SUFFIX = re.compile(r"[ _.](?:in[ _.])?(?:ms|s|secs?|mins?|h|hrs?|(?:second|minute|hour|day)s)$", re.IGNORECASE)
NODE_PAIRS = (
    *(("source", "target"), ("from", "to"), ("src", "dst"), ("src", "dest"), ("source", "destination")),
    *(("i", "j"), ("u", "v"), ("ego", "alter"), ("sender", "receiver"), ("origin", "destination"), ("tail", "head")),
    *(("person", "contact"), ("sourceid", "targetid"), ("fromid", "toid"), ("fromnode", "tonode")),
    *(("fromnodeid", "tonodeid"), ("infector", "infectee")),
    *((stem + one, stem + other) for stem in _STEMS for one, other in ("12", "ab", "ij")),
)


def name_key(name: str) -> str:
    """A column's name without its case, spacing or a unit in brackets."""
    return re.sub(r"[\W_]", "", re.sub(r"\s*[(\[].*[)\]]$", "", name[:200]).casefold())


def unitless_key(name: str) -> str:
    """Also without a unit at its end, as in "start_ms"."""
    return name_key(_UNIT_SUFFIX.sub("", name[:200]))


def is_value(cell: str) -> bool:
    """A number, a date or a time of day, as no header has."""
    return NUMBER.fullmatch(cell) is not None or is_moment(cell)


def used_width(cells: Sequence[str]) -> int:
    """The length without empty cells at the end, which spreadsheets add."""
    size = len(cells)
    while size and not cells[size - 1]:
        size -= 1
    return size


def is_title(cells: Sequence[str]) -> bool:
    return used_width(cells) == 1 and not NUMBER.fullmatch(cells[0])


def take_header(
    rows: Sequence[Row], comments: list[Row], header: bool | None, wanted: set[str], name: str
) -> tuple[list[str] | None, Sequence[Row]]:
    """The header if there is one, and the rows of data. Titles above either are dropped."""
    if header is False or not rows:
        return None, rows
    for index, (number, cells) in enumerate(rows[:10]):
        if is_known_header(cells, wanted) and not _recurs(cells, rows[index + 1 :]):
            if (
                index
                and used_width(rows[index - 1][1]) == used_width(cells)
                and all(map(NUMBER.fullmatch, rows[index - 1][1][:2]))
            ):
                raise InputError(f"{name}, line {number}: a header follows data. Move it to the top.")
            return cells, without(rows[index + 1 :], cells)
    titles = (
        list(itertools.takewhile(is_title, (cells for _, cells in rows[:-1]))) if used_width(rows[-1][1]) > 1 else []
    )
    if titles:
        below = f", and {counted(len(titles) - 1, 'line')} below it" if len(titles) > 1 else ""
        warn(f"{name}, line {rows[0][0]}: skipped {show(titles[0][0])} as a title{below}.")
        rows = rows[len(titles) :]
    if header or _is_text_above_numbers(rows) or _is_positions_above_text(rows):
        return rows[0][1], rows[1:]
    width = used_width(first := rows[0][1])
    for number, cells in comments:
        if number < rows[0][0] and used_width(cells) == width and is_known_header(cells, wanted):
            return cells, rows
    odd = not any(map(is_value, first)) or (not is_value(first[0]) and _heads_values(rows))
    if len(rows) > 2 and odd and not _recurs(first, rows[1:]):
        remedy = switched_on("header")
        warn(f"{name}, line {rows[0][0]}: read {show(first)} as data. If it is a header, say so with {remedy}.")
    return None, rows


def is_known_header(cells: list[str], wanted: set[str]) -> bool:
    keys = set(map(name_key, cells))
    # pandas heads a column without a name 0. Short names beside that are as likely labels.
    blank = "0" if all(len(cell) > 2 or cell in ("", "0", "to") for cell in cells) else None
    if any(NUMBER.fullmatch(cell) and cell != blank for cell in cells) and not wanted & keys:
        return False
    return bool(wanted and wanted <= keys) or any(one in keys and other in keys for one, other in NODE_PAIRS)


def _recurs(cells: list[str], rows: Sequence[Row]) -> bool:
    """Whether one of these cells appears in other data, as a node's label would: "u v" may be an edge."""
    return any(other != cells for _, other in rows_with_any(rows[:100_000], set(cells) - {""}))


def _is_text_above_numbers(rows: Sequence[Row]) -> bool:
    return not any(map(is_value, rows[0][1])) and not _recurs(rows[0][1], rows[1:]) and _heads_values(rows)


def _heads_values(rows: Sequence[Row]) -> bool:
    """Whether a word of the first row has only numbers or dates below it."""
    first, later = rows[0][1], [cells for _, cells in rows[1:1000]]

    def heads(column: int) -> bool:
        kind = NUMBER.fullmatch if first[column].casefold() in (*MISSING, "unknown") else is_value
        return not is_value(first[column]) and all(column < len(cells) and kind(cells[column]) for cells in later)

    return bool(later) and any(map(heads, range(used_width(first))))


def _is_positions_above_text(rows: Sequence[Row]) -> bool:
    """pandas heads unnamed columns 0, 1, 2."""
    titles, later = [cell for cell in rows[0][1] if cell], [cells for _, cells in rows[1:1000]]
    if not later or titles != [str(position) for position in range(len(titles))]:
        return False
    first = rows[0][1].index("0")
    words = [not any(k < len(cells) and NUMBER.fullmatch(cells[k]) for cells in later) for k in range(first, first + 3)]
    words = words[: len(titles)]
    return all(words[:2]) or (any(words) and len(later) > 1 and not _recurs(titles, rows[1:]))
