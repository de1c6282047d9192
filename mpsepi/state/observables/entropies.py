"""How compressible a state is, and how uncertain."""

import functools

import numpy as np
import scipy
import xarray as xr

from mpsepi.errors import InputError, as_choice, as_count
from mpsepi.machine import Floats, one_blas_thread, require_memory
from mpsepi.state.core import Measured, Stored, from_the_mps
from mpsepi.state.mps import algebra, spectra

_RULES = {"covariance": spectra.covariance_spectra, "svd": spectra.svd_spectra}
_ROUNDING = 1e-14
_MISSED_SAMPLES = 7  # A set that this many samples should fall in gets none with a chance of 1e-3.


class Sampled(Measured):
    """`error` is three times `standard_error`, plus what unsampled configurations and the state's error may add."""

    standard_error: float


class Entropies(Stored):
    """Cut k lies between `order[k]` and `order[k + 1]`."""

    @functools.cached_property
    def _spectra(self) -> dict[str, Floats]:
        return {}

    @from_the_mps
    def spectra(self, truncation: str = "covariance") -> xr.DataArray:
        """The singular values `(cut, index)` that a truncation rule would see, descending and padded with 0.

        For "covariance" the first is the marginal channel, which is 1 and always kept. For "svd" the squares sum to 1.
        They describe the state as it is stored: values below its error, or past its bond, say nothing of the true one.
        """
        if as_choice(truncation, "truncation", _RULES) not in self._spectra:
            with one_blas_thread():
                rows = [row[row > _ROUNDING] for row in _RULES[truncation](self._mps())]
            size = max(map(len, rows), default=1)
            self._spectra[truncation] = np.array([np.pad(row, (0, size - len(row))) for row in rows]).reshape(-1, size)
        table = self._spectra[truncation].copy()
        return xr.DataArray(table, {"cut": range(len(table)), "index": range(table.shape[1])}, name="singular_value")

    def spectrum(self, cut: int, truncation: str = "covariance") -> xr.DataArray:
        """One row of `spectra`, without the padding."""
        if (cut := as_count(cut, "cut", least=0)) > self.space.n - 2:
            raise InputError(f"cut is {cut}, but {self.space.n:,} nodes have only the cuts below {self.space.n - 1:,}.")
        row = self.spectra(truncation)[cut]
        return row[row.values > 0]

    def cut_entropy(self, truncation: str = "covariance") -> xr.DataArray:
        """At each cut, the entropy in nats of the spectrum's squares as shares of their sum."""
        squares = self.spectra(truncation) ** 2
        return (
            squares.copy(data=scipy.special.entr((squares / squares.sum("index")).values))
            .sum("index")
            .rename("entropy")
        )

    @from_the_mps
    def renyi_entropy(self) -> Measured:
        """−log Σ p², in nats. The likeliest configurations decide it, so mind its `error`."""
        return self._measured(*self._estimate(lambda state: spectra.renyi_of_prefixes(state._mps())[-1]))

    @from_the_mps
    def renyi_mutual_information(self) -> xr.DataArray:
        """At each cut, the Rényi-2 entropies of both sides less that of the whole. It may be negative."""

        def information(state: Entropies) -> Floats:
            lefts, rights = map(spectra.renyi_of_prefixes, (state._mps(), algebra.mirrored(state._mps())))
            return np.asarray(lefts[:-1] + rights[-2::-1] - lefts[-1])

        values, errors = self._estimate(information)
        return xr.DataArray(values, {"cut": range(len(values)), "error": ("cut", errors)}, "cut", "information")

    @from_the_mps
    def shannon_entropy(self, samples: int = 10_000, seed: int | None = None) -> Sampled:
        """The mean of −log p over sampled configurations, in nats. It has a `standard_error` and an `error`."""
        samples = as_count(samples, "The number of samples", least=2)
        require_memory(24.0 * samples * self.space.n, f"A table of {samples:,} samples", "Draw fewer.")
        seed = int(np.random.default_rng().integers(2**62)) if seed is None else as_count(seed, "seed", least=0)

        def moments(state: Entropies) -> Floats:
            drawn = state.storage.sample(samples, np.random.default_rng(seed))[:, state._sites()]
            parts = np.array_split(drawn, -(-samples // 1000))
            logs = np.concatenate([algebra.entries(state._mps(), part)[1] for part in parts])
            return np.array([-logs.mean(), logs.std(ddof=1) / np.sqrt(samples)])

        with one_blas_thread():
            value, standard_error = moments(self)
        # Samples show nothing of a set that they all miss. No entropy is above the sum of the nodes' own.
        missed = min(_MISSED_SAMPLES / samples, 1.0)
        unseen = missed * (1 - np.log(missed) + self.space.n * np.log(self.space.d))
        room = scipy.special.entr(self.storage.marginals().clip(0)).sum()
        result = Sampled.of(
            value, 3 * standard_error + min(unseen, room) + self._estimate(moments)[1][0], "statistical"
        )
        result.standard_error = float(standard_error)
        return result
