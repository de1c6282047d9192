"""Solving a run again from its inputs, for what a saved file does not hold."""

from typing import Any

from mpsepi.errors import AccuracyWarning, InputError, InputWarning
from mpsepi.inference.infer import infer
from mpsepi.inference.methods.table import MCMC
from mpsepi.model.shapes import Unsaved
from mpsepi.progress import Reporter
from mpsepi.runs.run import Run
from mpsepi.solvers.evolve import evolve
from mpsepi.system.overlap import ignoring

_TIGHTEST_FOR_PATHS = 0.01  # The kept paths support no smaller error.


def repeated(run: Run, what: str, remedy: str, time_limit: float | None, progress: Reporter) -> Run:
    """`what` is what the run lacks."""
    return _again(run, what, remedy, run.settings | {"time_limit": time_limit, "progress": progress})


def by_mcmc(run: Run, what: str) -> Run:
    """A posterior with whole paths."""
    settings = {name: value for name, value in run.settings.items() if name in MCMC.options}
    settings = {"seed": 0} | settings | {"method": MCMC.name, "tol": max(run.tol, _TIGHTEST_FOR_PATHS)}
    again = _again(run, what, "Ask for them before saving the run.", settings)
    if again._solution.paths is None:
        raise InputError(
            f"The run lacks {what}, which come from MCMC. {again.advice or 'That found no path to begin with.'}"
        )
    return again


def _again(run: Run, what: str, remedy: str, settings: dict[str, Any]) -> Run:
    inputs = run._inputs
    if inputs.network is None:
        raise InputError(f"This run has no network on which to find {what}. {remedy}")
    if lost := [name for name, rate in run.model.parameters.items() if isinstance(rate, Unsaved)]:
        raise InputError(f"Finding {what} needs the rate {lost[0]}, a function, which a file cannot hold. {remedy}")
    problem = run.model, run.network, inputs.initial
    with ignoring(InputWarning), ignoring(AccuracyWarning):  # The run has given them.
        if inputs.observations is None:
            return evolve(*problem, run.times, **settings)
        return infer(*problem, inputs.observations, run.times, **settings)
