"""Where a decision starts from: time 0, or the last observation with all that is known by then.

What is decided acts only from there on. So a solver takes that time as its 0, and the posterior as its start.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mpsepi.accuracy import Accuracy
from mpsepi.decisions.results import SAMPLED_TOL, TOL_FROM_MCMC, Basis
from mpsepi.errors import InputError, InputWarning, named, show, warn
from mpsepi.generator.channels import Dynamics
from mpsepi.generator.epochs import Kick, kick_matrices
from mpsepi.generator.timing import build_kicks
from mpsepi.inference.feasibility.possible import refuse_impossible
from mpsepi.inference.methods.components import SMOOTHING
from mpsepi.inference.methods.smoothing import Smoothing
from mpsepi.inference.methods.table import INFER
from mpsepi.inference.posterior import Inference
from mpsepi.machine import Floats, one_blas_thread
from mpsepi.model.diagram import Model, checked_model
from mpsepi.model.factors import as_list, resolve
from mpsepi.model.labels import Space
from mpsepi.model.network import Network
from mpsepi.model.pulses import Pulse
from mpsepi.model.schedule import SAME_TIME
from mpsepi.runs.clock import Clock
from mpsepi.runs.inputs import Inputs, own_copy, own_observation
from mpsepi.runs.method import Context
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem, generator_of, pose_on, space_of, warn_of_inherited_error
from mpsepi.runs.timeline import build_timeline, pose_with
from mpsepi.solvers.components.solve import solve
from mpsepi.state.starts import Start, mapped
from mpsepi.system.overlap import ignoring

JUST_AFTER = 1e-9  # Relative.


class Scenario(NamedTuple):
    """A model, and a network on the situation's nodes. `pulses` are all that are still to act.

    `initial` is None if the start is the situation's own.
    """

    model: Model
    network: Network
    pulses: tuple[Pulse, ...]
    initial: Any = None


@dataclass(frozen=True)
class Call:
    """How a call was told to work. Its `options.tol` is a share of the largest effect."""

    options: Options
    clock: Clock
    seed: int
    workers: int | None

    def at(self, tol: float) -> "Call":
        return replace(self, options=replace(self.options, tol=tol))


class Situation:
    """`now` is the time of the last observation, and `horizon` how long the outcome still has from there."""

    def __init__(self, model: Model, network: Network, graph: Any, initial: Any, observations: Any, by: float) -> None:
        self.model, self.network, self._initial = checked_model(model), network, own_copy(initial)
        self._seen = [] if observations is None else list(map(own_observation, as_list(observations)))
        self.now = last_seen(self._seen, model, network)
        if by <= self.now * (1 + SAME_TIME):
            raise InputError(
                f"The outcome ends at time {by:g}, and the last observation is at time {self.now:g}, so nothing is "
                f"left to decide. Raise {named('by')}."
            )
        self.by, self.horizon = by, by - self.now
        with ignoring(InputWarning):  # They come with the generator.
            first = self.at_first(model)
        self.inputs = Inputs.of(first, graph, network, self._initial, self._seen or None)
        self.base = Scenario(model, network, self._to_come(model.pulses, not self._seen))
        for pulse in self._to_come(model.pulses, True) if self._seen else ():
            if pulse.times[0] <= self.now * (1 + SAME_TIME):
                warn(
                    f"{pulse.name} is part of the model that was observed, so it comes before the observations of that "
                    "time. To act on them, offer it in a plan, or put it in a scenario after the first."
                )

    @property
    def has_evidence(self) -> bool:
        return bool(self._seen)

    @property
    def sampled_tol(self) -> float:
        """The default."""
        return TOL_FROM_MCMC if self._seen else SAMPLED_TOL

    def at_first(self, model: Model, initial: Any = None) -> Problem:
        """With the start before any pulse."""
        initial = self._initial if initial is None else initial
        return pose_on(with_only(model, ()), self.network, initial, np.zeros(1), None, 0.0)

    def start_of(self, scenario: Scenario) -> Start:
        """At time 0."""
        return self.at_first(scenario.model, scenario.initial).start

    def warn_of_start(self, tol: float) -> None:
        warn_of_inherited_error(self.at_first(self.model), tol)

    def _to_come(self, pulses: Sequence[Pulse], from_now: bool) -> tuple[Pulse, ...]:
        first = self.now * (1 - SAME_TIME) if from_now else np.nextafter(self.now * (1 + SAME_TIME), np.inf)
        left = ((each, [time for time in each.times if time >= first]) for each in pulses)
        return tuple(at_times(each, times) for each, times in left if times)

    def check_pulse(self, pulse: Pulse) -> None:
        if pulse.times[0] < self.now * (1 - SAME_TIME):
            raise InputError(
                f"{pulse.name} comes before the last observation, at time {self.now:g}, and what was seen cannot be "
                f"changed. Give it the time {self.now:g} or a later one."
            )

    def scenario(self, model: Model, network: Network) -> Scenario:
        """The pulses that it shares with the situation's own model have happened, if their time has come."""
        had = [(time, each.before, each.after, each.probability) for each in self.model.pulses for time in each.times]
        own = [(time, each.before, each.after, each.probability) for each in model.pulses for time in each.times]
        if self._seen and (lacking := [each for each in had if each[0] <= self.now and each not in own]):
            warn(f"The first scenario's pulse at time {lacking[0][0]:g} has happened in the others too, as it is past.")
        stages, pulses = model.expanded().compartments, []
        if self._seen and (missing := [name for name in self.model.expanded().compartments if name not in stages]):
            raise InputError(
                f"Its model lacks {show(missing[0])}, in which the first scenario may have nodes at the last "
                "observation. Give it the first one's compartments and stages."
            )
        for each in model.pulses:
            for time in each.times:
                if (time, each.before, each.after, each.probability) not in had:
                    self.check_pulse(at_times(each, [time]))
                elif not self._to_come([at_times(each, [time])], not self._seen):
                    continue
                pulses.append(at_times(each, [time]))
        return Scenario(model, network, tuple(pulses))

    def dynamics(self, model: Model, network: Network, pulses: Sequence[Pulse] = ()) -> Dynamics:
        """From now on, with those of the pulses that come later."""
        model = with_only(model, self._to_come(pulses, False))
        terms, timing = generator_of(model, network, self.by)
        return Dynamics(model.expanded(), terms, timing.after(self.now) if timing and self.now else timing)

    def kicks(self, model: Model, pulses: Sequence[Pulse]) -> tuple[Kick, ...]:
        """On the model's stages, and with their times from now."""
        staged = with_only(model, pulses).expanded()

        def from_now(times: Floats) -> Floats:
            return np.where(times > self.now * (1 + SAME_TIME), times - self.now, 0.0)

        kicks = build_kicks(staged, Space(self.network.nodes, staged.compartments))
        return tuple(replace(kick, times=from_now(kick.times)) for kick in kicks)

    def pulsed(self, start: Start, scenario: Scenario) -> Start:
        """After the pulses that come now. An unknown source is drawn before them."""
        if not (kicks := tuple(each for each in self.kicks(scenario.model, scenario.pulses) if not each.times[0])):
            return start
        return mapped(start, kick_matrices(kicks, start.state.space.d), start.state.space, None)

    def problem(self, scenario: Scenario, start: Start) -> Problem:
        """On stages."""
        model, terms, timing = self.dynamics(*scenario[:3])
        return Problem(model, terms, self.pulsed(start, scenario), np.array([self.horizon]), None, None, timing)

    def smoothing(self, times: Sequence[float], tol: float, *, on_stages: bool = False) -> Smoothing:
        with ignoring(InputWarning):
            problem, factors = pose_with(self._seen, self.model, self.network, self._initial, np.array(times), None)
        problem = replace(problem, model=self.model.expanded(), lumping=None) if on_stages else problem
        outputs = problem.times if problem.start.source is None else np.union1d(problem.times, 0.0)
        return Smoothing(problem, build_timeline(factors, outputs, problem.terms.space.d), tol)

    def basis(self, call: Call, method: str, accuracy: Accuracy, choice: str | None) -> Basis:
        seconds = call.clock.elapsed
        return Basis(self.model, self.inputs, self.now, method, call.options.tol, accuracy, choice, seconds)


def last_seen(observations: Sequence[Any], model: Model, network: Network) -> float:
    return max((each.time or 0.0 for each in resolve(observations, space_of(model, network))), default=0.0)


def posterior(question: Smoothing, options: Options, call: Call) -> Inference:
    """In half of the time that is left, at most."""
    with one_blas_thread(), call.clock.within(call.clock.left / 2):
        refuse_impossible(question.problem, question.timeline, call.clock)
        found: Inference = solve(INFER, question, options, Context(call.clock, workers=call.workers), None, SMOOTHING)[
            0
        ]
    return found


def with_only(model: Model, pulses: Sequence[Pulse]) -> Model:
    (other := copy.copy(model)).pulses = ()
    return other.with_pulses(pulses)


def at_times(pulse: Pulse, times: Sequence[float]) -> Pulse:
    return Pulse(times, f"{pulse.before} -> {pulse.after}", pulse.probability)
