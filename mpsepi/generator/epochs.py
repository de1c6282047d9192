"""A generator that changes with time, as a row of epochs.

    Q(t) = Σ_terms shape_term(t) · term

Within an epoch the terms stay the same, and each rate's shape is one polynomial. Only timed contacts come and go. An
epoch ends where a schedule changes, a polynomial ends, a pulse comes, or a solver has to stop.
"""

import functools
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mpsepi.generator.terms import Term, Terms
from mpsepi.machine import Floats, Ints, require_memory
from mpsepi.model import curves
from mpsepi.model.schedule import SAME_TIME


class Slices(NamedTuple):
    """From the share `borders[k]` of an epoch on, the contacts `members[starts[k] : starts[k + 1]]` go on."""

    borders: Floats
    starts: Ints
    members: Ints


@dataclass(frozen=True)
class Kick:
    """A pulse in numbers."""

    times: Floats
    before: int
    after: int
    chances: Floats


def kick_matrices(kicks: tuple[Kick, ...], d: int) -> Floats:
    """`[node, after, before]`, for one after another."""
    matrices = np.tile(np.eye(d), (len(kicks[0].chances), 1, 1))
    for kick in kicks:
        matrices[:, kick.after] += kick.chances[:, None] * matrices[:, kick.before]
        matrices[:, kick.before] *= 1 - kick.chances[:, None]
    return matrices


@dataclass(frozen=True, eq=False)
class Epoch:
    """`terms` last throughout. The rows of `contacts`, taken end to end, last for their `spans`, which are shares of
    the epoch. `kicks` come at its end.
    """

    length: float
    terms: Terms
    contacts: tuple[Term, ...]
    spans: Floats
    shapes: Mapping[str, Floats]
    kicks: tuple[Kick, ...]

    def shape(self, term: Term) -> Floats:
        return self.shapes.get(str(term.reaction.rate), curves.ONE)

    @property
    def is_constant(self) -> bool:
        return all(map(curves.is_constant, self.shapes.values()))

    @property
    def pulse(self) -> Floats | None:
        return kick_matrices(self.kicks, self.terms.space.d) if self.kicks else None

    @property
    def with_contacts(self) -> Terms:
        """The contacts' rows come last."""
        return replace(self.terms, pairs=self.terms.pairs + self.contacts)

    def at_most(self) -> Terms:
        """The terms that last, at their highest rates."""
        own, pairs = (
            tuple(replace(term, rates=term.rates * curves.bound(self.shape(term))) for term in terms)
            for terms in (self.terms.own, self.terms.pairs)
        )
        return Terms(self.terms.space, own, pairs)

    def contact_spans(self) -> Iterator[tuple[Term, Floats]]:
        ends = itertools.accumulate((len(term.rates) for term in self.contacts), initial=0)
        for term, (first, last) in zip(self.contacts, itertools.pairwise(ends), strict=True):
            yield term, self.spans[first:last]

    @functools.cached_property
    def totals(self) -> list[tuple[Term, float]]:
        """A bound on each term's rate summed over the network. For contacts it bounds the mean over the epoch."""
        sums = [(term, term.rates.sum()) for term in self.terms.all]
        sums += [(term, term.rates @ np.diff(spans)[:, 0]) for term, spans in self.contact_spans()]
        return [(term, float(total) * curves.bound(self.shape(term))) for term, total in sums]

    @functools.cached_property
    def _in_slices(self) -> tuple[Floats, Ints, Ints]:
        """The borders, and each contact's last one and number of slices."""
        borders = np.unique(np.append(self.spans, (0.0, 1.0)))
        first, last = borders.searchsorted(self.spans).T
        return borders, last, last - first

    @property
    def overlaps(self) -> int:
        """The contacts that go on, summed over the slices."""
        return int(self._in_slices[2].sum())

    def slices(self) -> Slices:
        borders, last, counts = self._in_slices
        require_memory(40.0 * counts.sum(), "Following contacts that overlap this much", "Round their times.")
        members = np.repeat(np.arange(len(counts)), counts)
        slice_of = np.arange(len(members)) - np.repeat(counts.cumsum() - last, counts)
        by_slice = np.argsort(slice_of, kind="stable")
        return Slices(borders, slice_of[by_slice].searchsorted(np.arange(len(borders))), members[by_slice])

    def sliced(self) -> Iterator["Epoch"]:
        """Into epochs in which every contact lasts throughout, and is among the `terms`."""
        if not self.contacts:
            yield self
            return
        borders, starts, members = self.slices()
        firsts = np.cumsum([0, *(len(term.rates) for term in self.contacts)])
        for k, (begin, end) in enumerate(itertools.pairwise(borders.tolist())):
            rows, going = members[starts[k] : starts[k + 1]], []
            for term, first, last in zip(self.contacts, firsts, firsts[1:], strict=False):
                if len(own := rows[(rows >= first) & (rows < last)] - first):
                    going.append(replace(term, nodes=term.nodes[own], rates=term.rates[own]))
            terms = replace(self.terms, pairs=(*self.terms.pairs, *going))
            shapes = {name: curves.part(shape, begin, end) for name, shape in self.shapes.items()}
            kicks = self.kicks if k == len(borders) - 2 else ()
            yield Epoch(self.length * (end - begin), terms, (), np.zeros((0, 2)), shapes, kicks)


