"""`mpsepi run`."""

from pathlib import Path

from mpsepi.cli import outputs, transitions
from mpsepi.cli.flags import RunFlags
from mpsepi.cli.job import Job
from mpsepi.cli.terminal import say
from mpsepi.errors import InputError, as_count, named, warn
from mpsepi.io.results import summaries
from mpsepi.report.overview import save_overview
from mpsepi.runs.run import Run
from mpsepi.solvers.evolve import evolve


def run_and_write(path: Path, flags: RunFlags) -> Run:
    job = Job(path, flags, "evolve")
    times = job.times()
    job.begin(outputs.FILES["run"])
    transitions.check(job)
    count = None if flags.paths is None else as_count(flags.paths, named("paths"))
    run = evolve(**job.arguments(initial=job.initial, times=times), progress=flags.progress)
    moves = transitions.count(run, job)  # The findings use them.
    say(outputs.run_text(run, job))
    transitions.say_totals(moves)
    with outputs.writing(job.flags.out) as folder:
        outputs.write_run(run, job, folder)
        if count is not None:
            _write_paths(run, count, folder / "paths.csv")
        save_overview(run, folder / "marginals.png")
        summary = outputs.given(job, job.initial) | transitions.write(moves, folder)
        summaries.write_summary(summaries.run_summary(run, summary), folder)
    return run


def _write_paths(run: Run, count: int, path: Path) -> None:
    """A run without paths must not cost the other results."""
    try:
        summaries.write_table(run.paths(count, start=True).fillna(""), path)
    except InputError as problem:
        warn(f"{path.name} is left out. {problem}")
