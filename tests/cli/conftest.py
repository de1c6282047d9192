import shlex

import networkx as nx
import pandas as pd
import pytest

from mpsepi.cli.app import main

GRAPH = nx.Graph([(1, 2, {"weight": 2}), (2, 7, {"weight": 0.5}), (7, 9, {"weight": 1}), (9, 1, {"weight": 1})])


@pytest.fixture
def mpsepi(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    nx.write_weighted_edgelist(GRAPH, "net.csv", delimiter=",")
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def table(path="results/marginals.csv"):
    return pd.read_csv(path, keep_default_na=False).set_index(["time", "node", "compartment"]).probability
