"""The working copy of an MPS, which circuits change in place. Everything else treats states as values."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.generator.trotter.circuit import GATE, idle_circuit
from mpsepi.machine import Floats, Ints
from mpsepi.state.mps import algebra
from mpsepi.state.mps.backends import array_sweep
from mpsepi.state.mps.kernels.algebra import clear_channel
from mpsepi.state.mps.kernels.readout import read_probabilities, read_products
from mpsepi.state.mps.kernels.split import DISCARDED, LOG_SCALE, SATURATED
from mpsepi.state.mps.kernels.sweep import covariance_sweep, move_tensors, svd_sweep, work_array
from mpsepi.state.mps.packed import PackedMPS
from mpsepi.state.mps.truncation import Metric, Truncation, moment_basis
from mpsepi.system.deadline import check_deadline
from mpsepi.system.resources import reservable_memory

ROUNDING_CUTOFF = 1e-15
_ALWAYS_FITS = 2**22  # Numbers.
_WORK_A_CALL, _SITES_A_CALL = 2e9, 2**15  # A fraction of a second, after which Ctrl-C is noticed.
_UNDERFLOW_CUTOFF = 1e-60  # Loses nothing, but keeps the squares of what is kept from underflowing.


@dataclass(frozen=True)
class Snapshot:
    """The tensors lie end to end in `store`. They are in the moment basis if `moments`, else in the plain one."""

    store: Floats
    bonds: Ints
    d: int
    moments: bool

    @classmethod
    def of(cls, tensors: Sequence[Floats], moments: bool) -> "Snapshot":
        packed = PackedMPS.of(tensors)
        return cls(packed.store, packed.bonds, packed.d, moments)

    @property
    def to_plain(self) -> Floats:
        return _to_plain(self.d, self.moments)

    @property
    def nbytes(self) -> int:
        return self.store.nbytes

    @property
    def sizes(self) -> Ints:
        return self.d * self.bonds[:-1] * self.bonds[1:]

    @property
    def starts(self) -> Ints:
        return np.append(0, self.sizes.cumsum())

    def tensors(self) -> PackedMPS:
        return PackedMPS(self.store, self.bonds, self.d)

    def mps(self) -> algebra.MPS:
        """The distribution. Plain SVD does not keep the total, so its vector is divided by its sum."""
        return self.tensors().mapped(self.to_plain) if self.moments else algebra.normalised(self.tensors())[0]


@functools.cache
def _to_plain(d: int, moments: bool) -> Floats:
    return moment_basis(d)[1] if moments else np.eye(d)


def full_bond(n: int, d: int) -> int:
    """The bond at which every distribution of n nodes is exact."""
    return int(d ** min(n // 2, 40))


def _move(source: Floats, starts: Ints, sizes: Ints, target: Floats, places: Ints) -> None:
    for first in range(0, len(sizes), _SITES_A_CALL):
        move_tensors(source, starts[first:], sizes[first : first + _SITES_A_CALL], target, places[first:])


class WorkingMPS:
    """An MPS with its centre on site 0 between circuits. `tally` adds up what truncation has done to it.

    Where the tally adds squares, `dropped` adds lengths, bond by bond: of all that an update discards within the
    limit's own cutoff, and otherwise of what a gate's two nodes lose of their covariance.
    """

    def __init__(self, start: Snapshot, limit: Truncation, backend: str | None = None) -> None:
        self.limit, self.backend, self.tally = limit, backend, np.zeros(3)
        self.cutoff = limit.cutoff  # As `relax` has set it.
        self.n, self.d, self._moments = len(start.bonds) - 1, start.d, start.moments
        self.dropped = np.zeros(self.n - 1)
        self._room = 0
        self.hold(start)

    def _make_room(self, widest: int) -> None:
        """Until one sweep has passed, a state with redundant indices may need more than the full bond."""
        self._max_bond = min(self.limit.max_bond, max(full_bond(self.n, self.d), widest))
        self._room = room = max(self._max_bond, widest)
        self._slot, self._work, self._small = (
            room * self.d * room,
            work_array(self.d, room),
            np.empty((4, self.d, self.d)),
        )
        self._full = self.n * (self.d + self._slot)
        # Pages that are never written take address space, but no memory.
        self._store = np.empty(self._full if self._full < _ALWAYS_FITS else min(self._full, reservable_memory() // 8))

    def hold(self, state: Snapshot) -> None:
        """In place of the present state. The compiled sweep checks no bounds, so it gets room for any bond."""
        if (widest := int(state.bonds.max())) > self._room:
            self._make_room(widest)
        sizes = state.sizes
        grown = np.append(sizes > self.d, True)
        self._bonds = state.bonds.copy()
        self._starts = np.where(
            grown, self.n * self.d + (grown.cumsum() - 1) * self._slot, np.arange(self.n + 1) * self.d
        )
        self._require_slots(0)
        _move(state.store, state.starts, sizes, self._store, self._starts)

    def _require_slots(self, count: int) -> None:
        if min(self._starts[-1] + count * self._slot, self._full) > len(self._store):
            raise MemoryError(f"A bond of {self._max_bond} does not fit into the free memory.")

    def in_basis(self, gates: Floats, stochastic: bool = True) -> Floats:
        """Gates on probabilities, as `apply` takes them."""
        if not self._moments:
            return gates
        forward, back = (np.kron(matrix, matrix) for matrix in moment_basis(self.d))
        changed = forward @ gates @ back
        if stochastic:
            changed[:, 0] = np.eye(len(forward))[0]  # What columns that sum to 1 come to, less the rounding.
        return changed

    def apply(self, circuit: Ints, gates: Floats, margin: float = np.inf) -> bool:
        """False means that the state diverged and is lost: some probability left [−margin, 1 + margin]."""
        if self.backend is not None:
            settings = self.limit, self.cutoff, margin, self.tally, self.dropped
            tensors = array_sweep(self.backend, list(self.snapshot().tensors()), circuit, gates, *settings)
            if tensors is not None:
                self.hold(Snapshot.of(tensors, self._moments))
            return tensors is not None
        stride = 1 + int(_WORK_A_CALL / (4 * self.d * self._slot * self._max_bond + 10_000))
        return all(self._sweep(circuit[k : k + stride], gates, margin) for k in range(0, len(circuit) or 1, stride))

    def _sweep(self, circuit: Ints, gates: Floats, margin: float) -> bool:
        check_deadline()
        limit = self.limit
        self._require_slots(len(circuit) + 1)
        arrays = self._store, self._starts, self._bonds, self._slot, circuit, gates
        if limit.metric is None:
            return svd_sweep(*arrays, self.d, self._max_bond, self.cutoff, self._work, self.tally)
        settings = self._max_bond, self.cutoff, limit.cutoff, limit.metric.cap, margin
        changed = self._work, self._small, self.tally, self.dropped
        return covariance_sweep(*arrays, limit.metric.contrasts(self.d), *settings, *changed)

    def relax(self, before: float, updates: int) -> None:
        """Use the limit's slack, after so many `updates` that began with the discarded weight `before`."""
        if self.limit.slack and self.tally[SATURATED]:
            typical = float(np.sqrt((self.tally[DISCARDED] - before) / updates))
            self.cutoff = max(self.limit.cutoff, self.limit.slack * typical)

    def idle(self) -> None:
        """Sweep there and back without gates, which truncates and brings every bond to the rule's own gauge."""
        if not self.apply(idle_circuit(self.n), np.eye(self.d**2)[None]):
            raise DivergenceError("the state holds numbers that are not finite")

    def reweight(self, sites: Ints, weights: Floats) -> bool:
        """Multiply each of `sites` by its row of `weights`, in a sweep that restores the gauge and loses nothing.

        False means that the total is no longer above 0.
        """
        n, d = self.n, self.d
        table = np.ones((max(2, int(sites.max()) + 1), d))
        table[sites] = weights
        diagonals = np.tile(table[1:], d)  # The gate on each bond serves the site to its right, and the first both.
        diagonals[0] *= np.repeat(table[0], d)
        used = np.flatnonzero((diagonals != 1).any(axis=1))
        circuit = idle_circuit(min(n, len(table)))
        circuit[used, GATE] = 1 + np.arange(len(used))
        gates = np.vstack([np.ones(d * d), diagonals[used]])[:, :, None] * np.eye(d * d)
        return self.apply(circuit, self.in_basis(gates, stochastic=False))

    @property
    def size(self) -> int:
        """The bytes of a snapshot."""
        return 8 * self.d * int(self._bonds[:-1] @ self._bonds[1:])

    def snapshot(self) -> Snapshot:
        sizes = self.d * self._bonds[:-1] * self._bonds[1:]
        copy = Snapshot(np.empty(sizes.sum()), self._bonds.copy(), self.d, self._moments)
        _move(self._store, self._starts, sizes, copy.store, copy.starts)
        return copy

    @property
    def bonds(self) -> Ints:
        return self._bonds[1:-1].copy()

    def read(self, anchors: Ints) -> tuple[Floats, Floats, float]:
        """Marginals and pairs as `read_probabilities` gives them, and the sum of the vector before any rescaling."""
        marginals, pairs, log_total = read_probabilities(
            self._store, self._starts, self._bonds, _to_plain(self.d, self._moments), anchors
        )
        return marginals, pairs, float(np.exp(min(log_total + self.tally[LOG_SCALE], 700.0)))

    def all_within(self, masks: Floats) -> Floats:
        """For each row of 0 and 1, the chance that every node is in a marked compartment. Covariance rule only."""
        return read_products(self._store, self._starts, self._bonds, masks @ _to_plain(self.d, self._moments))