@dataclass(frozen=True)
class Recording:
    """Contacts by their start. `reach[k]` is the latest end up to the k-th. Without `weights`, each is 1."""

    pairs: Ints
    spans: Floats
    reach: Floats
    weights: Floats | None = None
    directed: bool = False

    @classmethod
    def of(cls, pairs: Ints, spans: Floats, weights: Floats | None, directed: bool) -> "Recording":
        return cls(pairs, spans, np.maximum.accumulate(spans[:, 1]), weights, directed)

    def edges(self, begin: float = 0.0, end: float = np.inf) -> tuple[Ints, Floats, Floats]:
        """Tails and heads, spans and weights of the contacts near a stretch: each both ways, unless it is directed."""
        near = slice(self.reach.searchsorted(begin, side="right"), self.spans[:, 0].searchsorted(end))
        pairs, spans = self.pairs[near], self.spans[near].clip(begin, end)
        weights = np.ones(len(pairs)) if self.weights is None else self.weights[near]
        if self.directed:
            return pairs, spans, weights
        return np.vstack([pairs, pairs[:, ::-1]]), np.vstack([spans, spans]), np.concatenate([weights, weights])

    def during(self, begin: float, end: float) -> tuple[Ints, Floats, Floats]:
        """The `edges` that last, with their spans as shares of the stretch."""
        pairs, spans, weights = self.edges(begin, end)
        lasting = spans[:, 1] - spans[:, 0] > SAME_TIME * spans[:, 1]
        return pairs[lasting], (spans[lasting] - begin) / (end - begin), weights[lasting]


@dataclass(frozen=True)
class Phase:
    """While no schedule of networks, or of rates by node, changes.

    `on_contacts` are reactions with their rate at every node, and `recordings` says where each of them happens.
    """

    terms: Terms
    on_contacts: tuple[Term, ...]
    recordings: tuple[int, ...]


@dataclass(frozen=True)
class Timing:
    """From `borders[k]` on, the phase is `phase_of[k]`. The last border is the horizon."""

    borders: Floats
    phase_of: Ints
    phases: tuple[Phase, ...]
    curves: Mapping[str, curves.Curve]
    recordings: tuple[Recording, ...]
    kicks: tuple[Kick, ...]

    @property
    def horizon(self) -> float:
        return float(self.borders[-1])

    @property
    def changes(self) -> int:
        """A bound on the number of stretches of time in which nothing starts or ends."""
        return len(self.borders) + sum(len(np.unique(each.spans)) for each in self.recordings)

    def epochs(self, begin: float, end: float, cuts: Floats | None = None) -> Iterator[Epoch]:
        """They also end at the ascending `cuts`. A change that is at `begin` or `end` but for rounding is there."""
        limits = begin * (1 + SAME_TIME), end / (1 + SAME_TIME)
        inner = [each[slice(*each.searchsorted(limits))] for each in (self.borders, cuts) if each is not None]
        times = np.unique(np.concatenate([[begin, end], *inner]))
        for first, last in itertools.pairwise(times.tolist()):
            yield self._epoch(first, last)

    def after(self, time: float) -> "Timing":
        """With this time as its 0. It must have no pulse until then."""
        later = self.borders[1:] > time * (1 + SAME_TIME)

        def moved(kick: Kick) -> Kick:
            """Onto its border, as the shift would magnify a difference of rounding."""
            within = kick.times[kick.times <= self.horizon * (1 + SAME_TIME)]
            return replace(kick, times=self.borders[self.borders.searchsorted(within / (1 + SAME_TIME))] - time)

        return Timing(
            np.append(0.0, self.borders[1:][later] - time),
            self.phase_of[later],
            self.phases,
            {name: replace(curve, borders=curve.borders - time) for name, curve in self.curves.items()},
            tuple(
                replace(each, spans=(each.spans - time).clip(0), reach=each.reach - time) for each in self.recordings
            ),
            tuple(map(moved, self.kicks)),
        )

    def _epoch(self, begin: float, end: float) -> Epoch:
        index = min(int(self.borders.searchsorted((begin + end) / 2, side="right")), len(self.phase_of)) - 1
        phase, contacts, spans = self.phases[self.phase_of[index]], [], [np.zeros((0, 2))]
        during = [recording.during(begin, end) for recording in self.recordings]
        for term, recording in zip(phase.on_contacts, phase.recordings, strict=True):
            pairs, shares, weights = during[recording]
            rates = term.rates[pairs[:, 1]] * weights
            if (used := rates > 0).any():
                contacts.append(replace(term, nodes=pairs[used], rates=rates[used]))
                spans.append(shares[used])
        shapes = {name: curve.over(begin, end) for name, curve in self.curves.items()}
        limits = np.array([begin, end]) * (1 + SAME_TIME)
        kicks = tuple(kick for kick in self.kicks if np.diff(kick.times.searchsorted(limits, side="right")))
        return Epoch(end - begin, phase.terms, tuple(contacts), np.vstack(spans), shapes, kicks)
