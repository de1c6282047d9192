"""Which rates the observations do not determine, each with a sentence that says so."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from mpsepi.inference.fitting.objective import Checked
from mpsepi.inference.fitting.search import Search, Unsettled
from mpsepi.machine import Floats

# Of normal scores, whose prior has the mean 0 and the standard deviation 1.
_AS_WIDE, _AS_CENTRAL, _CONFLICT = 0.85, 0.3, 2.58
_TIED = 2.0  # The factor by which knowing the other rates would cut a variance.
_PART_OF = 0.2  # A rate's least weight in a combination.
# Of the log-likelihood.
_PROBE_FALL, _FLAT = 0.05, 0.01
_NEARLY_SINGULAR = 0.15


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def unbounded(name: str, side: int) -> str:
    return (
        f"The observations fit about as well or better however {'high' if side > 0 else 'low'} {name} is, so its "
        "estimate means nothing. Observe more often, or leave it out of the parameters."
    )


def only_together(names: Sequence[str], *, has_priors: bool = False) -> dict[str, str]:
    opening = f"The observations determine only a combination of {listed(names or [''])}"
    rest = ", so other estimates fit as well. Leave one out of the parameters, or give priors."
    return dict.fromkeys(names, opening + (". The priors decide the rest." if has_priors else rest))


def idle(name: str) -> str:
    return (
        f"{name} acts on no node or edge before the last observation. The observations fit as well however high "
        f"{name} is, so its estimate means nothing. Leave it out of the parameters."
    )


def unrestricted(name: str) -> str:
    return f"The observations rule out no value of {name}: its interval is from 0 to inf. Add observations."


def on_ridges(search: Search, top: Checked, skipped: Sequence[str]) -> dict[str, str]:
    """The rates for which others can make up. The curvature at the maximum names suspects, and a profile tries them."""
    objective = search.objective
    peak = objective.fixed(top.point, top, search.clock)
    probes = {
        index: _probe(search, top, peak, index) for index, name in enumerate(objective.names) if name not in skipped
    }
    steps = {index: step for index, step in probes.items() if step}
    suspects = _suspects(search, top, peak, steps) if len(steps) > 1 else []
    if not any(_has_flat_profile(search, top, peak, index, steps[index]) for index in suspects):
        return {}
    return only_together([objective.names[index] for index in suspects])


def _raised(search: Search, top: Checked, steps: Mapping[int, float]) -> Floats:
    """The maximum, with so much added to some rates. A ridge of sums or of ratios is straight in those."""
    objective, point = search.objective, top.point.copy()
    for index, step in steps.items():
        point[index] = objective.coordinate(index, max(objective.rate(index, point[index]) + step, 0.0))
    return point.clip(np.minimum(objective.lowest, top.point), None)


def _probe(search: Search, top: Checked, peak: float, index: int) -> float:
    """A rise in one rate that lowers the log-likelihood a little; 0 if none does."""
    objective, centre, distance = search.objective, top.point[index], search.width / 2
    while centre + distance < search.last(top, index, 1):
        step = objective.rate(index, centre + distance) - objective.rate(index, centre)
        fall = peak - objective.fixed(_raised(search, top, {index: step}), top, search.clock)
        if not np.isfinite(fall):
            raise Unsettled("The likelihood cannot be resolved beside the estimates. Start from other rates.")
        if fall > _PROBE_FALL / 2:
            return float(step * np.sqrt(_PROBE_FALL / fall))
        distance *= 2
    return 0.0


def _suspects(search: Search, top: Checked, peak: float, steps: Mapping[int, float]) -> list[int]:
    """The rates in a direction of almost no curvature. The differences go upward only, as a rate may be 0."""

    def fall(rises: Mapping[int, float]) -> float:
        return peak - search.objective.fixed(_raised(search, top, rises), top, search.clock)

    single = {index: fall({index: step}) for index, step in steps.items()}
    own = {index: fall({index: 2 * step}) - 2 * single[index] for index, step in steps.items()}
    curved = [index for index in steps if _PROBE_FALL / 10 < own[index] < np.inf]
    matrix = np.eye(len(curved))
    for (row, i), (column, j) in itertools.combinations(enumerate(curved), 2):
        mixed = fall({i: steps[i], j: steps[j]}) - single[i] - single[j]
        matrix[row, column] = matrix[column, row] = np.clip(mixed / np.sqrt(own[i] * own[j]), -1, 1)
    curvatures, axes = np.linalg.eigh(matrix)
    weights = np.linalg.norm(axes[:, curvatures < _NEARLY_SINGULAR], axis=1)
    return [index for index, weight in zip(curved, weights, strict=True) if weight > _PART_OF]


def _has_flat_profile(search: Search, top: Checked, peak: float, index: int, step: float) -> bool:
    """Whether the others make up for a change, either way, that alone would cost as much as the probe or more."""
    rate = search.objective.rate(index, top.point[index])
    change = max(2 * step, 0.3 * rate)
    points = (_raised(search, top, {index: each}) for each in (change, -min(change, 0.9 * rate)) if abs(each) > step)
    return any(search.best_with(top, point, index) > peak - _FLAT for point in points)


def left_to_priors(scores: Mapping[str, Floats]) -> dict[str, str]:
    """From each rate's draws, as normal scores."""
    found = {
        name: f"The observations say almost nothing of {name}: its posterior is about its prior."
        for name, own in scores.items()
        if own.std() > _AS_WIDE and abs(own.mean()) < _AS_CENTRAL
    }
    if len(rest := [name for name in scores if name not in found]) < 2:
        return found
    covariance = np.cov([scores[name] for name in rest])
    variances, axes = np.linalg.eigh(covariance)
    weights = np.linalg.norm(axes[:, variances > _AS_WIDE**2], axis=1)
    tied = (weights > _PART_OF) & (covariance.diagonal() * np.linalg.pinv(covariance).diagonal() > _TIED)
    if len(names := list(itertools.compress(rest, tied))) < 2:
        return found
    return found | only_together(names, has_priors=True)


def conflicts(scores: Mapping[str, Floats]) -> dict[str, str]:
    """Over data that the prior would give, the posterior mean of a score has the variance 1 less the posterior's."""
    return {
        name: f"The observations put {name} far in the {'upper' if own.mean() > 0 else 'lower'} tail of its prior, "
        "which holds it back. Check the prior and the unit of time, or widen the prior."
        for name, own in scores.items()
        if abs(own.mean()) > _CONFLICT * np.sqrt(max(1 - own.var(), 0.25))
    }
