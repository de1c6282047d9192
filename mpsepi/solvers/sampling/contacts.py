"""Timed contacts, by the next-reaction method: a contact on which nothing is proposed costs nothing.

A node in a compartment proposes at a rate that steps up and down as its contacts begin and end. The time of its next
proposal comes from the cumulative hazard, by one binary search, and waits in a tree of minima over the nodes.
"""

from typing import NamedTuple

import numpy as np

from mpsepi.generator.epochs import Timing
from mpsepi.generator.terms import Term
from mpsepi.machine import Floats, Ints, kernel, require_memory
from mpsepi.model.labels import Space
from mpsepi.solvers.sampling.channels import OWNER, OWNER_BEFORE, channel_rows, inlined


class TimedChannels(NamedTuple):
    """Group node·d + compartment has the rows from `starts[group]` on, by their beginning. `table` is as in `Channels`.

    Row k is proposed at `highest[k]` during `spans[k]`, and its rate in a phase is `weights[k]` times
    `rates[phase, rate_of[k]]`. `outlasting[k]` is the last row before it that ends later. A group has two `borders`
    for each row, ascending, with the total rate from each on in `levels`, and its integral up to each in `hazards`.
    """

    starts: Ints
    table: Ints
    spans: Floats
    highest: Floats
    rate_of: Ints
    rates: Floats
    outlasting: Ints
    borders: Floats
    levels: Floats
    hazards: Floats
    weights: Floats = np.zeros(0)  # Runs that earlier releases pickled have none, which stands for 1.


def build_timed_channels(space: Space, timing: Timing | None, curves: list[int], heights: Floats) -> TimedChannels:
    """Term k of a phase's `on_contacts` follows the curve `curves[k]`, which is never above its entry of `heights`."""
    terms: tuple[Term, ...] = ()
    rates = np.zeros((1, 0))
    parts: list[tuple[Ints, Floats, Floats, Ints]] = [
        (np.empty((0, OWNER_BEFORE + 1), int), np.empty((0, 2)), np.empty(0), np.empty(0, int))
    ]
    if timing is not None and (terms := timing.phases[0].on_contacts):
        recordings = [timing.recordings[number] for number in timing.phases[0].recordings]
        count = sum(len(each.pairs) for each in recordings)
        require_memory(700.0 * count, f"Sampling {count:,} timed contacts", "Ask for an earlier time.")
        rates = np.array([np.concatenate([term.rates for term in phase.on_contacts]) for phase in timing.phases])
        for k, (term, recording) in enumerate(zip(terms, recordings, strict=True)):
            pairs, spans, weights = recording.edges()
            parts.append((channel_rows(term, pairs, curves[k]), spans, weights, k * space.n + pairs[:, 1]))
    table, spans, weights, rate_of = map(np.concatenate, zip(*parts, strict=True))
    highest = weights * (rates.max(axis=0) * np.repeat(heights[curves], space.n))[rate_of]
    groups, used = table[:, OWNER] * space.d + table[:, OWNER_BEFORE], np.flatnonzero(highest)
    rows = used[np.lexsort((spans[used, 0], groups[used]))]
    groups, spans, highest = groups[rows], spans[rows], highest[rows]
    starts = np.append(0, np.bincount(groups, minlength=space.n * space.d).cumsum())
    table, by_time = table[rows, :OWNER_BEFORE].astype(np.uint32), np.lexsort((spans.ravel(), groups.repeat(2)))
    borders, (levels, hazards), outlasting = spans.ravel()[by_time], np.zeros((2, spans.size)), np.arange(len(rows)) - 1
    if len(rows):
        integrate_steps(starts, borders, np.outer(highest, [1, -1]).ravel()[by_time], levels, hazards)
        _link_outlasting(starts, spans, outlasting)
    weights, rate_of = weights[rows], rate_of[rows]
    return TimedChannels(starts, table, spans, highest, rate_of, rates, outlasting, borders, levels, hazards, weights)


@kernel
def integrate_steps(starts: Ints, borders: Floats, steps: Floats, levels: Floats, hazards: Floats) -> None:
    for group in range(len(starts) - 1):
        level, going_on = 0.0, 0
        for k in range(2 * starts[group], 2 * starts[group + 1]):
            going_on += 1 if steps[k] > 0 else -1
            levels[k] = level = max(level + steps[k], 0.0) if going_on else 0.0
            if k + 1 < 2 * starts[group + 1]:
                hazards[k + 1] = hazards[k] + level * (borders[k + 1] - borders[k])


@kernel
def _link_outlasting(starts: Ints, spans: Floats, outlasting: Ints) -> None:
    for group in range(len(starts) - 1):
        for k in range(starts[group], starts[group + 1]):
            while outlasting[k] >= starts[group] and spans[outlasting[k], 1] <= spans[k, 1]:
                outlasting[k] = outlasting[outlasting[k]]


@inlined
def last_up_to(values: Floats, low: int, high: int, value: float) -> int:
    """Among the ascending `values[low:high]`; `low` − 1 if all are above it."""
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if values[middle] <= value else (low, middle)
    return low - 1


@inlined
def next_proposal(timed: TimedChannels, group: int, now: float, random: np.random.Generator) -> float:
    low, high = 2 * timed.starts[group], 2 * timed.starts[group + 1]
    if low == high:
        return np.inf
    hazard, k = random.standard_exponential(), last_up_to(timed.borders, low, high, now)
    if k >= low:
        hazard += timed.hazards[k] + timed.levels[k] * (now - timed.borders[k])
    if hazard >= timed.hazards[high - 1]:
        return np.inf
    k = last_up_to(timed.hazards, low, high, hazard)
    return max(now, timed.borders[k] + (hazard - timed.hazards[k]) / timed.levels[k])


@inlined
def proposed_contact(timed: TimedChannels, group: int, now: float, share: float) -> int:
    """One of the rows that go on, in proportion to their rates, or −1."""
    low, high = timed.starts[group], timed.starts[group + 1]
    target = share * timed.levels[last_up_to(timed.borders, 2 * low, 2 * high, now)]
    k = last_up_to(timed.spans[:, 0], low, high, now)
    while k >= low:
        if timed.spans[k, 1] <= now:
            k = timed.outlasting[k]
        elif target < timed.highest[k]:
            return k
        else:
            target, k = target - timed.highest[k], k - 1
    return -1


@inlined
def set_due(due: Floats, node: int, time: float) -> None:
    """Node i is the entry N + i of `due`, and entry k is the least of the entries 2k and 2k + 1."""
    k = len(due) // 2 + node
    while k and due[k] != time:
        due[k], time = time, min(time, due[k ^ 1])
        k //= 2


@inlined
def first_due(due: Floats) -> int:
    k = 1
    while k < len(due) // 2:
        k = 2 * k + (due[2 * k] > due[2 * k + 1])
    return k - len(due) // 2
