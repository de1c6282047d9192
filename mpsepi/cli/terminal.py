"""Words on the terminal."""

import re
import sys
from typing import TextIO

from mpsepi.system.streams import write_line

WARNINGS: list[str] = []  # Those of the present command, for its summary and its report.


def say(text: str) -> None:
    _write(text, sys.stdout)


def complain(kind: str, message: str) -> None:
    if kind == "Warning":
        WARNINGS.append(message)
    _write(f"{kind}: {message}", sys.stderr)


def _write(text: str, stream: TextIO | None) -> None:
    """Labels are the user's text: a terminal must neither obey them nor fail on them."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)
    write_line(text.encode(encoding, "backslashreplace").decode(encoding), stream)
