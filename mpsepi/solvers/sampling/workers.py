"""Sharing paths out among threads, or over a Dask cluster. The paths do not depend on how."""

import collections
import concurrent.futures
import contextlib
import copy
import functools
import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Any

from mpsepi.errors import InputError, named
from mpsepi.machine import cores
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.solvers.sampling.simulation import Drawn, Request, Simulation
from mpsepi.system.dask import client_of
from mpsepi.system.deadline import check_deadline
from mpsepi.version import __version__

_TASK_SECONDS, _REMOTE_TASK_SECONDS = 0.1, 1.0
_SECONDS_A_COUNT = 1e-7  # A task is long beside the adding up of its counts.
_WORTH_THREADS = 0.01  # Seconds.
_TASK_BYTES = 2**24  # Of configurations that are kept.
_GROWTH = 8

Submit = Callable[..., Any]  # Gives a future.


@dataclass
class Workers:
    """`threads` is by default one a core. `seconds_a_run` is what a path last took on one worker."""

    simulation: Simulation
    threads: int | None = None
    scheduler: Any = None
    seconds_a_run: float | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"scheduler": None}

    def draw(self, request: Request, first: int, last: int, clock: Clock) -> Generator[Drawn, None, None]:
        """In order, from the border `first` up to `last`. Raises OutOfTime after the last whole path."""
        while first < last and not self._is_shared(last - first):
            end = self._end_of_task(request, first, last, 1)
            drawn = self._timed(*_draw(self.simulation, request, first, end, clock))
            yield from _counted(drawn, end - first, clock)
            first = end
        if first < last:
            with pool(_draw, self.simulation, self.threads, self.scheduler, clock) as (submit, count):
                yield from self._in_order(submit, count, request, first, last, clock)

    def _is_shared(self, runs: int) -> bool:
        if self.seconds_a_run is None or self.scheduler is not None:
            return self.seconds_a_run is not None
        return runs * self.seconds_a_run > _WORTH_THREADS and (self.threads or cores()) > 1

    def _timed(self, drawn: Drawn, seconds: float) -> Drawn:
        self.seconds_a_run = seconds / max(drawn.runs, 1)
        return drawn

    def _end_of_task(self, request: Request, first: int, last: int, workers: int) -> int:
        space = self.simulation.space
        entries = len(request.times) * space.n * space.d
        seconds = max(_TASK_SECONDS if self.scheduler is None else _REMOTE_TASK_SECONDS, _SECONDS_A_COUNT * entries)
        pace = max(self.seconds_a_run or seconds, 1e-9)
        runs = min(seconds / pace, _GROWTH * first, max((last - first) / workers, _WORTH_THREADS / 4 / pace))
        if first < request.kept:
            runs = min(runs, _TASK_BYTES / (entries / 8 + 16))
        return min(last, self.simulation.border_from(first + max(1, int(runs))))

    def _in_order(
        self, submit: Submit, count: Callable[[], int], request: Request, first: int, last: int, clock: Clock
    ) -> Iterator[Drawn]:
        sent: collections.deque[tuple[Any, int]] = collections.deque()
        try:
            while first < last or sent:
                while first < last and len(sent) < 2 * (workers := count()):
                    end = self._end_of_task(request, first, last, workers)
                    sent.append((submit(request, first, end), end - first))
                    first = end
                result = awaited(sent[0][0], clock)
                yield from _counted(self._timed(*result), sent.popleft()[1], clock)
        finally:
            for future, _ in sent:
                future.cancel()


@contextlib.contextmanager
def pool(
    work: Callable[..., Any], shared: Any, threads: int | None, scheduler: Any, clock: Clock
) -> Iterator[tuple[Submit, Callable[[], int]]]:
    """Submits `work(shared, *task, clock)`, and tells the number of workers at present. `shared.load` compiles."""
    if scheduler is not None:
        with client_of(scheduler, "sampler") as client, _explaining_losses():
            sent = client.submit(_checked, __version__, shared, pure=False)
            yield (
                lambda *task: client.submit(_remotely, work, clock.left, sent, *task, pure=False),
                lambda: max(1, sum(client.nthreads().values())),
            )
        return
    own, count = copy.copy(clock), threads or cores()
    with concurrent.futures.ThreadPoolExecutor(count, "mpsepi-sampler") as executor:
        try:
            yield functools.partial(executor.submit, functools.partial(work, shared, clock=own)), lambda: count
        finally:
            own.halted = True


@contextlib.contextmanager
def _explaining_losses() -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except (concurrent.futures.CancelledError, KilledWorker, OSError) as cause:
        raise InputError(
            f"The cluster lost a part of the sampling ({type(cause).__name__}). Check its scheduler and its workers' "
            f"memory. With a {named('checkpoint')}, the same call goes on from where it was."
        ) from cause


def _draw(simulation: Simulation, request: Request, first: int, last: int, clock: Clock) -> tuple[Drawn, float]:
    began = time.perf_counter()
    return simulation.draw(request, first, last, clock), time.perf_counter() - began


def _checked(version: str, shared: Any) -> Any:
    if version != __version__:
        raise InputError(f"The worker has mpsepi {__version__}, and the client {version}. Install the same on both.")
    return shared


def _remotely(work: Callable[..., Any], left: float, shared: Any, *task: Any) -> Any:
    shared.load()
    return work(shared, *task, Clock(left, None))


def awaited(future: Any, clock: Clock) -> Any:
    while True:
        with contextlib.suppress(TimeoutError):
            return future.result(0.1)
        if clock.limit == float("inf"):  # A replay has only the limit of the call that needs it.
            check_deadline()
        if clock.left_to_finish < 0:
            raise OutOfTime


def _counted(drawn: Drawn, asked: int, clock: Clock) -> Iterator[Drawn]:
    clock.advance(drawn.runs)
    if drawn.runs:
        yield drawn
    if drawn.runs < asked:
        raise OutOfTime
