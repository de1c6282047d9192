"""Redrawing one node's whole path given all the others, exactly and in continuous time.

This is uniformisation (Rao and Teh, JMLR 14, 2013) with a Poisson process for each channel. Every channel proposes
*candidate* times at κ times its rate, and at a candidate a node in the move's first stage moves with the chance 1/κ. κ
is 2, or for a slow move as much as gives a few candidates, so that a rare move which the evidence forces still shifts.

Given the candidates, which include the moves that it has made, the node is a hidden Markov chain in discrete time.
Between two candidates each stage is weighted by the node's evidence, by the moves that it would have caused in its
neighbours and that did not happen, and by those that did. Backward filtering and forward sampling draw the new path.
"""

import math
from typing import NamedTuple

import numpy as np

from mpsepi.inference.methods.mcmc import path as paths
from mpsepi.inference.methods.mcmc.path import (
    FREE,
    NO_CAUSE,
    OBSERVED,
    PULSED,
    Path,
    is_barred,
    is_such,
    moves_missed,
    stage_at,
    total_rate,
)
from mpsepi.inference.methods.mcmc.target import EXACTLY, FORM, OF_NODES, UNCAUSED, Target
from mpsepi.machine import Floats, Ints, require_memory
from mpsepi.solvers.sampling import contacts, hazards
from mpsepi.solvers.sampling.channels import inlined
from mpsepi.solvers.sampling.hazards import (
    HEAD,
    MOVE,
    NO_TAIL,
    TAIL,
    TAIL_STAGE,
    integral_to,
    just_before,
    rate_at,
    time_of,
)

CALLS = contacts, hazards, paths
DONE, NEEDS_CANDIDATES, NEEDS_STAYS = range(3)
_FEWEST_CANDIDATES = 1.5  # Of each move, on average.


class Work(NamedTuple):
    """The memory of one update. `grid` holds 0, the sorted candidates and the horizon, and interval k follows entry k.

    A candidate's code is its move, or that plus the number of moves if the evidence bars it. Pulse p has the code −1 −
    2p, and the move that is observed in row r at an exact time has −2 − 2r. `buckets` lead from a time to the grid.

    `opened` and `spans` list the open channels of one move, and `move_logs[move]` are log(1 − 1/κ) and log(1/κ).

    `logs[interval, stage]` are the weights, and `slopes` the changes in their rate of decay. Each row of `caused` is a
    neighbour's move that this node may have caused: the neighbour, its stay and the stage that this node would need.
    """

    opened: Ints
    spans: Floats
    move_logs: Floats
    found: Floats
    found_codes: Ints
    grid: Floats
    codes: Ints
    buckets: Ints
    logs: Floats
    slopes: Floats
    chances: Floats
    caused: Ints
    caused_rates: Floats
    later: Floats
    other: Floats


def new_work(target: Target, path: Path, candidates: int) -> Work:
    d, size = len(target.parents), candidates + 2
    caused = int(np.diff(target.hazards.outgoing_starts).max()) * path.times.shape[1]
    require_memory(size * (48.0 + 16 * d), f"A node's path with {candidates:,} candidate times", "Check the rates.")
    (found, grid, chances), (found_codes, codes, buckets) = np.zeros((3, size)), np.zeros((3, size), dtype=np.int64)
    (logs, slopes), (later, other) = np.zeros((2, size, d)), np.zeros((2, d))
    rows, rates = np.zeros((caused, 3), dtype=np.int64), np.zeros(caused)
    most = int(np.diff(target.hazards.starts).max(initial=0)) * path.times.shape[1] + 1
    opened, spans, moves = np.zeros(most, dtype=np.int64), np.zeros((most, 2)), np.zeros((len(target.hazards.moves), 2))
    return Work(
        opened, spans, moves, found, found_codes, grid, codes, buckets, logs, slopes, chances, rows, rates, later, other
    )


