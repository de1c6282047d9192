"""Progress as a bar in a terminal or a notebook. A log gets none, unless it is asked for."""

import contextlib
import functools
import html
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

from mpsepi.errors import InputError, duration, show
from mpsepi.system.resources import HEADROOM, address_space, explaining_memory, require_address_space
from mpsepi.system.streams import write_line

QUIET_SECONDS = 1.0  # A shorter call shows nothing.
SECONDS_A_LOG_LINE = 15.0
_SECONDS_A_FRAME = 0.2
_ONE_BAR = threading.Lock()

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Progress:
    """`fraction` of the present `stage` is done. `remaining` is in seconds for it, or None when not yet known."""

    stage: str
    fraction: float
    remaining: float | None


Reporter = Callable[[Progress], None] | bool | None
_Draw = Callable[[Progress, str], None]


def callback_of(progress: Reporter) -> Callable[[Progress], None] | None:
    if not (callable(progress) or isinstance(progress, bool | None)):
        raise InputError(
            f"progress is {show(progress)}. Give False, True, or a function of one argument, such as print."
        )
    return progress if callable(progress) else None


def shows_progress(call: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For a call whose keyword `progress` is a Reporter. If it runs out of memory, it says under which limit."""

    @functools.wraps(call)
    def shown(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        require_address_space(HEADROOM, call.__name__)
        with explaining_memory(), showing(keywords.get("progress")) as keywords["progress"]:  # type: ignore[arg-type, assignment]
            return call(*arguments, **keywords)

    return shown


@contextlib.contextmanager
def showing(progress: Reporter, scope: str = " in this attempt") -> Iterator[Reporter]:
    """None is a bar where someone watches, True is also lines in a log, and False is nothing.

    `scope` says what the time remaining is for.
    """
    display = _notebook_bar if _in_notebook() else _terminal_bar if _in_terminal() else _log if progress else None
    if address_space().size < 2 * HEADROOM:  # The bar's thread would reserve what the work needs.
        display = None
    if callback_of(progress) or progress is False or display is None or not _ONE_BAR.acquire(blocking=False):
        yield progress
        return
    latest, done = [Progress("preparing", 0.0, None)], threading.Event()

    def draw_until_done() -> None:
        """On a thread, so that the bar also appears while one long step, such as compiling, reports nothing."""
        if not done.wait(QUIET_SECONDS):
            with contextlib.suppress(OSError), display() as draw:
                while not done.is_set():
                    left = latest[0].remaining
                    draw(latest[0], "" if left is None else f"{duration(max(left, 1))} remaining{scope}")
                    done.wait(_SECONDS_A_FRAME)

    thread = threading.Thread(target=draw_until_done, daemon=True)
    try:
        thread.start()
        yield functools.partial(latest.__setitem__, 0)
    finally:
        done.set()
        _ONE_BAR.release()
        if thread.is_alive():
            thread.join()


def _in_terminal() -> bool:
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, ValueError):
        return False


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if hasattr(sys.modules.get("IPython"), "get_ipython") else None
    return hasattr(shell, "kernel")


@contextlib.contextmanager
def _terminal_bar() -> Iterator[_Draw]:
    from rich import progress as bars
    from rich.console import Console

    stage, left = (bars.TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[left]}"))
    columns = bars.SpinnerColumn(), stage, bars.BarColumn(bar_width=None), left
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("preparing", total=1.0, left="")
        yield lambda now, left: bar.update(task, description=now.stage, completed=min(now.fraction, 0.999), left=left)


@contextlib.contextmanager
def _notebook_bar() -> Iterator[_Draw]:
    """Plain HTML, which needs no widget extension."""
    handle: Any = sys.modules["IPython"].display.display({"text/plain": ""}, raw=True, display_id=True)

    def draw(now: Progress, left: str) -> None:
        text = html.escape(", ".join(filter(None, (now.stage, left))))
        handle.update({"text/html": f'<progress value="{now.fraction:.3f}"></progress> {text}'}, raw=True)

    try:
        yield draw
    finally:
        handle.update({"text/plain": ""}, raw=True)


@contextlib.contextmanager
def _log() -> Iterator[_Draw]:
    due = time.monotonic() + SECONDS_A_LOG_LINE

    def draw(now: Progress, left: str) -> None:
        nonlocal due
        if left and time.monotonic() > due:
            due = time.monotonic() + SECONDS_A_LOG_LINE
            write_line(f"{now.stage}: {now.fraction:.0%}, {left}", sys.stderr)

    yield draw
