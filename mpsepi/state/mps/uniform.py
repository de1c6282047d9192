"""A distribution on the infinite line, as two tensors that repeat, in the moment basis.

    ⋯──[ A ]──[ B ]──[ A ]──[ B ]──⋯

Index 0 of both bonds is the marginal channel for both sides at once, so any stretch of nodes is a plain MPS that
begins and ends there. The other indices are the covariance's singular directions. Each tensor holds the roots of the
singular values on either side, and `weights` complete them, up to the cap, for the next update.
"""

from dataclasses import dataclass, replace

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.machine import Floats
from mpsepi.state.mps import algebra
from mpsepi.state.mps.kernels.sweep import robust_svd
from mpsepi.state.mps.truncation import Truncation, centred_basis, moment_basis

_SMALLEST = 1e-14  # Dividing by the root of a smaller singular value would magnify rounding.


@dataclass(frozen=True)
class Cell:
    """`weights` belong to the bond outside the pair, and `inner` to the one within.

    `dropped` adds up the lengths of what fell below the cutoff.
    """

    first: Floats
    second: Floats
    weights: Floats
    inner: Floats
    discarded: float = 0.0
    saturated: bool = False
    dropped: float = 0.0

    @classmethod
    def of_product(cls, chances: Floats) -> "Cell":
        tensor = (moment_basis(len(chances))[0] @ chances)[None, :, None]
        return cls(tensor, tensor, np.ones(1), np.ones(1))

    @property
    def nbytes(self) -> int:
        return self.first.nbytes + self.second.nbytes

    def shifted(self) -> "Cell":
        """The same state, with the other bond within the pair."""
        return replace(self, first=self.second, second=self.first, weights=self.inner, inner=self.weights)

    def updated(self, gate: Floats, limit: Truncation, margin: float) -> "Cell":
        """After a stochastic gate, in the moment basis, on every pair."""
        assert limit.metric is not None
        bond, d, _ = self.first.shape
        joined = self.first.reshape(bond * d, -1) @ self.second.reshape(-1, d * bond)
        pair = (gate @ joined.reshape(bond, d * d, bond)).reshape(bond, d, d, bond)
        means = np.array([pair[0, :, 0, 0], pair[0, 0, :, 0]])
        if not (np.isfinite(pair).all() and (means @ moment_basis(d)[1].T).min() >= -margin):
            raise DivergenceError("the probabilities left the range from 0 to 1")
        matrix = pair.reshape(bond * d, -1)
        covariance = matrix - matrix[:, :1] * matrix[:1]
        left, right = (centred_basis(each, limit.metric)[0] for each in means)
        rows = (self.weights[:, None, None] * (left @ covariance.reshape(bond, d, -1))).reshape(bond * d, d, bond)
        columns = (right @ covariance.reshape(-1, d, bond) * self.weights).reshape(bond * d, -1)
        u, values, vt = robust_svd((right @ rows * self.weights).reshape(bond * d, -1))
        wanted = int((values > max(limit.cutoff, _SMALLEST)).sum())
        kept = min(wanted, limit.max_bond - 1)
        roots = np.sqrt(values[:kept])
        first = np.hstack([matrix[:, :1], columns @ vt[:kept].T / roots])
        second = np.vstack([matrix[:1], (u[:, :kept] / roots).T @ rows.reshape(bond * d, -1)])
        return Cell(
            first.reshape(bond, d, -1),
            second.reshape(-1, d, bond),
            self.weights,
            np.append(1.0, np.minimum(values[:kept], limit.metric.cap) / roots),
            self.discarded + float((values[kept:] ** 2).sum()),
            self.saturated or kept < wanted,
            self.dropped + float(np.linalg.norm(values[wanted:])) * (kept == wanted),
        )

    def stretch(self, n: int) -> list[Floats]:
        """The distribution of n neighbours: the mean over both places of the first, which the gates treat unequally."""
        to_plain, both = moment_basis(self.first.shape[1])[1], []
        tensors = to_plain @ self.first, to_plain @ self.second
        for offset in (0, 1):
            mps = [tensors[(offset + site) % 2] for site in range(n)]
            mps[0] = mps[0][:1]
            mps[-1] = mps[-1][:, :, :1]
            both.append(mps)
        return list(algebra.weighted_sum([0.5, 0.5], both))
