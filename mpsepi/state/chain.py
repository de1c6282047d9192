"""The working copy of an MPS, which circuits change in place. Everything else treats states as values."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.generator.circuit import GATE, idle_circuit
from mpsepi.machine import Floats, Ints
from mpsepi.state import trains
from mpsepi.state.backends import array_sweep
from mpsepi.state.readout import read_probabilities, read_products
from mpsepi.state.sweep import LOG_SCALE, covariance_sweep, svd_sweep
from mpsepi.state.update import Metric, Truncation, moment_basis

ROUNDING_CUTOFF = 1e-15
_UNDERFLOW_CUTOFF = 1e-60  # Loses nothing, but keeps the squares of what is kept from underflowing.


@dataclass(frozen=True)
class Snapshot:
    """Site k's tensor fills the start of `store[k]`. It is in the moment basis if `moments`, else in the plain one."""

    store: Floats
    bonds: Ints
    d: int
    moments: bool

    @functools.cached_property
    def to_plain(self) -> Floats:
        return moment_basis(self.d)[1] if self.moments else np.eye(self.d)

    def tensors(self) -> list[Floats]:
        sizes = zip(self.store, self.bonds[:-1].tolist(), self.bonds[1:].tolist(), strict=True)
        return [flat[: left * self.d * right].reshape(left, self.d, right) for flat, left, right in sizes]

    def train(self) -> list[Floats]:
        """The distribution. Plain SVD does not keep the total, so its vector is divided by its sum."""
        to_plain = self.to_plain
        train = [to_plain @ tensor for tensor in self.tensors()]
        return train if self.moments else trains.normalised(train)[0]

    def resized(self, slot: int = 0) -> "Snapshot":
        """A copy with room for `slot` numbers a site, or for no more than it uses."""
        used = self.d * int((self.bonds[:-1] * self.bonds[1:]).max())
        store = np.zeros((len(self.store), max(slot, used)))
        store[:, :used] = self.store[:, :used]
        return Snapshot(store, self.bonds.copy(), self.d, self.moments)


