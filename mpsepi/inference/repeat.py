"""Solving a run again from its inputs, for what a saved file does not hold."""

from typing import Any

from mpsepi.errors import AccuracyWarning, InputError, InputWarning
from mpsepi.inference.infer import infer
from mpsepi.model.shapes import Unsaved
from mpsepi.progress import Reporter
from mpsepi.runs.run import Run
from mpsepi.solvers.evolve import evolve
from mpsepi.system.overlap import ignoring


def repeated(run: Run, what: str, remedy: str, time_limit: float | None, progress: Reporter) -> Run:
    """`what` is what the run lacks."""
    inputs = run._inputs
    if inputs.network is None:
        raise InputError(f"This run has no network on which to find {what}. {remedy}")
    if lost := [name for name, rate in run.model.parameters.items() if isinstance(rate, Unsaved)]:
        raise InputError(f"Finding {what} needs the rate {lost[0]}, a function, which a file cannot hold. {remedy}")
    problem = run.model, run.network, inputs.initial
    settings: dict[str, Any] = run.settings | {"time_limit": time_limit, "progress": progress}
    with ignoring(InputWarning), ignoring(AccuracyWarning):  # The run has given them.
        if inputs.observations is None:
            return evolve(*problem, run.times, **settings)
        return infer(*problem, inputs.observations, run.times, **settings)
