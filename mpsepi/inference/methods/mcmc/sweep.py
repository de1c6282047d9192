"""Compiled sweeps over the nodes, and what is recorded after each."""

from typing import NamedTuple

import numpy as np

from mpsepi.inference.methods.mcmc import path as paths
from mpsepi.inference.methods.mcmc import update
from mpsepi.inference.methods.mcmc.path import PULSED, Path, channel_rate, moves_missed, stage_at
from mpsepi.inference.methods.mcmc.target import OF_NODES, UNCAUSED, Target
from mpsepi.inference.methods.mcmc.update import DONE, Work, redraw
from mpsepi.machine import Floats, Ints, leaf
from mpsepi.solvers.sampling import contacts, hazards
from mpsepi.solvers.sampling.channels import inlined
from mpsepi.solvers.sampling.hazards import NO_TAIL, TAIL
from mpsepi.solvers.sampling.paths import PULSE, SPONTANEOUS

CALLS = contacts, hazards, paths, update
SWEEPS, DRAWS, KEPT, LOGGED = range(4)


class Record(NamedTuple):
    """`place` has the whole numbers named above. `violations` sums their expected numbers over the sweeps, by kind.

    Each draw is added to `counts[output, node, compartment]` at `times`, and `ends[draw]` takes its last configuration
    if there is room. The draw of every `stride`-th sweep is kept: `kept[k]` are its sweep and its number among the
    draws, `starts[k]` its first configuration, and `log` takes its moves as the sampler's does.
    """

    place: Ints
    violations: Floats
    times: Floats
    counts: Ints
    ends: Ints
    stride: int
    kept: Ints
    starts: Ints
    log: Ints
    log_times: Floats


@leaf
def sweep(
    target: Target,
    path: Path,
    work: Work,
    record: Record,
    nodes: Ints,
    penalties: Floats,
    last: int,
    random: np.random.Generator,
) -> int:
    """Until the sweep `last`, or until the log may be too short. A sweep redraws the next N of the cycle `nodes`."""
    place, n = record.place, len(target.start)
    while place[SWEEPS] < last and place[LOGGED] + path.times.size <= len(record.log):
        for k in range(place[SWEEPS] * n, (place[SWEEPS] + 1) * n):
            status = redraw(target, path, work, nodes[k % len(nodes)], penalties, random)
            if status != DONE:
                return status
        if random.random() < _chance_of_no_violation(target, path, penalties[UNCAUSED], record.violations):
            _count(target, path, record)
            if place[SWEEPS] % record.stride == 0:
                _keep(target, path, record, random)
            place[DRAWS] += 1
        place[SWEEPS] += 1
    return DONE


@inlined
def _chance_of_no_violation(target: Target, path: Path, uncaused: float, violations: Floats) -> float:
    """Whether a move had a cause is a matter of chance, given the path."""
    seen, groups, chance, unmet = target.seen, target.groups, 1.0, 0
    for node in range(len(target.start)):
        for k in range(1, path.sizes[node]):
            if path.origins[node, k] != PULSED:
                move = target.hazards.numbers[path.stages[node, k - 1], path.stages[node, k]]
                rate = path.rates[node, k]
                caused = rate / (rate + uncaused * target.induced[node, move]) if rate > 0 else 0.0
                chance *= caused
                violations[UNCAUSED] += 1 - caused
        for row in range(seen.starts[node], seen.starts[node + 1]):
            unmet += seen.ruled_out[row, stage_at(path, node, seen.times[row])]
        unmet += moves_missed(target, path, node, node, True)
    violations[OF_NODES] += unmet
    for group in range(len(groups.times)):
        own = groups.violations[groups.firsts[group] + path.counts[group]]
        violations[groups.kinds[group]] += own
        unmet += own
    return 0.0 if unmet else chance


@inlined
def _count(target: Target, path: Path, record: Record) -> None:
    for node in range(len(target.start)):
        k = 0
        for output in range(len(record.times)):
            while k + 1 < path.sizes[node] and path.times[node, k + 1] <= record.times[output]:
                k += 1
            record.counts[output, node, target.parents[path.stages[node, k]]] += 1
        if len(record.ends):
            record.ends[record.place[DRAWS], node] = path.stages[node, path.sizes[node] - 1]


@inlined
def _keep(target: Target, path: Path, record: Record, random: np.random.Generator) -> None:
    place, log, parents = record.place, record.log, target.parents
    record.kept[place[KEPT], 0], record.kept[place[KEPT], 1] = place[SWEEPS], place[DRAWS]
    for node in range(len(target.start)):
        record.starts[place[KEPT], node] = parents[path.stages[node, 0]]
        for k in range(1, path.sizes[node]):
            before, after, row = parents[path.stages[node, k - 1]], parents[path.stages[node, k]], place[LOGGED]
            if before != after:
                cause = PULSE if path.origins[node, k] == PULSED else _cause(target, path, node, k, random.random())
                log[row, 0], log[row, 1], log[row, 2], log[row, 3], log[row, 4] = (
                    place[KEPT],
                    node,
                    before,
                    after,
                    cause,
                )
                record.log_times[row], place[LOGGED] = path.times[node, k], row + 1
    place[KEPT] += 1


@inlined
def _cause(target: Target, path: Path, node: int, stay: int, share: float) -> int:
    rates, left, tail = target.hazards, share * path.rates[node, stay], NO_TAIL
    move = rates.numbers[path.stages[node, stay - 1], path.stages[node, stay]]
    for channel in range(
        rates.starts[node * len(rates.moves) + move], rates.starts[node * len(rates.moves) + move + 1]
    ):
        rate = channel_rate(target, path, node, move, channel, path.times[node, stay])
        if rate > 0 and left >= 0:
            left, tail = left - rate, rates.table[channel, TAIL]
    return SPONTANEOUS if tail == NO_TAIL else tail
