"""method="mps": error control around TEBD."""

from dataclasses import replace

import numpy as np

from mpsepi.accuracy import NO_CLAIM
from mpsepi.runs.clock import Clock
from mpsepi.runs.method import Context, Job
from mpsepi.runs.options import Options
from mpsepi.solvers.control.job import ControlledJob
from mpsepi.solvers.control.outcome import Outcome
from mpsepi.solvers.exact.job import ExactJob
from mpsepi.solvers.fallback import diagnostics_without_bonds
from mpsepi.solvers.question import Question
from mpsepi.solvers.tebd.discretisation import TEBD


def prepare_tebd(question: Question, options: Options, context: Context) -> Job:
    if question.problem.space.n == 1:
        return _OneNode(question, options, Context(Clock(np.inf, None)))
    return ControlledJob(TEBD, question, options, context)


class _OneNode(ExactJob):
    """With no bond to truncate and nothing to split, the MPS is the exact solution."""

    def outcome(self) -> Outcome:
        exact, diagnostics = super().outcome(), diagnostics_without_bonds(len(self.question.timeline.outputs), 1)
        return replace(exact, accuracy=exact.accuracy if self.options.dt is None else NO_CLAIM, diagnostics=diagnostics)
