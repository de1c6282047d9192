"""The likelihood as a product of parts. A complete snapshot makes what follows independent of what came before.

    start ──·──·──■────■────■──·──·        ■ a complete snapshot, · other evidence
          └───────┴────┴────┴─────┘        four segments

Segments that differ at most in the snapshot that ends them are solved once, if the generator is steady.
"""

import itertools
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Factor
from mpsepi.runs.timeline import Timeline


@dataclass
class Segment:
    """From the configuration `start` at the time `began`, or the problem's own start if None, through `stops`.

    It occurs `repeats` times. `ends` counts the snapshots that follow its last interval, if any do.
    """

    start: Ints | None
    began: float
    stops: range
    repeats: int = 0
    ends: Counter[tuple[int, ...]] = field(default_factory=Counter)

    @property
    def end_table(self) -> tuple[Ints, Floats]:
        """The distinct snapshots `[end, node]`, and how often each is seen."""
        return np.array(list(self.ends), dtype=np.int64), np.array(list(self.ends.values()), dtype=float)


@dataclass(frozen=True)
class Segments:
    """The log-likelihood is `constant` plus that of each segment.

    `stops` are those of their first occurrences, without the snapshots that end them.
    """

    segments: list[Segment]
    stops: Timeline
    constant: float


def split_into_segments(timeline: Timeline, n: int, *, steady: bool) -> Segments:
    intervals = _merged(timeline.intervals, timeline.times) if steady else timeline.intervals
    segments: dict[Hashable, Segment] = {}
    start, first, constant, kept, seen = None, 0, timeline.log_scale, list[int](), list[Sequence[Factor]]()
    for stop in range(timeline.last_seen + 1):
        evidence = timeline.evidence[stop]
        complete = len(evidence.nodes) == n == np.count_nonzero(evidence.weights)
        if not complete and stop < timeline.last_seen:
            continue
        own, within = range(first, stop + 1), range(first, stop + 1 - complete)
        alike = (
            None if start is None else start.tobytes(),
            intervals[own].tobytes(),
            *(timeline.evidence[k].key for k in within),
        )
        if (key := alike if steady else first) not in segments:
            segments[key] = Segment(start, timeline.begins[first], range(len(kept), len(kept) + len(own)))
            kept += own
            seen += [timeline.factors[timeline.starts[k] : timeline.starts[k + 1]] if k in within else () for k in own]
        segments[key].repeats += 1
        if complete:
            start, first = evidence.weights.argmax(axis=1), stop + 1
            segments[key].ends[tuple(start.tolist())] += 1
            constant += float(evidence.at(start[None])[0]) if evidence.groups else 0.0
    factors, starts = list(itertools.chain(*seen)), np.cumsum([0, *map(len, seen)])
    stops = Timeline(timeline.times[kept], intervals[kept], factors, starts, timeline.outputs, timeline.d)
    return Segments(list(segments.values()), stops, constant)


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
