"""A folder of results, in which earlier ones are replaced together or not at all."""

import contextlib
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from mpsepi.errors import InputError
from mpsepi.io.results import SUMMARY


def check_writable(folder: Path, names: tuple[str, ...], keep: tuple[Path, ...]) -> None:
    """Find out before a long run, and without leaving anything behind, whether its results can be written."""
    for name in names:
        if (folder / name).resolve() in [path.resolve() for path in keep]:
            raise InputError(f"The result {folder / name} would overwrite the input file. Choose another --out.")
        if (folder / name).is_dir():
            raise InputError(
                f"{folder / name} is a folder, so the result cannot be written there. Choose another --out."
            )
    try:
        tempfile.TemporaryFile(dir=next(path for path in (folder, *folder.absolute().parents) if path.exists())).close()
    except OSError as cause:
        raise InputError(f"Results cannot be written to {folder} ({cause.strerror}). Choose another --out.") from None


@contextlib.contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """An empty folder to write into. Its files move to `folder` only once all are whole; other files there stay."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".mpsepi-", dir=folder) as scratch:
            new, old = Path(scratch, "new"), Path(scratch, "old")
            new.mkdir()
            old.mkdir()
            yield new
            with _uninterrupted():
                _move_in(new, old, folder)
    except OSError as cause:
        raise InputError(
            f"Results could not be written to {folder} ({cause.strerror or cause}). Earlier ones are unchanged."
        ) from None


def _move_in(new: Path, old: Path, folder: Path) -> None:
    names, moved = sorted((file.name for file in new.iterdir()), key=lambda name: name == SUMMARY), []
    for name in names:
        with (new / name).open("rb+") as file:
            os.fsync(file.fileno())
        if (folder / name).exists():
            shutil.copy2(folder / name, old / name)
    try:
        for name in names:
            (new / name).replace(folder / name)
            moved.append(name)
    except OSError:
        for name in moved:
            if (old / name).exists():
                (old / name).replace(folder / name)
            else:
                (folder / name).unlink()
        raise


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C and a polite kill wait until the block has ended."""
    waiting: list[int] = []
    held = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, lambda number, _: waiting.append(number)) for number in held}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        for received in waiting:
            signal.raise_signal(received)
