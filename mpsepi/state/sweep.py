"""The compiled sweep: a whole circuit of updates in one call, over preallocated arrays.

`update.py` holds the same update in readable form, with its reasons; the tests hold the two together. Here site k's
tensor `[left, state, right]` fills the start of `store[k]`, and its bonds are `bonds[k]` and `bonds[k + 1]`.
"""

import functools

import numba
import numpy as np
from scipy import linalg

from mpsepi.generator.circuit import GATE, RIGHTWARD, SITE, SWAP, SWAP_AFTER, SWAP_BEFORE
from mpsepi.machine import Floats, Ints, kernel, leaf

# The entries of a tally, to which every update adds.
DISCARDED, CROWDED, LOG_SCALE = range(3)
CANCELLED = 1e-14  # A sum this small beside its terms is rounding.
TIE_BREAK = 1e-7  # Later rows must win by this much, so that rounding never chooses between equal pivots.


@kernel
def covariance_sweep(
    store: Floats,
    bonds: Ints,
    circuit: Ints,
    gates: Floats,
    metric: Floats,
    max_bond: int,
    cutoff: float,
    cap: float,
    margin: float,
    work: Floats,
    tally: Floats,
) -> bool:
    """Run `circuit` by the covariance rule. False means that a probability left [−margin, 1 + margin].

    A gate may change the total, as a likelihood does. The tally then keeps the factor, and False also means that
    nothing was left. `metric` holds the contrasts and their inverse, and `work` has five rows, each as large as a
    pair of tensors.
    """
    d = metric.shape[1]
    gate, spare = np.empty((d * d, d * d)), np.empty((d * d, d * d))
    means, into, back = np.empty((2, d)), np.empty((2, d, d)), np.empty((2, d, d))
    norms = np.empty(d * (max(max_bond, bonds.max()) + 1))
    for k in range(len(circuit)):
        site, rightward = circuit[k, SITE], circuit[k, RIGHTWARD] == 1
        left, right = bonds[site], bonds[site + 2]
        pair = _join(store, bonds, site, d, work[0])
        _orient(gates[circuit[k, GATE]], circuit[k, SWAP], d, gate)
        if not _rescale(gate, pair, right, d, tally) or not _read_means(gate, pair, right, margin, means):
            return False
        _centred_bases(means, metric, into, back)
        _change_bases(into, gate, spare)
        matrix = _apply(gate, pair, left, right, d, work[1])
        matrix[0, 0] = 1.0  # Less the rounding of `_rescale`, which would leak into the marginal channel.
        if not rightward:
            matrix = _transposed(matrix, work[0])
        behind, centre = _split(matrix, max_bond, cutoff, cap, work, norms, tally)
        bonds[site + 1] = len(centre)
        _put_left(behind if rightward else centre, back[0], left, store[site])
        _put_right(centre if rightward else behind, back[1], right, store[site + 1])
    return bool(np.isfinite(tally[DISCARDED]))


@kernel
def svd_sweep(
    store: Floats,
    bonds: Ints,
    circuit: Ints,
    gates: Floats,
    d: int,
    max_bond: int,
    cutoff: float,
    work: Floats,
    tally: Floats,
) -> bool:
    """Run `circuit` as textbook TEBD does. The vector keeps length 1, and the tally keeps the factor taken out."""
    gate = np.empty((d * d, d * d))
    for k in range(len(circuit)):
        site = circuit[k, SITE]
        _orient(gates[circuit[k, GATE]], circuit[k, SWAP], d, gate)
        matrix = _apply(gate, _join(store, bonds, site, d, work[0]), bonds[site], bonds[site + 2], d, work[1])
        length = np.sqrt(np.dot(work[1][: matrix.size], work[1][: matrix.size]))
        if not 0 < length < np.inf:  # LAPACK aborts the interpreter on NaN.
            return False
        u, values, vt = _svd(matrix)
        bond = 1
        while bond < min(max_bond, len(values)) and values[bond] > cutoff * length:
            bond += 1
        for j in range(bond, len(values)):
            tally[DISCARDED] += (values[j] / length) ** 2
            tally[CROWDED] += j == bond and values[j] > cutoff * length
        bonds[site + 1] = bond
        tally[LOG_SCALE] += np.log(length)
        first, second = _view(store[site], len(u), bond), _view(store[site + 1], bond, vt.shape[1])
        for j in range(bond):
            weight = values[j] / length
            for i in range(len(u)):
                first[i, j] = u[i, j] * (1.0 if circuit[k, RIGHTWARD] else weight)
            for i in range(vt.shape[1]):
                second[j, i] = vt[j, i] * (weight if circuit[k, RIGHTWARD] else 1.0)
    return True


