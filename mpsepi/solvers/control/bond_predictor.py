"""Predicting the next bond dimension, so that the last attempt lands just within `tol`.

A trial costs its cube, so a fixed list overshoots by up to a factor of 3 in time. What is discarded falls
smoothly, as a power of the bond, and the error roughly with it. This only predicts: the estimate alone decides.
"""

from collections.abc import Sequence

import numpy as np

from mpsepi.solvers.control.richardson import Estimate, discard_error

APART = 1.4  # Closer bonds than this make much the same error, so that comparing them would say little.
_FIRST_PREDICTED = 12
_LEAST_GROWTH, _USUAL_GROWTH, _MOST_GROWTH = 1.12, 1.6, 2.0
_SHARE = 0.85  # Of the budget, which leaves room for a miss.
_SCATTER = 1.3  # The change between bonds is less regular than what they discard.
_MULTIPLE = 4  # Of the processor's vectors.


def _power(estimate: Estimate) -> float | None:
    fine, rival = estimate.fine, estimate.rival
    bond, below = fine.limit.max_bond, rival.limit.max_bond
    if not (fine.worst.saturated and bond >= _FIRST_PREDICTED and 0 < fine.worst.discarded < rival.worst.discarded):
        return None
    return float(np.log(fine.worst.discarded / rival.worst.discarded) / 2 / np.log(bond / below))


def last_bond(estimate: Estimate, budget: float) -> float | None:
    """About where error control will end, if that can be told."""
    if (power := _power(estimate)) is None:
        return None
    bond, below, power = estimate.fine.limit.max_bond, estimate.rival.limit.max_bond, min(power, -1.0)
    by_discards = bond * (discard_error(estimate.fine, 2 * bond) / _SHARE / budget) ** (-1 / power)
    by_change = APART * below * (2 * _SCATTER * estimate.change / _SHARE / budget) ** (-1 / power)
    return float(max(by_discards, by_change, _LEAST_GROWTH * bond))


def next_bond(estimate: Estimate, tried: Sequence[int], budget: float) -> tuple[int, bool] | None:
    """The bond to try after those `tried`, and whether its truncation error should be within `budget`.

    None if there is nothing to go by.
    """
    if (power := _power(estimate)) is None:
        return None
    fine, bond, below = estimate.fine, estimate.fine.limit.max_bond, estimate.rival.limit.max_bond

    def change_from(other: int) -> float:
        return float(2 * _SCATTER * estimate.change * (other / below) ** power)

    def choices(least: float, most: float) -> range:
        return range(_MULTIPLE * int(np.ceil(least * bond / _MULTIPLE)), int(most * bond) + 1, _MULTIPLE)

    for choice in choices(_LEAST_GROWTH, _MOST_GROWTH):
        compared = max(each for each in tried if APART * each <= choice or each == below)
        if max(change_from(compared), discard_error(fine, choice) * (choice / bond) ** power) <= _SHARE * budget:
            return choice, True
    usual = _MULTIPLE * round(_USUAL_GROWTH * bond / _MULTIPLE)
    return next(
        (each for each in choices(APART, _USUAL_GROWTH) if change_from(each) <= _SHARE * budget / 2), usual
    ), False
