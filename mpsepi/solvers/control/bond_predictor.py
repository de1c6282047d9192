"""Predicting the next bond dimension, so that the last attempt lands just within `tol`.

A trial costs its cube, so a fixed list overshoots by up to a factor of 3 in time. What is discarded falls
smoothly, as a power of the bond, and the error roughly with it. This only predicts: the estimate alone decides.
"""

from collections.abc import Sequence

import numpy as np

from mpsepi.solvers.control.richardson import Estimate, margin

APART = 1.4  # Closer bonds than this make much the same error, so that comparing them would say little.
_FIRST_PREDICTED = 12
_USUAL_GROWTH, _MOST_GROWTH = 1.6, 2.4
_WORTH_A_TRY = 1.2  # Errors mostly fall ever faster, so a rival that is this much too small may well do.
_CUBIC, _AFTER_A_MISS = (
    48,
    1.1,
)  # From that bond on, a new rival with this margin is cheaper than one that is too large.
_MULTIPLE = 4  # Of the processor's vectors.


def _power(estimate: Estimate) -> float | None:
    """That of the bond with which the error falls: by what is discarded, or by the changes if that is steeper."""
    fine, rival = estimate.fine, estimate.rival
    bond, below = fine.limit.max_bond, rival.limit.max_bond
    if not (fine.worst.saturated and bond >= _FIRST_PREDICTED and 0 < fine.worst.discarded < rival.worst.discarded):
        return None
    power = float(np.log(fine.worst.discarded / rival.worst.discarded) / 2 / np.log(bond / below))
    if (before := estimate.before) and estimate.change > 0 and (lowest := before.rivals[1].limit.max_bond) < below:
        fall = estimate.change / max(before.change, estimate.change)
        return min(power, float(np.log(fall) / np.log(below / lowest)))
    return power


def _needed(estimate: Estimate, budget: float) -> tuple[float, float] | None:
    """The least bond of a rival whose change is within `budget`, and the least that drops no more than that."""
    if (power := _power(estimate)) is None:
        return None
    fine, root = estimate.fine, -1 / min(power, -1.0)
    rival = estimate.rival.limit.max_bond * (margin(fine) * estimate.change / budget) ** root
    return float(rival), float(fine.limit.max_bond * (np.nan_to_num(fine.worst.dropped) / budget) ** root)


def last_bond(estimate: Estimate, budget: float) -> float | None:
    """About where error control will end, if that can be told."""
    needed = _needed(estimate, budget)
    return None if needed is None else max(APART * needed[0], needed[1], estimate.fine.limit.max_bond + _MULTIPLE)


def next_bonds(estimate: Estimate, tried: Sequence[int], budget: float) -> tuple[list[int], bool] | None:
    """The bond to try after those `tried`, with a new rival before it if none of them will do; and whether its
    truncation error should be within `budget`. None if there is nothing to go by.
    """
    if (needed := _needed(estimate, budget)) is None:
        return None
    (least, undropped), bond = needed, estimate.fine.limit.max_bond
    above = [each for each in tried if each > estimate.rival.limit.max_bond and _WORTH_A_TRY * each >= least]
    rival = min(above, default=int(least))
    if near_miss := rival == bond >= _CUBIC and _AFTER_A_MISS * least < bond / _WORTH_A_TRY:
        rival = int(_AFTER_A_MISS * least)
    if (last := _rounded_up(max(APART * rival, undropped, bond + 1))) > _MOST_GROWTH * bond:
        return [_MULTIPLE * round(_USUAL_GROWTH * bond / _MULTIPLE)], False
    return [int(last / APART)] * (rival > bond or near_miss) + [last], True


def _rounded_up(bond: float) -> int:
    return _MULTIPLE * int(np.ceil(bond / _MULTIPLE))
