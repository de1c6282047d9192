"""The call for the infinite line."""

from collections.abc import Callable, Mapping
from typing import Any

import networkx as nx

from mpsepi.errors import InputError, as_count, as_number, show
from mpsepi.model.diagram import Model
from mpsepi.progress import Reporter, shows_progress
from mpsepi.runs.clock import Clock
from mpsepi.runs.inputs import Inputs
from mpsepi.runs.method import Context
from mpsepi.runs.options import Options
from mpsepi.runs.problem import pose_steady, with_watch
from mpsepi.runs.run import Run
from mpsepi.solvers.evolve import run_of
from mpsepi.solvers.table import LINE
from mpsepi.state.base import State

_SMALLEST_WINDOW = 4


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
    options = LINE.checked(Options.among(locals()))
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
    problem = with_watch(pose_steady(model, ring, chances, times, "weight", range(n)), watch, rtol, atol)
    run = run_of(problem, options, Context(clock), table=LINE)
    run._inputs = Inputs(None, f"a window of the infinite line, with the weights {tuple(weights)}", chances)
    return run
