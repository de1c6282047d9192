"""From several trials to one answer and its error, by Richardson extrapolation.

At second order the answer is (4·fine − coarse)/3, from two trials of which one has half the other's step. Its error
has two parts, each measured as a difference from a worse answer: the same combination at twice the step, and the
same combination at a smaller bond dimension and a looser cutoff. The factors below turn differences into bounds. They
were fitted to TEBD and TDVP on seeded problems with exact solutions, and `make calibrate` tests them for any method.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpsepi.machine import Floats
from mpsepi.solvers.engine import NOISE, TAIL_CUTOFF
from mpsepi.solvers.question import Trial

ROUNDING = 4e-16  # The error of one update.
_NEIGHBOURHOOD = 10  # Bonds.
_TINY_BOND, _SMALL_BOND = 7, 12
_SLOWER_THAN_DISCARDS = 10  # An error can fall this many times less than the size of what is discarded.


@dataclass(frozen=True)
class Richardson:
    """For an error whose two lowest powers of the step are `order` and `next_order`."""

    order: int
    next_order: int
    share_of_run = 0.15  # Of the run's error, by which any entry may be off.

    @property
    def weights(self) -> tuple[float, float]:
        """Of the coarse trial and the fine one."""
        return -1 / (2**self.order - 1), 2**self.order / (2**self.order - 1)

    @property
    def share_of_halving(self) -> float:
        """Of what halving the step changed, the share that is the finer trial's own error, with a margin."""
        return float(1.5 / (2**self.order - 1))

    @property
    def gain(self) -> float:
        """By how much halving the step may be expected to divide the answer's error."""
        return float(2**self.next_order / 1.6)

    def change(self, first: Sequence[Trial], second: Sequence[Trial]) -> float:
        """The distance between the extrapolations of two pairs of trials, each coarse then fine."""
        opposite = [-weight for weight in self.weights]
        return distance(*zip(self.weights, first, strict=True), *zip(opposite, second, strict=True), joints=0.5)

    def step_error(self, trials: Sequence[Trial], truncation: float) -> float:
        """From two or three trials at ever halved steps. With two, the finer one's own error stands in."""
        halving = distance((1, trials[-1]), (-1, trials[-2]))
        if len(trials) == 2:
            return halving * self.share_of_halving
        change = self.change(trials[:2], trials[1:])
        return change * float(self.share_of_change(change, halving))

    def share_of_change(self, change: Floats | float, halving: Floats | float) -> Floats:
        """How much of the change between two extrapolations is error.

        Once the lowest order has set in, change << halving, and the error is change/15 if the next order is 4.
        Until then it may be all of it.
        """
        settled = 1.875 / (2**self.next_order - 1)
        return np.asarray(np.minimum(1.0, settled + change / np.maximum(halving, change + 1e-300)))


class Finest(Richardson):
    """No extrapolation, for an error that follows no power of the step. It is of second order, or scatters."""

    weights, share_of_halving, gain, share_of_run = (0.0, 1.0), 1.0, 3.0, 1.0

    def step_error(self, trials: Sequence[Trial], truncation: float) -> float:
        """As much of the change as the `truncation` error may be its scatter, and counts by half."""
        change = self.change(trials[-2:], trials[-2:][::-1])
        return change - min(change, truncation) / 2


class Comparison(NamedTuple):
    """The trials at a bond level and at the one below, each coarse then fine, and the distance between the answers."""

    own: tuple[Trial, Trial]
    rivals: tuple[Trial, Trial]
    change: float


@dataclass(frozen=True)
class Estimate:
    """`change` is the distance from the answer at the bond level below, whose trials are `rivals`.

    `coarser` is the trial at twice the coarse step, if there is one. If the bond is saturated, `before` is the
    comparison one bond level lower, and `thinning` is the least share of that change that is still to come.
    `unseen` is the part of the truncation error that no comparison shows.
    """

    rule: Richardson
    coarse: Trial
    fine: Trial
    rivals: tuple[Trial, Trial]
    step_error: float
    truncation_error: float
    change: float
    unseen: float
    coarser: Trial | None
    before: Comparison | None
    thinning: float

    @property
    def rival(self) -> Trial:
        return self.rivals[1]

    @property
    def trials(self) -> tuple[Trial, ...]:
        earlier = (*self.before.own, *self.before.rivals) if self.before else ()
        return self.coarse, self.fine, *self.rivals, *earlier, *([self.coarser] if self.coarser else [])

    @property
    def error(self) -> float:
        return self.step_error + self.truncation_error

    @property
    def growth(self) -> float:
        """How much more the last halving of the step changed than the one before, beyond what truncation explains.

        Long explicit steps damp a decay so much that all three trials can be close together and far from the truth.
        """
        if self.coarser is None:
            return 0.0
        last, before = distance((1, self.fine), (-1, self.coarse)), distance((1, self.coarse), (-1, self.coarser))
        return last - before - self.truncation_error

    @functools.cached_property
    def share_left(self) -> float:
        """Of what halving the step changes, the share by which the extrapolated answers still differ."""
        if self.coarser is None:
            return 1.0
        change = self.rule.change((self.coarser, self.coarse), (self.coarse, self.fine))
        return change / max(distance((1, self.fine), (-1, self.coarse)), 1e-300)


