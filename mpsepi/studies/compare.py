"""How far each closure, or any other method, is from an answer whose error is known."""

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
from mpsepi.runs.run import Run
from mpsepi.solvers.closures.integrate import LOOSEST
from mpsepi.solvers.closures.solve import solve_closure
from mpsepi.solvers.evolution import Evolution
from mpsepi.solvers.evolve import run_of
from mpsepi.solvers.table import CLOSURES, EVOLVE, WITH_ERROR, Table
from mpsepi.state.core import is_resolved


@shows_progress
def compare(
    model: Model,
    graph: Any,
    initial: Any,
    times: float | Iterable[float],
    *,
    closures: Iterable[str] = tuple(CLOSURES),
    methods: Iterable[str] = (),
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
        methods: Others with an error, such as "tebd" and "tdvp", each run to `tol`. With some, `closures` may be empty.
        reference: The method that they are held against: any that has an error.
        time_limit: For the whole call. The others may take half of it.

    Returns:
        By `solver`, the method's name with the reference first: `marginals`, `expected_counts`, `error`, `converged`
        and `seconds`. By solver and time, `distance` is the worst gap from the reference in any node's probability. It
        is uncertain by both their `error`s, and `resolved` where it is well above that and 1e-8.
        What is not known is NaN.
    """
    options = WITH_ERROR.checked(Options.among(locals() | {"method": reference}), auto=False, argument="reference")
    checked = [name for name in _listed(methods, "One of the methods", WITH_ERROR) if name != reference]
    if not (names := checked + _listed(closures, "One of the closures", CLOSURES)):
        raise InputError(f"closures is {show(closures)}. List one or more of {', '.join(map(show, CLOSURES))}.")
    clock = Clock(options.time_limit, progress)
    problem = pose(model, graph, initial, times, weight, order)
    for name in names:
        EVOLVE.require(name, Evolution(problem).needs)
    warn_of_inherited_error(problem, options.tol)
    shape = (1 + len(names), len(problem.times), problem.space.n, problem.space.d)
    require_memory(32.0 * np.prod(shape, dtype=float), f"The result at {shape[1]:,} times", "Ask for fewer times.")
    marginals, seconds, spare = np.full(shape, np.nan), np.zeros(shape[0]), clock.left / 2
    errors, converged = np.full(shape[0], np.nan), np.zeros(shape[0], dtype=bool)
    for row, name in [*enumerate(names, 1), (0, reference)]:
        began, own = time.perf_counter(), replace(options, method=name)
        with clock.within((clock.left - spare) / (shape[0] - row) if row else np.inf):
            if name in CLOSURES:
                _fill(marginals[row], problem, own, clock)
            else:
                run = _run_into(marginals[row], problem, own, clock, not row)
                errors[row], converged[row] = run.error or 0.0, run.converged
        seconds[row] = time.perf_counter() - began
    distance = np.abs(marginals - marginals[0]).max(axis=(2, 3))
    doubt = errors[0] + np.nan_to_num(errors[:, None]) + LOOSEST
    variables: dict[str, Any] = {
        "marginals": (("solver", "time", "node", "compartment"), marginals),
        "expected_counts": (("solver", "time", "compartment"), marginals.sum(axis=2)),
        "distance": (("solver", "time"), distance),
        "resolved": (("solver", "time"), is_resolved(distance, doubt)),
        "error": ("solver", errors),
        "converged": ("solver", converged),
        "seconds": ("solver", seconds),
    }
    # A dimension called "method" could not be selected, as `sel` has an argument of that name.
    coordinates = {"solver": [reference, *names], "time": problem.times, **problem.space.coordinates()}
    return xr.Dataset(
        variables,
        coordinates,
        {"reference": reference, "tol": options.tol, "verdict": run.verdict, **run.accuracy.attrs},
    )


def _listed(given: Any, what: str, table: Table) -> list[str]:
    """Asking the table for a name also finds the methods of other packages."""
    listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    known = (name if isinstance(name, str) and name in table else as_choice(name, what, table) for name in listed)
    return list(dict.fromkeys(known))


def _run_into(marginals: Floats, problem: Problem, options: Options, clock: Clock, is_reference: bool) -> Run:
    run = run_of(problem, options, Context(clock), quiet=True, argument="reference" if is_reference else None)
    if run.advice is not None:
        warn(run.advice if is_reference else f"{setting('method', options.method)}: {run.advice}", AccuracyWarning)
    if run.accuracy.error is not None:  # An unchecked result may itself be mean field, and would flatter it.
        marginals[: len(run.times)] = run.marginals.values
    return run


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
