"""Rates on any network, by drawing the outbreaks' whole paths and the rates in turn (O'Neill and Roberts, 1999).

The rates change only when every outbreak is at a draw, which is a path without violations. A chain that is seen only
within a set keeps its distribution there, so the penalties have no effect on the rates.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpsepi.errors import named
from mpsepi.inference.fitting.multipliers import SliceStep
from mpsepi.inference.fitting.objective import Objective
from mpsepi.inference.fitting.priors import SCORES, Prior
from mpsepi.inference.fitting.search import Unsettled
from mpsepi.inference.methods.mcmc.chain import Chain, Ensemble, dispersed_starts, seconds_of_a_sweep
from mpsepi.inference.methods.mcmc.job import DEFAULT_CHAINS, NO_PATH
from mpsepi.inference.methods.mcmc.rates import HAZARD, MOVES, drawn_rates
from mpsepi.inference.methods.mcmc.sampler import in_order
from mpsepi.inference.methods.mcmc.target import KINDS, refuse_what_chains_cannot_take
from mpsepi.inference.methods.scoring import Scoring
from mpsepi.machine import Floats
from mpsepi.runs.clock import Clock
from mpsepi.runs.method import Context
from mpsepi.solvers.sampling.simulation import own_seed
from mpsepi.solvers.sampling.workers import pool

EXPOSURE, RATE = HAZARD, 2  # With MOVES, the rows of a round.
_WARM_UP, _FIRST = 48, 64  # Rounds.
_DISCARDED = 1 / 8
_SECONDS_A_ROUND, _SECONDS_A_TASK, _MOST_DRAWS = 4e-4, 0.5, 8  # The first is about what Python adds to an outbreak's.
_AT_FIRST, _AT_MOST = 30.0, 1e4  # Moves of a node, if all its channels were open throughout.
_STARTS_TRIED = 64
# From scores, which it changes, N and X to the fitted parts and the multipliers.
Step = Callable[[Floats, Floats, Floats, np.random.Generator], tuple[Floats, Floats]]


@dataclass(frozen=True)
class CompiledStep:
    """For parts that are their own multipliers. `logs` are those of their priors' quantiles."""

    logs: Floats

    def __call__(
        self, scores: Floats, moves: Floats, exposures: Floats, random: np.random.Generator
    ) -> tuple[Floats, Floats]:
        rates = drawn_rates(self.logs, SCORES[-1], scores, moves, exposures, random)
        return rates, rates


@dataclass(frozen=True)
class Outbreaks:
    """Their `ensembles` are at the rates `levels`. In a round, each outbreak makes so many `draws`."""

    ensembles: list[Ensemble]
    levels: Floats
    ceilings: Floats
    names: list[str]
    draws: list[int]

    def load(self) -> None:
        ensemble, random = self.ensembles[0], np.random.default_rng(0)
        ensemble.load()
        still = Chain(ensemble, np.zeros(ensemble.space.n, dtype=np.int64), random)
        still.add_statistics(ensemble, np.zeros((2, len(self.levels) + 1)))
        drawn_rates(np.zeros((0, 2)), 1.0, np.zeros(0), np.zeros(0), np.zeros(0), random)

    def at(self, rates: Floats) -> list[Ensemble]:
        if (rates > self.ceilings).any():
            k = int((rates / self.ceilings).argmax())
            raise Unsettled(
                f"{self.names[k]} reached {rates[k]:.3g}, and MCMC cannot follow so many moves. Check the unit of "
                f"time, or give {named('priors')} that rule out such a rate."
            )
        return [each.at(rates / self.levels) for each in self.ensembles]


