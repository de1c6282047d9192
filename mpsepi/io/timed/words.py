"""Cells that hold a word, such as NA or Inf, in place of a value."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from mpsepi.io.tables.cells import distinct
from mpsepi.io.tables.labels import plain_label
from mpsepi.io.tables.table import Table

Mask = NDArray[np.bool_]  # By row.


def rows_saying(table: Table, column: int, words: Collection[str]) -> Mask:
    """In any letter case."""
    texts, codes = distinct(table.columns[column])
    return np.array([plain_label(text).casefold() in words for text in texts])[codes]
