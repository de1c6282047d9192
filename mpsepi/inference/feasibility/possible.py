"""Whether evidence can hold at all. A small probability cannot decide that, so this uses no probabilities.

The question is NP-hard in general. Small problems are decided by following the set of all possible configurations.
Larger ones follow the set of each node's possible compartments, as bits: backward to see what the later evidence
leaves open, and then forward. What that rules out is impossible, but it does not rule out all that is.
"""

import bisect
import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize, sparse

from mpsepi.errors import InputError, named
from mpsepi.generator.matrix import build_moves
from mpsepi.generator.terms import Term, Terms
from mpsepi.inference.feasibility.in_time import holds_in_time
from mpsepi.machine import Floats, Ints, kernel
from mpsepi.model.factors import Evidence, Group
from mpsepi.model.reactions import Reaction
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.problem import Problem
from mpsepi.runs.timeline import Timeline, build_timeline
from mpsepi.solvers.sampling.channels import OTHER, OTHER_AFTER, OTHER_BEFORE, OWNER_AFTER, build_channels
from mpsepi.state.dense import weigh_dense
from mpsepi.system.deadline import check_deadline

_MOST_COMPARTMENTS = 62
_MOST_CELLS = 2**25  # Nodes times stops.
_SOURCE_CELLS, _CELLS_A_CALL = 2e8, 2000  # The work spent on trying one source after another.
_QUICK_ENTRIES = 2**19  # Configurations times stops that are decided at once.
_MOST_CONFIGURATIONS = 2**20
_INFEASIBLE = 2  # A status of SciPy's.


def refuse_impossible(problem: Problem, timeline: Timeline, clock: Clock, *, thorough: bool = False) -> None:
    """Raise InputError, naming the first observation that cannot hold. `thorough` is for when a solver has failed.

    Out of time, the evidence gets the benefit of the doubt.
    """
    if timeline.factors:
        clock.begin("checking the evidence", 1.0)
        with contextlib.suppress(OutOfTime), clock.finishing():
            check_deadline()
            _refuse_impossible(problem, timeline, thorough)


