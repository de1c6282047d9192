"""Forward runs of an outbreak that ends, and a horizon by which it has."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from mpsepi.errors import InputError, TooCostly, named
from mpsepi.longrun.lifetime import Lifetimes
from mpsepi.machine import Floats
from mpsepi.model.evidence import Compartments
from mpsepi.model.extinction import inactive_compartments
from mpsepi.model.labels import Space
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.method import Context, Feature, Method
from mpsepi.runs.options import UNNAMED, Options
from mpsepi.runs.problem import Problem, Watch, warn_of_inherited_error
from mpsepi.runs.run import Run
from mpsepi.solvers.choice import SLOW, far_faster, forecast_seconds
from mpsepi.solvers.components.solve import FORWARD, planned
from mpsepi.solvers.evolution import Evolution
from mpsepi.solvers.evolve import run_of
from mpsepi.solvers.table import EXACT, GILLESPIE, MPS, WITH_ERROR
from mpsepi.state.base import State
from mpsepi.state.starts import Start
from mpsepi.system.dask import checked_workers

MOST_DOUBLINGS = 14
_SCOUT_BOND = 12
_FIRST_HORIZON = 8  # Over the rate scale.
_RUNS_NEEDED = 10  # The MPS takes at least as long as this many forward runs.
_Answer = TypeVar("_Answer")
TOO_LONG = "The outbreak lasts too long for its rates, or is too rare to resolve."


class Epidemic:
    """`inactive` marks the compartments in which all nodes are once the outbreak is over."""

    def __init__(self, problem: Problem, arguments: dict[str, Any]) -> None:
        """From those of the call."""
        self._model, self.options = problem.model, WITH_ERROR.checked(Options.among(arguments), auto=False)
        self.problem = replace(problem, model=problem.model.expanded(), lumping=None)
        self.clock = Clock(self.options.time_limit, arguments["progress"])
        may_sample = not self.options.is_named or WITH_ERROR[self.options.method].has(Feature.SAMPLED)
        self.context = Context(self.clock, **checked_workers(arguments["workers"], arguments["scheduler"], may_sample))
        self.inactive = self.mask(inactive_compartments(problem.model, arguments["active"]))
        warn_of_inherited_error(problem, self.options.tol)
        if not problem.terms.lead_into(self.inactive):
            raise InputError("No reaction ends the outbreak, so it goes on for ever. Use evolve with a late time.")
        self._is_open = not self.options.is_named and self.options.max_bond is None
        self._wants_time = False  # A run has stopped, perhaps early, because the time would not do.
        self._use(WITH_ERROR[self.options.method])

    def _use(self, method: Method) -> None:
        seed = self.options.seed or 0 if self._is_open else self.options.seed  # The default is to be repeatable.
        self.method, self.options = method, replace(self.options, method=method.name, seed=seed)

    def answer(self, attempt: Callable[[], tuple[_Answer, bool]], may_sample: bool = True) -> _Answer:
        """`attempt` uses `self.method`, and says whether it has met the tolerance.

        With no method named, the sampler is tried if the MPS is forecast to be far slower, or turns out to be slow.
        """
        if not (self._is_open and may_sample) or self._in_small_parts:
            return attempt()[0]
        usual, clock = _RUNS_NEEDED * self._forecast(MPS), self.clock
        sampling = self._forecast(GILLESPIE) if usual > SLOW else np.inf
        usual = _RUNS_NEEDED * self._forecast(MPS) if usual > SLOW else usual  # The pilot says where nothing happens.
        if not far_faster(usual, {GILLESPIE.name: sampling}):
            if clock.left < 2 * SLOW:
                return attempt()[0]
            with contextlib.suppress(TooCostly), clock.within(SLOW):
                answer, is_met = attempt()
                if is_met or not (self._wants_time or clock.left < 0):
                    return answer
        if self._forecast(GILLESPIE) < clock.left or self.options.time_limit is not None:
            self._use(GILLESPIE)
            with contextlib.suppress(TooCostly):
                answer, is_met = attempt()
                if is_met or clock.left < 0:
                    return answer
        self._use(MPS)
        return attempt()[0]

    def _forecast(self, method: Method) -> float:
        """Of one run through several stays."""
        with contextlib.suppress(OutOfTime), self.clock.enforced():
            return forecast_seconds(method, self._long_run, self.options.tol, self.context)
        return np.inf

    @functools.cached_property
    def _long_run(self) -> Evolution:
        problem = self.problem
        stay = Lifetimes(problem.terms, problem.start.state.storage.marginals(), self.inactive).longest_stay
        return Evolution(replace(problem, times=np.array([_FIRST_HORIZON * max(stay, 1 / problem.terms.rate_scale)])))

    @functools.cached_property
    def _in_small_parts(self) -> bool:
        """Whether the default solves each component exactly, as it does under a watch only if all are small."""
        if not self._is_open:
            return False
        question = Evolution(replace(self._long_run.problem, watch=Watch({}, 0.0, None)))
        return planned(WITH_ERROR, question, replace(self.options, method=UNNAMED), self.context, FORWARD) is not None

    def mask(self, compartments: Compartments) -> Floats:
        """1 for each of their stages."""
        chosen = Space(self.problem.space.nodes, self._model.compartments).chosen(compartments, "compartment")
        counts = list(map(len, self._model.stages.values()))
        return np.repeat(np.isin(np.arange(len(counts)), chosen), counts).astype(float)

    def run(
        self, times: Any, watch: Watch, start: Start | None = None, argument: str | None = "method", **changes: Any
    ) -> Run:
        problem = replace(self.problem, times=np.array(times, float), watch=watch, start=start or self.problem.start)
        changes |= {"method": EXACT.name, "dt": None, "max_bond": None} if self._in_small_parts else {}
        run = run_of(problem, replace(self.options, **changes), Context(self.clock), quiet=True, argument=argument)
        self._wants_time |= named("time_limit") in (run.advice or "")
        return run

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
