"""Error control: choose step, bond, cutoff and metric until the estimated error is within `tol`.

An attempt measures the step error and the truncation error apart, and the next one tightens whichever is larger.
Passes are shared between attempts, so all the earlier ones together cost about as much as the last attempt.
"""

import itertools
import math
from dataclasses import dataclass, field, replace
from typing import Any

from mpsepi.errors import duration
from mpsepi.machine import free_memory
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.options import Options
from mpsepi.solvers.control.bond_predictor import aim
from mpsepi.solvers.control.levels import Level, Levels, first_metric, second_metric
from mpsepi.solvers.control.richardson import ROUNDING, Estimate, estimate_from
from mpsepi.solvers.control.watch import Watcher
from mpsepi.solvers.tebd.engine import TEBD, Trial
from mpsepi.state.mps.working import ROUNDING_CUTOFF
from mpsepi.system.resources import too_little_memory

_SECOND_METRIC_RUNG = 3  # From this rung on, divergence is not put down to the bond alone.
SHARE_FOR_STEP = 0.75  # Of tol. Beyond it, a shorter step is cheaper than the bond that the rest would need.
_FASTEST_UPDATE = 1e-8  # Seconds, where nothing happens.
_MORE_TIME = "Raise time_limit or tol."


class Stop(Exception):
    """A budget has ended. The text says which, and what to change."""


@dataclass
class Outcome:
    """`estimates` ends with the best. `unchecked` is the best single pass, for when there is no estimate."""

    estimates: list[Estimate] = field(default_factory=list)
    unchecked: Trial | None = None
    passes: int = 0
    diverged: int = 0
    reason: str | None = None
    seconds: float = 0.0  # Of all finished passes, on one core.
    rows: dict[tuple[float, str], Any] = field(default_factory=dict)  # As in a Solution.


