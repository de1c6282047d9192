"""What the commands' results have in common, on the terminal and in the folder."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from mpsepi import __version__
from mpsepi.cli import inputs
from mpsepi.cli.job import Job
from mpsepi.cli.models import model_summary
from mpsepi.cli.terminal import WARNINGS, say
from mpsepi.errors import InputError, duration, warn
from mpsepi.io.networks.edges import how_read
from mpsepi.io.results import summaries
from mpsepi.io.results.folder import replacing
from mpsepi.machine import Floats
from mpsepi.model.start import OneOf
from mpsepi.progress import Progress, callback_of, showing
from mpsepi.report.focus import watched_text
from mpsepi.report.page import findings_text
from mpsepi.report.readings import is_affordable
from mpsepi.runs.run import Run
from mpsepi.state.base import State

_OF_A_RUN = ("marginals.csv", "marginals.png", "watched.csv", "transitions.csv", "result.nc", "report.html")
_OF_EVIDENCE = (
    "filtered.csv",
    "posterior.png",
    "sources.csv",
    "sources.png",
    "next_tests.csv",
    "infectors.csv",
    "infectors.png",
)
_OF_A_FIT = ("estimates.csv", "profile.csv", "profile.png", "draws.csv", "draws.nc", "draws.png")
_OF_A_DECISION = ("result.nc", summaries.SUMMARY)
FILES = {
    "run": (*_OF_A_RUN, "paths.csv", summaries.SUMMARY),
    "infer": (*_OF_A_RUN, *_OF_EVIDENCE, summaries.SUMMARY),
    "study": ("study.csv", "study.png", "bond_needed.csv", "bond_needed.png", summaries.SUMMARY),
    "sweep": ("points.csv", "counts.csv", "marginals.csv", summaries.SUMMARY),
    "outcome": ("marginals.csv", "result.nc", "final_size.csv", summaries.SUMMARY),
    "plan": ("ranking.csv", "by_budget.csv", "ranking.png", "report.html", *_OF_A_DECISION),
    "compare": ("scenarios.csv", "scenarios.png", "report.html", *_OF_A_DECISION),
    "sensitivities": ("sensitivities.csv", "sensitivities.png", *_OF_A_DECISION),
    "reproduction": ("reproduction.csv", "reproduction.png", *_OF_A_DECISION),
    "fit": (*_OF_A_FIT, "report.html", summaries.SUMMARY),
}
_MOST_ROWS = 13
_LEADING_NODES = 5
_ALL_STATES = 2**28  # Bytes.


def run_text(run: Run, job: Job) -> str:
    """The findings, and then the verdict and the counts. What they are read from is kept for the page."""
    if job.time_unit:
        run._extras["time_unit"] = job.time_unit
    findings = findings_text(run, reads=job.flags.report or job.flags.states != "none")
    counts = run.marginals.sum("node").to_pandas().rename_axis(index=job.time_unit or "time", columns=None)
    formats = {counts.index.name: "{:6g}".format}
    table = counts.reset_index(allow_duplicates=True).to_string(
        index=False, max_rows=_MOST_ROWS, float_format="{:9.3f}".format, formatters=formats
    )
    return (
        f"{findings}\n\n"
        f"{run.verdict} Method {run.method}, {duration(run.seconds)}.{f' {run.choice}' if run.choice else ''}\n"
        f"Expected number of nodes:\n{table}"
    ) + "".join(_watched_text(name, table) for name, table in run.watched.items() if table.ndim == 1)


def _watched_text(name: str, table: xr.DataArray) -> str:
    return f"\n{name} at time {float(table.time[-1]):g}: {watched_text(float(table[-1]), float(table.error[-1]))}"


def write_run(run: Run, job: Job, folder: Path) -> None:
    """The page comes before the saved run, which then holds what was computed for it."""
    summaries.write_marginals(run.marginals, folder / "marginals.csv")
    if run.watched:
        summaries.write_watched(run.watched, folder / "watched.csv")
    run._extras["warnings"] = [message for message in WARNINGS if message != run.advice]
    run._extras["title"] = job.flags.title or f"{job.flags.model or 'An epidemic'} on {job.path.name}"
    states = _states(run, job.flags.states)
    with showing(job.flags.progress) as progress:
        report = callback_of(progress) or (lambda _: None)
        if job.flags.report:
            report(Progress("writing the report", 0.0, None))
            _unless_too_large(lambda: run.report(folder / "report.html"), "report.html is left out")
        report(Progress("saving the run", 0.5, None))
        few = run._state_sizes().sum() > _ALL_STATES
        run.diagnostics = run._diagnostics_of([run._index(time) for time in (states if few else run.times)])
        if not _unless_too_large(lambda: run.save(folder / "result.nc", states=states), "result.nc holds no states"):
            run.save(folder / "result.nc", states=False)


def _states(run: Run, choice: str) -> Floats:
    """The times of those to save."""
    sizes = run._state_sizes()
    if choice == "auto" and len(run.state_times) and sizes.sum() > _ALL_STATES:
        choice = "last" if is_affordable(sizes[-1]) else "none"
        held = "only the last" if choice == "last" else "none"
        say(f"The states take about {sizes.sum() / 2**30:.2g} GiB, so result.nc holds {held}. --states all saves them.")
    return run.state_times[{"last": slice(-1, None), "none": slice(0)}.get(choice, slice(None))]


def _unless_too_large(write: Callable[[], None], loss: str) -> bool:
    """A lack of memory for an extra must not cost the results. A full disk is told of the whole folder."""
    try:
        write()
    except (InputError, MemoryError) as problem:
        if isinstance(problem.__cause__, OSError):
            raise problem.__cause__ from None
        warn(f"{loss}. {str(problem) or 'Memory ran out.'}")
        return False
    return True


def leading(values: pd.Series) -> str:
    return ", ".join(f"{node} ({value:z.3f})" for node, value in values.nlargest(_LEADING_NODES).items())


def network_summary(job: Job) -> dict[str, Any]:
    graph = job.graph
    read_as = " ".join(job.scenario.notes) if job.scenario else how_read(job.network)
    return {
        "file": job.path.name,
        "nodes": len(graph),
        "edges": graph.size(),
        "directed": graph.is_directed(),
        "read_as": read_as,
    }


def given(job: Job, initial: Any) -> dict[str, Any]:
    """The inputs, for the summary."""
    start = {"one_of": asdict(initial)} if isinstance(initial, OneOf) else initial
    return {
        "mpsepi": __version__,
        "network": network_summary(job),
        "model": model_summary(job.model),
        "initial": {"saved": repr(initial)} if isinstance(initial, State) else start,
        "options": inputs.solver_arguments(job.flags),
        "warnings": list(WARNINGS),
    }


@contextlib.contextmanager
def writing(out: Path) -> Iterator[Path]:
    """Says what was written, and which results in the folder are left over from another command."""
    with replacing(out) as folder:
        yield folder
        written = sorted((file.name for file in folder.iterdir()), key=lambda name: (name == summaries.SUMMARY, name))
    say(f"Wrote {' and '.join(filter(None, (', '.join(written[:-1]), written[-1])))} to {out}.")
    if earlier := sorted({name for names in FILES.values() for name in names if (out / name).exists()} - set(written)):
        say(f"Left from an earlier run, and not part of these results: {', '.join(earlier)}.")
