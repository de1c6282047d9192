"""Plain operations on an MPS: a sequence of tensors `[left, compartment, right]` whose outer bonds have size 1."""

import itertools
from collections.abc import Sequence

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.state.mps.kernels.algebra import add_block, close_sites, split_off_marginals, sum_outward
from mpsepi.state.mps.kernels.sweep import robust_svd
from mpsepi.state.mps.packed import PackedMPS
from mpsepi.system.deadline import check_deadline

MPS = Sequence[Floats]


def bonds_of(mps: MPS) -> list[int]:
    """All N + 1 bonds, the outer two included."""
    return mps.bonds.tolist() if isinstance(mps, PackedMPS) else [1, *(tensor.shape[2] for tensor in mps)]


def mirrored(mps: MPS) -> list[Floats]:
    return [tensor.transpose(2, 1, 0) for tensor in reversed(mps)]


def normalised(mps: MPS) -> tuple[list[Floats], float, float]:
    """The MPS divided by its sum, then the sum's sign and the logarithm of its size.

    The factor is spread over the sites, so that partial sums neither overflow nor underflow at any length.
    """
    tensors, left, log_size = [], np.ones(1), 0.0
    for tensor in mps:
        left = left @ tensor.sum(axis=1)
        if not (size := np.abs(left).max()) > 0:
            return list(mps), 0.0, -np.inf
        tensors.append(tensor / size)
        left, log_size = left / size, log_size + np.log(size)
    tensors[-1] = tensors[-1] * left[0]
    return tensors, float(left[0]), float(log_size)


def entries(mps: MPS, configurations: Ints) -> tuple[Floats, Floats]:
    """For each row of compartments `[k, site]`, the sign of its entry and the logarithm of its size."""
    lefts, logs = np.ones((len(configurations), 1, 1)), np.zeros(len(configurations))
    for tensor, compartments in zip(mps, configurations.T, strict=True):
        lefts = lefts @ tensor.transpose(1, 0, 2)[compartments]
        sizes = np.maximum(np.abs(lefts).max(axis=(1, 2)), 1e-300)
        lefts, logs = lefts / sizes[:, None, None], logs + np.log(sizes)
    return np.sign(lefts[:, 0, 0]), logs


def packed_sums(mps: PackedMPS) -> tuple[Ints, Floats, Floats]:
    """Where each bond's sums begin, and those to the left and to the right."""
    check_deadline()
    places = np.append(0, mps.bonds.cumsum())
    lefts, rights = np.zeros((2, places[-1]))
    sum_outward(*mps.layout, mps.d, places, lefts, rights)
    return places, lefts, rights


def partial_sums(mps: MPS) -> tuple[list[Floats], list[Floats]]:
    """On each of the N + 1 bonds, the sum over all nodes to its left, and over all to its right."""
    places, lefts, rights = packed_sums(PackedMPS.of(mps))
    spans = list(itertools.starmap(slice, itertools.pairwise(places.tolist())))
    return [lefts[span] for span in spans], [rights[span] for span in spans]


def site_marginals(mps: MPS) -> Floats:
    """`[site, compartment]`, not divided by the sum."""
    packed = PackedMPS.of(mps)
    close_sites(packed.store, packed.bonds, *packed_sums(packed), table := np.zeros((len(packed), packed.d)))
    return table


def with_marginal_channel(mps: MPS) -> PackedMPS:
    """The same distribution with one more index on every bond above 1: index 0, which carries both sides' marginals.

    With the partial sums l and r of a bond, the identity there splits into r·l and the projector 1 − r·l.
    """
    packed = PackedMPS.of(mps)
    wider = PackedMPS.zeros(packed.bonds + (packed.bonds > 1), packed.d)
    split_off_marginals(packed.store, packed.bonds, packed.d, *packed_sums(packed), wider.store)
    return wider


def weighted_sum(weights: Sequence[float], summands: Sequence[MPS]) -> PackedMPS:
    """Inner bonds add."""
    parts = list(map(PackedMPS.of, summands))
    corners = np.cumsum([0 * parts[0].bonds, *(part.bonds for part in parts)], axis=0)
    corners[:, [0, -1]] = 0
    total = PackedMPS.zeros(np.maximum(corners[-1], 1), parts[0].d)
    for weight, part, corner in zip(weights, parts, corners[:-1], strict=True):
        check_deadline()
        add_block(part.store, part.bonds, part.d, corner, total.store, total.bonds, float(weight))
    return total


def differing_window(parts: Sequence[PackedMPS]) -> tuple[int, int]:
    """Two sites or more, outside which the MPSs hold independent nodes with the same probabilities."""
    alike = np.all([part.alone for part in parts], axis=0)
    first, *others = (part.rows(np.flatnonzero(alike)) for part in parts)
    ones = np.ones(parts[0].d)
    alike[alike] = (first @ ones == 1) & (sum((rows != first) @ ones for rows in others) == 0)
    start, stop = int(alike.argmin()), len(alike) - int(alike[::-1].argmin())
    return (start, stop) if stop - start > 1 else (max(start - 1, 0), min(stop + 1, len(alike)))


def contracted(mps: MPS) -> Floats:
    """The dense array, an axis a site. The two halves meet in the middle, so no step is larger than the result."""
    middle, first, second = len(mps) // 2, np.ones((1, 1)), np.ones((1, 1))
    for tensor in mps[:middle]:
        first = np.tensordot(first, tensor, 1).reshape(-1, tensor.shape[2])
    for tensor in reversed(mps[middle:]):
        second = np.tensordot(tensor, second, 1).reshape(tensor.shape[0], -1)
    return (first @ second).reshape([tensor.shape[1] for tensor in mps])


def factored(array: Floats) -> list[Floats]:
    """A dense array as an MPS, exact to rounding."""
    tensors, rest = [], array.reshape(1, -1)
    for d in array.shape[:-1]:
        u, values, vt = robust_svd(rest.reshape(len(rest) * d, -1))
        keep = values > 1e-15 * values[0]
        tensors.append(u[:, keep].reshape(len(rest), d, -1))
        rest = values[keep, None] * vt[keep]
    return [*tensors, rest[:, :, None].copy()]
