"""Every node's moves as functions of time: their rates, and the integrals and inverses of those.

A *channel* is one move of one node, the *head*, which is open while its *tail* is in a given stage. A move that the
node makes on its own has no tail. Reactions, layers and contacts that agree in all columns below are one channel.
A *joint* channel moves its tail too, and is listed twice, with either node as the head.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpsepi.generator.terms import Term
from mpsepi.machine import Floats, Ints, kernel, require_memory
from mpsepi.runs.problem import Problem
from mpsepi.solvers.sampling import contacts, smooth
from mpsepi.solvers.sampling.chain import Epochs, build_epochs
from mpsepi.solvers.sampling.channels import inlined
from mpsepi.solvers.sampling.contacts import integrate_steps, last_up_to
from mpsepi.solvers.sampling.smooth import (
    Smooth,
    build_smooth,
    smooth_at,
    smooth_integral,
    smooth_integrals,
    smooth_time,
)

CALLS = contacts, smooth
HEAD, MOVE, TAIL, TAIL_STAGE, TAIL_AFTER, CURVE, PARAMETER = range(7)
NO_TAIL = -1
_Spans = tuple[Ints, Floats, Floats]  # Rows of the columns above, with when each acts and at what rate.


class Hazards(NamedTuple):
    """`moves[move]` are the stages before and after, and `numbers[before, after]` is the move or −1.

    The rows of `table` from `starts[head · len(moves) + move]` on are that move's channels, and the joint ones are
    there under `head + N`. The others that have a given tail are listed in `outgoing`, from `outgoing_starts[tail]` on.

    Channel c has the rate `steady[c]` if that is above 0. Otherwise its `borders` begin at `firsts[c]`, and from each
    on its rate is `scales[c]` times that in `levels` times its curve, which is 1 for the curve 0. Up to each border,
    `elapsed` is the integral of the curve, and `integrals` that of the level times the curve.
    """

    moves: Ints
    numbers: Ints
    starts: Ints
    table: Ints
    outgoing_starts: Ints
    outgoing: Ints
    steady: Floats
    scales: Floats
    firsts: Ints
    borders: Floats
    elapsed: Floats
    levels: Floats
    integrals: Floats
    curves: Smooth
    horizon: float


def build_hazards(problem: Problem, epochs: Epochs, horizon: float, doubled: Sequence[Problem] = ()) -> Hazards:
    """A channel has the parameter k + 1 if its rate is twice as high in `doubled[k]`, and otherwise 0."""
    n, d = problem.terms.space.n, problem.terms.space.d
    rows, spans, rates = _all_spans(problem, epochs, horizon)
    for number, other in enumerate(doubled, 1):
        rows[_all_spans(other, build_epochs(other.timing, epochs.borders[:-1], n), horizon)[2] > 1.5 * rates, -1] = (
            number
        )
    used = (rates > 0) & (spans[:, 1] > spans[:, 0])
    rows, spans, rates = rows[used], spans[used], rates[used]
    made, rows[:, MOVE] = np.unique(rows[:, MOVE], return_inverse=True)
    is_joint = rows[:, TAIL_STAGE] != rows[:, TAIL_AFTER]
    places = (rows[:, HEAD] + n * is_joint) * len(made) + rows[:, MOVE]
    kinds = np.ravel_multi_index(tuple(rows[:, TAIL_STAGE:].T), rows[:, TAIL_STAGE:].max(axis=0, initial=0) + 1)
    keys = (places * (n + 1) + rows[:, TAIL] + 1) * (kinds.max(initial=0) + 1) + kinds
    _, first, channels = np.unique(keys, return_index=True, return_inverse=True)
    table, numbers, curves = rows[first].astype(np.int32), np.full(d * d, -1), build_smooth(epochs)
    numbers[made] = np.arange(len(made))
    by_tail = np.argsort(table[~is_joint[first], TAIL], kind="stable")
    elapsed = smooth_integrals(curves, rows[:, CURVE].copy(), spans)
    steady, firsts, borders, elapsed, levels, integrals = _steps(channels, spans, elapsed, rates, horizon)
    return Hazards(
        np.column_stack(np.divmod(made, d)).astype(np.uint32),
        numbers.reshape(d, d),
        places[first].searchsorted(np.arange(2 * n * len(made) + 1)).astype(np.uint32),
        table,
        table[by_tail, TAIL].searchsorted(np.arange(n + 1)).astype(np.uint32),
        by_tail.astype(np.uint32),
        steady * (table[:, CURVE] == 0),
        np.ones(len(table)),
        firsts,
        borders,
        elapsed,
        levels,
        integrals,
        curves,
        float(horizon),
    )


def _all_spans(problem: Problem, epochs: Epochs, horizon: float) -> _Spans:
    nothing = np.empty((0, PARAMETER + 1), np.int64), np.empty((0, 2)), np.empty(0)
    rows, spans, rates = map(np.concatenate, zip(nothing, *_spans(problem, epochs, horizon), strict=True))
    return rows, spans, rates


def _spans(problem: Problem, epochs: Epochs, horizon: float) -> Iterator[_Spans]:
    d, timing = problem.terms.space.d, problem.timing

    def acting(term: Term, nodes: Ints, spans: Floats, rates: Floats, curve: int = 0) -> Iterator[_Spans]:
        is_pair = len(term.before) == 2
        for head, tail in ((-1, 0), (0, -1))[: 1 + (is_pair and term.before[0] != term.after[0])]:
            of_tail = (nodes[:, tail], term.before[tail], term.after[tail]) if is_pair else (NO_TAIL, 0, 0)
            columns: tuple[Any, ...] = nodes[:, head], term.before[head] * d + term.after[head], *of_tail, curve, 0
            yield np.column_stack(np.broadcast_arrays(*columns)), np.broadcast_to(spans, (len(nodes), 2)), rates

    if timing is None:
        for term in problem.terms.all:
            yield from acting(term, term.nodes, np.array([0.0, horizon]), term.rates)
        return
    count = (len(epochs.borders) - 1) * sum(len(term.rates) for term in problem.terms.all)
    count += 2 * sum(len(timing.recordings[number].pairs) for number in timing.phases[0].recordings)
    require_memory(350.0 * count, "Following every edge through every change of the rates", "Give fewer changes.")
    curves, is_smooth = {name: number for number, name in enumerate(timing.curves, 1)}, epochs.bent.max(axis=0)
    for epoch, (begin, end) in enumerate(itertools.pairwise(epochs.borders.clip(max=horizon).tolist())):
        phase, heights = timing.phases[epochs.phases[epoch]], epochs.heights[epoch]
        for term in phase.terms.all if begin < end else ():
            curve = curves.get(str(term.reaction.rate), 0)
            rates = heights[curve] * term.rates
            yield from acting(term, term.nodes, np.array([begin, end]), rates, curve * is_smooth[curve])
        for term, number in zip(phase.on_contacts, phase.recordings, strict=True):
            pairs, spans, weights = timing.recordings[number].edges(begin, end)
            curve = curves.get(str(term.reaction.rate), 0)
            rates = heights[curve] * term.rates[pairs[:, 1]] * weights
            yield from acting(term, pairs, spans, rates, curve * is_smooth[curve])


def _steps(channels: Ints, spans: Floats, elapsed: Floats, rates: Floats, horizon: float) -> tuple[Any, ...]:
    """`steady`, and the fields from `firsts` to `integrals`. A rate ends before one begins, so that 0 stays exact."""
    steps, owners, sizes = np.outer(rates, [1, -1]).ravel(), channels.repeat(2), np.bincount(channels)
    by_time = np.lexsort((steps, spans.ravel(), owners))
    borders, elapsed, owners = spans.ravel()[by_time], elapsed.ravel()[by_time], owners[by_time]
    levels, integrals = np.zeros((2, spans.size))
    integrate_steps(np.append(0, sizes.cumsum()), elapsed, steps[by_time], levels, integrals)
    lasts = np.flatnonzero((np.diff(owners, append=-1) != 0) | (np.diff(borders, append=-1) != 0))
    kept = lasts[(np.diff(owners[lasts], prepend=-1) != 0) | (np.diff(levels[lasts], prepend=-1) != 0)]
    borders, levels = borders[kept], levels[kept]
    firsts = owners[kept].searchsorted(np.arange(len(sizes) + 1))
    is_steady = (borders[firsts[:-1]] == 0) & (borders[firsts[:-1] + 1] == horizon)
    return levels[firsts[:-1]] * is_steady, firsts, borders, elapsed[kept], levels, integrals[kept]


@inlined
def just_before(time: float) -> float:
    """A move is caused by what held until then. That matters only for times that were observed, and joint moves."""
    return time * (1 - 2.3e-16)


@inlined
def rate_at(hazards: Hazards, channel: int, time: float) -> float:
    if hazards.steady[channel] > 0:
        return hazards.steady[channel]
    k = last_up_to(hazards.borders, hazards.firsts[channel], hazards.firsts[channel + 1], time)
    if k < hazards.firsts[channel]:
        return 0.0
    return hazards.scales[channel] * hazards.levels[k] * smooth_at(hazards.curves, hazards.table[channel, CURVE], time)


@kernel
def rates_before(hazards: Hazards, channels: Ints, time: float) -> Floats:
    return np.array([rate_at(hazards, channel, just_before(time)) for channel in channels])


@inlined
def integral_to(hazards: Hazards, channel: int, time: float) -> float:
    if hazards.steady[channel] > 0:
        return hazards.steady[channel] * time
    k = last_up_to(hazards.borders, hazards.firsts[channel], hazards.firsts[channel + 1], time)
    if k < hazards.firsts[channel]:
        return 0.0
    since = smooth_integral(hazards.curves, hazards.table[channel, CURVE], time) - hazards.elapsed[k]
    return hazards.scales[channel] * (hazards.integrals[k] + hazards.levels[k] * since)


@inlined
def time_of(hazards: Hazards, channel: int, integral: float) -> float:
    """The inverse of `integral_to`."""
    if hazards.steady[channel] > 0:
        return integral / hazards.steady[channel]
    integral /= hazards.scales[channel]
    k = last_up_to(hazards.integrals, hazards.firsts[channel], hazards.firsts[channel + 1], integral)
    since = (integral - hazards.integrals[k]) / hazards.levels[k] if hazards.levels[k] else 0.0
    return smooth_time(hazards.curves, hazards.table[channel, CURVE], hazards.elapsed[k] + since)
