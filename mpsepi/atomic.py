"""Writing a file so that a reader, even after a crash, finds the old content or the new and never a part."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from mpsepi.errors import InputError


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """A file to write to, which replaces `path` when the block ends without an exception.

    Of several writers, the last to finish wins. A forced kill may leave a hidden `.mpsepi-*.part` beside `path`.
    """
    # Not from tempfile, whose files only their owner may read.
    scratch = path.with_name(f".mpsepi-{uuid.uuid4().hex}.part")
    try:
        with scratch.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            scratch.unlink()
        raise


@contextlib.contextmanager
def saving(path: Path) -> Iterator[BinaryIO]:
    """`atomic_write` to a path that a user gave. A link keeps pointing where it did, and missing folders are made."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a folder or a device. Name a file.")
        path.resolve().parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path.resolve()) as file:
            yield file
    except OSError as cause:
        raise InputError(
            f"{path} could not be written ({cause.strerror or cause}). An earlier file there is unchanged."
        ) from cause
