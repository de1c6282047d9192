"""A worker of the local cluster: `python -m mpsepi.sweeps.worker ADDRESS FOLDER`, run by `local.py`.

The first line of standard input is JSON: the cluster's key and certificate, and this worker's share of the machine.
"""

import asyncio
import contextlib
import json
import os
import sys
import threading
from pathlib import Path

import dask
from distributed import Security, Worker

from mpsepi.sweeps.local import HOST, READY, close_http_port
from mpsepi.system.resources import Share, keep_to

_SECONDS_A_SIGN_OF_LIFE = 3600
_SETTINGS = {
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    # The solvers keep to the memory limit. There is nothing to spill, and a paused worker might never go on.
    **{f"distributed.worker.memory.{step}": False for step in ("target", "spill", "pause")},
}


def _end_with_parent() -> None:
    """The parent holds the other end of standard input, which closes however the parent ends."""
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(0)


async def _serve(address: str, folder: Path, security: Security, share: Share) -> None:
    dask.config.set(_SETTINGS)
    keep_to(share)
    async with Worker(
        address,
        host=HOST,
        protocol="tls",
        security=security,
        nthreads=1,
        memory_limit=share.memory,
        dashboard=False,
        dashboard_address=f"{HOST}:0",
        local_directory=str(folder),
        death_timeout=120,
    ) as worker:
        await close_http_port(worker)
        finished = asyncio.ensure_future(worker.finished())
        while not finished.done():
            with contextlib.suppress(OSError):
                (folder / READY).touch()  # Again and again, or another host would take the folder for abandoned.
            await asyncio.wait([finished], timeout=_SECONDS_A_SIGN_OF_LIFE)
        os._exit(0)  # A usual exit would wait for the point at hand.


def _main(address: str, folder: str) -> None:
    orders = json.loads(sys.stdin.buffer.readline())
    threading.Thread(target=_end_with_parent, daemon=True).start()
    key, certificate = orders["key"], orders["cert"]
    security = Security(True, tls_ca_file=certificate, tls_worker_cert=certificate, tls_worker_key=key)
    asyncio.run(_serve(address, Path(folder), security, Share(*orders["share"])))


if __name__ == "__main__":
    _main(*sys.argv[1:])
