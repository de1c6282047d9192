"""The one call behind every forward method."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from mpsepi.errors import AccuracyWarning, warn
from mpsepi.model.diagram import Model
from mpsepi.model.network import as_network
from mpsepi.progress import Reporter, shows_progress
from mpsepi.runs.checkpoint import Checkpoint
from mpsepi.runs.clock import Clock
from mpsepi.runs.inputs import Inputs, own_copy
from mpsepi.runs.method import Context, Feature
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem, checked_times, pose_on, warn_of_inherited_error, with_watch
from mpsepi.runs.run import Run
from mpsepi.solvers.components.solve import solve
from mpsepi.solvers.evolution import Evolution
from mpsepi.solvers.later_mps import as_start, offer_mps
from mpsepi.solvers.table import EVOLVE, Table
from mpsepi.state.base import State
from mpsepi.system.dask import checked_workers


@shows_progress
def evolve(
    model: Model,
    graph: Any,
    initial: Any,
    times: float | Iterable[float],
    *,
    tol: float = 1e-3,
    method: str | None = None,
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
    workers: int | None = None,
    scheduler: Any = None,
) -> Run:
    """Every node's probabilities, and the joint distribution, at each of `times` after a start at time 0.

    Args:
        model: A `Model`, or a preset such as `SIR(0.3, 0.1)`.
        graph: A networkx graph, or an adjacency matrix whose entry [i, j] is the weight of the edge i→j.
        initial: `{"I": [nodes]}`, `{"I": 0.1}`, `{"I": {node: probability}}`, `{node: "I"}`, `one_of("I")`, a `State`,
            or a quimb MPS of probabilities with its sites in the order of `list(graph)` or of `order`.
        times: The output times. The result has them in ascending order, once each.
        tol: The bound on the absolute error of every node's probability at every output time.
        method: "mps", or one of its engines "tebd" and "tdvp"; "tree"; "exact" (up to 2^24 configurations in each
            component); "gillespie"; or "auto" for the one that is forecast to be cheapest. By default "mps", unless
            that is forecast to take over a minute and another method a tenth as long; `run.choice` then says so. The
            closures "mean-field", "pair" and "homogeneous" give no State and no error estimate, and must be named.
        weight: The edge attribute that scales rates, 1 where absent. None ignores weights.
        max_bond: A budget for the bond dimension. Reaching it returns the best result so far, not converged.
        time_limit: A budget in seconds, likewise. Without one the budget is an hour, and a run that is forecast to
            need more is refused.
        dt: With `max_bond`, one plain trial at this Trotter step, with no extrapolation and no error estimate.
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
        workers: The sampler's threads, by default one a core. A seed gives the same result for any number.
        scheduler: The address of a Dask scheduler, or a client or cluster, on which to sample instead.

    Raises:
        InputError: The input cannot be used; the message names the value and the remedy.
        DivergenceError: A plain trial blew up. With `tol` alone, that is caught and retried.
    """
    options = EVOLVE.checked(Options.among(locals()), order)
    EVOLVE.require(options.method, Feature.NONE if checkpoint is None else Feature.CHECKPOINT)
    may_sample = options.method == "auto" or not options.is_named or EVOLVE[options.method].has(Feature.SAMPLED)
    clock, sharing = Clock(options.time_limit, progress), checked_workers(workers, scheduler, may_sample)
    asked, network, initial = (
        checked_times(times),
        as_network(graph, weight),
        own_copy(as_start(initial, EVOLVE, options, may_sample=order is None)),
    )
    problem = with_watch(pose_on(model, network, initial, asked, order, float(asked[-1])), watch, rtol, atol)
    if EVOLVE.claims_error(options):
        warn_of_inherited_error(problem, options.tol)
    run = run_of(problem, options, Context(clock, Checkpoint.open(checkpoint, problem, options), **sharing))
    run._inputs = Inputs.of(problem, graph, network, initial)
    if not options.is_named and run.method != options.method:
        offer_mps(run, evolve)
    return run


def run_of(
    problem: Problem,
    options: Options,
    context: Context,
    *,
    table: Table = EVOLVE,
    quiet: bool = False,
    argument: str | None = "method",
) -> Run:
    """If `quiet`, the caller passes on the run's `advice`. That names another method if the call has an `argument`."""
    solution, used, choice = solve(table, Evolution(problem), options, context, argument)
    # The costs have been weighed, so a call with the run's settings is not to be refused.
    if choice is not None and used.method != options.method:
        used = replace(used, time_limit=context.clock.limit)
    run = Run(problem.model, problem.space, problem.times, used, solution, context.clock.elapsed)
    run.choice = choice
    if run.advice is not None and not quiet:
        warn(run.advice, AccuracyWarning)
    return run
