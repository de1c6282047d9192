"""The compiled sampler: exact paths of the Markov chain, for any diagram.

A *channel* is one term at one place, owned by its first node and open while that node is in the term's first
compartment. Channels are proposed at their rates, through a binary tree of each node's total, and a proposal on an
edge is dropped if the neighbour is in the wrong compartment. So an event changes one or two leaves, whatever the
degree. After a long streak of dropped proposals, one event is drawn directly from all possible ones, which also
ends a path that has nowhere left to go.
"""

from typing import NamedTuple

import numpy as np

from mpsepi.generator.terms import Terms
from mpsepi.machine import Floats, Ints, kernel

OWNER, OWNER_AFTER, OTHER, OTHER_BEFORE, OTHER_AFTER = range(5)


class Channels(NamedTuple):
    """Node i in compartment c owns the rows from `starts[i·d + c]` to the next start, with `totals[i·d + c]` in all.

    A channel of one node names that node as its own neighbour. `cumulative` sums the rates within each group.
    """

    starts: Ints
    table: Ints
    rates: Floats
    cumulative: Floats
    totals: Floats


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
    return Channels(starts, table[by_group, :-1].astype(np.int32), rates[by_group], *_sums(starts, rates[by_group]))


@kernel
def _sums(starts: Ints, rates: Floats) -> tuple[Floats, Floats]:
    cumulative, totals = np.empty(len(rates)), np.zeros(len(starts) - 1)
    for group in range(len(totals)):
        for k in range(starts[group], starts[group + 1]):
            totals[group] += rates[k]
            cumulative[k] = totals[group]
    return cumulative, totals


@kernel
def sample_paths(
    starts: Ints,
    table: Ints,
    rates: Floats,
    cumulative: Floats,
    totals: Floats,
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
    leaves = 1
    while leaves < n:
        leaves *= 2
    tree = np.zeros(2 * leaves)
    patience = 16 + len(rates) // 4
    now, output, streak = place[0], int(place[1]), int(place[2])
    for path in range(len(initial)):
        state = initial[path]
        for node in range(n):
            tree[leaves + node] = totals[node * d + state[node]]
        for branch in range(leaves - 1, 0, -1):
            tree[branch] = tree[2 * branch] + tree[2 * branch + 1]
        while output < len(times):
            if most_proposals <= 0:
                place[0], place[1], place[2] = now, output, streak
                return path
            most_proposals -= 1
            direct = streak > patience
            total = _scan(starts, table, rates, state, d, np.inf)[0] if direct else tree[1]
            now += random.standard_exponential() / total if total > 0 else np.inf
            while output < len(times) and times[output] <= now:
                for node in range(n):
                    counts[output, node, state[node]] += 1
                output += 1
            if output == len(times):
                break
            target = random.random() * total
            if direct:
                k = _scan(starts, table, rates, state, d, target)[1]
                most_proposals -= patience
            else:
                node, target = _descend(tree, leaves, target)
                k = _search(cumulative, starts[node * d + state[node]], starts[node * d + state[node] + 1], target)
            owner, other = table[k, OWNER], table[k, OTHER]
            if state[other] != table[k, OTHER_BEFORE]:
                streak += 1
                continue
            streak, state[other] = 0, table[k, OTHER_AFTER]
            _set_leaf(tree, leaves + other, totals[other * d + state[other]])
            if state[owner] != table[k, OWNER_AFTER]:
                state[owner] = table[k, OWNER_AFTER]
                _set_leaf(tree, leaves + owner, totals[owner * d + state[owner]])
        now, output, streak = 0.0, 0, 0
    place[0], place[1], place[2] = 0.0, 0.0, 0.0
    return len(initial)


@kernel
def _descend(tree: Floats, leaves: int, target: float) -> tuple[int, float]:
    """The leaf in which `target` falls, and how far into it. Rounding never leads to an empty leaf."""
    branch = 1
    while branch < leaves:
        left = tree[2 * branch]
        right = (target >= left) & (tree[2 * branch + 1] > 0)
        target -= left * right
        branch = 2 * branch + right
    return branch - leaves, target


@kernel
def _search(cumulative: Floats, low: int, high: int, target: float) -> int:
    size = high - low
    while size > 1:
        half = size // 2
        low += half * (cumulative[low + half - 1] <= target)
        size -= half
    return low


@kernel
def _set_leaf(tree: Floats, leaf: int, value: float) -> None:
    """Sums are formed anew, never adjusted, so rounding does not build up."""
    tree[leaf] = value
    while leaf > 1:
        value += tree[leaf ^ 1]
        leaf >>= 1
        tree[leaf] = value


@kernel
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