class Controller:
    def __init__(self, tebd: TEBD, options: Options, clock: Clock) -> None:
        self.options, self._clock, self.tebd = options, clock, tebd
        self._ladder = Levels(tebd, options, clock)
        self._estimates: dict[Level, Estimate] = {}
        watch = tebd.problem.watch
        self._watcher = None if watch is None else Watcher(tebd, watch, options.tol)
        metric = tebd.metric or first_metric(tebd)
        self._first_metric = metric if options.truncation == "covariance" else None
        self._setting = Level(tebd.first_level, 1, self._first_metric)
        self._reason: str | None = None
        self._failed_before = False  # The latest attempt needed a pass that had diverged, and so shows nothing new.
        self.ended = False
        clock.compile(lambda: tebd.load(self._first_metric))

    def solve(self) -> Outcome:
        while not self.ended:
            self.advance()
        return self.outcome()

    def advance(self) -> None:
        """Make one attempt, and choose the next."""
        self.ended = True
        try:
            if (estimate := self._judged(self._attempt(self._setting))) is None or estimate.error > self.options.tol:
                self._setting, self.ended = self._next(self._setting, estimate), False
        except OutOfTime:
            self._reason = f"The time limit of {duration(self._clock.limit)} has passed. {_MORE_TIME}"
        except MemoryError:
            self._reason = f"{too_little_memory('The next bond')} Raise tol."
        except Stop as stop:
            self._reason = str(stop)

    @property
    def next_seconds(self) -> float:
        """About what the next attempt will take."""
        ladder = self._ladder
        new = [each for each in itertools.chain(*self._needed(self._setting)) if each not in ladder.passes]
        if new and self._largest():
            return self._predicted_seconds(new)
        return sum(map(ladder.work, new)) * self.tebd.updates

    def outcome(self) -> Outcome:
        reason, seconds = self._reason, sum(self._ladder.seconds.values())
        finished, made, largest = self._ladder.finished, len(self._ladder.passes), self._largest()
        return Outcome(
            list(self._estimates.values()),
            finished[largest] if largest else None,
            made,
            made - len(finished),
            reason,
            seconds,
            {} if self._watcher is None else self._watcher.rows,
        )

    def _judged(self, estimate: Estimate | None) -> Estimate | None:
        return estimate if estimate is None or self._watcher is None else self._watcher.judged(estimate)

    def _needed(self, setting: Level) -> tuple[list[Level], list[Level]]:
        """An attempt's passes at the smaller bond, and at its own."""
        below, shifts = self._ladder.below(setting), range(-min(setting.level, 2), 1)
        return [below.shifted(level=-1), below], [setting.shifted(level=shift) for shift in shifts]

    def _attempt(self, setting: Level) -> Estimate | None:
        """None if a pass diverged, or if no smaller bond is left to compare with."""
        rivals, own = self._needed(setting)
        below = rivals[1]
        self._failed_before = self._ladder.has_diverged(rivals)
        if self._failed_before:
            return None
        self._announce(rivals + own)
        if not self._ladder.complete(rivals + own):
            return None
        runs = self._ladder.finished
        if runs[setting].saturated and self._ladder.bond(below) == self._ladder.bond(setting):
            return None
        earlier = [e for s, e in self._estimates.items() if (s.rung, s.metric) == (below.rung, below.metric)]
        estimate = estimate_from(
            [runs[each] for each in own],
            [runs[each] for each in rivals],
            earlier[-1] if earlier else None,
            self._ladder.updates_a_bond(setting),
        )
        if math.isnan(estimate.fine.dropped) and estimate.error <= self.options.tol:
            self._ladder.find_dropped(setting, self.options.tol - estimate.error)
            return self._attempt(setting)
        self._estimates[setting] = estimate
        for run in runs.values():
            if not any(run is each for each in estimate.passes):
                run.snapshots.forget()
        return estimate

    def _next(self, setting: Level, estimate: Estimate | None) -> Level:
        tol, top = self.options.tol, len(self._ladder.bonds) - 1
        if 4 * ROUNDING * self._ladder.updates_a_bond(setting) > tol:
            raise Stop("Rounding errors keep shorter steps and larger bonds from helping. Raise tol.")
        stalled = estimate is not None and self._watcher is not None and self._watcher.stalled
        if stalled and self._estimates[setting].error <= tol:
            raise Stop(
                "Shorter steps and larger bonds have stopped helping: the value may be 0, or beneath rounding. "
                "If so small a value does not matter, give atol."
            )
        if estimate is None and setting.metric is not None and setting.rung >= min(_SECOND_METRIC_RUNG, top):
            if setting.metric != self._first_metric:
                setting = replace(setting, metric=self._first_metric)
            elif setting.rung >= top or not self._failed_before:
                self._ladder.careful.add(other := second_metric(setting.metric, self.tebd))
                return replace(setting, metric=other)
        # Where bonds are aimed, a slightly larger one is cheaper than a shorter step, which also discards more often.
        aiming = estimate is not None and estimate.fine.saturated and self.tebd.slack and setting.rung < top
        if (
            estimate
            and _step_comes_first(estimate, tol)
            and not (aiming and estimate.step_error < SHARE_FOR_STEP * tol)
        ):
            return setting.shifted(level=1)
        if setting.rung >= top and (
            estimate is None or estimate.fine.saturated or estimate.fine.limit.cutoff <= ROUNDING_CUTOFF
        ):
            change = "Raise max_bond or tol" if self.options.max_bond else "Raise tol"
            raise Stop(f"A bond of {self._ladder.bond(setting)} is too small for this problem. {change}.")
        return self._aimed(setting, estimate) if estimate and self.tebd.slack else setting.shifted(rung=1)

    def _aimed(self, setting: Level, estimate: Estimate) -> Level:
        """If the step will have to be halved too, the attempt that should be the last does both."""
        tol, step = self.options.tol, estimate.step_error
        halve = step > SHARE_FOR_STEP * tol
        aimed = aim(
            estimate, self._ladder.bonds[: setting.rung + 1], tol - (min(step / 10, tol / 2) if halve else step)
        )
        if aimed is not None:
            self._ladder.set_next(setting, aimed[0])
        settled = any(
            abs(each.step_error - step) < step / 4 for each in self._estimates.values() if each is not estimate
        )
        return setting.shifted(level=int(bool(aimed and aimed[1] and halve and settled)), rung=1)

    def _announce(self, settings: list[Level]) -> None:
        """Start the progress display for these passes, unless they cannot fit into memory or the time left."""
        new = [setting for setting in settings if setting not in self._ladder.passes]
        if not new:
            return
        bond = max(map(self._ladder.bond, new))
        if self._ladder.memory(new) > free_memory():
            raise Stop(too_little_memory(f"A bond of {bond}") + " Raise tol.")
        left = self._clock.left if self.tebd.checkpoint.path is None else math.inf  # Or else no work is wasted.
        if min(map(self._ladder.steps, new)) * self.tebd.updates * _FASTEST_UPDATE > left:
            raise Stop(f"Not one more pass fits into the time limit of {duration(self._clock.limit)}. {_MORE_TIME}")
        if self._estimates and (seconds := self._predicted_seconds(new)) > 2 * left:
            raise Stop(
                f"The next attempt, at bond {bond}, would take about {duration(seconds)} and pass the time limit of "
                f"{duration(self._clock.limit)}. {_MORE_TIME}"
            )
        stage = f"bond {bond}, {max(map(self._ladder.steps, new)):,.0f} steps"
        if self._estimates:
            stage += f", error so far {next(reversed(self._estimates.values())).error:.1e}"
        self._clock.begin(stage, sum(map(self._ladder.work, new)))

    def _predicted_seconds(self, settings: list[Level]) -> float:
        """Scaled from the largest pass that has been timed. Bonds that did not fill up will hardly grow."""
        ladder, known = self._ladder, self._largest()
        assert known is not None
        alike = settings if ladder.finished[known].saturated else [replace(each, rung=known.rung) for each in settings]
        return ladder.seconds[known] * sum(map(ladder.work, alike)) / ladder.work(known) / ladder.threads(settings)

    def _largest(self) -> Level | None:
        return max(self._ladder.finished, key=lambda setting: (setting.rung, setting.level), default=None)


def _step_comes_first(estimate: Estimate, tol: float) -> bool:
    """If a shorter step should be enough, or its error is clearly the larger.

    Otherwise the bond goes first, because truncation also scatters the passes that the step error comes from.
    """
    step, truncation = estimate.step_error, estimate.truncation_error
    return step > 4 * truncation or step / 10 + truncation < tol
