"""Figures and times in words. An error that is not known is None or inf."""

import datetime
import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from mpsepi.errors import InputError, named, show
from mpsepi.model.contacts import SECONDS

NO_ERROR = "no error estimate"


def is_known(error: float | None) -> bool:
    return error is not None and math.isfinite(error)


def figure(value: float, error: float | None, unit: str = "", *, digits: int = 3, finest: int = 3) -> str:
    """Such as "12.3 ± 0.2". The digits stop at the error, which is rounded up and covers the value's own rounding."""
    if not math.isfinite(value):
        return "unknown"
    places = min(max(digits - 1 - math.floor(math.log10(abs(value) or 1)), 0), finest)
    if error is None or not is_known(error):
        return f"{value:z,.{places}f}{unit}"
    places = min(places, max(-math.floor(math.log10(error or 1e-300)), 0))
    steps = math.ceil((error + abs(round(value, places) - value)) * 10**places - 1e-6)
    return f"{value:z,.{places}f}{unit} ± {max(steps, error > 0) / 10**places:,.{places}f}{unit}"


def rounded_up(error: float) -> str:
    """To two digits, without an exponent, and to no less than matters to a reader."""
    if not is_known(error):
        return "unknown"
    places = min(1 - math.floor(math.log10(error or 1e-300)), 4)
    return f"{max(math.ceil(error * 10**places - 1e-9), 1) / 10**places:,.10g}"


def percent(chance: float, error: float | None) -> str:
    """Truncation can leave a probability just outside its range, and the truth is then nearer to the end."""
    return figure(100 * min(max(chance, 0.0), 1.0), None if error is None else 100 * error, "%", digits=4, finest=1)


def listed(parts: Iterable[object], most: int = 12) -> str:
    names = list(map(str, parts))
    names = names if len(names) <= most else [*names[: most - 1], f"{len(names) - most + 1:,} others"]
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


@dataclass(frozen=True)
class TimeScale:
    """How times are written: in their unit and with the date, if those are known, and the `outputs` in few digits."""

    unit: str | None = None
    zero: datetime.datetime | None = None
    outputs: tuple[float, ...] = ()

    @classmethod
    def of(cls, clock: Mapping[str, str], unit: str | None, times: Iterable[float] = ()) -> "TimeScale":
        """`clock` is what the files said, and `unit` what the user does. `times` are to be told apart."""
        own, date = _singular(clock.get("time_unit", "")) or None, clock.get("date")
        unit = own if unit is None else checked_time_unit(unit)
        if own not in (None, unit):
            raise InputError(
                f"{named('time_unit')} is {show(unit)}, but the network's file was read in {own}s, and so are the "
                f"times. Leave it out, or read the file with that {named('time_unit')}."
            )
        return cls(unit, _as_date(date) if date and own in SECONDS else None, tuple(map(float, times)))

    @functools.cached_property
    def _places(self) -> dict[float, int]:
        return dict.fromkeys(self.outputs, _places(self.outputs))

    def number(self, time: float) -> str:
        text = (
            f"{time:.{self._places[time]}f}"
            if time in self._places
            else np.format_float_positional(time, 6, True, False)
        )
        return text.rstrip("0").rstrip(".") if "." in text else text

    def at(self, time: float) -> str:
        """Such as "day 4"; or "day 2 + 8 h", where decimals would never end."""
        hours = round(24 * time)
        if self.unit == "day" and hours % 3 and abs(24 * time - hours) < 1e-3 and hours < 24_000:
            return f"day {hours // 24} + {hours % 24} h"
        return f"{self.unit or 'time'} {self.number(time)}"

    def _moment(self, time: float) -> datetime.datetime | None:
        if self.zero is None or (seconds := time * SECONDS[str(self.unit)]) > 1e10:
            return None
        return self.zero + datetime.timedelta(seconds=round(seconds))

    def date(self, time: float) -> str:
        """The calendar day, or nothing."""
        return f"{moment.day} {moment:%b %Y}" if (moment := self._moment(time)) else ""

    def dated(self, time: float) -> str:
        """Such as "day 4 (start of 5 Mar 2024)". A bare date would pass for the whole of that day."""
        if (moment := self._moment(time)) is None:
            return self.at(time)
        date = (
            f"start of {self.date(time)}" if moment.time() == datetime.time() else f"{self.date(time)}, {moment:%H:%M}"
        )
        return f"{self.at(time)} ({date})"

    def between(self, begin: float, end: float) -> str:
        return f"{self.at(begin)} to {self.number(end)}"

    @property
    def axis(self) -> str:
        return sentence(self.unit or "time")

    @property
    def per(self) -> str:
        return f"per {self.unit or 'unit of time'}"

    @property
    def plural(self) -> str:
        return f"{self.unit}s" if self.unit else "units of time"


def _as_date(date: str) -> datetime.datetime | None:
    """A graph's attribute may be anything."""
    try:
        return datetime.datetime.fromisoformat(date)
    except ValueError:
        return None


def checked_time_unit(unit: object) -> str:
    if not isinstance(unit, str) or not _singular(unit):
        raise InputError(f'{named("time_unit")} is {show(unit)}. Give one word, such as "day".')
    return _singular(unit)


def _singular(unit: str) -> str:
    word = unit.strip().lower()
    return word[:-1] if word.endswith("s") and word[:-1] in (*SECONDS, "month", "year", "step") else word


def _places(times: Iterable[float]) -> int:
    """The fewest at which each time is exact; or else within a fortieth of the least gap, as 2.3 is of 7/3."""
    values = np.unique([0.0, *times])
    if len(values) < 2:
        return 6
    gap = np.diff(values).min()
    misses = [np.abs(values.round(places) - values).max() / gap for places in range(16)]
    near = next((places for places, miss in enumerate(misses) if miss < 0.025), 15)
    return next((places for places in range(near, min(near + 3, 16)) if misses[places] < 1e-9), near)
