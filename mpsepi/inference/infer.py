"""The one call behind every method with evidence."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mpsepi.errors import AccuracyWarning, warn
from mpsepi.inference.advice import evidence_advice
from mpsepi.inference.feasibility.possible import refuse_impossible
from mpsepi.inference.methods.exact import infer_exactly
from mpsepi.inference.methods.fallback import UNDERFLOW, rough_inference
from mpsepi.inference.methods.message import Unresolved
from mpsepi.inference.methods.mps import infer_by_mps
from mpsepi.inference.methods.rejection import infer_by_rejection
from mpsepi.inference.posterior import Inference, Posterior
from mpsepi.machine import one_blas_thread
from mpsepi.model.diagram import Model
from mpsepi.model.factors import as_list
from mpsepi.model.network import as_network
from mpsepi.progress import Reporter, shows_progress
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.inputs import Inputs, own_copy, own_observation
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem, checked_times, warn_of_inherited_error, with_watch
from mpsepi.runs.run import NO_ESTIMATE
from mpsepi.runs.timeline import Timeline, build_timeline, pose_with
from mpsepi.solvers.auto import checked_auto
from mpsepi.solvers.exact.solve import exact_fits, refuse_if_not_exact
from mpsepi.state.base import State

_AUTO_EXACT = 10.0  # Seconds.


@shows_progress
def infer(
    model: Model,
    graph: Any,
    initial: Any,
    observations: Iterable[Any],
    times: float | Iterable[float] | None = None,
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
) -> Posterior:
    """Every node's probabilities, and the joint distribution, given observations at any times.

    The other arguments are those of `evolve`. `tol` bounds the error of the posterior itself, and "gillespie" is
    rejection sampling. Evidence too rare for an MPS in double precision goes to "exact" if the network is small enough.

    Args:
        initial: The start at time 0, before any evidence. With `one_of("I")` the result ranks the sources.
        observations: In any order: `(time, node, "I")`, `(time, node, ["S", "R"])`, `(time, node, {"I": 0.9, "S":
            0.1})` for a likelihood, `(time, {node: ...})` for several nodes, `Test`, `PooledTest` and `Count`.
        times: The output times, before, between or after the observations. By default, 0 and those of the observations.

    Raises:
        InputError: The input cannot be used, or the evidence is impossible. The message names the observation.
    """
    options = checked_auto(Options(method, tol, max_bond, time_limit, dt, truncation, backend, runs, seed), order)
    clock = Clock(options.time_limit, progress)
    asked = checked_times(0.0 if times is None else times)
    network, initial, seen = (
        as_network(graph, weight),
        own_copy(initial),
        list(map(own_observation, as_list(observations))),
    )
    problem, factors = pose_with(seen, model, network, initial, asked, order)
    d = problem.terms.space.d
    if times is None:
        problem = replace(problem, times=build_timeline(factors, problem.times, d).times)
    problem = with_watch(problem, options, watch, rtol, atol)
    outputs = problem.times if problem.start.source is None else np.union1d(problem.times, 0.0)
    timeline = build_timeline(factors, outputs, d)
    with one_blas_thread():
        refuse_impossible(problem, timeline, clock)
        advice = evidence_advice(problem, timeline, options.tol, clock)
        with advice.on_refusal(options.method):
            inference, options = _solve(problem, timeline, options, clock)
        inference = replace(inference, solution=advice.added_to(inference.solution, options.method))
        inference = _within_range(inference, options.tol)
        warn_of_inherited_error(problem, options.tol, inference.log_likelihood - timeline.log_scale)
        if inference.solution.shortfall is not None:
            refuse_impossible(problem, timeline, clock, thorough=True)
        posterior = Posterior(problem, options, inference, timeline.times[np.diff(timeline.starts) > 0], clock)
    posterior._inputs = Inputs.of(model, graph, network, initial, problem.order, seen)
    if posterior.advice is not None:
        warn(posterior.advice, AccuracyWarning)
    return posterior


def _within_range(inference: Inference, tol: float) -> Inference:
    """A start that truncation has left slightly negative can give a posterior that is far from any distribution."""
    solution = inference.solution
    below = -float(min(solution.marginals.min(), inference.filtered.min()))
    if solution.error is None or below <= max(solution.error, tol):
        return inference
    shortfall = (
        f"The run did not converge: a probability came out as {-below:.2g}. The evidence is impossible, or rarer than "
        "the initial State resolves. Start from that State's own start."
    )
    return replace(inference, solution=replace(solution, error=NO_ESTIMATE, shortfall=shortfall), log_error=np.inf)


def _solve(problem: Problem, timeline: Timeline, options: Options, clock: Clock) -> tuple[Inference, Options]:
    """With the options that gave the answer."""
    if options.method == "auto":  # Rejection is never chosen: its cost is unknown until the likelihood is.
        small = exact_fits(problem, np.tile(timeline.intervals, 2), _AUTO_EXACT)
        options = replace(options, method="exact" if small else "mps")
    try:
        if options.method == "gillespie":
            return infer_by_rejection(problem, timeline, options, clock), options
        if options.method == "mps" and problem.terms.space.n > 1:
            with clock.enforced():
                inference, gave_up = infer_by_mps(problem, timeline, options, clock)
            if not (gave_up and exact_fits(problem, np.tile(timeline.intervals, 2), clock.left)):
                return inference, options
        options = replace(options, method="exact")
        refuse_if_not_exact(problem, np.tile(timeline.intervals, 2), options)
        return infer_exactly(problem, timeline, options, clock), options
    except OutOfTime:
        return rough_inference(problem, timeline, clock.late), options
    except Unresolved as cause:
        return rough_inference(problem, timeline, UNDERFLOW.format(cause.place)), options
