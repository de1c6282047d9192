"""Error control when there is evidence, which may be too rare for a pass to resolve, or for any pass."""

from dataclasses import replace

from mpsepi.inference.methods.message import NOISE, EvidenceStepper, Unresolved
from mpsepi.runs.clock import Clock
from mpsepi.runs.options import Options
from mpsepi.solvers.control.levels import Level
from mpsepi.solvers.control.refinement import Controller, Stop
from mpsepi.solvers.control.richardson import Estimate, distance

_MOST_HALVINGS = 3  # Tried for evidence that a lossless pass cannot reach.
_PATIENCE = 3  # Attempts in a row that do not halve the error.
_BOND_PAST_ROUNDING, _BOND_PAST_HOPE = 32, 112
_HOPELESS = 0.3
_CHANCE = 3.0  # The margin on noise of which there are only a few samples.


class EvidenceController(Controller):
    """`gave_up` says that no budget ended the run, but a lack of progress."""

    def __init__(self, tebd: EvidenceStepper, options: Options, clock: Clock) -> None:
        super().__init__(tebd, options, clock)
        self.gave_up = False
        self._halvings, self._stalled, self._best = 0, 0, 1.0

    def _attempt(self, setting: Level) -> Estimate | None:
        """Two more guards against agreement by chance.

        Extrapolating a logarithm leaves a share of what it removes. And a change that comes from rounding varies
        widely, so the largest yet at this rung is added.
        """
        if (estimate := super()._attempt(setting)) is None:
            return None
        halving = distance((1, estimate.fine), (-1, estimate.coarse))
        largest = max(each.change for other, each in self._estimates.items() if other.rung == setting.rung)
        self._estimates[setting] = replace(
            estimate,
            step_error=max(estimate.step_error, halving * min(halving / 10, 1 / 300)),
            truncation_error=estimate.truncation_error + _CHANCE * largest * (not estimate.fine.saturated),
        )
        return self._estimates[setting]

    def _next(self, setting: Level, estimate: Estimate | None) -> Level:
        failure, bond = self._ladder.failure, self._ladder.bond(setting)
        if estimate is None and isinstance(failure, Unresolved) and failure.lossless:
            # A step carries an infection only so many edges on, so too few steps make far evidence impossible.
            if self._halvings == _MOST_HALVINGS:
                raise self._give_up(f"With nothing truncated, {failure}: it is impossible, or too rare to resolve.")
            self._halvings += 1
            return setting.shifted(level=1)
        if estimate is not None and estimate.error < self._best / 2:
            self._stalled, self._best = 0, estimate.error
        else:
            self._stalled += 1
        if self._stalled >= _PATIENCE:
            lossless = estimate is not None and estimate.rival.discarded[-1] < NOISE and bond >= _BOND_PAST_ROUNDING
            if lossless and estimate is not None and not _is_second_order(estimate):
                raise self._give_up("The evidence is so rare that rounding keeps larger bonds from helping.")
            budgeted = self.options.max_bond or self.options.time_limit
            if self._best > _HOPELESS and bond >= _BOND_PAST_HOPE and not budgeted:
                cause = (
                    f"At bond {bond} {failure}" if isinstance(failure, Unresolved) else f"Bond {bond} is far too small"
                )
                raise self._give_up(
                    f"{cause}: the evidence is impossible, or very rare. Give a time_limit to go on to larger bonds."
                )
        return super()._next(setting, estimate)

    def _give_up(self, cause: str) -> Stop:
        self.gave_up = True
        return Stop(f"{cause} Check the observations and the rates; a model that allows for mistaken ones helps.")


def _is_second_order(estimate: Estimate) -> bool:
    """Whether the step, and not rounding, explains the error: rounding differs between rungs too."""
    return estimate.step_error > 100 * estimate.truncation_error
