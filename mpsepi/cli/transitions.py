"""--transitions, for `mpsepi run` and `mpsepi infer`."""

from pathlib import Path
from typing import Any

import xarray as xr

from mpsepi.cli.job import Job
from mpsepi.cli.terminal import say
from mpsepi.errors import InputError, InputWarning, warn
from mpsepi.io.results.summaries import write_transitions
from mpsepi.model.moves import checked_move
from mpsepi.report.focus import error_text
from mpsepi.runs.run import Run
from mpsepi.system.overlap import ignoring

FILE = "transitions.csv"


def check(job: Job) -> None:
    """Before a long run."""
    for move in job.flags.transitions:
        model = job.model
        with ignoring(InputWarning):  # Counting gives it.
            checked_move(model, move)


def count(run: Run, job: Job) -> dict[str, xr.DataArray]:
    """One that cannot be counted must not cost the other results."""
    tables = {}
    for move in job.flags.transitions:
        try:
            table = run.transitions(move, progress=job.flags.progress)
        except InputError as problem:
            warn(f"{FILE} lacks {move}. {problem}")
            continue
        tables[table.transition] = table
    return tables


def say_totals(tables: dict[str, xr.DataArray]) -> None:
    for name, table in tables.items():
        total = f"{float(table[-1].sum()):.3f}, {error_text(float(table.error[-1].sum()))}"
        say(f"Expected transitions {name} by time {float(table.time[-1]):g}: {total}.")


def write(tables: dict[str, xr.DataArray], folder: Path) -> dict[str, Any]:
    """Gives their part of the summary."""
    if not tables:
        return {}
    write_transitions(tables, folder / FILE)
    totals = {
        name: {"expected": table.values.sum(axis=1).tolist(), "error": table.error.values.sum(axis=1).tolist()}
        for name, table in tables.items()
    }
    return {"transitions": totals}
