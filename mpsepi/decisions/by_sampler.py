"""A situation solved by sampling, with the same random numbers in every scenario."""

import functools
import itertools
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from mpsepi.decisions.edges import Edges
from mpsepi.decisions.situation import JUST_AFTER, Call, Scenario, Situation, posterior
from mpsepi.errors import TooCostly
from mpsepi.generator.channels import ChannelTable
from mpsepi.inference.methods.table import MCMC
from mpsepi.inference.posterior import WholePaths
from mpsepi.machine import Floats, Ints
from mpsepi.model.pulses import Pulse
from mpsepi.runs.options import Options
from mpsepi.solvers.coupling.path import Arm
from mpsepi.solvers.coupling.rounds import GROUPS, Block, Rounds, Walker
from mpsepi.solvers.coupling.streams import Streams, build_streams
from mpsepi.solvers.derivatives.tilt import Counted
from mpsepi.solvers.derivatives.wanted import Estimates
from mpsepi.solvers.sampling.paths import AFTER, BEFORE, CAUSE, NODE, PATH, PULSE, Paths
from mpsepi.state.starts import Start

_POSTERIOR_TOL, _LOOSEST, _TIGHTEST = 0.4, 0.05, 0.005  # The first is a share of tol.
_Answer = TypeVar("_Answer")
_FINER = 2.5
_NEARLY_ALL = 2**14  # Of the paths that MCMC keeps.


class Past:
    """The posterior's paths, by MCMC. Those of half 1 are from other chains than those of half 0."""

    def __init__(self, situation: Situation, call: Call, until: float | None = None, finer: float = 1.0) -> None:
        tol, began = max(min(_POSTERIOR_TOL * call.options.tol, _LOOSEST) / finer, _TIGHTEST), call.clock.elapsed
        times = [situation.now, until or situation.now + JUST_AFTER * situation.by]
        found = posterior(situation.smoothing(times, tol), Options(MCMC.name, tol, seed=call.seed), call)
        if found.whole_paths is None:
            raise TooCostly(f"The posterior at the last observation is not known. {found.accuracy.advice}")
        self.whole: WholePaths = found.whole_paths()
        self.seconds, self.may_grow = call.clock.elapsed - began, len(self.whole.ends) < _NEARLY_ALL and tol > _TIGHTEST
        self.doubt = (
            None if found.accuracy.error is not None else f"The posterior comes from MCMC. {found.accuracy.advice}"
        )
        if len(self.whole.ends) < 2 * GROUPS:
            raise TooCostly(f"The posterior has too few paths. {found.accuracy.advice}")

    def groups(self, half: int | None) -> list[Ints]:
        paths = np.arange(len(self.whole.ends))
        return np.array_split(paths if half is None else np.array_split(paths, 2)[half], GROUPS)


def counts_of(paths: Paths, move: Sequence[int], nodes: NDArray[np.bool_]) -> Floats:
    """For each path, pulses aside."""
    events = paths.events
    made = (events[:, BEFORE] == move[0]) & (events[:, AFTER] == move[1]) & (events[:, CAUSE] != PULSE)
    return np.bincount(events[:, PATH], made & nodes[events[:, NODE]], len(paths.starts)).astype(float)


def peaks_of(paths: Paths, watched: Ints, nodes: NDArray[np.bool_]) -> Floats:
    """For each path, the most of these nodes that are in the `watched` compartments at once."""
    events, peaks = paths.events, watched[paths.starts] @ nodes.astype(float)
    steps = (watched[events[:, AFTER]] - watched[events[:, BEFORE]]) * nodes[events[:, NODE]]
    sums = np.append(0, steps.cumsum())
    present = peaks[events[:, PATH]] + sums[1:] - sums[events[:, PATH].searchsorted(events[:, PATH])]
    settled = (np.diff(paths.times, append=-1) != 0) | (np.diff(events[:, PATH], append=-1) != 0)
    np.maximum.at(peaks, events[settled, PATH], present[settled])
    return np.asarray(peaks)


class Sampled(NamedTuple):
    """One scenario, ready to be sampled. `starts` gives a block's rows of stages, or one row for all."""

    arm: Arm
    starts: Callable[[Block, Ints | None], Ints]


