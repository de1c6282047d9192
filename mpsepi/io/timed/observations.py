"""A table of observations, one a row.

time   node    result       sensitivity  specificity
2      ann     I                                        a known compartment
2      bo      S|R                                      one of several
2.5    bo      S:0.1|I:0.9                              a likelihood by compartment
3      cy      positive     0.9          0.99           a test
3      di|ed   negative                                 a pooled test
4      *       I=2..5                                   a count, here among everyone
"""

import datetime
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

from mpsepi.errors import InputError, as_choice, as_number, as_probability, counted, named, show, warn, worded
from mpsepi.io.tables.grid import Grid, read_grid
from mpsepi.io.tables.header import name_key
from mpsepi.io.tables.labels import INTEGER, MISSING, plain_label
from mpsepi.io.tables.layout import NUMBER, number_in
from mpsepi.io.tables.source import PathLike, open_source
from mpsepi.io.tables.table import Column, Table
from mpsepi.io.timed.observed_columns import NEEDED, STATE_NAMES, observation_table, times_of
from mpsepi.machine import Floats, few_collections
from mpsepi.model import evidence
from mpsepi.model.contacts import Contacts
from mpsepi.model.reactions import is_name

_SHEETS = ("observations", "tests", "results", "testresults", "evidence", "cases")
_SEPARATORS = ("\t", ";", ",", "|", " ")  # Bars also join the members of a cell.
_TEST_RESULTS = {
    **dict.fromkeys(("positive", "pos", "+", "1", "1.0", "true", "yes", "detected"), True),
    **dict.fromkeys(("negative", "neg", "-", "−", "0", "0.0", "false", "no", "not detected", "undetected"), False),
}
_COUNT = re.compile(r"([^=]+)=\s*+(?:([0-9]{1,18})|([0-9]{0,18})\s*+\.\.\s*+([0-9]{0,18}))")
_RESULTS = "Write a compartment such as I, several as S|R, positive or negative, a count as I=3, or S:0.1|I:0.9."
_EVERYONE = "*"
_OF_A_LINE_LIST = re.compile("onset|symptom|admission|admitted|discharge", re.IGNORECASE)


@few_collections()
def read_observations(
    path: PathLike,
    sensitivity: float = 1.0,
    specificity: float = 1.0,
    *,
    outbreak: str | None = None,
    encoding: str | None = None,
    columns: Sequence[Column] | None = None,
    sheet: str | int | None = None,
    origin: str | datetime.date | Contacts | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
) -> list[Any] | dict[str, list[Any]]:
    """The observations in a table with the columns time, node and result, for `infer` and `fit`.

    A result is a compartment `I`, several `S|R`, a likelihood `S:0.1|I:0.9`, `positive` or `negative`, or a count `I=3`
    or `I=2..5`. Tests and counts may be of a group `ann|bo`, and counts of everyone, `*`. The optional columns
    sensitivity, specificity and detects describe tests; where they are empty, the arguments and I apply.
    If a column outbreak names several, the result is a dict with a list for each, unless `outbreak` chooses one.

    Args:
        columns: The names, or positions from 1, of the columns for time, node and result.
        sheet: As in `read_network`, and so is `encoding`.
        origin: If times are dates: the date of time 0, or the contacts whose recording begins then.
        time_unit: If times are dates: the unit of the rates. By default that of the contacts, or else "day".
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.

    Raises:
        InputError: A row cannot be read. The message names its line, as do later ones about unknown nodes.
    """
    grid = read_grid(open_source(path, sheet, _SHEETS), encoding, _SHEETS, _SEPARATORS, len(NEEDED))
    try:
        return observations_in(grid, sensitivity, specificity, outbreak, columns, origin, time_unit, date_order)
    except InputError as cause:
        if not any(_OF_A_LINE_LIST.search(cell) for _, cells in grid.rows[:5] for cell in cells):
            raise
        instead = worded(
            'use read_line_list(path, events={"onset": "E -> I"})',
            flags='add --events "onset=E -> I"',
            keys='add events = { onset = "E -> I" }',
        )
        raise InputError(f"{cause} If it is a line list, with a row a person, {instead}.") from None


def describe(name: object, seen: list[Any] | dict[str, list[Any]], *, with_outbreaks: bool = False) -> str:
    """What was read, in two sentences."""
    parts = list(seen.values()) if isinstance(seen, dict) else [seen]
    times = [each[0] if isinstance(each, tuple) else each.time for part in parts for each in part]
    several = f" of {counted(len(parts), 'outbreak')}" * (with_outbreaks or len(parts) > 1)
    span = f"They go from time {min(times):g} to {max(times):g}" if len(times) > 1 else f"It is at time {times[0]:g}"
    return f"Read {name}: {counted(len(times), 'observation')}{several}. {span}."


def observations_in(
    grid: Grid,
    sensitivity: float = 1.0,
    specificity: float = 1.0,
    outbreak: str | None = None,
    columns: Sequence[Column] | None = None,
    origin: Any = None,
    time_unit: str | None = None,
    date_order: str | None = None,
) -> list[Any] | dict[str, list[Any]]:
    defaults = as_probability(sensitivity, named("sensitivity")), as_probability(specificity, named("specificity"))
    table, found = observation_table(grid, columns)
    rows = _Rows(table, found, times_of(table, found["time"], origin, time_unit, date_order), defaults)
    outbreaks: dict[str, list[Any]] = {}
    for row in range(len(table.lines)):
        try:
            outbreaks.setdefault(rows.outbreak(row), []).append(rows.observation(row))
        except InputError as cause:
            raise InputError(f"{table.place(row)}: {cause}") from None
    rows.note_repeated_tests()
    if outbreak is not None:
        if "" in outbreaks:
            raise InputError(f"{grid.name} has no column outbreak, so none can be chosen. Add it, or choose none.")
        return outbreaks[as_choice(plain_label(str(outbreak)), "The outbreak", outbreaks)]
    return outbreaks if len(outbreaks) > 1 else outbreaks.popitem()[1]


