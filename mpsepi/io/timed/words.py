"""Cells that hold a word, such as NA or Inf, in place of a value."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from mpsepi.io.tables.cells import Cells, distinct, taken
from mpsepi.io.tables.labels import plain_label
from mpsepi.io.tables.table import Table

Mask = NDArray[np.bool_]  # By row.


def rows_saying(table: Table, column: int, words: Collection[str]) -> Mask:
    """In any letter case."""
    cells, found = table.columns[column], np.zeros(len(table.lines), dtype=bool)
    rows = np.arange(len(found))
    if isinstance(cells, Cells) and not any(word[:1].isdigit() for word in words):  # Most numbers need no look.
        rows = np.flatnonzero(
            (np.frombuffer(cells.data, np.uint8)[cells.starts] - np.uint8(ord("0")) > 9) | (cells.sizes == 0)
        )
    texts, codes = distinct(taken(cells, rows)) if len(rows) else ([], rows)
    found[rows] = np.array([plain_label(text).casefold() in words for text in texts], dtype=bool)[codes]
    return found
