"""The graphs and recordings of which a network consists."""

from collections.abc import Hashable, Iterator
from typing import Any

import networkx as nx

from mpsepi.model.contacts import Contacts
from mpsepi.model.schedule import Layers, Schedule


def parts_of(network: Any) -> Iterator[nx.Graph | Contacts]:
    if isinstance(network, Layers | Schedule):
        for part in network.by_name.values() if isinstance(network, Layers) else network.values:
            yield from parts_of(part)
    else:
        yield network


def labels_of(network: Any) -> list[Hashable]:
    return list(
        dict.fromkeys(
            x for part in parts_of(network) for x in (part.nodes.labels if isinstance(part, Contacts) else part)
        )
    )
