"""SciPy's graph routines, for matrices with indices of either width. The package calls them only through here.

A sparse array keeps the 64-bit indices that it is built from. SciPy's shortest paths refuse those before 1.15, and its
spanning tree does before 1.17.1.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


def with_narrow_indices(matrix: sparse.sparray) -> sparse.csr_array:
    """The same matrix, with 32-bit indices if they fit."""
    rows = sparse.csr_array(matrix)
    if rows.indices.dtype == np.int32 or max(rows.nnz, *rows.shape) > np.iinfo(np.int32).max:
        return rows
    # Sorting the indices in place would scramble data that the original still shared.
    parts = rows.data.copy(), rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    return sparse.csr_array(parts, shape=rows.shape)


def _narrowing(routine: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(routine)
    def call(matrix: sparse.sparray, *arguments: Any, **options: Any) -> Any:
        return routine(with_narrow_indices(matrix), *arguments, **options)

    return call


breadth_first_order = _narrowing(csgraph.breadth_first_order)
connected_components = _narrowing(csgraph.connected_components)
depth_first_order = _narrowing(csgraph.depth_first_order)
dijkstra = _narrowing(csgraph.dijkstra)
laplacian = _narrowing(csgraph.laplacian)
minimum_spanning_tree = _narrowing(csgraph.minimum_spanning_tree)
reverse_cuthill_mckee = _narrowing(csgraph.reverse_cuthill_mckee)
shortest_path = _narrowing(csgraph.shortest_path)
