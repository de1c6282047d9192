"""Tables with a row for each node."""

import itertools
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from mpsepi import limits
from mpsepi.errors import InputError, counted, show, warn, worded
from mpsepi.io.tables.cells import distinct, plain_integers, texts_in
from mpsepi.io.tables.grid import read_grid
from mpsepi.io.tables.labels import INTEGER, MISSING, note_twins, plain_label
from mpsepi.io.tables.layout import NUMBER, number_in, plain_number
from mpsepi.io.tables.source import PathLike, open_source
from mpsepi.io.tables.table import Column, Table, table_of
from mpsepi.machine import few_collections
from mpsepi.model.contacts import Contacts

_SHEETS = ("nodes", "people", "persons", "vertices", "attributes", "participants", "individuals", "metadata")
_MOST_KINDS = 100  # More are free text.
_CODE = re.compile("0[0-9]")
NODE_NAMES = ("node", "id", "nodeid", "person", "personid", "individual", "participant", "vertex", "name", "label")


@few_collections()
def read_nodes(
    path: PathLike,
    node: Column | None = None,
    *,
    header: bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    network: Iterable[Any] | Contacts | None = None,
) -> pd.DataFrame:
    """A row of attributes for each node, indexed by its label. An empty cell is missing.

    A column of numbers is read as numbers, and any other as text. One without a name is called by its position.

    Args:
        node: The name, or the position from 1, of the labels' column. By default, a usual name or the first.
        header: As in `read_network`, and so are `encoding` and `sheet`.
        network: Keep only the nodes of this graph or recording, under its labels: they are matched as written.
    """
    grid = read_grid(open_source(path, sheet, _SHEETS), encoding, _SHEETS)
    table = table_of(grid, header=header, named=(node,), usual=NODE_NAMES)
    key = (table.find(NODE_NAMES) or 0) if node is None else table.column(node)
    which = "the nodes' column" + worded("", flags=" with --nodes-column", keys=" with the key column")
    if node is None and not key and table.header and not table.header[0] and table.columns[0][0] in ("0", "1"):
        raise InputError(f"{table.name}: its first column may be nodes or row numbers. Name {which}.")
    if node is None and not key and table.is_index(0) and (other := _other_labels(table)) is not None:
        warn(f"{table.name}: its first column is read as the nodes. If {table.title(other)} is, name {which}.")
    index = _labels(table, key)
    if not index.is_unique:
        row = int(index.duplicated().argmax())
        raise InputError(f"{table.place(row)}: node {show(index[row])} has a row already. Remove one.")
    titles = [title or str(number) for number, title in enumerate(table.header or [""] * len(table.columns), 1)]
    if repeated := [title for title, count in Counter(titles).items() if count > 1]:
        raise InputError(f"{table.name} has several columns called {show(repeated[0])}. Rename all but one.")
    columns = {title: attribute_values(table, column) for column, title in enumerate(titles) if column != key}
    for column, title in enumerate(titles):
        if isinstance(columns.get(title), list) and len(kinds := distinct(table.columns[column])[0]) < len(index):
            note_twins(kinds[:_MOST_KINDS], table.name, f"values of {table.title(column)}")
    found = pd.DataFrame(columns, index)
    return found if network is None else _rows_for(found, network, table.name)


def _labels(table: Table, column: int) -> pd.Index:
    if len(table.lines) <= limits.MOST_NODES and (values := plain_integers(table.columns[column])) is not None:
        return pd.Index(values, name="node")
    nodes, rows, _ = table.labels(column, column)
    return pd.Index(nodes.named(rows.tolist()), name="node")


def _other_labels(table: Table) -> int | None:
    """Beside integers that may be the row numbers of a filtered table, a column of words that all differ."""
    words = (k for k, cells in enumerate(table.columns) if not NUMBER.fullmatch(cells[0]))
    unique = (k for k in words if len(texts_in(table.columns[k])) == len(table.lines))
    return next(unique, None) if all(map(INTEGER.fullmatch, table.columns[0])) else None


def _rows_for(table: pd.DataFrame, network: Iterable[Any] | Contacts, name: str) -> pd.DataFrame:
    if not isinstance(network, Iterable | Contacts):
        raise InputError(f"network is {show(network)}. Give a graph, timed contacts or a list of labels.")
    by_text = {str(node): node for node in (network.nodes.labels if isinstance(network, Contacts) else network)}
    known = table.index.map(str).isin(by_text)
    if not known.any():
        raise InputError(f"{name} has none of the network's nodes: it begins with {show(table.index[0])}. Check both.")
    if len(others := table.index[~known]):
        warn(f"{name}: ignored {counted(len(others), 'node')} not in the network, such as {others[0]}.")
    return table[known].rename(index=lambda label: by_text[str(label)])


def with_attributes(network: nx.Graph | Contacts, table: pd.DataFrame) -> nx.Graph | Contacts:
    """A graph is changed in place."""
    if isinstance(network, Contacts):
        return network.with_attributes(table)
    rows = table.astype(object).to_dict("index")
    nx.set_node_attributes(network, {x: {k: v for k, v in row.items() if pd.notna(v)} for x, row in rows.items()})
    return network


def attribute_values(table: Table, column: int) -> Any:
    """A mark such as NA is missing among numbers, and text among text."""
    if (integers := plain_integers(table.columns[column])) is not None:
        return integers
    texts, codes = distinct(table.columns[column])
    if all(INTEGER.fullmatch(text) and len(text) < 19 for text in texts):
        return np.array(list(map(int, texts)))[codes]
    is_filled = np.array([text != "" and text.casefold() not in MISSING for text in texts])
    written = map(plain_number, itertools.compress(texts, is_filled))
    # Codes such as 007 are no numbers.
    if not is_filled.any() or not all(NUMBER.fullmatch(text) and not _CODE.match(text) for text in written):
        return np.array([plain_label(text) or None for text in texts], dtype=object)[codes].tolist()
    rows, values = np.flatnonzero(is_filled[codes]), np.full(len(codes), np.nan)
    values[rows] = (table if is_filled.all() else table.with_rows(rows)).numbers(column, "value", "Correct it.")
    return values


def by_kind(rates: Mapping[str, float]) -> dict[Hashable, float]:
    """For `by_attribute`, from kinds as they are written: a table may have read them as text, numbers or booleans."""
    truths = {kind.lower() == "true": rate for kind, rate in rates.items() if kind.lower() in ("true", "false")}
    numbers = {number_in(kind): rate for kind, rate in rates.items() if NUMBER.fullmatch(kind)}
    return {**truths, **numbers, **{plain_label(kind): rate for kind, rate in rates.items()}}  # type: ignore[dict-item]
