"""Reaching a Dask scheduler that the user names. Dask is loaded only then."""

import contextlib
from collections.abc import Iterator
from typing import Any

from mpsepi.errors import InputError, as_count, named, setting, show, warn

_SECONDS_TO_CONNECT = 20


def require_dask(what: str) -> None:
    try:
        import cloudpickle  # noqa: F401
        import distributed  # noqa: F401
    except ImportError as cause:
        raise InputError(
            f'{what} needs Dask ({cause}). Install the extra "dask", as in: pip install "mpsepi[dask]"'
        ) from None


def check_scheduler(scheduler: Any) -> None:
    require_dask("A scheduler")
    from distributed import Client
    from distributed.deploy import Cluster

    if not isinstance(scheduler, str | Client | Cluster | None) or (isinstance(scheduler, str) and not scheduler):
        raise InputError(f"The scheduler is {show(scheduler)}. Give its address, or a Dask client or cluster.")
    if isinstance(scheduler, Client | Cluster) and (
        getattr(scheduler.status, "name", scheduler.status) != "running" or scheduler.asynchronous
    ):
        raise InputError("The Dask client or cluster is closed or asynchronous. Give a running, blocking one.")


def checked_workers(workers: Any, scheduler: Any, may_sample: bool, owner: str = "gillespie") -> dict[str, Any]:
    """The sampler's two arguments, for a `Context`."""
    if scheduler is not None:
        check_scheduler(scheduler)
    given = [name for name, value in (("workers", workers), ("scheduler", scheduler)) if value is not None]
    if given and not may_sample:
        warn(f"{named(given[0])} has no effect on this method: it belongs to {setting('method', owner)}.")
    elif len(given) > 1:
        warn("The number of workers has no effect with a scheduler: it belongs to this machine.")
    return {"workers": None if workers is None else as_count(workers, named("workers")), "scheduler": scheduler}


@contextlib.contextmanager
def client_of(scheduler: Any, who: str) -> Iterator[Any]:
    """What this opens it closes. The user's own client or cluster stays as it is."""
    check_scheduler(scheduler)
    from distributed import Client

    with contextlib.nullcontext(scheduler) if isinstance(scheduler, Client) else new_client(scheduler) as client:
        if not client.nthreads():
            warn(f"The cluster has no workers yet. The {who} waits until one joins.")
        yield client


def new_client(scheduler: Any, security: Any = None) -> contextlib.closing[Any]:
    from distributed import Client

    try:
        return contextlib.closing(
            Client(scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False, security=security)
        )
    except (OSError, ValueError, TypeError) as cause:
        raise InputError(
            f"No Dask scheduler answers at {show(scheduler)} ({str(cause) or type(cause).__name__}). "
            "Check the address, or leave it out to use this machine."
        ) from None
