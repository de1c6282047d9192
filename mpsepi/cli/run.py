"""`mpsepi run`."""

from pathlib import Path

from mpsepi.cli import outputs, transitions
from mpsepi.cli.flags import RunFlags
from mpsepi.cli.job import Job
from mpsepi.cli.terminal import say
from mpsepi.io.results import summaries
from mpsepi.report.overview import save_overview
from mpsepi.runs.run import Run
from mpsepi.solvers.evolve import evolve


def run_and_write(path: Path, flags: RunFlags) -> Run:
    job = Job(path, flags, "evolve")
    times = job.times()
    job.begin(outputs.FILES["run"])
    transitions.check(job)
    run = evolve(**job.arguments(initial=job.initial, times=times), progress=flags.progress)
    say(outputs.run_text(run))
    moves = transitions.count(run, job)
    with outputs.writing(job.flags.out) as folder:
        outputs.write_run(run, job, folder)
        save_overview(run, folder / "marginals.png")
        summary = outputs.given(job, job.initial) | transitions.write(moves, folder)
        summaries.write_summary(summaries.run_summary(run, summary), folder)
    return run
