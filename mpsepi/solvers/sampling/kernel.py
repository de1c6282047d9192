"""The compiled sampler: exact paths of the Markov chain, for any diagram, at a cost that follows the events.

The next thing to happen is a proposal of the terms that last, one on a timed contact, or the end of an epoch with its
pulses. After a long streak of dropped proposals, one event is drawn directly from all possible ones, which also ends a
path that has nowhere left to go. Only the nodes that a path has *touched* are ever gone through.

A call can pause at any proposal, and the next goes on with the same random numbers.
"""

from typing import Any, NamedTuple

import numpy as np

from mpsepi.machine import Floats, Ints, leaf
from mpsepi.solvers.sampling import channels, contacts
from mpsepi.solvers.sampling.chain import Chain
from mpsepi.solvers.sampling.channels import (
    CURVE,
    OTHER,
    OTHER_AFTER,
    OTHER_BEFORE,
    OWNER,
    OWNER_AFTER,
    OpenGroups,
    close_group,
    inlined,
    open_group,
    proposal_rate,
    propose,
    scan,
)
from mpsepi.solvers.sampling.contacts import first_due, next_proposal, proposed_contact, set_due
from mpsepi.solvers.sampling.paths import PULSE, SPONTANEOUS
from mpsepi.solvers.sampling.starts import Starts

CALLS = channels, contacts
PATH, IS_OPEN, EPOCH, PART, OUTPUT, STREAK, TOUCHED, ACTIVE, LOGGED, FIRST_ROW = range(10)
PLACES = 10
unsigned: Any = np.uint32  # Such an index is not checked for counting from the end.


class Walk(NamedTuple):
    """The open path. `place` has the whole numbers named above, and `now` its time.

    PART is the phase times the number of curves. `made[node, kind]` counts its moves, and `due` is the tree of the
    next proposals on contacts.
    """

    place: Ints
    now: Floats
    state: Ints
    touched: Ints
    is_touched: Ints
    made: Ints
    groups: OpenGroups
    due: Floats


class Outputs(NamedTuple):
    """Paths go from `begin` to the last of `times`, or until no node is in a stage that `active` marks with 1.

    Each move is added under the next output: that of a reaction to `moves[output, node, kind]`, which has the growth
    of the count and of its square, and a pulse or a departure from the usual start to `changes[output, node,
    compartment]`. From the path FIRST_ROW on, and as far as there is room, `rows[output, path]` takes the configuration
    and `ends[path]` the time of extinction. A `log` with room takes (path, node, before, after, cause) of each move.
    """

    begin: float
    times: Floats
    active: Ints
    moves: Ints
    changes: Ints
    rows: Ints
    ends: Floats
    log: Ints
    log_times: Floats
    log_limit: int


@leaf
def simulate(
    chain: Chain, starts: Starts, walk: Walk, out: Outputs, paths: int, budget: int, random: np.random.Generator
) -> None:
    """Until `paths` are finished, about `budget` proposals are made, or the log is beyond its limit."""
    place = walk.place
    while place[PATH] < paths and budget > 0 and place[LOGGED] <= out.log_limit:
        if not place[IS_OPEN]:
            _clear(starts, walk)
            _draw_start(starts, walk, random)
            _begin(chain, starts, walk, out, random)
            budget -= 1 + place[TOUCHED] // 2
        budget = _follow(chain, starts, walk, out, budget, random)
        if place[OUTPUT] == len(out.times):
            place[PATH], place[IS_OPEN] = place[PATH] + 1, 0


@inlined
def _clear(starts: Starts, walk: Walk) -> None:
    for k in range(walk.place[TOUCHED]):
        node = walk.touched[k]
        walk.state[node], walk.is_touched[node] = starts.usual[node], 0
        for kind in range(walk.made.shape[1]):
            walk.made[node, kind] = 0
    walk.place[TOUCHED] = 0


@inlined
def _touch(walk: Walk, node: int) -> None:
    if not walk.is_touched[node]:
        walk.is_touched[node], walk.touched[walk.place[TOUCHED]] = 1, node
        walk.place[TOUCHED] += 1


