"""What a test of one node would say about the others."""

import functools

import numpy as np
import scipy

from mpsepi.machine import Floats, Ints
from mpsepi.state.mps import algebra
from mpsepi.state.sampled.storage import SampledStorage

_CANDIDATES_AT_ONCE = 512
_ENTRIES_AT_ONCE = 2**22


def information_of_tests(mps: algebra.MPS, sites: Ints, chances: Floats) -> Floats:
    """For each of `sites`, Σ_j I(result; X_j) over the other sites j, in nats.

    `chances[s]` is the chance of a positive result in compartment s. A probability that truncation has made
    negative counts as 0.
    """
    mirrored = algebra.mirrored(mps)
    return _about_later_sites(mps, sites, chances) + _about_later_sites(mirrored, len(mps) - 1 - sites, chances)


def sampled_information_of_tests(storage: SampledStorage, nodes: Ints, chances: Floats) -> Floats:
    """The same from samples, by node."""

    def sums(some: Ints, rows: Ints, weights: Floats) -> Floats:
        positives = chances[rows[:, some]].T * weights
        return np.stack([positives @ (rows == each) for each in range(storage.d)], axis=2)

    marginals, totals = storage.marginals(), []
    for some in np.array_split(nodes, min(len(nodes), 1 + len(nodes) * marginals.size // _ENTRIES_AT_ONCE)):
        joint = storage.mean(["tests", some, chances], len(some) * marginals.size, functools.partial(sums, some))
        joint = joint.reshape(len(some), *marginals.shape)
        nats = _mutual_information(np.stack([joint, marginals - joint], axis=2).reshape(-1, 2, storage.d))
        totals.append((nats.reshape(len(some), -1) * (np.arange(storage.n) != some[:, None])).sum(axis=1))
    return np.concatenate(totals)


def _about_later_sites(mps: algebra.MPS, sites: Ints, chances: Floats) -> Floats:
    lefts, rights = algebra.partial_sums(mps)
    totals, ascending = np.zeros(len(sites)), np.argsort(sites)
    for first in range(0, len(sites), _CANDIDATES_AT_ONCE):
        batch = ascending[first : first + _CANDIDATES_AT_ONCE]
        waiting = set(sites[batch].tolist())
        positives = np.zeros((0, len(lefts[sites[batch[0]]])))  # The sum over all to the left, and a positive result.
        for site in range(sites[batch[0]], len(mps)):
            closed = mps[site] @ rights[site + 1]
            joint = positives @ closed
            totals[batch[: len(joint)]] += _mutual_information(np.stack([joint, lefts[site] @ closed - joint], axis=1))
            positives = positives @ mps[site].sum(axis=1)
            if site in waiting:
                positives = np.vstack([positives, lefts[site] @ (chances @ mps[site])])
    return totals


def _mutual_information(joints: Floats) -> Floats:
    joints = np.maximum(joints, 0)
    joints /= joints.sum(axis=(1, 2), keepdims=True)
    apart = scipy.special.entr(joints.sum(axis=1)).sum(axis=1) + scipy.special.entr(joints.sum(axis=2)).sum(axis=1)
    return np.maximum(apart - scipy.special.entr(joints).sum(axis=(1, 2)), 0)
