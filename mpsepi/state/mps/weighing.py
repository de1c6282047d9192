"""Multiplying an MPS by the likelihood of evidence."""

from dataclasses import dataclass

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.model.factors import Evidence, Group
from mpsepi.state.mps import algebra
from mpsepi.state.mps.products import multiplied_within, overlap
from mpsepi.state.mps.truncation import Truncation

_NONSENSE = 1.0  # A conditional probability this far below 0 shows that the evidence's own was noise.


@dataclass(frozen=True)
class Weighed:
    """The evidence has the probability sign · exp(log_size), without its own scale.

    `mps` is the distribution given it, or None if that probability is not above 0 or is plainly noise.
    """

    mps: list[Floats] | None
    sign: float
    log_size: float
    discarded: float = 0.0
    saturated: bool = False


def scaled_nodes(mps: algebra.MPS, site_of: Ints, evidence: Evidence) -> list[Floats]:
    """The MPS times the evidence on single nodes."""
    tensors = list(mps)
    for site, weights in zip(site_of[evidence.nodes], evidence.weights, strict=True):
        tensors[site] = tensors[site] * weights[:, None]
    return tensors


def weigh_mps(mps: algebra.MPS, site_of: Ints, evidence: Evidence, limit: Truncation) -> Weighed:
    """Exact for single nodes. Each group multiplies the bonds, which are then cut back."""
    tensors, sign, log_size = algebra.normalised(scaled_nodes(mps, site_of, evidence))
    discarded, saturated = 0.0, False
    for group in evidence.groups if sign else ():
        counter = counting_mps(group, site_of)
        both = overlap(tensors, counter)
        sign, log_size = sign * both.sign, log_size + both.log_size
        if not sign or not both.marginals.min() > -_NONSENSE:
            return Weighed(None, sign, log_size)
        product = multiplied_within(tensors, counter, both.marginals, limit)
        tensors, discarded, saturated = product.mps, discarded + product.discarded, saturated or product.saturated
    return Weighed(tensors if sign > 0 else None, sign, log_size, discarded, saturated)


def is_ruled_out(group: Group, marginals: Floats, noise: float) -> bool:
    """Whether every count that it allows needs some node to be where its probability is only noise."""
    inside = marginals[list(group.nodes)] @ np.array(group.mask)
    return not any(group.weights[np.count_nonzero(1 - inside <= noise) : np.count_nonzero(inside > noise) + 1])


def counting_mps(group: Group, site_of: Ints) -> list[Floats]:
    """A group's likelihood as an MPS whose bond carries the count so far, up to where more makes no difference."""
    mask, weights = np.array(group.mask), np.array(group.weights)
    if last_change(weights[::-1]) < last_change(weights):  # Counting the others takes a smaller bond.
        mask, weights = 1 - mask, weights[::-1]
    top, members, d = last_change(weights), set(site_of[list(group.nodes)].tolist()), len(mask)
    tensors, size, left = [], 1, len(members)
    for site in range(len(site_of)):
        if site not in members:
            tensors.append(np.broadcast_to(np.eye(size)[:, None], (size, d, size)))
            continue
        counts = np.minimum(np.arange(size)[:, None] + mask.astype(int), top)
        left, size = left - 1, min(size, top) + 1
        tensors.append(np.eye(size)[counts] if left else weights[counts][:, :, None])
        size = size if left else 1
    return tensors


def last_change(weights: Floats) -> int:
    return int(np.flatnonzero(np.diff(weights, prepend=np.nan)).max())
