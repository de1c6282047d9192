"""Warnings that a line list may mean something else than was read."""

import math
from collections.abc import Iterable, Sequence

from mpsepi.errors import named, show, warn
from mpsepi.io.tables.people import words_of
from mpsepi.io.tables.table import Table
from mpsepi.io.tables.wording import about_stays
from mpsepi.io.timed.periods import Period, Periods, until_argument

_ILLNESS = ({"case"}, {"ill"}, {"sick"}, {"symptomatic"}, {"symptoms"}, {"infected"})
_YES = ("yes", "y", "true", "1", "confirmed", "probable")


def note_early_cases(periods: Periods, columns: Iterable[int], stays: Sequence[Period]) -> None:
    """Where the ill are taken to hospital, a stay is no time of contact. `stays` has each row's person's first."""
    admitted = [cell for cell in periods.of if cell[0] in columns and stays[cell[1]].begin > -math.inf]
    early = [cell for cell in admitted if periods.of[cell].end <= stays[cell[1]].begin]
    if early and 2 * len(early) >= len(admitted):
        warn(f"{periods.quoted(early[0])} is before the admission, which is read as an arrival. {about_stays()}")


def note_cases_without_dates(table: Table, blanks: Sequence[Sequence[int]]) -> None:
    undated = sorted(set.intersection(*map(set, blanks)))
    for column in (k for k, title in enumerate(table.header or ()) if words_of(title) in _ILLNESS):
        cells = table.columns[column]
        if len(set(cells)) < len(cells) and (ill := [row for row in undated if cells[row].casefold() in _YES]):
            warn(
                f"{table.place(ill[0])}: {table.title(column)} says {show(cells[ill[0]])}, but a blank date says that "
                'nothing happened. If the date is not known, write "unknown".'
            )


def note_assumptions(periods: Periods, end_matters: bool, end: float) -> None:
    if periods.assumed:
        warn(
            f"{periods.table.name}: time 0 is taken as {periods.assumed}, the first event. That leaves no time for "
            f"incubation, and whoever starts past a move has not made it. Give {named('origin')}, best an earlier day."
        )
    if end_matters:
        warn(
            f"{periods.table.name}: observation is taken to end with the last date, at time {end:g}. If people were "
            f"seen to stay well for longer, that is evidence too. Give {named(until_argument())}."
        )