@inlined
def redraw(target: Target, path: Path, work: Work, node: int, penalties: Floats, random: np.random.Generator) -> int:
    """Unless it lacks room, which it then says. It leaves the path as it was."""
    size = _draw_candidates(target, path, work, node, penalties[UNCAUSED], random)
    if size < 0:
        return NEEDS_CANDIDATES
    _sort(work, size, target.hazards.horizon)
    caused = _weigh_by_neighbours(target, path, work, node, size, penalties[UNCAUSED])
    _weigh_by_evidence(target, path, work, node, size, penalties)
    _filter_backward(target, path, work, node, size, penalties)
    fits = _sample_forward(target, path, work, node, size, penalties, random)
    if fits and _is_accepted(target, path, node, penalties[OF_NODES], random):
        _adopt(target, path, node)
    _find_rates(target, path, node)
    for k in range(caused):
        other, stay = work.caused[k, 0], work.caused[k, 1]
        if stage_at(path, node, just_before(path.times[other, stay])) == work.caused[k, 2]:
            path.rates[other, stay] += work.caused_rates[k]
            path.causes[other, stay] += 1
    return DONE if fits else NEEDS_STAYS


@inlined
def _add(work: Work, size: int, time: float, code: int) -> int:
    """Returns the new size, which stays −1 once there is no room."""
    if size < 0 or size + 2 >= len(work.found):
        return -1
    work.found[size], work.found_codes[size] = time, code
    return size + 1


@inlined
def _open_spans(target: Target, path: Path, work: Work, node: int, move: int) -> tuple[int, float]:
    """Lists the stays of the move's tails that open a channel. Returns their number, and the sum of their integrals."""
    rates, first, count, total = target.hazards, node * len(target.hazards.moves) + move, 0, 0.0
    for channel in range(rates.starts[first], rates.starts[first + 1]):
        tail = rates.table[channel, TAIL]
        for k in range(1 if tail == NO_TAIL else path.sizes[tail]):
            begin, end = 0.0, rates.horizon
            if tail != NO_TAIL:
                if path.stages[tail, k] != rates.table[channel, TAIL_STAGE]:
                    continue
                begin, end = path.times[tail, k], path.times[tail, k + 1]
            low = integral_to(rates, channel, begin)
            whole = integral_to(rates, channel, end) - low
            work.opened[count], work.spans[count, 0], work.spans[count, 1] = channel, low, whole
            count, total = count + 1, total + whole
    return count, total


@inlined
def _draw_candidates(
    target: Target, path: Path, work: Work, node: int, uncaused: float, random: np.random.Generator
) -> int:
    """One exponential number leads from each to the next, across channels. The last span is that of no cause."""
    rates, size = target.hazards, _fixed_candidates(target, path, work, node)
    for move in range(len(rates.moves)):
        count, total = _open_spans(target, path, work, node, move)
        work.spans[count, 1] = uncaused * rates.horizon * target.induced[node, move]
        chance = min(0.5, max(total + work.spans[count, 1], 1e-200) / _FEWEST_CANDIDATES)
        work.move_logs[move, 0], work.move_logs[move, 1] = math.log1p(-chance), math.log(chance)
        left = random.standard_exponential() * chance
        for k in range(count + 1):
            while left < work.spans[k, 1] and size >= 0:
                tail, time = NO_CAUSE, left / uncaused
                if k < count:
                    channel = work.opened[k]
                    tail, time = rates.table[channel, TAIL], time_of(rates, channel, work.spans[k, 0] + left)
                # Where the node could have moved and did not, the candidates that would have moved it are missing.
                if stage_at(path, node, time) != rates.moves[move, 0] or random.random() >= chance:
                    code = move + len(rates.moves) * is_barred(target, node, move, time, tail)
                    size = _add(work, size, min(time, rates.horizon), code)
                left += random.standard_exponential() * chance
            left -= work.spans[k, 1]
    return size


