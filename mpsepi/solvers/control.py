"""Error control: choose step, bond, cutoff and metric until the estimated error is within `tol`.

An attempt measures the step error and the truncation error apart, and the next one tightens whichever is larger.
Passes are shared between attempts, so all the earlier ones together cost about as much as the last attempt.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from mpsepi.errors import duration
from mpsepi.machine import free_memory
from mpsepi.solvers.estimate import Estimate, change_between, distance, step_error, truncation_error
from mpsepi.solvers.ladder import METRICS, Ladder, Setting, first_level
from mpsepi.solvers.problem import Clock, Options, OutOfTime
from mpsepi.solvers.tebd import Pass, Stepper, update_seconds

_AUDITION_RUNG = 2  # Before a bond larger than this rung's, the other metric gets a trial.
_ROUNDING = 4e-16  # The error of one update.
_SAMPLE_INSTEAD = 'use method="gillespie", which does not mind wide networks'


class _Stop(Exception):
    """A budget has ended. The text says which, and what to change."""


@dataclass
class Outcome:
    """`estimates` ends with the best. `unchecked` is the best single pass, for when there is no estimate."""

    estimates: list[Estimate] = field(default_factory=list)
    unchecked: Pass | None = None
    passes: int = 0
    diverged: int = 0
    reason: str | None = None


class Controller:
    def __init__(self, stepper: Stepper, options: Options, clock: Clock) -> None:
        self._options, self._clock, self._stepper = options, clock, stepper
        self._ladder = Ladder(stepper, options, clock)
        self._estimates: dict[Setting, Estimate] = {}
        self._auditioned = False

    def solve(self) -> Outcome:
        metric = METRICS[0] if self._options.truncation == "covariance" else None
        setting, reason = Setting(first_level(self._stepper), 1, metric), None
        self._clock.compile(lambda: self._stepper.load(metric))
        try:
            while (estimate := self._attempt(setting)) is None or estimate.error > self._options.tol:
                setting = self._next(setting, estimate)
        except OutOfTime:
            reason = f"The time limit of {duration(self._clock.limit)} has passed. Raise time_limit or tol, or {_SAMPLE_INSTEAD}."
        except _Stop as stop:
            reason = str(stop)
        finished = {setting: run for setting, run in self._ladder.passes.items() if run is not None}
        best = max(finished, key=lambda setting: (setting.rung, setting.level), default=None)
        made = len(self._ladder.passes)
        return Outcome(list(self._estimates.values()), best and finished[best], made, made - len(finished), reason)

    def _attempt(self, setting: Setting) -> Estimate | None:
        """None if a pass diverged, or if no smaller bond is left to compare with."""
        below = setting.shifted(rung=-1)
        rivals = [below.shifted(level=-1), below]
        own = [setting.shifted(level=shift) for shift in range(-min(setting.level, 2), 1)]
        self._announce(rivals + own)
        runs = self._run_all(own[:1] + rivals + own[1:])
        if runs is None:
            return None
        coarse, fine = self._passes(own[-2:])
        if fine.crowded and self._ladder.bond(below) == self._ladder.bond(setting):
            return None
        change = change_between((coarse, fine), self._passes(rivals))
        earlier = [e.change for s, e in self._estimates.items() if (s.rung, s.metric) == (below.rung, below.metric)]
        estimate = Estimate(
            coarse,
            fine,
            step_error(runs[0] if len(own) == 3 else None, coarse, fine) + _ROUNDING * self._ladder.updates_a_bond(setting),
            truncation_error(change, earlier[-1] if earlier else None, fine),
            change,
        )
        self._estimates[setting] = estimate
        for run in self._ladder.passes.values():
            if run is not None and run is not coarse and run is not fine:
                run.snapshots.forget()
        return estimate

    def _passes(self, settings: list[Setting]) -> tuple[Pass, Pass]:
        first, second = (self._ladder.passes[setting] for setting in settings)
        assert first is not None and second is not None
        return first, second

    def _run_all(self, settings: list[Setting]) -> list[Pass] | None:
        runs = []
        for setting in settings:
            if (run := self._ladder.run(setting)) is None:
                return None
            runs.append(run)
        return runs

    def _next(self, setting: Setting, estimate: Estimate | None) -> Setting:
        if estimate is not None and estimate.step_error > estimate.truncation_error:
            if _ROUNDING * self._ladder.updates_a_bond(setting) > self._options.tol / 2:
                raise _Stop("Rounding errors keep shorter steps from helping. Raise tol.")
            return setting.shifted(level=1)
        at_top = setting.rung + 1 >= len(self._ladder.bonds)
        if setting.metric is not None and self._deserves_audition(setting, estimate, at_top):
            if (better := self._audition(setting)) != setting:
                if at_top or estimate is None:
                    return better
                setting = better
        if at_top and (estimate is None or estimate.fine.crowded or setting.rung > len(self._ladder.bonds) + 12):
            change = "Raise max_bond or tol" if self._options.max_bond else "Raise tol"
            raise _Stop(f"A bond of {self._ladder.bond(setting)} is too small for this problem. {change}, or {_SAMPLE_INSTEAD}.")
        return setting.shifted(rung=1)

    def _deserves_audition(self, setting: Setting, estimate: Estimate | None, at_top: bool) -> bool:
        """Once when bonds begin to cost, and again whenever they diverge or stop paying."""
        if setting.rung < _AUDITION_RUNG and not at_top:
            return False
        if any(s.rung == setting.rung and s.metric != setting.metric for s in self._ladder.passes):
            return False
        if estimate is None:
            return True
        stalled = estimate.truncation_error > 2 * estimate.change
        return estimate.fine.crowded and (stalled or not self._auditioned)

    def _audition(self, setting: Setting) -> Setting:
        """The metric under which the last rise of the bond changed less, at the cheapest step."""
        self._auditioned = True
        other = replace(setting, metric=next(metric for metric in METRICS if metric != setting.metric))
        changes = []
        for candidate in (setting, other):
            pair = [candidate.shifted(level=-1), candidate.shifted(level=-1, rung=-1)]
            self._announce(pair)
            runs = self._run_all(pair)
            changes.append(np.inf if runs is None else distance((1, runs[0]), (-1, runs[1])))
        return other if changes[1] < 0.7 * changes[0] else setting

    def _announce(self, settings: list[Setting]) -> None:
        """Start the progress display for these passes, unless they cannot fit into memory or the time left."""
        new = [setting for setting in settings if setting not in self._ladder.passes]
        if not new:
            return
        bond = max(map(self._ladder.bond, new))
        if self._stepper.memory(bond) > free_memory():
            raise _Stop(f"A bond of {bond} does not fit into the free memory. Raise tol, or {_SAMPLE_INSTEAD}.")
        if self._estimates and (seconds := sum(map(self._predicted_seconds, new))) > 2 * self._clock.left:
            raise _Stop(
                f"The next attempt, at bond {bond}, would take about {duration(seconds)} and pass the time limit of "
                f"{duration(self._clock.limit)}. Raise time_limit or tol, or {_SAMPLE_INSTEAD}."
            )
        stage = f"bond {bond}, {max(map(self._ladder.steps, new)):,.0f} steps"
        if self._estimates:
            stage += f", error so far {next(reversed(self._estimates.values())).error:.1e}"
        self._clock.begin(stage, sum(self._ladder.steps(setting) * self._cost(setting) for setting in new))

    def _cost(self, setting: Setting) -> float:
        return self._stepper.update_cost(self._ladder.bond(setting))

    def _predicted_seconds(self, setting: Setting) -> float:
        """Scaled from the largest pass that has been timed. Bonds that did not fill up will hardly grow."""
        timed = {s: run for s, run in self._ladder.passes.items() if run is not None}
        known = max(timed, key=lambda s: (s.rung, s.level))
        growth = self._cost(setting) / self._cost(known) if timed[known].crowded else 1.0
        return self._ladder.seconds[known] * growth * 2.0 ** (setting.level - known.level)
