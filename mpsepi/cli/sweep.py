"""`mpsepi sweep`."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import networkx as nx
import xarray as xr

from mpsepi.cli import inputs, models, outputs
from mpsepi.cli.flags import SweepFlags
from mpsepi.cli.job import Job
from mpsepi.cli.terminal import say
from mpsepi.errors import InputError, counted, show
from mpsepi.io.networks.parts import labels_of
from mpsepi.io.results import summaries, sweeps
from mpsepi.io.tables.labels import note_other_nodes, plain_label
from mpsepi.sweeps.sweep import sweep

STORE = "points"
_MOST_ROWS = 30


def sweep_and_write(paths: Sequence[Path], flags: SweepFlags) -> bool:
    """Whether no point failed or fell short."""
    parameters = models.varied_rates(flags)
    jobs = [Job(path, flags, "sweep", parameters) for path in paths]
    if len(jobs) > 1 and any(job.scenario for job in jobs):
        raise InputError("A scenario goes alone. For several networks, give it the table [sweep.networks].")
    if len(set(paths)) < len(paths):
        raise InputError(
            f"The network {next(path for path in paths if paths.count(path) > 1)} is given twice. Give it once."
        )
    first, flags, times = jobs[0], jobs[0].flags, jobs[0].times()
    own = first.scenario.tasks.get("sweep", {}) if first.scenario else {}
    parameters = own.get("parameters", {}) | parameters
    if not (parameters or flags.sources is not None or len(paths) > 1 or own.keys() & {"sources", "networks"}):
        raise InputError("Nothing is varied. Give --vary, as in --vary tau=0.1,0.2, --sources, or several networks.")
    for job in jobs:
        job.begin(outputs.FILES["sweep"])
    question: dict[str, Any] = {name: getattr(flags, name) for name in flags.given & {"scheduler", "workers"}}
    if len(jobs) > 1:
        question |= {"graph": None, "networks": {str(job.path): job.network for job in jobs}}
    said = first.scenario and first.scenario.initial
    if flags.sources is not None:
        if flags.sources == "all":
            note_other_nodes([job.graph for job in jobs] + list(map(labels_of, own.get("networks", {}).values())))
        question |= {
            "initial": None,
            "sources": _sources(flags, _listed(flags.sources, first.graph), first.graph, said),
        }
    elif "sources" in own and (inputs.has_start(flags) or "source_in" in flags.given):
        question |= {"initial": None, "sources": _sources(flags, list(map(str, own["sources"])), first.graph, said)}
    elif first.starts_by_flags:
        question |= {"initial": functools.partial(inputs.initial_from, flags, said=said), "sources": None}
    elif "source_in" in flags.given:
        question["initial"] = first.initial
    arguments = first.arguments(times=times, parameters=parameters, store=(store := flags.out / STORE), **question)
    try:
        found = sweep(**arguments, progress=flags.progress)
    except KeyboardInterrupt:
        if store.is_dir():
            say(f"The finished points are in {store}. The same command goes on from them.")
        raise
    say(_text(found))
    given = outputs.given(first, said)
    del given["network"]
    given["model"]["rates"] |= parameters
    if first.starts_by_flags:
        given["initial"] = {name: getattr(flags, name) for name in inputs.START_FLAGS if getattr(flags, name)}
    given["networks"] = {str(job.path): outputs.network_summary(job) for job in jobs}
    with outputs.writing(flags.out) as folder:
        sweeps.write_points(found, folder / "points.csv")
        sweeps.write_counts(found, folder / "counts.csv")
        sweeps.write_marginals(found, folder / "marginals.csv")
        summaries.write_summary(sweeps.sweep_summary(found) | given, folder)
    return not (found.failed | (found.advice != "")).any()


def _listed(sources: str, graph: nx.Graph) -> list[str]:
    written, text = list(map(str, graph)), plain_label(sources)
    names = [text] if text in written else written if text == "all" else inputs.split(text)
    if not names or len(set(names)) < len(names):
        raise InputError(f"--sources is {show(sources)}. List each node once, as in 7,12, or write all.")
    return names


def _sources(flags: SweepFlags, names: list[str], graph: nx.Graph, said: Any) -> dict[Hashable, Any]:
    """Each source joins the rest of the start, and is looked up in each network as that writes its labels."""
    if flags.infected or flags.unknown_source or flags.suspects is not None:
        raise InputError("--sources says who starts infected. Leave out --infected, --unknown-source and --suspects.")
    by_text, rest = {str(node): node for node in graph}, replace(flags, source_in=SweepFlags.source_in)

    def start(name: str) -> Any:
        quoted = '"' + name.replace('"', '""') + '"'
        own = replace(rest, start=(f"{flags.source_in}={quoted}", *flags.start))
        return functools.partial(inputs.initial_from, own, said=said)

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