@inlined
def _draw_start(starts: Starts, walk: Walk, random: np.random.Generator) -> None:
    for node in range(len(walk.state) if len(starts.given) else 0):
        walk.state[node] = starts.given[walk.place[PATH], node]
        _touch(walk, node)
    for k in range(len(starts.busy)):
        _touch(walk, starts.busy[k])
    k = _next_to_move(starts.departing, -1, random)
    while k < len(starts.uncertain):
        share, stage = random.random(), 0
        for each in range(starts.cumulative.shape[1] - 1):
            stage += share >= starts.cumulative[k, each]
        walk.state[starts.uncertain[k]] = stage
        _touch(walk, starts.uncertain[k])
        k = _next_to_move(starts.departing, k, random)
    if len(starts.sources):
        node = contacts.last_up_to(starts.sources, 0, len(starts.sources), random.random() * starts.sources[-1]) + 1
        walk.state[node] = starts.source
        _touch(walk, node)


@inlined
def _next_to_move(hazards: Floats, last: int, random: np.random.Generator) -> int:
    """After `last`, by cumulative hazards; their length if none does. The search costs the logarithm of the gap."""
    if last + 1 >= len(hazards):
        return len(hazards)
    target, low, stride = (hazards[last] if last >= 0 else 0.0) + random.standard_exponential(), last + 1, 1
    while low + stride <= len(hazards) and hazards[low + stride - 1] <= target:
        low, stride = low + stride, 2 * stride
    return contacts.last_up_to(hazards, low, min(low + stride - 1, len(hazards)), target) + 1


@inlined
def _begin(chain: Chain, starts: Starts, walk: Walk, out: Outputs, random: np.random.Generator) -> None:
    """A node in an active stage must be touched, so the caller makes it busy."""
    place, borders, active = walk.place, chain.epochs.borders, 0
    for k in range(place[TOUCHED]):
        node = walk.touched[k]
        stage = walk.state[node]
        active += out.active[stage]
        if stage != starts.usual[node]:
            out.changes[0, node, chain.parents[starts.usual[node]]] -= 1
            out.changes[0, node, chain.parents[stage]] += 1
    while walk.due[1] < np.inf:
        set_due(walk.due, first_due(walk.due), np.inf)
    for k in range(place[TOUCHED] if len(chain.timed.table) else 0):
        _reschedule(chain, walk, walk.touched[k], out.begin, random)
    place[IS_OPEN], place[OUTPUT], place[STREAK], place[ACTIVE], walk.now[0] = 1, 0, 0, active, out.begin
    _enter_epoch(chain, walk, contacts.last_up_to(borders, 0, len(borders), out.begin), True)


@inlined
def _enter_epoch(chain: Chain, walk: Walk, epoch: int, anew: bool) -> None:
    lasting, groups, walk.place[EPOCH] = chain.channels, walk.groups, epoch
    walk.place[PART] = chain.epochs.phases[epoch] * chain.epochs.heights.shape[1]
    for row in range(len(groups.rates)):
        groups.rates[row] = lasting.bin_rates[row] * chain.epochs.heights[epoch, lasting.bin_curves[row]]
    if anew:
        for row in range(len(groups.rates)):
            groups.sizes[row] = 0
        for curve in range(chain.epochs.heights.shape[1]):
            for k in range(walk.place[TOUCHED]):
                group = _first_group(chain, walk, curve, walk.touched[k]) + walk.state[walk.touched[k]]
                open_group(groups, lasting.bins[group], group)


@inlined
def _first_group(chain: Chain, walk: Walk, curve: int, node: int) -> int:
    return ((walk.place[PART] + curve) * len(walk.state) + node) * len(chain.parents)


@inlined
def _reschedule(chain: Chain, walk: Walk, node: int, now: float, random: np.random.Generator) -> None:
    set_due(walk.due, node, next_proposal(chain.timed, node * len(chain.parents) + walk.state[node], now, random))


