"""The loop of error control: refine the step and the truncation until the estimated error is within `tol`.

An attempt measures the step error and the truncation error apart, and the next one tightens whichever is larger.
Trials are shared between attempts, so all the earlier ones together cost about as much as the last attempt.
"""

import itertools
import math

from mpsepi.errors import duration, named
from mpsepi.machine import free_memory
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.solvers.control.bond_predictor import next_bonds
from mpsepi.solvers.control.evidence import EvidenceGuard
from mpsepi.solvers.control.levels import Level, Levels, Stop
from mpsepi.solvers.control.richardson import ROUNDING, Comparison, Estimate, Finest, Richardson, estimate_from
from mpsepi.solvers.control.watch import Watcher
from mpsepi.solvers.discretisation import Discretisation
from mpsepi.state.mps.working import ROUNDING_CUTOFF
from mpsepi.system.resources import too_little_memory

_FALLBACK_LEVEL = 3  # From this bond level on, divergence is not put down to the bond dimension alone.
_STEPS_A_BOND = 4  # Where a long step can diverge too, every so many failures in a row raise the bond dimension.
SHARE_FOR_STEP = 0.75  # Of tol. Beyond it, a shorter step is cheaper than the bond that the rest would need.
_FASTEST_UPDATE = 1e-8  # Seconds, where nothing happens.


