"""`mpsepi fit`."""

from pathlib import Path

from mpsepi.cli import inputs, models, outputs
from mpsepi.cli.flags import FitFlags
from mpsepi.cli.terminal import say, showing_progress
from mpsepi.errors import counted, duration, warn
from mpsepi.inference.fit import fit
from mpsepi.inference.fitted import Fit
from mpsepi.io import results
from mpsepi.io.folder import check_writable
from mpsepi.report.evidence import save_profiles


def fit_and_write(path: Path, flags: FitFlags) -> Fit:
    names = None if flags.parameters is None else inputs.split(flags.parameters)
    model = models.model_from(flags, names or ())
    if unused := [name for name in ("times", "until", "runs", "seed") if getattr(flags, name) is not None]:
        warn(f"--{unused[0]} has no effect on a fit.")
    check_writable(flags.out, outputs.FILES["fit"], keep=inputs.files_read(flags, path, flags.observations))
    graph = inputs.graph_from(path, flags)
    say(inputs.describe(path, graph))
    model, network = models.on_network(model, flags, graph), inputs.network_of(graph)
    seen, initial = inputs.observations_from(flags), inputs.initial_from(flags, graph)
    sizes = list(map(len, seen.values())) if isinstance(seen, dict) else [len(seen)]
    say(f"Read {flags.observations}: {counted(sum(sizes), 'observation')} of {counted(len(sizes), 'outbreak')}.")
    options = {name: value for name, value in inputs.solver_arguments(flags).items() if name not in ("runs", "seed")}
    with showing_progress() as progress:
        found = fit(model, network, initial, seen, names, level=flags.level, progress=progress, **options)
        profiles = {name: found.profile(name) for name in found.estimates} if found.has_maximum else {}
    say(_text(found))
    summary = {
        "converged": found.converged,
        "advice": found.advice,
        **{name: getattr(found, name) for name in ("estimates", "intervals", "level", "tol", "method")},
        **{name: getattr(found, name) for name in ("log_likelihood", "log_likelihood_error", "evaluations", "seconds")},
        **outputs.given(path, graph, model, initial, flags),
        "observations": {"file": flags.observations.name, "count": sum(sizes), "outbreaks": len(sizes)},
    }
    with outputs.writing(flags.out) as folder:
        results.write_estimates(found, folder / "estimates.csv")
        if profiles:
            results.write_profiles(profiles, folder / "profile.csv")
            save_profiles(found, profiles, folder / "profile.png")
        results.write_summary(summary, folder)
    return found


def _text(found: Fit) -> str:
    width = max(map(len, found.estimates))
    lines = [f"{found.verdict} Method {found.method}, {duration(found.seconds)}."]
    for name, rate in found.estimates.items():
        low, high = found.intervals[name]
        lines.append(f"  {name:<{width}}  {rate:<9.4g} {100 * (found.level or 0):g}% interval {low:.4g} to {high:.4g}")
    return "\n".join(lines)
