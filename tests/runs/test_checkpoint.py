import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import mpsepi as me
from mpsepi.runs import checkpoint
from mpsepi.solvers.control import levels
from mpsepi.solvers.tebd import engine

FORMAT_1 = Path(__file__).parents[1] / "solvers" / "checkpoint_format_1.npz"
SMALL = me.SIR(1, 0.5), nx.cycle_graph(4), {"I": [0]}, [0.5, 1]


def households():
    graph = nx.caveman_graph(4, 3)
    graph.add_edges_from([(a, b) for a in range(12) for b in range(a) if (a * b) % 5 == 1 and a > b + 2], weight=0.01)
    return me.SIS(1, 0.3), graph, {"I": [4]}, [0, 2, 5]


class Killed(BaseException):
    pass


@pytest.fixture
def killing(monkeypatch):
    """Makes a call that ends, without any clean-up, just after the checkpoint's k-th write."""
    write = checkpoint.Checkpoint.write
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_WRITES", 0.0)
    monkeypatch.setattr(checkpoint, "_WORK_A_WRITE", 0.0)

    def call(k, function):
        count = iter(range(1, 10**6))

        def counted(self):
            if next(count) == k:
                write(self)
                raise Killed

        monkeypatch.setattr(checkpoint.Checkpoint, "write", counted)
        try:
            return function()
        except Killed:
            return None

    return call


@pytest.mark.parametrize(
    ("options", "writes"),
    [
        ({"tol": 1e-3}, 17),
        ({"dt": 0.25, "max_bond": 6}, 5),
        ({"dt": 0.25, "max_bond": 6, "truncation": "svd"}, 7),
        ({"tol": 1e-2, "watch": {"all": lambda state: state.exceedance("I", 4)}, "rtol": 0.1}, 23),
        ({"method": "tdvp"}, 5),
        ({"method": "exact"}, 1),
        ({"method": "gillespie", "seed": 1, "tol": 1e-2}, 1),
    ],
)
@pytest.mark.filterwarnings("ignore:A probability came out")
def test_a_run_that_is_stopped_again_and_again_ends_with_the_same_digits(tmp_path, killing, options, writes):
    whole, run, stops = me.evolve(*households(), **options), None, -1
    while run is None:
        stops += 1
        patience = writes if stops < 4 or writes > 1 else 0
        run = killing(patience, lambda: me.evolve(*households(), **options, checkpoint=tmp_path / "run.npz"))
    assert stops > 1 and run.marginals.equals(whole.marginals) and run.error == whole.error
    assert np.array_equal(run.state(2).to_dense(), whole.state(2).to_dense())


def test_two_threads_share_a_checkpoint(tmp_path, killing, monkeypatch):
    whole = me.evolve(*households())
    monkeypatch.setattr(levels.Levels, "threads", lambda *_: 2)
    while (run := killing(29, lambda: me.evolve(*households(), checkpoint=tmp_path / "run"))) is None:
        pass
    assert run.marginals.equals(whole.marginals) and run.error == whole.error


def test_a_finished_run_is_not_computed_again_under_a_new_time_limit(tmp_path, monkeypatch):
    first = me.evolve(*households(), checkpoint=tmp_path / "new" / "run")
    monkeypatch.setattr(engine.TEBDEngine, "step", None)
    again = me.evolve(*households(), checkpoint=tmp_path / "new" / "run", time_limit=50)
    assert again.marginals.equals(first.marginals)
    assert np.array_equal(again.state(5).to_dense(), first.state(5).to_dense())


def test_a_checkpoint_of_format_1_opens(tmp_path, monkeypatch):
    shutil.copy(FORMAT_1, tmp_path / "run.npz")
    monkeypatch.setattr(engine.TEBDEngine, "step", None)
    run = me.evolve(*SMALL, checkpoint=tmp_path / "run.npz")
    assert run.converged and abs(run.marginals - me.evolve(*SMALL, method="exact").marginals).max() <= run.error


@pytest.mark.parametrize(
    "change",
    [
        {"model": me.SIR(1, 0.6)},
        {"graph": nx.path_graph(4)},
        {"initial": {"I": [1]}},
        {"times": [0.5, 2]},
        {"tol": 1e-4},
        {"method": "exact"},
        {"order": [0, 2, 1, 3]},
    ],
)
def test_a_checkpoint_from_other_inputs_is_refused_and_kept(tmp_path, change):
    path = Path(shutil.copy(FORMAT_1, tmp_path))
    with pytest.raises(me.InputError, match="from other inputs"):
        me.evolve(**dict(zip(("model", "graph", "initial", "times"), SMALL, strict=True)) | change, checkpoint=path)
    assert path.read_bytes() == FORMAT_1.read_bytes()


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b"a,b\n1,2\n", lambda b: b[:900] + b"??" + b[902:]]
)
def test_a_file_that_is_no_whole_checkpoint_is_refused_and_kept(tmp_path, damage):
    (path := tmp_path / "run").write_bytes(content := damage(FORMAT_1.read_bytes()))
    with pytest.raises(me.InputError, match="not a checkpoint, or is damaged"):
        me.evolve(*SMALL, checkpoint=path)
    assert path.read_bytes() == content


def test_a_later_format_and_unusable_paths_are_refused(tmp_path):
    about = {"kind": checkpoint.KIND, "format": 2, "fingerprint": "", "method": None}
    np.savez(later := tmp_path / "later.npz", about=json.dumps(about).encode())
    for path, words in (
        (later, "later mpsepi"),
        (later / "run", "cannot be written"),
        (tmp_path, "not a"),
        (3, "is 3"),
    ):
        with pytest.raises(me.InputError, match=words):
            me.evolve(*SMALL, checkpoint=path)


def test_a_full_disk_does_not_end_the_run(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.warns(me.InputWarning, match="No space left"):
        assert me.evolve(*SMALL, checkpoint=tmp_path / "run").converged
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(("stop", "status"), [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130)])
def test_a_command_that_is_killed_resumes_to_the_same_file(tmp_path, stop, status):
    nx.write_edgelist(nx.karate_club_graph(), tmp_path / "club.txt", data=False)
    question = "club.txt --model SIS --tau 0.4 --gamma 1 --infected 0 --times 1,2,4 --tol 2e-4"
    command = [sys.executable, "-m", "mpsepi", "run", *question.split()]
    subprocess.run([*command, "--out", "whole"], cwd=tmp_path, check=True, timeout=600)
    with subprocess.Popen([*command, "--checkpoint", "run.npz"], cwd=tmp_path) as process:
        while not (tmp_path / "run.npz").exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(stop)
        assert process.wait(60) == status
    subprocess.run([*command, "--checkpoint", "run.npz"], cwd=tmp_path, check=True, timeout=600)
    assert (tmp_path / "results" / "marginals.csv").read_bytes() == (tmp_path / "whole" / "marginals.csv").read_bytes()
