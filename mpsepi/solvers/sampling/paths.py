"""Whole paths as lists of events, whichever method drew them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from mpsepi.machine import Floats, Ints
from mpsepi.model.labels import Space

PATH, NODE, BEFORE, AFTER, CAUSE = range(5)
SPONTANEOUS, PULSE, START = -1, -2, -3  # The causes that are no node.


@dataclass(frozen=True, eq=False)
class Paths:
    """`starts[path, node]` are the compartments at time 0. `events` has the columns above, by path and then by time."""

    starts: Ints
    events: Ints
    times: Floats

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        firsts = np.cumsum([0, *(len(part.starts) for part in parts[:-1])])
        events = np.concatenate([part.events for part in parts])
        events[:, PATH] += np.repeat(firsts, [len(part.events) for part in parts])
        return cls(np.concatenate([part.starts for part in parts]), events, np.concatenate([p.times for p in parts]))

    def chosen(self, paths: Ints) -> Self:
        """These, which ascend, numbered anew."""
        numbers = np.full(len(self.starts), -1)
        numbers[paths] = np.arange(len(paths))
        events = self.events[rows := numbers[self.events[:, PATH]] >= 0]
        events[:, PATH] = numbers[events[:, PATH]]
        return type(self)(self.starts[paths], events, self.times[rows])

    def at(self, time: float) -> Ints:
        """The compartments, `[path, node]`."""
        rows, events = self.starts.copy(), self.events[self.times <= time].astype(np.int64)
        np.add.at(rows, (events[:, PATH], events[:, NODE]), (events[:, AFTER] - events[:, BEFORE]).astype(rows.dtype))
        return rows

    def with_starts(self, usual: int | None) -> Self:
        """With an event at time 0, from no compartment, for each node that does not start in `usual`."""
        paths, nodes = np.nonzero(self.starts != (-1 if usual is None else usual))
        rows = np.column_stack(np.broadcast_arrays(paths, nodes, -1, self.starts[paths, nodes], START))
        events, times = np.vstack([rows, self.events]), np.append(np.zeros(len(rows)), self.times)
        by_path = np.argsort(events[:, PATH], kind="stable")
        return type(self)(self.starts, events[by_path], times[by_path])

    def to_dataframe(self, space: Space) -> pd.DataFrame:
        causes = np.fromiter([*space.nodes.labels, "start", "pulse", None], dtype=object)
        names = np.array([*space.compartments, None], dtype=object)
        return pd.DataFrame(
            {
                "path": self.events[:, PATH].astype(np.int64),
                "time": self.times,
                "node": space.nodes.index.take(self.events[:, NODE]),
                "before": pd.Series(names[self.events[:, BEFORE]], dtype=object),
                "after": pd.Series(names[self.events[:, AFTER]], dtype=object),
                "cause": pd.Series(causes[self.events[:, CAUSE]], dtype=object),
            }
        )
