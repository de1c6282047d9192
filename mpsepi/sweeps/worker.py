"""A worker of the local cluster: `python -m mpsepi.sweeps.worker ADDRESS FOLDER`, run by `local.py`."""

import asyncio
import os
import sys
import threading
from pathlib import Path

import dask
from distributed import Worker

from mpsepi.sweeps.local import HOST, READY


def _end_with_parent() -> None:
    """The parent holds the other end of standard input, which closes however the parent ends."""
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(0)


async def _serve(address: str, folder: Path) -> None:
    dask.config.set({"distributed.worker.http.routes": [], "distributed.worker.profile.enabled": False})
    async with Worker(
        address,
        host=HOST,
        protocol="tcp",
        nthreads=1,
        memory_limit=0,  # The solvers look at the free memory themselves.
        dashboard=False,
        dashboard_address=f"{HOST}:0",
        local_directory=str(folder),
        death_timeout=120,
    ) as worker:
        (folder / READY).touch()
        await worker.finished()
        os._exit(0)  # A usual exit would wait for the point at hand.


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    asyncio.run(_serve(sys.argv[1], Path(sys.argv[2])))
