"""Contacts as rows in Python, and what their weights mean."""

import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from mpsepi.errors import InputError, as_choice, as_number, counted, named, setting, show, warn
from mpsepi.machine import Floats

START_NAMES = ("start", "starttime", "begin", "tstart", "onset")
END_NAMES = ("end", "endtime", "stop", "tend", "terminus")
CHANCE_NAMES = ("lambda", "lambdaij", "chance", "probability", "prob", "p", "transmissionprobability")
_COLUMNS = "Give rows of (start, end, node, node), each perhaps with a weight."
_HIGHEST_CHANCE = 1 - 1e-6


def checked_rows(rows: Any) -> tuple[list[tuple[Any, ...]], str | None]:
    """All have four cells, or all five, and an open end is infinite. With a table's title for the fifth."""
    title = None
    if isinstance(rows, pd.DataFrame):
        table, title = _in_order(rows)
        rows = table.itertuples(index=False, name=None)
    if not isinstance(rows, Iterable) or isinstance(rows, str):
        raise InputError(f"The contacts are {show(rows)}. {_COLUMNS} For a file, use read_contacts.")
    checked = [_checked_row(row, f"Contact {number}, {show(row)}") for number, row in enumerate(rows, 1)]
    if odd := next((number for number, row in enumerate(checked, 1) if len(row) != len(checked[0])), None):
        raise InputError(f"Only one of contact 1 and contact {odd} has a weight. Give every contact one, or none.")
    return checked, title


def are_chances(weight_is: Any, title: str | None) -> bool:
    """`title` is that of the weights' column, in small letters only."""
    if weight_is is None:
        return title in CHANCE_NAMES
    return as_choice(weight_is, named("weight_is"), ("chance", "factor")) == "chance"


def weights_for(chances: Floats, lengths: Floats, place: Callable[[int], str]) -> Floats:
    """Those at which a reaction of rate 1 has these chances to happen within contacts of these lengths."""
    if len(wrong := np.flatnonzero(chances > 1)):
        raise InputError(
            f"{place(wrong[0])}: the chance {chances[wrong[0]]:g} is above 1. Give chances from 0 to 1; or if the "
            f"numbers multiply the rates, say {setting('weight_is', 'factor')}."
        )
    if len(certain := np.flatnonzero(chances == 1)):
        warn(
            f"{place(certain[0])}: no rate makes an infection certain, so the chance 1 is read as {_HIGHEST_CHANCE} in "
            f"{counted(len(certain), 'contact')}."
        )
    hazards = -np.log1p(-np.where(chances == 1, _HIGHEST_CHANCE, chances))
    return np.divide(hazards, lengths, out=np.zeros_like(hazards), where=lengths > 0)


def without_length(count: int) -> str:
    return f"nothing can happen in {counted(count, 'contact')} of length 0. Give each an end after its start."


def _in_order(table: pd.DataFrame) -> tuple[pd.DataFrame, str | None]:
    if not any(isinstance(name, str) for name in table.columns):
        return table, None
    keys = ["".join(filter(str.isalnum, str(name).lower())) for name in table.columns]
    timing = [k for names in (START_NAMES, END_NAMES) for k, key in enumerate(keys) if key in names]
    weights = [k for k, key in enumerate(keys) if key in ("weight", *CHANCE_NAMES) and len(keys) > 4]
    if len(keys) != 4 + len(weights[:1]) or [keys[k] in START_NAMES for k in timing] != [True, False]:
        raise InputError(
            f"The table has the columns {show(list(table))}. Give four: start, end, and the two nodes; and perhaps "
            "a fifth, called weight or chance."
        )
    nodes = [k for k in range(len(keys)) if k not in timing + weights[-1:]]
    return table.iloc[:, timing + nodes + weights[-1:]], keys[weights[-1]] if weights else None


def _checked_row(row: Any, place: str) -> tuple[Any, ...]:
    cells = tuple(row) if isinstance(row, Iterable) and not isinstance(row, str) else ()
    if len(cells) not in (4, 5) or not all(isinstance(label, Hashable) and label == label for label in cells[2:4]):
        raise InputError(f"{place}: this is no contact. {_COLUMNS}")
    start = as_number(cells[0], f"{place}: its start")
    is_open = cells[1] is None or (isinstance(cells[1], float) and cells[1] == math.inf)
    if (end := math.inf if is_open else as_number(cells[1], f"{place}: its end")) < start:
        raise InputError(f"{place}: it ends at {end:g}, before it starts at {start:g}. Correct it.")
    return start, end, *cells[2:4], *(as_number(cell, f"{place}: its weight") for cell in cells[4:])
