"""What error control heeds when there is evidence, which may be too rare for a trial to resolve, or for any trial."""

from collections.abc import Sequence
from dataclasses import replace

from mpsepi.errors import named
from mpsepi.runs.options import Options
from mpsepi.solvers.control.levels import Level, Levels, Stop
from mpsepi.solvers.control.richardson import Estimate, distance
from mpsepi.solvers.engine import NOISE, Unresolved

_MOST_HALVINGS = 3  # Tried for evidence that a lossless trial cannot reach.
_PATIENCE = 3  # Attempts in a row that do not halve the error.
_BOND_PAST_ROUNDING, _BOND_PAST_HOPE = 32, 112
_HOPELESS = 0.3
_CHANCE = 3.0  # The margin on noise of which there are only a few samples.


class EvidenceGuard:
    """`gave_up` says that no budget ended the run, but a lack of progress."""

    def __init__(self, levels: Levels, options: Options) -> None:
        self._levels, self._budgeted, self.gave_up = levels, bool(options.max_bond or options.time_limit), False
        self._halvings, self._stalled, self._best = 0, 0, 1.0

    def judged(self, estimate: Estimate, at_this_bond: Sequence[Estimate]) -> Estimate:
        """Two more guards against agreement by chance.

        Extrapolating a logarithm leaves a share of what it removes. And a change that comes from rounding varies
        widely, so the largest yet at this bond level is added.
        """
        halving = distance((1, estimate.fine), (-1, estimate.coarse))
        largest = max(each.change for each in (*at_this_bond, estimate))
        return replace(
            estimate,
            step_error=max(estimate.step_error, halving * min(halving / 10, 1 / 300)),
            truncation_error=estimate.truncation_error + _CHANCE * largest * (not estimate.fine.worst.saturated),
        )

    def wants_shorter_step(self, level: Level, estimate: Estimate | None) -> bool:
        """After an attempt that fell short. It raises Stop to give up."""
        failure, bond = self._levels.failure, self._levels.bond(level)
        if estimate is None and isinstance(failure, Unresolved) and failure.lossless:
            # A step carries an infection only so many edges on, so too few steps make far evidence impossible.
            if self._halvings == _MOST_HALVINGS:
                raise self._give_up(f"With nothing truncated, {failure}: it is impossible, or too rare to resolve.")
            self._halvings += 1
            return True
        if estimate is not None and estimate.error < self._best / 2:
            self._stalled, self._best = 0, estimate.error
        else:
            self._stalled += 1
        if self._stalled < _PATIENCE:
            return False
        if estimate is not None and bond >= _BOND_PAST_ROUNDING and _is_rounding(estimate):
            raise self._give_up("The evidence is so rare that rounding keeps larger bonds from helping.")
        if self._best > _HOPELESS and bond >= _BOND_PAST_HOPE and not self._budgeted:
            cause = f"At bond {bond} {failure}" if isinstance(failure, Unresolved) else f"Bond {bond} is far too small"
            raise self._give_up(
                f"{cause}: the evidence is impossible, or very rare. Give a {named('time_limit')} to go on to larger "
                "bonds."
            )
        return False

    def _give_up(self, cause: str) -> Stop:
        self.gave_up = True
        return Stop(f"{cause} Check the observations and the rates; a model that allows for mistaken ones helps.")


def _is_rounding(estimate: Estimate) -> bool:
    """Nothing was truncated, and the step does not explain the error: rounding differs between bond levels too."""
    return bool(estimate.rival.worst.discarded < NOISE and estimate.step_error <= 100 * estimate.truncation_error)
