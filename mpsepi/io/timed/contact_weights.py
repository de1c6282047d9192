"""The weight of each contact in a list."""

import numpy as np
import pandas as pd

from mpsepi.errors import InputError, counted, named, warn, worded
from mpsepi.io.tables.header import name_key
from mpsepi.io.tables.table import Table
from mpsepi.io.tables.wording import argument, switched_on
from mpsepi.machine import Floats, Ints
from mpsepi.model.contact_rows import are_chances, weights_for
from mpsepi.model.contacts import Contacts


def or_no_weights() -> str:
    """In the command and in a scenario, that would also take away an aggregate's shares of time."""
    return worded(", or give weight=None", flags="", keys="")


def weights_in(table: Table, column: int | None, kind: str | None, lengths: Floats) -> tuple[Floats | None, str]:
    """With a phrase that says how they were read. `lengths` are those of the contacts, in the model's unit."""
    title = name_key(table.header[column]) if table.header and column is not None else None
    chances = are_chances(kind, title)
    if column is None:
        if kind is not None:
            raise InputError(f"{named('weight_is')} needs a column of weights. Name one with {argument('weight')}.")
        return None, ""
    values = table.weights(column, f"Correct it{or_no_weights()}.")
    if chances:
        return weights_for(values, lengths, table.place), f"chances from {table.title(column)}"
    return values, f"weights from {table.title(column)}"


def without_mirrors(contacts: Contacts, table: Table) -> Contacts:
    """Weights add, but an undirected list that has every contact both ways alike has each once."""
    if contacts.weights is None:
        return contacts
    tails, heads = contacts.pairs.T
    ends = (tails, heads) if contacts.directed else (np.minimum(tails, heads), np.maximum(tails, heads))
    keys, forward = _hashed(ends[0] * len(contacts.nodes) + ends[1], contacts.starts), tails < heads
    if not contacts.directed and 2 * forward.sum() == len(forward):
        whole = _hashed(_hashed(keys, contacts.ends), contacts.weights)
        if np.array_equal(np.sort(whole[forward]), np.sort(whole[~forward])):
            return contacts._only(forward)
    if not np.diff(np.sort(keys)).all():
        repeats = np.flatnonzero(pd.Series(keys).duplicated())
        other = "" if contacts.directed else f" If each acts one way, say {switched_on('directed')}."
        warn(
            f"{table.place(repeats[0])}: the pair and the time of an earlier row come again, in "
            f"{counted(len(repeats), 'row')}. Their weights add.{other}"
        )
    return contacts


def _hashed(keys: Ints, values: Floats) -> Ints:
    return np.asarray(pd.util.hash_array(keys.view(np.uint64) ^ pd.util.hash_array(values)).view(np.int64))
