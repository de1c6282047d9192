"""The logistic gate: SI on one edge, as a stochastic matrix."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from mpsepi.theory.inputs import scaled_times

_STATES = ["SS", "SI", "IS", "II"]


def logistic_gate(tau: float, times: float | Iterable[float]) -> xr.DataArray:
    """The matrix exp(Q t) of SI on one undirected edge (28), as `(time, after, before)` over SS, SI, IS and II.

    An infected node infects the other with the transmissibility 1 − exp(−τ t). Columns sum to 1.
    """
    checked, scaled = scaled_times(tau, times)
    gate = np.zeros((len(checked), 4, 4))
    gate[:, [0, 3], [0, 3]] = 1.0
    gate[:, [1, 2], [1, 2]] = np.exp(-scaled)[:, None]
    gate[:, 3, [1, 2]] = -np.expm1(-scaled)[:, None]
    coordinates = {"time": checked, "after": _STATES, "before": _STATES}
    return xr.DataArray(gate, coordinates, tuple(coordinates), "probability")
