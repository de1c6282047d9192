"""The likelihood as a product of parts. A complete snapshot makes what follows independent of what came before.

    start ──·──·──■────■────■──·──·        ■ a complete snapshot, · other evidence
          └───────┴────┴────┴─────┘        four segments

Segments that differ at most in the snapshot that ends them are solved once, if the generator is steady.
"""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence
from mpsepi.runs.timeline import Timeline


@dataclass
class Segment:
    """From the configuration `start`, or the problem's own start if None: each interval and then its evidence.

    It occurs `repeats` times. `ends` counts the snapshots that follow its last interval, if any do. `stops` are
    those of its first occurrence.
    """

    start: Ints | None
    intervals: Floats
    evidence: list[Evidence]
    stops: range
    repeats: int = 0
    ends: Counter[tuple[int, ...]] = field(default_factory=Counter)

    @property
    def end_table(self) -> tuple[Ints, Floats]:
        """The distinct snapshots `[end, node]`, and how often each is seen."""
        return np.array(list(self.ends), dtype=np.int64), np.array(list(self.ends.values()), dtype=float)


@dataclass(frozen=True)
class Segments:
    """The log-likelihood is `constant` plus that of each segment."""

    segments: list[Segment]
    constant: float

    @property
    def intervals(self) -> Floats:
        return np.concatenate([np.zeros(0), *(segment.intervals for segment in self.segments)])


def split_into_segments(timeline: Timeline, n: int, *, steady: bool) -> Segments:
    intervals = _merged(timeline.intervals, timeline.times) if steady else timeline.intervals
    nothing = Evidence(np.zeros(0, int), np.zeros((0, timeline.d)))
    segments: dict[Hashable, Segment] = {}
    start, first, constant = None, 0, timeline.log_scale
    for stop in range(timeline.last_seen + 1):
        evidence = timeline.evidence[stop]
        complete = len(evidence.nodes) == n == np.count_nonzero(evidence.weights)
        if not complete and stop < timeline.last_seen:
            continue
        seen, lengths = [*timeline.evidence[first:stop], nothing if complete else evidence], intervals[first : stop + 1]
        key = None if start is None else start.tobytes(), lengths.tobytes(), *(each.key for each in seen)
        segment = segments.setdefault(key if steady else first, Segment(start, lengths, seen, range(first, stop + 1)))
        segment.repeats += 1
        if complete:
            start, first = evidence.weights.argmax(axis=1), stop + 1
            segment.ends[tuple(start.tolist())] += 1
            constant += float(evidence.at(start[None])[0]) if evidence.groups else 0.0
    return Segments(list(segments.values()), constant)


def _merged(intervals: Floats, times: Floats) -> Floats:
    """Intervals that differ only by the rounding of their times, as 0.3 − 0.2 and 0.1 do, become their mean."""
    ascending, noise = np.argsort(intervals), 4 * np.spacing(times)
    gaps = np.diff(intervals[ascending], prepend=-1)
    distinct = gaps > np.minimum(
        np.maximum(noise[ascending], np.roll(noise[ascending], 1)), 1e-9 * intervals[ascending]
    )
    kinds = np.empty(len(intervals), dtype=np.int64)
    kinds[ascending] = distinct.cumsum() - 1
    return (np.bincount(kinds, intervals) / np.bincount(kinds))[kinds]
