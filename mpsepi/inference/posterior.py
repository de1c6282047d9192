"""What `infer` returns."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpsepi.accuracy import Accuracy
from mpsepi.errors import InputError, InputWarning, as_probability
from mpsepi.machine import Floats
from mpsepi.model.diagram import Model
from mpsepi.model.labels import Space
from mpsepi.progress import Reporter, showing
from mpsepi.runs.clock import Clock
from mpsepi.runs.method import Context
from mpsepi.runs.options import UNNAMED, Options
from mpsepi.runs.problem import pose_on
from mpsepi.runs.run import Run, Solution, States
from mpsepi.solvers.evolve import run_of
from mpsepi.solvers.table import EVOLVE
from mpsepi.state.base import State
from mpsepi.system.overlap import ignoring


@dataclass(frozen=True, kw_only=True)
class Inference(Solution):
    """The smoothed solution, whose accuracy covers `filtered` too. `sources` are by node, if the start was `one_of`."""

    filtered: Floats
    filtered_states: States | None
    log_likelihood: float
    log_accuracy: Accuracy
    observation_times: Floats | None = None
    sources: Floats | None = None
    prior_sources: Floats | None = None


class Posterior(Run):
    """A Run given all the evidence, earlier and later. `error` covers `marginals`, `filtered` and `sources`.

    Attributes:
        filtered: Like `marginals`, but given only the evidence up to and at each time.
        log_likelihood: The natural logarithm of the probability of all the evidence.
        log_likelihood_error: An estimate of its absolute error; None for a plain trial, and inf if unchecked.
        log_likelihood_accuracy: The same with its kind.
        observation_times: In ascending order, once each.
    """

    _kind = "Posterior"
    _solution: Inference

    def __init__(
        self, model: Model, space: Space, times: Floats, options: Options, solution: Inference, seconds: float
    ) -> None:
        super().__init__(model, space, times, options, solution, seconds)
        self.filtered: xr.DataArray = self.marginals.copy(data=solution.filtered)
        self.observation_times, self.log_likelihood = np.asarray(solution.observation_times), solution.log_likelihood
        self.log_likelihood_accuracy = solution.log_accuracy
        self.log_likelihood_error = solution.log_accuracy.stated(np.inf)

    def filtered_state(self, time: float) -> State:
        """The whole distribution at an output time, given only the evidence up to and at that time."""
        return self._state_from(self._solution.filtered_states, time)

    @property
    def observations(self) -> list[Any]:
        """The evidence, as it was given."""
        return list(self._inputs.observations or ())

    @property
    def has_sources(self) -> bool:
        """Whether the start was `one_of`."""
        return self._solution.sources is not None

    @property
    def sources(self) -> pd.Series:
        """Each node's probability of having been the source, the likeliest first."""
        return self._by_node(self._solution.sources).sort_values(ascending=False, kind="stable")

    @property
    def prior_sources(self) -> pd.Series:
        """The same before any evidence, in the order of `list(graph)`."""
        return self._by_node(self._solution.prior_sources)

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
        inputs = self._inputs
        options = Options.among(vars(self._options) | ({} if tol is None else {"tol": tol}))
        if self.choice is not None and options.method == UNNAMED:  # The prior is free to choose as the posterior did.
            options = replace(options, method=UNNAMED)
        assert inputs.network is not None
        with ignoring(InputWarning):  # The posterior has given them.
            options = EVOLVE.checked(options)
            problem = pose_on(self.model, inputs.network, inputs.initial, self.times, inputs.order, self.times[-1])
        with showing(progress) as shown:
            run = run_of(problem, options, Context(Clock(options.time_limit, shown)))
        run._inputs = replace(inputs, observations=None)
        return run

    def _by_node(self, chances: Floats | None) -> pd.Series:
        if chances is None:
            raise InputError('The start was known, so there are no sources to rank. Give initial=one_of("I").')
        return pd.Series(chances, self.marginals.indexes["node"], name="probability", copy=True)

    def _negative_mass(self, time: float) -> float:
        return self.filtered_state(time).negative_mass()  # A smoothed state would have to be multiplied out.
