"""One path, and replays of it with one thing changed, which cost only as much as they differ.

The *base* path notes each node's changes, and the attempts that it made and met. In a replay a node keeps its base
path until something reaches it. It is then *taken*: simulated anew, while it follows its notes for what untaken nodes
do to it, and for what it no longer does to them. It is let go when it moves to where it was in the base.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.solvers.coupling import streams as streams_module
from mpsepi.solvers.coupling.streams import (
    EDGE,
    HEAD,
    HEAD_AFTER,
    HEAD_BEFORE,
    IS_JOINT,
    ONCE,
    OWNER,
    OWNER_AFTER,
    Streams,
    next_attempt,
    uniform,
)
from mpsepi.solvers.sampling import contacts
from mpsepi.solvers.sampling.channels import inlined

CALLS = streams_module, contacts
# Of `nodes`, and of `clocks`.
STAGE, START, TAKEN, SOJOURN, VISIT, FIRST_CHANGE, LAST_CHANGE, FIRST_NOTE, LAST_NOTE = range(9)
ENTRY, EXIT, LANDED = range(3)
# Of `notes`, and of `changes`. A node's place in its notes is 2 · note, plus 1 where it is the owner.
NEXT_OF_HEAD, NEXT_OF_OWNER, ROW, MOVED = range(4)
NEXT, NEW_STAGE, SO_FAR = range(3)
# Of `sizes`, and of `marks`.
WAITING, EVENTS, NOTES, CHANGES, REPLAY, KEY, COUNT, FULL, BANNED, PIN, OTHER_PIN, PRESENT, PEAK, IS_BASE = range(14)
BANNED_AT, LATEST = range(2)
BEGIN, MET, ATTEMPT, PULSE, MADE = range(5)  # Events at one time come in this order.
# A call with a literal, or with a narrower integer, would be compiled apart.
int64 = cast(type[int], np.int64)
_NO, _YES = cast(tuple[bool, bool], (np.False_, np.True_))


class Arm(NamedTuple):
    """One generator with its pulses, which ascend in time and have the columns before, after and a key.

    Those that are `offered` act only on the nodes that are `given` them. `cut` is by edge, and one more for none.
    The moves that are `counted` count at the nodes that are `counting`, and the peak is of those in `watched` stages.
    """

    generator: int
    pulse_times: Floats
    pulses: Ints
    chances: Floats
    offered: Ints
    given: Ints
    cut: Ints
    counted: Ints
    counting: Ints
    watched: Ints


class Work(NamedTuple):
    """`queue` is a binary heap by `due`. Its entries are an event's kind · 2^40 plus its row of `events`."""

    nodes: Ints
    clocks: Floats
    notes: Ints
    note_times: Floats
    changes: Ints
    change_times: Floats
    events: Ints
    queue: Ints
    due: Floats
    sizes: Ints
    marks: Floats


def new_work(n: int, room: int) -> Work:
    def table(rows: int, columns: int) -> Ints:
        return np.zeros((rows, columns), dtype=np.int64)

    logs = table(room, 4), np.zeros(room), table(room, 3), np.zeros(room)
    queue = table(room, 3), np.zeros(room, dtype=np.int64), np.zeros(room)
    return Work(table(n, 9), np.zeros((n, 3)), *logs, *queue, np.zeros(14, dtype=np.int64), np.zeros(2))


@inlined
def _next_row(work: Work, size: int) -> int:
    """The last row is used over and over once they have run out, and the path is then void."""
    work.sizes[FULL] |= work.sizes[size] == len(work.due) - 1
    work.sizes[size] += 1 - work.sizes[FULL]
    return max(work.sizes[size] - 1, 0)  # type: ignore[no-any-return]


@inlined
def push(work: Work, time: float, kind: int, node: int, what: int) -> None:
    """The event is void if its node has moved by then, or for one from the notes, has been let go."""
    event, at = _next_row(work, EVENTS), _next_row(work, WAITING)
    work.events[event, 0], work.events[event, 1] = node, what
    work.events[event, 2], entry = work.nodes[node, _stamp(kind)], (kind << 40) + event
    while at > 0:
        above = (at - 1) >> 1
        if work.due[above] < time or (work.due[above] == time and work.queue[above] < entry):
            break
        work.due[at], work.queue[at], at = work.due[above], work.queue[above], above
    work.due[at], work.queue[at] = time, entry