class BySampler:
    """`given` stands in for the posterior where an engine has found it. Nothing is then known of the past.

    MCMC is run `finer` times as accurately as usual. `lacks_starts` says that its paths have limited some error.
    """

    def __init__(self, situation: Situation, call: Call, given: Start | None = None, finer: float = 1.0) -> None:
        self.situation, self.call, self._given, self._finer, self.lacks_starts = situation, call, given, finer, False

    @functools.cached_property
    def past(self) -> Past | None:
        is_needed = self.situation.has_evidence and self._given is None
        return Past(self.situation, self.call, finer=self._finer) if is_needed else None

    def streams(
        self, table: ChannelTable, arms: Sequence[Sampled], groups: Ints | None = None, arm: int = 0
    ) -> Streams:
        """For one of the arms of the table's first generators. It also loads the kernels."""
        moves, n = [(row[0], row[1]) for each in arms for row in each.arm.pulses.tolist()], len(arms[0].arm.given)
        groups = np.full((len(table.kinds), 2), -1) if groups is None else groups
        made = build_streams(table, n, self.situation.horizon, len(arms), arm, moves, groups)
        idle = np.zeros((1, n), np.int64), np.zeros(0, np.int64)
        self.call.clock.compile(lambda: Walker(n, np.zeros(1, np.int64)).walk(made, arms[0].arm, *idle))
        return made

    def arm(
        self,
        table: ChannelTable,
        scenario: Scenario,
        counted: Counted,
        *,
        generator: int = 0,
        offered: Pulse | None = None,
        edges: Edges | None = None,
        watched: Sequence[str] = (),
    ) -> Sampled:
        """Pulses of several scenarios share their random numbers if they make the same move at the same time."""
        situation, n, rows = self.situation, len(counted.nodes), []
        numbers, seen = np.array(list(map(table.stages.index, scenario.model.expanded().compartments))), Counter[str]()
        for pulse in (*scenario.pulses, *([offered] if offered else [])):
            kicks = situation.kicks(scenario.model, [pulse])
            for time in kicks[0].times[kicks[0].times < situation.horizon].tolist():
                seen[name := f"{time:.12g} {pulse.before} {pulse.after}"] += 1
                key = zlib.crc32(f"{name} {seen[name]}".encode())
                rows += [(time, numbers[k.before], numbers[k.after], key, pulse is offered, k.chances) for k in kicks]
        rows.sort(key=lambda row: row[0])
        columns = np.array([row[1:5] for row in rows], dtype=np.int64).reshape(-1, 4)
        arm = Arm(
            generator,
            np.array([row[0] for row in rows], dtype=float),
            columns[:, :3].copy(),
            np.array([row[5] for row in rows], dtype=float).reshape(-1, n),
            columns[:, 3].astype(np.int8),
            np.zeros(n, np.int8),
            np.zeros(1 + (0 if edges is None else len(edges)), np.int8),
            counted.moves.astype(np.int8),
            counted.nodes.astype(np.int8),
            np.isin(table.stages, watched).astype(np.int8),
        )
        return Sampled(arm, self._starts(scenario, numbers))

    def _starts(self, scenario: Scenario, numbers: Ints) -> Callable[[Block, Ints | None], Ints]:
        if self.past is not None:
            own, known = (each.model.expanded().compartments for each in (scenario, self.situation))
            stages, ends = numbers[list(map(own.index, known))], self.past.whole.ends
            return lambda block, paths: stages[ends[paths]]
        start = self._given or self.situation.start_of(scenario)
        storage = start.state.storage
        if start.is_by_node and np.isin(table := storage.marginals(), (0, 1)).all():
            row = numbers[table.argmax(axis=1)][None]
            return lambda block, paths: row
        return lambda block, paths: numbers[storage.sample(len(block.keys), block.random())]

    def rounds(self, purpose: int, half: int | None = None) -> tuple[Rounds, Callable[[Block], Ints | None]]:
        """Each `purpose` has random numbers of its own. With a function from a block to its paths of the `past`."""
        call, groups = self.call, None if self.past is None else self.past.groups(half)
        distinct = np.inf if groups is None else sum(map(len, groups))

        def paths(block: Block) -> Ints | None:
            if groups is None:
                return None
            return np.take(groups[block.group], block.first + np.arange(len(block.keys)), mode="wrap")

        return Rounds(
            len(self.situation.network.nodes), (call.seed, purpose), call.clock, call.workers, distinct
        ), paths

    def estimates(self, rounds: Rounds, remedy: str | None) -> Estimates:
        self.lacks_starts |= remedy == Rounds.too_few_starts()
        if self.past is not None and self.past.doubt:
            return Estimates(rounds.means, np.full(len(rounds.means), np.inf), "statistical", self.past.doubt)
        return Estimates(rounds.means, rounds.errors, "statistical", remedy)

    def so_far(self, ends: Sequence[str], nodes: NDArray[np.bool_]) -> Floats:
        """The count of each path of the past, or one 0."""
        if self.past is None:
            return np.zeros(1)
        return counts_of(self.past.whole.paths, list(map(self.situation.model.compartments.index, ends)), nodes)


def with_enough_starts(situation: Situation, call: Call, solve: Callable[[BySampler], _Answer]) -> _Answer:
    """MCMC is run again for longer, while its paths are what limits the error and there is time."""
    for finer in itertools.count():
        answer = solve(sampler := BySampler(situation, call, finer=_FINER**finer))
        past = sampler.past if sampler.lacks_starts else None
        if past is None or not past.may_grow or 2 * _FINER**2 * past.seconds > call.clock.left:
            break
    return answer


def of_paths(values: Floats, paths: Ints | None) -> Floats:
    return values if paths is None else values[paths]