def full_bond(n: int, d: int) -> int:
    """The bond at which every distribution of n nodes is exact."""
    return int(d ** min(n // 2, 40))


class Chain:
    """An MPS with its centre on site 0 between circuits. `tally` adds up what truncation has done to it."""

    def __init__(self, start: Snapshot, limit: Truncation, backend: str | None = None) -> None:
        self.limit, self.backend, self.tally = limit, backend, np.zeros(3)
        widest = int(start.bonds.max())
        # Until one sweep has passed, a start with redundant indices may need more than the full bond.
        self._max_bond = min(limit.max_bond, max(full_bond(len(start.store), start.d), widest))
        room = max(self._max_bond, widest)
        self._held = start.resized(room * start.d * room)
        self._work = np.empty((5, (room * start.d) ** 2))

    def in_basis(self, gates: Floats, stochastic: bool = True) -> Floats:
        """Gates on probabilities, as `apply` takes them."""
        if not self._held.moments:
            return gates
        forward, back = (np.kron(matrix, matrix) for matrix in moment_basis(self._held.d))
        changed = forward @ gates @ back
        if stochastic:
            changed[:, 0] = np.eye(len(forward))[0]  # What columns that sum to 1 come to, less the rounding.
        return changed

    def apply(self, circuit: Ints, gates: Floats, margin: float = np.inf) -> bool:
        """False means that the state diverged and is lost: some probability left [−margin, 1 + margin]."""
        held, limit = self._held, self.limit
        if self.backend is not None:
            tensors = array_sweep(self.backend, held.tensors(), circuit, gates, limit, margin, self.tally)
            if tensors is not None:
                _write(tensors, held)
            return tensors is not None
        arrays = held.store, held.bonds, circuit, gates
        if limit.metric is None:
            return svd_sweep(*arrays, held.d, self._max_bond, limit.cutoff, self._work, self.tally)
        contrasts = limit.metric.contrasts(held.d)
        settings = self._max_bond, limit.cutoff, limit.metric.cap, margin
        return covariance_sweep(*arrays, contrasts, *settings, self._work, self.tally)

    def idle(self) -> None:
        """Sweep there and back without gates, which truncates and brings every bond to the rule's own gauge."""
        if not self.apply(idle_circuit(len(self._held.store)), np.eye(self._held.d**2)[None]):
            raise DivergenceError("the state holds numbers that are not finite")

    def reweight(self, sites: Ints, weights: Floats) -> bool:
        """Multiply each of `sites` by its row of `weights`, in a sweep that restores the gauge and loses nothing.

        False means that the total is no longer above 0.
        """
        n, d = len(self._held.store), self._held.d
        table = np.ones((max(2, int(sites.max()) + 1), d))
        table[sites] = weights
        diagonals = np.tile(table[1:], d)  # The gate on each bond serves the site to its right, and the first both.
        diagonals[0] *= np.repeat(table[0], d)
        used = np.flatnonzero((diagonals != 1).any(axis=1))
        circuit = idle_circuit(min(n, len(table)))
        circuit[used, GATE] = 1 + np.arange(len(used))
        gates = np.vstack([np.ones(d * d), diagonals[used]])[:, :, None] * np.eye(d * d)
        return self.apply(circuit, self.in_basis(gates, stochastic=False))

    def snapshot(self) -> Snapshot:
        return self._held.resized()

    @property
    def bonds(self) -> Ints:
        return self._held.bonds[1:-1].copy()

    def read(self, anchors: Ints) -> tuple[Floats, Floats, float]:
        """Marginals and pairs as `read_probabilities` gives them, and the sum of the vector before any rescaling."""
        marginals, pairs, log_total = read_probabilities(
            self._held.store, self._held.bonds, self._held.to_plain, anchors
        )
        return marginals, pairs, float(np.exp(min(log_total + self.tally[LOG_SCALE], 700.0)))

    def all_within(self, masks: Floats) -> Floats:
        """For each row of 0 and 1, the chance that every node is in a marked compartment. Covariance rule only."""
        return read_products(self._held.store, self._held.bonds, masks @ self._held.to_plain)


def prepared(train: trains.Train, metric: Metric | None) -> tuple[Snapshot, float]:
    """Any train of probabilities in the gauge of a rule, with nothing lost, and the logarithm of a factor taken out."""
    d, widest = train[0].shape[1], max(trains.bonds_of(train))
    if metric is not None:
        to_moments = moment_basis(d)[0]
        train = [to_moments @ tensor for tensor in (trains.with_marginal_channel(train) if widest > 1 else train)]
        for tensor in train:  # What the marginal channel means, less the rounding.
            tensor[0, 0, :] = tensor[:, 0, 0] = 0.0
            tensor[0, 0, 0] = 1.0
    start = Snapshot(
        np.zeros((len(train), max(t.size for t in train))), np.ones(len(train) + 1, np.int64), d, bool(metric)
    )
    _write(train, start)
    if widest == 1 and metric is not None:
        return start, 0.0
    chain = Chain(start, Truncation(widest, _UNDERFLOW_CUTOFF, metric))
    chain.idle()
    return chain.snapshot(), float(chain.tally[LOG_SCALE])


def compressed(train: trains.Train, limit: Truncation) -> list[Floats]:
    """The same distribution without redundant indices. Cutting it to the limit still keeps every marginal."""
    start, _ = prepared(train, limit.metric)
    chain = Chain(start, replace(limit, max_bond=min(limit.max_bond, int(start.bonds.max()))))
    chain.idle()
    return chain.snapshot().train()


def _write(tensors: Sequence[Floats], into: Snapshot) -> None:
    into.bonds[:] = trains.bonds_of(tensors)
    for flat, tensor in zip(into.store, tensors, strict=True):
        flat[: tensor.size] = tensor.ravel()
