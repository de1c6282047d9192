"""Predicting the next bond dimension, so that the last attempt lands just within `tol`.

A trial costs its cube, so a fixed list overshoots by up to a factor of 3 in time. What is discarded falls
smoothly, as a power of the bond, and the error roughly with it. This only predicts: the estimate alone decides.
"""

from collections.abc import Sequence

import numpy as np

from mpsepi.solvers.control.richardson import Estimate, margin

APART = 1.4  # Closer bonds than this make much the same error, so that comparing them would say little.
_FIRST_PREDICTED = 12
_LEAST_GROWTH, _USUAL_GROWTH, _MOST_GROWTH = 1.12, 1.6, 2.0
_SHARE = 0.85  # Of the budget, which leaves room for a miss.
_SCATTER = 1.3  # The change between bonds is less regular than what they discard.
_MULTIPLE = 4  # Of the processor's vectors.


def _power(estimate: Estimate) -> float | None:
    """That of the bond with which the error falls: by what is discarded, or by the changes if that is steeper."""
    fine, rival = estimate.fine, estimate.rival
    bond, below = fine.limit.max_bond, rival.limit.max_bond
    if not (fine.worst.saturated and bond >= _FIRST_PREDICTED and 0 < fine.worst.discarded < rival.worst.discarded):
        return None
    power = float(np.log(fine.worst.discarded / rival.worst.discarded) / 2 / np.log(bond / below))
    if estimate.earlier and estimate.change > 0 and (lowest := estimate.earlier[-1].limit.max_bond) < below:
        before = estimate.rule.change(estimate.earlier[:2], estimate.earlier[2:])
        return min(power, float(np.log(estimate.change / max(before, estimate.change)) / np.log(below / lowest)))
    return power


def _error_against(estimate: Estimate, rival: float, power: float) -> float:
    """What the estimate would be at a bond that is compared with this one."""
    return float(margin(estimate.fine) * _SCATTER * estimate.change * (rival / estimate.rival.limit.max_bond) ** power)


def last_bond(estimate: Estimate, budget: float) -> float | None:
    """About where error control will end, if that can be told."""
    if (power := _power(estimate)) is None:
        return None
    bond, below, power = estimate.fine.limit.max_bond, estimate.rival.limit.max_bond, min(power, -1.0)
    rival = below * (_error_against(estimate, below, power) / _SHARE / budget) ** (-1 / power)
    return float(max(APART * rival, _LEAST_GROWTH * bond))


def next_bond(estimate: Estimate, tried: Sequence[int], budget: float) -> tuple[int, bool] | None:
    """The bond to try after those `tried`, and whether its truncation error should be within `budget`.

    None if there is nothing to go by.
    """
    if (power := _power(estimate)) is None:
        return None
    bond, below = estimate.fine.limit.max_bond, estimate.rival.limit.max_bond

    def choices(least: float, most: float) -> range:
        return range(_MULTIPLE * int(np.ceil(least * bond / _MULTIPLE)), int(most * bond) + 1, _MULTIPLE)

    for choice in choices(_LEAST_GROWTH, _MOST_GROWTH):
        compared = max(each for each in tried if APART * each <= choice or each == below)
        if (
            max(_error_against(estimate, compared, power), estimate.fine.worst.dropped * (choice / bond) ** power)
            <= _SHARE * budget
        ):
            return choice, True
    usual = _MULTIPLE * round(_USUAL_GROWTH * bond / _MULTIPLE)
    enough = (
        each for each in choices(APART, _USUAL_GROWTH) if _error_against(estimate, each, power) <= _SHARE * budget / 2
    )
    return next(enough, usual), False
