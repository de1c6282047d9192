"""One update of two neighbouring sites, in readable form and for any array library that autoray knows.

    left ──[ a ]──[ b ]── right   →   left ──[ a' ]──[ b' ]── right
             │      │                          │       │
           [   gate   ]

Textbook truncation keeps what is large in the Euclidean norm: the few likeliest configurations, and not the
epidemic. The covariance rule keeps both sides' distributions exactly and approximates only the covariance across
the cut. It rests on two conventions.

- Tensors are in the *moment basis*: state 0 is the sum over compartments, and state s > 0 is compartment s.
- Index 0 of every bond is the *marginal channel*: summing all nodes on the side away from the centre gives e0.

Total probability is then one entry of the centre, which no gate touches, so that not even rounding changes it.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from autoray import do
from scipy import linalg

from mpsepi.generator.trotter.circuit import SWAP_AFTER, SWAP_BEFORE
from mpsepi.machine import Floats
from mpsepi.state.mps.kernels.split import TIE_BREAK
from mpsepi.state.mps.kernels.sweep import robust_svd

Array = Any


@dataclass(frozen=True)
class Metric:
    """What the covariance rule counts as large.

    A correlation among k nodes is weighted by `weight`^k. A direction longer than `cap` is counted as that long,
    so that a large correlated region cannot crowd out everything else.
    """

    weight: float = 0.5
    cap: float = 0.3

    @functools.cache  # noqa: B019  Metrics are few, and live for good.
    def contrasts(self, d: int) -> Floats:
        """From centred moments to weighted Helmert contrasts, and back."""
        forward = np.eye(d)
        forward[1:, 1:] = self.weight * (linalg.helmert(d) @ moment_basis(d)[1])[:, 1:]
        back = np.eye(d)
        back[1:, 1:] = np.linalg.inv(forward[1:, 1:])
        return np.array([forward, back])


def metric_for_counts(marginals: Floats, heaviest: float = 10.0) -> Metric:
    """A count ties many nodes together, and under the usual weight its high orders sink beneath rounding.

    This weight makes a typical node's fluctuation about 1.
    """
    spread = float(np.mean(1 - (marginals**2).sum(axis=1)))
    return Metric(round(min(max(spread, 0.01) ** -0.5, heaviest), 1))


NO_LIMIT = 2**31


@dataclass(frozen=True)
class Truncation:
    """Keep at most `max_bond` indices, and stop once the rest is shorter than `cutoff`.

    That is a length, the root of the sum of the squared singular values, where quimb's is their sum. The `metric` is
    the covariance rule's, and None means plain SVD.

    Once some bond is full, the others need not keep what is far smaller than it discards. From then on a step's
    cutoff is `slack` times what a typical update of the step before discarded, if that is more.
    """

    max_bond: int
    cutoff: float
    metric: Metric | None = Metric()
    slack: float = 0.0

    def in_probability(self, length: float) -> float:
        """The probability that a discarded covariance of two nodes moves, from its length under the metric."""
        return length if self.metric is None else length / self.metric.weight**2


class Split(NamedTuple):
    """matrix ≈ exp(log_scale) · behind · centre. `saturated` says that the bond, not the cutoff, set the rank.

    Of the squared length that is `discarded`, `pair_residual` is from the covariance of the two nodes themselves.
    """

    behind: Array
    centre: Array
    discarded: float
    saturated: bool
    log_scale: float = 0.0
    pair_residual: float = 0.0


def moment_basis(d: int) -> Floats:
    """From probabilities to the moment basis, and back."""
    both = np.array([np.eye(d), np.eye(d)])
    both[:, 0, 1:] = [[1], [-1]]
    return both


def apply_gate(a: Array, b: Array, gate: Array, swap: int) -> Array:
    """The pair `[left, s, t, right]` after a gate `[s', t', s, t]`, with the two nodes exchanged if asked."""
    inputs = "vu" if swap == SWAP_BEFORE else "uv"
    outputs = "ts" if swap == SWAP_AFTER else "st"
    return do("einsum", f"{outputs}{inputs},auvb->astb", gate, do("tensordot", a, b, 1))


def split_pair(pair: Array, limit: Truncation, rightward: bool) -> tuple[Array, Array, Split]:
    """The two new tensors. The centre ends up on the right one if `rightward`."""
    left, d, _, right = pair.shape
    if limit.metric is not None:
        first, first_back = centred_basis(pair[0, :, 0, 0], limit.metric)
        second, second_back = centred_basis(pair[0, 0, :, 0], limit.metric)
        pair = do("einsum", "su,tv,auvb->astb", first, second, pair)
    matrix = pair.reshape(left * d, d * right)
    split = (split_by_svd if limit.metric is None else split_keeping_marginals)(
        matrix if rightward else matrix.T, limit
    )
    a, b = (split.behind, split.centre) if rightward else (split.centre.T, split.behind.T)
    a, b = a.reshape(left, d, -1), b.reshape(-1, d, right)
    if limit.metric is not None:
        residual = pair[0, 1:, 1:, 0] - a[0, 1:] @ b[:, 1:, 0]
        split = split._replace(pair_residual=float((residual**2).sum()))
        a, b = first_back @ a, second_back @ b
    return a, b, split


def centred_basis(moments: Array, metric: Metric) -> tuple[Array, Array]:
    """The change of basis that subtracts a node's mean and takes contrasts, and its inverse."""
    d = len(moments)
    forward, back = do("asarray", metric.contrasts(d), like=moments)
    unit = do("asarray", np.eye(d), like=moments)
    shear = do("outer", moments - unit[0], unit[0])
    return forward @ (unit - shear), (unit + shear) @ back


