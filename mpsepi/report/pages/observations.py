"""The evidence of a posterior, in words."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from mpsepi.errors import counted, show
from mpsepi.model.contacts import SECONDS
from mpsepi.model.evidence import Count, Event, PooledTest, Test
from mpsepi.report.compartments import Roles
from mpsepi.report.pages.parts import Finding, Section, Table
from mpsepi.report.words import TimeScale, listed

_MOST_LISTED = 5_000


class Seen(NamedTuple):
    """`is_news` puts cases before the absence of any."""

    begin: float
    end: float
    who: str
    what: str
    kind: str
    is_news: bool = True


def described(observations: Iterable[Any] | None, roles: Roles) -> list[Seen]:
    seen = [_described(each, roles) for each in observations or ()]
    return sorted(seen, key=lambda each: (not each.is_news, each.end))


def _described(seen: Any, roles: Roles) -> Seen:
    def being(names: Any) -> str:
        if isinstance(names, str):
            return roles.groups[names].adjective if names in roles.groups else names
        return show(names, 200) if hasattr(names, "items") else " or ".join(map(being, names))

    if isinstance(seen, Test | PooledTest):
        time, result = float(seen.time or 0), "positive" if seen.positive else "negative"
        who = str(seen.node) if isinstance(seen, Test) else f"The pool of {listed(seen.nodes)}"
        quality = f"sensitivity {100 * seen.sensitivity:g}%, specificity {100 * seen.specificity:g}%"
        what = f"Tested {result} for being {being(seen.compartment)} ({quality})"
        return Seen(time, time, who, what, f"{result} test", seen.positive)
    if isinstance(seen, Event):
        before, after = (being(name).removeprefix("in ") for name in seen.move.split(" -> "))
        what = f"{'Went' if seen.happened else 'Did not go'} from {before} to {after}"
        what += "" if seen.by is None else f", through {seen.by}"
        kind = f"record of {'' if seen.happened else 'not '}becoming {after}"
        return Seen(*seen.span, str(seen.node), what, kind, seen.happened)
    if isinstance(seen, Count):
        time, (least, most) = float(seen.time or 0), seen.bounds()
        count = f"{least}" if least == most else f"{least} or more" if most == float("inf") else f"{least} to {most}"
        who = "Everyone" if seen.nodes is None else listed(seen.nodes)
        return Seen(time, time, who, f"{count} {being(seen.compartment)}", "count")
    time = float(seen[0])
    if len(seen) == 3:
        return Seen(time, time, str(seen[1]), f"Known to be {being(seen[2])}", "known state")
    states = listed((f"{node} {being(names)}" for node, names in seen[1].items()), 40)
    return Seen(time, time, roles.people(len(seen[1])), states, "snapshot")


def evidence_finding(seen: list[Seen], scale: TimeScale) -> Finding:
    kinds = [
        counted(count, "record") + kind.removeprefix("record") if kind.startswith("record") else counted(count, kind)
        for kind, count in Counter(each.kind for each in seen).items()
    ]
    last = scale.dated(max((each.end for each in seen), default=0.0))
    return Finding("Evidence", counted(len(seen), "observation"), f"up to {last}: {listed(kinds) or 'none'}.")


def evidence_section(seen: list[Seen], scale: TimeScale) -> Section:
    rows = [
        [" to ".join(dict.fromkeys(map(scale.number, each[:2]))), each.who, each.what] for each in seen[:_MOST_LISTED]
    ]
    note = f"The other {len(seen) - len(rows):,} are not listed." * (len(seen) > len(rows))
    opening = "Everything on this page takes these observations into account." + " Negative ones come last." * any(
        not each.is_news for each in seen
    )
    titles = [scale.axis, "Who", "What was seen"]
    if scale.zero:
        titles.insert(1, "Date")
        for row, each in zip(rows, seen, strict=False):  # A window that ends at midnight ends with the day before.
            ends = each.begin, max(each.begin, each.end - 1.001 / SECONDS[str(scale.unit)])
            row.insert(1, " to ".join(dict.fromkeys(map(scale.date, ends))))
    table = Table(titles, rows, range(len(titles)), note)
    return Section("evidence", "The evidence", [opening, table] if rows else [])
