"""The infinite line, at a cost that does not depend on any number of nodes.

A step is a half-step gate on every other edge, a whole one on the edges between, and the half step again. Error
control is that of finite networks, applied to a window of neighbours.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np

from mpsepi.errors import InputError, as_count, as_number, show
from mpsepi.generator.trotter.schedule import step_length
from mpsepi.machine import Floats, Ints
from mpsepi.model.diagram import Model
from mpsepi.progress import Reporter, shows_progress
from mpsepi.runs.checkpoint import Checkpoint
from mpsepi.runs.clock import Clock, ReplayClock
from mpsepi.runs.inputs import Inputs
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem, checked_options, pose_steady, with_watch
from mpsepi.runs.replay import Replay
from mpsepi.runs.run import Run, Solution
from mpsepi.solvers.evolve import run_of
from mpsepi.solvers.tebd.engine import TEBD, Trial
from mpsepi.solvers.tebd.solve import solve_with
from mpsepi.state.base import State
from mpsepi.state.mps.products import overlap
from mpsepi.state.mps.truncation import Metric, Truncation, moment_basis
from mpsepi.state.mps.uniform import Cell

_SMALLEST_WINDOW = 4


@dataclass(frozen=True)
class _Window:
    cell: Cell
    n: int

    def mps(self) -> list[Floats]:
        return self.cell.stretch(self.n)


class LineStepper(TEBD):
    """Its problem is on a ring as long as the window, which has the line's gate on every edge."""

    # Near a critical point correlations reach ever further, and under a higher cap they crowd out all else.
    metric = Metric(weight=0.5, cap=0.01)

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.updates = 2 * (self.n - 1)
        self._kind = self.gates.kinds[(self.gates.sites == (1, 2)).all(axis=1)][0]

    def update_cost(self, max_bond: int) -> float:
        return (1e-4 + 2e-7 * (self.d * max_bond) ** 2) / (self.n - 1)

    def memory(self, max_bond: int, busy: float = 1.0) -> float:
        return 8.0 * (self.d * max_bond) ** 2 * (20 + 4 * self.n + len(self.intervals))

    def load(self, metric: Metric | None) -> None:
        """Nothing here is compiled."""

    def run(self, steps: Ints, limit: Truncation, margin: float, clock: Clock) -> Trial:
        snapshots: Replay[Any] = Replay(lambda: self._windows(steps, limit, margin, ReplayClock()))
        readings, ones, first = [], [np.ones((1, self.d, 1))] * self.n, np.zeros(1, dtype=np.int64)
        for window in self._windows(steps, limit, margin, clock):
            cell, read = window.cell, overlap(window.mps(), ones, first)
            snapshots.append(window, 2 * cell.first.nbytes)
            bonds = np.resize([len(cell.inner), len(cell.weights)], self.n - 1)
            readings.append((read.marginals, read.pairs.ravel(), 1.0, 0.0, bonds, cell.discarded))
        marginals, joints, totals, leaks, bonds, discarded = map(np.array, zip(*readings, strict=True))
        # An update is on every other bond, of those that a front crosses in both directions.
        cone = 1 + float(self.rates.max() * self.problem.times[-1])
        truncated = discarded, cell.saturated, limit.in_probability(cone * cell.dropped)
        return Trial(steps, limit, marginals, joints, totals, leaks, bonds, *truncated, snapshots, True)

    def _windows(self, steps: Ints, limit: Truncation, margin: float, clock: Clock) -> Iterator[_Window]:
        cell, cost = Cell.of_product(self.problem.start.state._marginals()[0]), self.update_cost(limit.max_bond)
        forward, back = (np.kron(matrix, matrix) for matrix in moment_basis(self.d))
        for interval, count in zip(self.intervals, steps.tolist(), strict=True):
            dt = step_length(interval, count)
            half, whole = (forward @ self.gates.exponentials(time)[self._kind] @ back for time in (dt / 2, dt))
            half[0] = whole[0] = np.eye(self.d**2)[0]  # What columns that sum to 1 come to, less the rounding.
            for step in range(count):
                clock.check()
                cell = cell.updated(whole if step else half, limit, margin).shifted()
                cell = cell.updated(whole, limit, margin).shifted()
                clock.advance(cost)
            cell = cell.updated(half, limit, margin) if count else cell
            yield _Window(cell, self.n)


@shows_progress
def evolve_line(
    model: Model,
    initial: Mapping[str, float],
    times: Any,
    *,
    window: int = 16,
    weights: tuple[float, float] = (1.0, 1.0),
    tol: float = 1e-3,
    max_bond: int | None = None,
    time_limit: float | None = None,
    dt: float | None = None,
    progress: Reporter = None,
    watch: Mapping[str, Callable[[State], Any]] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
) -> Run:
    """As `evolve`, on the infinite line. The Run and its States are of the neighbours 0, 1, … in any `window` of it.

    Args:
        initial: Each node's independent chances, such as `{"I": 0.1}`.
        weights: Of a node's action on its right neighbour, and on its left.
    """
    options = checked_options(Options("mps", tol, max_bond, time_limit, dt))
    clock, n = Clock(options.time_limit, progress), as_count(window, "window", least=_SMALLEST_WINDOW)
    if not isinstance(initial, Mapping):
        raise InputError(f'initial is {show(initial)}. On the infinite line, give chances for all, as in {{"I": 0.1}}.')
    chances = {
        name: as_number(chance, f"On the infinite line, the chance of {name}") for name, chance in initial.items()
    }
    if isinstance(model, Model) and (
        varied := [name for name, rate in model.parameters.items() if isinstance(rate, dict)]
    ):
        raise InputError(f"The rate {varied[0]} differs between nodes. On the infinite line, give one number.")
    if not isinstance(weights, tuple | list) or len(weights) != 2:
        raise InputError(f"weights is {show(weights)}. Give two numbers, for rightward and leftward.")
    ring = nx.empty_graph(n, nx.DiGraph)
    for way, weight in zip((1, -1), weights, strict=True):
        ring.add_edges_from(((node, (node + way) % n) for node in range(n)), weight=as_number(weight, "A weight"))
    problem = with_watch(pose_steady(model, ring, chances, times, "weight", range(n)), options, watch, rtol, atol)
    run = run_of(_solve_line, problem, options, clock, False, Checkpoint())
    run._inputs = Inputs(None, f"a window of the infinite line, with the weights {tuple(weights)}", chances)
    return run


def _solve_line(problem: Problem, options: Options, clock: Clock) -> Solution:
    return solve_with(LineStepper(problem), options, clock)
