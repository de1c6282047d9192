"""Writing to standard output or error after its reader has left, as `head` does. The results are still wanted."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from typing import TextIO


@contextlib.contextmanager
def even_if_closed(stream: TextIO) -> Iterator[None]:
    """A closed pipe ends the block, and swallows all further text, which would also fail when Python exits."""
    try:
        yield
    except OSError as cause:
        if not (isinstance(cause, BrokenPipeError) or (sys.platform == "win32" and cause.errno == errno.EINVAL)):
            raise
        with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), stream.fileno())


def write_line(text: str, stream: TextIO | None) -> None:
    """A process that was started without the stream has None."""
    if stream is not None:
        with even_if_closed(stream):
            print(text, file=stream, flush=True)
