"""Every node's probabilities, for the problems that have a closed form."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from mpsepi.errors import InputError, counted, show
from mpsepi.machine import Floats, Ints
from mpsepi.model import csgraph
from mpsepi.model.diagram import Model
from mpsepi.runs.problem import Problem
from mpsepi.theory.inputs import SIMULATE, as_marginals, infection_rates, is_infection, posed, si_outbreak
from mpsepi.theory.pair import pair_marginals
from mpsepi.theory.passage import passage

_WHAT = "The closed form on a tree or a ring"


def closed_form(
    model: Model, graph: Any, initial: Any, times: float | Iterable[float], *, weight: str | None = "weight"
) -> xr.DataArray:
    """What `evolve(...).marginals` approximates, from a formula: `(time, node, compartment)`.

    The arguments are those of `evolve`. Three kinds of problem have a formula:

    - SI, SIS or SIR on two nodes with the same rates, from any start;
    - SI from one source on any tree;
    - SI from one source on a ring.

    Trees and rings may have any weights and directions, and nodes that the source cannot reach do not count.

    Raises:
        InputError: The problem is none of these; the message says why.
    """
    problem = posed(model, graph, initial, times, weight)
    if problem.terms.space.n == 2 and not _is_asymmetric_si(problem):
        return as_marginals(problem, **pair_marginals(problem))
    rates, sources = si_outbreak(problem, _WHAT)
    if len(sources) != 1:
        raise InputError(
            f"{_WHAT} needs one source, and initial has {counted(len(sources), 'node')} in I. Name one, or use "
            "subgraph_series for early times or evolve for any."
        )
    reached = csgraph.breadth_first_order(rates, sources[0], return_predecessors=False)
    rates = rates[reached][:, reached]
    skeleton = sparse.csr_array(rates + rates.T)
    degrees = np.diff(skeleton.indptr)
    infected = np.zeros((len(problem.times), problem.terms.space.n))
    susceptible = 1 - infected
    if not (loops := skeleton.nnz // 2 - len(reached) + 1):
        susceptible[:, reached], infected[:, reached] = _on_tree(rates, problem.times)
    elif degrees.max() == 2:
        susceptible[:, reached], infected[:, reached] = _on_ring(rates, skeleton, problem.times)
    else:
        hub = problem.terms.space.nodes.labels[reached[degrees.argmax()]]
        raise InputError(
            f"The network is neither a tree nor a ring: it has {counted(loops, 'loop')}, and node {show(hub)} has "
            f"{degrees.max()} neighbours. Use subgraph_series for early times. {SIMULATE}"
        )
    return as_marginals(problem, S=susceptible, I=infected)


def _is_asymmetric_si(problem: Problem) -> bool:
    """Two such nodes are still a tree."""
    rates = infection_rates(problem.terms)
    return all(map(is_infection, problem.terms.all)) and rates[0, 1] != rates[1, 0]


def _on_tree(rates: sparse.csr_array, times: Floats) -> tuple[Floats, Floats]:
    """The source is node 0, and reaches every node."""
    depths, parents = csgraph.dijkstra(rates, indices=0, unweighted=True, return_predecessors=True)
    parents[0] = 0
    return passage(parents, rates[parents, np.arange(len(parents))], depths.astype(np.int64), times)


def _on_ring(rates: sparse.csr_array, skeleton: sparse.csr_array, times: Floats) -> tuple[Floats, Floats]:
    """The two ways round share no edge, so a node escapes each independently."""
    around = csgraph.depth_first_order(skeleton, 0, return_predecessors=False)
    (escapes, caught), (escapes_back, caught_back) = (
        _one_way(rates, way, times) for way in (around, np.roll(around[::-1], 1))
    )
    susceptible = escapes * escapes_back
    return susceptible, np.where(susceptible < 0.5, 1 - susceptible, caught + escapes * caught_back)


def _one_way(rates: sparse.csr_array, way: Ints, times: Floats) -> tuple[Floats, Floats]:
    """Along these nodes, as far as the edges lead."""
    steps = np.append(0.0, rates[way[:-1], way[1:]])
    depths = np.arange(1 + np.logical_and.accumulate(steps[1:] > 0).sum())
    escapes, caught = np.ones((len(times), len(way))), np.zeros((len(times), len(way)))
    escapes[:, way[depths]], caught[:, way[depths]] = passage(np.maximum(depths - 1, 0), steps[depths], depths, times)
    return escapes, caught
