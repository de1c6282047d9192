"""Timed contact lists."""

import os
from collections.abc import Sequence

import numpy as np

from mpsepi.errors import InputError, as_choice, as_number, counted, show, warn
from mpsepi.io.layout import number_in
from mpsepi.io.table import Column, Table, read_table
from mpsepi.machine import Floats
from mpsepi.model.contacts import END_NAMES, SECONDS, START_NAMES, Contacts, without_length

TIME_NAMES = ("t", "time", "timestamp", "contacttime", "datetime", "stamp", "seconds", "unixtime")
_IN_SECONDS = "Give times in seconds."


def read_contacts(
    path: str | os.PathLike[str],
    resolution: float = 20,
    time_unit: str = "day",
    *,
    columns: Sequence[Column] | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    origin: float | None = None,
) -> Contacts:
    """Read rows of `time, node, node`, or of `start, end, node, node`, with times in seconds.

    Args:
        path: A text table, plain or compressed.
        resolution: A contact stamped t covers this many seconds before t.
        time_unit: The unit of the model's rates: "second", "minute", "hour", "day" or "week".
        columns: The names, or positions from 1, of the columns above. By default, usual names or the first three.
        header: Whether the first row names the columns. By default it is guessed.
        encoding: The file's encoding, if it is not UTF-8, UTF-16 or Windows-1252.
        origin: The time in the file that becomes time 0. By default it is the start of the first contact.
    """
    resolution = as_number(resolution, "resolution", positive=True)
    time_unit = as_choice(
        time_unit.removesuffix("s") if time_unit in [f"{u}s" for u in SECONDS] else time_unit, "time_unit", SECONDS
    )
    table = read_table(path, header=header, encoding=encoding, named=(columns,))
    chosen = (
        _usual_columns(table)
        if columns is None
        else table.named_columns(columns, "time, node, node", "start, end, node, node")
    )
    *timing, first, second = chosen
    starts, ends = _spans(table, timing, resolution)
    nodes, tails, heads = table.labels(first, second)
    if len(alone := np.flatnonzero(tails == heads)):
        warn(f"{table.place(alone[0])}: dropped {counted(len(alone), 'contact')} of a person with themself.")
    began = float(starts.min()) if origin is None else as_number(origin, "origin")
    if origin is not None and began > starts.min():
        raise InputError(
            f"origin is {began:.12g}, after the first contact begins at {starts.min():.12g}. Give an earlier one, and "
            "cut the recording with between."
        )
    seconds, kept = float(ends.max() - began), tails != heads
    if not 0 < seconds < np.inf:
        raise InputError(f"{table.name}: the recording lasts {seconds:g} seconds. Check its times and the resolution.")
    description = (
        f"{counted(int(kept.sum()), 'contact')} over {seconds / SECONDS[time_unit]:.4g} {time_unit}s, timed by "
        f"{' and '.join(map(table.title, timing))}, between {table.title(first)} and {table.title(second)}; "
        "a weight is the share of that time in contact"
    )
    pairs = np.column_stack([tails, heads])[kept]
    spans = (starts - began)[kept], (ends - began)[kept]
    return Contacts(nodes, pairs, *spans, seconds, time_unit, description, origin=began if origin is None else None)


def _usual_columns(table: Table) -> list[int]:
    remedy = "Name the columns for the time and the two nodes, with columns=."
    if len(table.columns) < 3:
        raise InputError(
            f"{table.name} has {counted(len(table.columns), 'column')}, and contacts need a time and two nodes."
        )
    if table.header is None:
        if looks_timed(table, time=2):
            raise InputError(f"{table.name} seems to have its times in column 3, not 1. {remedy}")
        if _looks_like_intervals(table):
            warn(
                f"{table.name} is read as time, node, node, but looks like start, end, node, node. If it is, give it "
                "that header, or name columns 1, 2, 3, 4."
            )
        return [0, 1, 2]
    ends, end = table.ends(), table.find(END_NAMES)
    start = table.find(START_NAMES if end is None else (*START_NAMES, *TIME_NAMES))
    if ends is not None and start is not None and end is not None:
        return [start, end, *ends]
    time = table.find(TIME_NAMES)
    if ends is None and time is not None and len(table.columns) == 3:
        return [time, *(column for column in range(3) if column != time)]
    if ends is None or time is None:
        lacking = "the time" if time is None and None in (start, end) else "the two nodes"
        raise InputError(f"{table.name}: the header {show(table.header)} has no usual name for {lacking}. {remedy}")
    if (unused := table.find(("duration", "weight", *START_NAMES, *END_NAMES))) is not None:
        warn(
            f"{table.name}: {table.title(unused)} is not used. Every row counts as one contact of `resolution` seconds."
        )
    return [time, *ends]


def _spans(table: Table, timing: list[int], resolution: float) -> tuple[Floats, Floats]:
    starts, ends = (table.numbers(column, "time", _IN_SECONDS) for column in (timing[0], timing[-1]))
    if len(timing) == 2:
        if len(wrong := np.flatnonzero(ends < starts)):
            raise InputError(
                f"{table.place(wrong[0])}: the contact ends at {ends[wrong[0]]:.12g}, before it starts at "
                f"{starts[wrong[0]]:.12g}. Correct it."
            )
        if len(instant := np.flatnonzero(starts == ends)):
            warn(f"{table.place(instant[0])}: {without_length(len(instant))}")
        return starts, ends
    gaps = np.diff(np.unique(ends))
    if len(gaps) >= 10 and not np.isclose(step := gaps.min(), resolution) and np.isclose(gaps, step).mean() > 0.5:
        warn(
            f"{table.name}: the stamps are mostly {step:g} s apart, but each is taken to cover {resolution:g} s. "
            f"If that is wrong, set the resolution to {step:g}."
        )
    return ends - resolution, ends


def _looks_like_intervals(table: Table) -> bool:
    """Whether column 2 never lies before column 1, and columns 3 and 4 share labels."""
    if len(table.columns) < 4 or set(table.columns[2]).isdisjoint(table.columns[3]):
        return False
    return all(number_in(start) <= number_in(end) for start, end in zip(*table.columns[:2], strict=True))


def looks_timed(table: Table, time: int) -> bool:
    """Whether the other two of the first three columns share their labels, and the column `time` does not."""
    if len(table.columns) < 3 or len(table.lines) < 4:
        return False
    stamps, (one, other) = set(table.columns[time]), (set(table.columns[c]) for c in range(3) if c != time)
    apart = len(stamps) >= 3 and 2 * len(stamps & (one | other)) < len(stamps)
    return apart and len(one & other) > 0.2 * len(one | other)
