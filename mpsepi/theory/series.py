"""The subgraph expansion of SI on any network, as a power series in time with a bound on its error."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from numpy.polynomial.polynomial import polyval
from scipy import sparse

from mpsepi.errors import AccuracyWarning, InputError, as_number, named, setting, warn
from mpsepi.machine import Ints, require_memory
from mpsepi.model import csgraph
from mpsepi.model.diagram import Model
from mpsepi.theory.inputs import as_marginals, as_size, posed, si_outbreak
from mpsepi.theory.rules import expand

_HIGHEST_ORDER = 100
_UNDERFLOW = 1e-280  # Stands for any terms that were too small for a float.


def subgraph_series(
    model: Model,
    graph: Any,
    initial: Any,
    times: float | Iterable[float],
    *,
    order: int,
    tol: float = 1e-3,
    weight: str | None = "weight",
) -> xr.Dataset:
    """SI's power series in time, built by the paper's four rules (81) to (84) on any weighted, directed network.

    Args:
        model: `SI(tau)`.
        graph: As in `evolve`.
        initial: `{"I": [nodes]}`, with one source or several.
        times: Where the series is summed. For the coefficients alone, give 0.
        order: The highest power of time that is kept. The cost grows exponentially with it, except on trees and rings.
        tol: An `AccuracyWarning` is given if `error` is above this. It does not change the result.
        weight: As in `evolve`.

    Returns:
        `coefficients` `(order, node)`: the Taylor coefficient of tⁿ in each node's chance of being infected.
        `marginals` `(time, node, compartment)`: the truncated series. It is not clipped, and at late times it is far
        outside [0, 1].
        `error` `(time)`: a bound on the absolute error of all of `marginals`. It is a proved bound on the remainder,
        plus an allowance for rounding.
    """
    order = as_size(order, "order", least=1, most=_HIGHEST_ORDER, why=", and such terms are too small for a float")
    tol = as_number(tol, named("tol"), positive=True)
    problem = posed(model, graph, initial, times, weight)
    rates, sources = si_outbreak(problem, "The subgraph series")
    n = problem.terms.space.n
    require_memory(40.0 * (order + 1) * n, f"A series of order {order} for {n:,} nodes", "Ask for a lower order.")
    rates, reached = _from_one_root(rates, sources)
    largest = float(rates.data.max(initial=0))
    unit = min(largest, 1.0) or 1.0  # Slow rates are scaled up, or their terms would underflow while they matter.
    rates.data /= unit

    with np.errstate(over="ignore", invalid="ignore"):
        expansion, scaled = expand(rates, order), np.zeros((order + 1, n))
        scaled[0, sources], scaled[:, reached] = 1.0, expansion.coefficients[:, 1:]
        bounds = np.append(expansion.rounding, expansion.remainder) + _UNDERFLOW
        infected, error = (np.asarray(polyval(unit * problem.times, terms), float).T for terms in (scaled, bounds))
    if not np.isfinite(bounds).all():
        raise InputError(f"With rates up to {largest:g}, terms of order {order} overflow. Use a shorter unit of time.")
    if len(overflowed := problem.times[~np.isfinite(infected).all(axis=1)]):
        raise InputError(f"At time {overflowed[0]:g} the series of order {order} overflows. Ask for earlier times.")
    if len(late := np.flatnonzero(error > tol)):
        warn(
            f"At time {problem.times[late[0]]:g} the series of order {order} is only known to be within "
            f"{error[late[0]]:.1e}, above {setting('tol', tol)}. Ask for earlier times or a higher order, or use "
            "evolve.",
            AccuracyWarning,
        )
    variables = {
        "coefficients": (("order", "node"), scaled * unit ** np.arange(order + 1.0)[:, None]),
        "marginals": as_marginals(problem, S=1 - infected, I=infected),
        "error": ("time", error),
    }
    return xr.Dataset(variables, {"order": np.arange(order + 1)})


def _from_one_root(rates: sparse.csr_array, sources: Ints) -> tuple[sparse.csr_array, Ints]:
    """The sources act as one node, 0. Also gives the other nodes that remain, which are those that it can reach."""
    others = np.setdiff1d(np.arange(rates.shape[0]), sources)
    number = np.zeros(rates.shape[0], dtype=np.int64)
    number[others] = 1 + np.arange(len(others))
    edges = rates.tocoo()
    tails, heads = number[edges.row], number[edges.col]
    acts = heads > 0
    joined = sparse.csr_array((edges.data[acts], (tails[acts], heads[acts])), shape=(len(others) + 1,) * 2)
    reached = csgraph.breadth_first_order(joined, 0, return_predecessors=False)
    return joined[reached][:, reached], others[reached[1:] - 1]
