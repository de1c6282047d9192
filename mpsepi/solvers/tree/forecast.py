"""What a tree of tensors will cost, by a rule of thumb that is good to an order of magnitude."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mpsepi.errors import duration, named
from mpsepi.machine import Floats, Ints
from mpsepi.runs.method import Forecast
from mpsepi.solvers.control.levels import LARGEST_BOND
from mpsepi.solvers.mps.forecast import update_seconds
from mpsepi.solvers.tree.schedule import LONGEST_STEP
from mpsepi.state.tree.circuit import CROSS, KIND, SECOND
from mpsepi.state.tree.layout import Layout

if TYPE_CHECKING:
    from mpsepi.solvers.tree.discretisation import TreeTEBD

_MOST_LOOPS_A_NODE, _SMALL = 4, 24
_CONTROL_FACTOR = 3.0  # The time of all trials on two cores, over the finest one's.


def _below(layout: Layout, values: ArrayLike) -> Floats:
    """For each tensor, the sum of the values at it and below it."""
    running = np.append(0.0, np.asarray(values)[layout.downward].cumsum())
    return np.asarray(running[layout.ends] - running[layout.places])


def _update_costs(layout: Layout, d: int, bonds: Floats | float) -> tuple[Floats, Floats]:
    """For each tensor, the seconds of an update that passes it, and its entries. Few nodes need only a small bond."""
    nodes = _below(layout, np.arange(len(layout.below)) < layout.n)
    up = np.minimum(bonds, float(d) ** np.minimum(np.minimum(nodes, layout.n + 1 - nodes), 20))
    left, right = np.append(up, 1.0)[layout.below].T
    is_node, entries = np.arange(len(up)) < layout.n, up * left * right
    crossing = 1e-6 * (1.0 + 1e-3 * d * entries + 5e-5 * (d + 1) * entries ** (4 / 3))
    return np.where(is_node, 5e-7 + update_seconds(d, up), crossing), np.where(is_node, d * up * up, entries)


def step_cost(layout: Layout, circuit: Ints, d: int, bond: float) -> tuple[float, float, float]:
    """The seconds of a step with every bond full, and the bytes of the tensors and of the scratch."""
    seconds, entries = _update_costs(layout, d, bond)
    largest = max(entries.max(), bond * bond * d if (circuit[:, KIND] == CROSS).any() else 0)
    return 2 * float(seconds[circuit[:, SECOND]].sum()), 8 * float(entries.sum()), 200.0 * d * float(largest)


def rule_of_thumb(method: "TreeTEBD") -> Forecast:
    """A bond grows with the loops that cross it, each counted by its contacts up to 1."""
    n, d, options, terms = method.n, method.d, method.options, method.problem.terms
    digits, span, timing = -np.log10(options.tol), float(method.stops.intervals.sum()), method.problem.timing
    if options.dt is None:
        steps = (
            (span * terms.rate_scale / LONGEST_STEP + len(method.stops.times) / 2)
            * 4
            * max(1.0, 10 ** ((digits - 4) / 4))
        )
        steps = _CONTROL_FACTOR * (steps + (0 if timing is None else 4 * timing.changes))
    else:
        steps = span / options.dt + len(method.stops.times) + (0 if timing is None else timing.changes)
    most, widest = options.max_bond or LARGEST_BOND, terms.coupling.nnz / 2 - n + 1
    if n > _SMALL and widest > _MOST_LOOPS_A_NODE * n:  # Not even worth laying out.
        bond = min(most, 1000)
        seconds = steps * widest * np.sqrt(n) * (1e-6 + 1e-9 * bond**4)
    else:
        layout, parents, edges = method.layout, method.parents, sparse.triu(method.live.coupling, format="coo")
        closing = (parents[edges.row] != edges.col) & (parents[edges.col] != edges.row)
        ends = np.column_stack([edges.row, edges.col])[closing]
        places, size = np.column_stack([ends, layout.meetings(ends)]).ravel(), len(layout.below)
        loops, contacts = (
            _below(layout, np.bincount(places, np.outer(weights, (1, 1, -2)).ravel(), size)).clip(0)
            for weights in (np.ones(len(ends)), np.minimum(edges.data[closing] * span, 1.0))
        )
        plain = digits * (7.5 if method.has_reinfection else 4.0)
        bonds = np.minimum(plain * np.sqrt(1 + contacts) * np.exp(np.minimum(contacts / 16, 10)), most)
        bond, widest = int(min(bonds.max(), float(d) ** min(n // 2, 20))), loops.max()
        seconds = steps * (2 * float(_update_costs(layout, d, bonds)[0] @ (3 + 2 * loops)) + 1e-4)
    cause = "The run is too long for its rates and size"
    if widest > 3:
        cause = f"The network is too far from a tree: it has {terms.coupling.nnz // 2:,} edges among {n:,} nodes"
    return Forecast(
        float(seconds),
        f"at a bond near {bond:,}, by a rule of thumb, good to an order of magnitude",
        f"{cause}, and a tree of tensors at a bond near {bond:,} would take about {duration(seconds)}. Raise "
        f"{named('tol')}, or give a {named('time_limit')} for the best answer in that time.",
    )
