"""Words on the terminal: the library's messages in the command's own terms, and progress."""

import contextlib
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from mpsepi.errors import duration

if TYPE_CHECKING:
    from mpsepi.solvers.clock import Progress

_SECONDS_A_LOG_LINE = 15.0
_AS_FLAGS = (
    (r'method="(\w+)"', r"--method \1"),
    (r"\bweight=None", "--weight none"),
    (r"\b(directed|header)=True", r"--\1"),
    (r"\b(columns|weight)=(?=[.\s])", r"--\1"),
    (r"\bcompartments=(?=\[)", "--compartments "),
    (r"\btol=", "--tol "),
    (
        r"(?<![\w/\"-])(time_limit|max_bond|time_unit|tol|dt)\b(?![\w/\"=-]|\.\w)",
        lambda found: "--" + found[1].replace("_", "-"),
    ),
    (r"(?<=Raise )runs|(?<=give )runs", "--runs"),
    (r"(?<=as in )(\w+=0\.5)", r"--rate \1"),
    (r"Read it with read_contacts\(\)", "Pass --contacts aggregate"),
    (r"name its encoding", "pass --encoding"),
    (r"set the resolution to", "pass --resolution"),
)


def in_flags(message: str) -> str:
    for pattern, flag in _AS_FLAGS:
        message = re.sub(pattern, flag, message)
    return message


def say(text: str) -> None:
    """Labels are the user's text: a terminal must neither obey them nor fail on them."""
    try:
        print(_printable(text, sys.stdout.encoding), flush=True)
    except BrokenPipeError:  # The reader has left, as `head` does. The results are still wanted.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def complain(kind: str, message: str) -> None:
    print(_printable(f"{kind}: {in_flags(message)}", sys.stderr.encoding), file=sys.stderr, flush=True)


def _printable(text: str, encoding: str | None) -> str:
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)
    return text.encode(encoding or "utf-8", "backslashreplace").decode(encoding or "utf-8")


def _remaining(progress: "Progress", scope: str) -> str:
    return "" if progress.remaining is None else f"{duration(max(progress.remaining, 1))} remaining{scope}"


@contextlib.contextmanager
def showing_progress(scope: str = " in this attempt") -> Iterator[Callable[["Progress"], None]]:
    """A bar on a terminal. In a log, a plain line now and then. `scope` says what the time remaining is for."""
    if not sys.stderr.isatty():
        yield _log_lines(scope)
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}"),
        bars.BarColumn(bar_width=None),
        bars.TextColumn("{task.fields[left]}"),
    )
    with bars.Progress(bars.SpinnerColumn(), *columns, console=Console(stderr=True), transient=True) as display:
        task = display.add_task("preparing", total=1.0, left="")
        yield lambda now: display.update(
            task, description=now.stage, completed=min(now.fraction, 0.999), left=_remaining(now, scope)
        )


def _log_lines(scope: str) -> Callable[["Progress"], None]:
    due = time.monotonic() + _SECONDS_A_LOG_LINE

    def log(progress: "Progress") -> None:
        nonlocal due
        if progress.remaining is not None and time.monotonic() > due:
            due = time.monotonic() + _SECONDS_A_LOG_LINE
            print(
                f"{progress.stage}: {progress.fraction:.0%}, {_remaining(progress, scope)}", file=sys.stderr, flush=True
            )

    return log
