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
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mpsepi.errors import (
    InputError,
    as_choice,
    as_number,
    as_probability,
    counted,
    named,
    show,
    suggestion,
    warn,
    worded,
)
from mpsepi.io.tables.cells import distinct, plain_integers, texts_in
from mpsepi.io.tables.grid import Grid, read_grid
from mpsepi.io.tables.header import name_key
from mpsepi.io.tables.labels import INTEGER, MISSING, plain_label
from mpsepi.io.tables.layout import NUMBER, number_in
from mpsepi.io.tables.source import PathLike, open_source
from mpsepi.io.tables.table import Column, Table
from mpsepi.io.tables.wording import argument
from mpsepi.io.timed.observed_columns import NEEDED, STATE_NAMES, observation_table, times_of
from mpsepi.io.timed.words import rows_saying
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
_EVERYONE, _ACCURACY = "*", ("sensitivity", "specificity")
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
    outbreaks = rows.by_outbreak()
    rows.note_missing_accuracy()
    rows.note_repeated_tests()
    if outbreak is not None:
        if "" in outbreaks:
            raise InputError(f"{grid.name} has no column outbreak, so none can be chosen. Add it, or choose none.")
        return outbreaks[as_choice(plain_label(str(outbreak)), "The outbreak", outbreaks)]
    return outbreaks if len(outbreaks) > 1 else outbreaks.popitem()[1]


