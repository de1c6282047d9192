"""The compiled sweep: a circuit of `circuit.py` in one call, over preallocated arrays.

Tensor t has the shape `shapes[t]`, and lies in the store from `places[t, START]` on, where it has `places[t, ROOM]`.
One that outgrows that moves to the end of what is in use, which is `places[-1, START]`.
"""

from typing import NamedTuple

import numpy as np

from mpsepi.generator.trotter.circuit import GATE, RIGHTWARD, SWAP, SWAP_AFTER
from mpsepi.machine import Floats, Ints, leaf
from mpsepi.state.mps.kernels import split, sweep, tiles
from mpsepi.state.mps.kernels.split import DISCARDED, LOG_SCALE, SQUARE, VECTORS
from mpsepi.state.mps.kernels.sweep import CANCELLED
from mpsepi.state.mps.kernels.tiles import multiply
from mpsepi.state.tree.circuit import CROSS, FIRST, KIND, PAIR, SECOND, SHIFT
from mpsepi.state.tree.kernels import factor
from mpsepi.state.tree.layout import LEFT, RIGHT, UP

CALLS = (split, sweep, tiles, factor)
START, ROOM = range(2)
ALL, FAINT = range(2)
DIVERGED = -1
_SMALL_SHARE = 1e-3


class Held(NamedTuple):
    """The tensors. `dropped` adds by node the lengths that a `WorkingMPS` does: ALL, and those that are FAINT."""

    store: Floats
    places: Ints
    shapes: Ints
    tally: Floats
    dropped: Floats


class Rule(NamedTuple):
    """The arguments of the MPS's sweep. `metric` holds the contrasts and their inverse."""

    metric: Floats
    max_bond: int
    cutoff: float
    least_cutoff: float
    cap: float
    margin: float


class Scratch(NamedTuple):
    """`starts`, `bonds`, `row` and `dropped` make two tensors an MPS. `needed` are the sizes of store and work."""

    work: Floats
    bases: Floats
    starts: Ints
    bonds: Ints
    row: Ints
    dropped: Floats
    needed: Ints

    @classmethod
    def of(cls, d: int, size: int) -> "Scratch":
        starts, bonds, needed = np.zeros((3, 3), dtype=np.int64)
        work, row = np.empty((VECTORS + 1, size)), np.zeros((1, 4), dtype=np.int32)
        return cls(work, np.empty((4, d, d)), starts, bonds, row, np.zeros(1), needed)


@leaf
def tree_sweep(held: Held, circuit: Ints, gates: Floats, kinds: Ints, rule: Rule, scratch: Scratch, most: float) -> int:
    """The number of rows done, or DIVERGED. A row's gate g is `gates[kinds[g]]`.

    It stops early after about `most` multiplications, or where it has `needed` more room than there is.
    """
    for k in range(len(circuit)):
        row = circuit[k]
        kind, first, second, one, two = row[KIND], row[FIRST], row[SECOND], row[3], row[4]
        if kind == CROSS and _size(held.shapes[second]) == held.shapes[first, UP] == held.shapes[first, RIGHT] == 1:
            continue
        short, long = _sides(held.shapes[first], held.shapes[second], kind, one, two)
        largest = max(short * max(short, long), _size(held.shapes[first]), _size(held.shapes[second]))
        scratch.needed[0] = held.places[-1, START] + 4 * largest
        scratch.needed[1] = 2 * largest + 4 * (short + long) + long * long * (kind == PAIR) + len(rule.metric[0]) ** 4
        if most < 0 or scratch.needed[0] > len(held.store) or scratch.needed[1] > scratch.work.shape[1]:
            return k
        if kind == PAIR:
            scratch.row[0, GATE], scratch.row[0, SWAP], scratch.row[0, RIGHTWARD] = kinds[one], SWAP_AFTER * two, row[5]
            sound = _update_pair(held, first, second, gates, rule, scratch)
        elif kind == CROSS:
            sound = _cross(held, first, second, one, two, rule, scratch)
        elif kind == SHIFT:
            sound = _shift(held, first, second, one, two, rule, scratch)
        else:
            sound = _weigh(held, first, gates[kinds[one]], scratch.work[SQUARE])
        if not (sound and np.isfinite(held.tally[DISCARDED])):
            return DIVERGED
        most -= 4.0 * short * short * long + 10_000
    return len(circuit)


@leaf
def _size(shape: Ints) -> int:
    return shape[0] * shape[1] * shape[2]