def split_keeping_marginals(matrix: Array, limit: Truncation) -> Split:
    """Factor a matrix whose first row and column are the two sides' distributions, and keep both exactly.

    The leading directions of the covariance come from Gram-Schmidt on its rows, longest first, and one half-step of
    subspace iteration. That is about as accurate as its singular vectors, several times faster, and cannot fail.
    """
    assert limit.metric is not None
    column, row = matrix[:, :1], matrix[:1]
    covariance = residual = matrix - column @ row
    bias = do("asarray", 1 - TIE_BREAK * np.arange(matrix.shape[0]), like=matrix)
    images: list[Array] = []
    while (rest := float((residual**2).sum())) > limit.cutoff**2 and len(images) + 1 < min(
        limit.max_bond, *matrix.shape
    ):
        longest = residual[do("argmax", (residual**2).sum(1) * bias)]
        direction = longest / do("linalg.norm", longest)
        images.append(residual @ direction)
        residual = residual - do("outer", images[-1], direction)
    saturated = rest > limit.cutoff**2 and len(images) + 1 < min(matrix.shape)
    if not images:
        return Split(column, row, rest, saturated)
    basis = do("linalg.qr", do("stack", images, 1)[1:])[0]
    basis = do("concatenate", [0 * basis[:1], basis], 0)  # The marginal channel takes no part, not even by rounding.
    weights = basis.T @ covariance
    excess = do("clip", (weights**2).sum(1) ** 0.5 / limit.metric.cap, 1, None)
    behind, centre = (
        do("concatenate", [column, basis * excess], 1),
        do("concatenate", [row, weights / excess[:, None]], 0),
    )
    return Split(behind, centre, rest, saturated)


def split_by_svd(matrix: Array, limit: Truncation) -> Split:
    """The textbook rule, for comparison. The factors multiply to a matrix of length 1 or a little less."""
    length = float(do("linalg.norm", matrix))
    u, values, vt = robust_svd(matrix / length) if isinstance(matrix, np.ndarray) else do("linalg.svd", matrix / length)
    wanted = max(1, int((values > limit.cutoff).sum()))
    bond = min(wanted, limit.max_bond)
    discarded = float((values[bond:] ** 2).sum())
    return Split(u[:, :bond], values[:bond, None] * vt[:bond], discarded, wanted > bond, np.log(length))
