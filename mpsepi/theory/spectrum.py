"""The eigenvalues of a diagram with no cycle.

Number the compartments so that every arrow leads upward. Every jump then raises the configuration's index, so the
generator is triangular and its diagonal holds its eigenvalues.
"""

from typing import Any

import networkx as nx
import xarray as xr

from mpsepi.errors import InputError
from mpsepi.generator.matrix import build_moves, check_configurations
from mpsepi.generator.terms import build_terms
from mpsepi.machine import require_memory
from mpsepi.model.diagram import Model
from mpsepi.model.network import as_network

_REMEDY = "Use a smaller network."


def eigenvalues(model: Model, graph: Any, *, weight: str | None = "weight") -> xr.DataArray:
    """All the generator's eigenvalues, for a diagram with no cycle such as SI, SIR or SEIR.

    Each is minus the rate at which one configuration is left. The dimensions `node_0`, `node_1`, … follow
    `list(graph)` and are labelled by compartment, so `.values.ravel()` is ordered as `compile(...).to_sparse()` is.
    Multiplicities are algebraic: the generator need not have as many eigenvectors.
    """
    terms = build_terms(model, as_network(graph, weight))
    space = terms.space
    changes = (zip(term.reaction.before, term.reaction.after, strict=True) for term in terms.all)
    arrows = nx.DiGraph([(before, after) for change in changes for before, after in change if before != after])
    if cycle := next(nx.simple_cycles(arrows), None):
        raise InputError(
            f"The diagram has the cycle {' -> '.join([*cycle, cycle[0]])}, so the generator's diagonal need not hold "
            "its eigenvalues. Give compile(model, graph).to_sparse() to an eigensolver."
        )
    check_configurations(space, _REMEDY)
    require_memory(24.0 * space.d**space.n, f"The spectrum of {space.n} nodes", _REMEDY)
    diagonal = 0.0 - build_moves(terms, _REMEDY).exit_rates()
    axes = {f"node_{k}": list(space.compartments) for k in range(space.n)}
    return xr.DataArray(diagonal.reshape((space.d,) * space.n), axes, tuple(axes), "eigenvalue")
