"""Which rows of a contact list are contacts: the ranges to `keep`, and the labels to `ignore`."""

import math
import numbers
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from mpsepi.errors import InputError, counted, named, show, suggestion, warn, worded
from mpsepi.io.tables.cells import distinct, end_to_end, taken, texts_in
from mpsepi.io.tables.labels import MISSING, plain_label
from mpsepi.io.tables.people import refuse_failed_formulas
from mpsepi.io.tables.table import Column, Table
from mpsepi.io.timed.words import Mask, rows_saying
from mpsepi.machine import Ints
from mpsepi.model.labels import Nodes

Keep = Mapping[Column, Any] | None


def checked_keep(keep: Any) -> dict[Column, Any]:
    if not isinstance(keep, Mapping | None):
        raise InputError(f"{named('keep')} is {show(keep)}. Give each column's range, as in {keeping('distance')}.")
    return dict(keep or {})


def keeping(column: Column) -> str:
    return worded(
        f"keep={{{show(column)}: (low, high)}}",
        flags=f"--keep {show(f'{column}=LOW..HIGH') if ' ' in str(column) else f'{column}=LOW..HIGH'}",
        keys=f"keep = {{ {show(column)} = [low, high] }}",
    )


def rows_kept(table: Table, column: int, wanted: Any) -> Mask:
    """Two numbers are a range with both ends included, and None leaves one open. Anything else lists values."""
    if isinstance(wanted, list | tuple) and len(wanted) == 2 and all(map(_is_limit, wanted)):
        low, high = (far if given is None else given for given, far in zip(wanted, (-math.inf, math.inf), strict=True))
        if not low <= high:
            raise InputError(f"The range to keep in {table.title(column)} is {show(wanted)}. Give the lower end first.")
        return _within(table, column, low, high)
    values = [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else list(wanted)
    words, present = [plain_label(str(value)).casefold() for value in values], texts_in(table.columns[column])
    if absent := sorted(set(words) - {plain_label(text).casefold() for text in present}):
        near = suggestion(absent[0], sorted(present)[:1000])
        warn(f"{table.name}: no row has {show(absent[0])} in {table.title(column)}, so it keeps none.{near}")
    return rows_saying(table, column, words)


def _is_limit(value: Any) -> bool:
    return value is None or (isinstance(value, numbers.Real) and not isinstance(value, bool))


def _within(table: Table, column: int, low: float, high: float) -> Mask:
    remedy = f"Correct it, or give {named('keep')} another column."
    try:
        values = table.numbers(column, "value", remedy)
    except InputError:
        if not (blank := rows_saying(table, column, ("", *MISSING))).any() or blank.all():
            raise
        values = np.full(len(blank), math.nan)
        values[~blank] = table.with_rows(np.flatnonzero(~blank)).numbers(column, "value", remedy)
        rows = counted(int(blank.sum()), "row")
        warn(f"{table.place(int(blank.argmax()))}: dropped {rows} without a number in {table.title(column)}.")
    return (low <= values) & (values <= high)


def nodes_in(table: Table, first: int, second: int, ignore: Any) -> tuple[Nodes, Ints, Ints]:
    """As `Table.labels`, with the number −1 for each label to `ignore`. The other one in its row stays a node."""
    given = (
        [] if ignore is None else ignore if isinstance(ignore, Iterable) and not isinstance(ignore, str) else [ignore]
    )
    texts = {plain_label(str(label)) for label in given}
    nodes, tails, heads = _labels_but(table, first, second, texts) if texts else table.labels(first, second)
    if ignore is None:
        _note_codes(table, nodes.labels)
    for column in (first, second) if isinstance(nodes.labels[0], str) else ():
        refuse_failed_formulas(table, column, {text.casefold() for text in texts})
    return nodes, tails, heads


def _labels_but(table: Table, first: int, second: int, texts: set[str]) -> tuple[Nodes, Ints, Ints]:
    cells, count = end_to_end([table.columns[first], table.columns[second]]), len(table.lines)
    written, codes = distinct(cells)
    written = list(map(plain_label, written))
    # A code need not occur in every file, but a label that does not is likely mistyped.
    if absent := sorted(text for text in texts - set(written) if not text.startswith("-")):
        warn(f"{table.name} has no node {show(absent[0])} to ignore.{suggestion(absent[0], written[:10_000])}")
    if "" in written and "" not in texts:
        table.labels(first, second)  # It names the line.
    by_row = np.arange(2 * count).reshape(2, count).T.ravel()
    if not len(used := by_row[~np.array([text in texts for text in written])[codes[by_row]]]):
        raise InputError(f"{table.name} has no node besides those of {named('ignore')}. Name fewer.")
    nodes, found, _ = Table(table.name, None, [taken(cells, used)], range(len(used)), table.separator).labels(0, 0)
    numbers = np.full(2 * count, -1)
    numbers[used] = found
    return nodes, numbers[:count], numbers[count:]


def _note_codes(table: Table, labels: tuple[Hashable, ...]) -> None:
    codes = [label for label in labels[:4] if isinstance(label, int) and label < 0]
    if 0 < len(codes) < min(4, len(labels)):
        listed = worded(f"ignore={codes}", flags=f"--ignore={','.join(map(str, codes))}", keys=f"ignore = {codes}")
        warn(f"{table.name}: {codes[-1]} is read as a node. If it stands for nobody or for anybody, say {listed}.")
