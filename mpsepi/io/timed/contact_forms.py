"""Published forms of contact lists, whose header says more than which column is which."""

import re
from collections.abc import Hashable
from typing import NamedTuple

from mpsepi.io.networks.contact_signs import konect_kind
from mpsepi.io.tables.cells import texts_in
from mpsepi.io.tables.dates import is_date
from mpsepi.io.tables.grid import Grid
from mpsepi.io.tables.header import name_key
from mpsepi.io.tables.layout import number_in
from mpsepi.io.tables.table import Table

ADDITIONS = ("1", "+1", "+", "add", "added", "addition", "up", "connect", "start", "begin", "on")
REMOVALS = ("-1", "-", "remove", "removed", "removal", "delete", "deleted", "down", "disconnect", "end", "stop", "off")
_CHANGE_NAMES = ("action", "event", "change", "op", "operation")


class Form(NamedTuple):
    """What holds unless an argument says otherwise."""

    name: str = ""
    columns: tuple[int, ...] | None = None
    directed: bool | None = None
    weight: int | None = None
    changes: int | None = None  # The column that says whether a row adds its edge or removes it.
    ignore: tuple[Hashable, ...] | None = None
    resolution: float | None = None
    in_steps: bool = False  # Each is one unit of the model's time.
    from_zero: bool = False  # A step begins at its number, and time 0 is step 0.
    end_included: bool = False


def form_of(grid: Grid, table: Table) -> Form:
    keys = [name_key(title) for title in table.header or ()]

    def has(*names: str) -> bool:
        return set(names) <= set(keys)

    def is_multiple(name: str, step: int) -> bool:
        return all(number_in(cell) % step == 0 for cell in table.columns[keys.index(name)][:100])

    if kind := konect_kind(grid):
        return _konect(table, kind, " ".join(grid.comments[0][1]))
    if has("i", "j", "t", "lambda") and is_multiple("t", 1):
        return Form("sib", directed=True, weight=keys.index("lambda"), in_steps=True, from_zero=True)
    if has("source", "destination", "t") and is_date(table.columns[keys.index("t")][0]):
        return Form("EpiContactTrace", directed=True)
    if has("start", "stop") and (has("head", "tail") or has("index", "partner")) and is_multiple("start", 1):
        return Form("EpiModel", in_steps=True, end_included=True)
    if has("onset", "terminus", "tail", "head"):
        return Form("networkDynamic")
    if has("timestamp", "usera", "userb", "rssi") and is_multiple("timestamp", 300):
        return Form("Copenhagen", ignore=(-1, -2), resolution=300)  # An empty scan, and a device from outside.
    if table.header is None and len(table.columns) == 4 and table.columns[2][0] in ("+", "-"):
        return Form(columns=(3, 0, 1), changes=2)
    named = (k for k, key in enumerate(keys) if key in _CHANGE_NAMES)
    return Form(changes=next((k for k in named if _holds_changes(table, k)), None))


def _konect(table: Table, kind: str, first_line: str) -> Form:
    """Its third column holds what the second word of its first line says."""
    form = Form("KONECT", directed=kind == "asym")
    if len(table.columns) != 4:
        return form
    form = form._replace(columns=(3, 0, 1))
    if "dynamic" in first_line:
        return form._replace(changes=2)
    weighted = re.search("positive|posweighted", first_line) and texts_in(table.columns[2]) != {"1"}
    return form._replace(weight=2 if weighted else None)


def _holds_changes(table: Table, column: int) -> bool:
    words = {text.casefold() for text in texts_in(table.columns[column])}
    return not (words.isdisjoint(ADDITIONS) or words.isdisjoint(REMOVALS))
