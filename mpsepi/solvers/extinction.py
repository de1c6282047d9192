"""The mean time to extinction: from the absorbing chain's linear system, or as the integral of survival."""

import functools
from typing import Any

import numpy as np

from mpsepi.errors import AccuracyWarning, warn
from mpsepi.generator.matrix import check_configurations
from mpsepi.machine import one_blas_thread
from mpsepi.model.diagram import Model
from mpsepi.model.evidence import Compartments
from mpsepi.progress import Reporter, shows_progress
from mpsepi.solvers.absorption import absorption_seconds, mean_absorption_time
from mpsepi.solvers.advice import Advice
from mpsepi.solvers.clock import OutOfTime
from mpsepi.solvers.ending import TOO_LONG, Ending
from mpsepi.solvers.exact import REMEDY
from mpsepi.solvers.lifetime import Lifetimes
from mpsepi.solvers.problem import Options, checked_rtol, pose_steady
from mpsepi.solvers.survival import Survival, is_within
from mpsepi.state.core import Measured
from mpsepi.state.starts import from_table

_ROUGHLY = 0.2  # The relative error of the first look at the longest lifetime.


@shows_progress
def extinction_time(
    model: Model,
    graph: Any,
    initial: Any,
    *,
    rtol: float = 1e-2,
    active: Compartments | None = None,
    method: str = "mps",
    weight: str | None = "weight",
    max_bond: int | None = None,
    time_limit: float | None = None,
    progress: Reporter = None,
) -> Measured:
    """The mean time until the outbreak is over, within the relative error `rtol`. It has an absolute `error`.

    "exact" solves the linear system of the absorbing chain. "mps" integrates the chance of survival until the rest is
    negligible or falls at a settled rate, and allows for a rare take-off into the most lasting phase. What cannot be
    resolved gives NaN and a warning. The other arguments are those of `final_size`.
    """
    problem, rtol = pose_steady(model, graph, initial, 0, weight, None, stages=True), checked_rtol(rtol)
    ending = Ending(problem, Options(method, rtol, max_bond, time_limit), active, progress)
    survival = Survival(ending, problem.start)
    if not survival.at_first > 0:
        return Measured.of(0.0, 0.0)
    advice = Advice({"exact": lambda: absorption_seconds(problem.terms), "mps": ending.mps_seconds}, ending.clock)
    with advice.on_refusal(method), one_blas_thread():
        mean, reason = _exactly(ending, rtol) if method == "exact" else _by_survival(survival, rtol)
    if np.isinf(mean):
        warn("The outbreak may go on for ever, so its mean time to extinction is infinite.", AccuracyWarning)
    elif not is_within(mean, rtol):
        reason += "" if method == "exact" else advice.instead_of(method)
        warn(f"The mean time to extinction is not within rtol={rtol:g}. {reason}", AccuracyWarning)
    return mean if mean.error is not None and mean.error < mean / 2 else Measured.of(np.nan, None)


def _exactly(ending: Ending, rtol: float) -> tuple[Measured, str]:
    """With the reason, should it fall short."""
    problem, clock = ending.problem, ending.clock
    check_configurations(problem.terms.space, REMEDY)
    try:
        mean = mean_absorption_time(problem.terms, problem.start.state.to_dense().ravel(), ending.dormant, rtol, clock)
    except OutOfTime:
        mean = Measured.of(np.nan, None)
    return mean, clock.late if clock.left < 0 else f"{TOO_LONG} Raise rtol, or give a smaller network."


def _by_survival(survival: Survival, rtol: float) -> tuple[Measured, str]:
    """Without a proved bound, the longest lifetime is that of the busiest start.

    That may be costly, so it is sought only for an answer that would stand without it.
    """
    ending, problem = survival.ending, survival.ending.problem
    lifetimes = Lifetimes(problem.terms, problem.start.state._marginals(), ending.dormant)
    stay, bound = lifetimes.longest_stay, lifetimes.bound()
    if np.isfinite(bound):
        return survival.mean(rtol, lambda: bound), survival.reason
    if not is_within(seen := survival.mean(rtol, lambda: stay), rtol):
        return Measured.of(np.nan, None), survival.reason
    busiest = Survival(ending, from_table(lifetimes.busiest_start(), problem.terms.space))
    lifetime = functools.cache(lambda within: busiest.longest(within, stay))

    def longest() -> float:
        """An outbreak that has settled in that very phase needs it closely."""
        rough = lifetime(_ROUGHLY)
        return min(rough, lifetime(rtol / 3)) if rough < 2 * survival.tail else rough

    if np.isfinite(longest()):
        return survival.mean(rtol, longest), survival.reason
    return Measured.of(np.nan, None), (
        f"What is seen of the outbreak gives {seen:.3g}, but it may rarely take off, and last longer than can be "
        f"resolved. {busiest.reason}"
    )