@inlined
def _fixed_candidates(target: Target, path: Path, work: Work, node: int) -> int:
    """The node's own moves, those at observed times, and then the pulses, which come last among equal times."""
    seen, size = target.seen, 0
    for k in range(1, path.sizes[node]):
        if path.origins[node, k] == FREE:
            move = target.hazards.numbers[path.stages[node, k - 1], path.stages[node, k]]
            size = _add(work, size, path.times[node, k], move)
    for row in range(seen.move_starts[node], seen.move_starts[node + 1]):
        if seen.moves[row, FORM] == EXACTLY:
            size = _add(work, size, seen.spans[row, 1], -2 - 2 * row)
    for pulse in range(len(target.pulse_times)):
        size = _add(work, size, target.pulse_times[pulse], -1 - 2 * pulse)
    return size


@inlined
def _bucket(size: int, horizon: float, time: float) -> int:
    return int(time * (size / horizon)) if size else 0


@inlined
def _sort(work: Work, size: int, horizon: float) -> None:
    """Into as many buckets as candidates, and then by insertion. Equal times keep their order."""
    buckets, grid, codes = work.buckets, work.grid, work.codes
    for k in range(size + 1):
        buckets[k] = 0
    for k in range(size):
        buckets[_bucket(size, horizon, work.found[k])] += 1
    for k in range(size):
        buckets[k + 1] += buckets[k]
    for k in range(size - 1, -1, -1):
        bucket = _bucket(size, horizon, work.found[k])
        grid[buckets[bucket]], codes[buckets[bucket]] = work.found[k], work.found_codes[k]
        buckets[bucket] -= 1
    grid[0], grid[size + 1] = 0.0, horizon
    for k in range(2, size + 1):
        time, code, place = grid[k], codes[k], k
        while grid[place - 1] > time:
            grid[place], codes[place], place = grid[place - 1], codes[place - 1], place - 1
        grid[place], codes[place] = time, code


@inlined
def _interval(work: Work, size: int, time: float) -> int:
    k = work.buckets[_bucket(size, work.grid[size + 1], time)]
    while k < size and work.grid[k + 1] <= time:
        k += 1
    return k


@inlined
def _decay(target: Target, work: Work, size: int, channel: int, begin: float, end: float) -> None:
    """Weigh the tail's stage by the chance that this channel does not fire between these times."""
    rates, stage = target.hazards, target.hazards.table[channel, TAIL_STAGE]
    first, last, rate = _interval(work, size, begin), _interval(work, size, end), rates.steady[channel]
    if rate > 0:
        work.logs[first, stage] -= rate * (work.grid[first + 1] - begin)
        work.logs[last, stage] += rate * (work.grid[last + 1] - end)
        work.slopes[first + 1, stage] += rate
        work.slopes[last + 1, stage] -= rate
        return
    reached = integral_to(rates, channel, begin)
    for k in range(first, last + 1):
        before, reached = reached, integral_to(rates, channel, min(work.grid[k + 1], end))
        work.logs[k, stage] -= reached - before


