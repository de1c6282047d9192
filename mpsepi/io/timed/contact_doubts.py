"""Warnings that a contact list says more than was read."""

from collections.abc import Collection

from mpsepi.errors import show, warn, worded
from mpsepi.io.networks.contact_signs import looks_like_intervals
from mpsepi.io.tables.header import name_key, unitless_key
from mpsepi.io.tables.layout import NUMBER
from mpsepi.io.tables.people import words_of
from mpsepi.io.tables.table import Table
from mpsepi.io.tables.wording import argument, switched_on
from mpsepi.io.timed.contact_columns import DURATIONS, ENDS, STARTS, is_untitled
from mpsepi.io.timed.contact_filters import keeping
from mpsepi.io.timed.contact_weights import or_no_weights
from mpsepi.model.contact_rows import CHANCE_NAMES

_SAMPLE = 1000
_WEIGHT_NAMES = ("w", "n", "value", "size", "number", "volume", "quantity", "beta", "rate", *CHANCE_NAMES)
_WEIGHT_WORDS = {
    "weight",
    "weights",
    "strength",
    "intensity",
    "count",
    "animals",
    "probability",
    "prob",
    "risk",
    "dose",
}
_NEARNESS = {"distance", "dist", "proximity", "rssi", "signal", "attenuation", "metres", "meters", "dbm"}
_LENGTHS = (*DURATIONS, "minutes", "hours", "seconds")
_RECEIVERS = ("destination", "dest", "dst", "receiver", "recipient", "infectee", "callee", "buyer")


def note_direction(table: Table, ends: list[int], whole_days: bool) -> None:
    """Most lists headed "from, to" or "source, target" go both ways. With dates alone, they tend to be movements."""
    if table.header is None:
        return
    words, signs = words_of(table.header[ends[1]]), []
    if not words.isdisjoint(_RECEIVERS) or (whole_days and words & {"to", "target"}):
        signs.append(f"{table.title(ends[0])} and {table.title(ends[1])} suggest a direction")
    for column, title in enumerate(table.header):
        cells = {cell.casefold() for cell in table.columns[column][:_SAMPLE]}
        if name_key(title) in ("directed", "direction") or (name_key(title) == "type" and "directed" in cells):
            signs.append(f"{table.title(column)} is not used")
    if signs:
        both = worded("directed=False", flags="--undirected", keys="directed = false")
        warn(
            f"{table.name}: {signs[0]}, and every contact is read as acting both ways. If only the first node acts on "
            f"the second, say {switched_on('directed')}; or else {both}."
        )


def note_unused(table: Table, taken: Collection[int | None], lengths: bool, weights: bool, ranges: bool) -> None:
    """Of each kind of column that the user has said nothing about."""
    spare = [k for k in range(len(table.columns)) if k not in taken]
    if table.header is None or is_untitled(table):
        if weights and ranges and (column := _untitled_numbers(table, spare, taken)) is not None:
            warn(
                f"{table.name}: the numbers in column {column + 1} are not used. If they are distances, say "
                f"{keeping(column + 1)}; if weights, name the column with {argument('weight')}{or_no_weights()}."
            )
        return
    for column, title in ((k, table.header[k]) for k in spare):
        key, words, unused = unitless_key(title), words_of(title), f"{table.name}: {table.title(column)} is not used"
        if lengths and key in (*_LENGTHS, *STARTS, *ENDS):
            form = "time, duration" if key in _LENGTHS else "start, end"
            rename = ' Call it "duration (unit)" first.' * (key in _LENGTHS and key not in DURATIONS)
            warn(
                f"{unused}. Every row counts as one contact of {worded('`resolution`', flags='--resolution')} seconds. "
                f"To use it, give {form}, node, node as {argument('columns')}.{rename}"
            )
        elif not any(map(NUMBER.fullmatch, table.columns[column][:_SAMPLE])):
            continue
        elif ranges and not words.isdisjoint(_NEARNESS):
            every = worded("keep={}", flags="--keep all", keys="keep = {}")
            warn(f"{unused}, so every row is a contact. Choose some with {keeping(title)}, or say {every}.")
        elif weights and (key in _WEIGHT_NAMES or not words.isdisjoint(_WEIGHT_WORDS)):
            option = worded(f"weight={show(title)}", flags=f"--weight {show(title)}", keys=f"weight = {show(title)}")
            warn(f"{unused}, so all contacts count alike. To weight them, say {option}{or_no_weights()}.")


def _untitled_numbers(table: Table, spare: list[int], taken: Collection[int | None]) -> int | None:
    """One that varies, and not only with the node of another column, as SocioPatterns' classes do."""
    for column in spare:
        cells = table.columns[column][:_SAMPLE]
        if len(set(cells)) < 2 or not all(map(NUMBER.fullmatch, cells)):
            continue
        others = (table.columns[k][:_SAMPLE] for k in taken if k is not None and len(spare) > 1)
        if not any(len(set(zip(other, cells, strict=True))) == len(set(other)) for other in others):
            return None if looks_like_intervals(table) else column  # Which has a warning of its own.
    return None
