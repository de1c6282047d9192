"""What is added up over paths. The kernel takes a start and a key for each path, and stops once `halt` is set.

A derivative comes from Mecke's formula for a Poisson process: a channel's rate times the derivative by that rate is the
expected sum, over its attempts, of what would be lost without that one.
"""

from mpsepi.machine import Floats, Ints, leaf
from mpsepi.solvers.coupling import path
from mpsepi.solvers.coupling import streams as streams_module
from mpsepi.solvers.coupling.path import (
    BANNED,
    BANNED_AT,
    BEGIN,
    FIRST_CHANGE,
    FIRST_NOTE,
    FULL,
    MOVED,
    NOTES,
    OTHER_PIN,
    PEAK,
    PIN,
    ROW,
    Arm,
    Work,
    begin_base,
    begin_replay,
    finish,
    int64,
    push,
)
from mpsepi.solvers.coupling.streams import EDGE, HEAD, OWNER, REACTION, Streams, rate_at, segment_at
from mpsepi.solvers.sampling import contacts
from mpsepi.solvers.sampling.channels import inlined

CALLS = path, streams_module, contacts


@inlined
def _begin_pulse(arm: Arm, work: Work, node: int, quiet: bool) -> bool:
    """Whether there is a replay. A `quiet` pulse changes nothing at a node that never moves, acts or is tried."""
    if quiet and work.nodes[node, FIRST_NOTE] < 0 and work.nodes[node, FIRST_CHANGE] < 0:
        return False
    first = 0
    while not arm.offered[first]:
        first += 1
    work.sizes[PIN], arm.given[node] = node, 1
    push(work, arm.pulse_times[first], int64(BEGIN), node, node)
    return True


@inlined
def _begin_without(streams: Streams, arm: Arm, work: Work, note: int, cut: bool) -> None:
    """Without one attempt, or if it is `cut` without its edge from then on."""
    row, time = work.notes[note, ROW], work.note_times[note]
    if cut:
        work.sizes[PIN], work.sizes[OTHER_PIN] = streams.table[row, OWNER], streams.table[row, HEAD]
        arm.cut[streams.table[row, EDGE]] = 1
    work.sizes[BANNED], work.marks[BANNED_AT] = row, time
    for side in range(1 + cut):
        push(work, time, int64(BEGIN), int64(streams.table[row, HEAD if side else OWNER]), row)


@inlined
def _add_slopes(
    streams: Streams, work: Work, note: int, lost: int, differences: Floats, edges: int, sums: Floats
) -> None:
    """`sums` are by parameter, then by reaction, and then by each of so many `edges`."""
    row, time, share = work.notes[note, ROW], work.note_times[note], 0.0
    segment = segment_at(streams, row, time)
    for generator in range(differences.shape[1]):
        rate = rate_at(streams, generator, segment, time)
        share = share if generator else lost / rate
        for parameter in range(len(differences)):
            sums[parameter] += share * rate * differences[parameter, generator]
    sums[len(differences) + streams.table[row, REACTION]] += lost
    if streams.table[row, EDGE] >= 0:
        sums[len(sums) - edges + streams.table[row, EDGE]] += lost


@leaf
def add_paths(
    streams: Streams,
    arm: Arm,
    work: Work,
    starts: Ints,
    keys: Ints,
    nodes: Ints,
    quiet: bool,
    edges: Ints,
    differences: Floats,
    by_path: Floats,
    sums: tuple[Floats, Floats, Floats],
    largest: Floats,
    halt: Ints,
) -> None:
    """`by_path` gets each count and peak, and `largest` the largest change.

    The three `sums` get the derivatives unless that one is empty, the changes from a pulse on each of `nodes`, and
    without derivatives those from cutting each edge whose entry of `edges` is above 0. That entry is overwritten.
    """
    slopes, of_pulses, of_cuts = sums
    for number in range(len(keys)):
        turn, turns = -1, 0  # The base, then each node, and then each note.
        while turn < turns and not halt[0] and not work.sizes[FULL]:
            note, edge, goes = turn - len(nodes), -1, True
            begin_replay(work)
            if turn < 0:
                begin_base(streams, arm, work, starts[number % len(starts)], keys[number])
            elif note < 0:
                goes = _begin_pulse(arm, work, nodes[turn], quiet)
            else:
                edge = streams.table[work.notes[note, ROW], EDGE]
                goes = work.notes[note, MOVED] > 0 and (len(slopes) > 0 or 0 < edges[edge] < number + 2)
                if goes:
                    _begin_without(streams, arm, work, note, len(slopes) == 0)
            change = finish(streams, arm, work) if goes else 0
            if turn < 0:
                by_path[number, 0], by_path[number, 1] = change, work.sizes[PEAK]
                turns = len(nodes) + (work.sizes[NOTES] if len(slopes) or len(of_cuts) else 0)
            elif goes and note < 0:
                of_pulses[nodes[turn]], arm.given[nodes[turn]] = of_pulses[nodes[turn]] + change, 0
            elif goes and not len(slopes):
                of_cuts[edge], arm.cut[edge], edges[edge] = of_cuts[edge] + change, 0, number + 2
            elif change:
                _add_slopes(streams, work, note, -change, differences, len(edges) - 1, slopes)
            largest[0], turn = max(largest[0], abs(change) * (turn >= 0)), turn + 1
