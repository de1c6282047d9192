"""One pass of time-evolving block decimation, at a fixed step and a fixed truncation."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.generator.circuit import plan_trips, step_circuit
from mpsepi.generator.gates import build_gates
from mpsepi.generator.order import choose_order, positions
from mpsepi.machine import Floats, Ints
from mpsepi.solvers.problem import Clock, OutOfTime, Problem
from mpsepi.solvers.replay import STATE_MEMORY, Replay
from mpsepi.state.chain import Chain, Snapshot, full_bond, prepared
from mpsepi.state.sweep import CROWDED, DISCARDED, LOG_SCALE
from mpsepi.state.update import Metric, Truncation

_PAIR_ENTRIES = 2**21  # Pair probabilities that one pass records.
_MOST_ANCHORS = 32
_SECONDS_A_CALL = 0.2  # Between two looks at the clock, and at Ctrl-C.
_UPDATES_A_BACKEND_CALL = 64


@dataclass(frozen=True)
class Pass:
    """Arrays run over the output times. `crowded` says that the bond limit, not only the cutoff, discarded something."""

    steps: Ints
    limit: Truncation
    marginals: Floats
    pairs: Floats
    totals: Floats
    bonds: Ints
    discarded: Floats
    crowded: bool
    snapshots: Replay[Snapshot]


def update_seconds(d: int, bond: Floats | float) -> Floats:
    """The time of one compiled update, fitted on one core of a 2 GHz AMD EPYC."""
    return np.asarray(1e-6 * (1.5 + 0.02 * d**5 + (d * bond) ** 2 * (0.025 + 0.0007 * bond)))


class Stepper:
    """A problem laid out along a chain, ready for any number of passes. It needs two nodes or more."""

    def __init__(self, problem: Problem, backend: str | None = None) -> None:
        self.problem, self.backend = problem, backend
        self.n, self.d = problem.terms.space.n, problem.terms.space.d
        given = problem.start.order if problem.order is None else problem.order
        self.order = choose_order(problem.terms.coupling) if given is None else given
        self.gates = build_gates(problem.terms, self.order)
        self.trips = plan_trips(self.gates, self.n)
        self.updates = 2 * int(self.trips.sizes.sum())
        self.intervals = np.diff(problem.times, prepend=0)
        anchors = min(self.n - 1, _MOST_ANCHORS, max(1, _PAIR_ENTRIES // (len(problem.times) * self.n * self.d**2)))
        self._anchors = ((np.arange(anchors) + 0.5) * (self.n - 1) / anchors).astype(np.int64)
        self._start = functools.cache(functools.partial(prepared, problem.start.train(self.order)))

    @functools.cached_property
    def _circuit(self) -> Ints:
        return step_circuit(self.gates, self.trips)

    def steps_for(self, dt: float) -> Floats:
        """Equal steps of at most `dt` in each interval, so that every output time is met exactly."""
        return np.ceil(self.intervals / dt * (1 - 1e-9)).clip(self.intervals > 0)

    def update_cost(self, max_bond: int) -> float:
        """The expected seconds of one update with every bond full. Progress is counted in steps times this."""
        return float(update_seconds(self.d, min(max_bond, full_bond(self.n, self.d))))

    def memory(self, max_bond: int) -> float:
        """Bytes for the circuit, the working copy and the snapshots that outlive it."""
        bond = min(max_bond, full_bond(self.n, self.d))
        return 60.0 * self.updates + 8.0 * bond**2 * self.d * (2 * self.n + 5 * self.d) + 2 * STATE_MEMORY

    def load(self, metric: Metric | None) -> None:
        """Call the kernels once with nothing to do, so that they are compiled."""
        chain = Chain(self._start(metric)[0], Truncation(1, 0.0, metric), self.backend)
        chain.apply(np.zeros((0, 4), dtype=np.int32), np.eye(self.d**2)[None])
        chain.read(self._anchors[:0])

    def run(self, steps: Ints, limit: Truncation, margin: float, clock: Clock) -> Pass:
        """Raises DivergenceError once a probability leaves [−margin, 1 + margin]. Out of time, it stops short."""
        site_of = positions(self.order)
        snapshots = Replay(lambda: (chain.snapshot() for chain in self._chains(steps, limit, margin, Clock(np.inf, None))))
        readings, tally = [], np.zeros(3)
        with contextlib.suppress(OutOfTime):
            for chain in self._chains(steps, limit, margin, clock):
                marginals, pairs, total = chain.read(self._anchors)
                if not marginals.min() >= -margin:
                    raise DivergenceError(f"a probability came out as {marginals.min():.3g}")
                snapshot, tally = chain.snapshot(), chain.tally
                snapshots.append(snapshot, snapshot.store.nbytes)
                readings.append((marginals[site_of], pairs, total, chain.bonds, tally[DISCARDED]))
        if not readings:
            raise OutOfTime
        marginals, pairs, totals, bonds, discarded = map(np.array, zip(*readings, strict=True))
        return Pass(steps, limit, marginals, pairs, totals, bonds, discarded, bool(tally[CROWDED]), snapshots)

    def _chains(self, steps: Ints, limit: Truncation, margin: float, clock: Clock) -> Iterator[Chain]:
        """One chain, yielded at each output time."""
        start, log_scale = self._start(limit.metric)
        chain = Chain(start, limit, self.backend)
        chain.tally[LOG_SCALE] = log_scale
        seconds = self.update_cost(limit.max_bond)
        stride = max(1, int(_SECONDS_A_CALL / seconds)) if self.backend is None else _UPDATES_A_BACKEND_CALL
        gates_for = functools.lru_cache(1)(lambda dt: chain.in_basis(self.gates.exponentials(dt / 2)))
        for interval, count in zip(self.intervals, steps.tolist(), strict=True):
            for part in _in_parts(self._circuit, count, stride):
                clock.check()
                # Rounded, so that evenly spaced times share their gates.
                if not chain.apply(part, gates_for(float(f"{interval / count:.13e}")), margin):
                    raise DivergenceError("the probabilities left the range from 0 to 1")
                clock.advance(seconds * len(part) / self.updates)
            yield chain


def _in_parts(circuit: Ints, repeats: int, most: int) -> Iterator[Ints]:
    """`circuit` so many times over, in parts of at most `most` updates."""
    together = max(1, min(repeats, min(most, 4096) // len(circuit)))
    block = np.tile(circuit, (together, 1)) if together > 1 else circuit
    for done in range(0, repeats, together):
        length = min(together, repeats - done) * len(circuit)
        for first in range(0, length, most):
            yield block[first : min(first + most, length)]


def pass_diagnostics(run: Pass) -> dict[str, Any]:
    """xarray variables."""
    return {
        "bonds": (("time", "cut"), run.bonds),
        "discarded_weight": ("time", run.discarded),
        "total_probability": ("time", run.totals),
        "steps": ("time", run.steps[: len(run.totals)].cumsum()),
        "max_bond": run.limit.max_bond,
        "cutoff": run.limit.cutoff,
    }
