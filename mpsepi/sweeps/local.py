"""A Dask cluster on this machine's loopback address: a scheduler in this process, and a process for each worker.

Dask's own worker processes import the user's script again, which fails unless it has a `__main__` guard. These are
started as a module instead, and a thread for each replaces it when it dies.

Every user of a machine can reach its loopback address, and a Dask cluster runs whatever it is sent. So all connections
use mutual TLS, with a key made for this one cluster. A worker gets it through its standard input.
"""

import contextlib
import json
import logging
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

import dask
import psutil
from distributed import LocalCluster, Scheduler, Security, Worker

from mpsepi.errors import InputError
from mpsepi.runs.method import Feature
from mpsepi.solvers.table import EVOLVE
from mpsepi.system.overlap import shared
from mpsepi.system.resources import MIB, Share, physical_memory, usable_cores
from mpsepi.system.scratch import scratch

HOST = "127.0.0.1"
READY = "ready"  # A worker makes this file once it has joined.

_MOST_FAILED_STARTS = 3
_LEAST_SHARE = 768 * MIB  # The libraries take a third of it.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_CAN_PIN = hasattr(os, "sched_setaffinity")
_CONFIGURING = threading.Lock()  # Dask's configuration belongs to the whole process.


def default_workers(method: str) -> int:
    """One a core, unless `evolve` would add a second thread to each, or their shares of memory would be too small."""
    by_cores = usable_cores() // 2 if EVOLVE[method].has(Feature.THREADED) and not _CAN_PIN else usable_cores()
    return max(1, min(by_cores, int(physical_memory().size // _LEAST_SHARE)))


def core_shares(cores: list[int], workers: int) -> list[list[int]]:
    """`evolve` takes a second thread if it sees a second core. Without two for each worker, each sees only its own."""
    if len(cores) >= 2 * workers:
        return [cores] * workers
    return [cores[number % len(cores) :: workers] for number in range(workers)]


class Workers:
    """Keeps `count` worker processes alive until it is closed."""

    def __init__(self, address: str, count: int, folder: Path, security: Security) -> None:
        self.address, self.security, self._folder = address, security, folder
        share = Share(max(MIB, physical_memory().size // count), max(1, usable_cores() // count))
        orders = security.get_tls_config_for_role("worker") | {"share": share}
        self._orders = json.dumps(orders).encode() + b"\n"
        self._lock, self._closed = threading.Lock(), False
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._given_up: list[str] = []
        shares = core_shares(sorted(os.sched_getaffinity(0)), count) if _CAN_PIN else [[]] * count
        self._keepers = [threading.Thread(target=self._keep, args=each, daemon=True) for each in enumerate(shares)]

    def start(self) -> None:
        for keeper in self._keepers:
            keeper.start()

    def trouble(self) -> str | None:
        """Why no point can be computed any more, if that is so."""
        if len(self._given_up) < len(self._keepers):
            return None
        return f"The local cluster's workers do not start: {self._given_up[0]}"

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for process in self._processes.values():
                process.kill()
        for keeper in self._keepers:
            if keeper.is_alive():
                keeper.join()

    def _keep(self, number: int, cores: list[int]) -> None:
        failed_starts, cause = 0, None
        while failed_starts < _MOST_FAILED_STARTS and not self._closed:
            try:
                cause = self._live_once(number, cores)
            except OSError as problem:
                cause = str(problem)
            failed_starts = 0 if cause is None else failed_starts + 1
        if not self._closed:
            self._given_up.append(str(cause))

    def _live_once(self, number: int, cores: list[int]) -> str | None:
        """Start a worker and wait for its end. The result is its last words, if it never joined."""
        folder = Path(tempfile.mkdtemp(dir=self._folder))
        command = [sys.executable, "-P", "-m", "mpsepi.sweeps.worker", self.address, str(folder)]
        environment = os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        environment["TMPDIR"] = str(folder)  # Dask loads its key by way of a temporary file.
        with self._lock, (folder / "log").open("wb") as log:
            if self._closed:
                return None
            # In a session of its own, Ctrl-C reaches only the parent, which ends the workers.
            process = self._processes[number] = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=environment, start_new_session=True
            )
        with contextlib.suppress(OSError):  # If it has died already, its log says why.
            os.write(cast(IO[bytes], process.stdin).fileno(), self._orders)
        with process:
            if cores:
                with contextlib.suppress(psutil.Error, OSError):
                    psutil.Process(process.pid).cpu_affinity(cores)
            status = process.wait()
        if (folder / READY).exists():
            return None
        return (folder / "log").read_text(errors="replace").strip().rpartition("\n")[2] or f"exit status {status}."


@shared
@contextlib.contextmanager
def _unlogged() -> Iterator[None]:
    """Dask logs tracebacks for each worker that ends abruptly. Its own `silence_logs` lapses too early in closing."""
    levels = {handler: handler.level for handler in logging.getLogger("distributed").handlers}
    for handler in levels:
        handler.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for handler, level in levels.items():
            handler.setLevel(level)


def _credentials() -> Security:
    try:
        return Security.temporary()
    except ImportError:
        raise InputError(
            'The local cluster needs the package "cryptography", to keep other users of this machine out. '
            'It is part of the extra "dask". Install it, as in: pip install cryptography'
        ) from None


def _scheduler(folder: Path, security: Security) -> LocalCluster:
    quiet = {
        "dashboard": False,
        "dashboard_address": f"{HOST}:0",
        "allowed_failures": 1,
        "local_directory": str(folder),
    }
    settings = {"distributed.scheduler.http.routes": [], "distributed.scheduler.worker-saturation": 1.0}
    with _CONFIGURING, dask.config.set(settings):
        return LocalCluster(
            n_workers=0,
            host=HOST,
            protocol="tls",
            security=security,
            dashboard_address=None,
            scheduler_kwargs=quiet,
            silence_logs=False,
        )


async def close_http_port(server: Scheduler | Worker) -> None:
    """Dask opens one even without a dashboard, and asks for no credentials there. Until now it has had no pages."""
    server.http_server.stop()


@contextlib.contextmanager
def local_cluster(count: int) -> Iterator[Workers]:
    security = _credentials()
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(scratch(Path(tempfile.gettempdir()), "cluster", lambda path: path.mkdir(0o700)))
        stack.enter_context(_unlogged())
        cluster = stack.enter_context(_scheduler(folder, security))
        cluster.sync(close_http_port, cluster.scheduler)
        workers = Workers(cluster.scheduler_address, count, folder, security)
        stack.callback(workers.close)
        workers.start()
        yield workers
