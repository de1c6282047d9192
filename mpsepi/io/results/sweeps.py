"""A sweep as tables, whose first columns name the point, and as a summary. What was not computed is written NaN."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpsepi.io.results.summaries import as_cell, time_cells, value_cell, write_rows

_OF_A_POINT = ("error", "converged", "failed", "seconds", "reused", "seed", "failure", "advice")


def point_labels(found: xr.Dataset) -> pd.DataFrame:
    """A row for each point, in the order of its arrays."""
    axes = list(found.error.dims)
    return pd.DataFrame(list(itertools.product(*(found.indexes[axis].tolist() for axis in axes))), columns=axes)


def write_points(found: xr.Dataset, path: Path) -> None:
    columns = {name: found[name].values for name in _OF_A_POINT if name in found}
    rows = ((*labels, *(value_cell(column[index]) for column in columns.values())) for index, labels in _points(found))
    write_rows(path, [*map(str, found.error.dims), *columns], rows)


def write_counts(found: xr.Dataset, path: Path) -> None:
    keys = list(itertools.product(time_cells(found.indexes["time"]), found.indexes["compartment"]))
    rows = (
        (*labels, *key, value_cell(value))
        for index, labels in _points(found)
        for key, value in zip(keys, found.expected_counts.values[index].flat, strict=True)
    )
    write_rows(path, [*map(str, found.error.dims), "time", "compartment", "expected_count"], rows)


def write_marginals(found: xr.Dataset, path: Path) -> None:
    """Each point has rows for the nodes of its own network only."""
    times, compartments = time_cells(found.indexes["time"]), found.indexes["compartment"].tolist()
    nodes = [as_cell(label) for label in found.indexes["node"]]

    def rows() -> Iterator[tuple[Any, ...]]:
        for index, labels in _points(found):
            own = np.flatnonzero(found.present.values[index[0]]) if "present" in found else np.arange(len(nodes))
            keys = itertools.product(times, [nodes[place] for place in own], compartments)
            for key, value in zip(keys, found.marginals.values[index][:, own].ravel().tolist(), strict=True):
                yield *labels, *key, value_cell(value)

    write_rows(path, [*map(str, found.error.dims), "time", "node", "compartment", "probability"], rows())


def sweep_summary(found: xr.Dataset) -> dict[str, Any]:
    """`error` is the worst of all points, and null if any has none."""
    return {
        "converged": bool(found.converged.all()),
        "error": float(found.error.values.max()),
        "tol": found.attrs["tol"],
        "method": found.attrs["method"],
        "points": {"all": found.error.size}
        | {name: int(found[name].sum()) for name in ("converged", "failed", "reused")},
        "grid": {axis: found.indexes[axis].tolist() for axis in found.error.dims},
        "times": found.indexes["time"].tolist(),
    }


def _points(found: xr.Dataset) -> Iterator[tuple[tuple[int, ...], tuple[str, ...]]]:
    labels = itertools.product(*(map(as_cell, found.indexes[axis].tolist()) for axis in found.error.dims))
    return zip(np.ndindex(found.error.shape), labels, strict=True)
