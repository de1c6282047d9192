"""Timed contact lists."""

import datetime
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from mpsepi.errors import InputError, counted, named, show, warn
from mpsepi.io.networks.contact_signs import konect_kind, with_sides
from mpsepi.io.tables.dates import checked_order
from mpsepi.io.tables.grid import read_grid
from mpsepi.io.tables.source import PathLike, open_source
from mpsepi.io.tables.table import Column, Table, table_of
from mpsepi.io.tables.times import checked_unit, unit_of
from mpsepi.io.tables.wording import argument
from mpsepi.io.timed.contact_columns import spare_column, usual_columns
from mpsepi.io.timed.contact_doubts import note_direction, note_unused
from mpsepi.io.timed.contact_filters import Keep, checked_keep, nodes_in, rows_kept
from mpsepi.io.timed.contact_forms import Form, form_of
from mpsepi.io.timed.contact_times import (
    Spans,
    Stamps,
    between_changes,
    recording_length,
    spans_in,
    time_zero,
    until_argument,
)
from mpsepi.io.timed.contact_weights import weights_in, without_mirrors
from mpsepi.io.timed.words import Mask
from mpsepi.machine import Floats, few_collections
from mpsepi.model.contacts import SECONDS, Contacts

_SHEETS = ("contacts", "contactlist", "interactions", "edges")


@few_collections()
def read_contacts(
    path: PathLike,
    resolution: float | None = None,
    time_unit: str = "day",
    *,
    columns: Sequence[Column] | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    origin: float | str | datetime.date | None = None,
    sheet: str | int | None = None,
    date_order: str | None = None,
    stamp_unit: str | float | None = None,
    directed: bool | None = None,
    weight: Column | None = "auto",
    weight_is: str | None = None,
    keep: Keep = None,
    ignore: Iterable[Hashable] | None = None,
    until: float | str | datetime.date | None = None,
    end_included: bool | None = None,
) -> Contacts:
    """Read rows of `time, node, node`, or of `start, end, node, node`, with times as seconds, steps or dates.

    The headers of sib, EpiModel, EpiContactTrace, KONECT and the Copenhagen study change the defaults to suit them.

    Args:
        path: Text or an Excel workbook, plain or compressed.
        resolution: A contact stamped t covers this many seconds before t; one with only a date, as many from 0:00.
            By default 20, or one step.
        time_unit: The unit of the model's rates: "second", "minute", "hour", "day" or "week".
        columns: The names, or positions from 1, of the columns above. By default, usual names or the first three.
        header: Whether the first row names the columns. By default it is guessed.
        encoding: The file's encoding, if it is not UTF-8, UTF-16 or Windows-1252.
        origin: The time or date in the file that becomes time 0. By default it is the start of the first contact.
        sheet: The name or position of a workbook's sheet, or the name of a file in an archive.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        stamp_unit: The unit of the numbers in the file: "millisecond", or as for `time_unit`; or for numbered steps,
            the seconds in one. By default, the one that the column's title names, as in "time (min)", or the second.
        directed: Whether the first node acts on the second only.
        weight: The column that gives each contact a weight or a chance, or None for none.
        weight_is: "factor" if a weight multiplies the rates, or "chance" if it is the chance of infection in the whole
            contact at the rate 1. By default a factor, unless the column is called lambda, chance, probability or p.
        keep: For each of some columns, the rows that are contacts: a range such as `(0, 5)` or `(-80, None)`, with
            both ends included, or values such as `{"home", "work"}`. The other rows' nodes and times still count.
        ignore: Labels that are no nodes, such as `[-1, -2]`. Their rows are no contacts.
        until: The time or date in the file at which the recording ends, and with it any contact without an end.
            By default the last time in the file.
        end_included: Whether a contact lasts through the step or day of its end.
    """
    time_unit, order, ranges = checked_unit(time_unit, "time_unit"), checked_order(date_order), checked_keep(keep)
    for name, value in (("directed", directed), ("end_included", end_included)):
        if not isinstance(value, bool | np.bool_ | None):
            raise InputError(f"{named(name)} is {show(value)}. Give True or False.")
    grid = read_grid(open_source(path, sheet, _SHEETS), encoding, _SHEETS)
    table = table_of(grid, header=header, named=(columns, list(ranges), None if weight == "auto" else weight))
    form = form_of(grid, table)
    stamps = Stamps.of(form, time_unit, order, resolution, stamp_unit, end_included)
    if columns is not None:
        used = table.named_columns(columns, "time, node, node", "start, end, node, node")
    elif konect_kind(grid) and len(table.columns) < 4:
        raise InputError(f"{table.name} is KONECT's, and has no fourth column for times. Read it as a network.")
    else:
        used = list(form.columns or usual_columns(table, [*ranges, weight]))
    timing, ends = used[:-2], used[-2:]
    of_weights = _weight_column(table, weight, form, used)
    filters = {spare_column(table, name, used): wanted for name, wanted in ranges.items()}
    spans = spans_in(table, timing, ends, stamps, columns is None)
    directed = _direction(directed, form, table, ends, spans)
    taken = [*used, of_weights, form.changes, *filters]
    note_unused(table, taken, columns is None and len(timing) == 1, weight == "auto", keep is None)

    labelled = with_sides(table) if konect_kind(grid) == "bip" else table
    nodes, tails, heads = nodes_in(labelled, ends[0], ends[1], form.ignore if ignore is None else ignore)
    rows = (tails >= 0) & (heads >= 0)
    for column, wanted in filters.items():
        rows &= rows_kept(table, column, wanted)
    if not (chosen := int(rows.sum())):
        raise InputError(f"{table.name}: no row is left as a contact. Check {named('keep', 'ignore')}.")
    if len(alone := np.flatnonzero(rows & (tails == heads))):
        warn(f"{table.place(alone[0])}: dropped {counted(len(alone), 'contact')} of a person with themself.")
        rows[alone] = False

    scale = stamps.unit or unit_of(table, timing[0]) or 1
    began, zero = time_zero(origin, stamps, spans, scale, table.name)
    pairs, starts, stops = np.column_stack([tails, heads]), spans.starts, spans.ends
    if form.changes is not None and len(timing) == 1:
        keys = (pairs if directed else np.sort(pairs, axis=1)) @ np.array([len(nodes), 1])
        starts, stops, rows = between_changes(table, form.changes, starts, keys, rows)
    seconds = recording_length(until, stamps, spans, scale, began, zero, table.name)
    starts, stops = _closed_at(table, starts - began, stops - began, seconds, rows & (until is None))
    date = zero.at(zero.seconds[0]) if zero and zero.dated else None
    own = began if origin is None else None
    contacts = Contacts(nodes, pairs, starts, stops, seconds, time_unit, origin=own, date=date, directed=directed)
    contacts = contacts if rows.all() else contacts._only(rows)

    listed = table if of_weights is None or rows.all() else table.with_rows(np.flatnonzero(rows))
    lengths = (contacts.ends - contacts.starts) / SECONDS[time_unit]
    weights, source = weights_in(listed, of_weights, weight_is, lengths)
    contacts = without_mirrors(replace(contacts, weights=weights), listed)
    contacts = contacts if until is None else contacts.between(0, contacts.duration)
    dropped = len(rows) - chosen
    remarks = [
        f"{spans.each:g} s each" if spans.each else "",
        source,
        f"{counted(dropped, 'row')} left out" * bool(dropped),
    ]
    return replace(contacts, description=_described(contacts, table, used, form, remarks))


