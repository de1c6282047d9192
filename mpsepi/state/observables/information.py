"""What a test of one node would say about the others."""

from typing import Any

import numpy as np
import scipy

from mpsepi.machine import Floats, Ints
from mpsepi.state.mps import algebra
from mpsepi.state.sampled.storage import SampledStorage
from mpsepi.state.storage import HasParts, Storage
from mpsepi.state.tree.storage import TreeStorage

_CANDIDATES_AT_ONCE = 512
_ENTRIES_AT_ONCE = 2**22


def information_of_tests(storage: Storage, nodes: Ints, chances: Floats) -> Floats:
    """For each of the distinct `nodes`, Σ_j I(result; X_j) over the other nodes j, in nats.

    `chances[s]` is the chance of a positive result in compartment s. A probability that truncation has made
    negative counts as 0.
    """
    if isinstance(storage, HasParts):  # Independent parts say nothing about each other.
        found = np.zeros(len(nodes))
        for part, rows, own in storage.holding(nodes):
            found[rows] = information_of_tests(part, own, chances)
        return found
    if isinstance(storage, SampledStorage | TreeStorage):
        return _from_pairs(storage, nodes, chances)
    mps = storage.as_mps()
    return _of_mps(mps.tensors, mps.site_of[nodes], chances)


def _of_mps(mps: algebra.MPS, sites: Ints, chances: Floats) -> Floats:
    mirrored = algebra.mirrored(mps)
    return _about_later_sites(mps, sites, chances) + _about_later_sites(mirrored, len(mps) - 1 - sites, chances)


def _from_pairs(storage: SampledStorage | TreeStorage, nodes: Ints, chances: Floats) -> Floats:
    marginals, totals = storage.marginals(), []
    n, d = marginals.shape
    for some in np.array_split(nodes, min(len(nodes), 1 + len(nodes) * marginals.size // _ENTRIES_AT_ONCE)):
        joint = (_sampled if isinstance(storage, SampledStorage) else _on_a_tree)(storage, some, chances)
        joint = joint.reshape(len(some), n, d)
        nats = _mutual_information(np.stack([joint, marginals - joint], axis=2).reshape(-1, 2, d))
        totals.append((nats.reshape(len(some), -1) * (np.arange(n) != some[:, None])).sum(axis=1))
    return np.concatenate(totals)


def _sampled(storage: Any, tested: Ints, chances: Floats) -> Floats:
    """The chance of a positive result and each compartment: `[tested, node, compartment]`, perhaps flat."""

    def sums(rows: Ints, weights: Floats) -> Floats:
        positives = chances[rows[:, tested]].T * weights
        return np.stack([positives @ (rows == each) for each in range(storage.d)], axis=2)

    return np.asarray(storage.mean(["tests", tested, chances], len(tested) * storage.n * storage.d, sums))


def _on_a_tree(storage: Any, tested: Ints, chances: Floats) -> Floats:
    """The same from covariances, which add up to 0 over the compartments."""
    n, d = (marginals := storage.marginals()).shape
    ends = np.column_stack([np.repeat(tested, n), np.tile(np.arange(n), len(tested))])
    others = np.column_stack([storage.covariances(ends, chances, unit) for unit in np.eye(d)[1:]])
    covariances = np.column_stack([-others.sum(axis=1), others]).reshape(len(tested), n, d)
    return np.asarray((marginals[tested] @ chances)[:, None, None] * marginals + covariances)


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
