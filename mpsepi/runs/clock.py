"""The time limit, and reports of progress."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from mpsepi.errors import duration, named
from mpsepi.machine import compile_seconds
from mpsepi.progress import Progress as Progress
from mpsepi.progress import Reporter, callback_of
from mpsepi.system.deadline import CHECK, check_deadline
from mpsepi.system.deadline import OutOfTime as OutOfTime

DEFAULT_TIME_LIMIT = 3600.0
DEFAULT_BUDGET = 600.0  # For a method that has an answer at any time.
_GRACE, _LEAST_GRACE = 0.1, 0.5  # A share of the limit, and seconds.


class Clock:
    """Keeps the time limit, and tells the user's callback how far the present stage has come."""

    def __init__(self, limit: float | None, report: Reporter) -> None:
        self.limit, self._report = DEFAULT_TIME_LIMIT if limit is None else limit, callback_of(report)
        self._began = self._stage_began = self._last_report = time.perf_counter()
        self._stage, self._work, self._done, self._compiled = "", 1.0, 0.0, compile_seconds()
        self._thread = threading.get_ident()
        self.task = ""  # Opens the name of each stage, when a call consists of many runs.
        self.halted = False  # Set to stop the trials on other threads.

    def __getstate__(self) -> dict[str, Any]:
        """The callback belongs to the process that made the call."""
        return vars(self) | {"_report": None}

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    @property
    def left(self) -> float:
        """Compiling is not held against the limit."""
        return self.limit + compile_seconds() - self._compiled - self.elapsed

    @property
    def late(self) -> str:
        """The reason to give when the limit has ended a run."""
        return f"The time limit of {duration(self.limit)} has passed. Raise {named('time_limit')}."

    def compile(self, first_call: Callable[[], object]) -> None:
        """Make a first, empty call of a kernel, as a stage of its own."""
        self.begin("loading compiled code (the first run after installing compiles it)", 1.0)
        first_call()

    @contextlib.contextmanager
    def within(self, seconds: float) -> Iterator[None]:
        """A tighter limit for one part of the work."""
        limit, self.limit = self.limit, min(self.limit, self.limit - self.left + seconds)
        try:
            yield
        finally:
            self.limit = limit

    @contextlib.contextmanager
    def unreported(self) -> Iterator[None]:
        """For work within a stage that would begin stages of its own."""
        held = self._report, self._stage, self._work, self._done, self._stage_began
        self._report = None
        try:
            yield
        finally:
            self._report, self._stage, self._work, self._done, self._stage_began = held

    @contextlib.contextmanager
    def enforced(self, check: Callable[[], None] | None = None) -> Iterator[None]:
        """Work on this thread that has no clock keeps the limit too, through `check_deadline`."""
        token = CHECK.set(check or self.check)
        try:
            yield
        finally:
            CHECK.reset(token)

    @property
    def left_to_finish(self) -> float:
        """A solver may use all the time, so what is then read from its answer gets a little more."""
        return self.left + max(_GRACE * self.limit, _LEAST_GRACE)

    def finishing(self) -> contextlib.AbstractContextManager[None]:
        """As `enforced`, for that reading."""

        def check() -> None:
            if self.left_to_finish < 0:
                raise OutOfTime

        return self.enforced(check)

    def begin(self, stage: str, work: float) -> None:
        stage = f"{self.task}, {stage}" if self.task else stage
        self._stage, self._work, self._done, self._stage_began = stage, max(work, 1e-300), 0.0, time.perf_counter()
        if self._report is not None:
            self._report(Progress(stage, 0.0, None))

    def advance(self, work: float) -> None:
        """Any thread may add work, but the callback runs only on the one that made the clock."""
        self._done += work
        now = time.perf_counter()
        if self._report and self._done > 0 and now > self._last_report + 0.1 and threading.get_ident() == self._thread:
            self._last_report, fraction = now, min(self._done / self._work, 1.0)
            self._report(Progress(self._stage, fraction, (now - self._stage_began) * (1 - fraction) / fraction))

    def check(self) -> None:
        if self.left < 0 or self.halted:
            raise OutOfTime


class ReplayClock(Clock):
    """For work that is repeated on demand. It shows no progress, and has only the limit of a call that demands it."""

    def __init__(self) -> None:
        super().__init__(math.inf, None)

    def check(self) -> None:
        check_deadline()
