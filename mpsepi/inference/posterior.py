"""What `infer` returns."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpsepi.errors import InputError, as_probability
from mpsepi.machine import Floats
from mpsepi.progress import Reporter, showing
from mpsepi.runs.clock import Clock
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem, checked_options
from mpsepi.runs.run import Run, Solution
from mpsepi.solvers.control.watch import with_watched
from mpsepi.solvers.evolve import solve
from mpsepi.state.base import State

NO_SOURCES = 'The start was known, so there are no sources to rank. Give initial=one_of("I").'


@dataclass(frozen=True)
class Inference:
    """A solver's answer. `solution` is the smoothed one, and its error covers `filtered` too."""

    solution: Solution
    filtered: Floats
    filtered_state: Callable[[int], State] | None
    log_likelihood: float
    log_error: float | None


class Posterior(Run):
    """A Run given all the evidence, earlier and later. `error` covers `marginals`, `filtered` and `sources`.

    Attributes:
        filtered: Like `marginals`, but given only the evidence up to and at each time.
        log_likelihood: The natural logarithm of the probability of all the evidence.
        log_likelihood_error: An estimate of its absolute error; None for a plain pass, and inf if unchecked.
        observation_times: In ascending order, once each.
    """

    _kind = "Posterior"

    def __init__(self, problem: Problem, options: Options, inference: Inference, seen: Floats, clock: Clock) -> None:
        """`inference` may have one more output than `problem`: time 0, for the sources."""
        extra = len(inference.filtered) - len(problem.times)
        solution = with_watched(problem, _without_first(inference.solution, extra), clock)
        super().__init__(problem, options, solution, clock.elapsed)
        self._problem, self._at_first = problem, inference.solution.marginals[0]
        self._filtered_states = self._cached(_shifted(inference.filtered_state, extra))
        self.filtered: xr.DataArray = self.marginals.copy(data=inference.filtered[extra:])
        self.observation_times = seen
        self.log_likelihood, self.log_likelihood_error = inference.log_likelihood, inference.log_error

    def filtered_state(self, time: float) -> State:
        """The whole distribution at an output time, given only the evidence up to and at that time."""
        return self._state_from(self._filtered_states, time)

    @property
    def observations(self) -> list[Any]:
        """The evidence, as it was given."""
        return list(self._inputs.observations or ())

    @property
    def has_sources(self) -> bool:
        """Whether the start was `one_of`."""
        return self._problem.start.source is not None

    @property
    def sources(self) -> pd.Series:
        """Each node's probability of having been the source, the likeliest first."""
        return self._ranked(self._at_first).sort_values(ascending=False, kind="stable")

    @property
    def prior_sources(self) -> pd.Series:
        """The same before any evidence, in the order of `list(graph)`."""
        return self._ranked(self._problem.lumped_start._marginals())

    def credible_sources(self, level: float = 0.9) -> list[Hashable]:
        """The fewest nodes among which the source is with probability `level` or more, the likeliest first."""
        ranking, level = self.sources, as_probability(level, "level")
        enough = np.maximum.accumulate(ranking.to_numpy().cumsum()).searchsorted(level - 1e-12)
        return list(ranking.index[: enough + 1])

    @functools.cached_property
    def prior(self) -> Run:
        """The same run without the evidence. It is computed when first asked for."""
        return self.solve_prior()

    def solve_prior(self, tol: float | None = None, progress: Reporter = None) -> Run:
        """Compute `prior` anew, perhaps at another `tol`, and with progress as in `evolve`."""
        tol = self.tol if tol is None else checked_options(Options(tol=tol)).tol
        with showing(progress) as shown:
            clock = Clock(self._options.time_limit, shown)
            run = solve(replace(self._problem, watch=None), replace(self._options, tol=tol), clock)
        run._inputs = replace(self._inputs, observations=None)
        return run

    def _ranked(self, marginals: Floats) -> pd.Series:
        if (source := self._problem.start.source) is None:
            raise InputError(NO_SOURCES)
        column = source if self._problem.lumping is None else self._problem.lumping.parents[source]
        return pd.Series(marginals[:, column], self._problem.space.nodes.index, name="probability")

    def _negative_mass(self, time: float) -> float:
        return self.filtered_state(time).negative_mass()  # A smoothed state would have to be multiplied out.


def _shifted(states: Callable[[int], State] | None, extra: int) -> Callable[[int], State] | None:
    return None if states is None else lambda index: states(index + extra)


def _without_first(solution: Solution, extra: int) -> Solution:
    def cut(variable: Any) -> Any:
        timed = isinstance(variable, tuple) and variable[0] in ("time", ("time", "cut"))
        return (variable[0], variable[1][extra:]) if timed else variable

    return replace(
        solution,
        marginals=solution.marginals[extra:],
        state=_shifted(solution.state, extra),
        diagnostics={name: cut(variable) for name, variable in solution.diagnostics.items()},
        standard_error=None if solution.standard_error is None else solution.standard_error[extra:],
    )