@inlined
def _follow(chain: Chain, starts: Starts, walk: Walk, out: Outputs, budget: int, random: np.random.Generator) -> int:
    """Returns what is left of the budget."""
    place, lasting, state, epochs = walk.place, chain.channels, walk.state, chain.epochs
    patience, is_varying = 16 + len(lasting.rates) // 4, len(epochs.phases) > 1
    now, streak, total = walk.now[0], place[STREAK], -1.0
    stop, next_output = 0.0, out.times[place[OUTPUT]]
    while budget > 0:
        if total < 0:  # Something has changed.
            if place[LOGGED] > out.log_limit:
                break
            if not place[ACTIVE] and len(out.ends):
                out.ends[place[PATH] - place[FIRST_ROW]] = now
                return budget - _report_until(walk, out, np.inf)
            total, stop = proposal_rate(walk.groups), min(epochs.borders[place[EPOCH] + 1], walk.due[1])
        direct = streak > patience
        if direct:
            total, budget = scan(lasting, walk.groups, state, np.inf)[0], budget - patience
        budget -= 1
        now += random.standard_exponential() / total if total > 0 else np.inf
        if min(now, stop) > next_output:
            budget -= _report_until(walk, out, min(now, stop))
            if place[OUTPUT] == len(out.times):
                break
            next_output = out.times[place[OUTPUT]]
        if now < stop:
            target, table = random.random() * total, lasting.table
            k = scan(lasting, walk.groups, state, target)[1] if direct else propose(lasting, walk.groups, target)
            if k < 0 or state[table[np.uint64(k), OTHER]] != table[np.uint64(k), OTHER_BEFORE]:
                streak += 1
                continue
            if (
                is_varying
                and epochs.bent[place[EPOCH], table[k, CURVE]]
                and random.random() >= _shape(chain, walk, table[k], now)
            ):
                k = -1
        elif stop < epochs.borders[place[EPOCH] + 1]:
            now, table, k = stop, chain.timed.table, _on_a_contact(chain, walk, stop, random)
        else:
            now, table, k = stop, lasting.table, -1
            budget -= _end_epoch(chain, starts, walk, out, now, random)
        if k >= 0:
            _fire(chain, walk, out, table[np.uint64(k)], now, random)
        streak, total = 0, -1.0
    walk.now[0], place[STREAK] = now, streak
    return budget


@inlined
def _report_until(walk: Walk, out: Outputs, time: float) -> int:
    """Pass the outputs before `time`. Returns the work, in proposals."""
    place, work, row = walk.place, 0, walk.place[PATH] - walk.place[FIRST_ROW]
    while place[OUTPUT] < len(out.times) and out.times[place[OUTPUT]] < time:
        if row < out.rows.shape[1]:
            target, work = out.rows[place[OUTPUT], row], work + len(walk.state) // 64
            for node in range(len(walk.state)):
                target[node] = walk.state[node]
        place[OUTPUT], work = place[OUTPUT] + 1, work + 1
    return work


@inlined
def _shape(chain: Chain, walk: Walk, row: Ints, now: float) -> float:
    """A channel's rate now, as a share of its highest in the epoch."""
    epoch, borders, value = walk.place[EPOCH], chain.epochs.borders, 0.0
    share = (now - borders[epoch]) / (borders[epoch + 1] - borders[epoch])
    for power in range(chain.epochs.shapes.shape[2] - 1, -1, -1):
        value = value * share + chain.epochs.shapes[epoch, row[CURVE], power]
    return value


