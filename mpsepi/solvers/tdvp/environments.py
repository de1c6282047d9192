"""Environments, and the generator as it acts on one tensor between two of them. Compiled.

A tensor is `[state, behind, ahead]` for a sweep's direction, and one away from the centre is `[state, outer, inner]`.
An environment is `[channel, ket, bra]`, and its last channel holds the terms that have ended.

    ┌──[ ket ]──
    │     │
    E ──[ W ]──      The bra is the ket's dual under the covariance rule, not its transpose, so the
    │     │          projection is oblique. Its index 0 sums over the nodes, which conserves probability.
    └──[ bra ]──
"""

from typing import NamedTuple

import numpy as np

from mpsepi.machine import Floats, Ints, kernel, leaf
from mpsepi.state.mps.kernels import single, tiles
from mpsepi.state.mps.kernels.single import Singles, multiply_in
from mpsepi.state.mps.kernels.tiles import multiply

CALLS = (single, tiles)


class Effective(NamedTuple):
    """On a tensor `[d, a, b]`: Σ_k carried[k] ⊗ 1 ⊗ ahead[channels[k]], plus `near` on its first two indices and
    `far` on its first and last. All are flat, with their inputs first. `sizes` are about the norms of the sum's terms.
    Products are in single precision if there is `room` for that.
    """

    d: int
    a: int
    b: int
    near: Floats
    far: Floats
    carried: Floats
    channels: Ints
    ahead: Floats
    sizes: Floats
    room: Singles


@kernel
def effective(
    d: int, a: int, b: int, near: Floats, far: Floats, carried: Floats, channels: Ints, ahead: Floats, room: Singles
) -> Effective:
    sizes = np.empty(len(channels))
    for k in range(len(channels)):
        sizes[k] = _longest_row(carried[k * a * a :], a) * _longest_row(ahead[channels[k] * b * b :], b)
    return Effective(d, a, b, near, far, carried, channels, ahead, sizes, room)


@leaf
def _longest_row(matrix: Floats, size: int) -> float:
    longest = 0.0
    for i in range(size):
        longest = max(longest, dot(matrix[i * size :], matrix[i * size :], size))
    return float(np.sqrt(longest))


@leaf
def dot(x: Floats, y: Floats, size: int) -> float:
    total = 0.0
    for j in range(size):
        total += x[j] * y[j]
    return total


@kernel
def carried_through(behind: Floats, carry: Floats) -> tuple[Floats, Ints]:
    """The environment in the channels ahead, for those of them that have begun before this site."""
    count, size = carry.shape[1], behind.shape[1] ** 2
    channels, used = np.empty(count, dtype=np.int64), 0
    for channel in range(count):
        total = 0.0
        for row in range(len(carry)):
            total += abs(carry[row, channel])
        channels[used] = channel
        used += total > 0
    mixing, carried = np.empty(used * len(carry)), np.empty(used * size)
    for k in range(used):
        for row in range(len(carry)):
            mixing[k * len(carry) + row] = carry[row, channels[k]]
    multiply(mixing, len(carry), 1, behind.reshape(-1), carried, used, len(carry), size, False)
    return carried, channels[:used]


@kernel
def with_site(environment: Floats, matrices: Floats, own: Floats, share: float) -> Floats:
    """The terms within one side and the site, with this `share` of its own: `[(state, ket), (state, bra)]`."""
    d, a = len(own), environment.shape[1]
    blocks, out = np.empty(d * d * a * a), np.empty(d * d * a * a)
    multiply(matrices.reshape(-1), 1, d * d, environment.reshape(-1), blocks, d * d, len(matrices), a * a, False)
    for s in range(d):
        for t in range(d):
            for i in range(a):
                source, target = blocks[((s * d + t) * a + i) * a :], out[((t * a + i) * d + s) * a :]
                for j in range(a):
                    target[j] = source[j]
                target[i] += share * own[s, t]
    return out


@leaf
def apply(operator: Effective, x: Floats, y: Floats, spare: Floats) -> None:
    """y = H x, without the channels. `spare` has room for two tensors."""
    d, a, b, near, far = operator[:5]
    size, first, second = a * b, spare, spare[d * a * b :]
    multiply_in(operator.room, near, 1, d * a, x, y, d * a, d * a, b)
    for s in range(d):
        for i in range(a):
            source, target = x[s * size + i * b :], second[(i * d + s) * b :]
            for j in range(b):
                target[j] = source[j]
    multiply_in(operator.room, second, d * b, 1, far, first, a, d * b, d * b)
    for s in range(d):
        for i in range(a):
            add(first[(i * d + s) * b :], 1.0, y[s * size + i * b :], b)


