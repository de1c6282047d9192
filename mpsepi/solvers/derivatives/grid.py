"""Times at which a trial stops after every step, and the weights that integrate over them.

No point with a weight lies on a border, where a pulse or an observation makes the integrand jump. Gauss's rule needs
the fewest. Fejér's second rule takes Chebyshev's points, whose steps halve exactly, as Richardson extrapolation needs.
"""

import functools

import numpy as np
from scipy import fft, special

from mpsepi.machine import Floats, Ints
from mpsepi.model.schedule import SAME_TIME
from mpsepi.runs.problem import Problem

_SHORTEST = 1e5 * SAME_TIME  # Relative to its time. The steps of a shorter stretch could not be told apart.
_MOST_FOR_GAUSS = 512


def changes_of(problem: Problem) -> Floats:
    """When a rate jumps, a contact begins or ends, or a pulse comes."""
    timing = problem.timing
    return np.concatenate([timing.borders, *(each.spans.ravel() for each in timing.recordings)] if timing else [[0.0]])


@functools.lru_cache(256)
def rule(steps: int, halving: bool) -> tuple[Floats, Floats]:
    """The points between so many steps over the unit interval, and their weights."""
    if not halving and steps <= _MOST_FOR_GAUSS:
        points, weights = special.roots_legendre(steps - 1)
        return (points + 1) / 2, weights / 2
    angles = np.pi * (numbers := np.arange(1, steps)) / steps
    return (1 - np.cos(angles)) / 2, np.sin(angles) * fft.dst(numbers % 2 / numbers, 1) / steps


def subdivided(times: Floats, steps: Ints, halving: bool) -> tuple[Floats, Floats]:
    """The intervals that lead to `times`, each in so many steps. With the weights."""
    points, weights = [], []
    for begin, end, count in zip(np.append(0.0, times[:-1]).tolist(), times.tolist(), steps.tolist(), strict=True):
        shares, own = rule(count, halving) if end - begin > _SHORTEST * end else np.zeros((2, 0))
        points += [begin + (end - begin) * shares, [end]]
        weights += [(end - begin) * own, [0.0]]
    return np.concatenate(points), np.concatenate(weights)
