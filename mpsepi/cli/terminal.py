"""Words on the terminal: the library's messages in the command's own terms."""

import re
import sys
from collections.abc import Sequence
from typing import Any, TextIO

from mpsepi.system.streams import write_line

_AS_FLAGS = (
    (r'method="(\w+)"', r"--method \1"),
    (r"\bweight=None", "--weight none"),
    (r"\b(directed|header)=True", r"--\1"),
    (r"\bdirected=False", "--undirected"),
    (r"(?<=Choose one with )sheet=\.", "--sheet; or for those tables, --nodes-sheet or --observations-sheet."),
    (r"(?<=time, node and result with )columns=", "--observations-columns"),
    (
        r"\b(date_order|stamp_unit|origin|format)=\"([^\"]*)\"",
        lambda found: f"--{found[1].replace('_', '-')} {found[2]}",
    ),
    (
        r"\b(columns|weight|sheet|label|header|format|stamp_unit)=(?=[.\s])",
        lambda found: "--" + found[1].replace("_", "-"),
    ),
    (r"(?<=row numbers\. )Name the nodes' column", "Name the nodes' column with --nodes-column"),
    (r"\bcompartments=(?=\[)", "--compartments "),
    (r"\btol=", "--tol "),
    (
        r"(?<![\w/\"-])(time_limit|max_bond|time_unit|tol|dt)\b(?![\w/\"=-]|\.\w)",
        lambda found: "--" + found[1].replace("_", "-"),
    ),
    (r"(?<=Raise )runs|(?<=give )runs", "--runs"),
    (r"(?<=as in )(\w+=0\.5)", r"--rate \1"),
    (r"Read it with read_contacts\(\)", "Pass --contacts aggregate or --contacts timed"),
    (r"name its encoding", "pass --encoding"),
    (r"set the resolution to", "pass --resolution"),
)


_AS_KEYS = (
    (r"\bweight=None", "weight = false"),
    (r"\b(directed|header)=(True|False)", lambda found: f"{found[1]} = {found[2].lower()}"),
    (r"Give it as Layers\((\w+)=graph, \.\.\.\)", r"Give it as [network.layers.\1]"),
    (r"\b(columns|weight|sheet|label|header|format|stamp_unit)=(?=[.\s])", r"the key \1"),
    (r"\b(method|date_order|stamp_unit|origin|format)=(?=\")", r"\1 = "),
    (r"Read it with read_contacts\(\)", 'Add contacts = "aggregate" or "timed"'),
)
WARNINGS: list[str] = []  # Those of the present command, for its summary and its report.
_terms: Sequence[tuple[str, Any]] = _AS_FLAGS


def begin_command(*, with_scenario: bool) -> None:
    global _terms
    _terms = _AS_KEYS if with_scenario else _AS_FLAGS
    WARNINGS.clear()


def reworded(message: str) -> str:
    for pattern, term in _terms:
        message = re.sub(pattern, term, message)
    return message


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
