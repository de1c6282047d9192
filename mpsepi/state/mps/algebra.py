"""Plain operations on an MPS: a list of tensors `[left, compartment, right]` whose outer bonds have size 1."""

from collections.abc import Sequence

import numpy as np

from mpsepi.machine import Floats, Ints
from mpsepi.state.mps.kernels.sweep import robust_svd
from mpsepi.system.deadline import check_deadline

MPS = Sequence[Floats]


def bonds_of(mps: MPS) -> list[int]:
    """All N + 1 bonds, the outer two included."""
    return [1, *(tensor.shape[2] for tensor in mps)]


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


def partial_sums(mps: MPS) -> tuple[list[Floats], list[Floats]]:
    """On each of the N + 1 bonds, the sum over all nodes to its left, and over all to its right."""
    lefts, rights = [np.ones(1)], [np.ones(1)]
    for first, last in zip(mps, reversed(mps), strict=True):
        lefts.append(lefts[-1] @ first.sum(axis=1))
        rights.append(last.sum(axis=1) @ rights[-1])
    return lefts, rights[::-1]


def with_marginal_channel(mps: MPS) -> list[Floats]:
    """The same distribution with one more index on every bond: index 0, which carries both sides' marginals.

    With the partial sums l and r of a bond, the identity there splits into r·l and the projector 1 − r·l.
    """
    lefts, rights = partial_sums(mps)
    entering, leaving = [], []
    for left, right in zip(lefts, rights, strict=True):
        check_deadline()
        rest = np.eye(len(left)) - np.outer(right, left) / (left @ right) if len(left) > 1 else np.zeros((0, 1))
        entering.append(np.vstack([left / (left @ right), rest]))
        leaving.append(np.column_stack([right, rest if len(left) > 1 else rest.T]))
    return [np.tensordot(entering[k], tensor, 1) @ leaving[k + 1] for k, tensor in enumerate(mps)]


def weighted_sum(weights: Sequence[float], summands: Sequence[MPS]) -> list[Floats]:
    """Bonds add."""
    tensors = []
    for parts in zip(*summands, strict=True):
        check_deadline()
        tensor = np.zeros(
            (sum(part.shape[0] for part in parts), parts[0].shape[1], sum(part.shape[2] for part in parts))
        )
        row = column = 0
        for part in parts:
            tensor[row : row + part.shape[0], :, column : column + part.shape[2]] = part
            row, column = row + part.shape[0], column + part.shape[2]
        tensors.append(tensor)
    tensors[0] = np.tensordot(np.array([weights]), tensors[0], 1)
    tensors[-1] = tensors[-1].sum(axis=2, keepdims=True)
    return tensors


def differing_window(parts: Sequence[MPS]) -> slice:
    """Two sites or more, outside which the MPSs hold independent nodes with the same probabilities."""
    n, d = len(parts[0]), parts[0][0].shape[1]
    alike = np.all([[tensor.size == d for tensor in part] for part in parts], axis=0)
    sites = np.flatnonzero(alike).tolist()
    rows = np.array([[part[site] for site in sites] for part in parts]).reshape(len(parts), -1, d)
    alike[sites] = (rows == rows[0]).all(axis=(0, 2)) & (rows[0].sum(axis=1) == 1)
    start, stop = int(alike.argmin()), n - int(alike[::-1].argmin())
    return slice(start, stop) if stop - start > 1 else slice(max(start - 1, 0), stop + 1)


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
