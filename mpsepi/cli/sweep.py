"""`mpsepi sweep`."""

import contextlib
import functools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import networkx as nx
import xarray as xr

from mpsepi.cli import inputs, models, outputs
from mpsepi.cli.flags import SweepFlags
from mpsepi.cli.terminal import say, showing_progress
from mpsepi.errors import InputError, counted, show
from mpsepi.io import results, sweeps
from mpsepi.io.folder import check_writable
from mpsepi.io.labels import plain_label
from mpsepi.sweeps.sweep import sweep

STORE = "points"
_MOST_ROWS = 30


def sweep_and_write(paths: Sequence[Path], flags: SweepFlags) -> bool:
    """Whether no point failed or fell short."""
    parameters = models.varied_rates(flags)
    model, times = models.model_from(flags, parameters), inputs.times_from(flags)
    if not (parameters or flags.sources is not None or len(paths) > 1):
        raise InputError("Nothing is varied. Give --vary, as in --vary tau=0.1,0.2, --sources, or several networks.")
    check_writable(flags.out, outputs.FILES["sweep"], keep=inputs.files_read(flags, *paths))
    graphs = {}
    for path in paths:
        if str(path) in graphs:
            raise InputError(f"The network {path} is given twice. Give it once.")
        graphs[str(path)] = inputs.graph_from(path, flags)
        say(inputs.describe(path, graphs[str(path)]))
    first = graphs[str(paths[0])]
    model, networks = models.on_network(model, flags, first), {name: inputs.network_of(g) for name, g in graphs.items()}
    question: dict[str, Any] = {"networks": networks} if len(graphs) > 1 else {"graph": inputs.network_of(first)}
    if flags.sources is None:
        question["initial"] = functools.partial(inputs.initial_from, flags)
    else:
        question["sources"] = _sources(flags, first)
    with _telling_what_is_kept(flags.out / STORE), showing_progress(scope="") as progress:
        found = sweep(
            model,
            times=times,
            parameters=parameters,
            store=flags.out / STORE,
            scheduler=flags.scheduler,
            workers=flags.workers,
            progress=progress,
            **question,
            **inputs.solver_arguments(flags),
        )
    say(_text(found))
    given = outputs.given(paths[0], first, model, None, flags)
    del given["network"]
    given["model"]["rates"] |= parameters
    given["initial"] = {name: getattr(flags, name) for name in inputs.START_FLAGS if getattr(flags, name)}
    given["networks"] = {str(path): outputs.network_summary(path, graphs[str(path)]) for path in paths}
    with outputs.writing(flags.out) as folder:
        sweeps.write_points(found, folder / "points.csv")
        sweeps.write_counts(found, folder / "counts.csv")
        sweeps.write_marginals(found, folder / "marginals.csv")
        results.write_summary(sweeps.sweep_summary(found) | given, folder)
    return not (found.failed | (found.advice != "")).any()


@contextlib.contextmanager
def _telling_what_is_kept(store: Path) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        if store.is_dir():
            say(f"The finished points are in {store}. The same command goes on from them.")
        raise


def _sources(flags: SweepFlags, graph: nx.Graph) -> dict[Hashable, Any]:
    """Each source joins the rest of the start, and is looked up in each network as that writes its labels."""
    assert flags.sources is not None
    if flags.infected or flags.unknown_source or flags.suspects is not None:
        raise InputError("--sources says who starts infected. Leave out --infected, --unknown-source and --suspects.")
    by_text, text = {str(node): node for node in graph}, plain_label(flags.sources)
    names = [text] if text in by_text else list(by_text) if text == "all" else inputs.split(text)
    if not names or len(set(names)) < len(names):
        raise InputError(f"--sources is {show(flags.sources)}. List each node once, as in 7,12, or write all.")
    rest = replace(flags, source_in=SweepFlags.source_in)

    def start(name: str) -> Any:
        quoted = '"' + name.replace('"', '""') + '"'
        own = replace(rest, start=(f"{flags.source_in}={quoted}", *flags.start))
        return functools.partial(inputs.initial_from, own)

    return {by_text.get(name, name): start(name) for name in names}


def _text(found: xr.Dataset) -> str:
    compartments = found.indexes["compartment"].tolist()
    focus, last = "I" if "I" in compartments else compartments[-1], found.indexes["time"][-1]
    outcome = xr.where(found.converged, "converged", xr.where(found.error.isnull(), "no estimate", "NOT converged"))
    columns = {
        f"expected in {focus} at {last:g}": found.expected_counts.sel(time=last, compartment=focus),
        "error": found.error,
        "outcome": xr.where(found.failed, "FAILED", outcome),
    }
    table = sweeps.point_labels(found)
    for name, column in columns.items():
        table.insert(len(table.columns), name, column.values.ravel(), allow_duplicates=True)
    formats = dict(zip(columns, ("{:.3f}".format, "{:.1e}".format), strict=False))
    converged, failed, reused = (int(found[name].sum()) for name in ("converged", "failed", "reused"))
    return (
        f"{counted(len(table), 'point')}: {converged:,} converged, {failed:,} failed; {reused:,} reused from earlier.\n"
        + table.to_string(index=False, max_rows=_MOST_ROWS, formatters=formats)
    )
