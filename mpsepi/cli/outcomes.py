"""The scenarios that ask how things end: [stationary], [quasi_stationary], [final_size] and [extinction_time]."""

import math
from pathlib import Path
from typing import Any

from mpsepi.cli import outputs
from mpsepi.cli.flags import RunFlags
from mpsepi.cli.job import Job
from mpsepi.cli.terminal import say
from mpsepi.errors import warn
from mpsepi.io.results import summaries
from mpsepi.longrun.extinction import extinction_time
from mpsepi.longrun.final_size import final_size
from mpsepi.longrun.steady import SteadyState, quasi_stationary, stationary
from mpsepi.longrun.survival import is_within
from mpsepi.report.focus import focus_compartment

_CALLS: dict[str, Any] = {call.__name__: call for call in (stationary, quasi_stationary, final_size, extinction_time)}


def outcome_and_write(path: Path, flags: RunFlags, task: str) -> bool:
    """Whether it converged."""
    job = Job(path, flags, task)
    job.begin(outputs.FILES["outcome"])
    asked = {*flags.given, *(job.scenario.output if job.scenario else ())}
    for name in sorted({"states", "report", "title", "transitions", "paths"} & asked):
        warn(f"The output's {name} has no effect on {task}.")
    arguments = job.arguments(initial=job.initial, times=job.times())
    found = _CALLS[task](**arguments, progress=flags.progress)
    with outputs.writing(job.flags.out) as folder:
        if isinstance(found, SteadyState):
            summary = _of_a_state(found, task, folder)
        elif task == "final_size":
            summary = _of_sizes(found, folder)
        else:
            summary = _of_a_time(found, arguments.get("rtol", 1e-2))
        given = outputs.given(job, job.initial) | {
            "options": {k: v for k, v in arguments.items() if isinstance(v, str | int | float)}
        }
        summaries.write_summary({"task": task, **summary, **given}, folder)
    return bool(summary["converged"])


def _verdict(converged: bool) -> str:
    return "Converged" if converged else "NOT converged"


def _of_a_state(state: SteadyState, task: str, folder: Path) -> dict[str, Any]:
    table, focus, rate = state.marginals(), focus_compartment(state), state.decay_rate
    counts = dict(zip(state.compartments, table.sum("node").values.tolist(), strict=True))
    say(f"{_verdict(state.converged)}: estimated error {state.error:.2g}. Method {state.method}.")
    say("Expected number of nodes: " + ", ".join(f"{name} {count:.3f}" for name, count in counts.items()))
    say(f"Likeliest in {focus}: {outputs.leading(table.sel(compartment=focus).to_series())}")
    summaries.write_table(state.to_dataframe(), folder / "marginals.csv")
    state.save(folder / "result.nc")
    summary = {"converged": state.converged, "error": state.error, "advice": state.advice, "expected_counts": counts}
    if task == "stationary":
        return summary
    say(f"The outbreak dies out at the rate {_with_error(rate)}.")
    return summary | {"decay_rate": float(rate), "decay_rate_error": rate.error}


def _of_sizes(sizes: Any, folder: Path) -> dict[str, Any]:
    mean, error = float(sizes @ sizes["count"]), float(sizes.error.max())
    say(f"{_verdict(sizes.converged)}: estimated error {error:.2g}. The outbreak reaches {mean:.3f} nodes on average.")
    summaries.write_table(
        sizes.to_dataframe().reset_index()[["count", "probability", "error", "resolved"]], folder / "final_size.csv"
    )
    return {"converged": sizes.converged, "error": error, "mean": mean}


def _of_a_time(mean: Any, rtol: float) -> dict[str, Any]:
    converged = is_within(mean, rtol)
    say(f"{_verdict(converged)}. The mean time to extinction is {_with_error(mean)}.")
    return {"converged": converged, "mean": float(mean), "error": mean.error}


def _with_error(value: Any) -> str:
    return (
        "not resolved"
        if math.isnan(value)
        else f"{value:.5g}" + ("" if value.error is None else f" ± {value.error:.1g}")
    )