@inlined
def _weigh_by_neighbours(target: Target, path: Path, work: Work, node: int, size: int, uncaused: float) -> int:
    """It takes the node's share out of the rates of its neighbours' moves, and returns the number of those."""
    rates, caused, d = target.hazards, 0, len(target.parents)
    for k in range(size + 2):
        for stage in range(d):
            work.logs[k, stage] = work.slopes[k, stage] = 0.0
    for move in range(len(rates.moves)):  # To be without a violation costs nothing.
        work.slopes[0, rates.moves[move, 0]] -= uncaused * target.induced[node, move]
    for place in range(rates.outgoing_starts[node], rates.outgoing_starts[node + 1]):
        channel = rates.outgoing[place]
        other, move, stage = rates.table[channel, HEAD], rates.table[channel, MOVE], rates.table[channel, TAIL_STAGE]
        for k in range(1, path.sizes[other] + 1):
            if path.stages[other, k - 1] != rates.moves[move, 0]:
                continue
            time = path.times[other, k]
            _decay(target, work, size, channel, path.times[other, k - 1], time)
            if k == path.sizes[other] or path.stages[other, k] != rates.moves[move, 1]:
                continue
            rate = rate_at(rates, channel, just_before(time))
            if rate > 0 and path.origins[other, k] != PULSED and not is_barred(target, other, move, time, node):
                work.caused[caused, 0], work.caused[caused, 1], work.caused[caused, 2] = other, k, stage
                work.caused_rates[caused], caused = rate, caused + 1
                if stage_at(path, node, just_before(time)) == stage:
                    path.causes[other, k] -= 1
                    path.rates[other, k] = max(path.rates[other, k] - rate, 0.0) if path.causes[other, k] else 0.0
    for k in range(caused):
        other, stay = work.caused[k, 0], work.caused[k, 1]
        interval = _interval(work, size, just_before(path.times[other, stay]))
        gain = 1 + work.caused_rates[k] / (path.rates[other, stay] + uncaused)
        work.logs[interval, work.caused[k, 2]] += math.log(gain)
    for stage in range(d):
        slope = 0.0
        for k in range(size + 1):
            slope += work.slopes[k, stage]
            work.logs[k, stage] -= slope * (work.grid[k + 1] - work.grid[k])
    return caused


@inlined
def _weigh_by_evidence(target: Target, path: Path, work: Work, node: int, size: int, penalties: Floats) -> None:
    seen, groups = target.seen, target.groups
    for row in range(seen.starts[node], seen.starts[node + 1]):
        k = _interval(work, size, seen.times[row])
        for stage in range(len(target.parents)):
            work.logs[k, stage] += (
                math.log(penalties[OF_NODES]) if seen.ruled_out[row, stage] else seen.logs[row, stage]
            )
    for place in range(groups.starts[node], groups.starts[node + 1]):
        group = groups.of_nodes[place]
        k, penalty = _interval(work, size, groups.times[group]), math.log(penalties[groups.kinds[group]])
        others = (
            groups.firsts[group] + path.counts[group] - groups.masks[group, stage_at(path, node, groups.times[group])]
        )
        for stage in range(len(target.parents)):
            entry = others + groups.masks[group, stage]
            work.logs[k, stage] += groups.logs[entry] + penalty * groups.violations[entry]


