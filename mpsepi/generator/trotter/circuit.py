"""One second-order Trotter step, as a circuit of gates and swap gates on neighbouring sites.

A far edge is reached by a round trip: swap gates carry one end out, past its partners, and back.

    [a]b c d     b[a]c d     b c[a]d     b c[a d]     b[a]c d     [a]b c d
                  gate ab     gate ac     gate ad       swap         swap

Trips go in the order of their first bond, from left to right. The step is that sweep with half-step gates, and then
its mirror image (Strang splitting). Bond k lies between sites k and k + 1.
"""

from dataclasses import dataclass

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.system.deadline import check_deadline

# The columns of a circuit. RIGHTWARD says which of the two sites holds the MPS's centre afterwards.
SITE, GATE, SWAP, RIGHTWARD = range(4)
NO_SWAP, SWAP_AFTER, SWAP_BEFORE = range(3)


@dataclass(frozen=True)
class Trips:
    """Trip 2k carries site k rightward, and trip 2k + 1 site k + 1 leftward. Edge e is served by `of_edge[e]`."""

    lengths: Ints
    of_edge: Ints

    def updates_by_bond(self) -> Ints:
        """How many updates of one step fall on each bond, near enough for a forecast."""
        first = np.arange(len(self.lengths)) // 2
        first[1::2] -= np.maximum(self.lengths[1::2] - 1, 0)
        bonds = len(first) // 2
        crossing = np.bincount(first, minlength=bonds + 1) - np.bincount(first + self.lengths, minlength=bonds + 1)
        turning = np.where(np.arange(len(first)) % 2, first, first + self.lengths - 1)[self.lengths > 0]
        return 2 * (2 * np.cumsum(crossing)[:-1] - np.bincount(turning, minlength=bonds))


def plan_trips(sites: Ints, n: int) -> Trips:
    """Serve each edge from one of its ends, longest edges first, so that a hub makes one trip for all its edges."""
    left, right = sites.T
    spans, options = right - left, np.column_stack([2 * left, 2 * right - 1])
    waiting = np.bincount(options.ravel(), np.repeat(spans - 1, 2), 2 * (n - 1))
    lengths, of_edge = np.zeros(2 * (n - 1), dtype=np.int64), options[:, 0].copy()
    for edge in np.argsort(-spans, kind="stable")[: np.count_nonzero(spans > 1)]:
        check_deadline()
        a, b = options[edge]
        trip = a if lengths[a] or (not lengths[b] and waiting[a] >= waiting[b]) else b
        of_edge[edge], lengths[trip] = trip, max(lengths[trip], spans[edge])
        waiting[a] -= spans[edge] - 1
        waiting[b] -= spans[edge] - 1
    # A bond with no trip still needs an update, to pass the centre on; that one serves an edge between neighbours.
    lengths[::2] += (lengths[::2] == 0) & (lengths[1::2] == 0)
    of_edge += lengths[of_edge] == 0
    return Trips(lengths, of_edge)


def sweep_of(sites: Ints, kinds: Ints, trips: Trips) -> Ints:
    """One row an update. Edge e joins `sites[e]`, and has the gate `kinds[e]`."""
    sizes = np.maximum(2 * trips.lengths - 1, 0)
    starts = np.cumsum(sizes) - sizes
    trip = np.repeat(np.arange(len(sizes)), sizes)
    from_turn = np.abs(np.arange(len(trip)) - (starts + trips.lengths - 1)[trip])
    sweep = np.zeros((len(trip), 4), dtype=np.int32)
    sweep[:, SITE] = trip // 2 + (1 - 2 * (trip % 2)) * (trips.lengths[trip] - 1 - from_turn)
    sweep[:, SWAP] = np.where(from_turn > 0, SWAP_AFTER, NO_SWAP)
    sweep[starts[trips.of_edge] + np.diff(sites)[:, 0] - 1, GATE] = kinds
    return sweep


def idle_circuit(n: int) -> Ints:
    """The centre goes to the far end and back, with no gates."""
    sweep = np.zeros((n - 1, 4), dtype=np.int32)
    sweep[:, SITE] = np.arange(n - 1)
    return there_and_back(sweep, sweep)


def there_and_back(sweep: Ints, other: Ints) -> Ints:
    """One sweep, and the mirror image of another."""
    return _directed(np.vstack([sweep, mirrored(other)]))


def mirrored(rows: Ints) -> Ints:
    mirror = rows[::-1].copy()
    mirror[:, SWAP] = np.array([NO_SWAP, SWAP_BEFORE, SWAP_AFTER])[mirror[:, SWAP]]
    return mirror


def connected(rows: Ints) -> Ints:
    """A circuit, with idle rows that take the centre from site 0 to each row in turn, and back."""
    sites = np.concatenate([[-1], rows[:, SITE], [-1]])
    strides = np.maximum(np.abs(gaps := np.diff(sites)), 1)
    circuit = np.zeros((strides.sum() - 1, 4), dtype=np.int32)
    circuit[strides.cumsum()[:-1] - 1] = rows
    circuit[:, SITE] = np.repeat(np.sign(gaps), strides).cumsum()[:-1] - 1
    return _directed(circuit)


def _directed(circuit: Ints) -> Ints:
    circuit[:, RIGHTWARD] = np.diff(circuit[:, SITE], append=0) > 0
    return circuit


def fused(rows: Ints, gates: Floats) -> tuple[Ints, Floats]:
    """Each run of rows on one bond as one row."""
    d, firsts = round(gates.shape[1] ** 0.5), np.flatnonzero(np.diff(rows[:, SITE], prepend=-1))
    lengths, kept = np.diff(firsts, append=len(rows)), rows[firsts]
    runs, exchange = np.flatnonzero(lengths > 1), np.arange(d * d).reshape(d, d).T.ravel()
    products, swapped = np.tile(gates[0], (len(runs), 1, 1)), np.zeros(len(runs), dtype=bool)
    for place in range(lengths.max(initial=0)):
        going = np.flatnonzero(lengths[runs] > place)
        _, kinds, swaps, _ = rows[firsts[runs[going]] + place].T
        # The swaps so far are put off until the end, so a gate that comes after an odd number is turned around.
        own, turned = gates[kinds], swapped[going] ^ (swaps == SWAP_BEFORE)
        own[turned] = own[turned][:, exchange][:, :, exchange]
        products[going], swapped[going] = own @ products[going], swapped[going] ^ (swaps != NO_SWAP)
    kept[runs, GATE], kept[runs, SWAP] = len(gates) + np.arange(len(runs)), np.where(swapped, SWAP_AFTER, NO_SWAP)
    used, places = np.unique(np.append(0, kept[:, GATE]), return_inverse=True)
    kept[:, GATE] = places[1:]
    return kept, np.concatenate([gates, products])[used]