@inlined
def _stamp(kind: int) -> int:
    return SOJOURN if ATTEMPT <= kind <= PULSE else VISIT


@inlined
def _pop(work: Work) -> None:
    work.sizes[WAITING] -= 1
    size, at, due, queue = work.sizes[WAITING], 0, work.due, work.queue
    time, entry = due[size], queue[size]
    while 2 * at + 1 < size:
        low = 2 * at + 1
        if low + 1 < size and (due[low + 1] < due[low] or (due[low + 1] == due[low] and queue[low + 1] < queue[low])):
            low += 1
        if time < due[low] or (time == due[low] and entry < queue[low]):
            break
        due[at], queue[at], at = due[low], queue[low], low
    due[at], queue[at] = time, entry


@inlined
def _first_pulse(arm: Arm, work: Work, node: int, now: float, first: int) -> int:
    """The next that moves the node, or −1."""
    for pulse in range(first, len(arm.pulse_times)):
        comes = arm.pulses[pulse, 0] == work.nodes[node, STAGE] and arm.pulse_times[pulse] >= now
        if comes and arm.offered[pulse] <= arm.given[node]:  # noqa: SIM102
            if uniform(work.sizes[KEY], -1 - node, arm.pulses[pulse, 2]) < arm.chances[pulse, node]:
                return pulse
    return -1


@inlined
def _schedule(streams: Streams, arm: Arm, work: Work, node: int, now: float, pulse: int, only: int) -> None:
    """All that a node will try in its stage, with the pulses after `pulse`; or the next attempt of `only` one row.

    Of its own moves, only the earliest is queued, and no attempt after that.
    """
    low, high, kind, what, since = only, only + 1, ATTEMPT, -1, np.nextafter(now, math.inf) if only >= 0 else now
    if only < 0:
        group = node * len(arm.watched) + work.nodes[node, STAGE]
        low, high, kind = streams.starts[group], streams.starts[group + 1], PULSE
        what = _first_pulse(arm, work, node, now, pulse + 1)
        work.clocks[node, EXIT] = streams.horizon if what < 0 else arm.pulse_times[what]
        work.nodes[node, SOJOURN] += 1
    key, entry, until, row, after = work.sizes[KEY], work.clocks[node, ENTRY], work.clocks[node, EXIT], low, since
    while row < high:
        time = next_attempt(streams, arm.generator, key, row, entry, after, until)
        if time < math.inf and not arm.cut[streams.table[row, EDGE]]:
            if row == work.sizes[BANNED] and time == work.marks[BANNED_AT]:
                after = np.nextafter(time, math.inf)
                continue
            if streams.table[row, HEAD] == node:
                until, kind, what = time, ATTEMPT, row
            else:
                push(work, time, int64(ATTEMPT), node, row)
        row, after = row + 1, since
    work.clocks[node, EXIT] = until
    if what >= 0:
        push(work, until, kind, node, what)


@inlined
def _base(work: Work, node: int, time: float, inclusive: bool) -> tuple[int, float, int]:
    """The node's stage in the base, when it entered that, and the moves still to be counted."""
    stage, entry, so_far, change = work.nodes[node, START], 0.0, 0, work.nodes[node, FIRST_CHANGE]
    total = work.changes[work.nodes[node, LAST_CHANGE], SO_FAR] if change >= 0 else 0
    while change >= 0 and (work.change_times[change] < time or (inclusive and work.change_times[change] == time)):
        stage, entry, so_far = work.changes[change, NEW_STAGE], work.change_times[change], work.changes[change, SO_FAR]
        change = work.changes[change, NEXT]
    return stage, entry, total - so_far


@inlined
def _follow(work: Work, node: int, place: int, since: float) -> None:
    while place >= 0 and work.note_times[place >> 1] < since:
        place = work.notes[place >> 1, place & 1]
    if place >= 0:
        push(work, work.note_times[place >> 1], MADE if place & 1 else MET, node, place)


