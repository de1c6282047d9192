"""From contacts that may repeat and overlap to spells, in each of which one pair has one weight."""

import numpy as np
import pandas as pd

from mpsepi.machine import Floats, Ints


def united(keys: Ints, starts: Floats, ends: Floats) -> tuple[Ints, Floats]:
    """Contacts with one key that overlap or touch become one spell. Gives a row of each, and its span."""
    table = pd.DataFrame({"pair": keys, "start": starts, "end": ends}).sort_values(["pair", "start"])
    covered = table.groupby("pair")["end"].cummax()
    opens = (table["start"] > covered.groupby(table["pair"]).shift(fill_value=-1.0)).to_numpy()
    return table.index.to_numpy()[opens], np.column_stack([table["start"][opens], covered[np.roll(opens, -1)]])


def summed(keys: Ints, starts: Floats, ends: Floats, weights: Floats) -> tuple[Ints, Floats, Floats]:
    """Likewise, where weights add: a spell lasts while their sum stays the same, and above 0."""
    rows = np.tile(np.flatnonzero((weights > 0) & (starts < ends)), 2)
    signs = np.repeat([1, -1], len(rows) // 2)
    times = np.where(signs > 0, starts[rows], ends[rows])
    order = np.lexsort((signs, times, keys[rows]))
    rows, signs, times = rows[order], signs[order], times[order]
    going_on = signs.cumsum()
    # Each sum begins anew when no contact goes on, so that rounding is not carried into later ones.
    levels = pd.Series(signs * weights[rows]).groupby((going_on == signs).cumsum()).cumsum().to_numpy()
    lasting = np.flatnonzero((going_on[:-1] > 0) & (np.diff(times) > 0) & (levels[:-1] > 0))
    rows, begins, stops, levels = rows[lasting], times[lasting], times[lasting + 1], levels[lasting]
    opens = np.ones(len(rows), dtype=bool)
    opens[1:] = (np.diff(keys[rows]) != 0) | (begins[1:] != stops[:-1]) | (np.diff(levels) != 0)
    return rows[opens], np.column_stack([begins[opens], stops[np.roll(opens, -1)]]), levels[opens]