def prepared(mps: algebra.MPS, metric: Metric | None) -> tuple[Snapshot, float]:
    """Any MPS of probabilities in the gauge of a rule, with nothing lost, and the logarithm of a factor taken out."""
    packed = PackedMPS.of(mps)
    d, widest = packed.d, int(packed.bonds.max())
    if metric is not None:
        to_moments = moment_basis(d)[0]
        if widest == 1:  # Each site may hold a factor of either sign.
            moments = packed.mapped(to_moments).store.reshape(-1, d)
            return Snapshot.of(PackedMPS.of_rows(moments / moments[:, :1]), True), 0.0
        packed = algebra.with_marginal_channel(packed).mapped(to_moments)
        clear_channel(*packed.layout, d)
    working = WorkingMPS(Snapshot.of(packed, bool(metric)), Truncation(widest, _UNDERFLOW_CUTOFF, metric))
    working.idle()
    return working.snapshot(), float(working.tally[LOG_SCALE])


def compressed(mps: algebra.MPS, limit: Truncation) -> algebra.MPS:
    """The same distribution without redundant indices. Cutting it to the limit still keeps every marginal."""
    start, _ = prepared(mps, limit.metric)
    working = WorkingMPS(start, replace(limit, max_bond=min(limit.max_bond, int(start.bonds.max()))))
    working.idle()
    return working.snapshot().mps()


def combined(weights: Sequence[float], parts: Sequence[algebra.MPS], limit: Truncation) -> algebra.MPS:
    """The compressed sum of distributions, with weights that add up to 1. Ends that they share are left alone."""
    packed = list(map(PackedMPS.of, parts))
    start, stop = algebra.differing_window(packed)
    middle = compressed(algebra.weighted_sum(weights, [part.stretch(start, stop) for part in packed]), limit)
    return PackedMPS.joined(packed[0].stretch(0, start), PackedMPS.of(middle), packed[0].stretch(stop, len(parts[0])))
