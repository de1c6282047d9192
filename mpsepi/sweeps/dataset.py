"""The results of all points as one xarray Dataset. Whatever was not computed is NaN."""

from collections.abc import Callable, Container, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mpsepi.accuracy import Accuracy, Kind
from mpsepi.model.labels import Nodes
from mpsepi.runs.method import Feature
from mpsepi.solvers.table import EVOLVE
from mpsepi.sweeps.plan import Plan, is_sampled
from mpsepi.sweeps.point import Answer, Failure
from mpsepi.version import __version__

NO_SEED = -1


def as_dataset(plan: Plan, results: Mapping[str, Answer | Failure], reused: Container[str]) -> xr.Dataset:
    grid, nodes = plan.grid, plan.all_nodes()
    axes, compartments = tuple(grid.axes), list(grid.model.compartments)
    answers = [each for each in results.values() if isinstance(each, Answer)]
    sampled = is_sampled(plan.options) or any(each.standard_error is not None for each in answers)
    places = [nodes.indices(own.labels, "A network") for own in plan.nodes]
    shape = (*grid.shape, len(plan.times), len(nodes), len(compartments))
    tables = {name: np.full(shape, np.nan) for name in ("marginals", "standard_error")[: 1 + sampled]}
    counts = np.full((*grid.shape, len(plan.times), len(compartments)), np.nan)
    for index, key in plan.keys.items():
        if isinstance(answer := results[key], Answer):
            reached, own = len(answer.marginals), places[grid.position(index, "network")]
            counts[index][:reached] = answer.marginals.sum(axis=1)
            for name, table in tables.items():
                if (values := getattr(answer, name)) is not None:
                    table[index][:reached, own] = values

    def by_point(value: Callable[[str], Any], dtype: type) -> tuple[tuple[str, ...], Any]:
        return axes, np.array(list(map(value, plan.keys.values())), dtype).reshape(grid.shape)

    def field(name: str, absent: Any, dtype: type) -> tuple[tuple[str, ...], Any]:
        return by_point(lambda key: absent if (value := getattr(results[key], name, None)) is None else value, dtype)

    variables: dict[str, Any] = {
        **{name: ((*axes, "time", "node", "compartment"), table) for name, table in tables.items()},
        "expected_counts": ((*axes, "time", "compartment"), counts),
        "error": field("error", np.nan, float),
        "converged": field("converged", False, bool),
        "seconds": field("seconds", np.nan, float),
        "advice": field("advice", "", object),
        "failed": by_point(lambda key: isinstance(results[key], Failure), bool),
        "failure": field("message", "", object),
        "reused": by_point(lambda key: key in reused, bool),
    }
    if sampled:
        variables["seed"] = field("seed", NO_SEED, np.int64)
    if any(each.stand_in for each in answers):
        variables["method"] = field("stand_in", str(plan.options.method), object)
    if "network" in axes:
        variables["present"] = ("network", "node"), np.array([np.isin(range(len(nodes)), own) for own in places])
    coordinates: dict[str, Any] = {axis: Nodes(labels).index.rename(axis) for axis, labels in grid.axes.items()}
    coordinates |= {"time": plan.times, "node": nodes.index, "compartment": compartments}
    about = {"mpsepi": __version__, "method": str(plan.options.method), "tol": plan.options.tol}
    return xr.Dataset(variables, coordinates, about | _accuracy(plan, variables).attrs)


def _accuracy(plan: Plan, variables: dict[str, Any]) -> Accuracy:
    """That of the worst point. One that failed is unchecked."""
    exact = EVOLVE[plan.options.method].has(Feature.EXACT)
    kind: Kind = "statistical" if "standard_error" in variables else "rounding" if exact else "estimated"
    advice = next(filter(None, (*variables["failure"][1].flat, *variables["advice"][1].flat)), None)
    return Accuracy.from_stated(
        kind, variables["error"][1].max() if EVOLVE.claims_error(plan.options) else None, advice
    )
