"""Who may use the local cluster, and what its workers may use. Every connection goes to a cluster of the test's own."""

import os
import stat
import sys
import tempfile
from pathlib import Path

import networkx as nx
import psutil
import pytest
from distributed import Client, Security
from distributed.core import rpc

import mpsepi as me
from mpsepi.sweeps import local
from mpsepi.system import resources

SMALL = {"model": me.SI(1), "initial": {"I": [0]}, "times": 1, "method": "exact", "networks": [nx.path_graph(2)]}
GIB = 2**30


@pytest.fixture(scope="module")
def running():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(local, "physical_memory", lambda: resources.Room(2 * GIB))
        with (
            local.local_cluster(2) as workers,
            Client(workers.address, security=workers.security, set_as_default=False) as client,
        ):
            client.wait_for_workers(2, timeout=120)
            yield workers, client


@pytest.mark.slow
@pytest.mark.parametrize("target", ["scheduler", "worker"])
def test_only_the_holder_of_the_key_gets_an_answer(running, target):
    workers, client = running
    address = workers.address if target == "scheduler" else next(iter(client.nthreads()))

    async def ask(address, security):
        async with rpc(address, connection_args=security.get_connection_args("client"), timeout=0.5) as server:
            return await server.identity()

    assert client.sync(ask, address, workers.security)["type"].lower() == target
    other_key = Security.temporary()
    other_key.tls_ca_file = workers.security.tls_ca_file  # It trusts the cluster, so any refusal is the cluster's.
    for place, security in ((address.replace("tls:", "tcp:"), Security()), (address, other_key)):
        with pytest.raises(OSError):
            client.sync(ask, place, security)


@pytest.mark.slow
def test_a_client_without_credentials_is_turned_away(running):
    with pytest.raises(OSError):
        Client(running[0].address.replace("tls:", "tcp:"), timeout=0.5, set_as_default=False)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="looks into processes")
def test_a_worker_listens_on_one_port_and_its_key_is_nowhere_to_read(running):
    workers, client = running
    secret = workers.security.tls_worker_key.splitlines()[5]
    assert stat.S_IMODE(workers._folder.stat().st_mode) == 0o700
    assert not any(secret.encode() in path.read_bytes() for path in workers._folder.rglob("*") if path.is_file())
    for address, pid in client.run(os.getpid).items():
        process = psutil.Process(pid)
        listening = [each.laddr for each in process.net_connections() if each.status == "LISTEN"]
        assert [f"tls://{ip}:{port}" for ip, port in listening] == [address]
        assert secret not in str((process.cmdline(), process.environ()))
    http_port = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.http_server.port)
    assert http_port not in [each.laddr.port for each in psutil.Process().net_connections() if each.status == "LISTEN"]


@pytest.mark.slow
def test_each_worker_has_a_share_of_the_memory_which_its_solvers_respect(running):
    _, client = running
    assert [worker["memory_limit"] for worker in client.scheduler_info()["workers"].values()] == [GIB, GIB]
    wide = {"networks": [nx.path_graph(3000)], "method": "mps", "max_bond": 200, "dt": 0.5}
    with pytest.warns(me.AccuracyWarning, match="free in this worker's share"):
        assert me.sweep(**SMALL | wide, scheduler=client).failed.all()


def test_by_default_there_are_no_more_workers_than_memory_allows(monkeypatch):
    monkeypatch.setattr(local, "usable_cores", lambda: 64)
    for free, workers in ((GIB // 2, 1), (3 * GIB, 4), (999 * GIB, 64)):
        monkeypatch.setattr(local, "physical_memory", lambda free=free: resources.Room(free))
        assert local.default_workers("exact") == workers


def test_without_cryptography_no_cluster_starts(monkeypatch):
    monkeypatch.setitem(sys.modules, "cryptography", None)
    with pytest.raises(me.InputError, match="pip install cryptography"):
        me.sweep(**SMALL)


def test_a_cluster_removes_the_folder_of_a_dead_one(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(local.Workers, "start", lambda _: None)
    with local.local_cluster(1):
        (dead,) = tmp_path.glob(".mpsepi-*")
    Path(dead, "worker").mkdir(parents=True)
    with local.local_cluster(1):
        assert not dead.exists()
    assert not list(tmp_path.iterdir())