@leaf
def add_channels(operator: Effective, x: Floats, y: Floats, negligible: float, spare: Floats) -> None:
    """Adds their part of H x to y. `spare` has room for a + b + a·b numbers, and for (a + d·b)·a in each channel.

    Most channels are weak, and the indices of x come in falling order of weight. So each channel takes only the corner
    of x beyond which it would add less than `negligible`.
    """
    d, a, b, _, _, carried, channels, ahead, sizes, singles = operator
    rows, columns, product, room = spare, spare[a:], spare[a + b :], len(channels) * a
    packed, halves, depth = product[a * b :], product[a * b + room * a :], 0
    _tails(x, d, a, b, rows, columns)
    for k in range(len(channels)):
        least, height, width = (negligible / sizes[k]) ** 2 if sizes[k] > 0 else np.inf, 0, 0
        while height < a and rows[height] > least:
            height += 1
        while width < b and columns[width] > least:
            width += 1
        for s in range(d if height and width else 0):
            half = halves[(s * room + depth) * b :]
            multiply_in(singles, x[s * a * b :], b, 1, ahead[channels[k] * b * b :], half, height, width, b)
        source, target = carried[k * a * a :], packed[depth * a :]
        for j in range(height * a if width else 0):
            target[j] = source[j]
        depth += height if width else 0
    for s in range(d if depth else 0):
        multiply_in(singles, packed, 1, a, halves[s * room * b :], product, a, depth, b)
        add(product, 1.0, y[s * a * b :], a * b)


@leaf
def _tails(x: Floats, d: int, a: int, b: int, rows: Floats, columns: Floats) -> None:
    """The squared length of x from each row on, and from each column on."""
    for i in range(a):
        rows[i] = 0.0
    for j in range(b):
        columns[j] = 0.0
    for s in range(d):
        for i in range(a):
            row = x[(s * a + i) * b :]
            rows[i] += dot(row, row, b)
            for j in range(b):
                columns[j] += row[j] * row[j]
    for i in range(a - 1, 0, -1):
        rows[i - 1] += rows[i]
    for j in range(b - 1, 0, -1):
        columns[j - 1] += columns[j]


@leaf
def add(source: Floats, factor: float, target: Floats, size: int) -> None:
    for j in range(size):
        target[j] += factor * source[j]


@kernel
def centred_bases(tensor: Floats, contrasts: Floats) -> Floats:
    """As `truncation.centred_basis`, from the moments in the tensor's corner."""
    d, bases = len(tensor), contrasts.copy()
    for s in range(1, d):
        bases[1, s, 0] = tensor[s, 0, 0]
        for t in range(1, d):
            bases[0, s, 0] -= contrasts[0, s, t] * tensor[t, 0, 0]
    return bases


@kernel
def dual(ket: Floats, contrasts: Floats) -> Floats:
    """The flat bra of a ket `[c | U]` in the centred basis: `[e0 | U − e0 (cᵀU)]`, over U's squared lengths."""
    d, a, m = ket.shape
    forward, rows = centred_bases(ket, contrasts)[0].reshape(-1), d * a
    centred, bra, squares, overlaps = np.empty(rows * m), np.empty(rows * m), np.zeros(m), np.zeros(m)
    multiply(forward, d, 1, ket.reshape(-1), centred, d, d, a * m, False)
    for i in range(1, rows):
        row, marginal = centred[i * m :], centred[i * m]
        for k in range(m):
            squares[k] += row[k] * row[k]
            overlaps[k] += marginal * row[k]
    for k in range(m):
        centred[k], squares[k] = -overlaps[k], 1 / squares[k] if k and squares[k] > 0 else 0.0
    for i in range(rows):
        row = centred[i * m :]
        for k in range(m):
            row[k] *= squares[k]
    centred[0] = 1.0
    multiply(forward, 1, d, centred, bra, d, d, a * m, False)
    return bra


@kernel
def extended(
    ket: Floats, contrasts: Floats, near: Floats, carried: Floats, channels: Ints, beginning: Floats, room: Singles
) -> Floats:
    """The environment one site further on."""
    d, a, m = ket.shape
    flat, bra, count = ket.reshape(-1), dual(ket, contrasts), len(beginning) - 1
    environment, blocks = np.empty((count + 1, m, m)), np.empty(d * d * m * m)
    out, half = environment.reshape(-1), np.empty(d * a * m)
    for s in range(d):
        for t in range(d):
            multiply_in(room, flat[t * a * m :], 1, m, bra[s * a * m :], blocks[(s * d + t) * m * m :], m, a, m)
    multiply(beginning.reshape(-1), d * d, 1, blocks, out, count, d * d, m * m, False)
    for k in range(len(channels)):
        for s in range(d):
            multiply_in(room, carried[k * a * a :], a, 1, bra[s * a * m :], half[s * a * m :], a, a, m)
        multiply_in(room, flat, 1, m, half, blocks, m, d * a, m)
        add(blocks, 1.0, out[channels[k] * m * m :], m * m)
    multiply_in(room, near, d * a, 1, bra, half, d * a, d * a, m)
    multiply_in(room, flat, 1, m, half, out[count * m * m :], m, d * a, m)
    return environment
