"""Sending points to a Dask cluster, and getting an Answer or a Failure back for each, whatever happens there."""

import contextlib
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker

from mpsepi.errors import SPELLING
from mpsepi.sweeps.local import default_workers, local_cluster
from mpsepi.sweeps.point import Answer, Failure, compute
from mpsepi.system.dask import check_scheduler, client_of, new_client
from mpsepi.system.resources import HEADROOM, require_address_space
from mpsepi.version import __version__

_SECONDS_TO_FETCH = 300
_KILLED = "Its worker died each time it was tried, also when it ran alone. The usual cause is a lack of memory."
_LOST = "The connection to the scheduler was lost."


@dataclass(frozen=True)
class Connection:
    """`trouble()` says why a cluster of our own can compute no more, if that is so."""

    client: Client
    trouble: Callable[[], str | None] = lambda: None

    def results(self, keys: Iterable[str], question: Callable[[str], Any]) -> Iterator[tuple[str, Answer | Failure]]:
        """Once for each key, as they finish. `question(key)` is asked only when a point is about to be sent."""
        suspects = []
        for key, result in self._through(deque(keys), question, self._backlog):
            if result is None:
                suspects.append(key)
            else:
                yield key, result
        # Dask blames every point that a dying worker held. Alone, the innocent ones finish.
        for key, result in self._through(deque(suspects), question, lambda: 1):
            yield key, result or Failure(_KILLED)

    def _backlog(self) -> int:
        """Enough to keep the workers busy and let an adaptive cluster grow, without a large grid in memory."""
        try:
            return 16 + 4 * sum(self.client.nthreads().values())
        except (OSError, RuntimeError, AttributeError):  # The scheduler has gone, which the caller is about to see.
            return 1

    def _through(
        self, waiting: deque[str], question: Callable[[str], Any], backlog: Callable[[], int]
    ) -> Iterator[tuple[str, Answer | Failure | None]]:
        """None stands for a point whose workers died."""
        sent: dict[str, Future] = {}
        room = 0
        try:
            while (waiting or sent) and not (trouble := self._why_stopped()):
                if waiting and len(sent) <= room // 2:
                    room = backlog()
                while waiting and len(sent) < room:
                    key = waiting.popleft()
                    try:
                        sent[key] = self._submit(question(key))
                    except Exception as cause:
                        yield key, Failure(self._why_stopped() or f"It could not be sent. {Failure.of(cause).message}")
                if not (done := [key for key, future in sent.items() if future.done()]):
                    time.sleep(0.02)
                for key in done:
                    try:
                        result = self._fetch(sent[key])
                    except TimeoutError:  # Its worker died after finishing it, and it is being computed again.
                        continue
                    sent.pop(key).release()
                    yield key, result
            for key in (*sent, *waiting):
                yield key, Failure(str(trouble))
        finally:
            for future in sent.values():
                future.release()

    def _submit(self, question: Any) -> Future:
        return self.client.submit(
            compute, __version__, cloudpickle.dumps((*question, SPELLING.get())), key=f"mpsepi-{uuid.uuid4().hex}"
        )

    def _fetch(self, future: Future) -> Answer | Failure | None:
        try:
            result: Answer | Failure = future.result(_SECONDS_TO_FETCH)
        except KilledWorker:
            return None
        except (Exception, CancelledError) as cause:
            if isinstance(cause, TimeoutError) and future.status != "error":
                raise
            return Failure(self._why_stopped() or Failure.of(cause).message)
        return result

    def _why_stopped(self) -> str | None:
        return self.trouble() if self.client.status == "running" else _LOST


@contextlib.contextmanager
def connected(scheduler: Any, workers: int | None, points: int, method: str) -> Iterator[Connection]:
    """What this opens it closes. The user's own client or cluster stays as it is."""
    check_scheduler(scheduler)
    require_address_space(2 * HEADROOM, "Dask")
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            local = stack.enter_context(local_cluster(min(workers or default_workers(method), points)))
            yield Connection(stack.enter_context(new_client(local.address, local.security)), local.trouble)
            return
        yield Connection(stack.enter_context(client_of(scheduler, "sweep")))
