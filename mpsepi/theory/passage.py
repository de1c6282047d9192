"""When SI reaches each node of a tree: after one exponential wait for each edge on the way from the source.

With equal rates that is the gamma law (91). With unequal rates the textbook sum of exponentials divides by their
differences and cancels, so it is not used. The chances u obey

    du_v/dt = rate_v · (u_parent − u_v),

and this is solved by uniformisation, with squaring if it is stiff. Neither has a negative term.
"""

import math

import numpy as np
from scipy import sparse, special

from mpsepi.errors import InputError, duration
from mpsepi.machine import Floats, Ints, free_memory
from mpsepi.runs.clock import DEFAULT_TIME_LIMIT

_SHORT_SERIES = 25  # Terms beyond the depth, in a step in which the fastest node jumps once.


def passage(parents: Ints, rates: Floats, depths: Ints, times: Floats) -> tuple[Floats, Floats]:
    """The chances `[time, node]` of being susceptible and of being infected, each accurate when it is small.

    Node 0 is the source, with rate 0. Every other has a positive rate, on the edge from its parent.
    """
    if len(np.unique(rates[1:])) <= 1:
        waits, scaled = np.arange(1, depths.max() + 1), rates[-1] * times[:, None]
        at_source = np.ones((len(times), 1))
        susceptible = np.hstack([0 * at_source, special.gammaincc(waits, scaled)])
        return susceptible[:, depths], np.hstack([at_source, special.gammainc(waits, scaled)])[:, depths]
    susceptible, infected = _unequal(parents, rates, depths, times)
    return np.where(susceptible < 0.5, susceptible, 1 - infected), np.where(infected < 0.5, infected, 1 - susceptible)


def _unequal(parents: Ints, rates: Floats, depths: Ints, times: Floats) -> Floats:
    n, fastest, deepest = len(rates), float(rates.max()), int(depths.max())
    over = (deepest + 40 * math.sqrt(deepest) + 800) / float(rates[1:].min())  # By then every S has underflowed.
    means = fastest * np.diff(np.minimum(times, over), prepend=0)
    stepping, squaring = _seconds(depths, means)
    if (seconds := float(np.minimum(stepping, squaring).sum())) > DEFAULT_TIME_LIMIT:
        raise InputError(
            f"A path of {deepest:,} edges with rates from {rates[1:].min():g} to {fastest:g} would take about "
            f"{duration(seconds)} to follow to time {times[-1]:g}. Ask for earlier times, or fewer."
        )
    shares = rates / fastest
    jump = sparse.csr_array((shares, (np.arange(n), parents)), shape=(n, n)) + sparse.diags_array(1 - shares)
    chances, rows = np.column_stack([depths > 0, depths == 0]).astype(float), []
    for mean, stiff in zip(means, squaring < stepping, strict=True):
        if stiff:
            chances = _by_squaring(jump, shares, mean, deepest) @ chances
        elif mean > 0:
            chances = _uniformised(jump, chances, _poisson(mean))
        rows.append(chances)
    return np.moveaxis(np.array(rows), 2, 0)


def _terms(mean: Floats | float) -> Floats:
    """Beyond this count the Poisson weights underflow."""
    return np.asarray(mean + 40 * np.sqrt(mean) + 200)


def _poisson(mean: float) -> Floats:
    """By ratios outward from the mode: the usual logarithms lose digits at a large mean."""
    mode = int(mean)
    below = np.cumprod(np.arange(mode, 0, -1) / mean)[::-1]
    above = np.cumprod(mean / np.arange(mode + 1, int(_terms(mean))))
    weights = np.concatenate([below, [1.0], above])
    return np.trim_zeros(weights / weights.sum(), "b")


def _uniformised(jump: sparse.csr_array, start: Floats | sparse.csr_array, weights: Floats) -> Floats:
    power, total = start, weights[0] * start
    for weight in weights[1:]:
        power = jump @ power
        total = total + weight * power
    return total


def _by_squaring(jump: sparse.csr_array, shares: Floats, mean: float, deepest: int) -> sparse.csr_array:
    halvings = max(0, math.ceil(math.log2(mean)))
    step = mean / 2.0**halvings
    identity = sparse.eye_array(len(shares), format="csr")
    matrix = sparse.csr_array(_uniformised(jump, identity, _poisson(step)[: deepest + _SHORT_SERIES]))
    for _ in range(halvings):
        matrix, step = matrix @ matrix, 2 * step
        # A slow node's chance of staying rounds to 1 in a short step, and squaring would double that error each time.
        matrix = matrix - sparse.diags_array(matrix.diagonal()) + sparse.diags_array(np.exp(-shares * step))
    return matrix


def _seconds(depths: Ints, means: Floats) -> tuple[Floats, Floats]:
    """Rough forecasts for each interval, by uniformisation and by squaring."""
    entries, products = float((depths + 1.0).sum()), float(((depths + 1.0) ** 2).sum()) / 2
    stepping = np.where(means > 0, _terms(means) * (1e-5 + 1e-8 * len(depths)), 0.0)
    squaring = min(depths.max() + _SHORT_SERIES, 200) * (2e-4 + 2e-8 * entries)
    squaring += np.log2(means + 2) * (6e-4 + 3e-8 * entries + 3e-9 * products)
    return stepping, squaring if 80 * entries < free_memory() else np.full(len(means), np.inf)
