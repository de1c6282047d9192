"""`mpsepi run`."""

from pathlib import Path

from mpsepi.cli import inputs, outputs
from mpsepi.cli.flags import RunFlags
from mpsepi.cli.terminal import say, showing_progress
from mpsepi.io import results
from mpsepi.io.folder import check_writable
from mpsepi.report.plots import save_overview
from mpsepi.solvers.evolve import evolve
from mpsepi.solvers.run import Run


def run_and_write(path: Path, flags: RunFlags) -> Run:
    model, times = inputs.model_from(flags), inputs.times_from(flags)
    check_writable(flags.out, outputs.FILES["run"], keep=(path, *([flags.checkpoint] if flags.checkpoint else [])))
    graph = inputs.graph_from(path, flags)
    say(inputs.describe(path, graph))
    initial = inputs.initial_from(flags, graph)
    with showing_progress() as progress:
        options = inputs.solver_arguments(flags)
        run = evolve(model, graph, initial, times, progress=progress, checkpoint=flags.checkpoint, **options)
    say(outputs.run_text(run))
    with outputs.writing(flags.out) as folder:
        results.write_marginals(run.marginals, folder / "marginals.csv")
        save_overview(run, folder / "marginals.png")
        results.write_summary(results.run_summary(run, outputs.given(path, graph, model, initial, flags)), folder)
    return run
