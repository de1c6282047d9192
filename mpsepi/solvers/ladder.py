"""The settings that error control climbs through, and the passes that it has made at them."""

from dataclasses import dataclass, replace

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.machine import Floats
from mpsepi.solvers.problem import Clock, Options, OutOfTime
from mpsepi.solvers.tebd import Pass, Stepper
from mpsepi.state.chain import ROUNDING_CUTOFF
from mpsepi.state.update import Metric, Truncation

BONDS = (4, 8, 12, 20, 32, 48, 72, 112, 168, 256, 384, 576)
# The first suits most networks. The second, which favours low orders more, suits outbreaks that fill large trees.
METRICS = (Metric(), Metric(weight=0.25, cap=0.01))
_COARSEST_STEP = 2.0  # Over the pace. Longer gates saturate, and passes with different steps then agree by accident.
_FINE_ENOUGH_FOR_TWO_PASSES = 0.5
_CUTOFF_FACTOR = 0.3  # From one rung to the next.
_MARGIN = 0.05


@dataclass(frozen=True)
class Setting:
    """Each `level` halves the step. Each `rung` raises the bond and tightens the cutoff."""

    level: int
    rung: int
    metric: Metric | None

    def shifted(self, level: int = 0, rung: int = 0) -> "Setting":
        return replace(self, level=self.level + level, rung=self.rung + rung)


def coarsest_steps(stepper: Stepper) -> Floats:
    pace = stepper.problem.terms.pace
    return stepper.steps_for(_COARSEST_STEP / pace if pace else np.inf)


def first_level(stepper: Stepper) -> int:
    """Closely spaced output times force short steps anyway, and then two passes may do in place of three."""
    return 1 if stepper.intervals.max() * stepper.problem.terms.pace <= _FINE_ENOUGH_FOR_TWO_PASSES else 2


class Ladder:
    """`passes` holds None for a setting that diverged."""

    def __init__(self, stepper: Stepper, options: Options, clock: Clock) -> None:
        self.stepper, self._tol, self._clock = stepper, options.tol, clock
        self._coarsest = coarsest_steps(stepper)
        self.passes: dict[Setting, Pass | None] = {}
        self.seconds: dict[Setting, float] = {}
        self.bonds: tuple[int, ...] = BONDS
        if (top := options.max_bond) is not None:
            self.bonds = (*([bond for bond in BONDS if 1.4 * bond <= top] or [max(1, top // 2)]), top)

    def bond(self, setting: Setting) -> int:
        """Rungs past the last bond only tighten the cutoff."""
        return self.bonds[min(setting.rung, len(self.bonds) - 1)]

    def steps(self, setting: Setting) -> float:
        return float(self._coarsest.sum()) * 2**setting.level

    def updates_a_bond(self, setting: Setting) -> float:
        """What an update discards or rounds can add up this many times."""
        return max(1.0, self.steps(setting) * self.stepper.updates / (self.stepper.n - 1))

    def run(self, setting: Setting) -> Pass | None:
        if setting not in self.passes:
            cutoff = self._tol * _CUTOFF_FACTOR ** (setting.rung + 1) / self.updates_a_bond(setting)
            limit = Truncation(self.bond(setting), max(cutoff, ROUNDING_CUTOFF), setting.metric)
            steps, began = np.minimum(self._coarsest * 2**setting.level, 2**62).astype(np.int64), self._clock.elapsed
            margin = np.inf if setting.metric is None else _MARGIN
            try:
                run = self.stepper.run(steps, limit, margin, self._clock)
            except DivergenceError:
                run = None
            if run is not None and len(run.marginals) < len(steps):
                raise OutOfTime
            self.passes[setting], self.seconds[setting] = run, self._clock.elapsed - began
        return self.passes[setting]
