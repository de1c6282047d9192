"""Blocks of which exactly one holds the unknown source. That is all that ties them together, so at any time

    p = Σ_c a_c A_c Π_(k≠c) b_k B_k,

where A_c is block c's distribution if it holds the source, B_c that if it does not, and a and b are their weights.
"""

from typing import NamedTuple

import numpy as np
import scipy

from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence
from mpsepi.runs.clock import Clock
from mpsepi.solvers.discretisation import Cost
from mpsepi.solvers.engine import Resolution
from mpsepi.solvers.exact.blocks import LATER, BlockEngine, Blocks, outer, resolved
from mpsepi.state.dense import DenseStorage
from mpsepi.state.mps.algebra import MPS
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.starts import Start


class Mixture(NamedTuple):
    """`vectors` are A and B, and `logs[with or without the source, block]` the logarithms of their weights."""

    vectors: Floats
    logs: Floats

    @property
    def flat(self) -> Floats:
        return np.append(self.vectors, self.logs)


def _log_terms(logs: Floats) -> Floats:
    """Of the sum, along the last axis. Some weights may be 0, so none is divided out."""
    nothing = np.zeros((*logs.shape[1:-1], 1))
    before = np.concatenate([nothing, logs[1, ..., :-1].cumsum(axis=-1)], axis=-1)
    after = np.concatenate([logs[1, ..., :0:-1].cumsum(axis=-1)[..., ::-1], nothing], axis=-1)
    return np.asarray(logs[0] + before + after)


def _log_total(logs: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.asarray(scipy.special.logsumexp(_log_terms(logs), axis=-1))


class OneSource(Blocks):
    def engine(self, at: Resolution, clock: Clock) -> "OneSourceEngine":
        return OneSourceEngine(self, at, clock)

    def cost(self, bond: float, busy: float = 1.0) -> Cost:
        return Cost(*(2 * each for each in super().cost(bond)))

    def work(self, steps: float, bond: int) -> float:
        return super().work(steps, bond) + float(self.stops.intervals.sum())


class OneSourceEngine(BlockEngine):
    """A forward vector is a flat `Mixture`. The likelihood of later evidence is a plain product over the blocks."""

    def _mixture(self, vector: Floats) -> Mixture:
        return Mixture(*(each.reshape(2, -1) for each in np.split(vector, [2 * self.layout.size])))

    def start(self, initial: Start, stop: int = 0) -> Floats:
        """A start without a source is a mixture of one term."""
        table, layout = initial.state.storage.marginals(), self.layout
        if initial.source is None:
            logs = np.zeros((2, len(layout.lengths)))
            logs[0, 1:] = -np.inf
            return Mixture(np.array([layout.product(table)] * 2), logs).flat
        source = table * (np.arange(layout.d) == initial.source)
        rest = (table - source) / (table - source).sum(axis=1, keepdims=True)
        holding = []
        for alike in layout.alike:
            with_it, without = np.zeros((count := len(layout.lengths[alike.blocks]), 1)), np.ones((count, 1))
            for own, other in zip(layout.by_place(source, alike), layout.by_place(rest, alike), strict=True):
                with_it, without = outer(with_it, other) + outer(without, own), outer(without, other)
            holding.append(with_it.ravel())
        vector, logs = layout.normalised(np.concatenate(holding))
        return Mixture(np.array([vector, layout.product(rest)]), np.array([logs, np.zeros(len(logs))])).flat

    def advance(self, vector: Floats, stop: int, *, adjoint: bool = False) -> Floats:
        if adjoint:
            return super().advance(vector, stop, adjoint=True)
        vectors, logs = self._mixture(vector)
        return Mixture(np.array([BlockEngine.advance(self, each, stop) for each in vectors]), logs).flat

    def observe(self, vector: Floats, evidence: Evidence, place: str) -> tuple[Floats, float]:
        if len(vector) == self.layout.size:  # It is the adjoint.
            return super().observe(vector, evidence, place)
        before = self._mixture(vector)
        vectors, shares = map(
            np.array, zip(*(self.layout.weighed(each, evidence) for each in before.vectors), strict=True)
        )
        after = Mixture(vectors, before.logs + shares)
        return after.flat, resolved(float(_log_total(after.logs) - _log_total(before.logs)), place)

    def _given(self, forward: Floats, backward: Floats | None) -> tuple[Floats, Floats]:
        """A and B given all the evidence, and each block's chance of holding the source."""
        vectors, logs = self._mixture(forward)
        if backward is not None:
            vectors, shares = map(np.array, zip(*map(self.layout.normalised, vectors * backward), strict=True))
            logs = logs + shares
        return vectors, np.exp(_log_terms(logs) - resolved(float(_log_total(logs)), LATER))

    def marginals(self, forward: Floats, backward: Floats | None) -> Floats:
        vectors, chances = self._given(forward, backward)
        own = chances[self.layout.partition.part_of, None]
        return np.asarray(own * self.layout.marginals(vectors[0]) + (1 - own) * self.layout.marginals(vectors[1]))

    def read(self, forward: Floats, backward: Floats | None, stop: int) -> MPSStorage:
        vectors, chances = self._given(forward, backward)
        tensors: list[Floats] = []
        for block, chance in enumerate(chances):
            with_it, without = (self._factored(self.layout.array(each, block)) for each in vectors)
            tensors += _side_by_side([without, [chance * with_it[0], *with_it[1:]], without])
        tensors[0] = tensors[0][:1]
        tensors[-1] = tensors[-1][:, :, 1:]
        return MPSStorage(self.layout.partition.members, tensors)

    def _factored(self, array: Floats) -> MPS:
        return DenseStorage(array).as_mps().tensors if array.any() else [np.zeros((1, self.layout.d, 1))] * array.ndim

    def log_chances(self, vector: Floats, stop: int, configurations: Ints) -> Floats:
        vectors, logs = self._mixture(vector)
        entries = np.array([self.layout.log_entries(each, configurations) for each in vectors])
        return _log_total(logs[:, None] + entries) - _log_total(logs)


def _side_by_side(chains: list[MPS]) -> list[Floats]:
    """One block's tensors, if the source lies to its right, within it and to its left.

    Index 1 of an outer bond means that the source lies to the left of that bond.
    """
    tensors = [
        np.stack([scipy.linalg.block_diag(*(each[:, s] for each in site)) for s in range(site[0].shape[1])], axis=1)
        for site in zip(*chains, strict=True)
    ]
    tensors[0] = np.tensordot([[1, 1, 0], [0, 0, 1]], tensors[0], 1)
    tensors[-1] = tensors[-1] @ np.array([[1, 0], [0, 1], [0, 1]])
    return tensors