@inlined
def _on_a_contact(chain: Chain, walk: Walk, now: float, random: np.random.Generator) -> int:
    """The row of the proposal that is due, or −1 if it is dropped."""
    timed, epoch, node = chain.timed, walk.place[EPOCH], first_due(walk.due)
    _reschedule(chain, walk, node, now, random)
    k = proposed_contact(timed, node * len(chain.parents) + walk.state[node], now, random.random())
    if k < 0 or walk.state[timed.table[k, OTHER]] != timed.table[k, OTHER_BEFORE]:
        return -1
    rate = (timed.weights[k] if len(timed.weights) else 1.0) * (
        timed.rates[chain.epochs.phases[epoch], timed.rate_of[k]] * chain.epochs.heights[epoch, timed.table[k, CURVE]]
    )
    if chain.epochs.bent[epoch, timed.table[k, CURVE]]:
        rate *= _shape(chain, walk, timed.table[k], now)
    return k if rate >= timed.highest[k] or random.random() * timed.highest[k] < rate else -1


@inlined
def _end_epoch(chain: Chain, starts: Starts, walk: Walk, out: Outputs, now: float, random: np.random.Generator) -> int:
    """Returns the work, in proposals."""
    epochs, epoch = chain.epochs, walk.place[EPOCH]
    for j in range(epochs.firsts[epoch], epochs.firsts[epoch + 1]):
        pulse = epochs.pulses[j]
        for k in range(walk.place[TOUCHED]):
            node = walk.touched[k]
            if walk.state[node] == epochs.moves[pulse, 0] and random.random() < epochs.chances[pulse, node]:
                _move(chain, walk, out, node, epochs.moves[pulse, 1], PULSE, now, random)
        node = _next_to_move(starts.pulsing[pulse], -1, random) if len(starts.pulsing) else len(walk.state)
        while node < len(walk.state):
            if not walk.is_touched[node]:
                _move(chain, walk, out, node, epochs.moves[pulse, 1], PULSE, now, random)
            node = _next_to_move(starts.pulsing[pulse], node, random)
    anew = epochs.phases[epoch + 1] != epochs.phases[epoch]
    _enter_epoch(chain, walk, epoch + 1, anew)
    return (epochs.firsts[epoch + 1] - epochs.firsts[epoch] + anew) * walk.place[TOUCHED] // 4


@inlined
def _fire(chain: Chain, walk: Walk, out: Outputs, row: Ints, now: float, random: np.random.Generator) -> None:
    node, after, partner = row[OTHER], row[OTHER_AFTER], row[OWNER]
    for _ in range(2):
        if walk.state[node] != after:
            _move(chain, walk, out, node, after, SPONTANEOUS if partner == node else partner, now, random)
        node, after, partner = row[OWNER], row[OWNER_AFTER], row[OTHER]


@inlined
def _move(
    chain: Chain, walk: Walk, out: Outputs, node: int, after: int, cause: int, now: float, random: np.random.Generator
) -> None:
    before, walk.state[node] = unsigned(walk.state[node]), after
    _touch(walk, node)
    for curve in range(chain.epochs.heights.shape[1]):
        first = _first_group(chain, walk, curve, node)
        close_group(walk.groups, chain.channels.bins[np.uint64(first + before)], first + before)
        open_group(walk.groups, chain.channels.bins[np.uint64(first + after)], first + after)
    if len(chain.timed.table):
        _reschedule(chain, walk, node, now, random)
    walk.place[ACTIVE] += out.active[after] - out.active[before]
    left, entered = unsigned(chain.parents[before]), unsigned(chain.parents[after])
    if left != entered:
        _record(chain, walk, out, node, left, entered, cause, now)


@inlined
def _record(chain: Chain, walk: Walk, out: Outputs, node: int, before: int, after: int, cause: int, now: float) -> None:
    output, kind = unsigned(walk.place[OUTPUT]), unsigned(chain.kinds[before, after])
    if cause == PULSE:
        out.changes[output, node, before] -= 1
        out.changes[output, node, after] += 1
    else:
        out.moves[output, node, kind, 0] += 1
        out.moves[output, node, kind, 1] += 2 * walk.made[node, kind] + 1
        walk.made[node, kind] += 1
    if len(out.log):
        k, log = walk.place[LOGGED], out.log
        log[k, 0], log[k, 1], log[k, 2], log[k, 3], log[k, 4] = walk.place[PATH], node, before, after, cause
        out.log_times[k], walk.place[LOGGED] = now, k + 1
