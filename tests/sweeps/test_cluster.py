"""On real worker processes."""

import json
import logging
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import networkx as nx
import numpy as np
import psutil
import pytest
from distributed import LocalCluster

import mpsepi as me
from mpsepi.sweeps import point
from mpsepi.sweeps.local import core_shares
from tests.sweeps.labels import trapped

SCRIPT = Path(__file__).with_name("script.py")
SMALL = {"model": me.SI(1), "initial": {"I": [0]}, "times": 1, "method": "exact"}


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.slow
def test_a_plain_script_survives_a_killed_worker(tmp_path, workers):
    done = subprocess.run(
        [sys.executable, SCRIPT, str(workers)], cwd=tmp_path, capture_output=True, text=True, timeout=300
    )
    assert (done.returncode, done.stderr, done.stdout.count("started")) == (0, "", 1)
    seen = json.loads(done.stdout.splitlines()[-1])
    assert seen["killed_at"] < 0.5 and seen["workers"] >= 2 and seen["left"] == 0
    assert set(seen["listening"]) == {"127.0.0.1"} and len(list((tmp_path / "points").iterdir())) == 6
    if sys.platform == "linux":
        assert sorted(seen["cores"]) == core_shares(sorted(os.sched_getaffinity(0)), workers)
    for source, column in np.ndindex(2, 3):
        exact = me.evolve(me.SIS(1 + column / 2, 1), nx.cycle_graph(6), {"I": [source]}, 2, method="exact")
        assert abs(exact.marginals - np.array(seen["marginals"][source][column])).max() < seen["error"][source][column]


def test_workers_share_out_the_cores_unless_each_has_two():
    assert core_shares([0, 1, 2, 3], 4) == [[0], [1], [2], [3]] and core_shares([4, 5, 6], 2) == [[4, 6], [5]]
    assert core_shares([0, 1], 3) == [[0], [1], [0]] and core_shares([0, 1, 2, 3], 2) == [[0, 1, 2, 3]] * 2


def test_a_worker_of_another_version_computes_nothing():
    assert "Install the same" in point.compute("0.0", b"").message


@pytest.mark.slow
def test_a_point_that_kills_every_worker_fails_alone():
    networks = [nx.path_graph(2), trapped("die"), nx.path_graph(3), trapped("warn"), nx.path_graph(4)]
    before = dict(os.environ)
    with pytest.warns(RuntimeWarning, match="overflow"), pytest.warns(me.AccuracyWarning, match="worker died"):
        found = me.sweep(**SMALL, networks=networks, workers=1)
    assert found.failed.values.tolist() == [False, True, False, False, False] and dict(os.environ) == before


@pytest.mark.slow
def test_workers_that_cannot_start_are_reported(tmp_path, monkeypatch):
    (tmp_path / "distributed.py").write_text("raise ImportError('a broken installation')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.warns(me.AccuracyWarning, match="do not start: ImportError: a broken installation"):
        assert me.sweep(**SMALL, networks=[nx.path_graph(2)]).failed.all()


@pytest.mark.slow
def test_a_scheduler_that_does_not_answer_is_bad_input(tmp_path, monkeypatch):
    monkeypatch.setattr("mpsepi.system.dask._SECONDS_TO_CONNECT", 1)
    with socket.socket() as ours, pytest.raises(me.InputError, match="No Dask scheduler answers"):
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        me.sweep(**SMALL, networks=[nx.path_graph(2)], scheduler=address, store=tmp_path / "points")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_losing_the_scheduler_keeps_the_finished_points(monkeypatch):
    monkeypatch.setattr("mpsepi.system.dask._SECONDS_TO_CONNECT", 3)
    ours = {"host": "127.0.0.1", "protocol": "tcp", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(
            n_workers=1, processes=False, dashboard_address=None, silence_logs=logging.CRITICAL, **ours
        ) as own,
        pytest.warns(me.AccuracyWarning, match="failed"),
    ):
        found = me.sweep(
            **SMALL,
            graph=nx.path_graph(2),
            parameters={"tau": np.linspace(1, 2, 100)},
            scheduler=own.scheduler_address,
            progress=lambda now: now.fraction == 0.02 and own.close(),
        )
    assert found.converged.sum() >= 2 and found.failed.sum() > 50 and (found.converged != found.failed).all()
    assert "connection" in found.failure[-1].item()


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_stopped_command_leaves_no_worker_and_keeps_its_points(tmp_path, name):
    nx.write_edgelist(nx.cycle_graph(30), tmp_path / "net.txt", data=False)
    (scratch := tmp_path / "scratch").mkdir()
    flags = "--model SIS --tau 100 --vary gamma=1e4,50 --infected 0 --times 500 --method gillespie --runs 1e5 --tol 0.1"
    with subprocess.Popen(
        [sys.executable, "-m", "mpsepi", "sweep", "net.txt", *flags.split(), "--workers", "2"],
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(scratch)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            deadline = time.monotonic() + 120
            while not list(tmp_path.glob("results/points/*.npz")):
                assert time.monotonic() < deadline and process.poll() is None
                time.sleep(0.1)
            workers = psutil.Process(process.pid).children()
            process.send_signal(getattr(signal, name))
            out, err = process.communicate(timeout=30)
        finally:
            process.kill()
    alive = psutil.wait_procs(workers, timeout=10)[1]
    assert len(workers) == 2 and all(worker.status() == psutil.STATUS_ZOMBIE for worker in alive)
    assert [path.suffix for path in (tmp_path / "results").rglob("*") if path.is_file()] == [".npz"]
    if name != "SIGKILL":
        assert process.returncode == {"SIGINT": 130, "SIGTERM": -signal.SIGTERM}[name]
        assert "goes on from them" in out and "Traceback" not in err
        assert not list(scratch.iterdir())
