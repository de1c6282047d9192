"""`mpsepi infer`."""

from pathlib import Path
from typing import Any

from mpsepi.cli import outputs, transitions
from mpsepi.cli.flags import InferFlags
from mpsepi.cli.job import Job
from mpsepi.cli.terminal import say
from mpsepi.errors import AccuracyWarning, InputError, show
from mpsepi.inference.infer import infer
from mpsepi.inference.posterior import Posterior
from mpsepi.io.results import summaries
from mpsepi.report.evidence import save_comparison, save_sources
from mpsepi.report.focus import focus_compartment
from mpsepi.report.infectors import save_infectors
from mpsepi.report.overview import save_overview
from mpsepi.report.readings import PRIOR_TOL, keep_prior, likelihood_text, next_tests, present_of
from mpsepi.system.overlap import ignoring


def infer_and_write(path: Path, flags: InferFlags) -> Posterior:
    job = Job(path, flags, "infer")
    job.begin(outputs.FILES["infer"])
    flags, seen = job.flags, job.observations
    if isinstance(seen, dict):
        raise InputError(
            f"{flags.observations or path} holds the outbreaks {show(list(seen))}. Choose one with --outbreak."
        )
    transitions.check(job)
    post = infer(
        **job.arguments(initial=job.initial, observations=seen, times=job.times(needed=False)), progress=flags.progress
    )
    keep_prior(post, prior := post.solve_prior(max(post.tol, PRIOR_TOL), flags.progress))
    post._extras["next_test"] = quality = float(flags.sensitivity), float(flags.specificity)
    tests = next_tests(post, focus_compartment(post), *quality)
    moves = transitions.count(post, job)  # The findings use them.
    say(outputs.run_text(post, job))
    transitions.say_totals(moves)
    say(f"Log-likelihood of the observations: {likelihood_text(post)}.")
    filtered = post.filtered
    with ignoring(AccuracyWarning):  # `filtered` has given it.
        log_likelihood = post.log_likelihood
    summary: dict[str, Any] = outputs.given(job, job.initial) | {
        "observations": {"file": (flags.observations or path).name, "count": len(seen)},
        "log_likelihood": log_likelihood,
        "log_likelihood_error": post.log_likelihood_error,
        "filtered_error": post.filtered_accuracy.stated(),
        "credible_sources": post.credible_sources() if post.has_sources else None,
        "next_tests_time": None if tests is None else float(post.times[present_of(post)]),
    }
    with outputs.writing(flags.out) as folder:
        outputs.write_run(post, job, folder)
        summaries.write_marginals(filtered, folder / "filtered.csv")
        save_overview(post, folder / "marginals.png")
        save_comparison(post, prior, folder / "posterior.png")
        if post.has_sources:
            summaries.write_ranking(post.sources, folder / "sources.csv")
            save_sources(post, folder / "sources.png")
        if post._solution.infectors is not None:
            summaries.write_table(post.infectors, folder / "infectors.csv")
            save_infectors(post, folder / "infectors.png")
        if tests is not None:
            summaries.write_ranking(tests.information, folder / "next_tests.csv")
        summaries.write_summary(summaries.run_summary(post, summary | transitions.write(moves, folder)), folder)
    return post
