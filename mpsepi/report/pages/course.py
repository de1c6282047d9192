"""The findings and charts on an outbreak's size and course, which forward runs and posteriors share."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpsepi.machine import Floats
from mpsepi.report import readings
from mpsepi.report.compartments import Group
from mpsepi.report.focus import short_label, watched_text
from mpsepi.report.outbreak import Outbreak
from mpsepi.report.pages.parts import ACCENT, MUTED, Block, Chart, Finding, Section, Table, Trace
from mpsepi.report.words import NO_ERROR, figure, is_known, listed, percent, rounded_up, sentence

_NAMED = 3


def range_text(outbreak: Outbreak, group: Group, output: int) -> str:
    if (count := outbreak.count(group, output)) is None:
        why = readings.why_no_count(outbreak.run) if outbreak.reads else "no state was to be built"
        return f"There is no likely range, as {why}."
    ends = f"{count.low:,}" + f" to {count.high:,}" * (count.high > count.low)
    doubt = "" if is_known(count.inside_error) else f" ({NO_ERROR})"
    return f"Likely range: {ends}, with a chance of {percent(count.inside, count.inside_error)}{doubt}."


def number_finding(outbreak: Outbreak, label: str, group: Group, output: int, what: str, note: str = "") -> Finding:
    """The expected number in a group, and its likely range."""
    likely = range_text(outbreak, group, output)
    _, values, errors = outbreak.total(group, output)
    value = figure(values[output], errors[output])
    return Finding(label, value, f"{what}, on average. {likely}", note, group.colour, is_known(errors[output]))


def size_finding(outbreak: Outbreak, output: int) -> Finding:
    """Those ever infected; or else the infections; or else the number in the chosen compartment."""
    when, everyone = outbreak.scale.dated(outbreak.times[output]), outbreak.roles.people(len(outbreak.labels))
    if outbreak.ever:
        immune = outbreak.left_out(outbreak.ever)
        note = "That includes the first cases" + f", and not the {immune:,} who began past infection" * bool(immune)
        note += f".{_no_spread(outbreak, outbreak.ever, output)}"
        return number_finding(outbreak, "Ever infected", outbreak.ever, output, f"of {everyone} by {when}", note)
    if (found := outbreak.infections()) is not None:
        value, error = found.values[output - len(outbreak.times)], found.errors[output - len(outbreak.times)]
        detail = f"among {everyone} by {when}, on average. There is no likely range for this count."
        note = "That leaves out the first cases. Whoever is infected twice counts twice."
        return Finding("New infections", figure(value, error), detail, note, has_error=is_known(error))
    focus = outbreak.focus
    return number_finding(outbreak, "At the end", focus, output, f"of {everyone} are {focus.adjective} at {when}")


def _no_spread(outbreak: Outbreak, ever: Group, output: int) -> str:
    if (
        (count := outbreak.count(ever, output)) is None
        or count.least != outbreak.first_cases
        or count.chances[0] < 0.005
    ):
        return ""
    doubt = "" if is_known(count.errors[0]) else f" ({NO_ERROR})"
    return f" The chance that they infect nobody is {percent(count.chances[0], count.errors[0])}{doubt}."


def peak_finding(outbreak: Outbreak) -> Finding | None:
    if len(outbreak.times) < 2:
        return None
    focus, scale, (top, earliest, latest) = outbreak.focus, outbreak.scale, outbreak.peak(outbreak.focus)
    what = f"{outbreak.roles.plural} are {focus.adjective} at {scale.dated(outbreak.times[top])}"
    found = number_finding(outbreak, "Peak", focus, top, what)
    found = replace(found, detail=f"{found.detail} It is read off the {len(outbreak.times):,} times computed.")
    if top == outbreak.last:
        return replace(found, label="Highest so far", note="That is the last time, so the peak may be still to come.")
    note = f"The average may peak higher, from {scale.between(earliest, latest)}. One outbreak can peak at any time."
    return replace(found, label="Highest computed" if top == 0 and outbreak.times[0] > 0 else "Peak", note=note)


def likeliest(labels: Sequence[object], chances: Floats, error: float) -> list[tuple[object, str]]:
    """The first few, with their chances in words. Those that cannot be told from 0 come only if there is no other."""
    first, *others = np.argsort(-chances, kind="stable")[:_NAMED].tolist()
    others = [node for node in others if chances[node] > max(error if is_known(error) else 0.0, 5e-4)]
    return [(labels[node], percent(chances[node], error)) for node in (first, *others)]


def with_chances(ranked: Sequence[tuple[object, str]]) -> str:
    return listed(f"{short_label(node)} ({chance})" for node, chance in ranked)


def ranking_finding(
    outbreak: Outbreak, label: str, what: str, labels: Sequence[object], chances: Floats, error: float
) -> Finding:
    """`what` ends "is the likeliest …"."""
    (first, chance), *others = likeliest(labels, chances, error)
    detail = f"is the likeliest {what}, with a chance of {chance}." + f" Next: {with_chances(others)}." * bool(others)
    return Finding(label, outbreak.roles.named(first), detail, has_error=is_known(error))


def curves_section(outbreak: Outbreak, marks: dict[str, float], prior: Floats | None = None) -> Section:
    """Reads the counts over time, so it comes before what shows their errors."""
    run, focus, scale, times = outbreak.run, outbreak.focus, outbreak.scale, outbreak.times
    if len(times) < 2:
        return Section("course", "", [])
    groups = [focus, *filter(None, [outbreak.ever])]
    readings.read_over_time(run, [group.members for group in groups])
    top = outbreak.peak(focus).output
    peak = {"peak": float(times[top])} if 0 < top < outbreak.last else {}
    first = _curve(outbreak, "curve", focus, marks or peak, prior)
    ever = outbreak.ever and _curve(outbreak, "ever", outbreak.ever, marks, prior)
    totals = {group: outbreak.total(group) for group in outbreak.roles.groups.values()}
    rows = [[scale.number(time), *(figure(y[k], e[k]) for _, y, e in totals.values())] for k, time in enumerate(times)]
    everyone = Chart(
        "compartments",
        scale.axis,
        f"{sentence(outbreak.roles.plural)} in each compartment",
        [Trace("line", group.title, times, total.values, group.colour) for group, total in totals.items()],
        Table([scale.axis, *(group.title for group in totals)], rows),
        "Averages. " + _error_note(np.max([total.errors for total in totals.values()])),
        marks,
    )
    opening = "Chance makes every course different. The lines are averages, and only join the times computed."
    new = _incidence(outbreak, marks)
    blocks = [first, new, ever, everyone] if isinstance(new, Chart) else [first, ever, everyone, new]
    return Section("course", "The course over time", [opening, *blocks])


def _error_note(error: float) -> str:
    if not is_known(error):
        return f"They have {NO_ERROR}."
    return f"Their error of calculation is at most {rounded_up(error)}."


def _curve(outbreak: Outbreak, name: str, group: Group, marks: dict[str, float], prior: Floats | None) -> Chart:
    (times, values, errors), scale = outbreak.total(group), outbreak.scale
    counts = {k: count for k in range(len(times)) if (count := outbreak.count(group, k, read=False))}
    traces = [Trace("line", "Average", times, values, group.colour)]
    titles, note = [scale.axis, "Average"], "Averages. " + _error_note(errors.max())
    rows = [[scale.number(time), figure(y, e)] for time, y, e in zip(times, values, errors, strict=True)]
    if counts:
        low, high = np.array([(count.low, count.high) for count in counts.values()]).T
        at, is_whole = list(counts), len(counts) == len(times)
        middle = values[at].clip(low, high)
        traces.insert(
            0, Trace("band" if is_whole else "points", "Likely range", times[at], middle, group.colour, low, high)
        )
        titles.append("Likely range")
        for k, row in enumerate(rows):
            row.append(f"{counts[k].low:,} to {counts[k].high:,}" if k in counts else "not read")
        note += f" At any one time, a likely range holds at least 9 outbreaks in 10. Its ends have {NO_ERROR}."
    if prior is not None:
        before = outbreak.chances(group, prior).sum(axis=1)
        traces.append(Trace("dashes", "Without the evidence", times, before, MUTED))
        titles.append("Without the evidence")
        error = outbreak.run._extras["prior"]["error"]
        error = np.inf if error is None else error * len(outbreak.labels) * outbreak.terms(group)
        for row, value in zip(rows, before, strict=True):
            row.append(figure(value, error))
    title = f"{sentence(outbreak.roles.plural)} {group.adjective}"
    return Chart(name, scale.axis, title, traces, Table(titles, rows), note, marks)


def _incidence(outbreak: Outbreak, marks: dict[str, float]) -> Block:
    scale, roles = outbreak.scale, outbreak.roles
    if (found := outbreak.incidence()) is None:
        if not roles.is_epidemic:
            return None
        move = roles.infections[0]
        how = f'run.transitions("{move}"), or --transitions "{move}",'
        return f"New infections are not shown, as counting them would repeat the run. Ask for {how} first."
    edges, values, errors = found
    title, middles = f"New infections {scale.per}", (edges[1:] + edges[:-1]) / 2
    colour = outbreak.ever.colour if outbreak.ever else ACCENT
    drawn = np.where(errors <= 2 * values.max(), errors, np.nan)  # A longer whisker would flatten the bars.
    trace = Trace("bars", title, middles, values, colour, (values - drawn).clip(0), values + drawn, np.diff(edges))
    spans = [f"{scale.number(a)} to {scale.number(b)}" for a, b in itertools.pairwise(edges)]
    table = Table([scale.axis, title], [[span, figure(y, e)] for span, y, e in zip(spans, values, errors, strict=True)])
    note = "Each bar is the average between two of the times computed. "
    note += "Whiskers are errors of calculation." if np.isfinite(errors).all() else f"They have {NO_ERROR}."
    note += " Some are too long to draw: see the numbers." * bool(np.isfinite(errors).all() and np.isnan(drawn).any())
    return Chart("incidence", scale.axis, title, [trace], table, note, marks)


def size_section(outbreak: Outbreak, output: int) -> Section:
    group, when = outbreak.ever or outbreak.focus, outbreak.scale.at(outbreak.times[output])
    if (count := outbreak.count(group, output)) is None or len(count.chances) < 2:
        return Section("size", "", [])
    width = -(-len(count.chances) // 100)
    starts = np.arange(0, len(count.chances), width)
    chances, errors = (np.add.reduceat(each, starts) for each in (count.chances, count.errors))
    first = count.least + starts
    title = f"{sentence(outbreak.roles.plural)} {group.adjective} {'by' if outbreak.ever else 'at'} {when}"
    low, high = 100 * (chances - errors).clip(0), 100 * (chances + errors)
    trace = Trace("bars", "Chance", first + (width - 1) / 2, 100 * chances, group.colour, low, high, 0.9 * width)
    rows = [
        [f"{k:,}" + f" to {k + width - 1:,}" * (width > 1), percent(chance, error)]
        for k, chance, error in zip(first.tolist(), chances, errors, strict=True)
    ]
    note = "Whiskers are errors of calculation." if np.isfinite(errors).all() else f"These chances have {NO_ERROR}."
    marks = {"average": float(outbreak.total(group).values[output])}
    chart = Chart("sizes", title, "Chance of each number (%)", [trace], Table([title, "Chance"], rows), note, marks)
    opening = f"An average can hide outcomes that lie far apart. {range_text(outbreak, group, output)}"
    return Section("size", "How large it may be", [opening, chart])


def watched_section(outbreak: Outbreak) -> Section:
    """An array that is watched has no place here."""
    columns = {str(name): table for name, table in outbreak.run.watched.items() if table.ndim == 1}
    cells = (map(watched_text, table.values, table.error.values) for table in columns.values())
    rows = list(zip(map(outbreak.scale.number, outbreak.times), *cells, strict=False))
    return Section("watched", "Watched values", [Table([outbreak.scale.axis, *columns], rows) if columns else None])
