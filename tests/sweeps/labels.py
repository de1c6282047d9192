"""A node that misbehaves on the worker that receives it."""

import os
import warnings
from dataclasses import dataclass

import networkx as nx


@dataclass(frozen=True)
class Trap:
    kind: str

    def __reduce__(self):
        return _arrive, (self.kind,)


def _arrive(kind):
    if kind == "raise":
        raise MemoryError("no room")
    if kind == "die":
        os._exit(1)
    warnings.warn("overflow on the worker", RuntimeWarning, stacklevel=1)
    return Trap(kind)


def trapped(kind):
    return nx.path_graph([0, 1, Trap(kind)])