@inlined
def _take(work: Work, node: int, now: float) -> None:
    """From just before `now` on."""
    work.nodes[node, STAGE], work.clocks[node, ENTRY], to_come = _base(work, node, now, _NO)
    work.nodes[node, TAKEN], work.clocks[node, LANDED] = work.sizes[REPLAY], -1.0
    work.nodes[node, VISIT] += 1
    work.sizes[COUNT] -= to_come
    _follow(work, node, work.nodes[node, FIRST_NOTE], now)


@inlined
def _note(streams: Streams, work: Work, row: int, now: float, moved: bool) -> None:
    note = _next_row(work, NOTES)
    work.notes[note, NEXT_OF_HEAD] = work.notes[note, NEXT_OF_OWNER] = -1
    work.notes[note, ROW], work.notes[note, MOVED], work.note_times[note] = row, moved, now
    for side in range((1 + moved) * (streams.table[row, HEAD] != streams.table[row, OWNER])):
        node = streams.table[row, OWNER if side else HEAD]
        last, work.nodes[node, LAST_NOTE] = work.nodes[node, LAST_NOTE], 2 * note + side
        if last < 0:
            work.nodes[node, FIRST_NOTE] = 2 * note + side
        else:
            work.notes[last >> 1, last & 1] = 2 * note + side


@inlined
def _record(arm: Arm, work: Work, node: int, stage: int, now: float, count: int) -> None:
    change, last = _next_row(work, CHANGES), work.nodes[node, LAST_CHANGE]
    work.changes[change, NEXT], work.changes[change, NEW_STAGE], work.changes[change, SO_FAR] = -1, stage, count
    work.change_times[change], work.nodes[node, LAST_CHANGE] = now, change
    if last < 0:
        work.nodes[node, FIRST_CHANGE] = change
    else:
        work.changes[last, NEXT] = change
        work.changes[change, SO_FAR] += work.changes[last, SO_FAR]
    if now > work.marks[LATEST]:  # Not between two changes at one time.
        work.sizes[PEAK], work.marks[LATEST] = max(work.sizes[PEAK], work.sizes[PRESENT]), now
    work.sizes[PRESENT] += arm.counting[node] * (arm.watched[stage] - arm.watched[work.nodes[node, STAGE]])


@inlined
def _move(streams: Streams, arm: Arm, work: Work, node: int, stage: int, now: float, by_pulse: bool) -> bool:
    """Whether the node is still taken."""
    count = arm.counted[work.nodes[node, STAGE], stage] * arm.counting[node] * (not by_pulse)
    work.sizes[COUNT] += count
    if work.sizes[IS_BASE]:
        _record(arm, work, node, stage, now, count)
    elif not by_pulse and node != work.sizes[PIN] and node != work.sizes[OTHER_PIN]:
        former, entry, to_come = _base(work, node, now, _YES)
        if former == stage and (entry == now or streams.timeless[node * len(arm.watched) + stage]):
            work.sizes[COUNT] += to_come
            work.nodes[node, TAKEN] = -1
            work.nodes[node, SOJOURN] += 1
            work.nodes[node, VISIT] += 1
            return False
    work.nodes[node, STAGE], work.clocks[node, ENTRY] = stage, now
    return True


@inlined
def _attempt(streams: Streams, work: Work, owner: int, row: int, now: float) -> tuple[int, int, bool]:
    """The node to take and the head to move, or −1; and whether the attempt succeeds."""
    head = int64(streams.table[row, HEAD])
    taken = work.sizes[IS_BASE] or work.nodes[head, TAKEN] == work.sizes[REPLAY]
    moves = (work.nodes[head, STAGE] if taken else _base(work, head, now, _NO)[0]) == streams.table[row, HEAD_BEFORE]
    if work.sizes[IS_BASE]:
        _note(streams, work, row, now, moves)
    if not moves:
        return -1, -1, False
    work.clocks[owner, LANDED] = now
    if taken:
        return -1, head, True
    return (-1, -1, True) if _base(work, head, now, _YES)[1] == now else (head, head, True)  # As in the base, or not.