class _Rows:
    def __init__(self, table: Table, columns: dict[str, int], times: Floats, defaults: tuple[float, float]) -> None:
        self.table, self._columns, self._times, self._defaults = table, columns, times, defaults
        self._accuracy = [self._chances(name) for name in _ACCURACY]
        self._plain = plain_integers(labels := table.columns[columns["node"]])
        written = () if self._plain is not None else (label for cell in texts_in(labels) for label in _members(cell))
        self._integers = all(INTEGER.fullmatch(label) for label in written if label != _EVERYONE)
        results, codes = distinct(table.columns[columns["result"]])
        self._tests = dict(_TEST_RESULTS)
        if "+" not in results:  # A dash may as well mean that there is no result.
            del self._tests["-"]
        if table.header and name_key(table.header[columns["result"]]) in STATE_NAMES:  # 0 may mean S.
            self._tests = {word: result for word, result in self._tests.items() if not NUMBER.fullmatch(word)}
        self._is_test = np.array([self._positive(result) is not None for result in results])[codes]

    def _cell(self, name: str, row: int) -> str:
        return self.table.columns[self._columns[name]][row] if name in self._columns else ""

    def _chances(self, name: str) -> Floats:
        """NaN where none is given."""
        chances = np.full(len(self.table.lines), np.nan)
        if name in self._columns:
            rows = np.flatnonzero(~rows_saying(self.table, self._columns[name], ("", *MISSING)))
            filled = self.table if len(rows) == len(chances) else self.table.with_rows(rows)
            chances[rows] = filled.numbers(self._columns[name], name, "Give a number from 0 to 1.") if len(rows) else 0
        return chances

    def _positive(self, result: str) -> bool | None:
        """A word may end as a sentence does."""
        word = plain_label(result).casefold()
        return self._tests.get(word.rstrip(".!") if word[:1].isalpha() else word)

    def by_outbreak(self) -> dict[str, list[Any]]:
        if "outbreak" not in self._columns:
            return {"": self._observations()}
        if "" in (names := self.table.columns[self._columns["outbreak"]]):
            raise InputError(f"{self.table.place(names.index(''))}: it names no outbreak. Fill it in.")
        outbreaks: dict[str, list[Any]] = {}
        for name, seen in zip(map(plain_label, names), self._observations(), strict=True):
            outbreaks.setdefault(name, []).append(seen)
        return outbreaks

    def _observations(self) -> list[Any]:
        """A row that differs from an earlier one only in its time and its one node needs none of its checks again."""
        described = (self._columns[name] for name in ("result", "detects", *_ACCURACY) if name in self._columns)
        kinds = np.zeros(len(self._times), dtype=np.int64)
        for texts, codes in (distinct(self.table.columns[column]) for column in described):
            kinds = pd.factorize(kinds * len(texts) + codes)[0]
        found, opening, earlier = list[Any](), f"{self.table.name}, line ", dict[int, Any]()
        for kind, time, node, line in zip(
            kinds.tolist(), self._times.tolist(), self._single_nodes(), self.table.lines, strict=True
        ):
            if node is None or time < 0 or (like := earlier.get(kind)) is None:
                try:
                    seen = self._observation(len(found))
                except InputError as cause:
                    raise InputError(f"{opening}{line}: {cause}") from None
                if isinstance(seen, evidence.Test) or (isinstance(seen, tuple) and isinstance(seen[2], str)):
                    earlier[kind] = seen
            elif type(like) is evidence.Test:
                seen = evidence.again(like, time=time, node=node, origin=f"{opening}{line}")
            else:
                seen = evidence.Row((time, node, like[2]))
                seen.origin = f"{opening}{line}"
            found.append(seen)
        return found

    def _single_nodes(self) -> list[Hashable | None]:
        """None for a group, or for no label."""
        if self._plain is not None:
            return list(self._plain.tolist())
        texts, codes = distinct(self.table.columns[self._columns["node"]])
        label = int if self._integers else plain_label
        nodes = [None if "|" in text or text in ("", _EVERYONE) else label(text) for text in texts]
        return list(map(nodes.__getitem__, codes.tolist()))

    def _observation(self, row: int) -> Any:
        time, result = as_number(self._times[row], "the time"), self._cell("result", row)
        nodes, origin = self._nodes(self._cell("node", row)), self.table.place(row)
        accuracy = [None if np.isnan(given[row]) else float(given[row]) for given in self._accuracy]
        if (positive := self._positive(result)) is not None:
            if nodes is None:
                raise InputError(f"{_EVERYONE} goes with a count. List the members of the pool, as in ann|bo.")
            chances = (default if own is None else own for own, default in zip(accuracy, self._defaults, strict=True))
            detects = self._cell("detects", row)
            assay: Any = positive, *chances, "I" if detects.casefold() in ("", *MISSING) else _names(detects)
            if len(nodes) == 1:
                return evidence.Test(time, nodes[0], *assay, origin=origin)  # type: ignore[misc]
            return evidence.PooledTest(time, nodes, *assay, origin=origin)  # type: ignore[misc]
        seen = self._without_a_test(time, nodes, result, origin)
        if not set(accuracy) <= {None, 1}:
            raise InputError(
                f"the result {show(result)} is no test's, but has a sensitivity or specificity, which only a test can "
                f"have. Write positive or negative, or leave them empty.{suggestion(result, ('positive', 'negative'))}"
            )
        return seen

    def _without_a_test(self, time: float, nodes: list[Hashable] | None, result: str, origin: str) -> Any:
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

    def note_missing_accuracy(self) -> None:
        """A test whose accuracy was lost would count as a perfect one."""
        for name, default in zip(_ACCURACY, self._defaults, strict=True):
            if name not in self._columns or default != 1:
                continue
            if len(rows := np.flatnonzero(self._is_test & rows_saying(self.table, self._columns[name], MISSING))):
                more = f", as in {counted(len(rows) - 1, 'more row')}," * (len(rows) > 1)
                warn(
                    f"{self.table.place(rows[0])}: the {name} {show(self._cell(name, rows[0]))}{more} is read as 1, "
                    f"that of a perfect test. Fill it in, or give one for all such rows with {argument(name)}."
                )

    def note_repeated_tests(self) -> None:
        """A fallible result that is entered twice would count as two independent tests."""
        fallible = (self._accuracy[0] < 1) | (self._accuracy[1] < 1) | (min(self._defaults) < 1)
        if not (fallible := fallible & self._is_test).any():
            return
        codes = pd.DataFrame({k: distinct(cells)[1] for k, cells in enumerate(self.table.columns)})
        if len(rows := np.flatnonzero(fallible & codes.duplicated())):
            warn(f"{self.table.place(rows[0])} repeats an earlier row. It counts as a second test; else remove it.")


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
