"""`mpsepi infer`."""

from pathlib import Path
from typing import Any

import pandas as pd

from mpsepi.cli import outputs, transitions
from mpsepi.cli.flags import InferFlags
from mpsepi.cli.job import Job
from mpsepi.cli.terminal import say
from mpsepi.errors import AccuracyWarning, InputError, counted, show
from mpsepi.inference.infer import infer
from mpsepi.inference.posterior import Posterior
from mpsepi.io.results import summaries
from mpsepi.report.evidence import save_comparison, save_sources
from mpsepi.report.findings import PRIOR_TOL, keep_prior, likelihood_text
from mpsepi.report.focus import focus_compartment
from mpsepi.report.infectors import save_infectors
from mpsepi.report.overview import save_overview
from mpsepi.system.overlap import ignoring

_MOST_NODES_RANKED = 3000  # The cost grows with their square.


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
    when, tests = _next_tests(post, flags)
    say(outputs.run_text(post) + "\n" + _evidence_text(post, when, tests))
    filtered, moves = post.filtered, transitions.count(post, job)
    with ignoring(AccuracyWarning):  # `filtered` has given it.
        log_likelihood = post.log_likelihood
    summary: dict[str, Any] = outputs.given(job, job.initial) | {
        "observations": {"file": (flags.observations or path).name, "count": len(seen)},
        "log_likelihood": log_likelihood,
        "log_likelihood_error": post.log_likelihood_error,
        "filtered_error": post.filtered_accuracy.stated(),
        "credible_sources": post.credible_sources() if post.has_sources else None,
        "next_tests_time": when,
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
            summaries.write_ranking(tests, folder / "next_tests.csv")
        summaries.write_summary(summaries.run_summary(post, summary | transitions.write(moves, folder)), folder)
    return post


def _next_tests(post: Posterior, flags: InferFlags) -> tuple[float | None, pd.Series | None]:
    """At the first output time that no observation follows."""
    later = post.times[post.times >= post.observation_times.max() * (1 - 1e-12)]
    if not len(later) or not len(post.state_times) or post.marginals.sizes["node"] > _MOST_NODES_RANKED:
        return None, None
    state = post.filtered_state(later[0])
    return float(later[0]), state.rank_tests(flags.sensitivity, flags.specificity, focus_compartment(post))


def _evidence_text(post: Posterior, when: float | None, tests: pd.Series | None) -> str:
    lines = [f"Log-likelihood of the observations: {likelihood_text(post)}."]
    if post.has_sources:
        size = counted(len(post.credible_sources()), "node")
        lines.append(f"Likeliest sources: {outputs.leading(post.sources)}. The 90% credible set has {size}.")
    if tests is not None:
        lines.append(f"Most informative to test at time {when:g}, in nats: {outputs.leading(tests)}")
    return "\n".join(lines)
