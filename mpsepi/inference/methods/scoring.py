"""The question of a likelihood: the probability of one outbreak's observations, as a logarithm."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from mpsepi.accuracy import Accuracy
from mpsepi.inference.feasibility.possible import refuse_impossible
from mpsepi.model.factors import Factor
from mpsepi.runs.clock import Clock
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem
from mpsepi.runs.run import unchecked
from mpsepi.runs.segments import Segment, Segments, split_into_segments
from mpsepi.runs.timeline import Timeline, build_timeline
from mpsepi.solvers.control.outcome import Outcome
from mpsepi.solvers.discretisation import Discretisation
from mpsepi.solvers.driver import forward
from mpsepi.solvers.engine import NOISE, Engine, Resolution, Tally, Unresolved
from mpsepi.solvers.exact.propagator import EPSILON
from mpsepi.solvers.fallback import mean_field_filter
from mpsepi.solvers.question import Engines, Question, Trial
from mpsepi.state.starts import Start, from_table

LOG_MARGIN = 2.0  # A logarithm converges less regularly than a probability, so its changes count this many times.
_SECONDS_A_SEGMENT = 0.01  # What setting one up costs an engine over all its trials, however small it is.


class Recipe(Protocol):
    """How a value was made, to repeat at other rates."""

    def repeat(self, scoring: "Scoring", clock: Clock) -> float: ...


@dataclass(frozen=True)
class Trials:
    """The discretisation, and each trial's weight and resolution."""

    kind: type[Discretisation]
    plan: Any
    options: Options
    trials: tuple[tuple[float, Resolution], ...]

    def repeat(self, scoring: "Scoring", clock: Clock) -> float:
        with clock.enforced():
            made = self.kind.like(self.plan, scoring, self.options)
            clock.begin("the likelihood", sum(made.work(at.steps.sum(), at.limit.max_bond) for _, at in self.trials))
            trials = ((weight, made.run(at._replace(margin=1.0), clock)) for weight, at in self.trials)
            return sum(weight * trial.log_likelihood for weight, trial in trials) + scoring._segments.constant


_Trials = Trials  # Fits that earlier releases pickled have this name.


@dataclass(frozen=True)
class Score:
    value: float
    accuracy: Accuracy
    method: str
    recipe: Recipe | None = None


class Scoring(Question):
    """A trial compares the running sum of the log-likelihood, and as its joints the last marginals.

    Two trials could agree on the total by chance, but hardly on all of those.
    """

    share_for_trial = 0.0  # Timings are not to choose the method, or a search over rates would not repeat.

    def __init__(self, problem: Problem, timeline: Timeline, segments: Segments) -> None:
        super().__init__(problem, timeline)
        self._segments, self.stops = segments, segments.stops
        self.quick = _SECONDS_A_SEGMENT * (len(segments.segments) + 10)

    @classmethod
    def of(cls, problem: Problem, factors: Sequence[Factor], clock: Clock) -> Self:
        timeline = build_timeline(factors, np.zeros(0), problem.terms.space.d)
        refuse_impossible(problem, timeline, clock)
        return cls.on(problem, timeline)

    @classmethod
    def on(cls, problem: Problem, timeline: Timeline) -> Self:
        return cls(problem, timeline, split_into_segments(timeline, problem.space.n, steady=problem.timing is None))

    @property
    def is_one_pass(self) -> bool:
        """Whether time passes before the last observation, and no complete snapshot cuts that into segments."""
        segments = self._segments.segments
        return len(segments) == 1 and segments[0].start is None and not segments[0].ends and self.timeline.last_seen > 0

    def at(self, problem: Problem) -> Self:
        """The same observations under other rates."""
        return type(self)(problem, self.timeline, self._segments)

    def trial(self, engine: Engine[Any], again: Engines) -> Trial:
        parts, tallies, ends = list[float](), [Tally()], engine.ends_at_once(self._segments.segments)
        for number, segment in enumerate(self._segments.segments):
            if number not in ends:
                vector = engine.start(self._start_of(segment), first := segment.stops[0])
                for _, vector, log_share in itertools.islice(forward(engine, vector, first), len(segment.stops)):  # noqa: B020, B007
                    parts.append(segment.repeats * log_share)
                tallies.append(engine.tally(vector))
                last = segment.stops[-1]
                ends[number] = engine.log_chances(vector, last, segment.end_table[0]) if segment.ends else np.zeros(0)
            if np.isinf(ends[number]).any():
                place = f"a snapshot that follows the state at time {segment.began:g}"
                raise Unresolved(place, tallies[-1].discarded < NOISE)
            parts += list(segment.end_table[1] * ends[number])
        sums, marginals = np.cumsum(parts), engine.reading(vector, last).marginals
        return Trial(
            engine.at, LOG_MARGIN * sums, marginals, np.ones(1), (), Tally.worst(tallies), None, float(sums[-1])
        )

    def _start_of(self, segment: Segment) -> Start:
        space = self.problem.terms.space
        return self.problem.start if segment.start is None else from_table(np.eye(space.d)[segment.start], space)

    def answer(self, outcome: Outcome) -> Score:
        value, made = outcome.log_likelihood + self._segments.constant, outcome.discretisation
        recipe = Trials(type(made), made.plan, made.options, tuple((w, trial.at) for w, trial in outcome.trials))
        return Score(value, log_accuracy(outcome.accuracy, value), made.options.method, recipe)

    def rough(self, reason: str | None, diagnostics: dict[str, Any] | None = None) -> Score:
        return Score(mean_field_filter(self.problem, self.timeline)[1], unchecked("mean field", reason), "mean-field")

    def repeat(self, like: Score, clock: Clock) -> float:
        """The value by the very method and resolutions that gave `like`: smooth in the rates, but unchecked."""
        clock.check()
        return self.rough(None).value if like.recipe is None else like.recipe.repeat(self, clock)


def log_accuracy(accuracy: Accuracy, log_likelihood: float, weight: float = 1.0) -> Accuracy:
    """From that of trials in which it was compared at this weight. Rounding also has the sum's own last digits."""
    if accuracy.error is None:
        return accuracy
    exact = accuracy.kind == "rounding"
    return replace(
        accuracy, error=accuracy.error + 16 * EPSILON * abs(log_likelihood) if exact else accuracy.error / weight
    )
