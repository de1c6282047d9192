"""A situation solved by an engine: the exact one, or tensors."""

import functools
from dataclasses import replace

import numpy as np

from mpsepi.decisions.situation import Call, Scenario, Situation, posterior
from mpsepi.errors import TooCostly
from mpsepi.generator.channels import ChannelTable
from mpsepi.inference.posterior import Inference
from mpsepi.machine import Floats, one_blas_thread
from mpsepi.model.moves import moves_of
from mpsepi.runs.method import Feature, Method
from mpsepi.solvers.derivatives.solve import differentiate
from mpsepi.solvers.derivatives.tilt import Counted
from mpsepi.solvers.derivatives.wanted import Estimates, Wanted
from mpsepi.state.base import State
from mpsepi.state.starts import Start, resolve_start

SHARE_FOR_POSTERIOR = 0.02  # Of tol. An error in a probability counts as often as that node would cause moves.
_ROOM_FOR_POSTERIOR = 0.7


class ByEngine:
    def __init__(self, situation: Situation, method: Method, call: Call) -> None:
        self.situation, self.method, self.call = situation, method, call

    @functools.cached_property
    def _posterior(self) -> tuple[Inference, State]:
        tol = SHARE_FOR_POSTERIOR * self.call.options.tol
        question = self.situation.smoothing([self.situation.now], tol, on_stages=True)
        found = posterior(question, replace(self.call.options, method=self.method.name, tol=tol), self.call)
        if found.accuracy.error is None or found.states is None:
            raise TooCostly(f"The posterior at the last observation is not known. {found.accuracy.advice}")
        return found, found.states(0)

    def start(self, scenario: Scenario) -> Start:
        """Before the pulses that come now."""
        if not self.situation.has_evidence:
            return self.situation.start_of(scenario)
        return self._from(self._posterior[1], scenario)

    def _from(self, state: State, scenario: Scenario) -> Start:
        staged = scenario.model.expanded()
        return resolve_start(state, replace(state.space, compartments=staged.compartments), staged.default)

    def so_far(self, counted: Counted) -> Floats:
        """The expected count until now, and its error."""
        total = np.zeros(2)
        if self.situation.now:
            counter, clock = self._posterior[0].transitions, self.call.clock
            assert counter is not None
            with one_blas_thread(), clock.enforced():
                for move in (move for move in moves_of(self.situation.model.expanded()) if counted.moves[move]):
                    found = counter(*move, clock)
                    total += found.values[-1] @ counted.nodes, found.errors[-1, counted.nodes].sum()
        return total

    def add_past(self, found: Estimates, counted: Counted) -> None:
        """Makes the first estimate, a count from now on, one from time 0."""
        count, error = self.so_far(counted)
        found.values[0] += count
        found.errors[0] += error

    def count(self, scenario: Scenario, counted: Counted, tol: float, *, rough: bool = False) -> Estimates:
        """From now on."""
        dynamics = self.situation.dynamics(scenario.model, scenario.network)
        return self.solve(scenario, counted, Wanted(ChannelTable.of([dynamics], self.situation.horizon)), tol, rough)

    def solve(self, scenario: Scenario, counted: Counted, wanted: Wanted, tol: float, rough: bool = False) -> Estimates:
        """What the posterior's own error does is measured and added, unless `rough` errors will do."""
        situation, clock = self.situation, self.call.clock
        inherits = situation.has_evidence and not rough and not self.method.has(Feature.EXACT)
        options = replace(self.call.options, tol=tol * (_ROOM_FOR_POSTERIOR if inherits else 1.0))
        problem = situation.problem(scenario, self.start(scenario))
        found = differentiate(self.method, problem, counted, wanted, options, clock)
        if not inherits:
            return found.estimates

        def repeated(state: State) -> Floats:
            return found.at(situation.pulsed(self._from(state, scenario), scenario), clock)

        with clock.enforced():
            inherited = self._posterior[1].measure(repeated).error.values  # type: ignore[union-attr]
        return found.estimates._replace(errors=found.estimates.errors + inherited)
