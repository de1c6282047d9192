"""What a picture of a large result is about, and how its parts are named in a few words."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from mpsepi.errors import as_choice, show
from mpsepi.model.rates import ByAttribute, Rate
from mpsepi.model.schedule import Schedule
from mpsepi.model.shapes import Ramp, Wave
from mpsepi.runs.run import Run
from mpsepi.state.base import State
from mpsepi.state.core import is_resolved
from mpsepi.state.storage import ReadsPairs

_CORRELATED_NODES = 30


def focus_compartment(result: Run | State, chosen: str | None = None) -> str:
    """By default I, or else the last compartment."""
    names = result.compartments if isinstance(result, State) else result.model.compartments
    return ("I" if "I" in names else names[-1]) if chosen is None else as_choice(chosen, "compartment", names)


def short_label(node: Hashable) -> str:
    return label if len(label := str(node)) <= 24 else label[:23] + "…"


def error_text(error: float | None) -> str:
    return "with no error estimate" if error in (None, np.inf) else f"with an estimated error of {error:.2g}"


def watched_text(value: float, error: float) -> str:
    if np.isnan(value):
        return f"unresolved, below about {error:.1g}" if error < np.inf else "unresolved"
    digits = int(np.clip(np.log10(max(abs(value), 1e-300) / error) + 2, 2, 15)) if 0 < error < np.inf else 4
    return f"{value:.{digits}g} ± {error:.1g}" if error < np.inf else f"{value:.4g}, with no error estimate"


def rate_text(rate: Rate, *, whole: bool = False) -> str:
    """In a few words, unless it is wanted `whole`."""
    if isinstance(rate, Mapping):
        return f"{min(rate.values(), default=0):.3g} to {max(rate.values(), default=0):.3g} by node"
    if isinstance(rate, float):
        return f"{rate:g}"
    if whole and isinstance(rate, ByAttribute | Schedule | Wave | Ramp):
        return show(rate, 300)
    return (
        f"by {rate.name}"
        if isinstance(rate, ByAttribute)
        else "scheduled"
        if isinstance(rate, Schedule)
        else "a function of time"
    )


def leading_correlations(state: State, compartment: str) -> xr.DataArray:
    """Among the least certain nodes, in the order of the MPS, which keeps neighbours together. NaN is unresolved."""
    chances = state.marginals().sel(compartment=compartment).values
    sites = np.arange(len(chances)) if isinstance(state.storage, ReadsPairs) else state._sites()
    variances = (chances * (1 - chances))[sites].round(4 if len(sites) > 1_000 else 12)  # Among equals, neighbours.
    chosen = sites[np.sort(np.argsort(-variances, kind="stable")[:_CORRELATED_NODES])]
    table = state.correlation(compartment, nodes=state.space.nodes.named(chosen))
    return table if state.error is None else table.where(is_resolved(table, table.error))
