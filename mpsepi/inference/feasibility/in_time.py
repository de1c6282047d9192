"""Evidence that the diagram allows but the timing does not, such as an infection before any contact could bring it.

Each node's set of possible compartments is followed forward, as bits, through the contacts and changes in their order.
"""

from collections.abc import Callable

import numpy as np

from mpsepi.generator.epochs import Timing
from mpsepi.machine import Floats, Ints, kernel
from mpsepi.model.factors import Group
from mpsepi.runs.timeline import Timeline
from mpsepi.solvers.sampling.poisson_events import AFTER, BEFORE, NODE, PoissonEvents
from mpsepi.system.deadline import check_deadline

_MOST_WORK = 2e8  # Rows looked at. Past it, the evidence gets the benefit of the doubt.


def holds_in_time(
    timing: Timing, start: Floats, timeline: Timeline, narrow: Callable[[Ints, tuple[Group, ...]], bool]
) -> bool:
    """`start` holds the marginals, and `narrow` applies what groups say, in place."""
    bits, poisson, work = 1 << np.arange(timeline.d), PoissonEvents(timing), _MOST_WORK
    sets = (start != 0) @ bits
    for stop, evidence in enumerate(timeline.evidence[: timeline.last_seen + 1]):
        for epoch, events in poisson.between(timeline.times[max(stop - 1, 0)], timeline.times[stop]):
            check_deadline()
            live = np.repeat((events.rates > 0).astype(np.int8), np.diff(events.firsts))
            work = _spread(sets, events.table, live, events.firsts[events.lasting], events.starts, events.members, work)
            if work < 0:
                return True
            for kick in epoch.kicks:
                sets[(sets & bits[kick.before] != 0) & (kick.chances > 0)] |= bits[kick.after]
                sets[kick.chances == 1] &= ~bits[kick.before]
        sets[evidence.nodes] &= (evidence.weights > 0) @ bits
        if not narrow(sets, evidence.groups):
            return False
    return True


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
