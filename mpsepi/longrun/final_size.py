"""The final size of an outbreak. Unless it is sampled, the horizon is lengthened until it is long enough."""

import contextlib
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from mpsepi.accuracy import Accuracy
from mpsepi.errors import AccuracyWarning, InputError, as_probability, warn
from mpsepi.longrun.horizon import MOST_DOUBLINGS, TOO_LONG, Epidemic, first_horizon
from mpsepi.longrun.sampled import sampled_final_size
from mpsepi.machine import Floats
from mpsepi.model.diagram import Model
from mpsepi.model.evidence import Compartments
from mpsepi.progress import Reporter, shows_progress
from mpsepi.runs.method import Feature
from mpsepi.runs.problem import Watch, checked_rtol, pose_steady
from mpsepi.runs.run import Run
from mpsepi.state.base import State
from mpsepi.state.observables.counts import as_reported
from mpsepi.system.deadline import OutOfTime

_NOISE = 1e-13  # Of the expected number of active nodes.
_LATER = 1.25
_SIZES = "the final size"


@shows_progress
def final_size(
    model: Model,
    graph: Any,
    initial: Any,
    *,
    tol: float = 1e-3,
    smallest: float | None = None,
    rtol: float = 1e-2,
    compartment: Compartments | None = None,
    nodes: Iterable[Hashable] | None = None,
    active: Compartments | None = None,
    method: str | None = None,
    weight: str | None = "weight",
    max_bond: int | None = None,
    time_limit: float | None = None,
    runs: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Reporter = None,
) -> xr.DataArray:
    """The distribution of the number of nodes that the outbreak has reached once it is over.

    It is laid out as `State.count_distribution`, with the attributes `converged`, `method` and `time`, the horizon.
    Every entry is within `tol`, and those above `smallest` are within `rtol` of their size. All else is as in `evolve`.

    Args:
        compartment: Where the nodes counted end up: by default, anywhere but in the starting compartment.
        nodes: Count only these.
        active: The compartments that keep the outbreak going: by default, those that infect or may come to.
    """
    problem = pose_steady(model, graph, initial, 0, weight, None, stages=True)
    epidemic = Epidemic(problem, locals())
    start, tol = epidemic.problem.start.state, epidemic.options.tol
    mask = epidemic.mask(
        [name for name in model.compartments if name != model.default] if compartment is None else compartment
    )
    for term in epidemic.problem.terms.all:
        if (mask[list(term.before)] > mask[list(term.after)]).any() and compartment is None:
            raise InputError(
                f'By "{term.reaction}" a node can come back, so the end does not show who was reached. For such a '
                "model, use extinction_time or quasi_stationary."
            )
        if epidemic.inactive[list(term.before)].all() and (mask[list(term.before)] != mask[list(term.after)]).any():
            raise InputError(f'By "{term.reaction}" the count changes after the outbreak is over. Use evolve.')
    numbers = start._numbers(nodes)
    spared = float((start.storage.marginals()[numbers] @ (mask * epidemic.inactive)).sum())
    if spared > 0 and compartment is None and not isinstance(initial, State):
        warn(
            f"The final size includes those who start out immune, {spared:.3g} on average. To leave them out, list "
            "the others as nodes. To count them, name the compartment."
        )

    def sizes(state: State) -> Floats:
        return state.storage.counts(numbers, mask)

    rtol = checked_rtol(rtol)
    floor = tol if smallest is None else min(tol, rtol * max(as_probability(smallest, "smallest"), 1e-100))
    relative = 0.0 if smallest is None else rtol / 3
    watch = Watch({_SIZES: sizes}, relative, floor / 3, most=tol / 3, negligible=smallest or 0.0)

    def attempt() -> tuple[xr.DataArray, bool]:
        if epidemic.method.has(Feature.SAMPLED):
            found = sampled_final_size(epidemic, numbers, mask, watch)
        else:
            found = _at_a_late_time(epidemic, watch, len(numbers), floor)
        return found, found.converged

    result = epidemic.answer(attempt, may_sample=smallest is None)
    if not result.converged:
        warn(result.accuracy_advice, AccuracyWarning)
    return result.assign_attrs(method=epidemic.method.name)


def _at_a_late_time(epidemic: Epidemic, watch: Watch, most: int, floor: float) -> xr.DataArray:
    horizon = first_horizon(epidemic, max(floor / 10, _NOISE / 3))
    values, errors = np.full((2, most + 1), [[np.nan], [np.inf]])
    left: Floats | float = np.inf
    for _ in range(MOST_DOUBLINGS):
        run = epidemic.run([horizon, _LATER * horizon], watch)
        if (
            run._solution.watched[_SIZES][-1].notnull().all()
        ):  # Or else the time has run out, and the last answer stands.
            (values, errors, left), horizon = _at_horizon(epidemic, run), run.times[-1]
        if not run.converged or (left <= watch.allowed(values, 0.0)).all():
            break
    errors = errors + left
    result = as_reported(values, errors, floor / 3, "count", range(len(values)), "probability")
    converged = bool((errors <= 3 * watch.allowed(values, 0.0)).all())
    advice = None if converged else f"The final size is not within its tolerance. {run.advice or TOO_LONG}"
    accuracy = Accuracy.from_stated("estimated", float(result.error.max()), advice)
    return result.assign_attrs(converged=converged, time=float(horizon), **accuracy.attrs)


def _at_horizon(epidemic: Epidemic, run: Run) -> tuple[Floats, Floats, Floats | float]:
    """The chance of each size, its error, and what the time after the run may still change."""
    table, left = run._solution.watched[_SIZES], np.inf
    with contextlib.suppress(OutOfTime), epidemic.clock.finishing():
        left = float(np.abs(run.state(run.times[-1])._estimate(epidemic.still_active)).sum())
    # Rounding hides how much less it is, but the last stretch of time changed more than the rest.
    if left < _NOISE and len(table) > 1:
        left = np.minimum(left, np.abs(table.values[-1] - table.values[0]))
    return table.values[-1], table.error.values[-1], left
