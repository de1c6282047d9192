"""The expected number infected by SI on Cayley trees and rings of any size, with no network built.

Both are means over a Poisson count K. Along one branch of a tree, the infection has passed K ~ Poisson(τ t) edges
or has reached the leaf. A ring gains a node at the rate 2τ until it is full. This form has no negative term.
"""

import math
from collections.abc import Iterable

import numpy as np
import xarray as xr
from scipy import special

from mpsepi.errors import InputError
from mpsepi.machine import Floats
from mpsepi.theory.inputs import as_extent, cayley_shape, scaled_times

_DEEPEST = 4000  # A branching tree's total overflows before any deeper level adds to it.


def cayley_infected(
    tau: float, times: float | Iterable[float], *, degree: int, depth: float = math.inf, root_degree: int | None = None
) -> xr.DataArray:
    """The expected number infected at each time, by SI from the root of a Cayley tree: (93) and (94).

    Args:
        tau: The rate of infection along an edge.
        times: As in `evolve`.
        degree: The number of neighbours of each node but the leaves, the paper's k₁. With 2, the branches are paths.
        depth: The distance from the root to the leaves. By default the tree has no end.
        root_degree: The number of the root's neighbours, k₀, if it is not `degree`.
    """
    checked, scaled = scaled_times(tau, times)
    first, children, depth = cayley_shape(degree, depth, root_degree)
    with np.errstate(over="ignore"):
        if children <= 1 or depth == 0:
            branch = _capped_mean(scaled, depth if children else min(depth, 1))
        elif depth >= _DEEPEST:
            branch = np.expm1((children - 1) * scaled) / (children - 1)
        else:
            branch = np.array([_branch(mean, children, int(depth)) if mean else 0.0 for mean in scaled])
        total = 1 + first * branch
    if len(late := checked[np.isinf(total)]):
        raise InputError(
            f"By time {late[0]:g} more than 1e308 nodes are infected, which a float cannot hold. Ask for earlier "
            "times, or a smaller depth."
        )
    return _by_time(total, checked)


def ring_infected(tau: float, times: float | Iterable[float], *, size: float) -> xr.DataArray:
    """The expected number infected at each time, by SI from one node of a ring of `size` nodes: N times (106).

    `size=math.inf` gives the line's 1 + 2τt (95).
    """
    checked, scaled = scaled_times(tau, times)
    return _by_time(1 + _capped_mean(2 * scaled, as_extent(size, "size", least=3) - 1), checked)


def _by_time(total: Floats, times: Floats) -> xr.DataArray:
    return xr.DataArray(total, {"time": times}, "time", "infected")


def _capped_mean(means: Floats, cap: float) -> Floats:
    """The mean of min(K, cap)."""
    if cap == math.inf:
        return means
    if cap <= 1:
        return -np.expm1(-means) * cap
    return means * special.gammaincc(cap - 1, means) + cap * special.gammainc(cap, means)


def _branch(mean: float, children: int, depth: int) -> float:
    """The mean size of min(K, depth) levels of a branch. In logarithms, as a huge level can have a tiny chance."""
    levels = np.arange(1.0, depth + 1)
    log_sizes = levels * math.log(children) + np.log1p(-(float(children) ** -levels)) - math.log(children - 1)
    log_chances = levels * math.log(mean) - mean - special.gammaln(levels + 1)
    if (tail := special.gammainc(depth, mean)) > 1e-280:
        log_chances[-1] = math.log(tail)
    else:
        log_chances[-1] += math.log(special.hyp1f1(1, depth + 1, mean))
    return float(np.exp(log_sizes + log_chances).sum())
