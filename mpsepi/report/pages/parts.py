"""What a page is made of. All text is plain: whoever shows it escapes it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from mpsepi.report.words import NO_ERROR

ACCENT, MUTED = "#34506b", "#8b95a1"  # For what is no compartment.
_HEADLINES = {
    "good": "The calculation converged",
    "unknown": "Unchecked: these numbers may be far off",
    "bad": "NOT converged: do not rely on these numbers",
}


@dataclass(frozen=True)
class Trust:
    """How far the numbers can be trusted. Unless the `grade` is good, every part of the page is marked."""

    grade: Literal["good", "unknown", "bad"]
    lines: Sequence[str]

    @classmethod
    def of(cls, converged: bool, has_error: bool, advice: str | None, *lines: str) -> "Trust":
        """A result that claims no error, such as a closure's, has not failed unless it has advice."""
        grade: Any = "good" if converged else "bad" if has_error or advice else "unknown"
        return cls(grade, [*filter(None, [advice, *lines])])

    @property
    def headline(self) -> str:
        return _HEADLINES[self.grade]

    @property
    def mark(self) -> str:
        return {"good": "", "unknown": "Unchecked", "bad": "NOT converged"}[self.grade]


@dataclass(frozen=True)
class Finding:
    """It reads as "label: value detail". `note` is for the page alone."""

    label: str
    value: str
    detail: str
    note: str = ""
    colour: str = ACCENT
    has_error: bool = True

    def __str__(self) -> str:
        return f"{self.label}: {self.value} {self.detail}" + ("" if self.has_error else f" [{NO_ERROR}]")


class Bar(NamedTuple):
    """A cell with a bar, which fills the `share` of its room."""

    text: str
    share: float
    colour: str = ACCENT


@dataclass(frozen=True)
class Table:
    """The columns in `words` are text, and the others figures. A long table scrolls, and prints whole."""

    titles: Sequence[str]
    rows: Sequence[Sequence[str | Bar]]
    words: Sequence[int] = (0,)
    note: str = ""


@dataclass(frozen=True)
class Trace:
    """A `band` lies from `low` to `high`, where the others have whiskers. A `grid` has a matrix as its `y`."""

    kind: Literal["line", "dashes", "dots", "points", "bars", "band", "grid"]
    name: str
    x: Any
    y: Any
    colour: str = ACCENT
    low: Any = None
    high: Any = None
    widths: Any = None


@dataclass(frozen=True)
class Chart:
    """`values` has its numbers, for a keyboard and a screen reader. `marks` are upright lines, by their labels."""

    name: str
    x: str
    y: str
    traces: Sequence[Trace]
    values: Table
    note: str = ""
    marks: dict[str, float] = field(default_factory=dict)
    logarithmic: bool = False


@dataclass(frozen=True)
class Facts:
    lines: dict[str, Sequence[str]]


@dataclass(frozen=True)
class People:
    """The network and the table of everybody, which the page's script draws from `data`."""

    data: dict[str, Any]


Block = str | Table | Chart | Facts | People | None


@dataclass(frozen=True)
class Section:
    """One without blocks is left out."""

    name: str
    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Page:
    """`lead` says what was asked. The `diagnostics` come last, folded away."""

    kind: str
    title: str
    lead: str
    trust: Trust
    findings: Sequence[Finding]
    sections: Sequence[Section]
    diagnostics: Sequence[Block]
    warnings: Sequence[str] = ()


def as_text(trust: Trust, findings: Sequence[Finding]) -> str:
    """For the terminal."""
    return "\n".join([*([] if trust.grade == "good" else [f"{trust.headline}."]), *map(str, findings)])
