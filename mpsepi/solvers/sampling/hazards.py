"""Every node's moves as functions of time: their rates, and the integrals and inverses of those.

A *channel* is one move of one node, the *head*, which is open while its *tail* is in a given stage. A move that the
node makes on its own has no tail. All reactions, layers and contacts with the same head, move, tail and stage are one
channel.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpsepi.errors import InputError, setting, show
from mpsepi.generator.terms import Term
from mpsepi.machine import Floats, Ints, kernel, require_memory
from mpsepi.runs.problem import Problem
from mpsepi.solvers.sampling import contacts
from mpsepi.solvers.sampling.chain import Epochs
from mpsepi.solvers.sampling.channels import inlined
from mpsepi.solvers.sampling.contacts import integrate_steps, last_up_to

CALLS = (contacts,)
HEAD, MOVE, TAIL, TAIL_STAGE = range(4)
NO_TAIL = -1
_Spans = tuple[Ints, Floats, Floats]  # Rows of the four columns above, with when each acts and at what rate.


class Hazards(NamedTuple):
    """`moves[move]` are the stages before and after, and `numbers[before, after]` is the move or −1.

    The rows of `table` from `starts[head · len(moves) + move]` on are that move's channels, and those listed in
    `outgoing` from `outgoing_starts[tail]` on have that tail. Channel c has the rate `steady[c]` if that is above 0.
    Otherwise its `borders` begin at `firsts[c]`, with the rate from each on in `levels` and its integral in
    `integrals`.
    """

    moves: Ints
    numbers: Ints
    starts: Ints
    table: Ints
    outgoing_starts: Ints
    outgoing: Ints
    steady: Floats
    firsts: Ints
    borders: Floats
    levels: Floats
    integrals: Floats
    horizon: float


def refuse_other_rates(problem: Problem, method: str) -> None:
    """Those that cannot be written as steps in time of one node's move."""
    others = f"Use {setting('method', 'mps')}, or for likely evidence {setting('method', 'gillespie')}."
    for term in problem.terms.pairs:
        if term.before[0] != term.after[0]:
            raise InputError(
                f"{setting('method', method)} moves one node at a time, and {show(str(term.reaction))} changes two. "
                + others
            )
    for name, curve in problem.timing.curves.items() if problem.timing else ():
        if curve.shapes[:, 1:].any():
            raise InputError(
                f"{setting('method', method)} needs rates that change in steps, and {name} changes smoothly. Give "
                f"it as a Schedule. Or u{others[1:]}"
            )


def build_hazards(problem: Problem, epochs: Epochs, horizon: float) -> Hazards:
    n, d = problem.terms.space.n, problem.terms.space.d
    nothing = np.empty((0, 4), np.int64), np.empty((0, 2)), np.empty(0)
    rows, spans, rates = map(np.concatenate, zip(nothing, *_spans(problem, epochs, horizon), strict=True))
    used = (rates > 0) & (spans[:, 1] > spans[:, 0])
    rows, spans, rates = rows[used], spans[used], rates[used]
    made, rows[:, MOVE] = np.unique(rows[:, MOVE], return_inverse=True)
    keys = ((rows[:, HEAD] * len(made) + rows[:, MOVE]) * (n + 1) + rows[:, TAIL] + 1) * d + rows[:, TAIL_STAGE]
    _, first, channels = np.unique(keys, return_index=True, return_inverse=True)
    table, numbers = rows[first].astype(np.int32), np.full(d * d, -1)
    numbers[made] = np.arange(len(made))
    by_tail = np.argsort(table[:, TAIL], kind="stable")
    return Hazards(
        np.column_stack(np.divmod(made, d)),
        numbers.reshape(d, d),
        (rows[first, HEAD] * len(made) + rows[first, MOVE]).searchsorted(np.arange(n * len(made) + 1)),
        table,
        table[by_tail, TAIL].searchsorted(np.arange(n + 1)),
        by_tail,
        *_steps(channels, spans, rates, horizon),
        float(horizon),
    )


