"""The compiled sampler: exact paths of the Markov chain, for any diagram, at a cost per event free of N and degree.

A *channel* is one term at one place, owned by its first node and open while that node is in the term's first
compartment. A node in a compartment is a *group* of channels. Groups whose total rates are within a factor of two
share a *bin*, and are all proposed at the bin's highest rate, so that one uniform number picks bin, node and channel.
A proposal is dropped if it falls above the group's own total, or if the neighbour is in the wrong compartment.

After a long streak of dropped proposals, one event is drawn directly from all possible ones. That also ends a path
which has nowhere left to go.
"""

from typing import NamedTuple

import numpy as np

from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats, Ints, kernel, leaf

OWNER, OWNER_AFTER, OTHER, OTHER_BEFORE, OTHER_AFTER = range(5)


class Channels(NamedTuple):
    """Group i·d + c has the rows of `table` from `starts[group]` on, and is in the bin `bins[group]`, or −1 if empty.

    A channel of one node names that node as its own neighbour. `cumulative` sums the rates within each group.
    """

    starts: Ints
    table: Ints
    rates: Floats
    cumulative: Floats
    bins: Ints
    bin_rates: Floats


def build_channels(terms: Terms) -> Channels:
    rows = [np.empty((0, 6), dtype=np.int64)]
    for term in terms.all:
        first, last = term.nodes[:, 0], term.nodes[:, -1]
        columns = np.broadcast_arrays(first, term.after[0], last, term.before[-1], term.after[-1], term.before[0])
        rows.append(np.column_stack(columns))
    table, rates = np.vstack(rows), np.concatenate([np.empty(0), *(term.rates for term in terms.all)])
    groups = table[:, OWNER] * terms.space.d + table[:, -1]
    by_group = np.argsort(groups, kind="stable")
    starts = np.searchsorted(groups[by_group], np.arange(terms.space.n * terms.space.d + 1))
    cumulative = _sums_within(starts, rates[by_group])

    used = np.flatnonzero(np.diff(starts))
    totals, bins = cumulative[starts[used + 1] - 1], np.full(len(starts) - 1, -1)
    exponents, bins[used] = np.unique(-np.frexp(totals)[1], return_inverse=True)
    bin_rates = np.zeros(len(exponents))
    np.maximum.at(bin_rates, bins[used], totals)
    return Channels(starts, table[by_group, :-1].astype(np.int32), rates[by_group], cumulative, bins, bin_rates)


@kernel
def _sums_within(starts: Ints, rates: Floats) -> Floats:
    cumulative = rates.copy()
    for group in range(len(starts) - 1):
        for k in range(starts[group] + 1, starts[group + 1]):
            cumulative[k] += cumulative[k - 1]
    return cumulative


@kernel
def sample_paths(
    starts: Ints,
    table: Ints,
    rates: Floats,
    cumulative: Floats,
    bins: Ints,
    bin_rates: Floats,
    initial: Ints,
    times: Floats,
    most_proposals: int,
    random: np.random.Generator,
    counts: Ints,
    place: Floats,
) -> int:
    """Run one path from each row of `initial`, in place, and add them to `counts[time, node, compartment]`.

    Returns the number of paths finished. It stops early after `most_proposals`, so that the caller can watch the
    clock; `place` then holds the time, output index and streak from which the next call continues the open path.
    """
    n, d = initial.shape[1], counts.shape[2]
    # The open groups of each bin, how many they are, and where each node's stands. Bin −1 is the last row.
    members, slots = np.empty((len(bin_rates) + 1, n), dtype=np.int64), np.empty(len(bins), dtype=np.int64)
    sizes = np.empty(len(bin_rates) + 1, dtype=np.int64)
    patience = 16 + len(rates) // 4
    now, output, streak = place[0], int(place[1]), int(place[2])
    for path in range(len(initial)):
        state = initial[path]
        sizes[:] = 0
        for node in range(n):
            _enter(members, sizes, slots, bins, node * d + state[node])
        while output < len(times):
            if most_proposals <= 0:
                place[0], place[1], place[2] = now, output, streak
                return path
            direct = streak > patience
            most_proposals -= patience if direct else 1
            total = _scan(starts, table, rates, state, d, np.inf)[0] if direct else _proposal_rate(sizes, bin_rates)
            now += random.standard_exponential() / total if total > 0 else np.inf
            while output < len(times) and times[output] <= now:
                for node in range(n):
                    counts[output, node, state[node]] += 1
                output += 1
            if output == len(times):
                break
            if direct:
                k = _scan(starts, table, rates, state, d, random.random() * total)[1]
            else:
                k = _propose(starts, cumulative, members, sizes, bin_rates, random.random() * total)
            if k < 0 or state[table[k, OTHER]] != table[k, OTHER_BEFORE]:
                streak += 1
                continue
            streak = 0
            for node, after in ((table[k, OTHER], table[k, OTHER_AFTER]), (table[k, OWNER], table[k, OWNER_AFTER])):
                if state[node] != after:
                    _leave(members, sizes, slots, bins, node * d + state[node])
                    _enter(members, sizes, slots, bins, node * d + after)
                    state[node] = after
        now, output, streak = 0.0, 0, 0
    place[0], place[1], place[2] = 0.0, 0.0, 0.0
    return len(initial)


@leaf
def _enter(members: Ints, sizes: Ints, slots: Ints, bins: Ints, group: int) -> None:
    row = bins[group]
    members[row, sizes[row]], slots[group] = group, sizes[row]
    sizes[row] += 1


@leaf
def _leave(members: Ints, sizes: Ints, slots: Ints, bins: Ints, group: int) -> None:
    row = bins[group]
    sizes[row] -= 1
    last = members[row, sizes[row]]
    members[row, slots[group]], slots[last] = last, slots[group]


@leaf
def _proposal_rate(sizes: Ints, bin_rates: Floats) -> float:
    """Formed anew from whole numbers, never adjusted, so rounding does not build up."""
    total = 0.0
    for row in range(len(bin_rates)):
        total += sizes[row] * bin_rates[row]
    return total


@leaf
def _propose(starts: Ints, cumulative: Floats, members: Ints, sizes: Ints, bin_rates: Floats, target: float) -> int:
    """The channel in which `target` falls, or −1."""
    row = 0
    while row < len(bin_rates) and target >= sizes[row] * bin_rates[row]:
        target -= sizes[row] * bin_rates[row]
        row += 1
    if row == len(bin_rates):
        return -1
    slot = min(int(target / bin_rates[row]), sizes[row] - 1)
    target -= slot * bin_rates[row]
    low = starts[members[row, slot]]
    size = starts[members[row, slot] + 1] - low
    while size > 1:
        half = size // 2
        low += half * (cumulative[low + half - 1] <= target)
        size -= half
    return low if target < cumulative[low] else -1


@leaf
def _scan(starts: Ints, table: Ints, rates: Floats, state: Ints, d: int, target: float) -> tuple[float, int]:
    """Add up the channels that can fire until the sum passes `target`. The sum, and the last one added."""
    total, last = 0.0, -1
    for node in range(len(state)):
        for k in range(starts[node * d + state[node]], starts[node * d + state[node] + 1]):
            if state[table[k, OTHER]] == table[k, OTHER_BEFORE]:
                total, last = total + rates[k], k
                if total > target:
                    return total, last
    return total, last