def _refuse_impossible(problem: Problem, timeline: Timeline, thorough: bool) -> None:
    space, stops = problem.terms.space, timeline.last_seen + 1
    checks: list[Callable[[Timeline], bool]] = []
    if space.has_at_most(_MOST_CONFIGURATIONS if thorough else _QUICK_ENTRIES // (stops + 64)):
        checks.append(_Configurations(problem).can_hold)
    elif not thorough and space.d <= _MOST_COMPARTMENTS and stops * space.n <= _MOST_CELLS:
        checks.append(_Compartments(problem).can_hold)
    if problem.timing is not None and not thorough and space.d <= _MOST_COMPARTMENTS:
        checks.append(
            functools.partial(holds_in_time, problem.timing, problem.start.state.storage.marginals(), narrow=_narrow)
        )

    def can_hold(part: Timeline) -> bool:
        return all(check(part) for check in checks)

    if can_hold(timeline):
        return
    try:
        earlier = range(len(timeline.factors) - 1)
        factor = timeline.factors[bisect.bisect(earlier, False, key=lambda k: not can_hold(timeline.up_to(k + 1)))]
        alone = not can_hold(build_timeline([factor], np.zeros(0), space.d))
    except OutOfTime:
        raise InputError(
            f"The observations cannot all hold. Raise {named('time_limit')} to learn which is the first."
        ) from None
    if problem.start.state.accuracy.kind == "statistical":
        raise InputError(
            f"{factor.name} follows from no sample of the initial State"
            f"{'' if alone else ' with the observations before it'}. It is impossible, or too rare for those "
            "samples. Start from that State's own start."
        )
    raise InputError(
        f"{factor.name} cannot hold: no course of the model leads to it from the start"
        f"{'' if alone else ' and the observations before it'}. Correct it or the start; if it may be mistaken, give "
        "it as a test with a sensitivity and specificity below 1."
    )


def _stops(timeline: Timeline) -> list[Evidence]:
    """Evidence at time 0, and then at each later time that has some: any interval allows any number of events."""
    return [evidence for stop, evidence in enumerate(timeline.evidence) if evidence or not stop]


def _ever(problem: Problem) -> Terms:
    """All that can happen at some time, with the pulses as reactions."""
    space, terms = problem.terms.space, list(problem.terms.all)
    for kick in problem.timing.kicks if problem.timing else ():
        move = Reaction((space.compartments[kick.before],), (space.compartments[kick.after],), 1.0)
        terms.append(Term((kick.before,), (kick.after,), np.arange(space.n)[:, None], kick.chances, move))
    return Terms.of(space, terms)


class _Configurations:
    def __init__(self, problem: Problem) -> None:
        self._moves, self._start = build_moves(_ever(problem), ""), problem.start.state.to_dense() != 0

    def can_hold(self, timeline: Timeline) -> bool:
        reached = self._start.astype(float)
        for stop, evidence in enumerate(_stops(timeline)):
            size = 0
            while stop and size < (size := int(np.count_nonzero(reached))):
                check_deadline()
                np.sign(reached, out=reached)
                self._moves.add_inflow(reached.ravel().copy(), 1.0, reached.reshape(-1))
            groups = tuple(Group(g.nodes, g.mask, tuple(np.sign(g.weights))) for g in evidence.groups)
            allowed = Evidence(evidence.nodes, np.sign(evidence.weights), groups)
            reached, sign, _ = weigh_dense(np.sign(reached), allowed)
            if not sign:
                return False
        return True


class _Compartments:
    """Bit s of a node's set says that it may be in compartment s."""

    def __init__(self, problem: Problem) -> None:
        self._terms, self._bits = _ever(problem), 1 << np.arange(problem.terms.space.d)
        self._start, self._source = (problem.start.state.storage.marginals() != 0) @ self._bits, problem.start.source
        self._channels, self._leads_to = build_channels(self._terms), _reachable(self._terms)
        self._listeners = _listeners(self._channels.starts, self._channels.table, len(self._start), len(self._bits))

    def can_hold(self, timeline: Timeline) -> bool:
        stops = _stops(timeline)
        if not (_counts_agree(stops, self._terms) and all(_counts_add_up(each.groups) for each in stops)):
            return False
        useful = np.empty((len(stops), len(self._start)), dtype=np.int64)  # What may lead to each stop's evidence.
        allowed, ahead = np.empty_like(useful), np.full(len(self._start), self._bits.sum())
        for stop in reversed(range(len(stops))):
            ahead[stops[stop].nodes] &= (stops[stop].weights > 0) @ self._bits
            if not _narrow(ahead, stops[stop].groups):
                return False
            allowed[stop] = ahead
            useful[stop] = ahead = ((self._leads_to & ahead[:, None]) != 0) @ self._bits
        budget = _SOURCE_CELLS / (len(stops) * (len(self._start) + len(self._channels.table) + _CELLS_A_CALL))
        for tried, start in enumerate(self._starts()):
            check_deadline()
            holds = self._follow(start, stops, allowed, useful)
            if not tried and (not holds or self._source is None):
                return holds
            if tried and (holds or tried > budget):
                return True
        return False

    def _starts(self) -> Iterator[Ints]:
        """Every start at once; and then, for one unknown source, each in turn."""
        yield self._start.copy()
        bit = self._bits[self._source]
        for node in np.flatnonzero(self._start & bit):
            start = self._start & ~bit
            start[node] = bit
            yield start

    def _follow(self, sets: Ints, stops: list[Evidence], allowed: Ints, useful: Ints) -> bool:
        for stop, evidence in enumerate(stops):
            check_deadline()
            if stop:
                _spread(sets, useful[stop], self._channels.starts, self._channels.table, *self._listeners)
            sets &= allowed[stop]
            if not _narrow(sets, evidence.groups):
                return False
        return True


def _narrow(sets: Ints, groups: tuple[Group, ...]) -> bool:
    """In place. A count that must be the lowest or highest still open settles every member."""
    for group in groups:
        members, mask = list(group.nodes), sum(int(mark) << s for s, mark in enumerate(group.mask))
        must, may = (sets[members] & ~mask) == 0, (sets[members] & mask) != 0
        if not len(counts := must.sum() + np.flatnonzero(group.weights[must.sum() : may.sum() + 1])):
            return False
        if counts[-1] == must.sum():
            sets[members] &= np.where(must, mask, ~mask)
        elif counts[0] == may.sum():
            sets[members] &= np.where(may, mask, ~mask)
    return bool(sets.all())


def _reachable(terms: Terms) -> Ints:
    """`[node, compartment]`: the set that the node may come to from there, if its neighbours always oblige."""
    n, d = terms.space.n, terms.space.d
    sets = np.tile(1 << np.arange(d), (n, 1))
    for _ in range(d - 1):
        for term in terms.all:
            for nodes, before, after in zip(term.nodes.T, term.before, term.after, strict=True):
                sets[nodes, before] |= sets[nodes, after]
    return sets


def _counts_agree(stops: list[Evidence], terms: Terms) -> bool:
    """Counts of one group must overlap at one time, and cannot fall if no reaction leaves their compartments."""
    known: dict[object, tuple[int, float, float]] = {}
    for stop, evidence in enumerate(stops):
        for group in evidence.groups:
            mask, everyone = np.array(group.mask), len(group.nodes) == terms.space.n
            changes = np.concatenate(
                [[0], *(_changes(mask[[*t.after]] - mask[[*t.before]], everyone) for t in terms.all)]
            )
            when, least, most = known.get((group.nodes, group.mask), (stop, 0, np.inf))
            if when < stop:
                least, most = least if changes.min() >= 0 else 0, most if changes.max() <= 0 else np.inf
            counts = np.flatnonzero(group.weights)
            if not len(counts := counts[(least <= counts) & (counts <= most)]):
                return False
            known[group.nodes, group.mask] = stop, counts[0], counts[-1]
    return True


def _counts_add_up(groups: tuple[Group, ...]) -> bool:
    """Counts of different compartments, in one group at one time, must fit one division of its members."""
    for nodes, times in Counter(group.nodes for group in groups).items():
        if times > 1:
            alike = [group for group in groups if group.nodes == nodes]
            masks = np.array([*(group.mask for group in alike), np.ones(len(alike[0].mask))])
            ends = np.array([*(np.flatnonzero(group.weights)[[0, -1]] for group in alike), (len(nodes),) * 2])
            if optimize.milp(0 * masks[0], integrality=1, constraints=(masks, *ends.T)).status == _INFEASIBLE:
                return False
    return True


def _changes(by_end: Floats, everyone: bool) -> Floats:
    """What one reaction can add to a count. In a group, either end alone may be a member."""
    return by_end.sum(keepdims=True) if everyone else by_end


def _listeners(starts: Ints, table: Ints, n: int, d: int) -> tuple[Ints, Ints]:
    """For each node, the owners of the channels that it is the neighbour in, as the rows of a sparse matrix."""
    owners = np.repeat(np.arange(n * d) // d, np.diff(starts))
    pattern = sparse.csr_array((np.ones(len(owners)), (table[:, OTHER], owners)), shape=(n, n))
    return pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)


@kernel
def _spread(sets: Ints, useful: Ints, starts: Ints, table: Ints, first_listener: Ints, listeners: Ints) -> None:
    """Add to each node's set, within `useful`, whatever some reaction can make of the sets so far."""
    n = len(sets)
    d, stack, waiting, size = (len(starts) - 1) // n, np.arange(n), np.ones(n, dtype=np.bool_), n
    while size:
        size -= 1
        owner = stack[size]
        waiting[owner] = False
        for before in range(d):
            for k in range(starts[owner * d + before], starts[owner * d + before + 1]):
                other, mine, theirs = table[k, OTHER], 1 << table[k, OWNER_AFTER], 1 << table[k, OTHER_AFTER]
                ready = sets[owner] >> before & 1 and sets[other] >> table[k, OTHER_BEFORE] & 1
                if not (ready and useful[owner] & mine and useful[other] & theirs):
                    continue
                for node, bit in ((np.int64(owner), mine), (np.int64(other), theirs)):
                    if sets[node] & bit:
                        continue
                    sets[node] |= bit
                    for j in range(first_listener[node] - 1, first_listener[node + 1]):
                        woken = listeners[j] if j >= first_listener[node] else node
                        if not waiting[woken]:
                            stack[size], waiting[woken] = woken, True
                            size += 1
