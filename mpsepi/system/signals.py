"""Letting a process tidy up when it is told to end. Python runs signal handlers only in the main thread."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator

_TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_SECONDS_TO_TIDY_UP = 5.0


class Terminated(KeyboardInterrupt):
    """Whatever tidies up after Ctrl-C does so after a polite kill too."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


@contextlib.contextmanager
def unwinding_on_termination() -> Iterator[None]:
    """A signal that would end the process at once first unwinds the block, and ends it then. A set handler stays."""
    received: list[int] = []
    latest = -math.inf

    def unwind(number: int, _: object) -> None:
        nonlocal latest
        received.append(number)
        if time.monotonic() - latest > _SECONDS_TO_TIDY_UP:  # `timeout` sends its signal twice.
            latest = time.monotonic()
            raise Terminated(number)

    taken = [number for number in _TERMINATING if _in_main_thread() and signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in taken:
            signal.signal(number, unwind)
        yield
    finally:
        for number in taken:
            if signal.getsignal(number) is unwind:
                signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C and a polite kill wait until the block has ended."""
    waiting: list[int] = []
    held = (signal.SIGINT, *_TERMINATING) if _in_main_thread() else ()
    before = {number: signal.signal(number, lambda number, _: waiting.append(number)) for number in held}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        for received in waiting:
            signal.raise_signal(received)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
