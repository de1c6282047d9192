"""What a method is to its callers: a row of a table, with features to ask for and a job to do."""

import abc
import enum
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from mpsepi.runs.checkpoint import Checkpoint
from mpsepi.runs.clock import Clock
from mpsepi.runs.options import Options


class Feature(enum.Flag):
    NONE = 0
    STATES = enum.auto()  # It gives the joint distribution.
    ERROR = enum.auto()  # It says how far off it is.
    EXACT = enum.auto()  # It is right to rounding, however rare the evidence.
    SAMPLED = enum.auto()  # Its answer depends on a seed, and its time goes as 1/tol².
    TIME_VARYING = enum.auto()  # It follows schedules, timed contacts and pulses.
    CHECKPOINT = enum.auto()
    THREADED = enum.auto()  # It takes a second core if there is one.
    AUTOMATIC = enum.auto()  # "auto" may choose it.
    MPS_ENGINE = enum.auto()  # "mps" stands for it, so it need not be AUTOMATIC itself.
    MOVES = enum.auto()  # It takes evidence on moves that says more than compartments can.


@dataclass(frozen=True)
class Context:
    """`shared` lets the jobs of one call keep what several of them need, such as a pilot sample.

    `share` is that of the call's work, if this is one part of several.
    """

    clock: Clock
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    shared: dict[str, Any] = field(default_factory=dict)
    share: float = 1.0
    workers: int | None = None  # The sampler's threads, by default one a core.
    scheduler: Any = None  # Or the Dask cluster that it uses.


@dataclass(frozen=True)
class Forecast:
    """`basis` follows the time in a list of forecasts, and `refusal` is what to say if that time is too long.

    A job that is under way will have a better forecast when it has run for `revised_at` seconds. One
    that `ends_by` some seconds then gives the best answer that it has.
    """

    seconds: float = math.inf
    basis: str = "with no forecast"
    refusal: str | None = None
    revised_at: float = math.inf
    ends_by: float = math.inf


class Job(abc.ABC):
    """One method on one question. Making it raises InputError if the method cannot take the question at all."""

    stopped = False  # It ended short of what was asked.
    gave_up = False  # No budget was the cause, but evidence that is too rare for the method.
    choice: str | None = None  # What it has chosen within its method, if that is worth saying.

    def __init__(self, question: Any, options: Options, context: Context) -> None:
        self.question, self.options, self.context, self.clock = question, options, context, context.clock

    def forecast(self, budget: float, trial: float = 0.0) -> Forecast:
        """Beyond `budget` seconds the figure may be rough. It may work for `trial` seconds, which `solve` reuses."""
        return Forecast()

    def attempts(self) -> Iterator[Forecast]:
        """Work that `solve` reuses, with a new forecast of the whole before each further stretch of it."""
        return iter(())

    @abc.abstractmethod
    def solve(self) -> Any:
        """The question's kind of answer. It may raise OutOfTime."""


@dataclass(frozen=True)
class Method:
    """`options` names the arguments that it takes besides `tol` and `time_limit`."""

    name: str
    title: str
    prepare: Callable[[Any, Options, Context], Job]
    features: Feature
    options: tuple[str, ...] = ()

    def has(self, features: Feature) -> bool:
        return features in self.features

    def job(self, question: Any, options: Options, context: Context) -> Job:
        """Prepared under this method's name."""
        return self.prepare(question, replace(options, method=self.name), context)

    def can_take(self, question: Any, context: Context) -> bool:
        """As far as its features tell."""
        return self.has(question.needs | (Feature.CHECKPOINT if context.checkpoint.path else Feature.NONE))
