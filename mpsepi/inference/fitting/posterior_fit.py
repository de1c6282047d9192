"""What `fit` returns when it is given priors."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mpsepi.errors import InputError
from mpsepi.inference.fitting.determined import conflicts, left_to_priors, only_together
from mpsepi.inference.fitting.draws import RateSampler, Sample, sample
from mpsepi.inference.fitting.fitted import Fit
from mpsepi.inference.fitting.parameters import with_levels
from mpsepi.inference.fitting.priors import DIMENSIONS, Prior
from mpsepi.model.diagram import Model
from mpsepi.runs.clock import Clock

_OF_A_MAXIMUM = ("log_likelihood", "log_likelihood_error")
_ENOUGH_TO_JUDGE = 50  # Effective draws.


class Errors(NamedTuple):
    """Bounds on the Monte Carlo errors, in the rate's own unit."""

    estimate: float = math.inf
    low: float = math.nan
    high: float = math.nan


class PosteriorFit(Fit):
    """The posterior of the rates, from draws.

    Attributes:
        draws: An xarray Dataset with a variable for each rate, by chain and draw. ArviZ reads it.
        estimates: From each name to its posterior median. It is NaN if sampling ended before it had draws.
        intervals: From each name to the equal-tailed `(low, high)` that holds the probability `level`.
        errors: From each name to the Monte Carlo errors of its `(estimate, low, high)`. All hold at once, at 99.9%.
        error: The bound on the error of the posterior probability below any of those, the likelihood's own included.
        diagnostics: A row for each rate: its rank-normalised `r_hat`, `ess_bulk` and `ess_tail`.
        model: The model at the estimates.
        converged: Whether `error` is within `tol`, with R-hat at most 1.01 and effective sizes of 400 or more.
        undetermined: From each rate that the observations leave to its prior, to a sentence that says so.
        conflicts: Likewise for each rate that they put far in its prior's tail.
        advice: Why the fit fell short and what to change, as the warning said it; otherwise None.
    """

    has_maximum = False

    def __init__(
        self,
        model: Model,
        sampler: RateSampler,
        priors: Mapping[str, Prior],
        level: float | None,
        tol: float,
        clock: Clock,
        tied: Sequence[str] = (),
    ) -> None:
        self.priors, self.level, self.tol, names = dict(priors), level, tol, list(priors)
        found = sample(sampler, [0.5] if level is None else [0.5, (1 - level) / 2, (1 + level) / 2], tol, clock)
        accuracy = found.accuracy(names, tol)
        self.advice = accuracy.advice and f"The fit did not converge. {accuracy.advice}"
        self.accuracy = replace(accuracy, advice=self.advice)
        self.error, self.converged = accuracy.stated(), self.advice is None and accuracy.meets(tol)
        self.method, self.draws = sampler.method, _dataset(found, names).assign_attrs(self.accuracy.attrs)
        self._summarise(found, names)
        self.model = model if found.quantiles is None else with_levels(model, self.estimates)
        self.undetermined, self.conflicts = {}, dict[str, str]()
        if found.quantiles is not None and found.quantiles.bulk.min() >= _ENOUGH_TO_JUDGE:
            scores = {name: prior.score(self.draws[name].values.ravel()) for name, prior in priors.items()}
            self.undetermined, self.conflicts = left_to_priors(scores), conflicts(scores)
        self.undetermined = {**self.undetermined, **only_together(tied, has_priors=True)}
        self.evaluations, self.seconds = getattr(sampler, "evaluations", 0), clock.elapsed

    def _summarise(self, found: Sample, names: list[str]) -> None:
        index, columns = pd.Index(names, name="rate"), ["r_hat", "ess_bulk", "ess_tail"]
        if (known := found.quantiles) is None:
            values, errors = [[math.nan, 0.0, math.inf]] * len(names), [[math.inf]] * len(names)
            self.diagnostics = pd.DataFrame(math.nan, index, columns)
        else:
            values, errors = known.values.tolist(), known.errors.tolist()
            self.diagnostics = pd.DataFrame(np.column_stack([known.rhats, known.bulk, known.tail]), index, columns)
        rows = dict(zip(names, values, strict=True))
        self.estimates = {name: row[0] for name, row in rows.items()}
        self.intervals = {} if self.level is None else {name: (row[1], row[2]) for name, row in rows.items()}
        self.errors = {name: Errors(*row) for name, row in zip(names, errors, strict=True)}

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            remedy = (
                "" if name not in _OF_A_MAXIMUM else " For that at the estimates, give fit.model to log_likelihood."
            )
            raise AttributeError(f"A fit with priors has no {name}.{remedy}", name=name, obj=self)

    @property
    def _notes(self) -> Mapping[str, str]:
        return {**self.conflicts, **self.undetermined}

    @property
    def caveats(self) -> list[str]:
        return list(dict.fromkeys([*super().caveats, *self.conflicts.values()]))

    def _numbers(self) -> pd.DataFrame:
        table = super()._numbers()
        errors = pd.DataFrame(list(self.errors.values()), table.index).add_suffix("_error")
        return pd.concat([table, errors, self.diagnostics], axis=1)

    def profile(self, name: str, values: Iterable[float] | None = None) -> pd.DataFrame:
        """Refused: a profile belongs to the likelihood's maximum."""
        raise InputError(
            "A fit with priors has draws, and no likelihood profile. Use fit.draws, or fit without priors."
        )

    @property
    def verdict(self) -> str:
        chains, draws = self.draws.sizes["chain"], self.draws.sizes["draw"]
        if self.error is None and self.advice is None:
            return "No error estimate: plain runs at a fixed step and bond."
        error = "no error estimate" if self.accuracy.error is None else f"an error of {self.error:.2g} in probability"
        return (
            f"{'Converged' if self.converged else 'NOT converged'}: posterior from {chains} chains of {draws:,} draws, "
            f"with {error} for a tolerance of {self.tol:g}."
        )


def _dataset(found: Sample, names: list[str]) -> xr.Dataset:
    chains, draws, _ = found.draws.shape
    variables = {name: (DIMENSIONS, found.draws[..., index].copy()) for index, name in enumerate(names)}
    return xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(draws)})
