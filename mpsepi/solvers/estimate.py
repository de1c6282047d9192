"""From several passes to one answer and its error.

The answer is the Richardson combination (4·fine − coarse)/3 of two passes, one at half the other's step. Its error
has two parts, each measured as a difference from a worse answer: the same combination at twice the step, and the
same combination at a smaller bond and a looser cutoff. The factors below turn differences into bounds. They come
from seeded random problems with exact solutions, which `tests/solvers/test_control.py` repeats on other seeds.
"""

from dataclasses import dataclass

import numpy as np

from mpsepi.machine import Floats
from mpsepi.solvers.tebd import Pass

RICHARDSON = (-1 / 3, 4 / 3)  # The weights of the coarse pass and the fine one.


@dataclass(frozen=True)
class Estimate:
    """`change` is the distance from the answer at the previous bond, which the next estimate compares with its own."""

    coarse: Pass
    fine: Pass
    step_error: float
    truncation_error: float
    change: float

    @property
    def error(self) -> float:
        return self.step_error + self.truncation_error

    @property
    def marginals(self) -> Floats:
        return RICHARDSON[0] * self.coarse.marginals + RICHARDSON[1] * self.fine.marginals


def distance(*weighted: tuple[float, Pass]) -> float:
    """The largest entry of a weighted sum of passes.

    Pairs count as well as marginals. Some models, such as the voter model, have the right marginals at any bond.
    """
    return max(
        float(np.abs(sum(weight * getattr(run, name) for weight, run in weighted)).max()) for name in ("marginals", "pairs")
    )


def change_between(first: tuple[Pass, Pass], second: tuple[Pass, Pass]) -> float:
    """The distance between two Richardson combinations."""
    opposite = [-weight for weight in RICHARDSON]
    return distance(*zip(RICHARDSON, first, strict=True), *zip(opposite, second, strict=True))


def step_error(coarsest: Pass | None, coarse: Pass, fine: Pass) -> float:
    """Without a third pass, the error of `fine` itself stands in for the combination's, with a margin."""
    halving = distance((1, fine), (-1, coarse))
    if coarsest is None:
        return halving / 2
    change = change_between((coarsest, coarse), (coarse, fine))
    # Once second order has set in, change << halving and the error is change/15. Until then it may be all of it.
    return change * min(1.0, 0.2 + change / max(halving, 1e-300))


def truncation_error(change: float, previous: float | None, fine: Pass) -> float:
    """If changes shrink by the ratio ρ from bond to bond, those still to come add up to change·ρ/(1 − ρ)."""
    lost = float(np.abs(fine.totals - 1).max())  # Plain SVD can lose the same part of the epidemic at every bond.
    if not fine.crowded:
        return change + lost
    ratio = min(0.8, change / previous) if previous else 0.5
    return change * max(1.0, 2 * ratio / (1 - ratio)) + lost