def distance(*weighted: tuple[float, Trial], joints: float = 1.0) -> float:
    """The largest entry of a weighted sum of trials, with the entries for several nodes counted `joints` times.

    They count because some models, such as the voter model, have the right marginals at any bond dimension.
    """
    compared = np.abs(sum(weight * trial.compared for weight, trial in weighted)).max()
    return float(
        max(compared, joints * np.abs(sum(weight * trial.joints for weight, trial in weighted)).max(initial=0))
    )


def estimate_from(
    rule: Richardson, own: Sequence[Trial], rivals: Sequence[Trial], previous: Comparison | None, updates_a_bond: float
) -> Estimate:
    """`rivals` are the last two of `own` at the bond level below, and `previous` is the comparison made there."""
    coarse, fine = own[-2:]
    change = rule.change((coarse, fine), rivals)
    # Correlations that reached neither cutoff, and the part of the epidemic that plain SVD drops from the total.
    unseen = 2 * fine.limit.cutoff * updates_a_bond + float(np.abs(fine.totals - 1).max())
    truncation, dropped = change * share_unresolved(fine, rivals[1]), float(np.nan_to_num(fine.worst.dropped))
    if fine.worst.saturated:
        truncation = max(
            _still_to_come(truncation, change, fine, previous),
            _leak_error(fine, rivals[1]),
            _discard_error(fine),
        )
    return Estimate(
        rule,
        coarse,
        fine,
        (rivals[0], rivals[1]),
        rule.step_error(own, truncation) + ROUNDING * updates_a_bond,
        max(truncation, dropped) + unseen,
        change,
        unseen + dropped,
        own[0] if len(own) > 2 else None,
        previous if fine.worst.saturated else None,
        _thinning(fine, previous) if previous else 1.0,
    )


def _keeps_tails(trial: Trial) -> bool:
    return trial.limit.cutoff <= TAIL_CUTOFF


def share_unresolved(fine: Trial, rival: Trial) -> float:
    """A change is mostly the rival's error. If the finer trial discards far less, only this share of it counts.

    That does not hold for tails, which the size of what is discarded says little about.
    """
    if _keeps_tails(fine) or not rival.worst.discarded > NOISE:
        return 1.0
    return min(1.0, _SLOWER_THAN_DISCARDS * float(np.sqrt(fine.worst.discarded / rival.worst.discarded)))


def margin(fine: Trial) -> float:
    return 2.0 if _keeps_tails(fine) else 1.4


def _still_to_come(counted: float, change: float, fine: Trial, previous: Comparison | None) -> float:
    """Changes that shrink by a ratio from bond to bond have change · ratio/(1 − ratio) to go. This has a margin.

    Errors fall by fits and starts, so the ratio is never taken to be below 1/2, nor at small bonds below 3/5.
    """
    if previous is None or not previous.change > 0:
        return 3 * counted
    ratio = float(np.clip(change / previous.change, 1 / 2 if fine.limit.max_bond > _SMALL_BOND else 3 / 5, 2 / 3))
    return margin(fine) * max(counted * ratio / (1 - ratio), previous.change * _thinning(fine, previous))


def _thinning(fine: Trial, previous: Comparison) -> float:
    """Two bonds can agree by chance, so the error is taken to fall no faster than the size of what is discarded."""
    return min(1.0, float(np.sqrt(fine.worst.discarded / max(previous.rivals[1].worst.discarded, 1e-300))))


def _leak_error(fine: Trial, rival: Trial) -> float:
    """A leak that the larger bond did not halve is missing from the change, and shows only part of what was lost."""
    leak = float(fine.worst.leak)
    return 4 * leak if 2 * leak > rival.worst.leak else leak


def _discard_error(fine: Trial) -> float:
    """From the size of what was discarded in any one neighbourhood; far parts of a long chain do not add up.

    It counts where comparisons say least: for tails, and for bonds so tiny that all of them miss the same thing. Under
    a slack, a bond of half the limit discards about as much as a full one.
    """
    if (bond := fine.limit.max_bond) > _TINY_BOND and not _keeps_tails(fine):
        return 0.0
    full = int(np.count_nonzero(np.asarray(fine.worst.bonds) >= fine.limit.max_bond / (2 if fine.limit.slack else 1)))
    nearby = fine.worst.discarded * min(1.0, _NEIGHBOURHOOD / max(full, 1))
    # Small bonds are the least predictable, and the cheapest to pass over.
    return max(3.0, 96 / bond) * float(np.sqrt(nearby))
