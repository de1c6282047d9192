"""How far each closure is from an answer whose error is known."""

import contextlib
import time
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mpsepi.errors import AccuracyWarning, InputError, as_choice, named, setting, show, warn
from mpsepi.machine import Floats, one_blas_thread, require_memory
from mpsepi.model.diagram import Model
from mpsepi.progress import Reporter, shows_progress
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.method import Context
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem, pose, warn_of_inherited_error
from mpsepi.solvers.closures.integrate import LOOSEST
from mpsepi.solvers.closures.solve import solve_closure
from mpsepi.solvers.evolution import Evolution
from mpsepi.solvers.evolve import run_of
from mpsepi.solvers.table import CLOSURES, EVOLVE, WITH_ERROR
from mpsepi.state.core import is_resolved


@shows_progress
def compare(
    model: Model,
    graph: Any,
    initial: Any,
    times: float | Iterable[float],
    *,
    closures: Iterable[str] = tuple(CLOSURES),
    reference: str = "mps",
    tol: float = 1e-3,
    weight: str | None = "weight",
    max_bond: int | None = None,
    time_limit: float | None = None,
    order: Iterable[Hashable] | None = None,
    runs: int | None = None,
    seed: int | None = None,
    progress: Reporter = None,
) -> xr.Dataset:
    """The closures beside a run to `tol`. The other arguments are those of `evolve`.

    Args:
        closures: Any of "mean-field", "pair" and "homogeneous".
        reference: The method that they are held against: "mps", "exact" or "gillespie".
        time_limit: For the whole call. The closures may take half of it.

    Returns:
        By `solver`, the method's name with the reference first: `marginals`, `expected_counts`, `error`, `converged`
        and `seconds`. By solver and time, `distance` is the worst gap from the reference in any node's probability. It
        is uncertain by the reference's `error`, and `resolved` where it is well above that and 1e-8.
        What is not known is NaN.
    """
    options = WITH_ERROR.checked(Options.among(locals() | {"method": reference}), auto=False, argument="reference")
    names, clock = _checked_closures(closures), Clock(options.time_limit, progress)
    problem = pose(model, graph, initial, times, weight, order)
    for name in names:
        EVOLVE.require(name, Evolution(problem).needs)
    warn_of_inherited_error(problem, options.tol)
    shape = (1 + len(names), len(problem.times), problem.space.n, problem.space.d)
    require_memory(32.0 * np.prod(shape, dtype=float), f"The result at {shape[1]:,} times", "Ask for fewer times.")
    marginals, seconds, spare = np.full(shape, np.nan), np.zeros(shape[0]), clock.left / 2
    for row, name in enumerate(names, 1):
        began = time.perf_counter()
        with clock.within((clock.left - spare) / (shape[0] - row)):
            _fill(marginals[row], problem, replace(options, method=name), clock)
        seconds[row] = time.perf_counter() - began
    began, run = time.perf_counter(), run_of(problem, options, Context(clock), argument="reference")
    seconds[0], error = time.perf_counter() - began, run.error or 0.0
    if run.accuracy.error is not None:  # An unchecked result may itself be mean field, and would flatter it.
        marginals[0, : len(run.times)] = run.marginals.values
    distance, others = np.abs(marginals - marginals[0]).max(axis=(2, 3)), len(names)
    variables: dict[str, Any] = {
        "marginals": (("solver", "time", "node", "compartment"), marginals),
        "expected_counts": (("solver", "time", "compartment"), marginals.sum(axis=2)),
        "distance": (("solver", "time"), distance),
        "resolved": (("solver", "time"), is_resolved(distance, error + LOOSEST)),
        "error": ("solver", [error] + [np.nan] * others),
        "converged": ("solver", [run.converged] + [False] * others),
        "seconds": ("solver", seconds),
    }
    # A dimension called "method" could not be selected, as `sel` has an argument of that name.
    coordinates = {"solver": [reference, *names], "time": problem.times, **problem.space.coordinates()}
    return xr.Dataset(
        variables,
        coordinates,
        {"reference": reference, "tol": options.tol, "verdict": run.verdict, **run.accuracy.attrs},
    )


def _checked_closures(closures: Any) -> list[str]:
    listed = [closures] if isinstance(closures, str) or not isinstance(closures, Iterable) else list(closures)
    if not listed:
        raise InputError(f"closures is {show(closures)}. List one or more of {', '.join(map(show, CLOSURES))}.")
    return list(dict.fromkeys(as_choice(name, "One of the closures", CLOSURES) for name in listed))


def _fill(marginals: Floats, problem: Problem, options: Options, clock: Clock) -> None:
    """The times that the closure reaches."""
    reached = 0
    with one_blas_thread(), contextlib.suppress(OutOfTime):
        found = solve_closure(problem, options, clock).marginals
        marginals[: (reached := len(found))] = found
    if reached < len(problem.times):
        warn(
            f"{setting('method', options.method)} ran out of time, and is NaN from time {problem.times[reached]:g} on. "
            f"Raise {named('time_limit')}.",
            AccuracyWarning,
        )
