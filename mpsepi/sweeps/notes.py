"""Warnings as plain values, which can leave a worker and be stored."""

import builtins
import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from mpsepi.errors import AccuracyWarning, InputWarning

Note = tuple[str, str]  # The name of a category, and a message.

_KNOWN: dict[str, type[Warning]] = {
    kind.__name__: kind
    for kind in (*vars(builtins).values(), InputWarning, AccuracyWarning)
    if isinstance(kind, type) and issubclass(kind, Warning)
}
_lock = threading.Lock()
_listeners: dict[int, list[Note]] = {}
_hook = contextlib.ExitStack()


def category(name: str) -> type[Warning]:
    return _KNOWN.get(name, UserWarning)


@contextlib.contextmanager
def noting() -> Iterator[list[Note]]:
    """Collect this thread's warnings, each once. Unlike with `catch_warnings`, several threads may do so at a time."""
    notes: list[Note] = []
    with _lock:
        if not _listeners:
            _install()
        _listeners[threading.get_ident()] = notes
    try:
        yield notes
    finally:
        with _lock:
            del _listeners[threading.get_ident()]
            if not _listeners:
                _hook.close()


def _install() -> None:
    _hook.enter_context(warnings.catch_warnings())
    show_as_usual = warnings.showwarning

    def record(message: Warning | str, kind: type[Warning], *place: Any, **more: Any) -> None:
        listeners, thread = dict(_listeners), threading.get_ident()
        if thread not in listeners and threading.current_thread() is threading.main_thread():
            return show_as_usual(message, kind, *place, **more)
        note = next(base.__name__ for base in kind.__mro__ if base in _KNOWN.values()), str(message)
        # A solver's helper thread does not say whose it is.
        for notes in [listeners[thread]] if thread in listeners else listeners.values():
            if note not in notes:
                notes.append(note)
        return None

    warnings.showwarning = record  # type: ignore[assignment]
    warnings.simplefilter("always")
    warnings.simplefilter("ignore", ResourceWarning)  # From collecting garbage, which may be anyone's.
