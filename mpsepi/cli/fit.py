"""`mpsepi fit`."""

import inspect
import re
from pathlib import Path
from typing import Any

from mpsepi.cli import inputs, outputs
from mpsepi.cli.flags import FitFlags
from mpsepi.cli.job import Job
from mpsepi.cli.terminal import WARNINGS, say
from mpsepi.errors import InputError, duration, show
from mpsepi.inference.fit import fit
from mpsepi.inference.fitting.fitted import Fit
from mpsepi.inference.fitting.posterior_fit import PosteriorFit
from mpsepi.io.priors import parse_prior
from mpsepi.io.results import summaries
from mpsepi.io.results.netcdf import write_for_arviz
from mpsepi.progress import showing
from mpsepi.report.pages import fit as page
from mpsepi.report.pages.html import write_page
from mpsepi.report.pages.parts import as_text
from mpsepi.report.rates import save_posteriors, save_profiles

_PRIOR = re.compile(r"([^=\[]+(?:\[.*\])?)\s*=(.*)", re.DOTALL)  # The name may be gamma[age>=65].


def fit_and_write(path: Path, flags: FitFlags) -> Fit:
    priors, parameters = _priors(flags), None if flags.parameters is None else inputs.split(flags.parameters)
    job = Job(path, flags, "fit", [*(parameters or ()), *priors])
    not_taken = [name for name in inputs.solver_arguments(flags) if name not in inspect.signature(fit).parameters]
    inputs.note_no_effect(flags, "on a fit", "times", "until", *not_taken)
    job.begin(outputs.FILES["fit"])
    flags, seen = job.flags, job.observations
    arguments = job.arguments(without=not_taken, **_question(job, parameters, priors))
    with showing(flags.progress) as progress:
        found = fit(**{"observations": seen} | arguments, progress=progress)
        profiles = {name: found.profile(name) for name in found.estimates} if found.has_maximum else {}
    say(_text(found, job))
    with outputs.writing(flags.out) as folder:
        summaries.write_estimates(found, folder / "estimates.csv")
        if profiles:
            summaries.write_profiles(profiles, folder / "profile.csv")
            save_profiles(found, profiles, folder / "profile.png")
        if isinstance(found, PosteriorFit) and page.has_estimates(found):
            summaries.write_draws(found.draws, folder / "draws.csv")
            write_for_arviz(found.draws, folder / "draws.nc")
            save_posteriors(found, folder / "draws.png")
        said = job.scenario.output if job.scenario else {}
        if said.get("report", True):
            made = page.page_of(found, said.get("title"), job.time_unit, profiles, tuple(WARNINGS))
            write_page(made, folder / "report.html")
        summaries.write_summary(_summary(found, job, arguments.get("priors", {})), folder)
    return found


def _priors(flags: FitFlags) -> dict[str, Any]:
    priors = {}
    for text in flags.prior:
        if not (parts := _PRIOR.fullmatch(text)):
            raise InputError(f'--prior is {show(text)}. Write it as in --prior "tau=gamma(2, scale=5)".')
        if (name := parts[1].strip()) in priors:
            raise InputError(f"The prior of {name} is given twice. Give it once.")
        priors[name] = parse_prior(parts[2], f"The prior of {name}")
    return priors


def _question(job: Job, parameters: list[str] | None, priors: dict[str, Any]) -> dict[str, Any]:
    """What the flags say. A prior replaces a scenario's of the same name, and the others stay."""
    question: dict[str, Any] = {} if parameters is None else {"parameters": parameters}
    if priors:
        question["priors"] = (job.scenario.tasks.get("fit", {}).get("priors", {}) if job.scenario else {}) | priors
    if job.scenario is None or "level" in job.flags.given:
        question["level"] = job.flags.level
    return question | ({"initial": job.initial} if job.starts_by_flags else {})


def _text(found: Fit, job: Job) -> str:
    findings = as_text(page.trust_in(found), page.findings_of(found, page.scale_of(found, job.time_unit)))
    return f"{findings}\n\n{found.verdict} Method {found.method}, {duration(found.seconds)}."


def _summary(found: Fit, job: Job, priors: dict[str, Any]) -> dict[str, Any]:
    names = ["converged", "advice", "estimates", "intervals", "undetermined", "level", "tol", "method"]
    names += ["log_likelihood", "log_likelihood_error"] if type(found) is Fit else ["error"]
    names += ["errors", "conflicts"] * isinstance(found, PosteriorFit)
    given, seen = outputs.given(job, job.initial), job.observations
    given["options"]["tol"] = found.tol
    sizes = list(map(len, seen.values())) if isinstance(seen, dict) else [len(seen or ())]
    file = (job.flags.observations or job.path).name
    return {
        **{name: getattr(found, name) for name in (*names, "evaluations", "seconds")},
        **({"priors": {name: _in_scipy(prior) for name, prior in priors.items()}} if priors else {}),
        **given,
        "observations": {"file": file, "count": sum(sizes), "outbreaks": len(sizes)},
    }


def _in_scipy(prior: Any) -> str:
    arguments = [*map(repr, prior.args), *(f"{name}={value!r}" for name, value in prior.kwds.items())]
    return f"scipy.stats.{prior.dist.name}({', '.join(arguments)})"