@leaf
def _sides(first: Ints, second: Ints, kind: int, one: int, two: int) -> tuple[int, int]:
    """The rows and columns of an update's matrix."""
    if kind == PAIR:
        return first[UP] * first[LEFT], second[LEFT] * second[RIGHT]
    if kind == CROSS:
        return second[two] * first[LEFT], first[UP if one == UP else RIGHT] * second[3 - one - two]
    return (first[one], _size(first) // first[one]) if kind == SHIFT else (1, 1)


@leaf
def _make_room(held: Held, tensor: int, size: int) -> None:
    places = held.places
    if size > places[tensor, ROOM]:
        old, new = held.store[held.places[tensor, START] :], held.store[held.places[-1, START] :]
        for j in range(_size(held.shapes[tensor])):
            new[j] = old[j]
        places[tensor, START], places[tensor, ROOM] = places[-1, START], size + size // 4
        places[-1, START] += places[tensor, ROOM]


@leaf
def _update_pair(held: Held, upper: int, lower: int, gates: Floats, rule: Rule, scratch: Scratch) -> bool:
    """As two sites of an MPS, by the scratch's row."""
    shapes, places, starts, bonds, d = held.shapes, held.places, scratch.starts, scratch.bonds, held.shapes[upper, LEFT]
    bonds[0], bonds[1], bonds[2] = shapes[upper, UP], shapes[upper, RIGHT], shapes[lower, RIGHT]
    most = min(rule.max_bond, d * bonds[0], d * bonds[2])
    _make_room(held, upper, bonds[0] * d * most)
    _make_room(held, lower, most * d * bonds[2])
    starts[0], starts[1], scratch.dropped[0] = places[upper, START], places[lower, START], 0.0
    sound = sweep.covariance_sweep(
        held.store,
        starts,
        bonds,
        0,
        scratch.row,
        gates,
        rule.metric,
        rule.max_bond,
        rule.cutoff,
        rule.least_cutoff,
        rule.cap,
        rule.margin,
        scratch.work,
        scratch.bases,
        held.tally,
        scratch.dropped,
    )
    if scratch.dropped[0]:
        kept = _pair_covariance(held.store[starts[0] :], held.store[starts[1] :], d, bonds[1], bonds[2])
        _count(held.dropped, upper, lower, scratch.dropped[0], kept * rule.metric[0, 1, 1] ** 2)
    if scratch.row[0, SWAP]:
        for column in range(2):
            places[upper, column], places[lower, column] = places[lower, column], places[upper, column]
        upper, lower = lower, upper
    shapes[upper, UP], shapes[upper, RIGHT] = bonds[0], bonds[1]
    shapes[lower, UP], shapes[lower, RIGHT] = bonds[1], bonds[2]
    return sound


@leaf
def _pair_covariance(upper: Floats, lower: Floats, d: int, bond: int, right: int) -> float:
    """The largest entry of two neighbours' covariance, if one of them is the centre."""
    largest = 0.0
    for s in range(1, d):
        for t in range(1, d):
            total = 0.0
            for k in range(1, bond):
                total += upper[s * bond + k] * lower[(k * d + t) * right]
            largest = max(largest, abs(total))
    return largest


@leaf
def _count(dropped: Floats, first: int, second: int, length: float, kept: float) -> None:
    """What is dropped is faint unless it is a small share of the covariance that the update's node has `kept`."""
    for node in (first, second):
        dropped[ALL, node] += length / 2
        dropped[FAINT, node] += length / 2 * min(1.0, length / (_SMALL_SHARE * kept))


@leaf
def _cross(held: Held, node: int, junction: int, enters: int, leaves: int, rule: Rule, scratch: Scratch) -> bool:
    """node[far, s, inner] · junction[inner, side, ahead]   →   junction[far, side, bond] · node[bond, s, ahead]"""
    work, shape, aside = scratch.work, held.shapes[junction], 3 - enters - leaves
    outer, d = UP if enters == UP else RIGHT, held.shapes[node, LEFT]
    far, inner, side, ahead = held.shapes[node, outer], shape[enters], shape[aside], shape[leaves]
    rows, columns, own, turned = ahead * d, far * side, work[split.BEHIND], work[split.CENTRE]
    _centre(held, node, rule.metric, scratch.bases, work[SQUARE])
    _read(held, node, LEFT, outer, own)
    _read(held, junction, leaves, enters, turned)
    matrix = work[factor.row_for(rows, columns)]
    for z in range(ahead):
        multiply(own, inner, 1, turned[z * inner * side :], matrix[z * d * columns :], d * far, inner, side, False)
    bond, rest, centre, behind = factor.factor(work, rows, columns, rule.max_bond, rule.cutoff, rule.cap, held.tally)
    if 0 < rest <= rule.least_cutoff**2:
        kept = 0.0
        for k in range(1, bond):
            for s in range(1, d):
                kept = max(kept, abs(work[centre, k * rows + s]))
        _count(held.dropped, node, node, np.sqrt(rest), kept)
    _write(held, junction, leaves, enters, bond, far, side, work[behind])
    _write(held, node, RIGHT if leaves == UP else UP, UP if leaves == UP else RIGHT, bond, ahead, d, work[centre])
    _apply(held, node, scratch.bases[1], work[SQUARE])
    return True


@leaf
def _shift(held: Held, tensor: int, other: int, leg: int, its_leg: int, rule: Rule, scratch: Scratch) -> bool:
    work, is_node, next_leg, its_next = scratch.work, tensor < held.dropped.shape[1], (leg + 1) % 3, (its_leg + 1) % 3
    rows, first, second = held.shapes[tensor, leg], held.shapes[tensor, next_leg], held.shapes[tensor, (leg + 2) % 3]
    if rows == 1:
        return True
    if is_node:
        _centre(held, tensor, rule.metric, scratch.bases, work[SQUARE])
    _read(held, tensor, leg, next_leg, work[factor.row_for(rows, first * second)])
    bond, _, centre, behind = factor.factor(
        work, rows, first * second, rule.max_bond, rule.cutoff, rule.cap, held.tally
    )
    _write(held, tensor, leg, next_leg, bond, first, second, work[behind])
    if is_node:
        _apply(held, tensor, scratch.bases[1], work[SQUARE])
    first, second = held.shapes[other, its_next], held.shapes[other, (its_leg + 2) % 3]
    _read(held, other, its_leg, its_next, work[SQUARE])
    multiply(work[centre], rows, 1, work[SQUARE], work[behind], bond, rows, first * second, False)
    _write(held, other, its_leg, its_next, bond, first, second, work[behind])
    return True


@leaf
def _weigh(held: Held, node: int, matrix: Floats, spare: Floats) -> bool:
    """False if nothing is left. The tally keeps the total."""
    tensor, size = held.store[held.places[node, START] :], 0.0
    for s in range(len(matrix)):
        size += abs(matrix[0, s] * tensor[s * held.shapes[node, RIGHT]])
    _apply(held, node, matrix, spare)
    total = tensor[0]
    if not total > CANCELLED * size + 1e-290:
        return False
    held.tally[LOG_SCALE] += np.log(total)
    for j in range(_size(held.shapes[node])):
        tensor[j] /= total
    return True


@leaf
def _centre(held: Held, node: int, metric: Floats, bases: Floats, spare: Floats) -> None:
    """Bring the centre's node into its centred basis, `bases[0]`. The way back is `bases[1]`."""
    tensor, right, d = held.store[held.places[node, START] :], held.shapes[node, RIGHT], held.shapes[node, LEFT]
    for s in range(d):
        shift = 0.0
        for u in range(d):
            bases[0, s, u], bases[1, s, u] = metric[0, s, u], metric[1, s, u]
            shift += metric[0, s, u] * tensor[u * right]
        if s:
            bases[0, s, 0], bases[1, s, 0] = -shift, tensor[s * right]
    _apply(held, node, bases[0], spare)


@leaf
def _apply(held: Held, node: int, matrix: Floats, spare: Floats) -> None:
    """In place, on its compartment."""
    d, right = held.shapes[node, LEFT], held.shapes[node, RIGHT]
    for a in range(held.shapes[node, UP]):
        block = held.store[held.places[node, START] + a * d * right :]
        for s in range(d):
            tiles.combine_rows(matrix[s], 0, 1, block, spare, s * right, d, right)
        for j in range(d * right):
            block[j] = spare[j]


@leaf
def _stride(shape: Ints, leg: int) -> int:
    return 1 if leg == RIGHT else shape[RIGHT] if leg == LEFT else shape[LEFT] * shape[RIGHT]


@leaf
def _read(held: Held, tensor: int, first: int, second: int, out: Floats) -> None:
    """A copy with these two legs in front."""
    shape, source, third, place = held.shapes[tensor], held.store[held.places[tensor, START] :], 3 - first - second, 0
    outer, middle, step, count = _stride(shape, first), _stride(shape, second), _stride(shape, third), shape[third]
    for i in range(shape[first]):
        for j in range(shape[second]):
            start = i * outer + j * middle
            for k in range(count):
                out[np.uint64(place + k)] = source[np.uint64(start + k * step)]
            place += count


@leaf
def _write(held: Held, tensor: int, first: int, second: int, a: int, b: int, count: int, source: Floats) -> None:
    """From `source[a, b, count]`, which has these two legs in front."""
    _make_room(held, tensor, a * b * count)
    shape, out, third, place = held.shapes[tensor], held.store[held.places[tensor, START] :], 3 - first - second, 0
    shape[first], shape[second], shape[third] = a, b, count
    outer, middle, step = _stride(shape, first), _stride(shape, second), _stride(shape, third)
    for i in range(a):
        for j in range(b):
            start = i * outer + j * middle
            for k in range(count):
                out[np.uint64(start + k * step)] = source[np.uint64(place + k)]
            place += count
