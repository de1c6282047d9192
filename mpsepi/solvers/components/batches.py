"""Small components gathered into batches, so that thousands of them do not each pay a solver's overhead."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpsepi.machine import Ints
from mpsepi.runs.problem import Problem
from mpsepi.runs.timeline import Timeline
from mpsepi.solvers.components.finding import first_node
from mpsepi.solvers.components.restriction import correlated_parts
from mpsepi.state.product import Partition

_LARGEST_BLOCK, _MOST_ENTRIES = 2**13, 2**15  # Configurations of one component in a batch, and of all.
_FEW_ENTRIES, _MOST_STOPS = 2**11, 64  # A batch stops at every observation, so one with many is kept small.
_STIFF = 3e3  # Beyond so many jumps of a node, a component alone is faster, as its matrix can be squared.
_FEW_NODES, _MOST_NODES = 4, 48  # Of one observed component in a batch for an MPS, and of all.


class Batch(NamedTuple):
    """The numbers of its components. They are independent, or else `in_blocks` and tied only by an unknown source."""

    components: list[int]
    in_blocks: bool = False  # To be solved exactly side by side.

    def nodes(self, partition: Partition) -> Ints:
        return np.concatenate([partition[each] for each in self.components])


def times_seen(timeline: Timeline, components: Partition) -> dict[int, set[float | None]]:
    """For each component that has observations."""
    seen = defaultdict(set)
    for factor in timeline.factors:
        seen[int(components.part_of[first_node(factor)])].add(factor.time)
    return dict(seen)


def exact_batches(problem: Problem, timeline: Timeline, components: Partition) -> list[Batch]:
    """Those that are small, and alike in size and in whether they are observed, go together."""
    seen, correlated = times_seen(timeline, components), correlated_parts(problem.start, components)
    d, stiff = problem.terms.space.d, problem.terms.rate_scale * timeline.times[-1] > _STIFF
    largest = 0 if stiff else np.log(_LARGEST_BLOCK + 1) / np.log(max(d, 2))
    mixed = correlated if problem.start.source is not None and len(correlated) > 1 else set()
    alike, batches = defaultdict(list), [Batch(sorted(mixed, key=components.sizes.__getitem__), True)] * bool(mixed)
    for number, size in enumerate(components.sizes.tolist()):
        if number in mixed:
            continue
        if size > largest or number in correlated:
            batches.append(Batch([number]))
        else:
            alike[size, number in seen].append(number)
    for (size, _), numbers in alike.items():
        batches += [Batch(each, len(each) > 1) for each in _filled(numbers, d**size, seen)]
    return batches


def _filled(numbers: list[int], entries: int, seen: dict[int, set[float | None]]) -> Iterator[list[int]]:
    batch, stops = list[int](), set[float | None]()
    for number in numbers:
        batch.append(number)
        stops.update(seen.get(number, ()))
        if len(batch) * entries >= (_FEW_ENTRIES if len(stops) > _MOST_STOPS else _MOST_ENTRIES):
            yield batch
            batch, stops = [], set()
    if batch:
        yield batch


def plain_batches(timeline: Timeline, components: Partition, *, sampled: bool) -> list[Batch]:
    """For any method. All that are not observed go together; a sampler takes each of the others alone."""
    seen, sizes = times_seen(timeline, components), components.sizes
    batches = [Batch([number]) for number in sorted(seen) if sampled or sizes[number] > _FEW_NODES]
    small = np.array([] if sampled else [number for number in sorted(seen) if sizes[number] <= _FEW_NODES], dtype=int)
    rounds = (sizes[small].cumsum() - 1) // _MOST_NODES
    groups = [*np.split(small, np.flatnonzero(np.diff(rounds)) + 1), np.setdiff1d(np.arange(len(sizes)), list(seen))]
    return batches + [Batch(each.tolist()) for each in groups if len(each)]