def unweighted(aggregate: nx.Graph) -> nx.Graph:
    nx.set_edge_attributes(aggregate, 1.0, "weight")
    aggregate.graph["description"] = aggregate.graph["description"].partition("; ")[0] + "; no weights"
    return aggregate


def clock_of(networks: Iterable[nx.Graph | Contacts]) -> dict[str, Any]:
    """The `origin` and `time_unit` of observations, as far as recordings or their aggregates agree on them."""
    clocks = [each.clock if isinstance(each, Contacts) else each.graph for each in networks]
    found = {
        name: {clock.get(key) for clock in clocks} - {None}
        for name, key in (("origin", "date"), ("time_unit", "time_unit"))
    }
    return {name: values.pop() for name, values in found.items() if len(values) == 1}


def _direction(directed: Any, form: Form, table: Table, ends: list[int], spans: Spans) -> bool:
    if directed is None and form.directed is None:
        note_direction(table, ends, spans.moments is not None and spans.moments.whole_days)
    return bool(form.directed if directed is None else directed)


def _weight_column(table: Table, weight: Any, form: Form, used: list[int]) -> int | None:
    if weight is None or weight == "auto":
        return None if weight is None or form.weight in used else form.weight
    if (column := spare_column(table, weight, used)) in used:
        raise InputError(f"{table.name}: {table.title(column)} holds times or nodes, and not the weight. Name another.")
    return column


def _closed_at(table: Table, starts: Floats, ends: Floats, seconds: float, rows: Mask) -> tuple[Floats, Floats]:
    """Open contacts begin and end with the recording. Of the `rows`, none should be left without a length."""
    if len(late := np.flatnonzero(np.isinf(ends) & (starts == seconds) & rows)):
        warn(
            f"{table.place(late[0])}: the recording ends just as this contact begins, so nothing can happen in it. "
            f"Give a later end with {argument(until_argument())}."
        )
    return starts.clip(min=0), np.where(np.isinf(ends), np.maximum(starts, seconds), ends)


def _described(contacts: Contacts, table: Table, used: list[int], form: Form, remarks: list[str]) -> str:
    *timing, first, second = map(table.title, used)
    date = f" from {contacts.date}" if contacts.date else ""
    parts = [
        form.name and f"in the form of {form.name}",
        f"timed by {' and '.join(timing)}",
        f"from {first} to {second}" if contacts.directed else f"between {first} and {second}",
        *remarks,
    ]
    meaning = "the share of that time in contact" if contacts.weights is None else "the pair's mean over that time"
    return (
        f"{counted(len(contacts), 'contact')} over {contacts.duration:.4g} {contacts.time_unit}s{date}, "
        f"{', '.join(filter(None, parts))}; a weight is {meaning}"
    )
