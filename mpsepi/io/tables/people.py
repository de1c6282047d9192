"""Tables with a row a person: which column holds what, and the cells that hold nothing."""

import re
from collections.abc import Collection, Hashable

from mpsepi.errors import InputError, show, suggestion, warn
from mpsepi.io.tables.cells import starting_with, texts_in
from mpsepi.io.tables.dates import is_date
from mpsepi.io.tables.header import name_key
from mpsepi.io.tables.labels import MISSING
from mpsepi.io.tables.layout import SPREADSHEET_ERROR
from mpsepi.io.tables.table import Column, Table
from mpsepi.io.tables.times import dashed
from mpsepi.io.tables.wording import argument

PERSON_NAMES = (
    *("node", "nodeid", "personid", "patientid", "participantid", "individualid", "caseid", "id", "person", "patient"),
    *("participant", "individual", "resident", "subjectid", "subject", "member", "name"),
)
HOMES = ("household", "hh", "house", "home", "family")
_GROUPS = (*HOMES, "group", "class", "classroom", "school", "ward", "room", "workplace", "office", "team", "dormitory")
UNKNOWN = ("?", "??", "unknown", "unk", "not known", "nk", "missing", "not recorded")
EMPTY = (*(mark for mark in MISSING if mark not in UNKNOWN), "nat", "<na>", "\u2013", "\u2014")
_DATE_WORDS = {"date", "day", "time", "datetime", "dt", "of", "on", "at"}


def group_kind(title: str) -> str | None:
    """As "household" for Household ID."""
    stem = re.sub(r"(id|no|nr|number|code|name)$", "", name_key(title))
    return stem if stem in _GROUPS else None


def words_of(title: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.split(r"[(\[]", title[:200])[0])
    return set(re.findall(r"[^\W_]+", spaced.casefold()))


def dates_called(table: Table, names: Collection[str]) -> list[int]:
    """The columns with one of these names, give or take words such as "date of"."""
    keys = {name_key(name) for name in names}
    usual = {form for key in keys for form in (key, f"{key}date", f"date{key}", f"dateof{key}")}
    bare = [words for name in names if (words := words_of(name) - _DATE_WORDS)]
    titles = enumerate(table.header or ())
    return [k for k, title in titles if name_key(title) in usual or words_of(title) - _DATE_WORDS in bare]


def date_column(table: Table, name: str) -> int:
    """The column of just that name, or else the only one of dates that has it among its words."""
    header = table.header or []
    found = (
        [k for k, title in enumerate(header) if title == name]
        or [k for k, title in enumerate(header) if name_key(title) == name_key(name)]
        or dates_called(table, [name])
        or [k for k, title in enumerate(header) if set() < words_of(name) <= words_of(title) and _has_dates(table, k)]
    )
    if len(found) > 1:
        titles = show([header[k] for k in found], 200)
        raise InputError(f"{table.name}: {show(name)} may be any of the columns {titles}. Give one's whole name.")
    if not found:
        raise InputError(
            f"{table.name} has no column {show(name)}. Give one of {show(header, 200)}.{suggestion(name, header)}"
        )
    return found[0]


def _has_dates(table: Table, column: int) -> bool:
    """Numbers under "days since onset" are no onsets."""
    return any(is_date(dashed(cell)) for cell in texts_in(table.columns[column]))


def person_column(table: Table, node: Column | None, taken: Collection[int | None]) -> int:
    """`taken` are the columns that hold something else."""
    usual = table.find(PERSON_NAMES) if node is None else table.column(node)
    remedy = f"Name the people's column with {argument('node')}."
    if (column := usual or 0) in taken:
        raise InputError(f"{table.name}: {table.title(column)} cannot hold the people as well. {remedy}")
    if usual is None and table.header:
        if table.is_index(0) or group_kind(table.header[0]):
            raise InputError(f"{table.name} has no column such as id or person. {remedy}")
        if others := [title for title in table.header[1:] if "id" in words_of(title) and not group_kind(title)]:
            warn(f"{table.name}: {table.title(0)} is read as the people, and not {show(others[0])}. {remedy}")
    return column


def refuse_failed_formulas(table: Table, column: int, but: Collection[str] = ()) -> None:
    """As a label, #REF! would make one person, or one household, of all the rows that have it."""
    for cell in starting_with(table.columns[column], "#"):
        if SPREADSHEET_ERROR.fullmatch(cell) and cell.casefold() not in but:
            row = table.columns[column].index(cell)
            raise InputError(
                f"{table.place(row)}: {show(cell)} in {table.title(column)} is a spreadsheet's error. Correct the "
                "formula, or write its value."
            )


def people_in(table: Table, column: int) -> tuple[list[Hashable], dict[Hashable, list[int]]]:
    """The person of each row, and the rows of each person in the order of the nodes."""
    if name_key(last := table.columns[column][-1]) in ("total", "totals", "grandtotal"):
        raise InputError(f"{table.place(-1)}: {show(last)} would be read as a person. Remove that row.")
    refuse_failed_formulas(table, column)
    nodes, numbers, _ = table.labels(column, column)
    people, rows = nodes.named(numbers.tolist()), {label: list[int]() for label in nodes.labels}
    for row, person in enumerate(people):
        rows[person].append(row)
    return people, rows
