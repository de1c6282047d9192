"""Tables with a row for each node."""

import os
from typing import Any

import pandas as pd

from mpsepi.errors import InputError, show
from mpsepi.io.layout import NUMBER
from mpsepi.io.table import INTEGER, MISSING, Column, Table, plain_label, read_table

NODE_NAMES = ("node", "id", "nodeid", "person", "personid", "individual", "participant", "vertex", "name", "label")


def read_nodes(
    path: str | os.PathLike[str], node: Column | None = None, *, header: bool | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """A row of attributes for each node, indexed by its label. An empty cell is missing.

    A column of numbers is read as numbers, and any other as text. One without a name is called by its position.

    Args:
        node: The name, or the position from 1, of the labels' column. By default, a usual name or the first.
        header, encoding: As in `read_contacts`.
    """
    table = read_table(path, header=header, encoding=encoding, named=(node,), usual=NODE_NAMES)
    key = (table.find(NODE_NAMES) or 0) if node is None else table.column(node)
    if node is None and not key and table.header and not table.header[0] and table.columns[0][0] in ("0", "1"):
        raise InputError(f"{table.name}: its first column may be nodes or row numbers. Name the nodes' column.")
    nodes, rows, _ = table.labels(key, key)
    if (twice := pd.Index(rows).duplicated()).any():
        row = int(twice.argmax())
        raise InputError(f"{table.place(row)}: node {show(nodes.labels[rows[row]])} has a row already. Remove one.")
    titles = [title or str(number) for number, title in enumerate(table.header or [""] * len(table.columns), 1)]
    if repeated := [title for title in titles if titles.count(title) > 1]:
        raise InputError(f"{table.name} has several columns called {show(repeated[0])}. Rename all but one.")
    columns = {title: _values(table, column) for column, title in enumerate(titles) if column != key}
    return pd.DataFrame(columns, pd.Index(nodes.named(rows), name="node"))


def _values(table: Table, column: int) -> Any:
    """A mark such as NA is missing among numbers, and text among text."""
    cells = table.columns[column]
    filled = [row for row, cell in enumerate(cells) if cell and cell.casefold() not in MISSING]
    if all(INTEGER.fullmatch(cell) and len(cell) < 19 for cell in cells):
        return list(map(int, cells))
    written = [cells[row].replace("\u2212", "-") for row in filled]
    # Codes such as 007 are no numbers.
    if not (
        written and all(NUMBER.fullmatch(cell) and not (cell[0] == "0" and cell[1:2].isdigit()) for cell in written)
    ):
        return [plain_label(cell) or None for cell in cells]
    some = Table(table.name, None, [written], [table.lines[row] for row in filled], table.separator)
    return pd.Series(some.numbers(0, "value", "Correct it."), filled).reindex(range(len(cells))).to_numpy()