def robust_svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    try:
        return linalg.svd(matrix, full_matrices=False)
    except linalg.LinAlgError:  # gesdd is faster, but fails on some nearly singular blocks.
        return linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


@functools.partial(kernel, nogil=False)
def _svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    with numba.objmode(u="float64[:, :]", values="float64[:]", vt="float64[:, :]"):
        u, values, vt = robust_svd(matrix)
    return u, values, vt


@kernel
def _view(flat: Floats, rows: int, columns: int) -> Floats:
    return flat[: rows * columns].reshape((rows, columns))


@kernel
def _join(store: Floats, bonds: Ints, site: int, d: int, out: Floats) -> Floats:
    """The two tensors from `site` on, as `[(a, s), (t, b)]`."""
    rows, inner, columns = bonds[site] * d, bonds[site + 1], d * bonds[site + 2]
    pair = _view(out, rows, columns)
    np.dot(_view(store[site], rows, inner), _view(store[site + 1], inner, columns), pair)
    return pair


@leaf
def _orient(gate: Floats, swap: int, d: int, out: Floats) -> None:
    """The gate with its swap folded in."""
    for s in range(d):
        for t in range(d):
            row = t * d + s if swap == SWAP_AFTER else s * d + t
            for u in range(d):
                for v in range(d):
                    out[s * d + t, u * d + v] = gate[row, v * d + u if swap == SWAP_BEFORE else u * d + v]


@leaf
def _rescale(gate: Floats, pair: Floats, right: int, d: int, tally: Floats) -> bool:
    """Divide the gate by the total that it leaves, which is exactly 1 for a stochastic gate."""
    total, size = 0.0, 0.0
    for u in range(d):
        for v in range(d):
            total += gate[0, u * d + v] * pair[u, v * right]
            size += abs(gate[0, u * d + v] * pair[u, v * right])
    if not total > CANCELLED * size + 1e-290:
        return False
    if total != 1:
        tally[LOG_SCALE] += np.log(total)
        for row in range(d * d):
            for column in range(d * d):
                gate[row, column] /= total
    return True


@leaf
def _read_means(gate: Floats, pair: Floats, right: int, margin: float, means: Floats) -> bool:
    """Both nodes' marginals after the gate, and whether they still look like probabilities."""
    d = means.shape[1]
    for side in range(2):
        rest = 1.0
        for s in range(1, d):
            mean = 0.0
            for u in range(d):
                for v in range(d):
                    mean += gate[s if side else s * d, u * d + v] * pair[u, v * right]
            means[side, s] = mean
            rest -= mean
            if not mean >= -margin:
                return False
        if not rest >= -margin:
            return False
    return True


@leaf
def _centred_bases(means: Floats, metric: Floats, into: Floats, back: Floats) -> None:
    d = means.shape[1]
    for side in range(2):
        for s in range(d):
            shift = 0.0
            for u in range(d):
                into[side, s, u], back[side, s, u] = metric[0, s, u], metric[1, s, u]
                if s and u:
                    shift += metric[0, s, u] * means[side, u]
            if s:
                into[side, s, 0], back[side, s, 0] = -shift, means[side, s]


@leaf
def _change_bases(into: Floats, gate: Floats, spare: Floats) -> None:
    """gate ← (into[0] ⊗ into[1]) · gate."""
    d = into.shape[1]
    for s in range(d):
        for t in range(d):
            for column in range(d * d):
                total = 0.0
                for v in range(d):
                    total += into[1, t, v] * gate[s * d + v, column]
                spare[s * d + t, column] = total
    for s in range(d):
        for t in range(d):
            for column in range(d * d):
                total = 0.0
                for u in range(d):
                    total += into[0, s, u] * spare[u * d + t, column]
                gate[s * d + t, column] = total


@kernel
def _apply(gate: Floats, pair: Floats, left: int, right: int, d: int, out: Floats) -> Floats:
    source, target = pair.reshape((left, d * d, right)), out[: pair.size].reshape((left, d * d, right))
    for a in range(left):
        np.dot(gate, source[a], target[a])
    return _view(out, left * d, d * right)


@kernel
def _transposed(matrix: Floats, out: Floats) -> Floats:
    result = _view(out, matrix.shape[1], matrix.shape[0])
    for j in range(matrix.shape[1]):
        for i in range(matrix.shape[0]):
            result[j, i] = matrix[i, j]
    return result


