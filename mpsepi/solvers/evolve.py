"""The one call behind every forward method."""

import functools
import os
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from mpsepi.errors import AccuracyWarning, InputError, warn
from mpsepi.machine import one_blas_thread
from mpsepi.model.diagram import Model
from mpsepi.model.network import as_network
from mpsepi.progress import Reporter, shows_progress
from mpsepi.runs.checkpoint import Checkpoint
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.inputs import Inputs, own_copy
from mpsepi.runs.options import Options
from mpsepi.runs.problem import (
    CLOSURES,
    METHODS,
    Problem,
    checked_method,
    checked_options,
    checked_times,
    claims_error,
    pose_on,
    warn_of_inherited_error,
    with_watch,
)
from mpsepi.runs.run import Run, Solution
from mpsepi.solvers.advice import Advice
from mpsepi.solvers.auto import checked_for_evolve, forward_advice, refuse_if_all_too_costly, weigh
from mpsepi.solvers.control.watch import with_watched
from mpsepi.solvers.exact.solve import solve_exact
from mpsepi.solvers.fallback import rough_solution
from mpsepi.solvers.sampling.gillespie import solve_gillespie
from mpsepi.solvers.tebd.solve import finish, solve_mps
from mpsepi.state.base import State

_SOLVERS = {"mps": solve_mps, "exact": solve_exact, "gillespie": solve_gillespie}


