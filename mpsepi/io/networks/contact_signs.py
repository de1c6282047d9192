"""The signs that a table lists timed contacts. Read as edges, its times would pass for nodes or for weights."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import replace

from mpsepi.errors import worded
from mpsepi.io.networks.listing import WEIGHT_NAMES
from mpsepi.io.tables.cells import texts_in
from mpsepi.io.tables.dates import is_date, is_moment
from mpsepi.io.tables.grid import Grid
from mpsepi.io.tables.header import name_key, unitless_key
from mpsepi.io.tables.labels import INTEGER
from mpsepi.io.tables.layout import number_in
from mpsepi.io.tables.table import Table
from mpsepi.model.contact_rows import START_NAMES

TIME_NAMES = ("t", "time", "timestamp", "contacttime", "datetime", "stamp", "seconds", "unixtime")
OTHER_TIME_NAMES = ("date", "contactdate", "when", "ts", "minutes", "minute", "hours", "hour", "day")
_UNIX_TIMES = 3e8, 4e9  # 1979 to 2096.
_SAMPLE = 10_000


def konect_kind(grid: Grid) -> str | None:
    """From a first line such as "% sym unweighted"."""
    words = " ".join(grid.comments[0][1]).split() if grid.comments and grid.comments[0][0] == 1 else []
    return words[0] if len(words) in (1, 2) and words[0] in ("sym", "asym", "bip") else None


def with_sides(table: Table) -> Table:
    """KONECT numbers each side of a bipartite network from 1."""
    sides = [[side + cell for cell in cells] for side, cells in zip("LR", table.columns, strict=False)]
    return replace(table, columns=[*sides, *table.columns[2:]])


def read_as_contacts() -> str:
    return worded(
        "read it with read_contacts()",
        flags="pass --contacts aggregate or --contacts timed",
        keys='add contacts = "aggregate" or "timed"',
    )


def is_timed(table: Table, guess_weight: bool) -> bool:
    if table.header is not None:
        return table.find(TIME_NAMES + START_NAMES if len(table.columns) > 3 else TIME_NAMES) is not None
    if len(table.columns) < 3:
        return False
    stamped = (0, 2) if guess_weight else (0,)
    return looks_timed(table, 0) or any(holds_stamps(table, k) and _is_no_coincidence(table, k) for k in stamped)


def _is_no_coincidence(table: Table, column: int) -> bool:
    """Labels or weights may look like seconds since 1970. Then they lie far apart, and pairs do not repeat."""
    if is_moment(table.columns[column][0]) or _repeats(table, (1, 2) if column == 0 else (0, 1)):
        return True
    values = list(map(number_in, table.columns[column][:100]))
    return len(values) > 1 and max(values) < 1.01 * min(values)


def _third_by_pair(table: Table) -> dict[tuple[str, str], list[float]]:
    found: dict[tuple[str, str], list[float]] = {}
    for one, other, cell in itertools.islice(zip(*table.columns[:3], strict=True), _SAMPLE):
        found.setdefault((one, other), []).append(number_in(cell))
    return found


def doubt_of_timed(table: Table, guess_weight: bool) -> str | None:
    """A weaker sign, in words."""
    if len(table.columns) < 3:
        return None
    if table.header is not None and not all(re.fullmatch(r"[VX]\d+", title) for title in table.header):  # R's names.
        return _doubt_by_titles(table, table.header) if guess_weight else None
    if looks_like_intervals(table) and looks_timed(table, 1):
        return "looks like start, end, node, node"
    if looks_timed(table, 0) or holds_stamps(table, 0) or _ticks(table):
        return "column 1 looks like times"
    if not guess_weight:
        return None
    if holds_stamps(table, 2):
        return "column 3 looks like times"
    values = [number_in(cell) for cell in table.columns[2][:_SAMPLE]]
    repeats = [each for each in _third_by_pair(table).values() if len(each) > 1]
    steps = [b - a for each in repeats for a, b in itertools.pairwise(each)]
    rising = len(set(values)) > 2 and all(a <= b for a, b in itertools.pairwise(values))
    if repeats and (rising or (len(steps) > 3 and all(step > 0 for step in steps))):
        return "pairs repeat, and column 3 only rises, as times do"
    return None


def _doubt_by_titles(table: Table, titles: list[str]) -> str | None:
    ends = table.ends() or ()
    for k in (k for k in range(len(titles)) if k not in ends):
        # Beside two nodes, a column of hours is a duration.
        named = unitless_key(titles[k]) in TIME_NAMES + (OTHER_TIME_NAMES if not ends and k < 2 else ())
        if named or (
            is_date(table.columns[k][0]) and (name_key(titles[k]) in OTHER_TIME_NAMES or _repeats(table, ends))
        ):
            return f"{table.title(k)} holds times"
    is_open = not ends and not table.is_index(0) and table.find(WEIGHT_NAMES) is None
    return f"{table.title(0)} looks like times" if is_open and looks_timed(table, 0) else None


def _repeats(table: Table, ends: Sequence[int]) -> bool:
    one, other = (table.columns[k][:_SAMPLE] for k in ends or (0, 1))
    return len(set(zip(one, other, strict=True))) < len(one)


def _ticks(table: Table) -> bool:
    """Whether column 1 rises by whole steps of ten or more, and names nothing in column 2."""
    cells = table.columns[0][:_SAMPLE]
    if (
        len(set(cells)) < 3
        or not all(map(INTEGER.fullmatch, cells))
        or not set(cells).isdisjoint(texts_in(table.columns[1]))
    ):
        return False
    steps = [int(b) - int(a) for a, b in itertools.pairwise(cells)]
    return min(steps) >= 0 and math.gcd(*steps) >= 10 and "." not in table.columns[2][0]


def holds_stamps(table: Table, column: int) -> bool:
    """Dates or times of day; or seconds or milliseconds since 1970, beside two columns that look otherwise."""

    def unix(cells: list[str]) -> bool:
        return any(
            all(_UNIX_TIMES[0] < number_in(cell) / scale < _UNIX_TIMES[1] for cell in cells) for scale in (1, 1e3)
        )

    first = [list(cells[:100]) for cells in table.columns[: max(3, column + 1)]]
    alone = [k for k, cells in enumerate(first) if all(map(is_moment, cells)) or unix(cells)] == [column]
    intervals = column == 0 and len(table.columns) > 3 and all(map(is_moment, first[0])) and not is_moment(first[2][0])
    return alone or (intervals and re.search(r":|\d{4}", first[0][0]) is not None)  # 1-1-01 may be a label.


def looks_like_intervals(table: Table) -> bool:
    """Whether column 2 never lies before column 1, and columns 3 and 4 share labels."""
    if len(table.columns) < 4 or texts_in(table.columns[2]).isdisjoint(texts_in(table.columns[3])):
        return False
    return all(number_in(start) <= number_in(end) for start, end in zip(*table.columns[:2], strict=True))


def looks_timed(table: Table, time: int) -> bool:
    """Whether two columns share their labels, and the column `time` does not: those after it, or else before."""
    pair = table.columns[:2] if time == 2 else table.columns[time + 1 : time + 3]
    if len(table.columns) < 3 or len(pair) < 2 or len(table.lines) < 4:
        return False
    stamps, (one, other) = texts_in(table.columns[time]), map(texts_in, pair)
    apart = len(stamps) >= 3 and 2 * len(stamps & (one | other)) < len(stamps)
    return apart and len(one & other) > 0.2 * len(one | other)
