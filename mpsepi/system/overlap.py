"""Changing a setting of the whole process for a while, when calls from several threads may overlap.

Saving and restoring fails then: the second call saves the first one's change, and restores it last.
"""

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any


def shared(change: Callable[[], AbstractContextManager[Any]]) -> Callable[[], AbstractContextManager[None]]:
    """The first call to begin makes the change, and the last to end undoes it."""
    lock, undo, holders = threading.RLock(), contextlib.ExitStack(), set[object]()

    @contextlib.contextmanager
    @functools.wraps(change)
    def held() -> Iterator[None]:
        holder = object()
        try:
            with lock:
                if not holders:
                    undo.enter_context(change())
                holders.add(holder)
            yield
        finally:
            with lock:
                holders.discard(holder)
                if not holders:
                    undo.close()

    return held


@contextlib.contextmanager
def ignoring(category: type[Warning] = Warning, *, message: str = "", module: str = "") -> Iterator[None]:
    """Ignore such warnings from this thread. `catch_warnings` would hide those of other threads too, maybe for good."""
    threads = {threading.get_ident()}

    class InThisThread(type):
        def __subclasscheck__(cls, kind: type) -> bool:
            return threading.get_ident() in threads and issubclass(kind, category)

    ignored: Any = InThisThread("Ignored", (Warning,), {})
    try:
        warnings.filterwarnings("ignore", message, ignored, module)
        yield
    finally:
        threads.clear()  # Another thread's `catch_warnings` may have copied the filter, and may bring it back.
        filters: Any = warnings.filters
        for entry in [entry for entry in filters if entry[2] is ignored]:
            with contextlib.suppress(ValueError):
                filters.remove(entry)
