"""Which columns of a contact list hold its times and its two nodes."""

import functools

from mpsepi.errors import InputError, counted, show, warn, worded
from mpsepi.io.networks.contact_signs import (
    OTHER_TIME_NAMES,
    TIME_NAMES,
    holds_stamps,
    looks_like_intervals,
    looks_timed,
)
from mpsepi.io.tables.dates import is_moment
from mpsepi.io.tables.header import unitless_key
from mpsepi.io.tables.table import Table
from mpsepi.io.tables.wording import argument
from mpsepi.model.contact_rows import END_NAMES, START_NAMES

_STARTS, _ENDS = (*START_NAMES, "startdate", "startdatetime"), (*END_NAMES, "enddate", "enddatetime")
DURATIONS = ("duration", "durations", "length")


def usual_columns(table: Table) -> list[int]:
    remedy = f"Name the columns for the time and the two nodes, with {argument('columns')}."
    if len(table.columns) < 3:
        raise InputError(
            f"{table.name} has {counted(len(table.columns), 'column')}, and contacts need a time and two nodes."
        )
    if table.header in (None, [str(k) for k in range(len(table.columns))]):  # pandas' own titles say nothing.
        return _by_position(table, remedy)
    find, ends = functools.partial(table.find, with_unit=True), table.ends()
    # Beside a column called time, dates and durations are more likely those of something else.
    stamped = table.find(TIME_NAMES) is not None
    end = table.find(END_NAMES) if stamped else find(_ENDS)
    start = table.find(START_NAMES if end is None else START_NAMES + TIME_NAMES) if stamped else find(_STARTS)
    if end is None and not stamped and ends is not None and start is not None:
        end = find(DURATIONS)
    if ends is not None and start is not None and end is not None:
        return [start, end, *ends]
    time = next((k for k in (find(TIME_NAMES), find(OTHER_TIME_NAMES)) if k is not None), None)
    others = [k for k in range(len(table.columns)) if k != time and not (len(table.columns) > 3 and table.is_index(k))]
    if ends is None and time is not None and len(others) == 2:
        return [time, *others]
    if ends is None or time is None:
        lacking = "the time" if time is None and None in (start, end) else "the two nodes"
        raise InputError(f"{table.name}: the header {show(table.header)} has no usual name for {lacking}. {remedy}")
    lengths, titles = (*DURATIONS, "minutes", "hours", "seconds"), list(map(unitless_key, table.header or ()))
    if unused := [k for k in others if titles[k] in (*lengths, "weight", *_STARTS, *_ENDS)]:
        lasting = ' If contacts begin at their time and last that long, call the two start and "duration (unit)".'
        warn(
            f"{table.name}: {table.title(unused[0])} is not used. Every row counts as one contact of "
            f"{worded('`resolution`', flags='--resolution')} seconds." + lasting * (titles[unused[0]] in lengths)
        )
    return [time, *ends]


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
