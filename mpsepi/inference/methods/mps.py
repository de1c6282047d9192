"""method="mps" with evidence: error control around the smoother, turned into an Inference."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpsepi.inference.methods.control import EvidenceController
from mpsepi.inference.methods.fallback import rough_inference
from mpsepi.inference.methods.smoother import Smoother
from mpsepi.inference.posterior import Inference
from mpsepi.runs.clock import Clock
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem
from mpsepi.runs.run import NO_ESTIMATE, Solution, not_converged, unchecked
from mpsepi.runs.timeline import Timeline
from mpsepi.solvers.control.quantities import Comparer
from mpsepi.solvers.control.richardson import RICHARDSON
from mpsepi.solvers.tebd.engine import TAIL_CUTOFF, Trial, pass_diagnostics
from mpsepi.solvers.tebd.solve import control_diagnostics, parts_of_error, plain_pass, refuse_if_too_costly, strayed
from mpsepi.state.mps import algebra
from mpsepi.state.mps.storage import MPSState
from mpsepi.state.mps.truncation import NO_LIMIT, Truncation, metric_for_counts
from mpsepi.state.mps.working import ROUNDING_CUTOFF, compressed

_SHARE_OF_ERROR = 1e-3  # The cutoff of a posterior state, whose bond would otherwise be the square of a pass's.
_PLAIN_CUTOFF = 1e-12


def infer_by_mps(problem: Problem, timeline: Timeline, options: Options, clock: Clock) -> tuple[Inference, bool]:
    """The second value says that the MPS gave up on the evidence as too rare."""
    smoother = Smoother(problem, timeline, options.backend)
    if options.time_limit is None:
        refuse_if_too_costly(smoother, options)
    if options.dt is not None:
        run = plain_pass(smoother, options, clock)
        return _from_passes(smoother, [(1.0, run)], None, strayed(run.marginals), options, {}), False
    controller = EvidenceController(smoother, options, clock)
    outcome = controller.solve()
    notes = control_diagnostics(outcome)
    if outcome.estimates:
        best = outcome.estimates[-1]
        error, passes = min(best.error, NO_ESTIMATE), list(zip(RICHARDSON, (best.coarse, best.fine), strict=True))
        shortfall = not_converged(error, options.tol, outcome.reason)
        inference = _from_passes(
            smoother, passes, best.error, shortfall, options, notes | parts_of_error(best), Comparer(smoother, best)
        )
        inference = replace(inference, solution=replace(inference.solution, reason=outcome.reason, rows=outcome.rows))
    elif outcome.unchecked is not None:
        shortfall = unchecked(f"one pass at bond {outcome.unchecked.limit.max_bond}", outcome.reason)
        inference = _from_passes(smoother, [(1.0, outcome.unchecked)], np.inf, shortfall, options, notes)
    else:
        inference = rough_inference(problem, timeline, outcome.reason, notes)
    return inference, controller.gave_up


def _from_passes(
    smoother: Smoother,
    passes: Sequence[tuple[float, Trial]],
    estimate: float | None,
    shortfall: str | None,
    options: Options,
    notes: dict[str, Any],
    comparer: Comparer | None = None,
) -> Inference:
    """The answer is the weighted sum of `passes`."""
    error = None if estimate is None else min(estimate, NO_ESTIMATE)
    marginals = np.tensordot([weight for weight, _ in passes], [run.marginals for _, run in passes], 1)
    log_likelihood = sum(weight * smoother.log_likelihood(run) for weight, run in passes)
    cutoff = _PLAIN_CUTOFF if error is None else max(ROUNDING_CUTOFF, _SHARE_OF_ERROR * error)

    def state(smoothed: bool, index: int) -> MPSState:
        limit, last = Truncation(options.max_bond or NO_LIMIT, cutoff), ROUNDING_CUTOFF
        if smoother.timeline.large_counts:  # Their high orders lie below any cutoff.
            bond, last = min(limit.max_bond, 2 * passes[-1][1].limit.max_bond), TAIL_CUTOFF
            limit = Truncation(bond, last, metric_for_counts(marginals[index, 1 - smoothed]))
        halves = [smoother.halves_at(run, index) for _, run in passes]
        parts = [each.posterior(limit) if smoothed else each.forward.mps() for each in halves]
        lumped = smoother.problem.lumped_mps
        whole = algebra.weighted_sum([weight for weight, _ in passes], list(map(lumped, parts)))
        mps = compressed(whole, replace(limit, cutoff=last))

        def mps_of(run: Trial) -> algebra.MPS:
            return smoother.mps_at(run, index) if smoothed else lumped(smoother.halves_at(run, index).forward.mps())

        checks = None if comparer is None else comparer.checks(mps_of, index)
        return smoother.state_of(mps, index, error, checks)

    diagnostics = pass_diagnostics(passes[-1][1]) | notes
    return Inference(
        Solution(marginals[:, 0].copy(), error, functools.partial(state, True), diagnostics, shortfall),
        marginals[:, 1].copy(),
        functools.partial(state, False),
        log_likelihood,
        None if estimate is None else estimate / smoother.log_weight,
    )
