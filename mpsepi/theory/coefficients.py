"""The subgraph series of SI on Cayley trees and rings, where few kinds of diagram matter and their counts are known.

    chain        ○─○─ ⋯ ─○─●       `length` nodes, from the source to one blue node
    two_ended    ●─○─ ⋯ ─○─●       `length` nodes, with the source among the white ones
    loop         ○─○─ ⋯ ─○─●─╮     the whole ring, with one blue node
                 ╰───────────╯

The coefficient at order n multiplies (τ t)^n / n!, and counts every place where the diagram fits. Coefficients are
Python integers, because their alternating sums cancel far beyond the digits of a float.
"""

import math
from collections.abc import Callable

import numpy as np
import xarray as xr

from mpsepi.theory.inputs import as_size, cayley_shape

_HIGHEST_ORDER = 500


def cayley_coefficients(
    order: int, *, degree: int, depth: float = math.inf, root_degree: int | None = None
) -> xr.DataArray:
    """The chains' coefficients aᵏ[n] on a Cayley tree (90), as exact integers by `(order, length)`.

    The expected number infected is 1 + Σ aᵏ[n] (τ t)ⁿ/n!. The tree is given as to `cayley_infected`.
    """
    first, children, depth = cayley_shape(degree, depth, root_degree)
    order = _checked_order(order)
    places = [first * children**steps for steps in range(int(min(order, depth)))]
    return _table(lambda n, k: places[k - 2] * _chain(n, k), order, len(places) + 1).rename("chain")


def ring_coefficients(order: int, *, size: int) -> xr.Dataset:
    """The coefficients on a ring of `size` nodes, as exact integers: (101) to (103).

    `chain` is aᵏ[n] and `two_ended` is bᵏ[n], by `(order, length)`, and `loop` is by `order`. The expected number
    infected is 1 + Σ (Σₖ aᵏ[n] + loop[n]) (τ t)ⁿ/n!.
    """
    order, size = _checked_order(order), as_size(size, "size", least=3)
    longest = min(size, order + 1)
    return xr.Dataset(
        {
            "chain": _table(lambda n, k: 2 * _chain(n, k), order, longest),
            "two_ended": _table(_two_ended, order, longest),
            "loop": ("order", np.array([-_two_ended(n, size + 1) for n in range(1, order + 1)], dtype=object)),
        }
    )


def _checked_order(order: int) -> int:
    return as_size(order, "order", least=1, most=_HIGHEST_ORDER, why=", and the table grows as its cube")


def _chain(n: int, k: int) -> int:
    return (-1) ** ((n - k + 1) % 2) * math.comb(n - 1, k - 2)


def _two_ended(n: int, k: int) -> int:
    return (-1) ** ((n - k + 1) % 2) * (2**n - 2) * math.comb(n - 2, k - 3) if 3 <= k <= n + 1 else 0


def _table(coefficient: Callable[[int, int], int], order: int, longest: int) -> xr.DataArray:
    orders, lengths = range(1, order + 1), range(2, longest + 1)
    values = np.array([[coefficient(n, k) for k in lengths] for n in orders], dtype=object)
    return xr.DataArray(values, {"order": orders, "length": lengths}, ("order", "length"))
