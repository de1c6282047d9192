"""The sequence of updates, each on two neighbouring sites, that makes one time step.

A far edge is reached by a trip: one end is carried out with swaps, meets its partners on the way, and comes back.

    [a]b c d     b[a]c d     b c[a]d     b c[a d]     b[a]c d     [a]b c d
                  gate ab     gate ac     gate ad       swap         swap

Trips go in the order of their first bond, from left to right. The step is that sweep with half-step gates, and then
its mirror image, which makes it second order. Bond k lies between sites k and k + 1.
"""

from dataclasses import dataclass

import numpy as np

from mpsepi.generator.gates import Gates
from mpsepi.machine import Ints

# The columns of a circuit. RIGHTWARD says which of the two sites holds the centre afterwards.
SITE, GATE, SWAP, RIGHTWARD = range(4)
NO_SWAP, SWAP_AFTER, SWAP_BEFORE = range(3)


@dataclass(frozen=True)
class Trips:
    """Trip 2k carries site k rightward, and trip 2k + 1 site k + 1 leftward. Edge e is served by `of_edge[e]`."""

    lengths: Ints
    of_edge: Ints

    @property
    def sizes(self) -> Ints:
        return np.maximum(2 * self.lengths - 1, 0)

    def updates_by_bond(self) -> Ints:
        """How many updates of one step fall on each bond, near enough for a forecast."""
        first = np.arange(len(self.lengths)) // 2
        first[1::2] -= np.maximum(self.lengths[1::2] - 1, 0)
        bonds = len(first) // 2
        crossing = np.bincount(first, minlength=bonds + 1) - np.bincount(first + self.lengths, minlength=bonds + 1)
        turning = np.where(np.arange(len(first)) % 2, first, first + self.lengths - 1)[self.lengths > 0]
        return 2 * (2 * np.cumsum(crossing)[:-1] - np.bincount(turning, minlength=bonds))


def plan_trips(gates: Gates, n: int) -> Trips:
    """Serve each edge from one of its ends, longest edges first, so that a hub makes one trip for all its edges."""
    left, right = gates.sites.T
    spans, options = right - left, np.column_stack([2 * left, 2 * right - 1])
    waiting = np.bincount(options.ravel(), np.repeat(spans - 1, 2), 2 * (n - 1))
    lengths, of_edge = np.zeros(2 * (n - 1), dtype=np.int64), options[:, 0].copy()
    for edge in np.argsort(-spans, kind="stable")[: np.count_nonzero(spans > 1)]:
        a, b = options[edge]
        trip = a if lengths[a] or (not lengths[b] and waiting[a] >= waiting[b]) else b
        of_edge[edge], lengths[trip] = trip, max(lengths[trip], spans[edge])
        waiting[a] -= spans[edge] - 1
        waiting[b] -= spans[edge] - 1
    # A bond with no trip still needs an update, to pass the centre on; that one serves an edge between neighbours.
    lengths[::2] += (lengths[::2] == 0) & (lengths[1::2] == 0)
    of_edge += lengths[of_edge] == 0
    return Trips(lengths, of_edge)


def step_circuit(gates: Gates, trips: Trips) -> Ints:
    """One row an update. The centre starts and ends on site 0."""
    return there_and_back(sweep := sweep_of(gates, trips), sweep)


def sweep_of(gates: Gates, trips: Trips) -> Ints:
    sizes = trips.sizes
    starts = np.cumsum(sizes) - sizes
    trip = np.repeat(np.arange(len(sizes)), sizes)
    from_turn = np.abs(np.arange(len(trip)) - (starts + trips.lengths - 1)[trip])
    sweep = np.zeros((len(trip), 4), dtype=np.int32)
    sweep[:, SITE] = trip // 2 + (1 - 2 * (trip % 2)) * (trips.lengths[trip] - 1 - from_turn)
    sweep[:, SWAP] = np.where(from_turn > 0, SWAP_AFTER, NO_SWAP)
    sweep[starts[trips.of_edge] + np.diff(gates.sites)[:, 0] - 1, GATE] = gates.kinds
    return sweep


def idle_circuit(n: int) -> Ints:
    """The centre goes to the far end and back, with no gates."""
    sweep = np.zeros((n - 1, 4), dtype=np.int32)
    sweep[:, SITE] = np.arange(n - 1)
    return there_and_back(sweep, sweep)


def there_and_back(sweep: Ints, mirrored: Ints) -> Ints:
    """One sweep, and the mirror image of another."""
    mirror = mirrored[::-1].copy()
    mirror[mirror[:, SWAP] == SWAP_AFTER, SWAP] = SWAP_BEFORE
    circuit = np.vstack([sweep, mirror])
    circuit[:-1, RIGHTWARD] = np.diff(circuit[:, SITE]) > 0
    return circuit
