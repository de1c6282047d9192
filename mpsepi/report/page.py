"""The report: one HTML file that holds its data and its scripts, and that may load nothing else."""

import base64
import hashlib
import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2

from mpsepi.atomic import saving
from mpsepi.errors import InputError, counted, duration, show
from mpsepi.io.tables.source import PathLike, as_path
from mpsepi.model.evidence import Count, Event, PooledTest, Test
from mpsepi.model.start import OneOf
from mpsepi.report.findings import as_posterior, likelihood_text, prior_of
from mpsepi.report.focus import focus_compartment, rate_text, watched_text
from mpsepi.report.payload import payload_of
from mpsepi.runs.run import Run
from mpsepi.solvers.table import EVOLVE
from mpsepi.version import __version__

if TYPE_CHECKING:
    from mpsepi.inference.posterior import Posterior

_ASSETS = Path(__file__).with_name("assets")
_SCRIPTS = ("shared.js", "charts.js", "network.js", "table.js", "main.js")
_MOST_LISTED = 200
_BASIS = {
    "statistical": "That is a 99.9% bound on the sampling noise of all of them at once.",
    "rounding": "That is rounding alone.",
    "estimated": "That is an estimate from comparing runs, not a proof.",
}


def write_report(run: Run, path: PathLike, *, compartment: str | None = None, title: str | None = None) -> None:
    focus = focus_compartment(run, compartment)
    with saving(as_path(path)) as file:
        scripts = [_plotly(), "\n".join((_ASSETS / name).read_text("utf-8") for name in _SCRIPTS)]
        digests = (base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts)
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
        page = environment.from_string((_ASSETS / "report.html").read_text("utf-8")).render(
            run=run,
            has_states=run._solution.states is not None,
            title=title or run._extras.get("title") or f"An epidemic on {counted(run.marginals.sizes['node'], 'node')}",
            grade=_grade(run),
            watched=_watched(run),
            meaning=_meaning(run),
            warnings=run._extras.get("warnings", ()),
            facts=_facts(run),
            evidence=_evidence(post) if (post := as_posterior(run)) else None,
            data=payload_of(run, focus),
            style=(_ASSETS / "report.css").read_text("utf-8"),
            scripts=scripts,
            allowed=" ".join(f"'sha256-{digest}'" for digest in digests),
            version=__version__,
        )
        file.write(page.encode(errors="backslashreplace"))


def _plotly() -> str:
    """Its script alone: the Python package is slow to import."""
    spec = importlib.util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise InputError("The report needs plotly, which is absent. Install mpsepi again, with its dependencies.")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")


def _grade(run: Run) -> str:
    if run._is_sound:
        return "good"
    return "unknown" if run.converged or (run.error is None and not run.advice) else "bad"


def _meaning(run: Run) -> str:
    if run.accuracy.error is None:
        return "Nothing has checked the numbers on this page. They may be far from the model's true probabilities."
    start = "" if run._inherited == 0 else " if the state that it started from were exact"
    return (
        f"Each node's probability should lie within {run.error:.2g} of the model's true one{start}, at every time "
        f"shown. {_BASIS[run.accuracy.kind]} It says nothing of how well the model and its rates fit the world."
    )


def _watched(run: Run) -> list[list[str]]:
    """A row of titles, and a row for each time. An array that is watched has no place here."""
    columns = {str(name): table for name, table in run.watched.items() if table.ndim == 1}
    cells = (map(watched_text, table.values, table.error.values) for table in columns.values())
    rows = zip((f"{time:g}" for time in run.times), *cells, strict=False)
    return [["Time", *columns], *map(list, rows)] if columns else []


def _facts(run: Run) -> dict[str, list[str]]:
    model, inputs, method = run.model, run._inputs, EVOLVE.get(run.method)
    rates = model.parameters
    reactions = [
        f"{each}, with {each.rate} = {rate_text(rates[each.rate], whole=True)}"
        if isinstance(each.rate, str)
        else str(each)
        for each in model.reactions
    ]
    stages = [f"{name} has {len(parts)} stages" for name, parts in model.stages.items() if len(parts) > 1]
    pairs = f", {counted(inputs.network.links.nnz // 2, 'linked pair')}" if inputs.network else ""
    settings = ", ".join(
        f"{name} {value}"
        for name, value in run.settings.items()
        if name not in ("method", "order") and (name != "truncation" or (method and name in method.options))
    )
    return {
        "Model": [*reactions, *stages, *map(repr, model.pulses)][:_MOST_LISTED],
        "Network": [counted(run.marginals.sizes["node"], "node") + pairs, *filter(None, [inputs.description])],
        "Start": _start(inputs.initial),
        "Method": [
            f"{method.title if method else run.method}, in {duration(run.seconds)}",
            settings,
            *filter(None, [run.choice]),
        ],
    }


def _start(initial: Any) -> list[str]:
    if isinstance(initial, OneOf):
        among = "" if initial.weights is None else f", among {show(initial.weights, 300)}"
        return [f"One unknown node in {initial.compartment}{among}"]
    if not hasattr(initial, "items"):
        return [show(initial, 300)]
    return [
        f"{name}: each node with probability {part:g}" if isinstance(part, float) else f"{name}: {_listed(part)}"
        for name, part in initial.items()
    ]


def _listed(part: Any) -> str:
    is_short_list = isinstance(part, list) and len(part) <= 30
    return ", ".join(map(str, part)) if is_short_list else show(part, 300)


def _evidence(post: "Posterior") -> dict[str, Any]:
    seen = post.observations
    credible = post.credible_sources() if post.has_sources else None
    return {
        "summary": f"The log-likelihood of {counted(len(seen), 'observation')} is {likelihood_text(post)}.",
        "prior": prior_of(post)["verdict"],
        "credible": credible
        and f"With probability 90%, the source is among the {counted(len(credible), 'likeliest node')}.",
        "rows": list(map(_observation, seen[:_MOST_LISTED])),
        "more": max(len(seen) - _MOST_LISTED, 0),
    }


def _observation(seen: Any) -> tuple[str, str, str]:
    if isinstance(seen, Test | PooledTest):
        who = str(seen.node) if isinstance(seen, Test) else f"the pool {show(list(seen.nodes), 200)}"
        result = f"{'positive' if seen.positive else 'negative'} for {seen.compartment}"
        return f"{seen.time:g}", who, f"{result} (sensitivity {seen.sensitivity:g}, specificity {seen.specificity:g})"
    if isinstance(seen, Event):
        when = " to ".join(f"{time:g}" for time in dict.fromkeys(seen.span))
        what = seen.move if seen.happened else f"no {seen.move}"
        return when, str(seen.node), what if seen.by is None else f"{what} by {seen.by}"
    if isinstance(seen, Count):
        least, most = seen.bounds()
        count = f"{least}" if least == most else f"{least} or more" if most == float("inf") else f"{least} to {most}"
        return (
            f"{seen.time:g}",
            "everyone" if seen.nodes is None else show(list(seen.nodes), 200),
            f"{count} in {seen.compartment}",
        )
    who, what = (str(seen[1]), seen[2]) if len(seen) == 3 else ("several", seen[1])
    return f"{float(seen[0]):g}", who, what if isinstance(what, str) else show(what, 200)
