"""A recording of who was in contact with whom, and when."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
import pandas as pd

from mpsepi.errors import counted
from mpsepi.machine import Floats, Ints
from mpsepi.model.labels import Nodes

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}


@dataclass(frozen=True, eq=False, repr=False)
class Contacts:
    """Contact k joins two nodes from `starts[k]` to `ends[k]`, in seconds after the recording began."""

    nodes: Nodes
    pairs: Ints
    starts: Floats
    ends: Floats
    seconds: float
    time_unit: str
    description: str = ""

    @property
    def duration(self) -> float:
        """The length of the recording, in `time_unit`."""
        return self.seconds / SECONDS[self.time_unit]

    def aggregate(self) -> nx.Graph:
        """A network whose weights are the share of the recording that each pair spent in contact.

        Contacts of one pair that repeat or overlap count once.
        """
        low, high = np.sort(self.pairs, axis=1).T
        table = pd.DataFrame({"pair": low * len(self.nodes) + high, "start": self.starts, "end": self.ends})
        table = table.sort_values(["pair", "start"])
        covered = table.groupby("pair")["end"].cummax().groupby(table["pair"]).shift(fill_value=0.0)
        seconds = (table["end"] - np.maximum(table["start"], covered)).clip(lower=0).groupby(table["pair"]).sum()
        graph = nx.Graph(description=self.description)
        graph.add_nodes_from(self.nodes.labels)
        ends = map(self.nodes.named, np.divmod(seconds.index.to_numpy(), len(self.nodes)))
        graph.add_weighted_edges_from(zip(*ends, (seconds / self.seconds).tolist(), strict=True))
        return graph

    def __len__(self) -> int:
        return len(self.starts)

    def __repr__(self) -> str:
        span = f"{self.duration:.4g} {self.time_unit}s"
        return f"<Contacts: {len(self):,} among {counted(len(self.nodes), 'node')} over {span}>"