@inlined
def _fixed_log(target: Target, path: Path, node: int, code: int, before: int, after: int, penalties: Floats) -> float:
    """The weight of going from one stage to another at a pulse, or at the time of an observed move."""
    if code % 2:
        return math.log(target.pulses[(-1 - code) // 2, node, after, before])
    row, move = (-2 - code) // 2, target.hazards.numbers[before, after]
    if move < 0 or not is_such(target, row, before, after):
        return math.log(penalties[OF_NODES]) if before == after else -np.inf
    rate = total_rate(target, path, node, move, target.seen.spans[row, 1])[0]
    return math.log(rate + penalties[UNCAUSED] * target.induced[node, move])


@inlined
def _exponentiate(logs: Floats) -> tuple[float, float]:
    """In place, and over the largest. Returns the logarithm of that, and their sum."""
    top, total = -np.inf, 0.0
    for k in range(len(logs)):
        top = max(top, logs[k])
    for k in range(len(logs)):
        logs[k] = math.exp(logs[k] - top)
        total += logs[k]
    return top, total


@inlined
def _filter_backward(target: Target, path: Path, work: Work, node: int, size: int, penalties: Floats) -> None:
    """`later` ends as the weight of all that follows time 0. In logarithms, as a hub's weights span any range."""
    moves, later, d = target.hazards.moves, work.later, len(target.parents)
    for stage in range(d):
        later[stage] = work.logs[size, stage]
    for k in range(size, 0, -1):
        code = work.codes[k]
        if code >= len(moves):
            later[moves[code - len(moves), 0]] += work.move_logs[code - len(moves), 0]
        elif code >= 0:
            before = moves[code, 0]
            stay, go = later[before] + work.move_logs[code, 0], later[moves[code, 1]] + work.move_logs[code, 1]
            ratio = math.exp(-abs(stay - go))
            work.chances[k] = (1.0 if go > stay else ratio) / (1 + ratio)
            later[before] = max(stay, go) + math.log(1 + ratio)
        else:
            for stage in range(d):
                work.logs[k, stage] = later[stage]
            for before in range(d):
                for after in range(d):
                    work.other[after] = work.logs[k, after] + _fixed_log(
                        target, path, node, code, before, after, penalties
                    )
                top, total = _exponentiate(work.other)
                later[before] = top + math.log(total)
        for stage in range(d):
            later[stage] += work.logs[k - 1, stage]


@inlined
def _drawn(logs: Floats, share: float) -> int:
    left, last = share * _exponentiate(logs)[1], 0
    for k in range(len(logs)):
        if logs[k] > 0 and left >= 0:
            left, last = left - logs[k], k
    return last


@inlined
def _sample_forward(
    target: Target, path: Path, work: Work, node: int, size: int, penalties: Floats, random: np.random.Generator
) -> bool:
    """Into the last row of the path, if it fits."""
    moves, new, stays = target.hazards.moves, len(path.sizes) - 1, 1
    for each in range(len(work.later)):
        work.other[each] = work.later[each] + target.start[node, each]
    path.stages[new, 0] = stage = _drawn(work.other, random.random())
    for k in range(1, size + 1):
        code, after, origin = work.codes[k], stage, FREE
        if code < 0:
            for each in range(len(work.other)):
                work.other[each] = work.logs[k, each] + _fixed_log(target, path, node, code, stage, each, penalties)
            after, origin = _drawn(work.other, random.random()), PULSED if code % 2 else OBSERVED
        elif code < len(moves) and moves[code, 0] == stage and random.random() < work.chances[k]:
            after = moves[code, 1]
        if after != stage:
            if stays + 1 == path.times.shape[1]:
                return False
            path.times[new, stays], path.stages[new, stays], path.origins[new, stays] = work.grid[k], after, origin
            stage, stays = after, stays + 1
    path.sizes[new], path.times[new, stays] = stays, target.hazards.horizon
    return True


@inlined
def _is_accepted(target: Target, path: Path, node: int, penalty: float, random: np.random.Generator) -> bool:
    """That a move was made at some time in a window is no weight on stages. Metropolis's rule sees to it."""
    more = moves_missed(target, path, node, len(path.sizes) - 1, False) - moves_missed(target, path, node, node, False)
    return more <= 0 or random.random() < math.exp(more * math.log(penalty))


@inlined
def _adopt(target: Target, path: Path, node: int) -> None:
    groups, new = target.groups, len(path.sizes) - 1
    for place in range(groups.starts[node], groups.starts[node + 1]):
        group = groups.of_nodes[place]
        was, now = stage_at(path, node, groups.times[group]), stage_at(path, new, groups.times[group])
        path.counts[group] += groups.masks[group, now] - groups.masks[group, was]
    path.sizes[node] = path.sizes[new]
    for k in range(path.sizes[node] + 1):
        path.times[node, k], path.stages[node, k] = path.times[new, k], path.stages[new, k]
        path.origins[node, k] = path.origins[new, k]


@inlined
def _find_rates(target: Target, path: Path, node: int) -> None:
    """Anew, so that rounding does not build up."""
    for k in range(1, path.sizes[node]):
        if path.origins[node, k] != PULSED:
            move = target.hazards.numbers[path.stages[node, k - 1], path.stages[node, k]]
            path.rates[node, k], path.causes[node, k] = total_rate(target, path, node, move, path.times[node, k])
