"""Words on the terminal."""

import re
import sys
from typing import TextIO

from mpsepi.errors import SPELLING
from mpsepi.system.streams import write_line

WARNINGS: list[str] = []  # Those of the present command, for its summary and its report.


def say(text: str) -> None:
    _write(text, sys.stdout)


def complain(kind: str, message: str) -> None:
    if kind == "Warning":
        WARNINGS.append(reworded(message))
    _write(f"{kind}: {reworded(message)}", sys.stderr)


def _write(text: str, stream: TextIO | None) -> None:
    """Labels are the user's text: a terminal must neither obey them nor fail on them."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)
    write_line(text.encode(encoding, "backslashreplace").decode(encoding), stream)


# For the messages that spell their arguments as keywords, whoever reads them.
_REWORDINGS = {
    "flags": (
        (r'method="(\w+)"', r"--method \1"),
        (r"\bweight=None", "--weight none"),
        (r"\bcompartments=(?=\[)", "--compartments "),
        (r"\btol=", "--tol "),
        *(
            (rf"(?<![\w/\"-]){name}\b(?![\w/\"=-]|\.\w)", "--" + name.replace("_", "-"))
            for name in ("time_limit", "max_bond", "time_unit", "tol", "dt")
        ),
        (r"(?<=Raise )runs|(?<=give )runs", "--runs"),
        (r"(?<=as in )(\w+=0\.5)", r"--rate \1"),
    ),
    "keys": (
        (r"\bweight=None", "weight = false"),
        (r"Give it as Layers\((\w+)=graph, \.\.\.\)", r"Give it as [network.layers.\1]"),
        (r"\bmethod=(?=\")", "method = "),
    ),
}


def reworded(message: str) -> str:
    for pattern, term in _REWORDINGS.get(SPELLING.get(), ()):
        message = re.sub(pattern, term, message)
    return message
