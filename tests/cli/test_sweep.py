import json
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import mpsepi as me
from tests.cli.conftest import GRAPH

SIR = "--model SIR --gamma 0.4 --times 1,2 --method exact"


def test_a_sweep_writes_tables_and_goes_on_from_its_points(mpsepi, scheduler):
    line = f"sweep net.csv {SIR} --sources 7,1 --scheduler {scheduler} --vary tau=0.5"
    assert mpsepi(line)[::2] == (0, "")
    status, out, err = mpsepi(f"{line},0.8")
    assert (status, err) == (0, "") and "4 points: 4 converged, 0 failed; 2 reused" in out
    table = pd.read_csv("results/marginals.csv").set_index(["source", "tau", "time", "node", "compartment"])
    run = me.evolve(me.SIR(0.8, 0.4), GRAPH, {"I": [1]}, [1, 2], method="exact")
    assert np.allclose(table.probability.sort_index()[1, 0.8].sub(run.marginals.to_series()), 0)
    assert np.allclose(pd.read_csv("results/counts.csv").expected_count[-6:], run.marginals.sum("node").values.ravel())
    assert pd.read_csv("results/points.csv").reused.tolist() == [True, False, True, False]
    summary = json.loads(Path("results/summary.json").read_text())
    assert summary["converged"] and summary["grid"] == {"source": [7, 1], "tau": [0.5, 0.8]}
    assert list(summary["sha256"]) == ["counts.csv", "marginals.csv", "points.csv"]


def test_a_failed_point_gives_status_3_and_text_stays_text(mpsepi, scheduler):
    Path("=text.csv").write_text('7,=1+1\n=1+1,"a,b"\n')
    nx.write_edgelist(nx.path_graph(60), "long.txt", data=False)
    status, out, err = mpsepi(f"sweep net.csv =text.csv long.txt {SIR} --tau 1 --infected 7 --scheduler {scheduler}")
    assert status == 3 and "FAILED" in out and "1 of 3 points failed" in err
    table, points = (pd.read_csv(f"results/{name}.csv", dtype={"node": str}) for name in ("marginals", "points"))
    assert set(table.node[table.network == "'=text.csv"]) == {"7", "'=1+1", "a,b"}
    assert (table.probability.isna() == (table.network == "long.txt")).all() and len(table) == 6 * (4 + 3 + 60)
    assert points.failed.tolist() == [False, False, True] and "configurations" in points.failure[2]
    assert json.loads(Path("results/summary.json").read_text())["error"] is None

    assert mpsepi(f"sweep =text.csv {SIR} --tau 1 --sources all --chance R=0.5 --scheduler {scheduler}")[0] == 0
    assert pd.read_csv("results/points.csv").source.tolist() == ["7", "'=1+1", "a,b"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--tau 1 --infected 7", "Nothing is varied"),
        ("--tau 1 --infected 7 --vary beta=1", 'no rate "beta"'),
        ("--tau 1 --infected 7 --vary tau=1,2", "given twice"),
        ("--infected 7 --vary tau=", "empty"),
        ("--infected 7 --vary tau=1,x", '"x"'),
        ("--infected 7 --vary 1,2", "--vary tau=0.1,0.2"),
        ("--vary tau=1,2", "Say where"),
        ("--tau 1 --sources 7,8", "Node 8 is not"),
        ("--tau 1 --sources 7,7", "each node once"),
        ("--tau 1 --sources 7 --infected 1", "Leave out --infected"),
        ("--tau 1 --sources 7,9 --start R=9", "At source 9"),
        ("--tau 1 --sources 7 --workers 0", "workers is 0"),
    ],
)
def test_bad_flags_write_nothing(mpsepi, no_cluster, flags, message):
    status, _, err = mpsepi(f"sweep net.csv {SIR} {flags}")
    assert status == 2 and message in err and not Path("results").exists()


def test_an_interrupted_sweep_says_where_its_points_are(mpsepi, monkeypatch):
    def interrupted(store, **_):
        store.mkdir(parents=True)
        raise KeyboardInterrupt

    monkeypatch.setattr("mpsepi.cli.sweep.sweep", interrupted)
    status, out, _ = mpsepi("sweep net.csv --model SI --vary tau=1,2 --infected 7 --times 1")
    assert status == 130 and "The finished points are in results" in out
