"""What an engine on an MPS will cost, by a rule of thumb that is good to an order of magnitude.

The bond dimension that a cut needs grows with its *boundary*: the number of nodes on one side that interact
appreciably with the other. A pilot sample says where the epidemic goes, so that a wide but idle region counts for
little.
"""

from collections.abc import Callable

import numpy as np

from mpsepi.errors import duration, named
from mpsepi.machine import Floats
from mpsepi.runs.method import Context, Forecast
from mpsepi.solvers.control.levels import LARGEST_BOND
from mpsepi.solvers.mps.discretisation import MPSDiscretisation
from mpsepi.solvers.sampling.gillespie import Pilot, pilot_sample

_BOUNDARY_A_RANK, _MOST_NODES_FOR_RANK = 4.0, 1000
_WIDE_BOUNDARY = 3.0
_CONTROL_FACTOR = 1.5  # The time of all trials on two cores, over the finest one's.

StepSeconds = Callable[[Floats], float]  # From the bond dimension at each cut.


def update_seconds(d: int, bond: Floats | float) -> Floats:
    """The time of one compiled two-site update, fitted on one core of a 2.4 GHz AMD EPYC."""
    return np.asarray(1e-6 * (0.4 + 0.008 * d**4 + (d * bond) ** 2 * (0.004 + (1.6e-4 + 3e-5 * d) * bond)))


def rule_of_thumb(layout: MPSDiscretisation, context: Context, seconds: StepSeconds, share: float = 1.0) -> Forecast:
    """For an engine that needs this `share` of the bond dimension that TEBD does.

    Without a pilot every node counts as fully active. One is sampled only if that figure is above the limit.
    """
    rough = None if "pilot" in context.shared else _forecast(layout, None, seconds, share)
    if rough is not None and rough.seconds <= context.clock.limit:
        return rough
    return _forecast(layout, pilot_sample(layout.question, context), seconds, share)


def _forecast(layout: MPSDiscretisation, pilot: Pilot | None, step_seconds: StepSeconds, share: float) -> Forecast:
    options, boundary = layout.options, _boundaries(layout, pilot)
    digits, most = -np.log10(options.tol), options.max_bond or LARGEST_BOND
    widest = _bond_needed(min(boundary.max(), _BOUNDARY_A_RANK * _rank_across(layout, int(boundary.argmax()))), digits)
    if options.dt is not None:  # No cutoff keeps a plain trial's bonds small.
        widest, steps, trials = 3 * widest, float(layout.steps_for(options.dt).sum()), 1.0
    else:
        steps = float(layout.coarsest.sum() * 2**layout.first_level * max(1.0, 10 ** ((digits - 4) / 4)))
        trials = _CONTROL_FACTOR
    # The cutoff is tight, so a bond saturates wherever much happens at all.
    bonds = 1 + min(share * widest, most) * np.minimum(30 * boundary, 1.0) ** 0.25
    nearest_end = np.minimum(np.arange(1, layout.n), np.arange(layout.n - 1, 0, -1))
    bonds = np.minimum(bonds, float(layout.d) ** np.minimum(nearest_end, 20)).clip(1, most)
    seconds = trials * steps * step_seconds(bonds)
    cause, bond = "The run is too long for its rates and size", f"at a bond near {int(np.ceil(bonds.max())):,}"
    if boundary.max() > _WIDE_BOUNDARY or layout.updates > 100 * layout.n:
        cause = f"The network is too wide for an MPS: {layout.width:,} edges cross the widest cut"
    return Forecast(
        seconds,
        f"{bond}, by a rule of thumb, good to an order of magnitude",
        f"{cause}, and {steps:.6g} steps {bond} would take about {duration(seconds)}. Raise {named('tol')}, or give a "
        f"{named('time_limit')} for the best answer in that time.",
    )


def _rank_across(layout: MPSDiscretisation, cut: int) -> float:
    """Many nodes that all act alike across a cut, as in a complete graph, cost little more than one."""
    if layout.n > _MOST_NODES_FOR_RANK:
        return np.inf
    block = layout.problem.terms.coupling[layout.order[: cut + 1]][:, layout.order[cut + 1 :]]
    return float(np.linalg.matrix_rank(block.toarray()))


def _bond_needed(boundary: float, digits: float) -> float:
    """Fitted to the bonds at which paths, ladders, trees, grids and real networks converged."""
    return float(4 * digits * np.sqrt(boundary) * np.exp(min(boundary / 8, 10)))


def _boundaries(layout: MPSDiscretisation, pilot: Pilot | None) -> Floats:
    """For each cut, the smaller of its two sides' boundaries. A node counts by its contacts across, up to 1."""
    sites, span = layout.edges, float(layout.stops.intervals.sum())
    uncertain = np.ones((1, layout.n))
    if pilot is not None:
        uncertain = 2 * (1 - pilot.marginals.max(axis=2))[:, layout.order]
    contacts = layout.rates * span * np.sqrt(uncertain[:, sites[:, 0]] * uncertain[:, sites[:, 1]]).mean(axis=0)
    sides = []
    for end in (0, 1):
        # Each node's longest edges first: they are the last to stop crossing as the cut moves away from it.
        by_node = np.lexsort((sites[:, 0] - sites[:, 1], sites[:, end]))
        own, nodes = np.minimum(contacts[by_node], 1.0), sites[by_node, end]
        before = own.cumsum() - own
        before -= before[np.searchsorted(nodes, nodes)]
        counted = np.empty(len(own))
        counted[by_node] = np.clip(1 - before, 0, own)
        sides.append(layout.across_cuts(counted))
    return np.asarray(np.minimum(*sides).clip(0))
