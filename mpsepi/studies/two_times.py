"""Correlations between two times."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from mpsepi.accuracy import Accuracy
from mpsepi.errors import InputError, as_number, show
from mpsepi.inference.infer import infer
from mpsepi.inference.methods.table import INFER
from mpsepi.model.diagram import Model
from mpsepi.model.evidence import Compartments
from mpsepi.runs.clock import Clock
from mpsepi.runs.options import Options
from mpsepi.runs.problem import pose
from mpsepi.runs.run import Run
from mpsepi.solvers.evolve import evolve


def two_time_covariance(
    model: Model,
    graph: Any,
    initial: Any,
    event: tuple[float, Hashable, Compartments],
    times: float | Iterable[float],
    *,
    tol: float = 1e-3,
    **options: Any,
) -> xr.DataArray:
    """The covariance of an `event` (time, node, compartment) with every `(time, node, compartment)`, earlier or later.

    It is the event's chance times the change that the event makes, from one run with it and one without. The
    coordinate `error` is within `tol` unless a warning says otherwise. `options` are those of `evolve`.
    """
    if not isinstance(event, tuple | list) or len(event) != 3:
        raise InputError(f'The event is {show(event)}. Give (time, node, compartment), as in (1.0, "ann", "I").')
    checked = INFER.checked(
        Options.among({"method": options.get("method", "mps"), "tol": tol, "time_limit": options.get("time_limit")})
    )
    tol, clock, when = checked.tol, Clock(checked.time_limit, None), as_number(event[0], "The event's time")

    def within(share: float) -> dict[str, Any]:
        """The two runs share the time limit."""
        return options | {"time_limit": checked.time_limit and max(share * clock.left, 1e-9)}

    problem = pose(model, graph, initial, times, options.get("weight", "weight"), None)
    node, mask = problem.terms.space.nodes.number(event[1], "The event"), problem.lumped_start._mask(event[2])
    prior = evolve(model, graph, initial, np.append(problem.times, when), tol=tol / 3, **within(1 / 3))
    if not np.isin([*problem.times, when], prior.times).all():  # The time limit has ended it, as its warning says.
        return _covariance(np.nan * prior.marginals.reindex(time=problem.times), np.inf, prior)
    chance, before = float(prior.marginals.sel(time=when).values[node] @ mask), prior.marginals.sel(time=problem.times)
    error = np.inf if prior.error is None else prior.error
    if chance <= (prior.error or 1e-14):  # No covariance is larger than the chance.
        return _covariance(xr.zeros_like(before), max(chance, 0.0) + error, prior)
    post = infer(model, graph, initial, [tuple(event)], problem.times, tol=min(tol / 3 / chance, 0.1), **within(1))
    error += chance * (error + (np.inf if post.error is None else post.error))
    return _covariance(chance * (post.marginals - before), error, prior, post)


def _covariance(table: xr.DataArray, error: float, *runs: Run) -> xr.DataArray:
    accuracy = Accuracy.of_sum([run.accuracy for run in runs], error)
    return table.assign_coords(error=error).rename("covariance").assign_attrs(accuracy.attrs)
