"""A count and its derivatives by one method's engine, under error control."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from mpsepi.errors import named
from mpsepi.machine import Floats, one_blas_thread
from mpsepi.runs.clock import Clock
from mpsepi.runs.method import Context, Method
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem
from mpsepi.solvers.control.job import ControlledJob
from mpsepi.solvers.control.outcome import Outcome
from mpsepi.solvers.derivatives.question import Derivatives
from mpsepi.solvers.derivatives.tilt import Counted
from mpsepi.solvers.derivatives.wanted import Estimates, Wanted
from mpsepi.solvers.exact.engine import Exact
from mpsepi.solvers.exact.propagator import load_kernel
from mpsepi.state.starts import Start

_SHARE_FOR_CONTROL = 0.95  # Of tol. The rest is the tilt's.
_AIM_OF_EXACT = 1e-4  # One more halving of its steps gains many digits.


class ExactInSteps(Exact):
    """Only the quadrature over its steps has an error."""

    extrapolates, stable, first_level = False, True, 1

    @functools.cached_property
    def coarsest(self) -> Floats:
        return self.steps_for(4 / (self.problem.terms.rate_scale or 1e-300))

    def load(self) -> None:
        load_kernel(Clock(None, None))


@dataclass(frozen=True)
class Differentiated:
    """`at` repeats the coarser of its trials from another start, to show what that start's own error does."""

    estimates: Estimates
    question: Derivatives
    outcome: Outcome

    def at(self, start: Start, clock: Clock) -> Floats:
        question, made = self.question, self.outcome.discretisation
        former, question.problem = question.problem, replace(question.problem, start=start)
        try:
            return np.asarray(made.run(self.outcome.trials[0][1].at._replace(margin=np.inf), clock).result.values)
        finally:
            question.problem = former


def differentiate(
    method: Method, problem: Problem, counted: Counted, wanted: Wanted, options: Options, clock: Clock
) -> Differentiated:
    """Raises TooCostly if the method cannot take the problem, or no trial finishes."""
    options, context = replace(options, tol=_SHARE_FOR_CONTROL * options.tol), Context(clock)
    with one_blas_thread(), clock.enforced():
        job = method.job(question := Derivatives(problem, counted, wanted, options.tol), options, context)
        if not isinstance(job, ControlledJob):
            options = replace(options, tol=min(options.tol, _AIM_OF_EXACT))
            question = Derivatives(problem, counted, wanted, options.tol)
            job = ControlledJob(ExactInSteps, question, options, context)
        question.discretisation = job.discretisation
        outcome: Outcome = job.solve()
    values = np.asarray(sum(weight * trial.result.values for weight, trial in outcome.trials))
    share = np.inf if (error := outcome.accuracy.error) is None or error >= 1 else error / 2
    errors = share * (question.scales(values) + np.abs(values)) + question.bias(values)
    remedy = outcome.reason or job.refinement.reason or f"Rounding allows no more. Raise {named('tol')}."
    return Differentiated(Estimates(values, errors, "estimated", remedy), question, outcome)
