"""Evidence that the diagram allows but the timing does not, such as an infection before any contact could bring it.

Each node's set of possible compartments is followed forward, as bits, through the contacts and changes in their order.
"""

from collections.abc import Callable, Iterator

import numpy as np

from mpsepi.generator.epochs import Epoch, Timing
from mpsepi.generator.terms import Term
from mpsepi.machine import Floats, Ints, kernel
from mpsepi.model import curves
from mpsepi.model.factors import Group
from mpsepi.runs.timeline import Timeline
from mpsepi.system.deadline import check_deadline

NODE, BEFORE, AFTER = range(3)
_OVERLAPS_AT_ONCE = 2**21
_MOST_WORK = 2e8  # Rows looked at. Past it, the evidence gets the benefit of the doubt.


def holds_in_time(
    timing: Timing, start: Floats, timeline: Timeline, narrow: Callable[[Ints, tuple[Group, ...]], bool]
) -> bool:
    """`start` holds the marginals, and `narrow` applies what groups say, in place."""
    bits, work = 1 << np.arange(timeline.d), _MOST_WORK
    sets = (start != 0) @ bits
    for stop, evidence in enumerate(timeline.evidence[: timeline.last_seen + 1]):
        for epoch in _epochs(timing, timeline.times[max(stop - 1, 0)], timeline.times[stop]):
            check_deadline()
            terms, slices = epoch.with_contacts.all, epoch.slices()
            acts = np.array([curves.bound(epoch.shape(term)) > 0 for term in terms], dtype=np.int8)
            live = acts.repeat([len(term.rates) for term in terms])
            work = _spread(sets, _rows(terms), live, len(live) - len(epoch.spans), slices.starts, slices.members, work)
            if work < 0:
                return True
            for kick in epoch.kicks:
                sets[(sets & bits[kick.before] != 0) & (kick.chances > 0)] |= bits[kick.after]
                sets[kick.chances == 1] &= ~bits[kick.before]
        sets[evidence.nodes] &= (evidence.weights > 0) @ bits
        if not narrow(sets, evidence.groups):
            return False
    return True


def _epochs(timing: Timing, begin: float, end: float) -> Iterator[Epoch]:
    """Contacts that overlap much are taken in halves, to keep each piece of work short."""
    check_deadline()
    epochs, middle = list(timing.epochs(begin, end)), (begin + end) / 2
    if any(epoch.overlaps > max(_OVERLAPS_AT_ONCE, 16 * len(epoch.spans)) for epoch in epochs):
        yield from _epochs(timing, begin, middle)
        yield from _epochs(timing, middle, end)
    else:
        yield from epochs


def _rows(terms: tuple[Term, ...]) -> Ints:
    """`[row, end]` holds a node and its move. A row of one node names it twice."""
    parts = (
        np.broadcast_arrays(term.nodes[:, [0, -1]], *np.array([term.before, term.after])[:, [0, -1]]) for term in terms
    )
    return np.vstack([np.zeros((0, 2, 3)), *(np.stack(part, axis=2) for part in parts)]).astype(np.int32)


@kernel
def _spread(sets: Ints, table: Ints, live: Ints, lasting: int, starts: Ints, members: Ints, work: float) -> float:
    """Through one epoch's slices. The first `lasting` rows are in all of them. Returns the work that is left."""
    for k in range(len(starts) - 1):
        count, changed, backward = lasting + starts[k + 1] - starts[k], True, False
        while changed and work >= 0:
            changed, backward, work = False, not backward, work - count
            for j in range(count):
                place = count - 1 - j if backward else j
                row = place if place < lasting else lasting + members[starts[k] + place - lasting]
                first, last = table[row, 0], table[row, 1]
                if live[row] and sets[first[NODE]] >> first[BEFORE] & sets[last[NODE]] >> last[BEFORE] & 1:
                    for end in (first, last):
                        changed |= not sets[end[NODE]] >> end[AFTER] & 1
                        sets[end[NODE]] |= 1 << end[AFTER]
    return work
