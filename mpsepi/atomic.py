"""Writing a file so that a reader, even after a crash, finds the old content or the new and never a part."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from mpsepi.errors import InputError
from mpsepi.system.resources import explaining_memory
from mpsepi.system.scratch import scratch


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """A file to write to, which replaces `path` when the block ends without an exception.

    Of several writers, the last to finish wins. What a forced kill leaves, the next writer in that folder removes.
    """
    # Not from tempfile, whose files only their owner may read.
    with scratch(path.parent, "part", lambda part: part.touch(exist_ok=False)) as part:
        with part.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        part.replace(path)


@contextlib.contextmanager
def saving(path: Path) -> Iterator[BinaryIO]:
    """`atomic_write` to a path that a user gave. A link keeps pointing where it did, and missing folders are made."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a folder or a device. Name a file.")
        path.resolve().parent.mkdir(parents=True, exist_ok=True)
        with explaining_memory(), atomic_write(path.resolve()) as file:
            yield file
    except OSError as cause:
        raise InputError(
            f"{path} could not be written ({cause.strerror or cause}). An earlier file there is unchanged."
        ) from cause
