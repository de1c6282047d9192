"""The path that a chain is at, and what the compiled updates ask of it."""

from typing import NamedTuple

import numpy as np

from mpsepi.inference.methods.mcmc.target import AFTER, ANYONE, BEFORE, BY, EXACTLY, FORM, NEVER, WITHIN, Target
from mpsepi.machine import Floats, Ints
from mpsepi.solvers.sampling import contacts, hazards
from mpsepi.solvers.sampling.channels import inlined
from mpsepi.solvers.sampling.hazards import NO_TAIL, TAIL, TAIL_STAGE, just_before, rate_at

CALLS = contacts, hazards
FREE, PULSED, OBSERVED = range(3)  # How a stay began. The last is at an observed time.
NO_CAUSE = -2  # In place of a tail.


class Path(NamedTuple):
    """Node i has `sizes[i]` stays. Its k-th is in `stages[i, k]`, from `times[i, k]` until the next entry.

    The move into it had the total rate `rates[i, k]`, from so many `causes`. That number tells 0 from rounding. One
    more row holds a proposal. `counts` are those of the groups.
    """

    sizes: Ints
    times: Floats
    stages: Ints
    origins: Ints
    rates: Floats
    causes: Ints
    counts: Ints


def still_path(target: Target, start: Ints) -> Path:
    """Every node stays in its stage of `start`."""
    shape, groups = (len(start) + 1, 8), target.groups
    times, stages = np.zeros(shape), np.zeros(shape, dtype=np.int16)
    times[:, 1], stages[:-1, 0] = target.hazards.horizon, start
    counted = groups.masks[groups.of_nodes, start.repeat(np.diff(groups.starts))]
    counts = np.bincount(groups.of_nodes, counted, len(groups.times)).astype(np.int64)
    blank = np.zeros(shape, dtype=np.int8), np.zeros(shape), np.zeros(shape, dtype=np.int32)
    return Path(np.ones(shape[0], dtype=np.int64), times, stages, *blank, counts)


def widened(path: Path) -> Path:
    """With room for twice as many stays."""
    return Path._make(np.hstack([part, np.zeros_like(part)]) if part.ndim == 2 else part for part in path)


@inlined
def stage_at(path: Path, node: int, time: float) -> int:
    low, size = 0, path.sizes[node]
    while size > 1:
        half = size // 2
        low += half * (path.times[node, low + half] <= time)
        size -= half
    return path.stages[node, low]


@inlined
def is_such(target: Target, row: int, before: int, after: int) -> bool:
    """Whether a move between stages is the observed one."""
    moves = target.seen.moves
    return target.parents[before] == moves[row, BEFORE] and target.parents[after] == moves[row, AFTER]


@inlined
def is_barred(target: Target, node: int, move: int, time: float, tail: int) -> bool:
    """By an observation that the node did not make this move then, or that someone else caused it."""
    seen = target.seen
    for row in range(seen.move_starts[node], seen.move_starts[node + 1]):
        during = seen.spans[row, 0] < time <= seen.spans[row, 1] or time == seen.spans[row, 1]
        if during and is_such(target, row, target.hazards.moves[move, 0], target.hazards.moves[move, 1]):
            by = seen.moves[row, BY]
            if seen.moves[row, FORM] == NEVER:
                if by == ANYONE or by == tail:  # noqa: SIM109
                    return True
            elif by != ANYONE and by != tail and tail != NO_CAUSE:
                return True
    return False


@inlined
def channel_rate(target: Target, path: Path, node: int, move: int, channel: int, time: float) -> float:
    """At which it could have caused a move at this time."""
    tail, then = target.hazards.table[channel, TAIL], just_before(time)
    if tail != NO_TAIL and stage_at(path, tail, then) != target.hazards.table[channel, TAIL_STAGE]:
        return 0.0
    return 0.0 if is_barred(target, node, move, time, tail) else rate_at(target.hazards, channel, then)


@inlined
def total_rate(target: Target, path: Path, node: int, move: int, time: float) -> tuple[float, int]:
    """With the number of channels that add to it."""
    first, total, causes = node * len(target.hazards.moves) + move, 0.0, 0
    for channel in range(target.hazards.starts[first], target.hazards.starts[first + 1]):
        rate = channel_rate(target, path, node, move, channel, time)
        total, causes = total + rate, causes + (rate > 0)
    return total, causes


@inlined
def moves_missed(target: Target, path: Path, node: int, held_in: int, with_exact: bool) -> int:
    """The node's observed moves that the row `held_in` of the path lacks."""
    seen, missed = target.seen, 0
    for row in range(seen.move_starts[node], seen.move_starts[node + 1]):
        form = seen.moves[row, FORM]
        if form == WITHIN or (form == EXACTLY and with_exact):
            found = False
            for k in range(1, path.sizes[held_in]):
                time, origin = path.times[held_in, k], path.origins[held_in, k]
                during = seen.spans[row, 0] < time <= seen.spans[row, 1] or time == seen.spans[row, 1]
                if during and origin != PULSED:
                    found |= is_such(target, row, path.stages[held_in, k - 1], path.stages[held_in, k])
            missed += not found
    return missed
