"""Compiled passes over tensors that lie end to end in `store`, each in a time proportional to its size.

Vectors on the bonds lie end to end too, and that of bond k begins at `places[k]`.
"""

from mpsepi.machine import Floats, Ints, leaf


@leaf
def map_sites(store: Floats, bonds: Ints, matrices: Floats, out: Floats) -> None:
    """Add to `out` each tensor times its site's matrix `[after, before]`, or times the only one."""
    count, new, d = matrices.shape
    source = target = 0
    for site in range(len(bonds) - 1):
        right, number = bonds[site + 1], site % count
        for _ in range(bonds[site]):
            for s in range(new):
                for u in range(d):
                    for b in range(right):
                        out[target + s * right + b] += matrices[number, s, u] * store[source + u * right + b]
            source, target = source + d * right, target + new * right


@leaf
def add_block(store: Floats, bonds: Ints, d: int, corners: Ints, out: Floats, out_bonds: Ints, first: float) -> None:
    """Add each tensor to a larger one, from the index `corners[k]` of bond k on. The first is scaled by `first`."""
    source = start = 0
    for site in range(len(bonds) - 1):
        right, wide, factor = bonds[site + 1], out_bonds[site + 1], 1.0 if site else first
        for row in range(bonds[site] * d):
            target = start + (corners[site] * d + row) * wide + corners[site + 1]
            for b in range(right):
                out[target + b] += factor * store[source + b]
            source += right
        start += out_bonds[site] * d * wide


@leaf
def sum_outward(store: Floats, starts: Ints, bonds: Ints, d: int, places: Ints, lefts: Floats, rights: Floats) -> None:
    """Fill the zeroed sums over all sites to the left of each bond, and to its right."""
    n = len(bonds) - 1
    lefts[0] = rights[places[n]] = 1.0
    for site in range(n):
        for a in range(bonds[site]):
            for b in range(bonds[site + 1]):
                summed = _summed(store, starts[site] + a * d * bonds[site + 1] + b, d, bonds[site + 1])
                lefts[places[site + 1] + b] += lefts[places[site] + a] * summed
    for site in range(n - 1, -1, -1):
        for a in range(bonds[site]):
            for b in range(bonds[site + 1]):
                summed = _summed(store, starts[site] + a * d * bonds[site + 1] + b, d, bonds[site + 1])
                rights[places[site] + a] += summed * rights[places[site + 1] + b]


@leaf
def _summed(store: Floats, first: int, count: int, stride: int) -> float:
    total = 0.0
    for k in range(count):
        total += store[first + k * stride]
    return total


@leaf
def close_sites(store: Floats, bonds: Ints, places: Ints, lefts: Floats, rights: Floats, table: Floats) -> None:
    """Add to `table[site, compartment]` each tensor between its two sums."""
    source = 0
    for site in range(len(table)):
        right = bonds[site + 1]
        for a in range(bonds[site]):
            for s in range(table.shape[1]):
                table[site, s] += lefts[places[site] + a] * _dot(store, source, rights, places[site + 1], right)
                source += right


@leaf
def _dot(x: Floats, first: int, y: Floats, other: int, size: int) -> float:
    total = 0.0
    for k in range(size):
        total += x[first + k] * y[other + k]
    return total


@leaf
def split_off_marginals(
    store: Floats, bonds: Ints, d: int, places: Ints, lefts: Floats, rights: Floats, out: Floats
) -> None:
    """Fill the zeroed tensors of `with_marginal_channel`, in which each bond above 1 has one more index."""
    source = target = 0
    for site in range(len(bonds) - 1):
        left, right, here, there = bonds[site], bonds[site + 1], places[site], places[site + 1]
        wide, total = right + (right > 1), _dot(lefts, there, rights, there, right)
        body = target + (left > 1) * d * wide
        for row in range(left * d):
            out[body + row * wide] = closed = _dot(store, source + row * right, rights, there, right)
            for b in range(wide - 1):
                out[body + row * wide + 1 + b] = store[source + row * right + b] - closed * lefts[there + b] / total
        _enter(out, target, left, d * wide, lefts, rights, here)
        source, target = source + left * d * right, body + left * d * wide


@leaf
def _enter(out: Floats, first: int, left: int, width: int, lefts: Floats, rights: Floats, place: int) -> None:
    """Row 0 becomes the mean of the `left` rows below it, which then lose their share of it. A lone row is scaled."""
    total = _dot(lefts, place, rights, place, left)
    for column in range(first, first + width):
        if left == 1:
            out[column] *= lefts[place] / total
            continue
        for a in range(left):
            out[column] += lefts[place + a] / total * out[column + (1 + a) * width]
        for a in range(left):
            out[column + (1 + a) * width] -= rights[place + a] * out[column]


@leaf
def clear_channel(store: Floats, starts: Ints, bonds: Ints, d: int) -> None:
    """In the moment basis: set each tensor's first row and column to what the marginal channel means, less rounding."""
    for site in range(len(bonds) - 1):
        for b in range(bonds[site + 1]):
            store[starts[site] + b] = 0.0
        for a in range(bonds[site]):
            store[starts[site] + a * d * bonds[site + 1]] = a == 0
