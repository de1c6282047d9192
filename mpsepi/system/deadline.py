"""The time limit of the call at hand, for long loops that lie below the solvers and are given no clock."""

from collections.abc import Callable
from contextvars import ContextVar


class OutOfTime(Exception):
    """Raised through a solver when its time limit has passed."""


CHECK: ContextVar[Callable[[], None] | None] = ContextVar("check", default=None)


def check_deadline() -> None:
    """Raises OutOfTime only within `Clock.enforced`, whose caller has an answer for that."""
    if (check := CHECK.get()) is not None:
        check()


def is_past_deadline() -> bool:
    try:
        check_deadline()
    except OutOfTime:
        return True
    return False
