"""What is asked of an engine, whichever it is: a forward run, a posterior or a likelihood."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.machine import Floats
from mpsepi.runs.clock import Clock
from mpsepi.runs.method import Feature
from mpsepi.runs.problem import Problem
from mpsepi.runs.timeline import Timeline
from mpsepi.solvers.driver import Pair
from mpsepi.solvers.engine import Engine, Resolution, Tally
from mpsepi.state.mps.truncation import Truncation

if TYPE_CHECKING:
    from mpsepi.solvers.control.outcome import Outcome

Engines = Callable[[Clock], Engine[Any]]  # A new one at the same resolution.


@dataclass(frozen=True, eq=False)
class Trial:
    """One run at one resolution. `tol` bounds `compared`, and `joints` are compared too, at half the weight.

    `totals` and `tallies` run over the outputs, and `worst` is of the whole trial. `result` is the question's own.
    """

    at: Resolution
    compared: Floats
    joints: Floats
    totals: Floats
    tallies: Sequence[Tally]
    worst: Tally
    result: Any = None
    log_likelihood: float = 0.0
    whole: bool = True  # Or else it ran out of time, and holds the earlier outputs.
    earlier_seconds: float = 0.0  # What the calls that made its checkpoint have spent on it.

    @property
    def limit(self) -> Truncation:
        return self.at.limit


class Question(abc.ABC):
    """`timeline` has the evidence and the outputs. Engines follow `stops`, which is the same unless parts repeat."""

    has_evidence = True
    quick: float  # Seconds. "auto" takes a method this fast without weighing the others.
    share_for_trial = 0.25  # Of the cheapest other method's time, which a forecast may spend on attempts.
    directions = 1  # 2 if an adjoint vector goes back too.
    adjoint_size = 1.0  # Of the part of the adjoint vector that matters, beside the whole.
    stops_at_every_step = False  # And reads there how moves that cannot happen would act.
    repeats = 1.0  # How often a trial goes over its intervals, on average.

    def __init__(self, problem: Problem, timeline: Timeline) -> None:
        self.problem, self.timeline, self.stops = problem, timeline, timeline

    @property
    def needs(self) -> Feature:
        watch, timing = self.problem.watch, self.problem.timing
        needs = (Feature.STATES if watch else Feature.NONE) | (Feature.TIME_VARYING if timing else Feature.NONE)
        return needs | (Feature.MOVES if self.timeline.moves else Feature.NONE)

    @property
    def keeps_tails(self) -> bool:
        """Whether probabilities far below `tol` matter."""
        return self.has_evidence or self.problem.watch is not None

    @property
    def watched(self) -> dict[int, float]:
        """The outputs at which trials are asked for watched values, with their times."""
        return {}

    @abc.abstractmethod
    def trial(self, engine: Engine[Any], again: Engines) -> Trial:
        """Raises DivergenceError once a probability leaves the margin. `again` serves to recompute snapshots."""

    def pair(self, trial: Trial, output: int) -> Pair:
        raise NotImplementedError("Only a question with outputs has states.")

    @abc.abstractmethod
    def answer(self, outcome: "Outcome") -> Any:
        """A dataclass with an `accuracy`."""

    @abc.abstractmethod
    def rough(self, reason: str | None, diagnostics: dict[str, Any] | None = None) -> Any:
        """The answer of mean field, unchecked, for when no trial has finished."""

    def completed(self, answer: Any, clock: Clock) -> Any:
        """Any method's answer, with what is then read from it."""
        return answer


def checked_marginals(marginals: Floats, engine: Engine[Any]) -> Floats:
    """On compartments, unless they have left the margin."""
    if not marginals.min() >= -engine.at.margin:
        raise DivergenceError(f"a probability came out as {marginals.min():.3g}")
    return np.asarray(engine.problem.lumped(marginals))
