import json
import subprocess
import sys
from pathlib import Path

import networkx as nx
import psutil
import pytest

import mpsepi as me
from mpsepi.system import resources

SMALL = ("mps", "exact", "gillespie", "pair", "mean-field", "infer", "stationary", "final_size")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")


def limited(flag, room, *calls):
    command = [sys.executable, "-m", "tests.limited", flag, str(room), *calls]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@on_linux
@pytest.mark.slow
@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_under_a_limit_what_fits_is_done_and_the_rest_is_refused(flag):
    found = limited(flag, 800, "cores", "chain", "wide", "large", "unforeseen", *SMALL)
    assert found["cores"] == 1 and found["chain"] > 0.5
    assert all(f"is free under ulimit {flag}" in found[name] for name in ("wide", "large")), found
    assert found["unforeseen"].startswith(f"Memory ran out under ulimit {flag}")
    assert {found[name] for name in SMALL} == {"done"}


@on_linux
@pytest.mark.slow
def test_without_room_for_blas_and_the_compiler_every_call_is_refused():
    found = limited("-v", 60, *SMALL, "sweep")
    assert all("under ulimit -v" in message for message in found.values()), found


@on_linux
@pytest.mark.parametrize(("flag", "kibibytes"), [("-v", 400_000), ("-d", 150_000)])
def test_the_command_refuses_a_limit_that_its_libraries_would_die_of(tmp_path, flag, kibibytes):
    line = f'ulimit {flag} {kibibytes}; exec "$0" -m mpsepi run net.csv --model SI --tau 1 --infected 0 --times 1'
    done = subprocess.run(["sh", "-c", line, sys.executable], cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and done.stderr.startswith(f"Error: Too little memory is free under ulimit {flag}")


def test_memory_that_runs_out_is_bad_input_and_still_a_memory_error(monkeypatch, tmp_path):
    def fail(*_, **__):
        raise MemoryError

    state = me.evolve(me.SI(1), nx.path_graph(2), {"I": [0]}, 1, method="exact")
    # This loads the sweeps first. They import `solve` by name, and would keep the failing one for good.
    monkeypatch.setattr("mpsepi.sweeps.sweep.make_plan", fail)
    monkeypatch.setattr("mpsepi.solvers.evolve.solve", fail)
    monkeypatch.setattr("os.fsync", fail)
    for call in (
        lambda: me.evolve(me.SI(1), nx.path_graph(2), {"I": [0]}, 1),
        lambda: me.sweep(me.SI(1), nx.path_graph(2), {"I": [0]}, 1, parameters={"tau": [1]}),
        lambda: state.save(tmp_path / "run.nc"),
    ):
        with pytest.raises(me.InputError, match="Memory ran out") as caught:
            call()
        assert isinstance(caught.value, MemoryError)


def test_other_errors_pass_as_they_are():
    with pytest.raises(RuntimeError, match="a bug"), resources.explaining_memory():
        raise RuntimeError("a bug")


def test_a_worker_keeps_to_its_share(monkeypatch):
    monkeypatch.setattr(resources, "_share", resources.Share(psutil.Process().memory_info().rss + 2**28, 1))
    assert resources.free_memory() < 2**28 and resources.cores() == 1
    with pytest.raises(me.InputError, match="free in this worker's share"):
        me.evolve(me.SIS(1, 1), nx.path_graph(3000), {"I": [0]}, 1, max_bond=200, dt=0.5)
