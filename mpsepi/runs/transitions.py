"""The expected number of moves from one compartment to another, as a method gives it or as the marginals imply it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mpsepi.accuracy import Accuracy, Kind
from mpsepi.generator.epochs import kick_matrices
from mpsepi.generator.timing import build_kicks
from mpsepi.machine import Floats
from mpsepi.model.diagram import Model
from mpsepi.model.labels import Space
from mpsepi.model.moves import Balance
from mpsepi.runs.clock import Clock
from mpsepi.state.starts import resolve_start


class Transitions(NamedTuple):
    """`values[time, node]` count the moves up to each output time, pulses aside. An unknown error is inf."""

    values: Floats
    errors: Floats
    kind: Kind
    advice: str | None = None


# From the numbers of the compartments before and after, which are never stages. It must pickle.
Counter = Callable[[int, int, Clock], Transitions]


def from_marginals(
    balance: Balance, marginals: Floats, start: Floats | None, accuracy: Accuracy, times: Floats
) -> Transitions | None:
    """If the balance needs no other moves. `start` is `[node, compartment]`, if that is known exactly."""
    if balance.others or (start is None and times[0]):
        return None
    inside = marginals[:, :, balance.side].sum(axis=2)
    first = inside[0] if start is None else start[:, balance.side].sum(axis=1)
    error = np.inf if accuracy.error is None else accuracy.error * len(balance.side) * (2 if start is None else 1)
    return Transitions(balance.sign * (inside - first), np.full(inside.shape, error), accuracy.kind)


def known_start(model: Model, space: Space, initial: Any, has_evidence: bool) -> Floats | None:
    """`[node, compartment]` after the pulses at time 0. Evidence changes a start that is not certain."""
    table = resolve_start(initial, space, model.default).state.storage.marginals()
    if kicks := tuple(kick for kick in build_kicks(model, space) if not kick.times[0]):
        table = np.einsum("nab,nb->na", kick_matrices(kicks, space.d), table)
    return None if has_evidence and not np.isin(table, (0, 1)).all() else table


def as_table(found: Transitions, like: xr.DataArray, name: str) -> xr.DataArray:
    """With the times and nodes of the marginals `like`. No move is made by time 0, and no number is below 0."""
    later = (like.time.values > 0)[:, None]
    values = np.maximum(found.values, 0.0) * later
    errors = np.where(later | np.isinf(found.errors), found.errors, 0.0)
    accuracy = Accuracy(found.kind, float(errors.max()) if np.isfinite(errors).all() else None, found.advice)
    table = like.isel(compartment=0, drop=True).copy(data=values).rename("transitions")
    return table.assign_coords(error=(table.dims, errors)).assign_attrs(transition=name, **accuracy.attrs)
