"""Dates and times of day, as seconds. The order of day and month is never guessed."""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpsepi.errors import InputError, as_choice, named, setting, show
from mpsepi.io.tables.cells import Cells, distinct, first_rows
from mpsepi.machine import Floats

ORDERS = ("dmy", "mdy", "ymd")
DAY = 86400

_EPOCH = datetime.datetime(1970, 1, 1)
_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:size]: k for k, name in enumerate(_MONTHS.split(), 1) for size in (3, 4, 9)}
_NAMED = "|".join(_MONTH)
_DATE = (
    r"\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d\d(?:\d\d)?|(?:19|20)\d{6}(?=T)"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[- ](?:{_NAMED})[.,]?[- ]\d\d(?:\d\d)?|(?:{_NAMED})\.? \d\d?(?:st|nd|rd|th)?,? \d{{4}}"
)
_CLOCK = (
    r"(?P<h>\d{1,5}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d{1,9})?))?\s?(?P<half>[ap]m)?"
    r"\s?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?"
)
_FLAGS = re.IGNORECASE | re.ASCII
_MOMENT = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{{0,6}},? )?(?P<date>{_DATE})(?:(?:T|,? +){_CLOCK})?", _FLAGS
)
CLOCK = re.compile(_CLOCK, _FLAGS)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?Z?)?", re.ASCII)


@dataclass(frozen=True)
class Moments:
    """`seconds` count from 1970 if `dated`, and else from 0:00. With a zone they are in UTC."""

    seconds: Floats
    dated: bool
    zoned: bool
    whole_days: bool

    def at(self, seconds: float) -> datetime.datetime:
        return date_at(seconds).replace(tzinfo=datetime.UTC if self.zoned else None)


def date_at(seconds: float) -> datetime.datetime:
    try:
        return _EPOCH + datetime.timedelta(seconds=float(seconds))
    except OverflowError:
        raise InputError(f"{seconds:g} seconds after 1970 is no date. Check the times and the resolution.") from None


def is_date(cell: str) -> bool:
    return _MOMENT.fullmatch(_spaced(cell)) is not None


def is_moment(cell: str) -> bool:
    return is_date(cell) or CLOCK.fullmatch(_spaced(cell)) is not None


def _spaced(cell: str) -> str:
    return cell.replace("\u202f", " ").replace("\xa0", " ")


def read_moments(cells: Sequence[str], order: str | None, place: Callable[[int], str]) -> Moments:
    """All are of the kind of the first: dates, with or without a time of day, or times of day alone."""
    if (found := _plain_moments(cells)) is not None:
        return found
    texts, codes = distinct(cells)
    moments = _read_each(dict(zip(texts, first_rows(codes).tolist(), strict=True)), order, place)
    return replace(moments, seconds=moments.seconds[codes])


def _plain_moments(cells: Sequence[str]) -> Moments | None:
    """A short cut, for a large column in which all are written alike in ISO 8601."""
    if not isinstance(cells, Cells) or not _ISO.fullmatch(cells[0]) or (cells.sizes != cells.width).any():
        return None
    matrix, zoned = cells.matrix(), cells[0].endswith("Z")
    is_digit = matrix[0] - np.uint8(ord("0")) < 10
    least, spread = np.where(is_digit, ord("0"), matrix[0]).astype(np.uint8), (9 * is_digit).astype(np.uint8)
    if (matrix - least > spread).any():
        return None
    # NumPy's own parser ends the process on a large array that has an impossible date.
    digits = np.ascontiguousarray(matrix.T[is_digit] - np.uint8(ord("0")))
    century, year, month, day, *clock = (10 * digits[::2] + digits[1::2]).astype(np.int32)
    months = 12 * (100 * century + year) + month - 13  # Since the year 1.
    if not 1 <= month.min() <= month.max() <= 12 or months.min() < 0:
        return None
    firsts = (np.datetime64("0001-01") + np.arange(months.max() + 2)).astype("datetime64[D]").astype(np.int64)
    if day.min() < 1 or (day > np.diff(firsts)[months]).any():
        return None
    seconds = DAY * (firsts[months] + day - 1.0)
    for part, size, most in zip(clock, (3600, 60, 1), (23, 59, 59), strict=False):
        if part.max() > most:
            return None
        seconds += size * part
    return Moments(seconds, True, zoned, not clock)


def _read_each(first_row: dict[str, int], order: str | None, place: Callable[[int], str]) -> Moments:
    """One moment for each different text."""
    dated = is_date(first := next(iter(first_row)))
    pattern, found = _MOMENT if dated else CLOCK, dict[str, tuple[str, float]]()
    zoned, whole_days = None, True
    for cell in first_row:
        if (match := pattern.fullmatch(_spaced(cell))) is None or (clock := _clock(match, dated)) is None:
            kind = "date" if dated else "time of day"
            raise InputError(
                f"{place(first_row[cell])}: the time {show(cell)} is not a {kind}, as others are. Correct it."
            )
        if zoned is not None and zoned != bool(match["zone"]):
            raise InputError(
                f"{place(first_row[cell])}: only one of {show(cell)} and {show(first)} has a time zone. Give all "
                "times one, or none."
            )
        zoned, whole_days = bool(match["zone"]), whole_days and match["h"] is None
        found[cell] = match["date"] if dated else "", clock
    rows = {date: first_row[cell] for cell, (date, _) in reversed(found.items())}
    days = _days(dict(reversed(rows.items())), order, place) if dated else {"": 0}
    seconds = [DAY * days[date] + clock for date, clock in found.values()]
    return Moments(np.array(seconds, dtype=float), dated, bool(zoned), whole_days)


