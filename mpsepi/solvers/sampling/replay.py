"""What is asked of a finished run's paths. Those that it has not kept are drawn again from its seed."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mpsepi.accuracy import Accuracy
from mpsepi.machine import Floats, Ints, require_memory
from mpsepi.runs.clock import Clock, ReplayClock
from mpsepi.runs.transitions import Transitions
from mpsepi.solvers.sampling.error import errors_of_means
from mpsepi.solvers.sampling.paths import Paths
from mpsepi.solvers.sampling.simulation import Request, require_paths_fit
from mpsepi.solvers.sampling.workers import Workers
from mpsepi.state.base import State
from mpsepi.state.sampled import storage
from mpsepi.state.sampled.samples import Packed, packed_shape


class Replay:
    """The first `runs` paths. `kept[output, path]` are the packed configurations of the first few, up to a border.

    `moves` are as in the kernel, or None if they were not counted for all.
    """

    def __init__(self, workers: Workers, times: Floats, runs: int, kept: Ints, moves: Ints | None) -> None:
        self._workers, self._times, self.runs, self._kept, self._moves = workers, times, runs, kept, moves
        self._space, self._recent = workers.simulation.space, dict[int, Ints]()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_recent": {}}

    def state(self, marginals: Floats, accuracy: Accuracy, output: int) -> State:
        held = storage.SampledStorage(_AtOutput(self, output), self._space.n, self._space.d, marginals[output])
        return State(self._space, held, accuracy)

    def configurations(self, output: int, count: int) -> Iterator[Ints]:
        """Packed. What is drawn again is remembered if it fits, and with it the following outputs."""
        yield self._kept[output, :count]
        if (missing := count - (first := self._kept.shape[1])) <= 0:
            return
        if len(recent := self._recent.get(output, self._kept[output, :0])) >= missing:
            yield recent[:missing]
            return
        shape = missing, *packed_shape(self._space.n, self._space.d)
        fit = min(int(storage.MOST_BYTES / math.prod(shape)), len(self._times) - output)
        self._recent, outputs, done = {}, max(fit, 1), 0
        request = Request(np.append(self._times[output : output + outputs], self._times[-1]), count, outputs)
        held = np.empty((fit, *shape), dtype=np.uint8)
        for drawn in self._workers.draw(request, first, count, ReplayClock()):
            for bits in drawn.bits:
                held[:, done : done + bits.shape[1]] = bits[:fit]
                done += bits.shape[1]
                yield bits[0]
        self._recent = dict(enumerate(held, output))

    def paths(self, count: int, start: bool, usual: int | None) -> pd.DataFrame:
        require_memory(8.0 * count * self._space.n, f"A table of {count:,} paths", "Ask for fewer paths.")
        request, parts = Request(np.array([0.0, self._times[-1]]), count, 1, logs=True), []
        for drawn in self._workers.draw(request, 0, count, ReplayClock()):
            parts += drawn.paths
            require_paths_fit(sum(len(part.times) for part in parts))
        paths = Paths.joined(parts)
        return (paths.with_starts(usual) if start else paths).to_dataframe(self._space)

    def transitions(self, before: int, after: int, clock: Clock) -> Transitions:
        if (kind := self._workers.simulation.chain.kinds[before, after]) < 0:
            nothing = np.zeros((len(self._times), self._space.n))
            return Transitions(nothing, nothing, "statistical")
        if self._moves is None:
            clock.begin("counting the moves", self.runs)
            drawn = self._workers.draw(Request(self._times), 0, self.runs, clock)
            self._moves = functools.reduce(np.add, (each.moves for each in drawn))
        means, squares = np.moveaxis(self._moves[:, :, kind].cumsum(axis=0) / self.runs, -1, 0)
        errors = errors_of_means(means, squares, self.runs) * (self._times > 0)[:, None]
        return Transitions(means, errors, "statistical")


@dataclass(frozen=True)
class _AtOutput:
    """`Samples`."""

    replay: Replay
    output: int

    def __len__(self) -> int:
        return self.replay.runs

    def parts(self, count: int) -> Iterator[Packed]:
        return (Packed(bits, self.replay._space.n) for bits in self.replay.configurations(self.output, count))
