"""The sampler for a generator that changes with time: exact paths, by Harris's graphical construction.

Every term puts Poisson events on its nodes at its own rate, whatever they are in, and an event acts if it finds them in
the right compartments. So a contact costs only the events that fall on it, and a path costs the same however few are
infected. A rate that follows a function fires at its highest value in the epoch, and drops its share of those.
"""

import functools
from typing import NamedTuple

import numpy as np

from mpsepi.generator.epochs import Epoch, Timing
from mpsepi.generator.terms import Term
from mpsepi.machine import Floats, Ints, kernel
from mpsepi.model import curves
from mpsepi.runs.clock import Clock
from mpsepi.system.deadline import check_deadline

NODE, BEFORE, AFTER = range(3)
EVENTS_A_CALL = 2_000_000  # About a fifth of a second.
_CONTACTS_AN_EVENT = 50  # Looking through so many that go on at once takes as long as an event itself.
_OVERLAPS_AT_ONCE = 2**21


class Events(NamedTuple):
    """One epoch. `table[row, end]` holds a node and its move; a row of one node names it twice.

    A *source* is a term that lasts, with the rows from `firsts[source]` on, or one row of a contact. It fires at
    `rates[source]`, with the shape `shapes[shape_of[source]]`, whose highest value is 1. `cumulative` sums the shares
    of a source's rows. `expected` counts the events up to each border of the epoch's `Slices`, whose fields follow.
    """

    table: Ints
    cumulative: Floats
    firsts: Ints
    rates: Floats
    shape_of: Ints
    shapes: Floats
    lasting: int
    expected: Floats
    borders: Floats
    starts: Ints
    members: Ints


def _rows(terms: tuple[Term, ...]) -> Ints:
    parts = (
        np.broadcast_arrays(term.nodes[:, [0, -1]], *np.array([term.before, term.after])[:, [0, -1]]) for term in terms
    )
    return np.vstack([np.zeros((0, 2, 3)), *(np.stack(part, axis=2) for part in parts)]).astype(np.int32)


class PoissonEvents:
    """The events of each interval, built once."""

    def __init__(self, timing: Timing) -> None:
        self._timing, self._lasting = timing, dict[int, tuple[Ints, Floats]]()
        self.between = functools.cache(self._between)

    def _between(self, begin: float, end: float) -> list[tuple[Epoch, Events]]:
        """Contacts that overlap much are taken in halves, to keep each piece of work short."""
        check_deadline()
        epochs, middle = list(self._timing.epochs(begin, end)), (begin + end) / 2
        if any(epoch.overlaps > max(_OVERLAPS_AT_ONCE, 16 * len(epoch.spans)) for epoch in epochs):
            return self._between(begin, middle) + self._between(middle, end)
        return [(epoch, self._events(epoch)) for epoch in epochs]

    def _events(self, epoch: Epoch) -> Events:
        lasting, terms, slices = epoch.terms.all, epoch.with_contacts.all, epoch.slices()
        if id(epoch.terms) not in self._lasting:
            sums = (term.rates.cumsum() for term in lasting)
            self._lasting[id(epoch.terms)] = _rows(lasting), np.concatenate([[], *(each / each[-1] for each in sums)])
        table, cumulative = self._lasting[id(epoch.terms)]
        sizes = np.array([len(term.rates) for term in terms], dtype=np.int64)
        shape_of = np.repeat(np.arange(len(terms)), np.where(np.arange(len(terms)) < len(lasting), 1, sizes))
        shapes = np.reshape([epoch.shape(term) for term in terms], (-1, curves.TERMS))
        highest = np.array([curves.bound(shape) for shape in shapes])
        rates = np.concatenate([[term.rates.sum() for term in lasting], *(term.rates for term in epoch.contacts)])
        rates *= highest[shape_of]
        slice_of = np.repeat(np.arange(len(slices.borders) - 1), np.diff(slices.starts))
        totals = np.bincount(slice_of, rates[len(lasting) + slices.members], len(slices.borders) - 1)
        return Events(
            np.vstack([table, _rows(epoch.contacts)]) if epoch.contacts else table,
            cumulative,
            np.concatenate([[0], sizes[: len(lasting)], np.ones(len(epoch.spans), dtype=np.int64)]).cumsum(),
            rates,
            shape_of,
            shapes / np.maximum(highest, 1e-300)[:, None],
            len(lasting),
            np.append(0.0, (epoch.length * np.diff(slices.borders) * (totals + rates[: len(lasting)].sum())).cumsum()),
            *slices,
        )

    def paths_a_call(self, times: Floats) -> int:
        """How many can go through all these stops in about the time of one call."""
        stops = zip([0.0, *times[:-1].tolist()], times.tolist(), strict=True)
        return max(1, int(EVENTS_A_CALL / sum((m.expected[-1] + 10 for s in stops for _, m in self.between(*s)), 1)))

    def load(self) -> None:
        """Call the kernel with nothing to do, so that it is compiled."""
        epoch = next(self._timing.epochs(0.0, 1e-6 * self._timing.horizon))
        _apply_events(*self._events(epoch), np.empty((0, 1), dtype=np.int16), 0.0, 0.0, np.random.default_rng(0))

    def advance(self, states: Ints, begin: float, end: float, random: np.random.Generator, clock: Clock) -> None:
        """Each row of `states` in place. Events have no memory, so a long epoch can be cut anywhere."""
        for epoch, events in self.between(begin, end):
            total, reached = float(events.expected[-1]), 0.0
            effort = max(1.0, len(events.members) / len(events.starts) / _CONTACTS_AN_EVENT)
            while reached < total:
                clock.check()
                aim = min(total, reached + EVENTS_A_CALL / len(states) / effort)
                _apply_events(*events, states, reached, aim, random)
                reached = aim
            for kick in epoch.kicks:
                states[(states == kick.before) & (random.random(states.shape) < kick.chances)] = kick.after


@kernel
def _apply_events(
    table: Ints,
    cumulative: Floats,
    firsts: Ints,
    rates: Floats,
    shape_of: Ints,
    shapes: Floats,
    lasting: int,
    expected: Floats,
    borders: Floats,
    starts: Ints,
    members: Ints,
    states: Ints,
    begin: float,
    end: float,
    random: np.random.Generator,
) -> None:
    """From `begin` to `end`, both counted in expected events."""
    always = rates[:lasting].sum()
    for state in states:
        now = begin + random.standard_exponential()
        while now < end:
            k = np.searchsorted(expected, now, side="right") - 1
            total = always
            for j in range(starts[k], starts[k + 1]):
                total += rates[lasting + members[j]]
            target, source = random.random() * total, 0
            for j in range(lasting + starts[k + 1] - starts[k]):
                source = j if j < lasting else lasting + members[starts[k] + j - lasting]
                target -= rates[source]
                if target < 0:
                    break
            row = firsts[source]
            if source < lasting:
                row += np.searchsorted(cumulative[row : firsts[source + 1]], random.random(), side="right")
            first, last = table[row, 0, NODE], table[row, 1, NODE]
            if state[first] == table[row, 0, BEFORE] and state[last] == table[row, 1, BEFORE]:
                passed = (now - expected[k]) / (expected[k + 1] - expected[k])
                share, kept = borders[k] + passed * (borders[k + 1] - borders[k]), 0.0
                for coefficient in shapes[shape_of[source], ::-1]:
                    kept = kept * share + coefficient
                if random.random() < kept:
                    state[first], state[last] = table[row, 0, AFTER], table[row, 1, AFTER]
            now += random.standard_exponential()
