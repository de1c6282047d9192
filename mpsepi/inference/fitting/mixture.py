"""Ratios of likelihoods from MCMC's paths, by importance sampling (Geyer and Thompson, JRSS B 54, 1992).

The paths are drawn with rates θ from a *working prior*. Integrated over an exponential one of mean 1/b, a path with the
statistics N and X has the weight m = b·N!/(X + b)ᴺ⁺¹. So up to a constant the likelihood is the mean over the paths of
θᴺ·exp(−θX)/m, with a factor for each rate. The working prior decides only where that mean is precise. It is an even
mixture of exponentials, which makes it flat in log θ, and reaches 0.
"""

import math

import numpy as np
from scipy import special

from mpsepi.accuracy import AS_GIVEN, UNCHECKED
from mpsepi.inference.fitting.gibbs import EXPOSURE, MOVES, RATE, Gibbs, ceilings
from mpsepi.inference.fitting.multipliers import Multipliers
from mpsepi.inference.fitting.objective import Checked, Objective
from mpsepi.inference.fitting.priors import SCORES, Prior
from mpsepi.inference.fitting.search import Unsettled
from mpsepi.inference.methods.mcmc.convergence import variance_of_mean
from mpsepi.inference.methods.scoring import Score
from mpsepi.machine import Floats
from mpsepi.model.formulas import OutOfRange
from mpsepi.runs.clock import Clock

_RUNG, _TAIL = 4.0, 30.0  # The ratio of neighbouring means, and that of a rate which is never drawn to the highest.
_AS_ZERO = 1e-3
_FEWEST_ROUNDS, _FEWEST_PATHS = 8, 100  # The second are those that share the weight at a point.
_WIDEST = 0.3  # Beyond this standard deviation, the weights' own spread is not known.
_MARGIN = 1.15  # For the noise in the variance of weights.


def working_means(objective: Objective) -> list[Floats]:
    """For each rate, from one that causes one move in all to one that the observations cannot tell from faster ones."""
    lowest = objective.rates_for(1.0) / objective.nodes
    highest = np.minimum(objective.rates_at(objective.plateau), ceilings(objective) / _TAIL).clip(lowest)
    counts = 1 + np.ceil(np.log(highest / lowest) / np.log(_RUNG)).astype(int)
    return list(map(np.geomspace, lowest, highest, counts))


def working_prior(means: Floats) -> Prior:
    rates = np.geomspace(1e-17 * means[0], 40 * means[-1], 20_000)
    below, above = -np.expm1(-rates[:, None] / means).mean(axis=1), np.exp(-rates[:, None] / means).mean(axis=1)
    scores = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    return Prior(np.exp(np.interp(SCORES, scores, np.log(rates))))


class Mixture(Objective):
    """The log-likelihood less a constant. A search takes it as exact, and `deviation` tells its noise afterwards.

    With too few rounds there is nothing to search, and `stop` says why. The `rounds` and the `means` are those of the
    `multipliers`, where there are any.
    """

    _multipliers: Multipliers | None = None

    def __init__(
        self,
        objective: Objective,
        rounds: Floats,
        means: list[Floats],
        stop: str | None,
        multipliers: Multipliers | None = None,
    ) -> None:
        vars(self).update(vars(objective))
        self._stop, self._multipliers, self.is_empty = stop, multipliers, rounds.shape[1] < _FEWEST_ROUNDS
        self.lowest = np.array([own if k in self.ends else _AS_ZERO for k, own in enumerate(self.lowest)])
        if multipliers is None:
            highest = np.array([own[-1] for own in means])
            self.plateau, self.highest = self.point_of(highest), np.minimum(self.highest, self.point_of(2 * highest))
        self._moves, self._exposures = rounds[:, :, MOVES].copy(), rounds[:, :, EXPOSURE].copy()
        self._constants = special.gammaln(self._moves + 1).sum(axis=2)
        for k, own in enumerate(means):
            logs = (self._moves[..., k, None] + 1) * np.log(self._exposures[..., k, None] + 1 / own) + np.log(own)
            self._constants += np.logaddexp.reduce(-logs, axis=2)
        if not self.is_empty:
            if multipliers is None:
                self.start = self.point_of(np.median(rounds[:, :, RATE], axis=(0, 1))).clip(self.lowest, self.highest)
            self._constants += self._value(self.start)

    def _logs(self, point: Floats) -> Floats:
        rates = self.rates_at(point)
        rates = np.maximum(rates if self._multipliers is None else self._multipliers(rates), 1e-300)
        return np.asarray(self._moves @ np.log(rates) - self._exposures @ rates - self._constants)

    def _value(self, point: Floats) -> float:
        if np.isnan(logs := self._logs(point)).any():
            return -math.inf
        return float(logs.max() + np.log(np.exp(logs - logs.max()).mean()))

    def checked(self, point: Floats, tol: float, clock: Clock) -> Checked:
        value, accuracy = (math.nan, UNCHECKED) if self.is_empty else (self._value(point), AS_GIVEN)
        if value == -math.inf:
            raise OutOfRange(self.fault_at(self.rates_at(point)))
        return Checked(point, [Score(value, accuracy, Gibbs.method)])

    def fixed(self, point: Floats, like: Checked, clock: Clock) -> float:
        if self.is_empty:
            raise Unsettled(f"There are too few draws for any estimate. {self._stop}")
        return self._value(point)

    def deviation(self, point: Floats, top: Floats) -> float:
        """The standard deviation of the difference between two values; inf if a few paths decide either."""
        weights = [np.exp(self._logs(each) - self._value(each)) for each in (point, top)]
        if any(each.size / (each**2).mean() < _FEWEST_PATHS for each in weights):
            return math.inf
        found = _MARGIN * math.sqrt(variance_of_mean((weights[0] - weights[1])[..., None])[0])
        return found if found < _WIDEST else math.inf
