"""The one call behind many runs."""

import contextlib
import os
import time
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any

import xarray as xr

from mpsepi.errors import InputError, as_count, counted, warn
from mpsepi.model.diagram import Model
from mpsepi.progress import Reporter, callback_of, showing
from mpsepi.runs.clock import Progress
from mpsepi.runs.options import Options
from mpsepi.solvers.table import EVOLVE
from mpsepi.sweeps.dataset import as_dataset
from mpsepi.sweeps.grid import Index, build_grid
from mpsepi.sweeps.plan import Plan, make_plan
from mpsepi.sweeps.point import Answer, Failure
from mpsepi.sweeps.store import Store, Unusable
from mpsepi.sweeps.verdict import warn_of_results
from mpsepi.system.overlap import shared
from mpsepi.system.resources import explaining_memory

# Workers that are threads of this process share its warning filters, and may leave them changed.
_keeping_filters = shared(lambda: warnings.catch_warnings())


@explaining_memory()
def sweep(
    model: Model,
    graph: Any = None,
    initial: Any = None,
    times: float | Iterable[float] | None = None,
    *,
    parameters: Mapping[str, Iterable[float]] | None = None,
    sources: Iterable[Hashable] | Mapping[Any, Any] | None = None,
    networks: Iterable[Any] | Mapping[Any, Any] | None = None,
    store: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    workers: int | None = None,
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
) -> xr.Dataset:
    """`evolve` at every combination of networks, sources and rates, on a Dask cluster.

    The arguments that `evolve` has mean the same here, and apply to each point on its own.

    Args:
        initial: A start, or a function that makes one from a network.
        parameters: The values that each of some named rates takes, as in `{"tau": [0.1, 0.2]}`.
        sources: In place of `initial`: nodes, each in turn the only one in I, or a mapping from name to start.
        networks: In place of `graph`: a list, or a mapping from name to network. Their nodes may differ.
        store: A folder that keeps each finished point, so that no later sweep computes it again.
        scheduler: The address of a Dask scheduler, or a client or cluster. By default a local cluster is started.
        workers: The processes of the local cluster. By default, one a core. They share the free memory equally.
        seed: Makes "gillespie" repeatable. Each point derives a seed of its own from this and from its inputs.
        progress: As in `evolve`. A function is called when computing begins and after each point.

    Returns:
        `marginals` and `expected_counts`, and for each point its `error`, `converged`, `seconds`, `advice`, `failed`,
        `failure` and `reused`. The dimensions are "network", "source" and the rates, as far as they are varied, and
        then "time", "node" and "compartment". A failed point is NaN, and a warning says so. If no method was named and
        the MPS was too slow at some point, `method` says which each point took.

    Raises:
        InputError: The input of some point cannot be used, or Dask is absent. Nothing has been computed.
    """
    options = EVOLVE.checked(Options.among(locals()), auto=False)
    callback_of(progress)
    workers = None if workers is None else as_count(workers, "workers")
    if workers is not None and scheduler is not None:
        warn("The number of workers has no effect with a scheduler: it belongs to the local cluster.")
    folder = None if store is None else Store(store)
    varied = {"parameters": parameters, "sources": sources, "networks": networks}
    plan = make_plan(build_grid(model, graph, initial, times, **varied, weight=weight, order=order), options)
    points = {key: index for index, key in plan.keys.items()}
    stored = {} if folder is None else _stored(plan, points, folder)
    results: dict[str, Answer | Failure] = dict(stored)
    if missing := [key for key in points if key not in stored]:
        if folder is not None:
            folder.check_writable()
        with _connected(scheduler, workers, len(missing), options.method) as cluster:
            arriving = cluster.results(missing, lambda key: plan.question(points[key]))
            with contextlib.closing(arriving), _keeping_filters(), showing(progress, "") as shown:
                results |= _collected(arriving, len(missing), folder, callback_of(shown) or (lambda _: None))
    warn_of_results(plan, results)
    return as_dataset(plan, results, stored)


def _connected(scheduler: Any, workers: int | None, points: int, method: str) -> Any:
    try:
        import distributed  # noqa: F401

        from mpsepi.sweeps import cluster
    except ImportError as cause:
        raise InputError(
            f'A sweep needs Dask ({cause}). Install the extra "dask", as in: pip install "mpsepi[dask]"'
        ) from None
    return cluster.connected(scheduler, workers, points, method)


def _stored(plan: Plan, points: Mapping[str, Index], store: Store) -> dict[str, Answer]:
    answers, unusable = {}, []
    for key, index in points.items():
        try:
            answer = store.load(key, plan.shape_at(index))
            if answer is not None and not (plan.options.is_named and answer.stand_in):
                answers[key] = answer
        except Unusable as cause:
            unusable.append(f"{store.path(key)} {cause}")
    if unusable:
        warn(f"Computing {counted(len(unusable), 'stored point')} again: {unusable[0]}.")
    return answers


def _collected(
    arriving: Iterator[tuple[str, Answer | Failure]],
    count: int,
    store: Store | None,
    progress: Callable[[Progress], None],
) -> dict[str, Answer | Failure]:
    """Each answer is stored as it arrives. One that cannot be is still returned."""
    results: dict[str, Answer | Failure] = {}
    began, failed, warned = time.perf_counter(), 0, False
    progress(Progress(f"0 of {counted(count, 'point')}", 0.0, None))
    for key, result in arriving:
        results[key], failed = result, failed + isinstance(result, Failure)
        try:
            if store is not None and isinstance(result, Answer):
                store.save(key, result)
        except OSError as cause:
            if store is not None and not warned:
                warn(f"Not every point can be stored in {store.folder} ({cause.strerror or cause}). The sweep goes on.")
            warned = True
        done = len(results)
        stage = f"{done:,} of {counted(count, 'point')}" + (f", {failed:,} failed" if failed else "")
        progress(Progress(stage, done / count, (time.perf_counter() - began) * (count - done) / done))
    return results
