"""What `fit` returns when MCMC finds the likeliest rates."""

import functools
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from mpsepi.accuracy import UNCHECKED, Accuracy
from mpsepi.errors import AccuracyWarning, named, warn
from mpsepi.inference.fitting import draws
from mpsepi.inference.fitting.fitted import Fit
from mpsepi.inference.fitting.gibbs import Gibbs
from mpsepi.inference.fitting.mixture import Mixture, working_means, working_prior
from mpsepi.inference.fitting.objective import Checked, Objective
from mpsepi.inference.fitting.search import Unsettled
from mpsepi.inference.likelihood import score
from mpsepi.inference.methods.mcmc.convergence import AGREEING, rank_normalised_rhat
from mpsepi.inference.methods.mcmc.job import FAR_APART
from mpsepi.inference.methods.table import LIKELIHOOD
from mpsepi.machine import Floats
from mpsepi.model.diagram import Model
from mpsepi.model.formulas import OutOfRange
from mpsepi.progress import Reporter
from mpsepi.runs.clock import Clock
from mpsepi.runs.method import Context
from mpsepi.runs.options import Options
from mpsepi.state.sampled.storage import RISK

_ENOUGH_IF_FLAT = 0.5  # The error at which a likelihood without a peak is believed.
_FILTER_TOL, _FILTER_SECONDS = 0.1, 60.0


class MixtureFit(Fit):
    """The likeliest rates and their profile intervals, from ratios of likelihoods.

    Attributes:
        error: A 99.9% bound on the error of the fall in log-likelihood from the maximum to every interval's end. It is
            inf if there is no estimate. An error of 0.2 moves the end of a 95% interval by 0.1 standard errors.
        log_likelihood: From particle filters, when it is first read. `log_likelihood_error` is its own.
    """

    def __init__(
        self, model: Model, objective: Objective, level: float | None, context: Context, progress: Reporter
    ) -> None:
        drawn, multipliers = objective.of_multipliers()
        clock, means, factor = context.clock, working_means(drawn), draws.MOST_GROWTH
        with Gibbs(drawn, list(map(working_prior, means)), context) as sampler:
            while True:
                stop = draws.extend(sampler, factor, clock)
                self._mixture = Mixture(objective, sampler.rounds(), means, stop, multipliers)
                super().__init__(model, self._mixture, level, Clock(math.inf, None), progress)
                shortfall, weakness = self._judge(sampler.draws(), drawn)
                is_hopeless = bool(self._open) and self.error <= _ENOUGH_IF_FLAT
                if stop or is_hopeless or shortfall <= 1:
                    break
                factor = draws.growth(shortfall)
        del self.log_likelihood, self.log_likelihood_error
        self._conclude(None if shortfall <= 1 or is_hopeless or not weakness else f"{weakness} {stop}")
        self.seconds = clock.elapsed

    def _judge(self, rates: Floats, drawn: Objective) -> tuple[float, str | None]:
        """Set the error. Returns how many times the draws are needed, and why. Without a level, z is 1."""
        self.error, mixture = math.inf, self._mixture
        if not self.has_maximum:
            return math.inf, None
        top, z = self._top, float(special.ndtri((1 + (self.level or 0.68)) / 2))
        acting = [index for index, name in enumerate(mixture.names) if name not in mixture.idle]
        try:
            ends = [self._end(index, side, z) for index in acting for side in (-1, 1)]
        except (Unsettled, OutOfRange) as cause:
            return math.inf, str(cause)
        self._reach = float(-special.ndtri(RISK / 2 / max(len(ends), 1)))
        rhats = np.array([rank_normalised_rhat(each) for each in np.moveaxis(rates, 2, 0)])
        rhats[np.isin(drawn.names, drawn.idle)] = 1.0
        if rhats.max() < FAR_APART:
            self.error = self._reach * max((self._mixture.deviation(each, top.point) for each in ends), default=0.0)
        excess = (self.error / self.tol) ** 2, (rhats.max() - 1) / (AGREEING - 1)
        if rhats.max() > AGREEING:
            return max(excess), draws.disagreement(drawn.names, rhats)
        if self.error == math.inf:
            return math.inf, f"Too few paths fit the intervals' ends. Fit fewer rates, or give {named('priors')}."
        return max(excess), draws.need(self.tol, max(excess))

    def _end(self, index: int, side: int, z: float) -> Floats:
        """The point at the end of an interval. A tied parameter has none, so the others are held instead."""
        search, top, mixture = self._search, self._top, self._mixture
        if mixture.names[index] not in mixture.tied:
            return search.along(top, index, search.end(top, index, side, z)).point
        point, way = top.point, side * search.width / 4 * np.eye(len(top.point))[index]
        while mixture.fixed(point, top, search.clock) > top.value - z * z / 2:
            further = (point + way).clip(mixture.lowest, mixture.highest)
            if (further == point).all() or mixture.fixed(further, top, search.clock) == -math.inf:
                break
            point = further
        return point

    def _conclude(self, weakness: str | None) -> None:
        """Where the noise is not known, the search has seen only where the draws end."""
        if self.has_maximum and self.error == math.inf:
            self.has_maximum, self.intervals = False, dict.fromkeys(self.intervals, (0.0, math.inf))
            self.undetermined = {name: self.undetermined[name] for name in (*self._mixture.idle, *self._mixture.tied)}
        if weakness:
            self.advice = f"The fit did not converge. {weakness}"
        self.accuracy = (UNCHECKED if self.error == math.inf else Accuracy("statistical", self.error)).advised(
            self.advice
        )
        self.converged = self.advice is None and self.error <= self.tol

    @functools.cached_property
    def _filtered(self) -> Checked:
        scorings = self._mixture.scorings_at(self._mixture.rates_at(self._top.point))
        options = Options(Gibbs.method, _FILTER_TOL / len(scorings), seed=self._mixture.options.seed)
        options = replace(options, time_limit=_FILTER_SECONDS / len(scorings))
        scores = [score(each, options, Clock(options.time_limit, None), table=LIKELIHOOD) for each in scorings]
        found = Checked(self._top.point, scores)
        if found.error == math.inf:
            warn(f"The log-likelihood has no error estimate. {found.accuracy.advice}", AccuracyWarning)
        return found

    @functools.cached_property
    def log_likelihood(self) -> float:  # type: ignore[override]
        return self._filtered.value

    @functools.cached_property
    def log_likelihood_error(self) -> float | None:  # type: ignore[override]
        return self._filtered.error

    def profile(self, name: str, values: Iterable[float] | None = None) -> pd.DataFrame:
        """As that of any fit, but with `log_likelihood_ratio`, which is 0 at the estimates, and with its error."""
        return super().profile(name, values).rename(columns={"log_likelihood": "log_likelihood_ratio"})

    def _row(self, index: int, rate: float, coordinate: float) -> list[float]:
        value, _, *others = super()._row(index, rate, coordinate)
        if value == -math.inf:
            return [value, 0.0, *others]
        point = self._mixture.point_of(np.insert(others, index, rate))
        error = self._reach * self._mixture.deviation(point, self._top.point) if self.has_maximum else math.inf
        return [value - self._top.value, error, *others]

    @property
    def verdict(self) -> str:
        error = "no error estimate" if self.error == math.inf else f"an error of {self.error:.2g}"
        return (
            f"{'Converged' if self.converged else 'NOT converged'}: ratios of likelihoods from MCMC, with {error} "
            f"for a tolerance of {self.tol:g} in their logarithms."
        )
