"""A recording of who was in contact with whom, and when."""

import datetime
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mpsepi.errors import InputError, as_number, counted, show, warn, worded
from mpsepi.machine import Floats, Ints
from mpsepi.model import spells
from mpsepi.model.contact_rows import are_chances, checked_rows, weights_for, without_length
from mpsepi.model.labels import Nodes
from mpsepi.model.schedule import SAME_TIME, rounds

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}


@dataclass(frozen=True, eq=False, repr=False)
class Contacts:
    """A network whose edges act only during a contact. `read_contacts` and `from_rows` make one.

    Contact k joins two nodes from `starts[k]` to `ends[k]`, in seconds after the recording began, or in the model's
    own unit if there is no `time_unit`. It multiplies rates by `weights[k]`, and if `directed`, its first node acts on
    its second only. Where contacts of one pair overlap their weights add, and without weights they count once.
    `origin` is the time in a file that became time 0, unless the user chose that. `date` is that of time 0, if known.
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
    directed: bool = False
    weights: Floats | None = None

    @classmethod
    def from_rows(
        cls,
        rows: Iterable[Any],
        *,
        nodes: Iterable[Hashable] = (),
        until: float | None = None,
        directed: bool = False,
        weight_is: str | None = None,
    ) -> "Contacts":
        """From rows of `(start, end, node, node)` in any order, with times in the model's unit from time 0.

        A fifth cell is a weight. A table with named columns needs `start` and `end`, and calls that `weight` or
        `chance`. An end of None or infinity is the end of the recording.

        Args:
            nodes: They come first, and may have no contact.
            until: The end of the recording. By default, the last time in the rows.
            directed: Whether the first node acts on the second only.
            weight_is: "factor" if a weight multiplies the rates, or "chance" if it is the chance of infection in the
                whole contact at the rate 1. By default a factor, unless a table's title says otherwise.
        """
        checked, title = checked_rows(rows)
        if not isinstance(nodes, Iterable) or isinstance(nodes, str):
            raise InputError(f"nodes is {show(nodes)}. Give a list of labels.")
        if not isinstance(directed, bool | np.bool_):
            raise InputError(f"directed is {show(directed)}. Give True or False.")
        named = Nodes(dict.fromkeys([*nodes, *(label for row in checked for label in row[2:4])]))
        starts, ends = times = np.array([row[:2] for row in checked]).reshape(-1, 2).T
        pairs = named.indices((label for row in checked for label in row[2:4]), "").reshape(-1, 2)
        last = float(times[np.isfinite(times)].max(initial=0))
        if not (length := last if until is None else as_number(until, "until", positive=True)):
            raise InputError("The recording has no length. Give contacts that last, or until.")
        ends[np.isinf(ends)] = np.maximum(starts[np.isinf(ends)], length)
        if len(alone := np.flatnonzero(pairs[:, 0] == pairs[:, 1])):
            warn(f"Contact {alone[0] + 1}: dropped {counted(len(alone), 'contact')} of a person with themself.")
        if len(instant := np.flatnonzero(starts == ends)):
            warn(f"Contact {instant[0] + 1}: {without_length(len(instant))}")
        weights = np.array([row[4] for row in checked]) if checked and len(checked[0]) > 4 else None
        if are_chances(weight_is, title):
            if weights is None:
                raise InputError("The contacts have no chances. Give each row one, as its fifth cell.")
            weights = weights_for(weights, ends - starts, lambda row: f"Contact {row + 1}")
        whole = cls(named, pairs, starts, ends, length, None, directed=bool(directed), weights=weights)
        return whole._only(pairs[:, 0] != pairs[:, 1])._cut(0.0, length)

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
            pairs, spans, weights = self.spells(end - whole_rounds, "The recording")
            starts, ends = (spans * self._unit).T
            date = self.date and self.date + datetime.timedelta(seconds=whole_rounds * self._unit)
            unrolled = replace(self, pairs=pairs, starts=starts, ends=ends, weights=weights, repeats=False, date=date)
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
        """A network with each pair's mean weight: without weights, the share of the recording spent in contact."""
        pairs, spans, weights = self._merged()
        keys, of_contact = np.unique(pairs @ (len(self.nodes), 1), return_inverse=True)
        shares = np.bincount(of_contact, np.diff(spans)[:, 0] * (1 if weights is None else weights)) / self.seconds
        graph = (nx.DiGraph if self.directed else nx.Graph)(description=self.description, **self.clock)
        graph.add_nodes_from((node, dict(self.attributes.get(node, {}))) for node in self.nodes.labels)
        ends = map(self.nodes.named, np.divmod(keys, len(self.nodes)))
        graph.add_weighted_edges_from(zip(*ends, shares.tolist(), strict=True))
        return graph

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each contact, as `from_rows` takes them: start and end in `time_unit`, two nodes, any weight."""
        ends = {name: self.nodes.index.take(self.pairs[:, k]) for k, name in enumerate(("node", "other_node"))}
        weights = {} if self.weights is None else {"weight": self.weights}
        return pd.DataFrame({"start": self.starts / self._unit, "end": self.ends / self._unit, **ends, **weights})

    def until(self, horizon: float, what: str) -> tuple[Ints, Floats]:
        """The `spells` without their weights."""
        return self.spells(horizon, what)[:2]

    def spells(self, horizon: float, what: str) -> tuple[Ints, Floats, Floats | None]:
        """The pairs, their starts and ends in `time_unit`, and any weights, by start. No two of one pair overlap."""
        remedy = "repeat it, with " + worded("repeated() or --repeat", keys="repeat = true")
        offsets = rounds(self.duration, self.repeats, horizon, len(self), what, remedy)
        pairs, spans, weights = self._merged()
        spans = np.minimum(offsets[:, None, None] + spans / self._unit, horizon).reshape(-1, 2)
        lasting = np.flatnonzero(spans[:, 0] < spans[:, 1])
        chosen = lasting[np.argsort(spans[lasting, 0], kind="stable")]
        rows = chosen % max(len(pairs), 1)
        return pairs[rows], spans[chosen], None if weights is None else weights[rows]

    def _merged(self) -> tuple[Ints, Floats, Floats | None]:
        pairs = self.pairs if self.directed else np.sort(self.pairs, axis=1)
        keys, weights = pairs @ (len(self.nodes), 1), None
        if self.weights is None:
            rows, spans = spells.united(keys, self.starts, self.ends)
        else:
            rows, spans, weights = spells.summed(keys, self.starts, self.ends, self.weights)
        return pairs[rows], spans, weights

    def _only(self, rows: NDArray[np.bool_]) -> "Contacts":
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, pairs=self.pairs[rows], starts=self.starts[rows], ends=self.ends[rows], weights=weights)

    def _cut(self, begin: float, end: float) -> "Contacts":
        starts, ends = (times.clip(begin, end) - begin for times in (self.starts, self.ends))
        date = self.date and self.date + datetime.timedelta(seconds=begin)
        return replace(self, starts=starts, ends=ends, seconds=end - begin, date=date)._only(starts < ends)

    def __len__(self) -> int:
        return len(self.starts)

    def __repr__(self) -> str:
        span = f"{self.duration:.4g} {self.time_unit or 'time unit'}s" + ", repeated" * self.repeats
        kind = ", directed" * self.directed + ", weighted" * (self.weights is not None)
        return f"<Contacts: {len(self):,} among {counted(len(self.nodes), 'node')} over {span}{kind}>"
