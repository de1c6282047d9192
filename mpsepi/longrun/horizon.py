"""Forward runs of an outbreak that ends, and a horizon by which it has."""

from dataclasses import replace
from typing import Any

import numpy as np

from mpsepi.errors import InputError
from mpsepi.machine import Floats
from mpsepi.model.evidence import Compartments
from mpsepi.model.extinction import inactive_compartments
from mpsepi.model.labels import Space
from mpsepi.runs.clock import Clock
from mpsepi.runs.method import Context, Method
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem, Watch, warn_of_inherited_error
from mpsepi.runs.run import Run
from mpsepi.solvers.choice import forecast_seconds
from mpsepi.solvers.evolution import Evolution
from mpsepi.solvers.evolve import run_of
from mpsepi.solvers.table import WITH_STATES
from mpsepi.state.base import State
from mpsepi.state.starts import Start

MOST_DOUBLINGS = 14
_SCOUT_BOND = 12
_FIRST_HORIZON = 8  # Over the rate scale.
TOO_LONG = "The outbreak lasts too long for its rates, or is too rare to resolve."


class Epidemic:
    """`inactive` marks the compartments in which all nodes are once the outbreak is over."""

    def __init__(self, problem: Problem, options: Options, active: Compartments | None, progress: Any) -> None:
        self._model, self.options = problem.model, WITH_STATES.checked(options, auto=False)
        self.method = WITH_STATES[options.method]
        self.problem = replace(problem, model=problem.model.expanded(), lumping=None)
        self.clock = Clock(self.options.time_limit, progress)
        self.inactive = self.mask(inactive_compartments(problem.model, active))
        warn_of_inherited_error(problem, self.options.tol)
        if not problem.terms.lead_into(self.inactive):
            raise InputError("No reaction ends the outbreak, so it goes on for ever. Use evolve with a late time.")

    def mask(self, compartments: Compartments) -> Floats:
        """1 for each of their stages."""
        chosen = Space(self.problem.space.nodes, self._model.compartments).chosen(compartments, "compartment")
        counts = list(map(len, self._model.stages.values()))
        return np.repeat(np.isin(np.arange(len(counts)), chosen), counts).astype(float)

    def run(
        self, times: Any, watch: Watch, start: Start | None = None, argument: str | None = "method", **changes: Any
    ) -> Run:
        problem = replace(self.problem, times=np.array(times, float), watch=watch, start=start or self.problem.start)
        return run_of(problem, replace(self.options, **changes), Context(self.clock), quiet=True, argument=argument)

    def seconds(self, method: Method) -> float:
        """The least that a forward run is forecast to take."""
        first = replace(self.problem, times=np.array([_FIRST_HORIZON / self.problem.terms.rate_scale]))
        return forecast_seconds(method, Evolution(first), self.options.tol, Context(self.clock))

    def still_active(self, state: State) -> float:
        """The expected number of active nodes, which bounds the chance of any and has no cancellation."""
        return float((state.storage.marginals() @ (1 - self.inactive)).sum())


def first_horizon(epidemic: Epidemic, enough: float) -> float:
    """A time by which few enough nodes are active, from cheap plain trials."""
    rate_scale, cheap = epidemic.problem.terms.rate_scale, "max_bond" in epidemic.method.options
    changes: dict[str, Any] = {"dt": 1 / rate_scale, "max_bond": _SCOUT_BOND} if cheap else {}
    uncut, horizon = (
        Watch({}, 0.0, None),
        _FIRST_HORIZON / rate_scale,
    )  # A cutoff would leave a residue that never recovers.
    if (
        cheap
        and epidemic.options.time_limit is None
        and epidemic.clock.limit < epidemic.seconds(epidemic.method) < np.inf
    ):
        return horizon  # The run will be refused.
    for _ in range(MOST_DOUBLINGS):
        try:
            run = epidemic.run(horizon * np.arange(4, 9) / 8, uncut, **changes)
        except ArithmeticError:
            break
        left = (run.marginals.values @ (1 - epidemic.inactive)).sum(axis=1)
        if (left <= enough).any():
            return float(run.times[np.argmax(left <= enough)])
        if left[0] / 2 < left[-1] < 1e-10:  # It has sunk into rounding.
            return float(run.times[0])
        if epidemic.clock.left < epidemic.clock.limit / 2:
            break
        horizon *= 2
    return horizon
