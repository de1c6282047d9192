"""Between the stages that solvers follow and the compartments that users name."""

from dataclasses import dataclass

import numpy as np

from mpsepi.errors import InputError
from mpsepi.machine import Floats, Ints
from mpsepi.model.diagram import Model
from mpsepi.model.labels import Nodes, Space
from mpsepi.state.starts import Start, mapped


@dataclass(frozen=True)
class Lumping:
    """Stage s belongs to the compartment `parents[s]` of `space`. A compartment's stages follow one another."""

    space: Space
    parents: Ints

    @classmethod
    def of(cls, model: Model, nodes: Nodes) -> "Lumping | None":
        """None if the model has no stages."""
        counts = list(map(len, model.stages.values()))
        parents = np.repeat(np.arange(len(counts)), counts)
        return cls(Space(nodes, model.compartments), parents) if max(counts) > 1 else None

    @property
    def firsts(self) -> Ints:
        return self.parents.searchsorted(np.arange(self.space.d))

    def summed(self, array: Floats, axis: int) -> Floats:
        return np.add.reduceat(array, self.firsts, axis)

    def entering(self, start: Start, stages: Space, *, is_state: bool) -> Start:
        """Every node begins its stay at time 0."""
        staged = np.bincount(self.parents) > 1
        if is_state and len(
            held := np.flatnonzero(staged & (np.abs(start.state.storage.marginals()).max(axis=0) > 1e-12))
        ):
            raise InputError(
                f"The initial State does not say how far through {self.space.compartments[held[0]]} its nodes are. "
                "Ask one run for all the times, or use model.expanded() in both."
            )
        matrix = np.eye(stages.d)[:, self.firsts]
        source = None if start.source is None else int(self.firsts[start.source])
        return mapped(start, np.broadcast_to(matrix, (stages.n, *matrix.shape)), stages, source)