class Refinement:
    """`estimates` ends with the best. `reason` says why it has `ended`, if that was short of `tol`."""

    def __init__(self, discretisation: Discretisation, clock: Clock) -> None:
        self.discretisation, self._clock, self._tol = discretisation, clock, discretisation.options.tol
        self.levels, self._level = Levels(discretisation, clock), Level(discretisation.first_level, 1)
        self._rule = (Richardson if discretisation.extrapolates else Finest)(*discretisation.orders)
        self.estimates: dict[Level, Estimate] = {}
        watch = discretisation.problem.watch
        self.watcher = None if watch is None else Watcher(discretisation, watch)
        self.guard = (
            EvidenceGuard(self.levels, discretisation.options) if discretisation.question.has_evidence else None
        )
        self.reason: str | None = None
        self._failed_before = False  # The latest attempt needed a trial that had diverged, and so shows nothing new.
        self._failures, self.ended = 0, False
        clock.compile(discretisation.load)

    @property
    def best(self) -> Estimate | None:
        return next(reversed(self.estimates.values()), None)

    def advance(self) -> None:
        """Make one attempt, and choose the next."""
        self.ended = True
        try:
            if (estimate := self._attempt(self._level)) is not None and self.watcher is not None:
                estimate = self.watcher.judged(estimate)
            if estimate is None or estimate.error > self._tol:
                self._level, self.ended = self._next(self._level, estimate), False
        except OutOfTime:
            self.reason = self._more_time("The time limit of {} has passed.")
        except MemoryError:
            self.reason = f"{too_little_memory('The next bond')} Raise {named('tol')}."
        except Stop as stop:
            self.reason = str(stop)

    @property
    def next_seconds(self) -> float:
        """About what the next attempt will take."""
        return self.levels.predicted_seconds(self.levels.missing([*itertools.chain(*self._needed(self._level))]))

    def _needed(self, level: Level) -> tuple[list[Level], list[Level]]:
        """An attempt's trials at the smaller bond dimension, and at its own."""
        if not self.discretisation.extrapolates:
            return [self.levels.below(level)] * 2, [level.shifted(step=-1), level]
        below, shifts = self.levels.below(level), range(-min(level.step, 2), 1)
        return [below.shifted(step=-1), below], [level.shifted(step=shift) for shift in shifts]

    def _attempt(self, level: Level) -> Estimate | None:
        """None if the trials diverge, or if no smaller bond dimension is left to compare with."""
        levels, (rivals, own) = self.levels, self._needed(level)
        below, self._failed_before = rivals[1], levels.has_diverged(rivals)
        if self._failed_before:
            return None
        self._announce(levels.missing(rivals + own))
        if not levels.complete(rivals + own):
            return None
        trials = levels.finished
        if trials[level].worst.saturated and levels.bond(below) == levels.bond(level):
            return None
        estimate = estimate_from(
            self._rule,
            [trials[each] for each in own],
            [trials[each] for each in rivals],
            self._compared_at(below),
            levels.updates_a_bond(level),
        )
        if not self.discretisation.stable and estimate.growth > ROUNDING * levels.updates_a_bond(level):
            return None
        if math.isnan(estimate.fine.worst.dropped) and estimate.error <= self._tol:
            levels.find_dropped(level, self._tol - estimate.error)
            return self._attempt(level)
        if self.guard is not None:
            estimate = self.guard.judged(
                estimate, [each for at, each in self.estimates.items() if at.bond == level.bond]
            )
        self.estimates[level] = estimate
        for trial in set(trials.values()).difference(estimate.trials):
            if trial.result is not None:
                trial.result.forget()
        return estimate

    def _compared_at(self, level: Level) -> Comparison | None:
        """The latest change from the bond dimension below that of this level, if there is one."""
        for at, each in reversed(self.estimates.items()):
            if (at.bond, at.fallback) == (level.bond, level.fallback):
                return Comparison((each.coarse, each.fine), each.rivals, each.change)
        levels, trials = self.levels, self.levels.finished
        for step in range(level.step, 0, -1) if level.bond else ():
            rivals, own = self._needed(at := level._replace(step=step))
            own = own[-2:] if self.discretisation.extrapolates else [at] * 2
            if levels.bond(rivals[1]) < levels.bond(at) and set(trials).issuperset(rivals + own):
                pairs = (trials[own[0]], trials[own[1]]), (trials[rivals[0]], trials[rivals[1]])
                return Comparison(*pairs, self._rule.change(*pairs))
        return None

    def _next(self, level: Level, estimate: Estimate | None) -> Level:
        tol, top, discretisation = self._tol, len(self.levels.bonds) - 1, self.discretisation
        if self.guard is not None and self.guard.wants_shorter_step(level, estimate):
            return level.shifted(step=1)
        if 4 * ROUNDING * self.levels.updates_a_bond(level) > tol:
            raise Stop(f"Rounding errors keep shorter steps and larger bonds from helping. Raise {named('tol')}.")
        if estimate is not None and self.watcher and self.watcher.stalled and self.estimates[level].error <= tol:
            raise Stop(
                "Shorter steps and larger bonds have stopped helping: the value may be 0, or beneath rounding. "
                "If so small a value does not matter, give atol."
            )
        self._failures = self._failures + 1 if estimate is None else 0
        if not discretisation.truncates or (not discretisation.stable and self._failures % _STEPS_A_BOND):
            return level.shifted(step=1)
        if estimate is None and discretisation.has_fallback and level.bond >= min(_FALLBACK_LEVEL, top):
            if not level.fallback and (level.bond >= top or not self._failed_before):
                return level._replace(fallback=True)
            level = level._replace(fallback=False)
        saturated = estimate is None or estimate.fine.worst.saturated
        if estimate is not None and _step_comes_first(estimate, tol):
            # A slightly larger predicted bond is cheaper than a shorter step, which also discards more often.
            predicting = saturated and discretisation.slack and level.bond < top
            if not (predicting and estimate.step_error < SHARE_FOR_STEP * tol):
                return level.shifted(step=1)
        if level.bond >= top and (estimate is None or saturated or estimate.fine.limit.cutoff <= ROUNDING_CUTOFF):
            change = named("max_bond", "tol") if discretisation.options.max_bond else named("tol")
            raise Stop(f"A bond of {self.levels.bond(level)} is too small for this problem. Raise {change}.")
        return self._predicted(level, estimate) if estimate and discretisation.slack else level.shifted(bond=1)

    def lasting_step_error(self, estimate: Estimate) -> float:
        """At the last bond. Without extrapolation it is mostly the scatter of truncation, and falls alike."""
        return estimate.step_error * (1.0 if self.discretisation.extrapolates else min(1.0, self._tol / estimate.error))

    def _predicted(self, level: Level, estimate: Estimate) -> Level:
        """If the step will have to be halved too, the attempt that should be the last does both."""
        tol, step = self._tol, self.lasting_step_error(estimate)
        halve = step > SHARE_FOR_STEP * tol
        budget = tol - (min(step / estimate.rule.gain, tol / 2) if halve else step)
        if (predicted := next_bonds(estimate, self.levels.bonds[: level.bond + 1], budget)) is None:
            return level.shifted(bond=1)
        others = (each for each in self.estimates.values() if each is not estimate)
        settled = any(abs(each.step_error - step) < step / 4 for each in others)
        return self.levels.set_next(level, predicted[0]).shifted(step=int(predicted[1] and halve and settled))

    def _announce(self, new: list[Level]) -> None:
        """Start the progress display for these trials, unless they cannot fit into memory or the time left."""
        if not new:
            return
        levels, discretisation = self.levels, self.discretisation
        bond = max(map(levels.bond, new))
        if levels.memory(new) > free_memory():
            raise Stop(f"{too_little_memory(f'A bond of {bond}')} Raise {named('tol')}.")
        left = self._clock.left if discretisation.checkpoint.path is None else math.inf  # Or else no work is wasted.
        if min(map(levels.steps, new)) * discretisation.updates * _FASTEST_UPDATE > left:
            raise Stop(self._more_time("Not one more trial fits into the time limit of {}."))
        stage = f"bond {bond}, " * discretisation.truncates + f"{max(map(levels.steps, new)):,.0f} steps"
        if self.best is not None:
            if (seconds := levels.predicted_seconds(new)) > 2 * left:
                cost = f"The next attempt, at {stage}, would take about {duration(seconds)}"
                raise Stop(self._more_time(cost + " and pass the time limit of {}."))
            stage += f", error so far {self.best.error:.1e}"
        self._clock.begin(stage, sum(map(levels.work, new)))

    def _more_time(self, cause: str) -> str:
        return f"{cause.format(duration(self._clock.limit))} Raise {named('time_limit', 'tol')}."


def _step_comes_first(estimate: Estimate, tol: float) -> bool:
    """If a shorter step should be enough, or its error is clearly the larger.

    Otherwise the bond goes first, because truncation also scatters the trials that the step error comes from.
    """
    step, truncation = estimate.step_error, estimate.truncation_error
    return step > 4 * truncation or step / estimate.rule.gain + truncation < tol