@inlined
def _recall(streams: Streams, work: Work, node: int, place: int, now: float) -> tuple[int, int]:
    """An attempt of the base between a taken node and another: the node to take, and the head to move."""
    row = work.notes[place >> 1, ROW]
    other = int64(streams.table[row, HEAD if place & 1 else OWNER])
    _follow(work, node, work.notes[place >> 1, place & 1], now)
    if work.nodes[other, TAKEN] == work.sizes[REPLAY]:
        return -1, -1
    if work.clocks[node, LANDED] != now if place & 1 else streams.table[row, IS_JOINT]:
        return other, -1
    return -1, node if not place & 1 and work.nodes[node, STAGE] == streams.table[row, HEAD_BEFORE] else -1


@inlined
def finish(streams: Streams, arm: Arm, work: Work) -> int:
    """The count of a base path, or what a replay adds to it. Each large part is called once, so as to be inlined."""
    while work.sizes[WAITING] and not work.sizes[FULL]:
        now, kind, event = work.due[0], work.queue[0] >> 40, work.queue[0] & (2**40 - 1)
        node, what, stamp = work.events[event, 0], work.events[event, 1], work.events[event, 2]
        _pop(work)
        if stamp != work.nodes[node, _stamp(kind)]:
            continue
        to_take, head, row, moves = node if kind == BEGIN else -1, node if kind == PULSE else -1, what, False
        if kind == ATTEMPT:
            to_take, head, moves = _attempt(streams, work, node, row, now)
        elif kind == MET or kind == MADE:  # noqa: SIM109
            (to_take, head), row = _recall(streams, work, node, what, now), work.notes[what >> 1, ROW]
        if to_take >= 0 and not work.sizes[IS_BASE]:
            _take(work, to_take, now)
        for side in range(1 + (kind == ATTEMPT and streams.table[row, HEAD] != node)):  # The head, and the owner.
            own, stage, only = node if side else max(head, to_take), -1, -1
            if not side and head >= 0:
                stage = arm.pulses[what, 1] if kind == PULSE else streams.table[row, HEAD_AFTER]
            elif side and moves and streams.table[row, IS_JOINT]:
                stage = streams.table[row, OWNER_AFTER]
            elif side:
                own, only = -1 if streams.table[row, ONCE] else own, row
            if own >= 0 and (stage < 0 or _move(streams, arm, work, own, stage, now, kind == PULSE)):
                _schedule(streams, arm, work, own, now, what if kind == PULSE else -1, only)
    work.sizes[PEAK] = max(work.sizes[PEAK], work.sizes[PRESENT])
    return work.sizes[COUNT]  # type: ignore[no-any-return]


@inlined
def begin_replay(work: Work) -> None:
    """The nodes to take are then pushed as events of the kind BEGIN."""
    work.sizes[REPLAY] += 1
    work.sizes[WAITING] = work.sizes[EVENTS] = work.sizes[COUNT] = work.sizes[IS_BASE] = 0
    work.sizes[BANNED] = work.sizes[PIN] = work.sizes[OTHER_PIN] = -1


@inlined
def begin_base(streams: Streams, arm: Arm, work: Work, start: Ints, key: int) -> None:
    begin_replay(work)
    work.sizes[NOTES] = work.sizes[CHANGES] = work.sizes[PRESENT] = work.sizes[PEAK] = 0
    work.sizes[KEY], work.sizes[IS_BASE], work.marks[LATEST] = key, 1, 0.0
    for node in range(len(start)):
        work.nodes[node, STAGE] = work.nodes[node, START] = start[node]
        work.nodes[node, FIRST_CHANGE] = work.nodes[node, FIRST_NOTE] = -1
        work.nodes[node, LAST_CHANGE] = work.nodes[node, LAST_NOTE] = -1
        work.sizes[PRESENT] += arm.counting[node] * arm.watched[start[node]]
        work.clocks[node, ENTRY], group = 0.0, node * len(arm.watched) + start[node]
        if streams.starts[group] < streams.starts[group + 1] or _first_pulse(arm, work, node, 0.0, int64(0)) >= 0:
            push(work, 0.0, int64(BEGIN), node, node)
