"""`mpsepi run`."""

from pathlib import Path

from mpsepi.cli import inputs, models, outputs
from mpsepi.cli.flags import RunFlags
from mpsepi.cli.terminal import say, showing_progress
from mpsepi.io import results
from mpsepi.io.folder import check_writable
from mpsepi.report.plots import save_overview
from mpsepi.solvers.evolve import evolve
from mpsepi.solvers.run import Run


def run_and_write(path: Path, flags: RunFlags) -> Run:
    model, times = models.model_from(flags), inputs.times_from(flags)
    check_writable(flags.out, outputs.FILES["run"], keep=inputs.files_read(flags, path, flags.checkpoint))
    graph = inputs.graph_from(path, flags)
    say(inputs.describe(path, graph))
    model, network = models.on_network(model, flags, graph), inputs.network_of(graph)
    initial = inputs.initial_from(flags, graph)
    with showing_progress() as progress:
        options = inputs.solver_arguments(flags)
        run = evolve(model, network, initial, times, progress=progress, checkpoint=flags.checkpoint, **options)
    say(outputs.run_text(run))
    with outputs.writing(flags.out) as folder:
        results.write_marginals(run.marginals, folder / "marginals.csv")
        save_overview(run, folder / "marginals.png")
        results.write_summary(results.run_summary(run, outputs.given(path, graph, model, initial, flags)), folder)
    return run
