"""Sampling forward under evidence on moves, which only whole paths can be held against."""

import functools

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import ObservedMove
from mpsepi.runs.clock import Clock
from mpsepi.runs.problem import Problem
from mpsepi.runs.timeline import Timeline
from mpsepi.solvers.sampling.chain import build_chain
from mpsepi.solvers.sampling.hazards import MOVE, NO_TAIL, TAIL, TAIL_STAGE, Hazards, build_hazards, rates_before
from mpsepi.solvers.sampling.paths import AFTER, BEFORE, CAUSE, NODE, PATH, PULSE
from mpsepi.solvers.sampling.walker import advanced

_MADE, _BARRED = 1, 2  # Bits.


class MoveWeights:
    """`made[path, k]` says what has become of the k-th observed move, which counts at the end of its window."""

    def __init__(self, problem: Problem, timeline: Timeline) -> None:
        self._problem, self._moves, self._stops = problem, timeline.moves, timeline.times
        self.chain = build_chain(problem, timeline.times)

    @functools.cached_property
    def _hazards(self) -> Hazards:
        return build_hazards(self._problem, self.chain.epochs, max(each.end for each in self._moves))

    def none_made(self, count: int) -> Ints:
        return np.zeros((count, len(self._moves)), dtype=np.int8)

    def advanced(
        self, rows: Ints, made: Ints, logs: Floats, span: tuple[float, float], random: np.random.Generator, clock: Clock
    ) -> Ints:
        """From one stop to the next. It updates `made`, and adds the paths' log-likelihoods to `logs`."""
        following = self._stops[self._stops > span[1]].min(initial=np.inf)
        ending = [(k, each) for k, each in enumerate(self._moves) if span[1] <= each.end < following]
        exact = [each for _, each in ending if each.begin == each.end]
        watched = [
            (k, each)
            for k, each in enumerate(self._moves)
            if each.begin < min(each.end, span[1]) and each.end > span[0]
        ]
        read = functools.partial(_read, watched, made) if watched else None
        until = np.nextafter(span[1], 0) if exact else span[1]
        rows = advanced(self.chain, rows, (span[0], until), random, clock, read)
        if exact:  # They come before a pulse at the same time, and none is the cause of another.
            for each, (rates, stages) in zip(exact, [self._rates(each, rows) for each in exact], strict=True):
                with np.errstate(divide="ignore"):
                    logs += np.log(rates)
                rows[:, each.node] = stages
                for k, other in watched:
                    made[:, k] |= _MADE * ((other.node, other.move) == (each.node, each.move))
            rows = advanced(self.chain, rows, (until, span[1]), random, clock)
        for k, each in ending:
            if each.begin < each.end:
                logs[made[:, k] != _MADE * each.happened] = -np.inf
        return rows

    def _rates(self, seen: ObservedMove, rows: Ints) -> tuple[Floats, Ints]:
        """Of the move in each path, and the stage that it leads to."""
        hazards, total, stages = self._hazards, np.zeros(len(rows)), rows[:, seen.node].copy()
        channels = np.arange(*hazards.starts[np.array([seen.node, seen.node + 1]) * len(hazards.moves)])
        during = [each for each in self._moves if (each.node, each.move) == (seen.node, seen.move)]
        during = [each for each in during if each.begin < seen.end <= each.end or each.end == seen.end]
        for row, rate in zip(hazards.table[channels], rates_before(hazards, channels, seen.end), strict=True):
            before, after = hazards.moves[row[MOVE]]
            if tuple(self.chain.parents[[before, after]]) == seen.move and not any(x.bars(row[TAIL]) for x in during):
                is_open = rows[:, seen.node] == before
                is_open &= row[TAIL] == NO_TAIL or rows[:, row[TAIL]] == row[TAIL_STAGE]
                total += rate * is_open
                stages[is_open] = after
        return total, stages


def _read(watched: list[tuple[int, ObservedMove]], made: Ints, events: Ints, times: Floats) -> None:
    by_node = np.argsort(events[:, NODE], kind="stable")
    nodes = events[by_node, NODE]
    for k, seen in watched:
        chosen = by_node[slice(*nodes.searchsorted([seen.node, seen.node + 1]))]
        own = events[chosen[(seen.begin < times[chosen]) & (times[chosen] <= seen.end)]]
        own = own[(own[:, BEFORE] == seen.move[0]) & (own[:, AFTER] == seen.move[1]) & (own[:, CAUSE] != PULSE)]
        made[own[:, PATH], k] |= _MADE
        made[own[seen.bars(own[:, CAUSE]), PATH], k] |= _BARRED