def time_of_day(cell: str) -> float | None:
    """The seconds since 0:00 in the date's own zone, or None for a date alone."""
    match = _MOMENT.fullmatch(_spaced(cell))
    return None if match is None or match["h"] is None else (_clock(match, True) or 0.0) + _offset(match)


def as_written(date: Any) -> str:
    return date.isoformat() if isinstance(date, datetime.date) else str(date).strip()


def read_origin(origin: Any, order: str | None, argument: str = "origin") -> Moments:
    """A date that the user gives, as text or as any library's own."""
    if not is_moment(text := as_written(origin)):
        raise InputError(
            f'{named(argument)} is {show(origin)}. Give a date, such as "2024-03-01" or "2024-03-01 08:00".'
        )
    return read_moments([text], order, lambda _: named(argument))


def check_alike(origin: Moments, times: Moments, name: str, argument: str = "origin") -> None:
    for what, one, other in (("date", origin.dated, times.dated), ("time zone", origin.zoned, times.zoned)):
        if one != other:
            subjects = f"{named(argument)} has", "its times have"
            has, lacks = subjects if one else reversed(subjects)
            raise InputError(f"{name}: {has} a {what}, and {lacks} none. Write them alike.")


def checked_order(order: Any) -> str | None:
    return None if order is None else as_choice(order, named("date_order"), ORDERS)


def _clock(match: re.Match[str], dated: bool) -> float | None:
    if match["h"] is None:
        return 0.0
    hours, minutes, seconds = int(match["h"]), int(match["m"]), float((match["s"] or "0").replace(",", "."))
    if match["half"]:
        if not 1 <= hours <= 12:
            return None
        hours = hours % 12 + 12 * (match["half"].lower() == "pm")
    total = 3600 * hours + 60 * minutes + seconds
    if dated and total > DAY:
        return None
    return total - _offset(match)


def _offset(match: re.Match[str]) -> int:
    if (zone := match["zone"] or "Z")[0] not in "+-":
        return 0
    return int(zone[0] + "1") * (3600 * int(zone[1:3]) + 60 * int(zone[3:].lstrip(":") or 0))


def _days(rows: dict[str, int], order: str | None, place: Callable[[int], str]) -> dict[str, int]:
    """Days since 1970, by the one order that fits every date. Points between the numbers mean day first."""
    orders = [order] if order else ["dmy"] if all("." in date for date in rows) else list(ORDERS)
    readings = {each: {date: _day(date, each) for date in rows} for each in orders}
    fitting: dict[str, Any] = {each: days for each, days in readings.items() if None not in days.values()}
    if not fitting:
        best = min(readings, key=lambda each: list(readings[each].values()).count(None))
        bad = next(date for date, day in readings[best].items() if day is None)
        beside = f" in the order {best}" if any(_day(bad, each) is not None for each in ORDERS) else ""
        raise InputError(f"{place(rows[bad])}: there is no date {show(bad)}{beside}. Correct it.")
    # A short year comes first so seldom that only dates which lie closer together that way raise the doubt.
    spans = {each: max(days.values()) - min(days.values()) for each, days in fitting.items()}
    if "ymd" in spans and any(span <= spans["ymd"] for each, span in spans.items() if each != "ymd"):
        del fitting["ymd"]
    (first, days), *others = fitting.items()
    for second, other in others:
        if doubtful := next((date for date in rows if days[date] != other[date]), None):
            one, two = (f"{date_at(DAY * each[doubtful]):%d %B %Y}".lstrip("0") for each in (days, other))
            raise InputError(
                f"{place(rows[doubtful])}: the date {show(doubtful)} may be {one} or {two}: nothing shows whether "
                f"day or month comes first. Say so with {setting('date_order', first)} "
                f"or {setting('date_order', second)}."
            )
    return dict(days)


def _day(date: str, order: str) -> int | None:
    numbers, month = re.findall(r"\d+", date), re.search(_NAMED, date.lower())
    if month:
        numbers, order = [numbers[0], str(_MONTH[month[0]]), numbers[1]], "dmy"
    elif len(numbers[0]) >= 4:
        numbers, order = numbers if len(numbers) == 3 else [date[:4], date[4:6], date[6:]], "ymd"
    year, number, day = (numbers[order.index(part)] for part in "ymd")
    if len(year) == 1 or len(day) > 2:
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        return (datetime.datetime(century + int(year), int(number), int(day)) - _EPOCH).days
    except ValueError:
        return None
