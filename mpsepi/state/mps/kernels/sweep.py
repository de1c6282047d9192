"""The compiled sweep: a whole circuit of updates in one call, over preallocated arrays.

`update.py` holds the same update in readable form, with its reasons; the tests hold the two together. Here site k's
tensor `[left, state, right]` begins at `store[starts[k]]`, and its bonds are `bonds[k]` and `bonds[k + 1]`.

The store opens with d numbers a site. A tensor that outgrows them moves to a `slot` at the end of what is in use,
which is `starts[-1]`. So a region without correlations takes next to no memory.
"""

import functools

import numba
import numpy as np
from scipy import linalg

from mpsepi.generator.trotter.circuit import GATE, RIGHTWARD, SITE, SWAP, SWAP_AFTER, SWAP_BEFORE
from mpsepi.machine import Floats, Ints, kernel, leaf
from mpsepi.state.mps.kernels import split, tiles
from mpsepi.state.mps.kernels.split import (
    BEHIND,
    CENTRE,
    DISCARDED,
    LOG_SCALE,
    MATRIX,
    SATURATED,
    SQUARE,
    TRANSPOSED,
    VECTORS,
)
from mpsepi.state.mps.kernels.tiles import multiply, transpose

CALLS = (split, tiles)
CANCELLED = 1e-14  # A sum this small beside its terms is rounding.
_LAST_DIGIT = 2.3e-16


def work_array(d: int, room: int) -> Floats:
    """For sweeps with bonds of up to `room`."""
    return np.empty((VECTORS + 1, max((room * d) ** 2, 4 * room * d, d**4)))


@leaf
def covariance_sweep(
    store: Floats,
    starts: Ints,
    bonds: Ints,
    slot: int,
    circuit: Ints,
    gates: Floats,
    metric: Floats,
    max_bond: int,
    cutoff: float,
    least_cutoff: float,
    cap: float,
    margin: float,
    work: Floats,
    small: Floats,
    tally: Floats,
    dropped: Floats,
) -> bool:
    """Run `circuit` by the covariance rule. False means that a probability left [−margin, 1 + margin].

    A gate may change the total, as a likelihood does. The tally then keeps the factor, and False also means that
    nothing was left. `metric` holds the contrasts and their inverse, and `small` has room for four `[d, d]` arrays.
    `dropped` gains what `WorkingMPS.dropped` describes.
    """
    d = metric.shape[1]
    size = d * d
    pair, gate, bases, changed = work[SQUARE], work[BEHIND], work[CENTRE], work[VECTORS]
    for k in range(len(circuit)):
        site, swap, rightward = circuit[k, SITE], circuit[k, SWAP], circuit[k, RIGHTWARD] == 1
        left, inner, right = bonds[site], bonds[site + 1], bonds[site + 2]
        first, second, plain = store[starts[site] :], store[starts[site + 1] :], gates[circuit[k, GATE]]
        if left * inner * right == 1 and _is_at_rest(first, second, plain, swap, d):
            continue
        rows, columns = left * d, d * right
        multiply(first, inner, 1, second, pair, rows, inner, columns, False)
        _orient(plain, swap, d, gate)
        if not _read_corner(gate, pair, right, d, tally, changed) or not _centred_bases(changed, metric, margin, small):
            return False
        _both_bases(small, d, bases)
        multiply(bases, size, 1, gate, changed, size, size, size, False)
        matrix = work[MATRIX if rightward else TRANSPOSED]
        for a in range(left):
            multiply(changed, size, 1, pair[a * size * right :], matrix[a * size * right :], size, size, right, False)
        height, width = (rows, columns) if rightward else (columns, rows)
        inner, rest = split.split(work, height, width, not rightward, max_bond, cutoff, cap, tally)
        if rest <= least_cutoff * least_cutoff:
            dropped[site] += np.sqrt(rest)
        elif circuit[k, GATE]:
            dropped[site] += np.sqrt(min(rest, split.pair_residual(work, height, width, not rightward, inner, d)))
        _set_bond(starts, bonds, site, inner, d, slot)
        transpose(work[BEHIND if rightward else CENTRE], inner, rows, pair)
        _put(pair, small[2], left, d, inner, store[starts[site] :])
        _put(work[CENTRE if rightward else BEHIND], small[3], inner, d, right, store[starts[site + 1] :])
    return bool(np.isfinite(tally[DISCARDED]))


