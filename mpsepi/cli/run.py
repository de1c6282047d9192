"""`mpsepi run`."""

from pathlib import Path

from mpsepi import __version__
from mpsepi.cli import inputs
from mpsepi.cli.flags import Flags
from mpsepi.cli.terminal import say, showing_progress
from mpsepi.errors import duration
from mpsepi.io import results
from mpsepi.report.plots import focus_compartment, save_overview
from mpsepi.solvers.evolve import evolve
from mpsepi.solvers.run import Run

_TABLE, _PLOT = "marginals.csv", "marginals.png"
_MOST_ROWS = 13
_NODES_AT_RISK = 5


def run_and_write(path: Path, flags: Flags) -> Run:
    model, times = inputs.model_from(flags), inputs.times_from(flags)
    results.check_writable(flags.out, (_TABLE, _PLOT, results.SUMMARY), keep=path)
    graph = inputs.graph_from(path, flags)
    say(inputs.describe(path, graph))
    initial, options = inputs.initial_from(flags, graph), inputs.solver_arguments(flags)
    with showing_progress() as progress:
        run = evolve(model, graph, initial, times, progress=progress, **options)
    say(summary_text(run))
    given = {
        "mpsepi": __version__,
        "network": {
            "file": path.name,
            "nodes": len(graph),
            "edges": graph.size(),
            "directed": graph.is_directed(),
            "read_as": graph.graph["description"],
        },
        "model": {
            "reactions": list(map(str, model.reactions)),
            "compartments": model.compartments,
            "rates": model.parameters,
        },
        "initial": initial,
        "options": options,
    }
    with results.replacing(flags.out) as folder:
        results.write_marginals(run, folder / _TABLE)
        save_overview(run, folder / _PLOT)
        results.write_summary(run, given, folder)
    say(f"Wrote {_TABLE}, {_PLOT} and {results.SUMMARY} to {flags.out}.")
    return run


def summary_text(run: Run) -> str:
    counts = run.marginals.sum("node").to_pandas().rename_axis(columns=None).reset_index()
    table = counts.to_string(
        index=False, max_rows=_MOST_ROWS, float_format="{:9.3f}".format, formatters={"time": "{:6g}".format}
    )
    focus = focus_compartment(run)
    last = run.marginals.isel(time=-1).sel(compartment=focus).to_series().nlargest(_NODES_AT_RISK)
    return (
        f"{run.verdict} Method {run.method}, {duration(float(run.diagnostics['seconds']))}.\n"
        f"Expected number of nodes:\n{table}\n"
        f"Likeliest in {focus} at time {run.times[-1]:g}: " + ", ".join(f"{node} ({p:.3f})" for node, p in last.items())
    )
