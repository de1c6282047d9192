"""What error control needs of a method: engines at any resolution, their costs, and the order of their error."""

import abc
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mpsepi.generator.trotter.schedule import COARSEST_STEP, steps_within
from mpsepi.machine import Floats, Ints
from mpsepi.runs.checkpoint import Checkpoint
from mpsepi.runs.clock import Clock, ReplayClock
from mpsepi.runs.method import Context, Forecast
from mpsepi.runs.options import Options
from mpsepi.solvers.engine import TAIL_CUTOFF, Engine, Resolution
from mpsepi.solvers.question import Question, Trial
from mpsepi.state.mps.truncation import NO_LIMIT, Truncation
from mpsepi.state.mps.working import ROUNDING_CUTOFF
from mpsepi.state.storage import Storage


class Cost(NamedTuple):
    """The seconds of one time step with every bond full, and the bytes of a whole trial."""

    seconds: float
    memory: float


class Discretisation(abc.ABC):
    """A question laid out for one kind of engine, ready for any number of trials. It has two nodes or more."""

    at_a_hub = 1.0  # How many times its length a faint loss may do harm.
    orders = (2, 4)  # The two lowest powers of the time step in the error. A symmetric step has only even ones.
    extrapolates = True  # Or else the error follows no power of the step, and the finest trial is the answer.
    first_level = 2  # Halvings of the coarsest step in the first attempt. From 2 on it compares three steps.
    stable = False  # No step is so long that it diverges, as with exponentials. Else divergence shortens the step.
    truncates = False
    slack = 0.0  # As in a Truncation. With some, bond dimensions are predicted and not taken from a list.
    has_fallback = False  # A second truncation, for when the first diverges.
    parallel = False  # Its engines release the interpreter's lock.

    def __init__(self, question: Question, options: Options, checkpoint: Checkpoint | None = None) -> None:
        self.question, self.options, self.checkpoint = question, options, checkpoint or Checkpoint()
        self.problem, self.stops = question.problem, question.stops
        self.n, self.d = self.problem.terms.space.n, self.problem.terms.space.d
        self.anew: set[Truncation] = set()  # Of trials that are not to be taken from the checkpoint.

    def __reduce__(self) -> tuple[Any, ...]:
        """It is laid out again, so that nothing that it has cached need pickle."""
        return type(self), (self.question, self.options)

    @abc.abstractmethod
    def engine(self, at: Resolution, clock: Clock) -> Engine[Any]:
        """Making one is cheap. After each step it gives `clock.advance` that step's `work`."""

    @abc.abstractmethod
    def cost(self, bond: float, busy: float = 1.0) -> Cost:
        """At this bond dimension, if the share `busy` of the bonds is above 1."""

    def run(self, at: Resolution, clock: Clock) -> Trial:
        kind = type(engine := self.engine(at, clock))
        if self.truncates and (kind.tally is Engine.tally or kind.reading is Engine.reading):
            raise TypeError(f"{kind.__name__} truncates, so its error is unknown unless it has `tally` and `reading`.")
        return self.question.trial(engine, functools.partial(self.engine, at))

    def work(self, steps: float, bond: int) -> float:
        """Of a trial, in the units in which its engine reports progress."""
        return steps * self.question.repeats * self.cost(bond).seconds

    def load(self) -> None:  # noqa: B027
        """Call any kernels with nothing to do, so that compiling is not timed."""

    def forecast(self, context: Context) -> Forecast:
        """Of a whole run, by a rule of thumb."""
        return Forecast()

    @functools.cached_property
    def coarsest(self) -> Floats:
        """The steps in each interval before any halving."""
        return self.steps_for(COARSEST_STEP / (self.problem.terms.rate_scale or 1e-300))

    def steps_for(self, dt: float) -> Floats:
        return steps_within(self.stops.intervals, dt)

    @functools.cached_property
    def updates(self) -> int:
        """The two-site updates in a step, each of which may round and truncate."""
        return max(1, self.n - 1)

    def truncation(self, bond: int, cutoff: float, fallback: bool = False) -> Truncation:
        """From a cutoff that is enough for the tolerance in absolute terms."""
        return Truncation(bond, cutoff * self.truncates)

    def for_adjoint(self, limit: Truncation) -> Truncation:
        """A trial's truncation, for an adjoint vector of which only a small part matters."""
        if (size := self.question.adjoint_size) == 1:
            return limit
        return replace(limit, cutoff=max(size * limit.cutoff, ROUNDING_CUTOFF))

    @property
    def plan(self) -> Any:
        """What it has chosen by the rates, besides resolutions. A fit holds that fixed while it varies them."""
        return None

    @classmethod
    def like(cls, plan: Any, question: Question, options: Options) -> "Discretisation":
        return cls(question, options)

    def storage(self, trial: Trial, output: int, smoothed: bool = True) -> Storage:
        """One trial's distribution at an output, on compartments."""
        forward, backward = self.question.pair(trial, output)
        engine, stop = self.engine(trial.at, ReplayClock()), int(self.stops.outputs[output])
        return self.problem.lumped_storage(engine.read(forward, backward if smoothed else None, stop))

    def combined(
        self, trials: Sequence[tuple[float, Trial]], output: int, smoothed: bool, error: float | None
    ) -> Storage:
        """The weighted sum of those of several trials. Less than `error` may be left out."""
        first, *others = (self.storage(trial, output, smoothed) for _, trial in trials)
        limit = Truncation(
            self.options.max_bond or NO_LIMIT, TAIL_CUTOFF if self.question.keeps_tails else ROUNDING_CUTOFF
        )
        return first.combined([weight for weight, _ in trials], others, limit) if others else first

    def diagnostics(self, trial: Trial) -> dict[str, Any]:
        """xarray variables."""
        steps = {"steps": ("time", trial.at.steps.cumsum()[self.stops.outputs[: len(trial.tallies)]])}
        return steps | truncation_diagnostics(trial) if self.truncates else steps


def truncation_diagnostics(trial: Trial) -> dict[str, Any]:
    leaks, bonds, discarded, *_ = map(np.array, zip(*trial.tallies, strict=True))
    return {
        "bonds": (("time", "cut"), bonds),
        "discarded_weight": ("time", discarded),
        "dropped_probability": float(trial.worst.dropped),
        "total_probability": ("time", trial.totals),
        "leaked_probability": ("time", leaks),
        "max_bond": trial.limit.max_bond,
        "cutoff": trial.limit.cutoff,
    }


def whole_steps(steps: Floats) -> Ints:
    return np.minimum(steps, 2**62).astype(np.int64)