class _Rows:
    def __init__(self, table: Table, columns: dict[str, int], times: Floats, defaults: tuple[float, float]) -> None:
        self.table, self._columns, self._times = table, columns, times
        self._accuracy = [self._chances(name) for name in ("sensitivity", "specificity")]
        self._defaults, results = defaults, table.columns[self._columns["result"]]
        labels = {label for cell in table.columns[self._columns["node"]] for label in _members(cell)} - {_EVERYONE}
        self._integers = all(map(INTEGER.fullmatch, labels))
        self._tests = dict(_TEST_RESULTS)
        if "+" not in results:  # A dash may as well mean that there is no result.
            del self._tests["-"]
        if table.header and name_key(table.header[self._columns["result"]]) in STATE_NAMES:  # 0 may mean S.
            self._tests = {word: result for word, result in self._tests.items() if not NUMBER.fullmatch(word)}

    def _cell(self, name: str, row: int) -> str:
        return self.table.columns[self._columns[name]][row] if name in self._columns else ""

    def _chances(self, name: str) -> dict[int, float]:
        """By row, where one is given."""
        cells = {row: self._cell(name, row) for row in range(len(self.table.lines))}
        rows = [row for row, cell in cells.items() if cell.casefold() not in ("", *MISSING)]
        filled = replace(self.table, columns=[[cells[k] for k in rows]], lines=[self.table.lines[k] for k in rows])
        return dict(zip(rows, filled.numbers(0, name, "Give a number from 0 to 1.").tolist(), strict=True))

    def outbreak(self, row: int) -> str:
        if "outbreak" in self._columns and not self._cell("outbreak", row):
            raise InputError("it names no outbreak. Fill it in.")
        return plain_label(self._cell("outbreak", row))

    def observation(self, row: int) -> Any:
        time, result = as_number(self._times[row], "the time"), self._cell("result", row)
        nodes, origin = self._nodes(self._cell("node", row)), self.table.place(row)
        if (positive := self._tests.get(result.casefold())) is not None:
            if nodes is None:
                raise InputError(f"{_EVERYONE} goes with a count. List the members of the pool, as in ann|bo.")
            chances = (given.get(row, default) for given, default in zip(self._accuracy, self._defaults, strict=True))
            detects = self._cell("detects", row)
            assay: Any = positive, *chances, "I" if detects.casefold() in ("", *MISSING) else _names(detects)
            if len(nodes) == 1:
                return evidence.Test(time, nodes[0], *assay, origin=origin)  # type: ignore[misc]
            return evidence.PooledTest(time, nodes, *assay, origin=origin)  # type: ignore[misc]
        if any(given.get(row, 1) != 1 for given in self._accuracy):
            raise InputError(
                f"the result {show(result)} is no test's, but has a sensitivity or specificity, which only a test can "
                "have. Write positive or negative, or leave them empty."
            )
        if count := _COUNT.fullmatch(result):
            least, most = (int(end) if end else None for end in count.group(3, 4))
            wanted = int(count[2]) if count[2] else (least, most)
            return evidence.Count(time, _names(count[1]), wanted, nodes, origin=origin)
        if nodes is None or len(nodes) > 1:
            raise InputError(
                f"the result {show(result)} is not one of a group. Write positive, negative or a count such as I=3; "
                "or give each node a row."
            )
        seen = evidence.Row((time, nodes[0], _likelihood(result) if ":" in result else _names(result)))
        seen.origin = origin
        return seen

    def _nodes(self, cell: str) -> list[Hashable] | None:
        if "" in (members := _members(cell)):
            raise InputError(f"the node {show(cell)} lacks a label. Fill it in; for everyone, write {_EVERYONE}.")
        if _EVERYONE in members:
            return None
        return [int(label) if self._integers else plain_label(label) for label in members]

    def note_repeated_tests(self) -> None:
        """A fallible result that is entered twice would count as two independent tests."""
        fallible = {row for given in self._accuracy for row, chance in given.items() if chance < 1}
        seen: Counter[tuple[str, ...]] = Counter()
        for row, cells in enumerate(zip(*self.table.columns, strict=True)):
            seen[cells] += self._cell("result", row).casefold() in self._tests
            if seen[cells] > 1 and (row in fallible or min(self._defaults) < 1):
                warn(f"{self.table.place(row)} repeats an earlier row. It counts as a second test; else remove it.")
                return


def _members(cell: str) -> list[str]:
    return [member.strip() for member in cell.split("|")]


def _names(cell: str) -> str | list[str]:
    if not all(map(is_name, names := _members(cell))):
        raise InputError(f"the result {show(cell)} is unknown. {_RESULTS}")
    return names[0] if len(names) == 1 else names


def _likelihood(cell: str) -> dict[str, float]:
    pairs = [[part.strip() for part in member.partition(":")[::2]] for member in _members(cell)]
    weights = {name: number_in(text) for name, text in pairs if is_name(name) and NUMBER.fullmatch(text)}
    if len(weights) < len(pairs):
        raise InputError(f"the likelihood {show(cell)} is unclear. Name each compartment once, as in S:0.1|I:0.9.")
    return {name: as_number(weight, f"the likelihood of {name}") for name, weight in weights.items()}
