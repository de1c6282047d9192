"""method="mps": error control around TEBD, or one plain pass, turned into a Solution."""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mpsepi.errors import DivergenceError, TooCostly, duration
from mpsepi.machine import Floats, require_memory
from mpsepi.runs.checkpoint import Checkpoint
from mpsepi.runs.clock import DEFAULT_TIME_LIMIT, Clock
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem
from mpsepi.runs.run import NO_ESTIMATE, Solution, not_converged, stopped_short, unchecked
from mpsepi.solvers.control.quantities import Comparer
from mpsepi.solvers.control.refinement import Controller, Outcome
from mpsepi.solvers.control.richardson import RICHARDSON, Estimate
from mpsepi.solvers.exact.solve import solve_exact
from mpsepi.solvers.fallback import diagnostics_without_bonds, rough_solution
from mpsepi.solvers.tebd.engine import TAIL_CUTOFF, TEBD, Trial, pass_diagnostics
from mpsepi.solvers.tebd.forecast import forecast_within
from mpsepi.state.base import State
from mpsepi.state.core import Checks
from mpsepi.state.mps.truncation import NO_LIMIT, Metric, Truncation
from mpsepi.state.mps.working import ROUNDING_CUTOFF, combined

_PLAIN_REMEDY = "Raise max_bond, or leave out dt to have both chosen for a tol."
_PLAIN_CUTOFF = 1e-14
_PLAIN_MARGIN = 1e3  # A plain run may stray, for studies of how it does. This far out there is no way back.


def solve_mps(problem: Problem, options: Options, clock: Clock, checkpoint: Checkpoint) -> Solution:
    if problem.terms.space.n == 1:
        return _one_node(problem, options, clock)
    tebd = stepper_for(problem, options)
    if options.time_limit is None:
        refuse_if_too_costly(tebd, options)
    tebd.checkpoint = checkpoint
    return solve_with(tebd, options, clock)


def stepper_for(problem: Problem, options: Options) -> TEBD:
    thrifty = options.dt is None and problem.watch is None and options.truncation == "covariance"
    return TEBD(problem, options.backend, thrifty=thrifty)


def solve_with(tebd: TEBD, options: Options, clock: Clock) -> Solution:
    if options.dt is not None:
        return _plain(tebd, options, clock)
    return finish(Controller(tebd, options, clock))


def finish(controller: Controller) -> Solution:
    tebd, options, outcome = controller.tebd, controller.options, controller.solve()
    solution = _checked(tebd, outcome, options) if outcome.estimates else _unchecked(tebd, outcome)
    return replace(solution, diagnostics=solution.diagnostics | control_diagnostics(outcome), rows=outcome.rows)


def refuse_if_too_costly(tebd: TEBD, options: Options) -> None:
    if (forecast := forecast_within(tebd, options, DEFAULT_TIME_LIMIT)).seconds <= DEFAULT_TIME_LIMIT:
        return
    if forecast.is_wide:
        cause = f"The network is too wide for an MPS: {tebd.width:,} edges cross the widest cut"
    else:
        cause = "The run is too long for its rates and size"
    raise TooCostly(
        f"{cause}, and {forecast.steps:.6g} steps at a bond near {forecast.bond:,} would take about "
        f"{duration(forecast.seconds)}. Raise tol, or give a time_limit for the best answer in that time."
    )


def plain_pass(tebd: TEBD, options: Options, clock: Clock) -> Trial:
    """At the user's own `dt` and `max_bond`."""
    assert options.dt is not None and options.max_bond is not None
    require_memory(tebd.memory(options.max_bond), f"A bond of {options.max_bond}", "Lower max_bond.")
    metric = (tebd.metric or Metric()) if options.truncation == "covariance" else None
    steps = np.minimum(tebd.schedule.steps_for(options.dt), 2**62).astype(np.int64)
    clock.compile(lambda: tebd.load(metric))
    work = steps.sum() * tebd.repeats * tebd.update_cost(options.max_bond)
    clock.begin(f"bond {options.max_bond}, {steps.sum():,} steps", work)
    limit = Truncation(options.max_bond, tebd.cutoff(_PLAIN_CUTOFF), metric)
    try:
        return tebd.run(steps, limit, _PLAIN_MARGIN if metric else np.inf, clock)
    except DivergenceError as cause:
        raise DivergenceError(f"The run at bond {options.max_bond} diverged: {cause}. {_PLAIN_REMEDY}") from None


