"""The time to read 100,000 and 1,000,000 rows, beside pandas and networkx, which are told the layout."""

import gc
import sys
import tempfile
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd

import mpsepi as me
from mpsepi.io.tables.grid import read_grid
from mpsepi.io.tables.source import open_source
from mpsepi.io.tables.table import table_of
from tests.benchmarks.tables import head, row, span, timed, times

SIZES = 100_000, 1_000_000
EUROPEAN = {"sep": ";", "decimal": ","}


def edges(rows, prefix=None):
    """Five edges for each node, and none twice."""
    random, tails = np.random.default_rng(0), np.arange(rows) // 5
    labels = random.permutation(rows // 5 + 5)
    table = pd.DataFrame({"source": labels[tails], "target": labels[tails + 1 + np.arange(rows) % 5]})
    return (table if prefix is None else prefix + table.astype(str)).assign(weight=random.random(rows).round(4))


def contacts(rows, dated):
    pairs, seconds = np.random.default_rng(0).integers(0, 500, (2, rows)), 20 * (np.arange(rows) // 4)
    times = pd.to_datetime(seconds + 1_700_000_000, unit="s") if dated else seconds
    return pd.DataFrame({"time": times, "i": pairs[0], "j": 500 + pairs[1]})


def swabs(rows):
    return pd.DataFrame({"time": np.arange(rows) % 30, "node": np.arange(rows), "result": ["pos", "neg"] * (rows // 2)})


def onsets(rows):
    days = np.datetime_as_string(np.datetime64("2024-03-01") + np.arange(rows) % 90)
    return pd.DataFrame({"id": np.arange(rows), "onset": np.where(np.arange(rows) % 3, days, "")})


def read_onsets(path):
    return me.read_line_list(path, {"onset": "E -> I"}, unlisted="unobserved", origin="2024-03-01", until="2024-06-01")


def columns_of_edges(path):
    """The labels and weights that `read_network` makes its graph of."""
    table = table_of(read_grid(open_source(path), None, ()), header=None)
    return table.labels(0, 1), table.weights(2, "")


def as_graph(table):
    return nx.from_pandas_edgelist(table, edge_attr="weight")


def csv_of(make, **style):
    return lambda rows, path: make(rows).to_csv(path, index=False, **style)


# The file's name, how to write it, our reader, and the rival.
CASES = {
    "Edges, CSV": ("a.csv", csv_of(edges), me.read_network, lambda path: as_graph(pd.read_csv(path))),
    "Edges, CSV, as arrays before the graph is made": ("a.csv", csv_of(edges), columns_of_edges, pd.read_csv),
    "Edges with names and decimal commas, gzipped": (
        "b.csv.gz",
        csv_of(lambda rows: edges(rows, "María "), **EUROPEAN),
        me.read_network,
        lambda path: as_graph(pd.read_csv(path, **EUROPEAN)),
    ),
    "Contacts in seconds": ("c.csv", csv_of(lambda rows: contacts(rows, False)), me.read_contacts, pd.read_csv),
    "Contacts with dates": (
        "d.csv",
        csv_of(lambda rows: contacts(rows, True)),
        me.read_contacts,
        lambda path: pd.read_csv(path, parse_dates=["time"]),
    ),
    "Nodes": ("e.csv", csv_of(swabs), me.read_nodes, pd.read_csv),
    "Observations": ("f.csv", csv_of(swabs), me.read_observations, pd.read_csv),
    "Line list": ("i.csv", csv_of(onsets), read_onsets, lambda path: pd.read_csv(path, parse_dates=["onset"])),
    "Edges, GraphML": (
        "g.graphml",
        lambda rows, path: nx.write_graphml(as_graph(edges(rows)), path),
        me.read_network,
        nx.read_graphml,
    ),
    "Edges, Excel": (
        "h.xlsx",
        lambda rows, path: edges(rows).to_excel(path, index=False),
        me.read_network,
        lambda path: as_graph(pd.read_excel(path)),
    ),
}


def seconds(read, path):
    """The best of three, or of as many as fit into five seconds."""
    taken = []
    while len(taken) < 3 and sum(taken) < 5:
        gc.collect()
        taken.append(timed(lambda: read(path))[1])
    return min(taken)


if __name__ == "__main__":
    warnings.simplefilter("error", me.InputWarning)
    head("file", "100,000 rows", "1,000,000 rows", "growth", "the rival's growth", "time over the rival's")
    with tempfile.TemporaryDirectory() as folder:
        for title, (name, write, ours, rival) in list(CASES.items())[: None if "--long" in sys.argv else -2]:
            found = []
            for rows in SIZES:
                write(rows, path := Path(folder, name))
                found.append((seconds(ours, path), seconds(rival, path)))
            (few, their_few), (many, their_many) = found
            row(title, span(few), span(many), *map(times, (many / few, their_many / their_few, many / their_many)))
