"""Which columns of a contact list hold its times and its two nodes."""

import functools
import re
from collections.abc import Collection, Sequence

from mpsepi.errors import InputError, counted, show, warn
from mpsepi.io.networks.contact_signs import (
    OTHER_TIME_NAMES,
    TIME_NAMES,
    holds_stamps,
    looks_like_intervals,
    looks_timed,
)
from mpsepi.io.tables.dates import is_moment
from mpsepi.io.tables.header import name_key
from mpsepi.io.tables.labels import INTEGER
from mpsepi.io.tables.table import Column, Table
from mpsepi.io.tables.wording import argument
from mpsepi.model.contact_rows import END_NAMES, START_NAMES

STARTS, ENDS = (*START_NAMES, "startdate", "startdatetime"), (*END_NAMES, "enddate", "enddatetime")
DURATIONS = ("duration", "durations", "length")
_STEP_NAMES = ("step", "timestep", "tick", "frame", "snapshot")


def spare_column(table: Table, given: Column, used: Collection[int]) -> int:
    """Without a header, any name means the one column that is not `used`."""
    spare = [k for k in range(len(table.columns)) if k not in used]
    if table.header is None and len(spare) == 1 and isinstance(given, str) and not INTEGER.fullmatch(given):
        return spare[0]
    return table.column(given)


def usual_columns(table: Table, spoken_for: Sequence[Column | None]) -> list[int]:
    """The columns that are `spoken_for` hold something else."""
    remedy = f"Name the columns for the time and the two nodes, with {argument('columns')}."
    if len(table.columns) < 3:
        raise InputError(
            f"{table.name} has {counted(len(table.columns), 'column')}, and contacts need a time and two nodes."
        )
    if table.header is None or is_untitled(table):
        return _by_position(table, remedy)
    find, ends = functools.partial(table.find, with_unit=True), table.ends() or _twins(table.header)
    # Beside a column called time, dates and durations are more likely those of something else.
    stamped = table.find(TIME_NAMES) is not None
    end = table.find(END_NAMES) if stamped else find(ENDS)
    start = table.find(START_NAMES if end is None else START_NAMES + TIME_NAMES) if stamped else find(STARTS)
    if end is None and not stamped and ends is not None and start is not None:
        end = find(DURATIONS)
    if ends is not None and start is not None and end is not None:
        return [start, end, *ends]
    time = next((k for k in (find(TIME_NAMES), find(OTHER_TIME_NAMES), find(_STEP_NAMES)) if k is not None), None)
    others = [k for k in range(len(table.columns)) if k != time and not (len(table.columns) > 3 and table.is_index(k))]
    others = [k for k in others if table.header[k] not in spoken_for]
    if ends is None and time is not None and len(others) == 2:
        return [time, *others]
    if ends is None or time is None:
        lacking = "the time" if time is None and None in (start, end) else "the two nodes"
        raise InputError(f"{table.name}: the header {show(table.header)} has no usual name for {lacking}. {remedy}")
    return [time, *ends]


def is_untitled(table: Table) -> bool:
    """pandas' own titles say nothing."""
    return table.header in (None, [str(k) for k in range(len(table.columns))])


def _twins(header: list[str]) -> tuple[int, int] | None:
    """Two columns of labels such as user1_id and user2_id."""
    keys = list(map(name_key, header))
    firsts = [k for k, key in enumerate(keys) if re.fullmatch(r"\D+1id", key) and key.replace("1", "2") in keys]
    return (firsts[0], keys.index(keys[firsts[0]].replace("1", "2"))) if len(firsts) == 1 else None


def _by_position(table: Table, remedy: str) -> list[int]:
    moments = [column for column, cells in enumerate(table.columns[:4]) if is_moment(cells[0])]
    if len(table.columns) > 3 and moments in ([0, 1], [2, 3]):
        return [*moments, *(column for column in range(4) if column not in moments)]
    if holds_stamps(table, 2):
        return [2, 0, 1]
    if looks_timed(table, time=2) and not moments:
        raise InputError(f"{table.name} seems to have its times in column 3, not 1. {remedy}")
    if looks_like_intervals(table):
        warn(
            f"{table.name} is read as time, node, node, but looks like start, end, node, node. If it is, give it "
            "that header, or name columns 1, 2, 3, 4."
        )
    return [0, 1, 2]
