"""The attempts of each channel: a Poisson process that any arm can read at any time, because its numbers are hashed.

Attempts come at the highest rate that any arm has, and each arm thins them to its own. A channel's *owner* is its tail.
If the owner cannot come back to its stage, the channel's clock starts when it enters: a later infection then has the
same course, as in percolation. Otherwise the clock is the calendar's, as in Harris's graphical construction, under
which two paths of SIS meet again.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpsepi.generator.channels import ChannelTable
from mpsepi.machine import Floats, Ints
from mpsepi.model import csgraph
from mpsepi.solvers.sampling import contacts
from mpsepi.solvers.sampling.channels import inlined
from mpsepi.solvers.sampling.contacts import last_up_to

CALLS = (contacts,)
OWNER, OWNER_AFTER, HEAD, HEAD_BEFORE, HEAD_AFTER, IS_JOINT, FROM_ENTRY, ONCE, FIRST, LAST, REACTION, EDGE = range(12)
_MOST_THINNED = 16
_BY_ROW, _BY_DRAW = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xD1B54A32D192ED03)
# An attempt must come out at the very same time wherever it is computed, so no sum may be reordered.
_strict = functools.partial(inlined, fastmath=False)


class Streams(NamedTuple):
    """The rows of `table` from `starts[node · d + stage]` on are the node's own moves, and then its edges'.

    A row's segments run from FIRST to LAST, with the highest rate in `levels` and its integral in `hazards`. `steady`
    is that rate if it never changes. Only the first attempt of a row that is ONCE matters, as its head cannot come
    back. A group is `timeless` if its attempts do not depend on when it opened. The rest is the `ChannelTable`'s.
    """

    starts: Ints
    table: Ints
    steady: Floats
    timeless: Ints
    begins: Floats
    levels: Floats
    hazards: Floats
    heights: Floats
    shape_of: Ints
    shapes: Floats
    stretches: Floats
    horizon: float


def build_streams(
    channels: ChannelTable, n: int, horizon: float, arms: int, arm: int, pulses: Sequence[tuple[int, int]], groups: Ints
) -> Streams:
    """For one of the first `arms` generators. `groups[channel]` are its numbers as a REACTION and an EDGE, or −1.

    Where an arm would thin away nearly all of many attempts, they come at its own rate.
    """
    d, number = len(channels.stages), channels.stages.index
    ends = [[number(side[end]) for end in (0, -1) for side in (r.before, r.after)] for r in channels.reactions]
    owner, owner_after, head, head_after = np.reshape(ends, (-1, 4))[channels.kinds].T.astype(np.int64)
    moves = np.zeros((d, d))
    for before, after in [*pulses, *np.reshape(ends, (-1, 2)).tolist()]:
        moves[before, after] = before != after
    parts = csgraph.connected_components(moves, connection="strong")[1]
    recurs, is_own = np.bincount(parts)[parts] > 1, channels.nodes[:, 0] == channels.nodes[:, 1]
    first, last = channels.firsts[:-1], channels.firsts[1:] - 1
    begins, levels = channels.begins, channels.heights[:arms].max(axis=0)
    lengths, own, channel_of = np.diff(begins, append=0.0), channels.heights[arm], channels.channel_of
    in_all, kept = (np.bincount(channel_of, rates * lengths, len(first)) for rates in (levels, own))
    levels = np.where((in_all > _MOST_THINNED * (1 + kept))[channel_of], own, levels)
    gaps = np.bincount(channel_of, levels == 0, len(first))
    lasts = (gaps == 1) & (begins[first] == 0) & (begins[last] >= horizon)
    from_entry, once = ~recurs[owner] & (lasts | is_own), (moves.sum(axis=0)[head] == 0) & ~is_own
    columns = channels.nodes[:, 0], owner_after, channels.nodes[:, 1], head, head_after
    table = np.column_stack([*columns, ~is_own & (owner != owner_after), from_entry, once, first, last, groups])
    keys = 2 * (channels.nodes[:, 0] * d + owner) + ~is_own
    rows = np.argsort(keys, kind="stable")
    hazards = np.append(0.0, levels[:-1] * np.diff(begins)).cumsum()[: len(begins)]
    return Streams(
        keys[rows].searchsorted(2 * np.arange(n * d + 1)),
        table[rows].astype(np.int32),
        np.where(lasts & (last == first + 1), levels[first], 0.0)[rows],
        (np.bincount(keys // 2, from_entry | once, n * d) == 0).astype(np.int8),
        begins,
        levels,
        hazards - hazards[first].repeat(last + 1 - first),
        channels.heights,
        channels.shape_of,
        channels.shapes,
        channels.stretches,
        float(horizon),
    )


@inlined
def mixed(word: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inlined
def uniform(key: int, row: int, draw: int) -> float:
    """Below 1."""
    word = mixed(np.uint64(key) + np.uint64(row) * _BY_ROW + np.uint64(draw) * _BY_DRAW)
    return np.int64(word >> np.uint64(11)) * 2.0**-53  # type: ignore[return-value]


@inlined
def segment_at(streams: Streams, row: int, time: float) -> int:
    first = streams.table[row, FIRST]
    return max(first, last_up_to(streams.begins, first, streams.table[row, LAST] + 1, time))  # type: ignore[no-any-return]


@inlined
def rate_at(streams: Streams, generator: int, segment: int, time: float) -> float:
    shape, value = streams.shape_of[generator, segment], 0.0
    if shape == 0:
        return streams.heights[generator, segment]  # type: ignore[no-any-return]
    share = (time - streams.stretches[shape, 0]) / streams.stretches[shape, 1]
    for power in range(streams.shapes.shape[1] - 1, -1, -1):
        value = value * share + streams.shapes[shape, power]
    return streams.heights[generator, segment] * value  # type: ignore[no-any-return]


@_strict
def _hazard(streams: Streams, row: int, time: float) -> float:
    at = segment_at(streams, row, time)
    return streams.hazards[at] + streams.levels[at] * max(time - streams.begins[at], 0.0)  # type: ignore[no-any-return]


@_strict
def next_attempt(streams: Streams, arm: int, key: int, row: int, entry: float, since: float, until: float) -> float:
    """The first from `since` on and before `until`, or inf. Each unit of hazard has numbers of its own."""
    level, origin, offset = streams.steady[row], entry * streams.table[row, FROM_ENTRY], 0.0
    if level > 0:
        low, high = (since - origin) * level, (until - origin) * level
    else:
        offset = _hazard(streams, row, origin)
        low, high = _hazard(streams, row, since) - offset, _hazard(streams, row, until) - offset
    cell = int(low)
    while max(cell, low) < high:
        point, end, draw = float(cell), min(high, cell + 1.0), 128 * cell
        while True:
            number = uniform(key, row, draw)
            point += -math.log1p(-number) if number < end - point else 1.0
            if point >= end:
                break
            draw += 2
            at = streams.table[row, FIRST]
            if level > 0:
                time = origin + point / level
            else:
                at = last_up_to(streams.hazards, at, streams.table[row, LAST], offset + point)
                time = streams.begins[at] + (offset + point - streams.hazards[at]) / streams.levels[at]
            if since <= time < until:
                rate = rate_at(streams, arm, at, time)
                if rate >= streams.levels[at] or uniform(key, row, draw - 1) * streams.levels[at] < rate:
                    return time  # type: ignore[no-any-return]
        cell += 1
    return math.inf