class RateChain:
    """A chain over paths for each outbreak, the multipliers as `rates`, and the fitted parts' normal scores."""

    def __init__(self, chains: list[Chain], scores: Floats, rates: Floats, random: np.random.Generator) -> None:
        self._chains, self._random, self.rates, self.scores = chains, random, rates, scores
        self._violations, self._is_warm = np.zeros((len(chains), KINDS + 1)), False

    def tune(self) -> None:
        for chain, sums in zip(self._chains, self._violations, strict=True):
            if sums[-1]:
                chain.tune(sums[:-1] / sums[-1], 8.0)
        self._violations[:] = 0

    def run(self, outbreaks: Outbreaks, step: Step, rounds: int, is_tuning: bool, clock: Clock) -> Floats:
        """`[round, row, rate]`: the statistics of the paths, and the parts that were drawn given those, padded."""
        if not self._is_warm:
            for chain, ensemble in zip(self._chains, outbreaks.at(self.rates), strict=True):
                if not chain.warm_up(ensemble, clock):
                    raise Unsettled(f"A chain found no path that fits the evidence. {NO_PATH}")
        self._is_warm, found = True, np.zeros((rounds, 3, max(len(self.rates), len(self.scores))))
        for own in found:
            sums = np.zeros((2, len(self.rates) + 1))
            for k, (chain, ensemble) in enumerate(zip(self._chains, outbreaks.at(self.rates), strict=True)):
                self._violations[k] += chain.to_draw(ensemble, outbreaks.draws[k], clock, is_tuning) * (not is_tuning)
                chain.add_statistics(ensemble, sums)
            statistics = own[:RATE, : len(self.rates)]
            statistics[MOVES], statistics[EXPOSURE] = sums[MOVES, 1:], sums[HAZARD, 1:] / self.rates
            drawn, self.rates = step(self.scores, statistics[MOVES], statistics[EXPOSURE], self._random)
            own[RATE, : len(drawn)] = drawn
        return found


def _advance(
    outbreaks: Outbreaks, chain: RateChain, step: Step, rounds: int, is_tuning: bool, clock: Clock
) -> tuple[RateChain, Floats]:
    return chain, chain.run(outbreaks, step, rounds, is_tuning, clock)


def _horizon(scoring: Scoring) -> float:
    return float(scoring.timeline.times[scoring.timeline.last_seen])


def _draws_a_round(scoring: Scoring) -> int:
    return min(math.ceil(_SECONDS_A_ROUND / seconds_of_a_sweep(scoring.problem, _horizon(scoring))), _MOST_DRAWS)


def seconds_of_a_round(scorings: Sequence[Scoring]) -> float:
    sweeps = (2 * _draws_a_round(each) * seconds_of_a_sweep(each.problem, _horizon(each)) for each in scorings)
    return sum(sweeps) + _SECONDS_A_ROUND * len(scorings)


def ceilings(objective: Objective) -> Floats:
    """The rates at which the chains give up."""
    highest = np.maximum(objective.rates_for(_AT_MOST), 100 * objective.rates_at(objective.start))
    return np.where(np.isin(objective.names, objective.idle), np.inf, highest)


def _outbreaks(objective: Objective) -> tuple[Outbreaks, list[Scoring]]:
    """The levels all differ, as equal pieces of a schedule would be merged."""
    count = len(objective.names)
    levels = objective.rates_for(1.0) * (1 + np.sqrt(2) / np.arange(3, count + 3))
    scorings, *doubled = (objective.scorings_at(levels * (1 + own)) for own in np.eye(count + 1, count, -1))
    kept = [k for k, each in enumerate(scorings) if _horizon(each)]
    for k in kept:
        refuse_what_chains_cannot_take(scorings[k].problem, scorings[k].timeline, Gibbs.method)
    ensembles = [Ensemble(scorings[k].problem, scorings[k].timeline, [own[k].problem for own in doubled]) for k in kept]
    given = objective.scorings_at(objective.rates_at(objective.start))
    draws = [_draws_a_round(given[k]) for k in kept]
    return Outbreaks(ensembles, levels, ceilings(objective), objective.names, draws), [scorings[k] for k in kept]


