"""The signs that a table lists timed contacts. Read as edges, its times would pass for nodes or for weights."""

import itertools

from mpsepi.io.dates import is_moment
from mpsepi.io.grid import Grid
from mpsepi.io.layout import number_in
from mpsepi.io.table import Table
from mpsepi.model.contacts import START_NAMES

TIME_NAMES = ("t", "time", "timestamp", "contacttime", "datetime", "stamp", "seconds", "unixtime")
OTHER_TIME_NAMES = ("date", "contactdate", "when", "ts", "minutes", "minute", "hours", "hour", "day")
_UNIX_TIMES = 3e8, 4e9  # 1979 to 2096.
_SAMPLE = 10_000


def konect_kind(grid: Grid) -> str | None:
    """From a first line such as "% sym unweighted"."""
    words = " ".join(grid.comments[0][1]).split() if grid.comments and grid.comments[0][0] == 1 else []
    return words[0] if len(words) in (1, 2) and words[0] in ("sym", "asym", "bip") else None


def is_timed(table: Table, guess_weight: bool) -> bool:
    if table.header is not None:
        return table.find(TIME_NAMES + START_NAMES if len(table.columns) > 3 else TIME_NAMES) is not None
    if len(table.columns) < 3:
        return False
    return holds_stamps(table, 0) or looks_timed(table, 0) or (guess_weight and holds_stamps(table, 2))


def doubt_of_timed(table: Table) -> str | None:
    """A weaker sign, in words."""
    if table.header is None and looks_like_intervals(table) and looks_timed(table, 1):
        return "looks like start, end, node, node"
    ends = table.ends() if table.header else (0, 1)
    if len(table.columns) < 3 or ends is None:
        return None
    pairs = list(itertools.islice(zip(table.columns[ends[0]], table.columns[ends[1]], strict=True), _SAMPLE))
    if len(set(pairs)) == len(pairs):
        return None
    if table.header is not None:
        dated = [k for k, cells in enumerate(table.columns) if k not in ends and is_moment(cells[0])]
        return f"pairs repeat, and {table.title(dated[0])} holds times" if dated else None
    values = [number_in(cell) for cell in table.columns[2][:_SAMPLE]]
    rising = len(set(values)) > 2 and all(a <= b for a, b in itertools.pairwise(values))
    return "pairs repeat, and column 3 only rises, as times do" if rising else None


def holds_stamps(table: Table, column: int) -> bool:
    """Dates or times of day; or seconds since 1970, beside two columns that look otherwise."""

    def unix(cells: list[str]) -> bool:
        return all(_UNIX_TIMES[0] < number_in(cell) < _UNIX_TIMES[1] for cell in cells)

    first = [list(cells[:100]) for cells in table.columns[: max(3, column + 1)]]
    alone = [k for k, cells in enumerate(first) if all(map(is_moment, cells)) or unix(cells)] == [column]
    return alone or (column == 0 and all(map(is_moment, first[0])) and not is_moment(first[2][0]))


def looks_like_intervals(table: Table) -> bool:
    """Whether column 2 never lies before column 1, and columns 3 and 4 share labels."""
    if len(table.columns) < 4 or set(table.columns[2]).isdisjoint(table.columns[3]):
        return False
    return all(number_in(start) <= number_in(end) for start, end in zip(*table.columns[:2], strict=True))


def looks_timed(table: Table, time: int) -> bool:
    """Whether two columns share their labels, and the column `time` does not: those after it, or else before."""
    pair = table.columns[:2] if time == 2 else table.columns[time + 1 : time + 3]
    if len(table.columns) < 3 or len(pair) < 2 or len(table.lines) < 4:
        return False
    stamps, (one, other) = set(table.columns[time]), map(set, pair)
    apart = len(stamps) >= 3 and 2 * len(stamps & (one | other)) < len(stamps)
    return apart and len(one & other) > 0.2 * len(one | other)