@shows_progress
def evolve(
    model: Model,
    graph: Any,
    initial: Any,
    times: float | Iterable[float],
    *,
    tol: float = 1e-3,
    method: str = "mps",
    weight: str | None = "weight",
    max_bond: int | None = None,
    time_limit: float | None = None,
    dt: float | None = None,
    truncation: str = "covariance",
    order: Iterable[Hashable] | None = None,
    backend: str | None = None,
    runs: int | None = None,
    seed: int | None = None,
    progress: Reporter = None,
    watch: Mapping[str, Callable[[State], Any]] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Run:
    """Every node's probabilities, and the joint distribution, at each of `times` after a start at time 0.

    Args:
        model: A `Model`, or a preset such as `SIR(0.3, 0.1)`.
        graph: A networkx graph, or an adjacency matrix whose entry [i, j] is the weight of the edge i→j.
        initial: `{"I": [nodes]}`, `{"I": 0.1}`, `{"I": {node: probability}}`, `one_of("I")` or a `State`.
        times: The output times. The result has them in ascending order, once each.
        tol: The bound on the absolute error of every node's probability at every output time.
        method: "mps", "exact" (up to 2^24 configurations), "gillespie", or "auto" for the one that is forecast to
            be cheapest. That may be "gillespie", which gives no State; `run.choice` says why. The closures
            "mean-field", "pair" and "homogeneous" give no State and no error estimate, and "auto" never takes one.
        weight: The edge attribute that scales rates, 1 where absent. None ignores weights.
        max_bond: A budget for the bond. Reaching it returns the best result so far, not converged.
        time_limit: A budget in seconds, likewise. Without one the budget is an hour, and a run that is forecast to
            need more is refused.
        dt: With `max_bond`, one plain pass at this step, with no extrapolation and no error estimate.
        truncation: "covariance", or the textbook "svd" for comparison.
        order: The nodes along the MPS. By default an order is chosen from the edges' rates.
        backend: An autoray backend, such as "numpy" or "jax", in place of the compiled sweep. Much slower.
        runs: The number of paths that "gillespie" samples. By default, as many as `tol` needs.
        seed: Makes "gillespie" repeatable.
        progress: By default a bar in a terminal or a notebook. False hides it, and True also writes to a log. A
            function is called up to ten times a second with the `stage`, its `fraction` and the seconds `remaining`.
        watch: Named functions of a State that return a number or an array. They are held to the relative error
            `rtol`, 0.01 by default, or to the absolute error `atol`. Their values are in `run.watched`.
        checkpoint: A file to which work is saved every few seconds. The same call goes on from it, to the same result.

    Raises:
        InputError: The input cannot be used; the message names the value and the remedy.
        DivergenceError: A plain pass blew up. With `tol` alone, that is caught and retried.
    """
    given = Options(method, tol, max_bond, time_limit, dt, truncation, backend, runs, seed)
    options = _checked(given, order, checkpoint)
    clock = Clock(options.time_limit, progress)
    asked, network, initial = checked_times(times), as_network(graph, weight), own_copy(initial)
    problem = pose_on(model, network, initial, asked, order, float(asked[-1]))
    problem = with_watch(problem, options, watch, rtol, atol)
    if claims_error(options):
        warn_of_inherited_error(problem, options.tol)
    saved = Checkpoint.open(checkpoint, problem, options)
    if options.method == "auto":
        run = _solve_by_cheapest(problem, options, clock, saved)
    else:
        run = solve(problem, options, clock, checkpoint=saved)
    run._inputs = Inputs.of(model, graph, network, initial, problem.order)
    return run


def _checked(given: Options, order: Any, checkpoint: Any) -> Options:
    if checked_method(given.method, ("auto", *METHODS, *CLOSURES)) not in CLOSURES:
        return checked_for_evolve(given, order)
    if checkpoint is not None:
        raise InputError(f'method="{given.method}" is a closure, which keeps no checkpoint. Leave the checkpoint out.')
    return checked_options(given, tuple(CLOSURES))


def solve(
    problem: Problem,
    options: Options,
    clock: Clock,
    *,
    quiet: bool = False,
    checkpoint: Checkpoint | None = None,
    argument: str | None = "method",
) -> Run:
    """If `quiet`, the caller passes on the run's `advice`. That names another method if the call has an `argument`."""
    saved = checkpoint or Checkpoint()
    if options.method in CLOSURES:
        return run_of(_solve_closure, problem, options, clock, quiet, saved)
    solver = functools.partial(_SOLVERS[options.method], checkpoint=saved)
    advice = None if argument is None else forward_advice(problem, options.tol, clock, argument)
    return run_of(solver, problem, options, clock, quiet, saved, advice)


def _solve_closure(problem: Problem, options: Options, clock: Clock) -> Solution:
    from mpsepi.solvers.closures.solve import solve_closure  # It loads scipy.integrate, which is slow to import.

    try:
        return solve_closure(problem, options, clock)
    except OutOfTime:
        shortfall = f"The run reached no output time. Its result is a rough mean field, not the closure. {clock.late}"
        return Solution(rough_solution(problem, None).marginals, None, None, shortfall=shortfall)


def _solve_by_cheapest(problem: Problem, options: Options, clock: Clock, checkpoint: Checkpoint) -> Run:
    """A resumed run keeps its method, because timings decide a close choice."""
    controller, choice = None, f"Chose {checkpoint.method}, as the checkpoint had."
    if checkpoint.method is None:
        try:
            with one_blas_thread(), clock.enforced():
                costs = weigh(problem, options, clock, checkpoint)
        except OutOfTime:
            run = solve(problem, replace(options, method="mps"), clock, argument=None)
            run.choice = "Chose mps, as the time limit passed while the methods were weighed."
            return run
        refuse_if_all_too_costly(costs, options)
        checkpoint.method, controller, choice = costs.cheapest, costs.controller, costs.reason
    # The costs have been weighed, so no method is to refuse by a rule of its own.
    options = replace(options, method=checkpoint.method, time_limit=clock.limit)
    if controller is not None and options.method == "mps":
        run = run_of(lambda *_: finish(controller), problem, options, clock, False, checkpoint)
    else:
        run = solve(problem, options, clock, checkpoint=checkpoint)
    run.choice = choice
    return run


def run_of(
    solver: Callable[..., Solution],
    problem: Problem,
    options: Options,
    clock: Clock,
    quiet: bool,
    checkpoint: Checkpoint,
    advice: Advice | None = None,
) -> Run:
    advice = advice or Advice({}, options.tol, clock)
    with one_blas_thread():
        try:
            with advice.on_refusal(options.method), clock.enforced():
                solution = solver(problem, options, clock)
        except OutOfTime:
            solution = rough_solution(problem, clock.late)
        checkpoint.write()
        checkpoint.close()
        solution = advice.added_to(with_watched(problem, solution, clock), options.method)
    if solution.shortfall is not None and not quiet:
        warn(solution.shortfall, AccuracyWarning)
    return Run(problem, options, solution, clock.elapsed)
