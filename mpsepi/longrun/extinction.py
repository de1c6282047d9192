"""The mean time to extinction: from the absorbing chain's linear system, as the integral of survival, or sampled."""

import functools
from typing import Any

import numpy as np

from mpsepi.accuracy import Kind
from mpsepi.errors import AccuracyWarning, warn
from mpsepi.generator.matrix import check_configurations
from mpsepi.longrun.absorption import MOST_ELIMINATED, absorption_seconds, mean_absorption_time
from mpsepi.longrun.horizon import TOO_LONG, Epidemic
from mpsepi.longrun.lifetime import Lifetimes
from mpsepi.longrun.sampled import sampled_extinction_time
from mpsepi.longrun.survival import Survival, is_within
from mpsepi.machine import one_blas_thread
from mpsepi.model.diagram import Model
from mpsepi.model.evidence import Compartments
from mpsepi.progress import Reporter, shows_progress
from mpsepi.runs.clock import OutOfTime
from mpsepi.runs.method import Feature, Method
from mpsepi.runs.problem import checked_rtol, pose_steady
from mpsepi.solvers.choice import Advice
from mpsepi.solvers.exact.engine import REMEDY
from mpsepi.solvers.table import WITH_ERROR
from mpsepi.state.core import Measured
from mpsepi.state.starts import from_table

_QUICK_SECONDS = 10.0
_ROUGHLY = 0.2  # The relative error of the first look at the longest lifetime.


@shows_progress
def extinction_time(
    model: Model,
    graph: Any,
    initial: Any,
    *,
    rtol: float = 1e-2,
    active: Compartments | None = None,
    method: str | None = None,
    weight: str | None = "weight",
    max_bond: int | None = None,
    time_limit: float | None = None,
    runs: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Reporter = None,
) -> Measured:
    """The mean time until the outbreak is over, within the relative error `rtol`. It has an absolute `error`.

    "exact" solves the linear system of the absorbing chain. "mps" integrates the chance of survival until the rest is
    negligible or falls at a settled rate, and allows for a rare take-off into the most lasting phase. "gillespie"
    averages sampled outbreaks, with the same allowance. What cannot be resolved gives NaN and a warning. The other
    arguments are those of `final_size`.
    """
    problem, rtol = pose_steady(model, graph, initial, 0, weight, None, stages=True), checked_rtol(rtol)
    epidemic = Epidemic(problem, locals() | {"tol": rtol})
    if not Survival(epidemic, problem.start).at_first > 0:
        return Measured.of(0.0, 0.0, "rounding")
    lifetimes = Lifetimes(problem.terms, problem.start.state.storage.marginals(), epidemic.inactive)

    def seconds(other: Method) -> float:
        """Without elimination, a very long lifetime is beyond an exact method too, as it is beyond a sampler."""
        if other.has(Feature.SAMPLED) and np.isinf(lifetimes.bound):
            return np.inf
        if not other.has(Feature.EXACT):
            return epidemic.seconds(other)
        sure = problem.terms.space.has_at_most(MOST_ELIMINATED) or np.isfinite(lifetimes.bound)
        return absorption_seconds(problem.terms) if sure else np.inf

    others = Advice(WITH_ERROR, seconds, rtol, epidemic.clock)

    def attempt() -> tuple[tuple[Kind, Measured, str], bool]:
        with others.on_refusal(epidemic.method.name), one_blas_thread():
            kind, mean, reason = _by_its_method(epidemic, lifetimes, rtol)
        return (kind, mean, reason), bool(np.isinf(mean)) or is_within(mean, rtol)

    (kind, mean, reason), advice = epidemic.answer(attempt), None
    if np.isinf(mean):
        advice = "The outbreak may go on for ever, so its mean time to extinction is infinite."
    elif not is_within(mean, rtol):
        advice = f"The mean time to extinction is not within rtol={rtol:g}. {reason}"
        advice += "" if epidemic.method.has(Feature.EXACT) else others.instead_of(epidemic.method.name)
    if advice is not None:
        warn(advice, AccuracyWarning)
    return Measured.of(mean, mean.error, kind, advice)


def _by_its_method(epidemic: Epidemic, lifetimes: Lifetimes, rtol: float) -> tuple[Kind, Measured, str]:
    """With the reason, should it fall short."""
    if epidemic.method.has(Feature.SAMPLED):
        mean, reason = sampled_extinction_time(epidemic, lifetimes)
        return "statistical", mean if mean.error is None else _resolved(mean), reason
    if epidemic.method.has(Feature.EXACT) or _only_exactly(lifetimes, epidemic):
        return "rounding", *_exactly(epidemic, rtol)
    return "estimated", *_by_survival(Survival(epidemic, epidemic.problem.start), lifetimes, rtol)


def _only_exactly(lifetimes: Lifetimes, epidemic: Epidemic) -> bool:
    """Whether the MPS could give no error, and the linear system is quickly solved."""
    quick = absorption_seconds(epidemic.problem.terms) < min(_QUICK_SECONDS, epidemic.clock.left)
    return quick and np.isinf(lifetimes.bound) and lifetimes.busiest_start() is None


def _resolved(mean: Measured) -> Measured:
    return mean if mean.resolved else Measured.of(np.nan, None)


def _exactly(epidemic: Epidemic, rtol: float) -> tuple[Measured, str]:
    """With the reason, should it fall short."""
    problem, clock = epidemic.problem, epidemic.clock
    check_configurations(problem.terms.space, REMEDY)
    try:
        mean = mean_absorption_time(
            problem.terms, problem.start.state.to_dense().ravel(), epidemic.inactive, rtol, clock
        )
    except OutOfTime:
        mean = Measured.of(np.nan, None)
    return _resolved(mean), clock.late if clock.left < 0 else f"{TOO_LONG} Raise rtol, or give a smaller network."


def _by_survival(survival: Survival, lifetimes: Lifetimes, rtol: float) -> tuple[Measured, str]:
    """Without a proved bound, the longest lifetime is that of the busiest start.

    That may be costly, so it is sought only for an answer that would stand without it.
    """
    epidemic, stay = survival.epidemic, lifetimes.longest_stay
    if np.isfinite(lifetimes.bound):
        return _resolved(survival.mean(rtol, lambda: lifetimes.bound)), survival.reason
    if not is_within(seen := survival.mean(rtol, lambda: stay), rtol):
        return Measured.of(np.nan, None), survival.reason
    if (start := lifetimes.busiest_start()) is None:
        return Measured.of(seen, None), (
            "It has no error estimate: for this diagram, nothing bounds how long a rare outbreak may last."
        )
    busiest = Survival(epidemic, from_table(start, epidemic.problem.terms.space))
    lifetime = functools.cache(lambda within: busiest.longest(within, stay))

    def longest() -> float:
        """An outbreak that has settled in that very phase needs it closely."""
        rough = lifetime(_ROUGHLY)
        return min(rough, lifetime(rtol / 3)) if rough < 2 * survival.tail else rough

    if np.isfinite(longest()):
        return _resolved(survival.mean(rtol, longest)), survival.reason
    return Measured.of(np.nan, None), (
        f"What is seen of the outbreak gives {seen:.3g}, but it may rarely take off, and last longer than can be "
        f"resolved. {busiest.reason}"
    )
