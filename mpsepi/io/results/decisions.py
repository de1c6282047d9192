"""Saving sensitivities, a plan, a comparison or a reproduction number, in the container of saved runs."""

from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from mpsepi.accuracy import Accuracy
from mpsepi.decisions.edges import Edges
from mpsepi.decisions.outcome import Outcome
from mpsepi.decisions.results import Basis, Comparison, Decision, Plan, ReproductionNumber, Sensitivities
from mpsepi.io.results import netcdf
from mpsepi.io.results.codec import Encoder
from mpsepi.io.tables.source import PathLike

# The names on the left and those of the classes' fields are part of the format.
RECORDS: dict[str, Any] = {
    "accuracy": Accuracy,
    "basis": Basis,
    "comparison": Comparison,
    "edges": Edges,
    "outcome": Outcome,
    "plan": Plan,
    "reproduction_number": ReproductionNumber,
    "sensitivities": Sensitivities,
}
_NAMES = {kind: name for name, kind in RECORDS.items()}


def save_decision(result: Decision, path: PathLike) -> None:
    network, table = result.basis.inputs.network, result.to_dataframe()
    assert network is not None
    with netcdf.writing(path) as file:
        encode = Encoder(network.nodes, file.add, _encoded)
        record = {"kind": "decision", "nodes": encode(list(network.nodes.labels))}
        record["decision"] = dict([_parts(result, encode)])
        columns = table.reset_index(drop=table.index.name is None)
        notes = {"title": result.headline, "verdict": result.verdict, "converged": int(result.converged)}
        file.tables(xr.Dataset({name: ("row", np.asarray(columns[name])) for name in columns}, attrs=notes))
        file.finish(record)


def _encoded(value: Any, encode: Encoder) -> tuple[str, Any] | None:
    return _parts(value, encode) if type(value) in _NAMES else None


def _parts(value: Any, encode: Encoder) -> tuple[str, Any]:
    return _NAMES[type(value)], encode.named(**{field.name: getattr(value, field.name) for field in fields(value)})
