"""What the commands' results have in common, on the terminal and in the folder."""

import contextlib
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import networkx as nx
import pandas as pd

from mpsepi import __version__
from mpsepi.cli import inputs
from mpsepi.cli.flags import Flags
from mpsepi.cli.models import model_summary
from mpsepi.cli.terminal import say
from mpsepi.errors import duration
from mpsepi.io import results
from mpsepi.io.folder import replacing
from mpsepi.model.diagram import Model
from mpsepi.model.start import OneOf
from mpsepi.report.plots import focus_compartment
from mpsepi.solvers.run import Run

_OF_A_RUN = ("marginals.csv", "marginals.png")
_OF_EVIDENCE = ("filtered.csv", "posterior.png", "sources.csv", "sources.png", "next_tests.csv")
FILES = {
    "run": (*_OF_A_RUN, results.SUMMARY),
    "infer": (*_OF_A_RUN, *_OF_EVIDENCE, results.SUMMARY),
    "study": ("study.csv", "study.png", "bond_needed.csv", "bond_needed.png", results.SUMMARY),
    "sweep": ("points.csv", "counts.csv", "marginals.csv", results.SUMMARY),
    "fit": ("estimates.csv", "profile.csv", "profile.png", results.SUMMARY),
}
_MOST_ROWS = 13
_LEADING_NODES = 5


def run_text(run: Run) -> str:
    counts = run.marginals.sum("node").to_pandas().rename_axis(columns=None).reset_index()
    table = counts.to_string(
        index=False, max_rows=_MOST_ROWS, float_format="{:9.3f}".format, formatters={"time": "{:6g}".format}
    )
    focus = focus_compartment(run)
    last = run.marginals.isel(time=-1).sel(compartment=focus).to_series()
    return (
        f"{run.verdict} Method {run.method}, {duration(run.seconds)}.{f' {run.choice}' if run.choice else ''}\n"
        f"Expected number of nodes:\n{table}\n"
        f"Likeliest in {focus} at time {run.times[-1]:g}: {leading(last)}"
    )


def leading(values: pd.Series) -> str:
    return ", ".join(f"{node} ({value:z.3f})" for node, value in values.nlargest(_LEADING_NODES).items())


def network_summary(path: Path, graph: nx.Graph) -> dict[str, Any]:
    return {
        "file": path.name,
        "nodes": len(graph),
        "edges": graph.size(),
        "directed": graph.is_directed(),
        "read_as": graph.graph["description"],
    }


def given(path: Path, graph: nx.Graph, model: Model, initial: Any, flags: Flags) -> dict[str, Any]:
    """The inputs, for the summary."""
    return {
        "mpsepi": __version__,
        "network": network_summary(path, graph),
        "model": model_summary(model),
        "initial": {"one_of": asdict(initial)} if isinstance(initial, OneOf) else initial,
        "options": inputs.solver_arguments(flags),
    }


@contextlib.contextmanager
def writing(out: Path) -> Iterator[Path]:
    """Says what was written, and which results in the folder are left over from another command."""
    with replacing(out) as folder:
        yield folder
        written = sorted((file.name for file in folder.iterdir()), key=lambda name: (name == results.SUMMARY, name))
    say(f"Wrote {', '.join(written[:-1])} and {written[-1]} to {out}.")
    if earlier := sorted({name for names in FILES.values() for name in names if (out / name).exists()} - set(written)):
        say(f"Left from an earlier run, and not part of these results: {', '.join(earlier)}.")
