"""The terms that last, arranged so that an event costs the same for any number of nodes and any degree.

A *channel* is one term at one place. It is owned by one of its nodes, and open while that node is in the term's
compartment. A node in a compartment is a *group* of channels. Groups whose total rates are within a factor of two
share a *bin*, and are all proposed at the bin's highest rate, so that one uniform number picks bin, node and channel.
A proposal is dropped if it falls above the group's own total, or if the neighbour is in the wrong compartment.

Where rates change with time, each phase has its own groups, and so has each *curve* that rates follow within it.
"""

import functools
from typing import NamedTuple

import numpy as np

from mpsepi.generator.terms import Term, Terms
from mpsepi.machine import Floats, Ints, kernel

OWNER, OWNER_AFTER, OTHER, OTHER_BEFORE, OTHER_AFTER, CURVE, OWNER_BEFORE = range(7)

# For the parts of a kernel. They take tuples of many arrays, which a call would copy.
inlined = functools.partial(kernel, _nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


class Channels(NamedTuple):
    """Group ((phase·curves + curve)·N + node)·d + compartment has the rows of `table` from `starts[group]` on.

    It is in the bin `bins[group]`, which is one past the last if it is empty. A channel of one node names that node as
    its own neighbour. `cumulative` sums the rates within each group.
    """

    starts: Ints
    table: Ints
    rates: Floats
    cumulative: Floats
    bins: Ints
    bin_rates: Floats
    bin_curves: Ints


class OpenGroups(NamedTuple):
    """Those of one path: `members[bin, :sizes[bin]]`, and where each stands there. `rates` are the bins' at present.

    The bin of empty groups keeps the size 0, which spares a branch. Unsigned indices spare another.
    """

    members: Ints
    sizes: Ints
    slots: Ints
    rates: Floats


def channel_rows(term: Term, nodes: Ints, curve: int) -> Ints:
    """The node that stays as it is owns a channel, so that the susceptible propose nothing."""
    owner, other = (-1, 0) if term.before[-1] == term.after[-1] else (0, -1)
    of_other = nodes[:, other], term.before[other], term.after[other]
    return np.column_stack(
        np.broadcast_arrays(nodes[:, owner], term.after[owner], *of_other, curve, term.before[owner])
    )


def build_channels(*parts: Terms, curves: int = 1) -> Channels:
    """`parts` run over the phases, and within each over the curves."""
    n, d = parts[0].space.n, parts[0].space.d
    terms = [(part, term) for part, each in enumerate(parts) for term in each.all]
    rows = [channel_rows(term, term.nodes, part % curves) for part, term in terms]
    table = np.vstack([np.empty((0, OWNER_BEFORE + 1), dtype=np.int64), *rows])
    rates = np.concatenate([np.empty(0), *(term.rates for _, term in terms)])
    part_of = np.repeat(np.array([part for part, _ in terms], dtype=np.int64), list(map(len, rows)))
    groups = (part_of * n + table[:, OWNER]) * d + table[:, OWNER_BEFORE]
    by_group = np.argsort(groups, kind="stable")
    table, rates = table[:, :OWNER_BEFORE].astype(np.uint32)[by_group], rates[by_group]
    starts = np.append(0, np.bincount(groups, minlength=len(parts) * n * d).cumsum())
    cumulative = _sums_within(starts, rates)

    used = np.flatnonzero(np.diff(starts))
    totals, bins = cumulative[starts[used + 1] - 1], np.zeros(len(starts) - 1, dtype=np.uint32)
    keys, rows_of = np.unique(table[starts[used], CURVE] - curves * np.frexp(totals)[1], return_inverse=True)
    bin_rates, bins[:], bins[used] = np.zeros(len(keys)), len(keys), rows_of
    np.maximum.at(bin_rates, bins[used], totals)
    return Channels(starts, table, rates, cumulative, bins, bin_rates, keys % curves)


@kernel
def _sums_within(starts: Ints, rates: Floats) -> Floats:
    cumulative = rates.copy()
    for group in range(len(starts) - 1):
        for k in range(starts[group] + 1, starts[group + 1]):
            cumulative[k] += cumulative[k - 1]
    return cumulative


def no_open_groups(channels: Channels, n: int) -> OpenGroups:
    count = len(channels.bin_rates)
    members, slots = np.empty((count + 1, n), dtype=np.uint64), np.zeros(len(channels.bins) + 1, dtype=np.uint32)
    members[-1, 0] = len(channels.bins)
    return OpenGroups(members, np.zeros(count + 1, dtype=np.int64), slots, np.zeros(count))


@inlined
def open_group(groups: OpenGroups, row: int, group: int) -> None:
    size = groups.sizes[row]
    groups.members[row, np.uint64(size)], groups.slots[np.uint64(group)] = group, size
    groups.sizes[row] = size + (row < len(groups.rates))


@inlined
def close_group(groups: OpenGroups, row: int, group: int) -> None:
    groups.sizes[row] = size = groups.sizes[row] - (row < len(groups.rates))
    last, slot = groups.members[row, np.uint64(size)], groups.slots[np.uint64(group)]
    groups.members[row, slot], groups.slots[last] = last, slot


@inlined
def proposal_rate(groups: OpenGroups) -> float:
    """Formed anew from whole numbers, never adjusted, so rounding does not build up."""
    total, row = 0.0, 0
    while row < len(groups.rates) and total < np.inf:  # That keeps so short a loop from being vectorised.
        total += groups.sizes[row] * groups.rates[row]
        row += 1
    return total


@inlined
def propose(channels: Channels, groups: OpenGroups, target: float) -> int:
    """The channel in which `target` falls, or −1."""
    row, sizes, rates = 0, groups.sizes, groups.rates
    while row < len(rates) and target >= sizes[row] * rates[row]:
        target -= sizes[row] * rates[row]
        row += 1
    if row == len(rates):
        return -1
    target /= rates[row]
    slot = min(int(target), sizes[row] - 1)
    target = (target - slot) * channels.bin_rates[row]
    group = groups.members[row, np.uint64(slot)]
    low = channels.starts[group]
    size = channels.starts[group + np.uint64(1)] - low
    while size > 1:
        half = size // 2
        low += half * (channels.cumulative[np.uint64(low + half - 1)] <= target)
        size -= half
    return low if target < channels.cumulative[np.uint64(low)] else -1


@inlined
def scan(channels: Channels, groups: OpenGroups, state: Ints, target: float) -> tuple[float, int]:
    """Add up the channels that can fire until the sum passes `target`. The sum, and the last one added."""
    total, last = 0.0, -1
    for row in range(len(groups.rates)):
        height = groups.rates[row] / channels.bin_rates[row]
        for slot in range(groups.sizes[row] if height else 0):
            group = np.int64(groups.members[row, slot])
            for k in range(channels.starts[group], channels.starts[group + 1]):
                if state[channels.table[k, OTHER]] == channels.table[k, OTHER_BEFORE]:
                    total, last = total + height * channels.rates[k], k
                    if total > target:
                        return total, last
    return total, last