@kernel
def svd_sweep(
    store: Floats,
    starts: Ints,
    bonds: Ints,
    slot: int,
    circuit: Ints,
    gates: Floats,
    d: int,
    max_bond: int,
    cutoff: float,
    work: Floats,
    tally: Floats,
) -> bool:
    """Run `circuit` as textbook TEBD does. The vector keeps length 1, and the tally keeps the factor taken out."""
    pair, gate, flat, size = work[SQUARE], work[BEHIND], work[MATRIX], d * d
    for k in range(len(circuit)):
        site = circuit[k, SITE]
        left, inner, right = bonds[site], bonds[site + 1], bonds[site + 2]
        rows, columns = left * d, d * right
        multiply(store[starts[site] :], inner, 1, store[starts[site + 1] :], pair, rows, inner, columns, False)
        _orient(gates[circuit[k, GATE]], circuit[k, SWAP], d, gate)
        for a in range(left):
            multiply(gate, size, 1, pair[a * size * right :], flat[a * size * right :], size, size, right, False)
        length = np.sqrt(np.dot(flat[: rows * columns], flat[: rows * columns]))
        if not 0 < length < np.inf:  # LAPACK aborts the interpreter on NaN.
            return False
        u, values, vt = _svd(flat[: rows * columns].reshape((rows, columns)))
        bond = 1
        while bond < min(max_bond, len(values)) and values[bond] > cutoff * length:
            bond += 1
        for j in range(bond, len(values)):
            tally[DISCARDED] += (values[j] / length) ** 2
            tally[SATURATED] += j == bond and values[j] > cutoff * length
        _set_bond(starts, bonds, site, bond, d, slot)
        tally[LOG_SCALE] += np.log(length)
        for j in range(bond):
            weight = values[j] / length
            for i in range(rows):
                store[starts[site] + i * bond + j] = u[i, j] * (1.0 if circuit[k, RIGHTWARD] else weight)
            for i in range(columns):
                store[starts[site + 1] + j * columns + i] = vt[j, i] * (weight if circuit[k, RIGHTWARD] else 1.0)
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


@leaf
def move_tensors(source: Floats, starts: Ints, sizes: Ints, target: Floats, places: Ints) -> None:
    for site in range(len(sizes)):
        old, new = source[starts[site] :], target[places[site] :]
        for j in range(sizes[site]):
            new[j] = old[j]


@leaf
def _set_bond(starts: Ints, bonds: Ints, site: int, bond: int, d: int, slot: int) -> None:
    """Both its tensors are about to be written."""
    n, bonds[site + 1] = len(starts) - 1, bond
    for each in range(site, site + 2):
        if bond > 1 and starts[each] < n * d:
            starts[each] = starts[n]
            starts[n] += slot


@leaf
def _is_at_rest(first: Floats, second: Floats, gate: Floats, swap: int, d: int) -> bool:
    """Whether an update would change two independent nodes by no more than its own rounding."""
    for s in range(d if swap else 0):
        if first[s] != second[s]:
            return False
    for s in range(d):
        for t in range(d):
            change, size = -first[s] * second[t], 0.0
            for u in range(d):
                if first[u] != 0:
                    for v in range(d):
                        if second[v] != 0:
                            term = gate[s * d + t, u * d + v] * first[u] * second[v]
                            change, size = change + term, size + abs(term)
            if not abs(change) <= _LAST_DIGIT * size:
                return False
    return first[0] == 1 and second[0] == 1


@leaf
def _orient(gate: Floats, swap: int, d: int, out: Floats) -> None:
    """The gate with its swap folded in."""
    for s in range(d):
        for t in range(d):
            row, place = t * d + s if swap == SWAP_AFTER else s * d + t, (s * d + t) * d * d
            u = v = 0
            for column in range(d * d):
                out[place + column] = gate[row, v * d + u if swap == SWAP_BEFORE else column]
                u, v = (u + 1, 0) if v == d - 1 else (u, v + 1)


@leaf
def _read_corner(gate: Floats, pair: Floats, right: int, d: int, tally: Floats, means: Floats) -> bool:
    """Both nodes' moments after the gate, which is divided by the total that it leaves: 1 for a stochastic one."""
    total, size = 0.0, 0.0
    for column in range(d * d):
        total += gate[column] * pair[column * right]
        size += abs(gate[column] * pair[column * right])
    if not total > CANCELLED * size + 1e-290:
        return False
    if total != 1:
        tally[LOG_SCALE] += np.log(total)
        for place in range(d**4):
            gate[place] /= total
    for s in range(1, d):
        first = second = 0.0
        for column in range(d * d):
            first += gate[s * d**3 + column] * pair[column * right]
            second += gate[s * d * d + column] * pair[column * right]
        means[s], means[d + s] = first, second
    return True


@leaf
def _centred_bases(means: Floats, metric: Floats, margin: float, bases: Floats) -> bool:
    """For both nodes the change into the centred basis, and then both ways back. False if the means have strayed."""
    d = metric.shape[1]
    for side in range(2):
        rest = 1.0
        for s in range(d):
            shift = 0.0
            for u in range(d):
                bases[side, s, u], bases[2 + side, s, u] = metric[0, s, u], metric[1, s, u]
                if s and u:
                    shift += metric[0, s, u] * means[side * d + u]
            if s:
                bases[side, s, 0], bases[2 + side, s, 0] = -shift, means[side * d + s]
                rest -= means[side * d + s]
                if not means[side * d + s] >= -margin:
                    return False
        if not rest >= -margin:
            return False
    return True


@leaf
def _both_bases(bases: Floats, d: int, out: Floats) -> None:
    """bases[0] ⊗ bases[1]."""
    for s in range(d):
        for t in range(d):
            u = v = 0
            for column in range(d * d):
                out[(s * d + t) * d * d + column] = bases[0, s, u] * bases[1, t, v]
                u, v = (u + 1, 0) if v == d - 1 else (u, v + 1)


@leaf
def _put(tensor: Floats, back: Floats, left: int, d: int, right: int, out: Floats) -> None:
    """Store `[left, state, right]` in the basis that `back` leads to."""
    for a in range(left):
        for s in range(d):
            tiles.combine_rows(back[s], 0, 1, tensor[a * d * right :], out, (a * d + s) * right, d if s else 1, right)
