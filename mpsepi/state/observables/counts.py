"""How many nodes are in a compartment, and how long its stretches are."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from mpsepi.errors import AccuracyWarning, as_count, warn
from mpsepi.machine import Floats
from mpsepi.model.evidence import Compartments
from mpsepi.state.core import Measured, Stored, is_resolved, or_from_the_mps
from mpsepi.state.mps import sums
from mpsepi.state.sampled.storage import SampledStorage

_LONGEST_GAP = 200


def as_reported(
    values: Floats, errors: Floats, small: float | None, dimension: str, labels: Any, name: str
) -> xr.DataArray:
    """Quantities that cannot be negative. One within its error of 0, and below `small`, becomes 0 with a bound."""
    if small != 0:
        noise = np.where(np.isfinite(errors), errors, -min(values.min(), 0.0)).clip(max=small or 1e-3)
        lost = values <= noise
        values, errors = np.where(lost, 0.0, values), np.where(lost, errors + np.abs(values), errors)
    coordinates = {"error": (dimension, errors), "resolved": (dimension, is_resolved(values, errors))}
    return xr.DataArray(values, {dimension: labels, **coordinates}, dimension, name)


class Counts(Stored):
    def count_distribution(
        self, compartment: Compartments = "I", nodes: Iterable[Hashable] | None = None
    ) -> xr.DataArray:
        """The chance of each `count` from 0 of `nodes`, or of everyone, in a compartment or in any of several.

        Each has an `error`, which is inf if none is known. An entry that is not `resolved` is at most twice its error,
        and is given as 0 if it is tiny too. To resolve a far tail, give `evolve` a `watch` on it.
        """
        numbers, mask = self._numbers(nodes), self._mask(compartment)
        values, errors = self._probabilities(lambda state: state.storage.counts(numbers, mask))
        if self.accuracy.kind == "statistical":  # Many small frequencies may hold all the probability.
            return as_reported(values, errors, 0, "count", range(len(values)), "probability")
        if np.isfinite(errors).all():  # Two answers cross somewhere, and agree there by chance.
            relative = np.minimum(errors / np.maximum(np.abs(values), 1e-300), 1.0)
            errors = np.maximum(errors, np.minimum(_widened(relative) * np.abs(values), _widened(errors)))
        return as_reported(values, errors, self.error, "count", range(len(values)), "probability")

    def exceedance(self, compartment: Compartments, least: int, nodes: Iterable[Hashable] | None = None) -> Measured:
        """The chance that `least` or more of `nodes`, or of everyone, are in the compartment. It has an `error`.

        If the state does not resolve it, a warning says so, and it is NaN.
        """
        numbers, mask, least = self._numbers(nodes), self._mask(compartment), as_count(least, "least", least=0)
        if least > len(numbers):
            return self._measured(0.0, 0.0)
        value, error = self._probabilities(lambda state: state.storage.counts(numbers, mask)[least:].sum())
        if self.error == 0 or (value >= 0 and (np.isinf(error) or is_resolved(value, error))):
            return self._measured(value, error)
        bound = f"below about {abs(value) + error:.1g}" if np.isfinite(error) else "negative as computed"
        warn(
            f"The chance of {least:,} or more is unresolved: it is {bound}. Give evolve a watch on it, as in "
            f'watch={{"tail": lambda state: state.exceedance({compartment!r}, {least})}}.',
            AccuracyWarning,
        )
        return self._measured(np.nan, abs(value) + error)

    @or_from_the_mps
    def gap_lengths(
        self, compartment: Compartments = "S", along: Iterable[Hashable] | None = None, longest: int | None = None
    ) -> xr.DataArray:
        """The expected number of gaps of each `length`, with errors as in `count_distribution`.

        A gap is an unbroken stretch in `compartment` that cannot be extended, along a list of nodes that is
        `list(graph)` by default. One at an end counts. `longest` is up to 200 by default.
        """
        numbers, mask = self._numbers(along, "along"), self._mask(compartment)
        longest = min(len(numbers), _LONGEST_GAP if longest is None else as_count(longest, "longest"))
        if isinstance(self.storage, SampledStorage):
            values, errors = self._estimate(lambda state: state.storage.gaps(numbers, mask, longest))
            return as_reported(values, errors, 0, "length", range(1, longest + 1), "gaps")
        values, errors = self._estimate(
            lambda state: np.diff(sums.stretch_sums(state._mps(), state._places(numbers), mask, longest + 2), 2)
        )
        errors = errors + 4e-15 * len(numbers) * (self.error != 0)  # The rounding of those differences.
        return as_reported(values, errors, self.error, "length", range(1, longest + 1), "gaps")


def _widened(values: Floats) -> Floats:
    padded = np.pad(values, 1, "edge")
    return np.asarray(np.max([padded[:-2], values, padded[2:]], axis=0))
