"""Saving a run or a state. `loaded.py` is the way back, and docs/saved.md describes the format."""

import json
from collections.abc import Iterable
from dataclasses import astuple
from typing import Any

import numpy as np
import xarray as xr

from mpsepi.errors import AccuracyWarning, show
from mpsepi.io.results import netcdf
from mpsepi.io.results.codec import Encoder
from mpsepi.io.tables.source import PathLike
from mpsepi.model.labels import Nodes
from mpsepi.runs.run import Run
from mpsepi.state.base import State
from mpsepi.state.dense import DenseStorage
from mpsepi.state.mps.storage import MPSStorage
from mpsepi.state.product import ProductStorage, abridged
from mpsepi.state.sampled.samples import HANDY_BYTES
from mpsepi.state.sampled.storage import MOST_BYTES, SampledStorage
from mpsepi.state.storage import Storage
from mpsepi.state.tree.storage import TreeStorage
from mpsepi.system.overlap import ignoring

# Any other is saved as an MPS.
STORAGES: dict[str, Any] = {
    "dense_state": DenseStorage,
    "mps_state": MPSStorage,
    "product_state": ProductStorage,
    "sampled_state": SampledStorage,
    "tree_state": TreeStorage,
}
RUN_FACTS = ("model", "method", "tol", "error", "converged", "advice", "choice", "seconds", "watched")
EVIDENCE_FACTS = ("log_likelihood", "log_likelihood_error", "observation_times")
STEADY_FACTS = ("converged", "advice", "method", "residual", "decay_rate")


def save_run(run: Run, path: PathLike, states: bool | float | Iterable[float] = True) -> None:
    if isinstance(states, bool | np.bool_):
        states = run.state_times if states else ()
    chosen = sorted(
        {
            run._index(time)
            for time in (states if isinstance(states, Iterable) and not isinstance(states, str) else [states])
        }
    )
    nodes, has_evidence = Nodes(run.marginals.indexes["node"]), hasattr(run, "observation_times")
    post: Any = run
    with netcdf.writing(path) as file, ignoring(AccuracyWarning):  # The file has the errors.
        encode = Encoder(nodes, file.add, _encoded_state)
        facts = {name: getattr(run, name) for name in RUN_FACTS + EVIDENCE_FACTS * has_evidence}
        if has_evidence and post._solution.filtering is not None:
            facts["filtering"] = [
                list(astuple(each)) for each in (post.filtered_accuracy, post.log_likelihood_accuracy)
            ]
        facts |= {
            "inputs": run._inputs,
            "options": run._options.stored,
            "extras": run._extras,
            "accuracy": run.accuracy.kind,
        }
        if has_evidence and post.has_sources:
            facts |= {"sources": post._solution.sources, "prior_sources": post._solution.prior_sources}
        record = {name: encode(value) for name, value in facts.items()} | {"nodes": encode(list(nodes.labels))}
        for name in ("state", "filtered_state")[: 1 + has_evidence]:
            known = [index for index in chosen if name == "state" or not post.filtered[index].isnull().any()]
            held = (abridged(getattr(run, name)(run.times[index]), HANDY_BYTES / len(chosen)) for index in known)
            record[f"{name}s"] = [[index, encode(state)] for index, state in zip(known, held, strict=True)]
        diagnostics = run._diagnostics_of(chosen)
        record["diagnostics"] = encode({name: (each.dims, each.values) for name, each in diagnostics.items()})
        tables = {name: getattr(run, name, None) for name in ("marginals", "standard_error", "filtered")}
        tables["sources"] = xr.DataArray(facts["sources"], dims="node") if "sources" in facts else None
        file.tables(_plain({name: each for name, each in tables.items() if each is not None}, nodes, _notes(run)))
        file.tables(diagnostics, "diagnostics")
        for k, (name, table) in enumerate(run.watched.items()):
            file.tables(table.to_dataset(name="value").reset_coords().assign_attrs(name=str(name)), f"watched_{k}")
        file.finish(record | {"kind": "posterior" if has_evidence else "run"})


def save_state(state: State, path: PathLike) -> None:
    nodes = state.space.nodes
    with netcdf.writing(path) as file:
        encode = Encoder(nodes, file.add, _encoded_state)
        record = {"kind": "state", "nodes": encode(list(nodes.labels)), "state": encode(state)}
        notes = {"title": repr(state), "error": np.nan if state.error is None else state.error}
        notes |= {"converged": int(state.converged)} if hasattr(state, "converged") else {}
        file.tables(_plain({"marginals": state.marginals()}, nodes, notes))
        file.finish(record)


def _encoded_state(state: Any, encode: Encoder) -> tuple[str, Any] | None:
    if not isinstance(state, State):
        return None
    state = abridged(state, MOST_BYTES)
    name, arrays = _held(state.storage)
    parts: dict[str, Any] = {"nodes": state.space.nodes, "compartments": state.compartments, "error": state.error}
    parts |= {
        "magnified": state._magnified,
        "kind": state.accuracy.kind,
        "facts": {name: getattr(state, name) for name in STEADY_FACTS if hasattr(state, name)},
    }
    return name, encode.named(**parts, **arrays)


def _held(storage: Storage) -> tuple[str, dict[str, Any]]:
    """The name of its kind, and its arrays. Those of a product hold such a pair for each of some parts."""
    storage = storage if type(storage) in STORAGES.values() else storage.as_mps()
    name, arrays = next(name for name, kind in STORAGES.items() if type(storage) is kind), storage.arrays()
    if isinstance(storage, ProductStorage):
        arrays["others"] = [part and list(_held(part)) for part in arrays["others"]]
    return name, arrays


def _plain(tables: dict[str, xr.DataArray], nodes: Nodes, notes: dict[str, Any]) -> xr.Dataset:
    """NetCDF's labels are of one plain type. The record has them as they are."""
    labels: Any = nodes.index
    if labels.dtype.kind not in "iuf":
        written = str if len(set(map(str, nodes.labels))) == len(nodes) else repr  # Of 1 and "1".
        labels = np.array(list(map(written, nodes.labels)), dtype=object)
    first = tables["marginals"]
    axes = {name: first[name].values for name in first.dims} | {"node": np.asarray(labels)}
    return xr.Dataset({name: each.variable for name, each in tables.items()}, axes, notes)


def _notes(run: Run) -> dict[str, Any]:
    """For a reader without mpsepi."""
    inputs, network = run._inputs, run._inputs.network
    size = f"{run.marginals.sizes['node']:,} nodes" + (f", {network.links.nnz // 2:,} linked pairs" if network else "")
    notes = {
        "verdict": run.verdict,
        "converged": int(run.converged),
        "error": np.nan if run.error is None else run.error,
        "tol": run.tol,
        "method": run.method,
        "advice": run.advice,
        "settings": json.dumps(run._options.stored),
        "model": repr(run.model),
        "network": "; ".join(filter(None, (size, inputs.description))),
        "initial": show(inputs.initial, 2_000),
        "observations": inputs.observations and show(inputs.observations, 2_000),
        "log_likelihood": getattr(run, "log_likelihood", None),
    }
    return {name: value for name, value in notes.items() if value not in (None, [])}
