"""What each method is forecast to cost with evidence, for naming one that would answer."""

import numpy as np

from mpsepi.inference.methods.rejection import rejection_seconds
from mpsepi.inference.methods.smoother import Smoother
from mpsepi.runs.clock import Clock
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem
from mpsepi.runs.timeline import Timeline, build_timeline
from mpsepi.solvers.advice import Advice
from mpsepi.solvers.exact.solve import exact_seconds_or_inf
from mpsepi.solvers.tebd.forecast import forecast_within


def evidence_advice(problem: Problem, timeline: Timeline, tol: float, clock: Clock) -> Advice:
    def by_mps() -> float:
        if problem.terms.space.n == 1:
            return 0.0
        whole = timeline if len(timeline.outputs) else build_timeline(timeline.factors, problem.times, timeline.d)
        return forecast_within(Smoother(problem, whole, None), Options(tol=tol), clock.limit).seconds

    def by_rejection() -> float:
        return rejection_seconds(problem, timeline, tol, clock.limit) if problem.watch is None else np.inf

    def exactly() -> float:
        return exact_seconds_or_inf(problem, np.tile(timeline.intervals, 2))

    return Advice({"exact": exactly, "mps": by_mps, "gillespie": by_rejection}, tol, clock)
