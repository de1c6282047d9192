"""Sequential Monte Carlo, for what MCMC cannot give: the filtered distribution and the log-likelihood.

Independent bootstrap filters each estimate the likelihood without bias, and their differences give the errors. All of
them can miss an explanation that few forward paths reach. So their last distribution must agree with that of the
chains.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from mpsepi.accuracy import UNCHECKED, Accuracy
from mpsepi.errors import InputError, setting
from mpsepi.inference.methods.observed_moves import MoveWeights
from mpsepi.inference.posterior import Filtering
from mpsepi.machine import Floats, Ints
from mpsepi.runs.clock import Clock, ReplayClock
from mpsepi.runs.run import States
from mpsepi.solvers.question import Question
from mpsepi.solvers.sampling.error import worst_deviation
from mpsepi.state.base import State
from mpsepi.state.sampled.errors import accuracy_of_some
from mpsepi.state.sampled.samples import HANDY_BYTES, Packed, pack, packed_shape
from mpsepi.state.sampled.storage import GROUPS, RISK, SampledStorage

_FIRST_PARTICLES, _MOST_ENTRIES = 256, 2**24  # Of one filter.
_MOST_WORK = 2.5e8  # Particles times nodes times steps: some ten seconds.
_LOG_TOL = 0.05
_DEVIATIONS = -float(scipy.special.stdtrit(GROUPS / 2 - 1, RISK / 2))  # As half of the filters must count.
_UNSEEN = 8.0


@dataclass(frozen=True)
class _Pass:
    """One filter, by output: the log-likelihood so far, the marginals and some particles. The last entries of `logs`
    and `least` are of all the evidence.

    `least` is the smallest sum of weights at any stop so far, where a perfect fit weighs 1. One particle more could
    weigh that much, so this bounds what all have missed. The usual effective number is large if all fit equally badly.
    """

    logs: Floats
    least: Floats
    marginals: Floats
    bits: Ints


@dataclass(frozen=True)
class _Estimate:
    filtering: Filtering
    passes: list[_Pass]
    worth: Floats  # By output, as independent samples.
    excess: float = math.inf  # Of its errors over what is wanted.


class ParticleFilter:
    """It runs when it is first asked. From the last evidence on, the `smoothed` answer is the filtered one."""

    def __init__(
        self, question: Question, seed: int, tol: float, smoothed: Floats, accuracy: Accuracy, states: States
    ) -> None:
        self._problem, self._timeline, self._seed, self._tol = question.problem, question.timeline, seed, tol
        self._smoothed, self._accuracy, self._states = smoothed, accuracy, states
        outputs, last = self._timeline.outputs, self._timeline.last_seen
        self._early = int(outputs.searchsorted(last))
        self._stops = outputs[: outputs.searchsorted(last) + 1]  # With the first output to compare.

    def filtering(self) -> Filtering:
        return self._estimate.filtering

    def state(self, output: int) -> State:
        if output >= self._early:
            return self._states(output)
        space, estimate = self._problem.space, self._estimate
        logs = np.array([each.logs[output] for each in estimate.passes])
        if logs.max() == -np.inf:
            raise InputError(f"There is no filtered state at this time. {estimate.filtering.accuracy.advice}")
        bits = np.concatenate([each.bits[output] for each in estimate.passes])
        weights = np.exp(logs - logs.max()).repeat(len(bits) // GROUPS)
        weights *= 1 / (1 + weights.sum() / estimate.worth[output])
        storage = SampledStorage(Packed(bits, space.n, weights), space.n, space.d)
        return State(space, storage, accuracy_of_some(storage, estimate.filtering.accuracy))

    @functools.cached_property
    def _estimate(self) -> _Estimate:
        """More particles until `tol` and `_LOG_TOL` are met, within a fixed amount of work."""
        n, clock, count = self._problem.space.n, ReplayClock(), _FIRST_PARTICLES
        work = GROUPS * (n + 20) * (self._timeline.last_seen + 2 + self._problem.terms.rate_scale * self._horizon / 4)
        most = max(_FIRST_PARTICLES, int(min(_MOST_WORK / work, _MOST_ENTRIES / n)))
        while True:
            seeds = np.random.SeedSequence([self._seed, count]).spawn(GROUPS)
            estimate = self._combined([self._pass(count, np.random.default_rng(each), clock) for each in seeds], count)
            if count >= most or estimate.excess <= 1:
                return estimate
            count = int(count * min(max(2, 1.3 * estimate.excess**2), 16))
            count = most if 3 * count > most else count

    @property
    def _horizon(self) -> float:
        return float(self._timeline.times[self._timeline.last_seen])

    @functools.cached_property
    def _moves(self) -> MoveWeights:
        return MoveWeights(self._problem, self._timeline)

    def _pass(self, count: int, random: np.random.Generator, clock: Clock) -> _Pass:
        timeline, space, moves, size = self._timeline, self._problem.space, self._moves, len(self._stops)
        shape, parents = packed_shape(space.n, space.d), moves.chain.parents
        kept = max(1, min(count, HANDY_BYTES // (GROUPS * max(size, 1) * (8 + math.prod(shape)))))
        found = _Pass(
            np.full(size + 1, -np.inf),
            np.zeros(size + 1),
            np.zeros((size, space.n, space.d)),
            np.zeros((size, kept, *shape), dtype=np.uint8),
        )
        rows, made = self._problem.start.state.storage.sample(count, random), moves.none_made(count)
        log, least = timeline.log_scale, float(count)
        for stop in range(max(timeline.last_seen, self._stops.max(initial=0)) + 1):
            logs = np.zeros(count)
            if stop:
                rows = moves.advanced(rows, made, logs, (timeline.times[stop - 1], timeline.times[stop]), random, clock)
            highest = logs.max()
            logs += timeline.evidence[stop].at(rows)
            if (top := logs.max()) == -np.inf:
                return found
            weights = np.exp(logs - top)
            log, least = log + top + math.log(weights.mean()), min(least, weights.sum() * math.exp(top - highest))
            if weights.min() < 1:
                ends = weights.cumsum()
                chosen = ends.searchsorted((np.arange(count) + random.random()) * (ends[-1] / count), side="right")
                chosen = random.permutation(chosen.clip(max=np.flatnonzero(weights)[-1]))
                rows, made = rows[chosen], made[chosen]
            for output in np.flatnonzero(self._stops == stop):
                counts = np.column_stack([np.count_nonzero(rows == each, axis=0) for each in range(timeline.d)])
                found.marginals[output] = self._problem.lumped(counts) / count
                found.bits[output] = pack(parents[rows[:kept]], space.d)
                found.logs[output], found.least[output] = log, least
        found.logs[-1], found.least[-1] = log, least
        return found

    def _combined(self, passes: list[_Pass], count: int) -> _Estimate:
        logs, own = np.array([each.logs for each in passes]), np.array([each.marginals for each in passes])
        with np.errstate(invalid="ignore", divide="ignore"):
            totals = scipy.special.logsumexp(logs, axis=0)
            shares = np.exp(logs - totals)
            marginals = np.einsum("fo,fond->ond", shares[:, :-1], own)
            variances = np.einsum("fo,fond->ond", shares[:, :-1] ** 2, (own - marginals) ** 2) * GROUPS / (GROUPS - 1)
            by_spread = np.where(variances > 1e-20, marginals * (1 - marginals) / variances, np.inf).min(axis=(1, 2))
            least = np.sum([each.least for each in passes], axis=0)
            worth, is_even = np.minimum(least[:-1], by_spread), (shares**2).sum(axis=0) <= 2 / GROUPS
        deviations = np.sqrt(variances + _UNSEEN / np.maximum(worth, 1)[:, None, None] ** 2)
        error = _of_all(deviations) if is_even.all() and least[-1] > _UNSEEN else np.inf
        if len(marginals) > self._early and self._accuracy.error is not None:
            gap = np.abs(marginals[-1] - self._smoothed[self._early]).max()
            error = error if gap <= error + self._accuracy.error else np.inf
        whole = np.concatenate([marginals[: self._early], self._smoothed[self._early :]])
        log_likelihood = float(totals[-1] - math.log(GROUPS)) if totals[-1] > -np.inf else math.nan
        if not error < 1:
            why = "no particle" if math.isnan(log_likelihood) else "too few particles"
            advice = (
                f"The filtered distribution and the log-likelihood have no error estimate: of {GROUPS * count:,}, "
                f"{why} followed the evidence. For the distribution at one time, give infer the evidence until then."
            )
            unknown = replace(UNCHECKED, advice=advice)
            return _Estimate(
                Filtering(whole, unknown if self._early else self._accuracy, log_likelihood, unknown), passes, worth
            )
        spread = _DEVIATIONS * math.sqrt(GROUPS / (GROUPS - 1) * ((shares[:, -1] - 1 / GROUPS) ** 2).sum())
        log_error = -math.log1p(-min(math.hypot(spread, _UNSEEN / least[-1]), 1 - 1e-9))
        accuracy, allowed = self._accuracy, max(self._tol, self._accuracy.error or 0.0)
        excess = max(error / allowed * bool(self._early), log_error / _LOG_TOL)
        if self._early and accuracy.error is not None and error > allowed:
            advice = f"The filtered distribution has an error of {error:.2g}, above {setting('tol', self._tol)}."
            accuracy = Accuracy("statistical", error, advice)
        elif self._early and accuracy.error is not None:
            accuracy = replace(accuracy, error=max(accuracy.error, error))
        return _Estimate(
            Filtering(whole, accuracy, log_likelihood, Accuracy("statistical", log_error)), passes, worth, excess
        )


def _of_all(deviations: Floats) -> float:
    """With Student's distribution in place of the normal one."""
    if not deviations.size:
        return 0.0
    normal = worst_deviation(deviations.ravel()) / deviations.max()
    return float(-scipy.special.stdtrit(GROUPS - 1, scipy.special.ndtr(-normal)) * deviations.max())
