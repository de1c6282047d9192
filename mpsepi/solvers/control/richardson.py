"""From several passes to one answer and its error.

The answer is the Richardson combination (4·fine − coarse)/3 of two passes, one at half the other's step. Its error
has two parts, each measured as a difference from a worse answer: the same combination at twice the step, and the
same combination at a smaller bond and a looser cutoff. The factors below turn differences into bounds. They come
from seeded random problems with exact solutions, which `make calibrate` repeats on other seeds.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpsepi.machine import Floats
from mpsepi.solvers.tebd.engine import Trial

RICHARDSON = (-1 / 3, 4 / 3)  # The weights of the coarse pass and the fine one.
ROUNDING = 4e-16  # The error of one update.
_NEIGHBOURHOOD = 10  # Bonds.
_SMALL_BOND = 12


@dataclass(frozen=True)
class Estimate:
    """`change` is the distance from the answer at the rung below, whose passes are `rivals`.

    `coarser` is the pass at twice the coarse step, if there is one. If the bond is full, `earlier` are the two
    pairs of passes behind the change before, and `thinning` is the least share of that change that is still to come.
    `unseen` is the part of the truncation error that no comparison shows.
    """

    coarse: Trial
    fine: Trial
    rivals: tuple[Trial, Trial]
    step_error: float
    truncation_error: float
    change: float
    unseen: float
    coarser: Trial | None
    earlier: tuple[Trial, ...]
    thinning: float

    @property
    def rival(self) -> Trial:
        return self.rivals[1]

    @property
    def passes(self) -> tuple[Trial, ...]:
        return self.coarse, self.fine, *self.rivals, *self.earlier, *([self.coarser] if self.coarser else [])

    @property
    def error(self) -> float:
        return self.step_error + self.truncation_error

    @functools.cached_property
    def share_left(self) -> float:
        """Of what halving the step changes, the share by which the extrapolated answers still differ."""
        if self.coarser is None:
            return 1.0
        change = change_between((self.coarser, self.coarse), (self.coarse, self.fine))
        return change / max(distance((1, self.fine), (-1, self.coarse)), 1e-300)

    @property
    def marginals(self) -> Floats:
        return RICHARDSON[0] * self.coarse.marginals + RICHARDSON[1] * self.fine.marginals


def distance(*weighted: tuple[float, Trial], joints: float = 1.0) -> float:
    """The largest entry of a weighted sum of passes, with the entries for several nodes counted `joints` times.

    They count because some models, such as the voter model, have the right marginals at any bond.
    """

    def largest(name: str) -> float:
        return float(np.abs(sum(weight * getattr(run, name) for weight, run in weighted)).max())

    return max(largest("marginals"), joints * largest("joints"))


def change_between(first: Sequence[Trial], second: Sequence[Trial]) -> float:
    """The distance between the Richardson combinations of two pairs of passes, each coarse then fine."""
    opposite = [-weight for weight in RICHARDSON]
    return distance(*zip(RICHARDSON, first, strict=True), *zip(opposite, second, strict=True), joints=0.5)


def step_error(passes: Sequence[Trial]) -> float:
    """From two or three passes at ever halved steps. With two, the finer one's own error stands in, with a margin."""
    halving = distance((1, passes[-1]), (-1, passes[-2]))
    if len(passes) == 2:
        return halving / 2
    change = change_between(passes[:2], passes[1:])
    return change * float(share_of_change(change, halving))


def share_of_change(change: Floats | float, halving: Floats | float) -> Floats:
    """How much of the change between two extrapolations is error.

    Once second order has set in, change << halving and the error is change/15. Until then it may be all of it.
    """
    return np.asarray(np.minimum(1.0, 0.125 + change / np.maximum(halving, change + 1e-300)))


def estimate_from(
    own: Sequence[Trial], rivals: Sequence[Trial], previous: Estimate | None, updates_a_bond: float
) -> Estimate:
    """`rivals` are the last two of `own` at the rung below, and `previous` is the estimate made at that rung."""
    coarse, fine = own[-2:]
    change = change_between((coarse, fine), rivals)
    # Correlations that reached neither cutoff, and the part of the epidemic that plain SVD drops from the total.
    unseen = 2 * fine.limit.cutoff * updates_a_bond + float(np.abs(fine.totals - 1).max())
    truncation, dropped = change, float(np.nan_to_num(fine.dropped))
    if fine.saturated:
        truncation = max(
            _still_to_come(change, fine, previous),
            _leak_error(fine, rivals[1]),
            discard_error(fine, fine.limit.max_bond),
        )
    earlier = (previous.coarse, previous.fine, *previous.rivals) if previous and fine.saturated else ()
    return Estimate(
        coarse,
        fine,
        (rivals[0], rivals[1]),
        step_error(own) + ROUNDING * updates_a_bond,
        max(truncation, dropped) + unseen,
        change,
        unseen + dropped,
        own[0] if len(own) > 2 else None,
        earlier,
        _thinning(fine, previous) if previous else 1.0,
    )


def _still_to_come(change: float, fine: Trial, previous: Estimate | None) -> float:
    """Changes that shrink by a ratio from bond to bond have change · ratio/(1 − ratio) to go. This doubles that.

    Errors fall by fits and starts, so the ratio is never taken to be below 1/2, nor at small bonds below 3/5.
    """
    if previous is None or not previous.change > 0:
        return 3 * change
    ratio = float(np.clip(change / previous.change, 1 / 2 if fine.limit.max_bond > _SMALL_BOND else 3 / 5, 2 / 3))
    return 2 * max(change * ratio / (1 - ratio), previous.change * _thinning(fine, previous))


def _thinning(fine: Trial, previous: Estimate) -> float:
    """Two bonds can agree by chance, so the error is taken to fall no faster than the size of what is discarded."""
    return min(1.0, float(np.sqrt(fine.discarded[-1] / max(previous.rival.discarded[-1], 1e-300))))


def _leak_error(fine: Trial, rival: Trial) -> float:
    """A leak that the larger bond did not halve is missing from the change, and shows only part of what was lost."""
    leak = float(fine.leaks.max())
    return 4 * leak if 2 * leak > rival.leaks.max() else leak


def discard_error(fine: Trial, bond: int) -> float:
    """From the size of what was discarded in any one neighbourhood; far parts of a long chain do not add up.

    Under a slack, a bond of half the limit discards about as much as a full one.
    """
    full = int(np.count_nonzero(fine.bonds.max(axis=0) >= fine.limit.max_bond / (2 if fine.limit.slack else 1)))
    nearby = fine.discarded[-1] * min(1.0, _NEIGHBOURHOOD / max(full, 1))
    # Small bonds are the least predictable, and the cheapest to pass over.
    return max(3.0, 96 / bond) * float(np.sqrt(nearby))