def _start(
    objective: Objective, priors: Sequence[Prior], step: Step, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """A chain's first scores and multipliers."""
    bounds = objective.rates_for(1 / _AT_FIRST), objective.rates_for(_AT_FIRST)
    if not isinstance(step, SliceStep):
        rates = np.array([prior.rate(random.normal()) for prior in priors]).clip(*bounds)
        return np.array([prior.score(rate) for prior, rate in zip(priors, rates, strict=True)]), rates
    scores = random.normal(size=(_STARTS_TRIED, len(priors)))
    rates = step.at(scores)[1]
    with np.errstate(divide="ignore"):
        best = np.nan_to_num(np.abs(np.log(rates / rates.clip(*bounds))).sum(axis=1), nan=np.inf).argmin()
    return scores[best].copy(), rates[best]


class Gibbs:
    """A RateSampler, within a `with`. Its chains start from the prior, at rates that are not too costly."""

    method = "mcmc"

    def __init__(self, objective: Objective, priors: Sequence[Prior], context: Context) -> None:
        objective, multipliers = objective.of_multipliers()
        self._outbreaks, scorings = _outbreaks(objective)
        logs, self._count = np.log([prior.rates for prior in priors]), len(priors)
        self._step = CompiledStep(logs) if multipliers is None else SliceStep(multipliers, priors)
        self._context, self._stack, self._seconds_a_round = context, contextlib.ExitStack(), math.inf
        seed, count = own_seed(objective.options.seed), objective.options.chains or DEFAULT_CHAINS
        starts = [dispersed_starts(each.problem, count, seed + k) for k, each in enumerate(scorings)]
        self._chains = []
        for k, seeds in enumerate(np.random.SeedSequence(seed).spawn(count)):
            random, *others = (np.random.Generator(np.random.SFC64(each)) for each in seeds.spawn(len(starts) + 1))
            scores, rates = _start(objective, priors, self._step, random)
            paths = map(Chain, self._outbreaks.ensembles, (each[k] for each in starts), others)
            self._chains.append(RateChain(list(paths), scores, rates, random))
        self._rounds = [np.zeros((count, 0, 3, max(len(priors), len(objective.names))))]

    def __enter__(self) -> "Gibbs":
        context = self._context
        context.clock.compile(self._outbreaks.load)
        workers = pool(_advance, self._outbreaks, context.workers, context.scheduler, context.clock)
        self._submit = self._stack.enter_context(workers)[0]
        return self

    def __exit__(self, *raised: object) -> None:
        self._stack.__exit__(*raised)  # type: ignore[arg-type]

    def rounds(self) -> Floats:
        """`[chain, round, row, rate]`, without those that are discarded."""
        self._rounds = [whole := np.concatenate(self._rounds, axis=1)]
        return whole[:, _WARM_UP + int(_DISCARDED * max(whole.shape[1] - _WARM_UP, 0)) :]

    def draws(self) -> Floats:
        return self.rounds()[:, :, RATE, : self._count]

    def extend(self, factor: float, clock: Clock) -> None:
        if not (done := sum(each.shape[1] for each in self._rounds)):
            self._run("warming up the chains", _WARM_UP, True, clock)
        for chain in self._chains:
            chain.tune()
        more = math.ceil((factor - 1) * (done - _WARM_UP)) if done else _FIRST
        self._run(f"{max(done - _WARM_UP, 0) + more:,} draws of {len(self._chains)} chains", more, False, clock)

    def _run(self, stage: str, rounds: int, is_tuning: bool, clock: Clock) -> None:
        clock.begin(stage, rounds)
        while rounds:
            count, began = int(np.clip(_SECONDS_A_TASK / self._seconds_a_round, 1, rounds)), clock.elapsed
            with in_order(self._submit, self._chains, clock, self._step, count, is_tuning) as results:
                self._chains, found = map(list, zip(*results, strict=True))
            self._rounds.append(np.array(found))
            self._seconds_a_round, rounds = (clock.elapsed - began) / count, rounds - count
            clock.advance(count)
