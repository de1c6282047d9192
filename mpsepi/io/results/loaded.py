"""Opening what `io.saved` wrote."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpsepi.errors import InputError
from mpsepi.inference.posterior import NO_SOURCES, Posterior
from mpsepi.io.results import netcdf
from mpsepi.io.results.codec import Decoder
from mpsepi.io.results.saved import EVIDENCE_FACTS, RUN_FACTS, STEADY_FACTS
from mpsepi.io.tables.source import PathLike, as_path
from mpsepi.longrun.steady import SteadyState
from mpsepi.machine import Floats, Ints, few_collections
from mpsepi.model.labels import Nodes, Space
from mpsepi.progress import Reporter
from mpsepi.solvers.evolve import evolve
from mpsepi.runs.options import Options
from mpsepi.runs.run import Run
from mpsepi.state.base import State
from mpsepi.state.mps.working import Snapshot
from mpsepi.state.dense import DenseState
from mpsepi.state.mps.storage import MPSState

RESULT = "result.nc"


@few_collections()
def load(path: PathLike) -> Any:
    """The Run, Posterior or State that `save` wrote to this file, or a command to this folder.

    A loaded state has the same numbers and the same `error`. Quantities of many nodes, such as a count distribution,
    have no error of their own any more, and say so. That came from the solver's other passes, which are not saved.

    Raises:
        InputError: The file is no saved result, is damaged or cut short, or has a newer format.
    """
    path = as_path(path)
    with netcdf.reading(path / RESULT if (path / RESULT).is_file() else path) as file:
        record = file.record
        decode = Decoder(file.pools, record.pop("nodes"), {"dense_state": _dense, "mps_state": _mps})
        facts = {name: decode(value) for name, value in record.items()}
        if facts["kind"] == "state":
            return facts["state"]
        return {"run": SavedRun, "posterior": SavedPosterior}[facts["kind"]](facts, file.tables, decode.nodes)


def _dense(nodes: Nodes, compartments: Any, error: Any, magnified: Any, numbers: Floats, floor: float) -> State:
    (state := DenseState(Space(nodes, compartments), numbers, error, floor))._magnified = magnified
    return state


def _mps(
    nodes: Nodes, compartments: Any, error: Any, magnified: Any, order: Ints, bonds: Ints, numbers: Floats, facts: Any
) -> State:
    packed = Snapshot(numbers, bonds, len(compartments), False)
    if not np.array_equal(np.sort(order), np.arange(len(bonds) - 1)) or (len(order), packed.sizes.sum()) != (
        len(nodes),
        len(numbers),
    ):
        raise ValueError("a state does not fit its nodes")
    state = (SteadyState if facts else MPSState)(Space(nodes, compartments), order, packed.tensors(), error)
    state._magnified = magnified
    vars(state).update({name: facts[name] for name in STEADY_FACTS if facts})
    return state


class SavedRun(Run):
    """It holds what a solver's Run would compute on demand."""

    def __init__(self, facts: dict[str, Any], tables: dict[str, Floats], nodes: Nodes) -> None:
        vars(self).update({name: facts[name] for name in RUN_FACTS})
        self._inputs, self._options, self._extras = facts["inputs"], Options(**facts["options"]), facts["extras"]
        self.times, self._saved = tables["time"], sorted(index for index, _ in facts["states"])
        axes = {"time": self.times, **Space(nodes, self.model.compartments).coordinates()}
        self.marginals = xr.DataArray(tables["marginals"], axes, tuple(axes), "probability")
        spread = tables.get("standard_error")
        self.standard_error = None if spread is None else self.marginals.copy(data=spread).rename("standard_error")
        self.diagnostics = xr.Dataset(facts["diagnostics"], {"time": self.times})
        self._states = self._lookup(dict(facts["states"]))

    def _lookup(self, states: dict[int, State]) -> Callable[[int], State] | None:
        def state(index: int) -> State:
            if index not in states:
                held = f"those at {', '.join(f'{time:g}' for time in self.state_times[:20])} only" if states else "none"
                raise InputError(
                    f"The state at time {self.times[index]:g} was not saved: the file holds {held}. Repeat the run, "
                    "and save it with states=True."
                )
            return states[index]

        return state if self.method in ("mps", "exact") else None

    @property
    def state_times(self) -> Floats:
        return np.asarray(self.times[self._saved])

    def _bonds(self) -> Ints | None:
        return self.diagnostics.bonds.values if "bonds" in self.diagnostics else None


class SavedPosterior(SavedRun, Posterior):
    def __init__(self, facts: dict[str, Any], tables: dict[str, Floats], nodes: Nodes) -> None:
        super().__init__(facts, tables, nodes)
        vars(self).update({name: facts[name] for name in EVIDENCE_FACTS})
        self.filtered = self.marginals.copy(data=tables["filtered"])
        self._filtered_states = self._lookup(dict(facts["filtered_states"]))
        self._chances: dict[str, Floats] = {name: facts[name] for name in ("sources", "prior_sources") if name in facts}

    @property
    def has_sources(self) -> bool:
        return bool(self._chances)

    @property
    def sources(self) -> pd.Series:
        return self._by_node("sources").sort_values(ascending=False, kind="stable")

    @property
    def prior_sources(self) -> pd.Series:
        return self._by_node("prior_sources")

    def _by_node(self, name: str) -> pd.Series:
        if not self.has_sources:
            raise InputError(NO_SOURCES)
        return pd.Series(self._chances[name], self.marginals.indexes["node"], name="probability")

    def solve_prior(self, tol: float | None = None, progress: Reporter = None) -> Run:
        settings: dict[str, Any] = self.settings | ({} if tol is None else {"tol": tol})
        return evolve(self.model, self.network, self.initial, self.times, progress=progress, **settings)
