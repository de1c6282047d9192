"""Several generators on the same nodes, side by side, as the rates of their channels over time.

A *channel* is one reaction at one place. Generators are matched by the names of their stages, so that two models can
share channels. A channel's time is cut into *segments*, in each of which every generator's rate is one polynomial.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import polynomial

from mpsepi.generator.epochs import Epoch, Timing
from mpsepi.generator.terms import Term, Terms
from mpsepi.machine import Floats, Ints, require_memory
from mpsepi.model import curves
from mpsepi.model.diagram import Model
from mpsepi.model.reactions import Reaction
from mpsepi.system.deadline import check_deadline

_Key = tuple[tuple[str, ...], tuple[str, ...], int]


class Dynamics(NamedTuple):
    """A model without stages, and its generator."""

    model: Model
    terms: Terms
    timing: Timing | None

    def epochs(self, horizon: float) -> Iterator[tuple[float, float, Epoch]]:
        """Each with the times at which it begins and ends."""
        if self.timing is None:
            yield 0.0, horizon, Epoch(horizon, self.terms, (), np.zeros((0, 2)), {}, ())
            return
        for begin, end in zip(self.timing.borders[:-1].tolist(), self.timing.borders[1:].tolist(), strict=True):
            yield from ((begin, end, epoch) for epoch in self.timing.epochs(begin, end))


@dataclass(frozen=True)
class ChannelTable:
    """`reactions[kinds[c]]` is channel c's, and `nodes[c]` its tail and head, which for one node are the same.

    Its segments are those from `firsts[c]` on. They ascend and leave no gap, and the last begins at the end of all
    activity. In a segment, generator g has the rate `heights[g, segment]` times the polynomial `shapes[shape_of[g,
    segment]]`, which is at most 1 over the stretch of time that `stretches` gives as its beginning and length.
    """

    stages: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    kinds: Ints
    nodes: Ints
    firsts: Ints
    begins: Floats
    heights: Floats
    shape_of: Ints
    shapes: Floats
    stretches: Floats

    @classmethod
    def of(cls, generators: Sequence[Dynamics], horizon: float) -> Self:
        known: dict[_Key, tuple[int, Reaction]] = {}
        shapes, n = [np.append(curves.ONE, (0.0, horizon))], generators[0].terms.space.n
        parts = [(np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros(0), 0, 0)]
        for number, each in enumerate(generators):
            kinds = _kinds(each.model, known)
            for begin, end, epoch in each.epochs(horizon):
                check_deadline()
                lasting = ((term, np.tile([0.0, 1.0], (len(term.rates), 1))) for term in epoch.terms.all)
                for term, shares in (*lasting, *epoch.contact_spans()):
                    height, shape = curves.bound(epoch.shape(term)), 0
                    if height and not curves.is_constant(epoch.shape(term)):
                        shape = len(shapes)
                        shapes.append(np.append(epoch.shape(term) / height, (begin, epoch.length)))
                    keys = (kinds[term.reaction] * n + term.nodes[:, 0]) * n + term.nodes[:, -1]
                    parts.append((keys, begin * (1 - shares) + end * shares, height * term.rates, number, shape))
            rows = sum(len(part[0]) for part in parts)
            require_memory(150.0 * rows, "Laying out every edge's rate over time", "Ask for an earlier time.")
        stages = tuple(dict.fromkeys(name for each in generators for name in each.model.compartments))
        distinct, *segments = _in_segments(parts, len(generators))
        places, (polynomials, stretches) = np.divmod(distinct % n**2, n), np.hsplit(np.array(shapes), [curves.TERMS])
        reactions = tuple(reaction for _, reaction in known.values())
        made = distinct // n**2, np.column_stack(places), *segments, polynomials.copy(), stretches.copy()
        return cls(stages, reactions, *made)

    @property
    def channel_of(self) -> Ints:
        """Of each segment."""
        return np.repeat(np.arange(len(self.kinds)), np.diff(self.firsts))

    def terms(self, channels: Ints) -> list[Term]:
        """Of these channels, which ascend, at the rate 1."""
        made, borders = [], self.kinds[channels].searchsorted(np.arange(len(self.reactions) + 1))
        for reaction, own in zip(self.reactions, np.split(channels, borders[1:-1]), strict=False):
            before, after = (tuple(map(self.stages.index, side)) for side in (reaction.before, reaction.after))
            if len(own):
                made.append(Term(before, after, self.nodes[own, : len(before)], np.ones(len(own)), reaction))
        return made

    def segments_at(self, time: float) -> Ints:
        """Those in which some generator has a rate above 0."""
        going = np.flatnonzero((self.begins[:-1] <= time) & (time < self.begins[1:]))
        return going[self.heights[:, going].any(axis=0)]

    def rates(self, segments: Ints, time: float) -> Floats:
        """`[generator, segment]`."""
        if len(self.shapes) == 1:
            return self.heights[:, segments]
        shares = ((time - self.stretches[:, 0]) / self.stretches[:, 1]).clip(0, 1)
        values = polynomial.polyval(shares, self.shapes.T, tensor=False)
        return np.asarray(self.heights[:, segments] * values[self.shape_of[:, segments]])


def _kinds(model: Model, known: dict[_Key, tuple[int, Reaction]]) -> dict[Reaction, int]:
    """Reactions that make the same moves are matched in their order."""
    kinds, seen = {}, Counter[tuple[tuple[str, ...], ...]]()
    for reaction in dict.fromkeys(model.reactions):
        seen[moves := (reaction.before, reaction.after)] += 1
        kinds[reaction] = known.setdefault((*moves, seen[moves]), (len(known), reaction))[0]
    return kinds


def _in_segments(
    parts: Sequence[tuple[Ints, Floats, Floats, int, int]], generators: int
) -> tuple[Ints, Ints, Floats, Floats, Ints]:
    """From rows of a channel's key, a span and a rate, each list with its generator and its shape."""
    keys, spans, rates = (np.concatenate([part[column] for part in parts]) for column in (0, 1, 2))
    owners, shapes = (
        np.repeat([part[column] for part in parts], [len(part[0]) for part in parts]) for column in (3, 4)
    )
    used = np.flatnonzero((rates > 0) & (spans[:, 0] < spans[:, 1]))
    distinct, channels = np.unique(keys[used], return_inverse=True)
    times, moments = np.unique(spans[used].ravel(), return_inverse=True)
    borders, places = np.unique(channels.repeat(2) * len(times) + moments, return_inverse=True)
    lengths = places[1::2] - places[::2]
    size = 40.0 * lengths.sum() + 16.0 * generators * len(borders)
    require_memory(size, "Laying out every edge's rate over time", "Ask for an earlier time.")
    rows = np.repeat(used, lengths)
    cells = owners[rows], np.arange(len(rows)) + np.repeat(places[1::2] - lengths.cumsum(), lengths)
    heights, shape_of = np.zeros((generators, len(borders))), np.zeros((generators, len(borders)), dtype=np.int32)
    np.add.at(heights, cells, rates[rows])
    shape_of[cells] = shapes[rows]
    differs = (np.diff(heights, prepend=0) != 0).any(axis=0) | (np.diff(shape_of, prepend=0) != 0).any(axis=0)
    firsts = (borders := borders[differs]).searchsorted(np.arange(len(distinct) + 1) * len(times))
    return (
        distinct,
        firsts,
        times[borders % max(len(times), 1)],
        heights[:, differs].copy(),
        shape_of[:, differs].copy(),
    )
