"""`mpsepi fit`."""

import inspect
from pathlib import Path
from typing import Any

from mpsepi.cli import inputs, outputs
from mpsepi.cli.flags import FitFlags
from mpsepi.cli.job import Job
from mpsepi.cli.terminal import say
from mpsepi.errors import duration
from mpsepi.inference.fit import fit
from mpsepi.inference.fitting.fitted import Fit
from mpsepi.io.results import summaries
from mpsepi.progress import showing
from mpsepi.report.evidence import save_profiles


def fit_and_write(path: Path, flags: FitFlags) -> Fit:
    job = Job(path, flags, "fit", inputs.split(flags.parameters or ""))
    not_taken = [name for name in inputs.solver_arguments(flags) if name not in inspect.signature(fit).parameters]
    inputs.note_no_effect(flags, "on a fit", "times", "until", *not_taken)
    job.begin(outputs.FILES["fit"])
    flags, seen = job.flags, job.observations
    sizes = list(map(len, seen.values())) if isinstance(seen, dict) else [len(seen or ())]
    question: dict[str, Any] = {
        "parameters": None if flags.parameters is None else inputs.split(flags.parameters),
        "level": flags.level,
    }
    if job.starts_by_flags:
        question["initial"] = job.initial
    arguments = job.arguments(without=not_taken, **question)
    with showing(flags.progress) as progress:
        found = fit(**{"observations": seen} | arguments, progress=progress)
        profiles = {name: found.profile(name) for name in found.estimates} if found.has_maximum else {}
    say(_text(found))
    summary = {
        "converged": found.converged,
        "advice": found.advice,
        **{name: getattr(found, name) for name in ("estimates", "intervals", "level", "tol", "method")},
        **{name: getattr(found, name) for name in ("log_likelihood", "log_likelihood_error", "evaluations", "seconds")},
        **outputs.given(job, job.initial),
        "observations": {"file": (flags.observations or path).name, "count": sum(sizes), "outbreaks": len(sizes)},
    }
    with outputs.writing(flags.out) as folder:
        summaries.write_estimates(found, folder / "estimates.csv")
        if profiles:
            summaries.write_profiles(profiles, folder / "profile.csv")
            save_profiles(found, profiles, folder / "profile.png")
        summaries.write_summary(summary, folder)
    return found


def _text(found: Fit) -> str:
    width = max(map(len, found.estimates))
    lines = [f"{found.verdict} Method {found.method}, {duration(found.seconds)}."]
    for name, rate in found.estimates.items():
        low, high = found.intervals[name]
        lines.append(f"  {name:<{width}}  {rate:<9.4g} {100 * (found.level or 0):g}% interval {low:.4g} to {high:.4g}")
    return "\n".join(lines)
