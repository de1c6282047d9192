"""What a formula needs to know of a problem, and the refusal of a problem that it does not cover."""

import math
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from mpsepi.errors import InputError, as_count, as_number, show
from mpsepi.generator.terms import Term, Terms
from mpsepi.machine import Floats, Ints
from mpsepi.model.diagram import Model
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem, checked_times, pose_steady, warn_of_inherited_error

INFECTION = ("I", "S"), ("I", "I")
SIMULATE = "Use evolve, which takes any model, network and start."
_LARGEST_COUNT = 2**53  # Beyond this a float cannot tell one count from the next.


def posed(model: Model, graph: Any, initial: Any, times: Any, weight: str | None) -> Problem:
    problem = pose_steady(model, graph, initial, times, weight, None)
    if not {"S", "I"} <= set(model.compartments):
        raise InputError(
            f"The model's compartments are {', '.join(model.compartments)}, and the formulas know S and I by those "
            f"names. Rename them. {SIMULATE}"
        )
    warn_of_inherited_error(problem, Options.tol)
    return problem


def is_infection(term: Term) -> bool:
    return (term.reaction.before, term.reaction.after) == INFECTION


def infection_rates(terms: Terms) -> sparse.csr_array:
    """`[i, j]` is the rate at which i infects j."""
    shape = (terms.space.n,) * 2
    parts = (sparse.csr_array((t.rates, tuple(t.nodes.T)), shape=shape) for t in terms.pairs if is_infection(t))
    return sum(parts, sparse.csr_array(shape))


def si_outbreak(problem: Problem, what: str) -> tuple[sparse.csr_array, Ints]:
    """The rates of infection and the sources, if the model is SI and the start is certain. `what` opens a refusal."""
    space = problem.terms.space
    for term in problem.terms.all:
        if not is_infection(term):
            raise InputError(f"{what} is for SI, and the model also has {show(str(term.reaction))}. {SIMULATE}")
    start = problem.start.state.marginals()
    infected, susceptible = (start.sel(compartment=name).values for name in "IS")
    if len(unsure := np.flatnonzero((infected != 1) & (susceptible != 1) | (infected * susceptible != 0))):
        raise InputError(
            f"{what} needs every node to start in S or in I for certain, and node "
            f'{show(space.nodes.labels[unsure[0]])} does not. Give initial={{"I": [nodes]}}. {SIMULATE}'
        )
    return infection_rates(problem.terms), np.flatnonzero(infected)


def as_marginals(problem: Problem, **by_compartment: Floats) -> xr.DataArray:
    """Labelled as `Run.marginals` is, from an array `[time, node]` for each compartment that is not empty."""
    space = problem.terms.space
    table = np.zeros((len(problem.times), space.n, space.d))
    for column, name in enumerate(space.compartments):
        table[:, :, column] = by_compartment.get(name, 0.0)
    coordinates = {"time": problem.times, **space.coordinates()}
    return xr.DataArray(table, coordinates, tuple(coordinates), "probability")


def scaled_times(tau: Any, times: Any) -> tuple[Floats, Floats]:
    """The times as `evolve` reads them, and τ times each."""
    if (rate := as_number(tau, "The rate tau")) >= 1e100:
        raise InputError(f"The rate tau is {rate:g}. Use a shorter unit of time.")
    checked = checked_times(times)
    return checked, rate * checked


def as_size(value: Any, what: str, *, least: int, most: int = _LARGEST_COUNT, why: str = "") -> int:
    if (count := as_count(value, what, least=least)) > most:
        raise InputError(f"{what} is {show(value)}{why}. Give {most:,} or less.")
    return count


def as_extent(value: Any, what: str, *, least: int) -> float:
    """A whole number, or infinity."""
    if isinstance(value, float) and value == math.inf:
        return math.inf
    try:
        return as_size(value, what, least=least)
    except InputError as error:
        raise InputError(f"{error} For no end, give math.inf.") from None


def cayley_shape(degree: Any, depth: Any, root_degree: Any) -> tuple[int, int, float]:
    """The number of children of the root, that of every other inner node, and the depth."""
    degree = as_size(degree, "degree", least=1)
    first = degree if root_degree is None else as_size(root_degree, "root_degree", least=1)
    return first, degree - 1, as_extent(depth, "depth", least=0)
