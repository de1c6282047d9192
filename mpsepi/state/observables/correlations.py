"""How nodes depend on each other."""

import functools
import itertools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import scipy
import xarray as xr

from mpsepi.errors import AccuracyWarning, InputError, named, show, warn
from mpsepi.machine import Floats, Ints, one_blas_thread, require_memory
from mpsepi.model import csgraph
from mpsepi.model.evidence import Compartments
from mpsepi.model.network import as_network
from mpsepi.state.core import Measured, Stored, is_resolved
from mpsepi.state.mps import sums
from mpsepi.state.sampled.errors import covariance_errors, frequency_errors
from mpsepi.state.sampled.storage import SampledStorage
from mpsepi.state.storage import ReadsPairs

_MOST_NODES = 20_000  # For all pairs, which is 3 GiB a table.
_MOST_JOINT = 2**16
_MOST_ORDER = 8
_FEW = 4
_FEWER_PAIRS = "Give nodes=[...] for a block, or pairs=[(a, b), ...]."
_Pairs = Iterable[tuple[Hashable, Hashable]]


class Correlations(Stored):
    def covariance(
        self,
        compartment: Compartments = "I",
        other: Compartments | None = None,
        *,
        nodes: Iterable[Hashable] | None = None,
        pairs: _Pairs | None = None,
    ) -> xr.DataArray:
        """Cov(`node` is in `compartment`, `other_node` is in `other`), which is the same compartment by default.

        All pairs of `nodes`, or of everyone, take one O(N²) pass. `pairs` gives only those, along the dimension `pair`.
        The coordinate `error` is inf where the state has none.
        """
        first, second = self._mask(compartment), self._mask(compartment if other is None else other)
        if nodes is not None and pairs is not None:
            raise InputError("Both nodes and pairs are given. Give one of them.")
        error, index = np.inf if self.error is None else 3 * self.error, self.space.nodes.index
        with one_blas_thread():
            if pairs is not None:
                ends = self._ends(pairs)
                labels = {"node": ("pair", index[ends[:, 0]].values), "other_node": ("pair", index[ends[:, 1]].values)}
                table = xr.DataArray(self._of_pairs(ends, first, second), labels, "pair")
            else:
                chosen = index[numbers := self._numbers(nodes)]
                axes = {"node": chosen, "other_node": chosen.rename("other_node")}
                table = xr.DataArray(self._of_block(numbers, first, second), axes, tuple(axes))
        if self.error and isinstance(self.storage, SampledStorage):
            p, q = self._chances_of(table, first, second)
            error = float(covariance_errors(table.values, p, q, self.storage.worth).max())
        return table.assign_coords(error=error).rename("covariance")

    def _chances_of(self, table: xr.DataArray, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """Those of the two nodes of each entry, in shapes that broadcast."""
        marginals, found = self.storage.marginals(), []
        for name, mask in (("node", first), ("other_node", second)):
            labels = table.indexes.get(name, table[name].values)  # An array would lose a label's time zone.
            found.append((marginals @ mask)[self.space.nodes.indices(labels, name)])
        return found[0][:, None] if table.ndim == 2 else found[0], found[1]

    def correlation(
        self,
        compartment: Compartments = "I",
        other: Compartments | None = None,
        *,
        nodes: Iterable[Hashable] | None = None,
        pairs: _Pairs | None = None,
    ) -> xr.DataArray:
        """Pearson's coefficient, laid out as `covariance`. It is NaN where a node is all but certain."""
        table = self.covariance(compartment, other, nodes=nodes, pairs=pairs)
        p, q = self._chances_of(table, self._mask(compartment), self._mask(compartment if other is None else other))
        of_pairs, of_nodes = table.error.values, [np.array(self.error or 0.0)] * 2
        if self.error and isinstance(self.storage, SampledStorage):  # Rare nodes have small errors.
            of_pairs = covariance_errors(table.values, p, q, self.storage.worth)
            of_nodes = [frequency_errors(each, self.storage.worth) for each in (p, q)]
        of_p, of_q = (
            np.where(variance > np.maximum(2 * error, 1e-14), variance, np.nan)
            for variance, error in zip((p * (1 - p), q * (1 - q)), of_nodes, strict=True)
        )
        result = table.copy(data=table.values / np.sqrt(of_p * of_q)).rename("correlation")
        errors = of_pairs / np.sqrt(of_p * of_q) + abs(result.values) * (of_nodes[0] / of_p + of_nodes[1] / of_q)
        return result.assign_coords(error=(table.dims, errors))

    def _ends(self, pairs: _Pairs) -> Ints:
        listed = list(pairs) if isinstance(pairs, Iterable) and not isinstance(pairs, str) else []
        if not listed or not all(isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2 for pair in listed):
            raise InputError(f"pairs is {show(pairs)}. Give a list such as [(1, 2), (1, 3)], or graph.edges.")
        return self.space.nodes.indices(itertools.chain.from_iterable(listed), "pairs").reshape(-1, 2)

    def _on_one_node(self, numbers: Ints, first: Floats, second: Floats) -> Floats:
        chances = self.storage.marginals()[numbers]
        return chances @ (first * second) - (chances @ first) * (chances @ second)

    def _of_block(self, numbers: Ints, first: Floats, second: Floats) -> Floats:
        what = f"A table of all pairs of {len(numbers):,} nodes"
        if len(numbers) > _MOST_NODES:
            raise InputError(f"{what} is too large for memory. {_FEWER_PAIRS}")
        require_memory(
            (120.0 if isinstance(self.storage, ReadsPairs) else 40.0) * len(numbers) ** 2, what, _FEWER_PAIRS
        )
        if isinstance(self.storage, ReadsPairs):
            ends = np.stack(np.meshgrid(numbers, numbers, indexing="ij"), axis=-1).reshape(-1, 2)
            return self._of_pairs(ends, first, second).reshape(len(numbers), -1)
        sites, row_of = self._places(numbers), np.full(self.space.n, -1)
        row_of[sites] = np.arange(len(sites))
        table, until = np.diag(self._on_one_node(numbers, first, second)), np.where(row_of >= 0, sites.max(), -1)
        alike = np.array_equal(first, second)
        for view, a, b in [(table, first, second), (table.T, second, first)][: 2 - alike]:
            for site, starts, values in sums.covariances(self._mps(), a, b, until, sites):
                if row_of[site] >= 0:
                    view[row_of[starts], row_of[site]] = values
                    if alike:
                        view[row_of[site], row_of[starts]] = values
        return table

    def _of_pairs(self, ends: Ints, first: Floats, second: Floats) -> Floats:
        found = self._on_one_node(ends[:, 0], first, second)
        if isinstance(self.storage, ReadsPairs):
            return np.where(ends[:, 0] == ends[:, 1], found, self.storage.covariances(ends, first, second))
        sites = self._places(ends)
        for (left, right), a, b in ((sites.T, first, second), (sites.T[::-1], second, first)):
            if len(chosen := np.flatnonzero(left < right)):
                chosen, until = chosen[right[chosen].argsort()], np.full(self.space.n, -1)
                np.maximum.at(until, left[chosen], right[chosen])
                bounds = right[chosen].searchsorted(np.arange(self.space.n + 1))
                for site, starts, values in sums.covariances(self._mps(), a, b, until):
                    here = chosen[bounds[site] : bounds[site + 1]]
                    found[here] = values[starts.searchsorted(left[here])]
        return found

    def correlation_by_distance(
        self, graph: Any, compartment: Compartments = "I", *, sources: Iterable[Hashable] | None = None
    ) -> xr.Dataset:
        """The mean `covariance` of the `pairs` by their distance in edges; `correlation` is its share of the variance.

        `length` is from a straight line through the covariance's logarithm, out to the last distance at which it is
        resolved and above 0, and at most half the longest. Its error leaves out how well an exponential fits.
        `sources` limits one end of the pairs.
        """
        network, mask = as_network(graph, None), self._mask(compartment)
        others, starts = network.nodes.indices(self.nodes, "The graph"), self._numbers(sources, "sources")
        what = f"Pairing {len(starts):,} nodes with {self.space.n:,}"
        require_memory(120.0 * len(starts) * self.space.n, what, "Give a few sources=[...].")
        hops = csgraph.shortest_path(network.weights, directed=False, unweighted=True, indices=others[starts])
        rows, columns = np.nonzero(np.isfinite(hops := hops[:, others]))
        distances, ends = hops[rows, columns].astype(np.int64), np.column_stack([starts[rows], columns])
        counts = np.bincount(distances)
        means, errors = self._estimate(
            lambda state: np.bincount(distances, state._of_pairs(ends, mask, mask)) / np.maximum(counts, 1),
            few_nodes=True,
        )
        length, length_error = _decay_length(*(each[: max(4, len(counts) // 2 + 1)] for each in (means, errors)))
        table = {"covariance": means, "error": errors, "correlation": means / (means[0] or np.nan), "pairs": counts}
        variables: dict[str, Any] = {name: ("distance", values) for name, values in table.items()}
        return xr.Dataset(
            variables | {"length": length, "length_error": length_error}, {"distance": range(len(counts))}
        )

    def joint(self, nodes: Iterable[Hashable]) -> xr.DataArray:
        """The distribution of a few nodes, with the dimensions `node_0`, `node_1`, … in the order given."""
        numbers = self._few(self._numbers(nodes))
        values, errors = self._probabilities(lambda state: state.storage.joint(numbers), len(numbers) <= _FEW)
        axes = {f"node_{k}": list(self.compartments) for k in range(len(numbers))}
        return xr.DataArray(values, axes, tuple(axes), "probability").assign_coords(error=(tuple(axes), errors))

    def _few(self, numbers: Ints) -> Ints:
        if len(numbers) > (most := int(np.log(_MOST_JOINT + 1) / np.log(max(self.space.d, 2)))):
            raise InputError(f"The joint table of {len(numbers):,} nodes is too large. List up to {most}.")
        return numbers

    def cumulant(self, nodes: Iterable[Hashable] | Mapping[Hashable, Any], compartment: Compartments = "I") -> Measured:
        """The joint cumulant of each node being in `compartment`, or in its own from a mapping. Nodes may repeat."""
        numbers = self._numbers(list(nodes) if isinstance(nodes, Mapping) else nodes, repeats=True)
        if len(numbers) > _MOST_ORDER:
            raise InputError(f"The cumulant is of {len(numbers):,} nodes. List up to {_MOST_ORDER}.")
        mask = list(map(self._mask, nodes.values() if isinstance(nodes, Mapping) else [compartment] * len(numbers)))
        distinct, axes = np.unique(numbers, return_inverse=True)
        grid = np.indices((self.space.d,) * len(self._few(distinct))).reshape(len(distinct), -1)
        indicators = np.array([row[grid[axis]] for row, axis in zip(mask, axes, strict=True)])
        return self._measured(
            *self._estimate(lambda state: _cumulant(state.storage.joint(distinct).ravel(), indicators), True)
        )

    def mutual_information(self, a: Any, b: Any) -> Measured:
        """In nats, between two nodes or two small groups. What truncation made negative counts as 0."""
        groups = self._numbers(a, "The first group"), self._numbers(b, "The second group")
        both = self._few(np.union1d(*groups))

        def information(state: Correlations) -> float:
            table = np.maximum(state.storage.joint(both), 0)
            parts = [table.sum(axis=tuple(np.flatnonzero(~np.isin(both, group)))) for group in (*groups, both)]
            first, second, together = (scipy.special.entr(part / table.sum()).sum() for part in parts)
            return float(first + second - together)

        value, error = self._estimate(information, len(both) <= _FEW)
        if self.accuracy.kind == "estimated" and self.storage.joint(both).min() <= error < 1:
            error = error + scipy.special.entr(error / 5)  # Entropy is infinitely steep at a probability of 0.
        return self._measured(max(float(value), 0.0), error)


def _cumulant(chances: Floats, indicators: Floats) -> float:
    """A moment is the sum, over the blocks that hold its first variable, of their cumulant times the rest's moment."""

    @functools.cache
    def moment(rows: tuple[int, ...]) -> float:
        return float(indicators[list(rows)].prod(axis=0) @ chances)

    @functools.cache
    def cumulant(rows: tuple[int, ...]) -> float:
        blocks = (block for size in range(len(rows) - 1) for block in itertools.combinations(rows[1:], size))
        return moment(rows) - sum(
            cumulant((rows[0], *block)) * moment(tuple(row for row in rows[1:] if row not in block)) for block in blocks
        )

    return cumulant(tuple(range(len(indicators))))


def _decay_length(means: Floats, errors: Floats) -> tuple[float, float]:
    known = np.where(np.isfinite(errors), np.maximum(errors, 1e-14), 1e-14)
    distances = 1 + np.flatnonzero(np.logical_and.accumulate((is_resolved(means, known) & (means > 0))[1:]))
    centred = distances - distances.sum() / max(len(distances), 1)
    if len(distances) < 2 or (slope := (weights := centred / (centred @ centred)) @ np.log(means[distances])) >= 0:
        warn(
            "The covariance does not fall over two or more distances at which it is resolved and above 0, so it has no "
            f"correlation length. Lower {named('tol')} if it should.",
            AccuracyWarning,
        )
        return np.nan, np.inf
    relative = errors[distances] / means[distances]
    return float(-1 / slope), float(abs(weights) @ relative / slope**2) if np.isfinite(relative).all() else np.inf