def strayed(marginals: Floats) -> str | None:
    """The shortfall of a plain pass that is plainly wrong."""
    if (lowest := marginals.min()) >= -1e-2:
        return None
    return f"A probability came out as {lowest:.2g}, so the run is at least that far off. {_PLAIN_REMEDY}"


def _plain(tebd: TEBD, options: Options, clock: Clock) -> Solution:
    run = plain_pass(tebd, options, clock)
    shortfall = stopped_short(tebd.problem, len(run.marginals), clock) or strayed(run.marginals)
    states = _states_of(tebd, run, None)
    return Solution(run.marginals, None, states, pass_diagnostics(run), shortfall, states_kept=run.snapshots.fit)


def _states_of(tebd: TEBD, run: Trial, error: float | None) -> Callable[[int], State]:
    return lambda index: tebd.state_of(tebd.mps_at(run, index), index, error)


def _checked(tebd: TEBD, outcome: Outcome, options: Options) -> Solution:
    best = outcome.estimates[-1]
    error = min(best.error, NO_ESTIMATE)

    comparer = Comparer(tebd, best)
    limit = Truncation(options.max_bond or NO_LIMIT, TAIL_CUTOFF if tebd.keeps_tails else ROUNDING_CUTOFF)

    def state(index: int) -> State:
        mps_of = functools.partial(tebd.mps_at, index=index)
        mps = combined(RICHARDSON, [mps_of(best.coarse), mps_of(best.fine)], limit)
        if tebd.problem.times[index] == 0:
            return tebd.state_of(mps, index, error, _as_at_start(tebd.problem))
        return tebd.state_of(mps, index, error, comparer.checks(mps_of, index))

    diagnostics = pass_diagnostics(best.fine) | parts_of_error(best)
    shortfall = not_converged(error, options.tol, outcome.reason)
    return Solution(
        best.marginals, error, state, diagnostics, shortfall, reason=outcome.reason, states_kept=best.fine.snapshots.fit
    )


def _as_at_start(problem: Problem) -> Checks:
    """The start is taken as exact, and has none of a sweep's rounding."""
    start = copy.copy(problem.lumped_start)
    start.error = 0.0
    return lambda function, _: (value := function(start), np.zeros_like(value))


def parts_of_error(best: Estimate) -> dict[str, Any]:
    return {"step_error": best.step_error, "truncation_error": best.truncation_error}


def _unchecked(tebd: TEBD, outcome: Outcome) -> Solution:
    """A budget ended before two answers could be compared."""
    if (run := outcome.unchecked) is None:
        return rough_solution(tebd.problem, outcome.reason)
    shortfall = unchecked(f"one pass at bond {run.limit.max_bond}", outcome.reason)
    return Solution(run.marginals, NO_ESTIMATE, _states_of(tebd, run, NO_ESTIMATE), pass_diagnostics(run), shortfall)


def control_diagnostics(outcome: Outcome) -> dict[str, Any]:
    return {
        "passes": outcome.passes,
        "diverged_passes": outcome.diverged,
        "attempt_bond": ("attempt", [estimate.fine.limit.max_bond for estimate in outcome.estimates]),
        "attempt_steps": ("attempt", [int(estimate.fine.steps.sum()) for estimate in outcome.estimates]),
        "attempt_error": ("attempt", [estimate.error for estimate in outcome.estimates]),
    }


def _one_node(problem: Problem, options: Options, clock: Clock) -> Solution:
    """With no bond to truncate and nothing to split, the MPS is the exact solution."""
    exact = solve_exact(problem, options, Clock(np.inf, None), Checkpoint())
    return replace(
        exact, error=exact.error if options.dt is None else None, diagnostics=diagnostics_without_bonds(problem)
    )
