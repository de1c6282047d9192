"""What `infer` returns."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mpsepi.accuracy import Accuracy
from mpsepi.errors import AccuracyWarning, InputError, InputWarning, as_probability, warn
from mpsepi.machine import Floats, Ints
from mpsepi.model.diagram import Model
from mpsepi.model.labels import Space
from mpsepi.model.moves import Move, infections_of
from mpsepi.progress import Reporter, showing
from mpsepi.runs.clock import Clock
from mpsepi.runs.method import Context
from mpsepi.runs.options import UNNAMED, Options
from mpsepi.runs.problem import pose_on
from mpsepi.runs.run import Run, Solution, States
from mpsepi.solvers.evolve import run_of
from mpsepi.solvers.sampling.paths import Paths
from mpsepi.solvers.table import EVOLVE, GILLESPIE
from mpsepi.state.base import State
from mpsepi.system.overlap import ignoring


class Filtering(NamedTuple):
    """What needs a forward pass through the evidence."""

    marginals: Floats
    accuracy: Accuracy
    log_likelihood: float
    log_accuracy: Accuracy


class Infectors(NamedTuple):
    """A row for each pair of nodes that some path has. `error` bounds all pairs at once, and is inf if unknown."""

    infectors: Ints
    nodes: Ints
    chances: Floats
    errors: Floats
    error: float
    advice: str | None


class WholePaths(NamedTuple):
    """Until the last output. `ends` are the stages at the last evidence, if an output comes later.

    `batches` number stretches of one chain that are nearly independent of each other, chain after chain.
    """

    paths: Paths
    ends: Ints
    batches: Ints


@dataclass(frozen=True, kw_only=True)
class Inference(Solution):
    """The smoothed solution. `sources` are by node, if the start was `one_of`.

    A method that makes no forward pass has NaN for `filtered` and `log_likelihood`, and a `filtering` to call on
    demand. `infectors` takes the moves that are infections.
    """

    filtered: Floats
    filtered_states: States | None
    log_likelihood: float
    log_accuracy: Accuracy
    observation_times: Floats | None = None
    sources: Floats | None = None
    prior_sources: Floats | None = None
    filtering: Callable[[], Filtering] | None = None
    infectors: Callable[[set[Move]], Infectors] | None = None
    whole_paths: Callable[[], WholePaths] | None = None

    def forward_pass(self) -> Filtering:
        if self.filtering is None:
            return Filtering(self.filtered, self.accuracy, self.log_likelihood, self.log_accuracy)
        found = self.filtering()
        return found._replace(
            marginals=found.marginals[-len(self.marginals) :]
        )  # Time 0 may have been for the sources.


class Posterior(Run):
    """A Run given all the evidence, earlier and later. `error` covers `marginals` and `sources`.

    It covers `filtered` too, except after MCMC. That and the log-likelihood then come from sequential Monte Carlo when
    they are first read, with errors of their own.

    Attributes:
        observation_times: In ascending order, once each.
    """

    _kind = "Posterior"
    _solution: Inference

    def __init__(
        self, model: Model, space: Space, times: Floats, options: Options, solution: Inference, seconds: float
    ) -> None:
        super().__init__(model, space, times, options, solution, seconds)
        self.observation_times = np.asarray(solution.observation_times)

    @functools.cached_property
    def _filtering(self) -> Filtering:
        return self._solution.forward_pass()

    def _warn_of(self, accuracy: Accuracy) -> None:
        if self._solution.filtering is not None and accuracy.advice not in (None, self.advice):
            warn(str(accuracy.advice), AccuracyWarning)

    @functools.cached_property
    def _filtered(self) -> xr.DataArray:
        return self.marginals.copy(data=self._filtering.marginals)

    @property
    def filtered(self) -> xr.DataArray:
        """Like `marginals`, but given only the evidence up to and at each time."""
        self._warn_of(self.filtered_accuracy)
        return self._filtered

    @filtered.setter
    def filtered(self, table: xr.DataArray) -> None:
        self._filtered = table

    @functools.cached_property
    def filtered_accuracy(self) -> Accuracy:
        """That of `filtered`."""
        return self._filtering.accuracy

    @property
    def log_likelihood(self) -> float:
        """The natural logarithm of the probability of all the evidence, or of its density if it has exact times."""
        self._warn_of(self.log_likelihood_accuracy)
        return self._filtering.log_likelihood

    @log_likelihood.setter
    def log_likelihood(self, value: float) -> None:
        self._filtering = self._filtering._replace(log_likelihood=value)

    @functools.cached_property
    def log_likelihood_error(self) -> float | None:
        """An estimate of its absolute error; None for a plain trial, and inf if unchecked."""
        return self.log_likelihood_accuracy.stated(np.inf)

    @functools.cached_property
    def log_likelihood_accuracy(self) -> Accuracy:
        """The same with its kind."""
        return self._filtering.log_accuracy

    @property
    def infectors(self) -> pd.DataFrame:
        """Who infected whom by the last output time: infector, node, probability and error, the likeliest first.

        A pair that is not listed has a probability within `Accuracy.of(table).error` of 0. They are read from MCMC's
        paths, so after another method the first use runs that too. The answer is kept, and saved with the run.
        """
        if "infectors" not in self._extras:
            self._extras["infectors"] = self._by_mcmc("its infectors").infectors(infections_of(self.model))._asdict()
        found, labels = Infectors(**self._extras["infectors"]), self.marginals.indexes["node"]
        if found.advice is not None:
            warn(found.advice, AccuracyWarning)
        columns = {"infector": labels.take(found.infectors), "node": labels.take(found.nodes)}
        table = pd.DataFrame(columns | {"probability": found.chances, "error": found.errors})
        table = table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)
        table.attrs.update(Accuracy.from_stated("statistical", found.error, found.advice).attrs)
        return table

    def _by_mcmc(self, what: str) -> Any:
        """An Inference with whole paths."""
        from mpsepi.inference.repeat import by_mcmc

        if self._solution.infectors is not None:
            return self._solution
        if "_repeated" not in vars(self):
            self._repeated = by_mcmc(self, what)._solution
        return self._repeated

    def _path_table(self) -> Any:
        return self._by_mcmc("its paths").paths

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
        elif options.method not in EVOLVE:
            options = replace(options, method=GILLESPIE.name)
        options = replace(options, chains=None)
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
