"""The paths of a seed: an endless sequence, of which any stretch can be drawn alone, anywhere, and again.

It is cut into *batches*, each with random numbers of its own. Their sizes depend on the number of nodes only, and grow
from one path, so that slow paths can be shared out too.
"""

import bisect
import copy
from dataclasses import dataclass, field

import numpy as np

from mpsepi.machine import Floats, Ints, require_memory
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.problem import Problem
from mpsepi.solvers.sampling.chain import build_chain
from mpsepi.solvers.sampling.paths import PATH, Paths
from mpsepi.solvers.sampling.starts import build_starts, given_starts
from mpsepi.solvers.sampling.walker import Walker, load
from mpsepi.state.sampled.samples import pack
from mpsepi.system.deadline import is_past_deadline

_BATCH_ENTRIES, _LARGEST_BATCH = 2**21, 2**14
_ROW_ENTRIES = 2**20


@dataclass(frozen=True)
class Request:
    """What is wanted of paths. The last of `times` must stay the same for the same paths to come again.

    The paths numbered below `kept` give their configurations at the first `outputs` times. With `logs` they give their
    events too, and the first time must be 0. With `active`, a path ends once no node is in such a stage.
    """

    times: Floats
    kept: float = 0
    outputs: int | None = None
    logs: bool = False
    active: Ints | None = None


@dataclass
class Drawn:
    """What `runs` paths have given. `moves` and `changes` are as in the kernel, and `bits[output, path]` are packed."""

    moves: Ints
    changes: Ints
    runs: int = 0
    bits: list[Ints] = field(default_factory=list)
    ends: list[Floats] = field(default_factory=list)
    paths: list[Paths] = field(default_factory=list)

    def add(self, later: "Drawn") -> "Drawn":
        """In place."""
        for name, part in vars(later).items():
            vars(self)[name] += part
        return self


def own_seed(seed: int | None) -> int:
    return int(np.random.default_rng().integers(2**63)) if seed is None else seed


class Simulation:
    """A batch has `growth` times as many paths as all before it, up to a limit."""

    def __init__(self, problem: Problem, seed: int, growth: float = 1 / 8) -> None:
        self.chain, self.space, self.seed = build_chain(problem, problem.times), problem.space, seed
        starts, n = build_starts(problem.start, self.chain), problem.space.n
        self._storage = problem.start.state.storage if starts is None else None
        self._starts = given_starts(np.zeros((0, n), dtype=np.int16)) if starts is None else starts
        self._largest, self._borders = min(max(1, _BATCH_ENTRIES // n), _LARGEST_BATCH), [0]
        while (size := max(1, int(growth * self._borders[-1]))) < self._largest:
            self._borders.append(self._borders[-1] + size)

    def with_seed(self, seed: int) -> "Simulation":
        (other := copy.copy(self)).seed = seed
        return other

    def load(self) -> None:
        load(self.chain, self.space.n)

    def border_from(self, path: int) -> int:
        """The first path of a batch, at `path` or after it."""
        if path <= (last := self._borders[-1]):
            return self._borders[bisect.bisect_left(self._borders, path)]
        return path + (last - path) % self._largest

    def border_up_to(self, path: int) -> int:
        if path <= (last := self._borders[-1]):
            return self._borders[bisect.bisect_right(self._borders, path) - 1]
        return path - (path - last) % self._largest

    def counts(self, drawn: Drawn) -> Ints:
        """`[output, node, compartment]`."""
        runs, moves, changes = drawn.runs, drawn.moves, drawn.changes.copy()
        changes[0, np.arange(self.space.n), self.chain.parents[self._starts.usual]] += runs
        for kind, (before, after) in enumerate(np.argwhere(self.chain.kinds >= 0)):
            changes[..., before] -= moves[..., kind, 0]
            changes[..., after] += moves[..., kind, 0]
        return np.cumsum(changes, axis=0, out=changes)

    def draw(self, request: Request, first: int, last: int, clock: Clock) -> Drawn:
        """The paths from the border `first` up to `last`, or fewer if the time runs out.

        The open path is then still finished if it can be soon, as dropping it would favour short paths.
        """
        room = max(1, _ROW_ENTRIES // (self.space.n * len(request.times)))
        rows = int(min(room, max(0, min(last, request.kept) - first)))
        walker = Walker(self.chain, self._starts, request.times, rows, active=request.active, logs=request.logs)
        drawn = Drawn(walker.out.moves, walker.out.changes)
        while (begin := first + drawn.runs) < last:
            random = np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=(begin,))))
            size = self.border_from(begin + 1) - begin
            walker.restart(None if self._storage is None else self._storage.sample(size, random))
            while walker.finished < (count := min(size, last - begin)):
                wanted, before = min(rows, request.kept - first - drawn.runs), walker.finished
                aim = min(count, before + int(wanted)) if wanted > 0 else count
                log = _walk(walker, aim, random, clock, begin + before > 0)
                drawn.runs += walker.finished - before
                if wanted > 0 and walker.finished > before:
                    self._keep(request, walker, log, before, drawn)
                if walker.finished < aim:
                    return drawn
        return drawn

    def _keep(
        self, request: Request, walker: Walker, log: list[tuple[Ints, Floats]], before: int, drawn: Drawn
    ) -> None:
        rows, ends = walker.take_rows()
        rows = rows[: request.outputs]
        if len(self.chain.parents) > self.space.d:
            rows = self.chain.parents.astype(np.int16)[rows]
        drawn.bits.append(pack(rows, self.space.d))
        drawn.ends.append(ends)
        if request.logs:
            events, times = map(np.concatenate, zip(*log, strict=True))
            events[:, PATH] -= before
            drawn.paths.append(Paths(rows[0].copy(), events, times))


def _walk(
    walker: Walker, aim: int, random: np.random.Generator, clock: Clock, has_some: bool
) -> list[tuple[Ints, Floats]]:
    """Until `aim` paths are finished or the time has run out. Returns their events, if the walker logs them."""
    log, began, logged = [], walker.finished, 0
    while (before := walker.finished) < aim:
        late = clock.left < 0 and (has_some or before > began)
        if late and not walker.is_within_a_path:
            break
        walker.call(before + 1 if late else aim, random)
        is_stuck = walker.finished == before
        if clock.halted or (is_stuck and (clock.left_to_finish < 0 or (not has_some and is_past_deadline()))):
            raise OutOfTime
        if len(walker.out.log):
            log.append(walker.take_log())
            require_paths_fit(logged := logged + len(log[-1][1]))
    return log


def require_paths_fit(events: int) -> None:
    require_memory(160.0 * events, f"A table of {events:,} events or more", "Ask for fewer paths.")