@kernel
def _split(
    matrix: Floats, max_bond: int, cutoff: float, cap: float, work: Floats, norms: Floats, tally: Floats
) -> tuple[Floats, Floats]:
    """`behind` and `centre`, with matrix ≈ behindᵀ · centre, and the first row and column kept exactly."""
    rows, columns = matrix.shape
    most = min(max_bond, rows, columns)
    behind, centre, residual = _view(work[2], most, rows), _view(work[3], most, columns), _view(work[4], rows, columns)
    for j in range(columns):
        centre[0, j] = matrix[0, j]
    for i in range(rows):
        behind[0, i] = factor = matrix[i, 0]
        for j in range(columns):
            residual[i, j] = matrix[i, j] = matrix[i, j] - factor * centre[0, j]
    bond = _pivoted_directions(residual, cutoff, behind, centre, norms, tally)
    if bond > 1:
        _orthonormalise(behind, bond)
        np.dot(behind[1:bond], matrix, centre[1:bond])
        _cap(behind, centre, bond, cap)
    return behind[:bond], centre[:bond]


@leaf
def _pivoted_directions(
    residual: Floats, cutoff: float, images: Floats, units: Floats, norms: Floats, tally: Floats
) -> int:
    """Gram-Schmidt on the rows, longest first. From row 1 on, `images` receives the matrix times each direction."""
    rows, columns = residual.shape
    for i in range(rows):
        total = 0.0
        for j in range(columns):
            total += residual[i, j] * residual[i, j]
        norms[i] = total
    bond = 1
    while True:
        pivot, best, remaining = 0, 0.0, 0.0
        for i in range(rows):
            remaining += norms[i]
            if norms[i] * (1 - TIE_BREAK * i) > best:
                pivot, best = i, norms[i] * (1 - TIE_BREAK * i)
        if not remaining > cutoff * cutoff or not best > 0:
            break
        if bond == len(images):
            tally[CROWDED] += bond < min(rows, columns)
            break
        length = np.sqrt(norms[pivot])
        scale = 1 / length
        for j in range(columns):
            units[bond, j] = residual[pivot, j] * scale
        norms[pivot] = 0.0
        _project_out(residual, units, images, bond, norms)
        images[bond, pivot] = length
        bond += 1
    tally[DISCARDED] += remaining
    return bond


@leaf
def _project_out(residual: Floats, units: Floats, images: Floats, k: int, norms: Floats) -> None:
    for i in range(residual.shape[0]):
        overlap = 0.0
        if norms[i] > 0:
            for j in range(residual.shape[1]):
                overlap += residual[i, j] * units[k, j]
            total = 0.0
            for j in range(residual.shape[1]):
                value = residual[i, j] - overlap * units[k, j]
                residual[i, j] = value
                total += value * value
            norms[i] = total
        images[k, i] = overlap


@leaf
def _orthonormalise(vectors: Floats, stop: int) -> None:
    """Rows 1 to stop − 1. Pivoting has made them well conditioned, so one pass is enough."""
    size = vectors.shape[1]
    for k in range(1, stop):
        total = 0.0
        for j in range(size):
            total += vectors[k, j] * vectors[k, j]
        scale = 1 / np.sqrt(total)
        for j in range(size):
            vectors[k, j] *= scale
        for later in range(k + 1, stop):
            overlap = 0.0
            for j in range(size):
                overlap += vectors[later, j] * vectors[k, j]
            for j in range(size):
                vectors[later, j] -= overlap * vectors[k, j]


@leaf
def _cap(behind: Floats, centre: Floats, bond: int, cap: float) -> None:
    for k in range(1, bond):
        total = 0.0
        for j in range(centre.shape[1]):
            total += centre[k, j] * centre[k, j]
        if total > cap * cap:
            excess = np.sqrt(total) / cap
            for j in range(centre.shape[1]):
                centre[k, j] /= excess
            for i in range(behind.shape[1]):
                behind[k, i] *= excess


@leaf
def _put_left(factor: Floats, back: Floats, left: int, out: Floats) -> None:
    """Store `factor[k, (a, s)]` as `[a, s, k]`, in the basis that `back` leads to."""
    d, bond = len(back), len(factor)
    tensor = out[: left * d * bond].reshape((left, d, bond))
    for a in range(left):
        for s in range(d):
            for k in range(bond):
                tensor[a, s, k] = factor[k, a * d] * back[s, 0]
            for u in range(1, d if s else 1):
                for k in range(bond):
                    tensor[a, s, k] += factor[k, a * d + u] * back[s, u]


@leaf
def _put_right(factor: Floats, back: Floats, right: int, out: Floats) -> None:
    """Store `factor[k, (t, b)]` as `[k, t, b]`, in the basis that `back` leads to."""
    d, bond = len(back), len(factor)
    source, tensor = factor.reshape((bond, d, right)), out[: bond * d * right].reshape((bond, d, right))
    for k in range(bond):
        for t in range(d):
            for b in range(right):
                tensor[k, t, b] = source[k, 0, b] * back[t, 0]
            for v in range(1, d if t else 1):
                for b in range(right):
                    tensor[k, t, b] += source[k, v, b] * back[t, v]
