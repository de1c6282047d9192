"""method="auto": what each method would cost, and the cheapest.

No rule of thumb knows the bond that a network needs. So unless another method is plainly cheaper, error control makes
its first attempts, and the rest is extrapolated from them. If the MPS wins, it goes on from there.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpsepi.errors import InputError, duration
from mpsepi.runs.checkpoint import Checkpoint
from mpsepi.runs.clock import DEFAULT_TIME_LIMIT, Clock
from mpsepi.runs.options import Options
from mpsepi.runs.problem import METHODS, Problem, checked_options
from mpsepi.solvers.advice import Advice
from mpsepi.solvers.control.refinement import Controller
from mpsepi.solvers.exact.solve import exact_seconds_or_inf
from mpsepi.solvers.tebd.forecast import (
    Forecast,
    Pilot,
    forecast_from_attempts,
    forecast_mps,
    forecast_within,
    pilot_sample,
)
from mpsepi.solvers.tebd.solve import stepper_for

_NO_TIME = 0.2  # Seconds. Anything this quick is taken without further ado.
_SHARE_FOR_TRIAL = 0.25  # Of the cheapest other method's time.
_HOPELESS = 100  # The rule of thumb is not so far off, and then a trial is a waste.


@dataclass(frozen=True)
class Costs:
    """`seconds` is inf for a method that cannot be used, and lacks one that was not worth weighing."""

    seconds: dict[str, float]
    mps: Forecast | None = None
    pilot: Pilot | None = None
    controller: Controller | None = None

    @property
    def cheapest(self) -> str:
        return min(self.seconds, key=self.seconds.__getitem__)

    @property
    def reason(self) -> str:
        def cost(method: str) -> str:
            seconds = self.seconds[method]
            return f"{method} {'cannot be used' if seconds == np.inf else 'about ' + duration(seconds)}"

        if len(self.seconds) == 1:
            return f"Chose {self.cheapest}, which takes next to no time."
        ranked = sorted(self.seconds, key=self.seconds.__getitem__)
        return f"Chose {self.cheapest} as the cheapest: {', '.join(map(cost, ranked))}."


def checked_auto(given: Options, order: Any) -> Options:
    """An argument that only the MPS has makes "auto" mean "mps"."""
    if given.method == "auto" and (
        order is not None
        or (given.max_bond, given.dt, given.backend, given.truncation) != (None, None, None, "covariance")
    ):
        given = replace(given, method="mps")
    return checked_options(given, ("auto", *METHODS))


def checked_for_evolve(given: Options, order: Any) -> Options:
    """Here "auto" may mean sampling, so `runs` decides for it, and a `seed` is kept in case."""
    if given.method != "auto" or given.runs is not None:
        return checked_auto(replace(given, method="gillespie") if given.method == "auto" else given, order)
    seed = checked_options(Options("gillespie", seed=given.seed)).seed
    return replace(checked_auto(replace(given, seed=None), order), seed=seed)


def weigh(
    problem: Problem, options: Options, clock: Clock, checkpoint: Checkpoint, trial: float | None = None
) -> Costs:
    """Given the seconds for a `trial` of the MPS, every method is weighed, however cheap another is."""
    intervals = np.diff(problem.times, prepend=0)
    seconds = {"exact": exact_seconds_or_inf(problem, intervals)}
    if problem.terms.space.n == 1 or (trial is None and seconds["exact"] < _NO_TIME):
        return Costs(seconds) if seconds["exact"] < np.inf else Costs(seconds | {"mps": np.inf})
    clock.begin("weighing the methods", 1.0)
    pilot = pilot_sample(problem, clock.left)
    sampled = pilot is not None and problem.watch is None  # A watch needs a State.
    runs = options.runs or (pilot.runs_for(options.tol) if pilot else np.inf)
    seconds["gillespie"] = runs * pilot.seconds_a_run if pilot and sampled else np.inf
    tebd = stepper_for(problem, options)
    tebd.checkpoint, forecast, controller = checkpoint, forecast_mps(tebd, options, pilot), None
    to_beat = min(*seconds.values(), max(clock.left, DEFAULT_TIME_LIMIT))
    if options.dt is None and (trial is not None or forecast.seconds < _HOPELESS * to_beat):
        controller = Controller(tebd, options, clock)
        allowed = _SHARE_FOR_TRIAL * min(to_beat, clock.left) if trial is None else trial
        forecast = forecast_from_attempts(controller, allowed, forecast)
    return Costs(seconds | {"mps": forecast.seconds}, forecast, pilot, controller)


def mps_seconds(problem: Problem, tol: float, budget: float) -> float:
    """By the rule of thumb that it refuses by."""
    if problem.terms.space.n == 1:
        return 0.0
    return forecast_within(stepper_for(problem, options := Options(tol=tol)), options, budget).seconds


def forward_advice(problem: Problem, tol: float, clock: Clock, argument: str = "method") -> Advice:
    """By rules of thumb and a short pilot, for the same `tol` and time limit."""

    def by_sampling() -> float:
        pilot = pilot_sample(problem, clock.limit) if problem.watch is None else None  # A watch needs a State.
        return np.inf if pilot is None else pilot.runs_for(tol) * pilot.seconds_a_run

    def exactly() -> float:
        return exact_seconds_or_inf(problem, np.diff(problem.times, prepend=0))

    by_mps = functools.partial(mps_seconds, problem, tol, clock.limit)
    return Advice({"exact": exactly, "mps": by_mps, "gillespie": by_sampling}, tol, clock, argument)


def refuse_if_all_too_costly(costs: Costs, options: Options) -> None:
    if options.time_limit is None and costs.seconds[costs.cheapest] > DEFAULT_TIME_LIMIT:
        raise InputError(
            f"No method would reach tol={options.tol:g} within an hour: {costs.reason.partition(': ')[2]} "
            "Raise tol, or give a time_limit for the best answer in that time."
        )
