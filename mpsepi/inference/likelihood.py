"""The probability of the evidence, as a logarithm, by whichever solver is cheapest."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpsepi.errors import AccuracyWarning, warn
from mpsepi.inference.advice import evidence_advice
from mpsepi.inference.feasibility.possible import refuse_impossible
from mpsepi.inference.methods.control import EvidenceController
from mpsepi.inference.methods.exact import score_exactly
from mpsepi.inference.methods.fallback import UNDERFLOW, rough_inference
from mpsepi.inference.methods.message import Unresolved
from mpsepi.inference.methods.rejection import infer_by_rejection
from mpsepi.inference.methods.scorer import Plan, Scorer
from mpsepi.machine import one_blas_thread
from mpsepi.model.diagram import Model
from mpsepi.model.factors import Factor
from mpsepi.model.network import as_network
from mpsepi.progress import Reporter, shows_progress
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem, warn_of_inherited_error
from mpsepi.runs.run import not_converged
from mpsepi.runs.segments import Segments, split_into_segments
from mpsepi.runs.timeline import Timeline, build_timeline, pose_with
from mpsepi.solvers.auto import checked_auto
from mpsepi.solvers.control.richardson import RICHARDSON
from mpsepi.solvers.exact.solve import exact_fits, exact_seconds, refuse_if_not_exact, rounding_shortfall
from mpsepi.solvers.tebd.forecast import forecast_mps
from mpsepi.solvers.tebd.solve import plain_pass, refuse_if_too_costly

# An MPS segment costs this many seconds in set-up over all its passes, however small it is.
_SECONDS_A_SEGMENT = 0.01
_UNCHECKED = "The log-likelihood did not converge. It is from {}, unchecked and possibly far off. {}"


class LogLikelihood(float):
    """A float that also has an `error` (None for a plain pass, inf if unchecked), `converged`, and its `method`."""

    error: float | None
    converged: bool
    method: str


@dataclass(frozen=True)
class Score:
    """`plan` holds the MPS passes that gave the value, if any did."""

    value: float
    error: float | None
    method: str
    shortfall: str | None = None
    plan: Plan | None = None


@shows_progress
def log_likelihood(
    model: Model,
    graph: Any,
    initial: Any,
    observations: Iterable[Any],
    *,
    tol: float = 1e-3,
    method: str = "auto",
    weight: str | None = "weight",
    max_bond: int | None = None,
    time_limit: float | None = None,
    dt: float | None = None,
    truncation: str = "covariance",
    order: Iterable[Hashable] | None = None,
    backend: str | None = None,
    runs: int | None = None,
    seed: int | None = None,
    progress: Reporter = None,
) -> LogLikelihood:
    """The natural logarithm of the probability of the observations, within the absolute error `tol`.

    The arguments are those of `infer`. `method="auto"` takes "exact" or "mps", whichever is forecast to be cheaper.
    Between complete snapshots each interval stands alone, and those that repeat are solved once.

    Raises:
        InputError: The input cannot be used, or the evidence is impossible. The message names the observation.
    """
    options = checked_auto(Options(method, tol, max_bond, time_limit, dt, truncation, backend, runs, seed), order)
    clock = Clock(options.time_limit, progress)
    problem, factors = pose_with(observations, model, as_network(graph, weight), initial, np.zeros(1), order)
    with one_blas_thread():
        record = Record.of(problem, factors, clock)
        advice = evidence_advice(problem, record.timeline, options.tol, clock)
        with advice.on_refusal(options.method):
            score = record.score(problem, options, clock)
    warn_of_inherited_error(problem, options.tol, score.value - record.timeline.log_scale)
    if score.shortfall is not None:
        warn(score.shortfall + advice.instead_of(options.method, score.method), AccuracyWarning)
    result = LogLikelihood(score.value)
    result.error, result.method = score.error, score.method
    result.converged = score.error is not None and score.error <= options.tol
    return result


@dataclass(frozen=True)
class Record:
    """The observations of one outbreak, ready to be scored at any rates."""

    timeline: Timeline
    segments: Segments

    @classmethod
    def of(cls, problem: Problem, factors: Sequence[Factor], clock: Clock) -> "Record":
        space = problem.terms.space
        timeline = build_timeline(factors, np.zeros(0), space.d)
        refuse_impossible(problem, timeline, clock)
        return cls(timeline, split_into_segments(timeline, space.n, steady=problem.timing is None))

    def score(self, problem: Problem, options: Options, clock: Clock) -> Score:
        try:
            with clock.enforced():
                score = self._by_method(problem, options, clock)
        except OutOfTime:
            with clock.finishing():
                score = self._rough(problem, clock.late)
        except Unresolved as cause:
            score = self._rough(problem, UNDERFLOW.format(cause.place))
        if score.shortfall is not None:
            refuse_impossible(problem, self.timeline, clock, thorough=True)
        return score

    def _by_method(self, problem: Problem, options: Options, clock: Clock) -> Score:
        clock.check()
        if options.method == "gillespie":
            sampled = infer_by_rejection(problem, self.timeline, options, clock)
            return Score(sampled.log_likelihood, sampled.log_error, "gillespie", sampled.solution.shortfall)
        terms, intervals = problem.terms, self.segments.intervals
        if options.method != "exact" and terms.space.n > 1:
            dense = exact_seconds(problem, intervals) if exact_fits(problem, intervals, clock.left) else np.inf
            if options.method == "mps" or dense > _SECONDS_A_SEGMENT * (len(self.segments.segments) + 10):
                scorer = Scorer(problem, self.timeline, self.segments, options.backend)
                if options.method == "mps" or dense > forecast_mps(scorer, options, None).seconds:
                    score, gave_up = self._by_mps(scorer, options, clock, dense if options.method == "auto" else np.inf)
                    if not (score.shortfall and dense < clock.left and (gave_up or options.method == "auto")):
                        return score
        refuse_if_not_exact(problem, intervals, options)
        value, error = score_exactly(problem, self.timeline, self.segments, clock)
        return Score(value, error, "exact", rounding_shortfall(error, options.tol))

    def _by_mps(self, scorer: Scorer, options: Options, clock: Clock, most_seconds: float) -> tuple[Score, bool]:
        """With whether it gave up. Past `most_seconds` the forecast was wrong, and the exact solver is cheaper."""
        if options.time_limit is None:
            refuse_if_too_costly(scorer, options)
        if options.dt is not None:
            run = plain_pass(scorer, options, clock)
            return Score(scorer.value(run.marginals), None, "mps", None, scorer.plan([(1.0, run)])), False
        controller = EvidenceController(scorer, options, clock)
        with clock.within(most_seconds):
            outcome = controller.solve()
        if outcome.estimates:
            best = outcome.estimates[-1]
            plan = scorer.plan(zip(RICHARDSON, (best.coarse, best.fine), strict=True))
            shortfall = not_converged(best.error, options.tol, outcome.reason)
            return Score(scorer.value(best.marginals), best.error, "mps", shortfall, plan), controller.gave_up
        if (single := outcome.unchecked) is not None:
            shortfall = _UNCHECKED.format(f"one pass at bond {single.limit.max_bond}", outcome.reason)
            plan = scorer.plan([(1.0, single)])
            return Score(scorer.value(single.marginals), np.inf, "mps", shortfall, plan), controller.gave_up
        return self._rough(scorer.problem, outcome.reason), controller.gave_up

    def _rough(self, problem: Problem, reason: str | None) -> Score:
        value = rough_inference(problem, self.timeline, reason).log_likelihood
        return Score(value, np.inf, "mean-field", _UNCHECKED.format("mean field", reason))

    def rescore(self, problem: Problem, like: Score, backend: str | None, clock: Clock) -> float:
        """The value at other rates, by the very solver and settings that gave `like`: smooth, but unchecked."""
        clock.check()
        if like.plan is not None:
            with clock.enforced():
                scorer = Scorer(replace(problem, order=like.plan.order), self.timeline, self.segments, backend)
                return scorer.repeat(like.plan, clock)
        if like.method == "exact":
            return score_exactly(problem, self.timeline, self.segments, clock)[0]
        return rough_inference(problem, self.timeline, None).log_likelihood