def _spans(problem: Problem, epochs: Epochs, horizon: float) -> Iterator[_Spans]:
    d, timing = problem.terms.space.d, problem.timing

    def acting(term: Term, nodes: Ints, spans: Floats, rates: Floats) -> _Spans:
        tails = nodes[:, 0] if len(term.before) == 2 else NO_TAIL
        columns = nodes[:, -1], term.before[-1] * d + term.after[-1], tails, term.before[0]
        return np.column_stack(np.broadcast_arrays(*columns)), np.broadcast_to(spans, (len(nodes), 2)), rates

    if timing is None:
        yield from (acting(term, term.nodes, np.array([0.0, horizon]), term.rates) for term in problem.terms.all)
        return
    count = (len(epochs.borders) - 1) * sum(len(term.rates) for term in problem.terms.all)
    count += 2 * sum(len(timing.recordings[number].pairs) for number in timing.phases[0].recordings)
    require_memory(250.0 * count, "Following every edge through every change of the rates", "Give fewer changes.")
    curves = {name: number for number, name in enumerate(timing.curves, 1)}
    for epoch, (begin, end) in enumerate(itertools.pairwise(epochs.borders.clip(max=horizon).tolist())):
        phase, heights = timing.phases[epochs.phases[epoch]], epochs.heights[epoch]
        for term in phase.terms.all if begin < end else ():
            height = heights[curves.get(str(term.reaction.rate), 0)]
            yield acting(term, term.nodes, np.array([begin, end]), height * term.rates)
        for term, number in zip(phase.on_contacts, phase.recordings, strict=True):
            recording, height = timing.recordings[number], heights[curves.get(str(term.reaction.rate), 0)]
            near = slice(recording.reach.searchsorted(begin, side="right"), recording.spans[:, 0].searchsorted(end))
            for pairs in (recording.pairs[near], recording.pairs[near, ::-1]):
                yield acting(term, pairs, recording.spans[near].clip(begin, end), height * term.rates[pairs[:, 1]])


def _steps(channels: Ints, spans: Floats, rates: Floats, horizon: float) -> tuple[Floats, Ints, Floats, Floats, Floats]:
    """The fields from `steady` to `integrals`. A rate that ends comes before one that begins, so that 0 stays exact."""
    steps, owners, sizes = np.outer(rates, [1, -1]).ravel(), channels.repeat(2), np.bincount(channels)
    by_time = np.lexsort((steps, spans.ravel(), owners))
    borders, owners, (levels, integrals) = spans.ravel()[by_time], owners[by_time], np.zeros((2, spans.size))
    integrate_steps(np.append(0, sizes.cumsum()), borders, steps[by_time], levels, integrals)
    lasts = np.flatnonzero((np.diff(owners, append=-1) != 0) | (np.diff(borders, append=-1) != 0))
    kept = lasts[(np.diff(owners[lasts], prepend=-1) != 0) | (np.diff(levels[lasts], prepend=-1) != 0)]
    borders, levels, integrals = borders[kept], levels[kept], integrals[kept]
    firsts = owners[kept].searchsorted(np.arange(len(sizes) + 1))
    is_steady = (borders[firsts[:-1]] == 0) & (borders[firsts[:-1] + 1] == horizon)
    return levels[firsts[:-1]] * is_steady, firsts, borders, levels, integrals


@inlined
def just_before(time: float) -> float:
    """A move is caused by what held until then. That matters only for times that were observed."""
    return time * (1 - 2.3e-16)


@inlined
def rate_at(hazards: Hazards, channel: int, time: float) -> float:
    if hazards.steady[channel] > 0:
        return hazards.steady[channel]
    k = last_up_to(hazards.borders, hazards.firsts[channel], hazards.firsts[channel + 1], time)
    return hazards.levels[k] if k >= hazards.firsts[channel] else 0.0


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
    return hazards.integrals[k] + hazards.levels[k] * (time - hazards.borders[k])


@inlined
def time_of(hazards: Hazards, channel: int, integral: float) -> float:
    """The inverse of `integral_to`."""
    if hazards.steady[channel] > 0:
        return integral / hazards.steady[channel]
    k = last_up_to(hazards.integrals, hazards.firsts[channel], hazards.firsts[channel + 1], integral)
    return hazards.borders[k] + ((integral - hazards.integrals[k]) / hazards.levels[k] if hazards.levels[k] else 0.0)
