"""A recording of who was in contact with whom, and when."""

import datetime
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from mpsepi.errors import InputError, as_number, counted, show, warn, worded
from mpsepi.machine import Floats, Ints
from mpsepi.model.labels import Nodes
from mpsepi.model.schedule import SAME_TIME, rounds

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
START_NAMES = ("start", "starttime", "begin", "tstart", "onset")
END_NAMES = ("end", "endtime", "stop", "tend", "terminus")
_COLUMNS = "Give rows of (start, end, node, node)."


@dataclass(frozen=True, eq=False, repr=False)
class Contacts:
    """A network whose edges have the weight 1 during a contact. `read_contacts` and `from_rows` make one.

    Contact k joins two nodes from `starts[k]` to `ends[k]`, in seconds after the recording began, or in the model's
    own unit if there is no `time_unit`. Contacts of one pair that repeat or overlap count once. `origin` is the time
    in a file that became time 0, unless the user chose that. `date` is that of time 0, if it is known.
    """

    nodes: Nodes
    pairs: Ints
    starts: Floats
    ends: Floats
    seconds: float
    time_unit: str | None
    description: str = ""
    repeats: bool = False
    attributes: Mapping[Hashable, Mapping[str, Any]] = field(default_factory=dict)
    origin: float | None = None
    date: datetime.datetime | None = None

    @classmethod
    def from_rows(
        cls, rows: Iterable[Any], *, nodes: Iterable[Hashable] = (), until: float | None = None
    ) -> "Contacts":
        """From rows of `(start, end, node, node)` in any order, with times in the model's unit from time 0.

        `nodes` come first, and may have no contact. The recording ends at `until`, or with its last contact. A table
        with named columns needs `start` and `end` among its four.
        """
        if isinstance(rows, pd.DataFrame):
            rows = _in_order(rows).itertuples(index=False, name=None)
        if not isinstance(rows, Iterable) or isinstance(rows, str):
            raise InputError(f"The contacts are {show(rows)}. {_COLUMNS} For a file, use read_contacts.")
        if not isinstance(nodes, Iterable) or isinstance(nodes, str):
            raise InputError(f"nodes is {show(nodes)}. Give a list of labels.")
        checked = [_checked_row(row, f"Contact {number}, {show(row)}") for number, row in enumerate(rows, 1)]
        named = Nodes(dict.fromkeys([*nodes, *(label for row in checked for label in row[2:])]))
        starts, ends = np.array([row[:2] for row in checked]).reshape(-1, 2).T
        pairs = named.indices((label for row in checked for label in row[2:]), "").reshape(-1, 2)
        length = float(ends.max(initial=0)) if until is None else as_number(until, "until", positive=True)
        if not length:
            raise InputError("The recording has no length. Give contacts that last, or until.")
        if len(alone := np.flatnonzero(pairs[:, 0] == pairs[:, 1])):
            warn(f"Contact {alone[0] + 1}: dropped {counted(len(alone), 'contact')} of a person with themself.")
        if len(instant := np.flatnonzero(starts == ends)):
            warn(f"Contact {instant[0] + 1}: {without_length(len(instant))}")
        kept = pairs[:, 0] != pairs[:, 1]
        return cls(named, pairs[kept], starts[kept], ends[kept], length, None)._cut(0.0, length)

    @property
    def _unit(self) -> int:
        return SECONDS[self.time_unit] if self.time_unit else 1

    @property
    def duration(self) -> float:
        """The length of the recording, in `time_unit`."""
        return self.seconds / self._unit

    @property
    def clock(self) -> dict[str, str]:
        """Its `time_unit` and `date` as text, as far as it has them. An aggregate keeps them as attributes."""
        known = {"time_unit": self.time_unit, "date": self.date and self.date.isoformat(" ")}
        return {name: value for name, value in known.items() if value}

    def between(self, begin: float, end: float) -> "Contacts":
        """The part of the recording between two times, with the same nodes. Its time 0 is `begin`."""
        begin, end = as_number(begin, "begin"), as_number(end, "end")
        if self.repeats and begin < end:
            whole_rounds = begin - begin % self.duration
            pairs, spans = self.until(end - whole_rounds, "The recording")
            starts, ends = (spans * self._unit).T
            date = self.date and self.date + datetime.timedelta(seconds=whole_rounds * self._unit)
            unrolled = replace(self, pairs=pairs, starts=starts, ends=ends, repeats=False, date=date)
            return unrolled._cut((begin - whole_rounds) * self._unit, (end - whole_rounds) * self._unit)
        if not begin < end <= self.duration * (1 + SAME_TIME):
            raise InputError(f"{begin:g} to {end:g} is no part of the recording, which ends at {self.duration:.12g}.")
        return self._cut(begin * self._unit, end * self._unit)

    def repeated(self, period: float | None = None) -> "Contacts":
        """The recording over and over: at once, or after a pause so that each round takes `period`."""
        period = self.duration if period is None else as_number(period, "period", positive=True)
        if period < self.duration * (1 - SAME_TIME):
            raise InputError(
                f"The period {period:g} is shorter than the recording, {self.duration:.12g}. Cut it first with between."
            )
        return replace(self, seconds=max(period * self._unit, self.seconds), repeats=True)

    def with_attributes(self, table: pd.DataFrame) -> "Contacts":
        """With a row of attributes for each node, as from `read_nodes`, for `by_attribute`. Other rows are ignored."""
        if not isinstance(table, pd.DataFrame) or not table.index.is_unique:
            raise InputError(f"The attributes are a {type(table).__name__}. Give a table with one row for each node.")
        # One file's labels may be integers, and the other's text.
        own = {str(node): node for node in self.nodes.labels}
        rows = {own.get(str(node), node): row for node, row in table.to_dict("index").items()}
        rows = {node: row for node, row in rows.items() if node in self.nodes}
        return replace(self, attributes={x: {k: v for k, v in row.items() if pd.notna(v)} for x, row in rows.items()})

    def aggregate(self) -> nx.Graph:
        """A network whose weights are the share of the recording that each pair spent in contact."""
        pairs, spans = self._merged()
        keys, of_contact = np.unique(pairs @ (len(self.nodes), 1), return_inverse=True)
        shares = np.bincount(of_contact, np.diff(spans)[:, 0]) / self.seconds
        graph = nx.Graph(description=self.description, **self.clock)
        graph.add_nodes_from((node, dict(self.attributes.get(node, {}))) for node in self.nodes.labels)
        ends = map(self.nodes.named, np.divmod(keys, len(self.nodes)))
        graph.add_weighted_edges_from(zip(*ends, shares.tolist(), strict=True))
        return graph

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each contact, as `from_rows` takes them: start and end in `time_unit`, and the two nodes."""
        ends = {name: self.nodes.index.take(self.pairs[:, k]) for k, name in enumerate(("node", "other_node"))}
        return pd.DataFrame({"start": self.starts / self._unit, "end": self.ends / self._unit, **ends})

    def until(self, horizon: float, what: str) -> tuple[Ints, Floats]:
        """The pairs, and their starts and ends in `time_unit`, by start. No two of one pair overlap."""
        remedy = "repeat it, with " + worded("repeated() or --repeat", keys="repeat = true")
        offsets = rounds(self.duration, self.repeats, horizon, len(self), what, remedy)
        pairs, spans = self._merged()
        spans = np.minimum(offsets[:, None, None] + spans / self._unit, horizon).reshape(-1, 2)
        lasting = np.flatnonzero(spans[:, 0] < spans[:, 1])
        chosen = lasting[np.argsort(spans[lasting, 0], kind="stable")]
        return np.tile(pairs, (len(offsets), 1))[chosen], spans[chosen]

    def _merged(self) -> tuple[Ints, Floats]:
        """Contacts of one pair that overlap or touch become one."""
        pairs = np.sort(self.pairs, axis=1)
        table = pd.DataFrame({"pair": pairs @ (len(self.nodes), 1), "start": self.starts, "end": self.ends})
        table = table.sort_values(["pair", "start"])
        covered = table.groupby("pair")["end"].cummax()
        opens = (table["start"] > covered.groupby(table["pair"]).shift(fill_value=-1.0)).to_numpy()
        spans = np.column_stack([table["start"][opens], covered[np.roll(opens, -1)]])
        return pairs[table.index[opens]], spans

    def _cut(self, begin: float, end: float) -> "Contacts":
        kept = (self.starts <= end) & (self.ends >= begin)
        starts, ends = (times[kept].clip(begin, end) - begin for times in (self.starts, self.ends))
        lasting = starts < ends
        date = self.date and self.date + datetime.timedelta(seconds=begin)
        pairs = self.pairs[kept][lasting]
        return replace(self, pairs=pairs, starts=starts[lasting], ends=ends[lasting], seconds=end - begin, date=date)

    def __len__(self) -> int:
        return len(self.starts)

    def __repr__(self) -> str:
        span = f"{self.duration:.4g} {self.time_unit or 'time unit'}s" + ", repeated" * self.repeats
        return f"<Contacts: {len(self):,} among {counted(len(self.nodes), 'node')} over {span}>"


def without_length(count: int) -> str:
    return f"nothing can happen in {counted(count, 'contact')} of length 0. Give each an end after its start."


def _in_order(table: pd.DataFrame) -> pd.DataFrame:
    if not any(isinstance(name, str) for name in table.columns):
        return table
    keys = ["".join(filter(str.isalnum, str(name).lower())) for name in table.columns]
    timing = [k for names in (START_NAMES, END_NAMES) for k, key in enumerate(keys) if key in names]
    if len(keys) != 4 or [keys[k] in START_NAMES for k in timing] != [True, False]:
        raise InputError(f"The table has the columns {show(list(table))}. Give four: start, end, and the two nodes.")
    return table.iloc[:, [*timing, *(k for k in range(4) if k not in timing)]]


def _checked_row(row: Any, place: str) -> tuple[Any, ...]:
    cells = tuple(row) if isinstance(row, Iterable) and not isinstance(row, str) else ()
    if len(cells) != 4 or not all(isinstance(label, Hashable) and label == label for label in cells[2:]):
        raise InputError(f"{place}: this is no contact. {_COLUMNS}")
    start, end = as_number(cells[0], f"{place}: its start"), as_number(cells[1], f"{place}: its end")
    if end < start:
        raise InputError(f"{place}: it ends at {end:g}, before it starts at {start:g}. Correct it.")
    return start, end, *cells[2:]
