"""The entrywise product of two MPSs, whose own tensors would be too large to form.

    first    ──[ ]──[ ]──[ ]──
                │    │    │        the same compartment in both layers
    second   ──[ ]──[ ]──[ ]──

It is a distribution times a likelihood, so everything here is divided by the product's sum.
"""

from dataclasses import dataclass, replace

import numpy as np

from mpsepi.errors import named
from mpsepi.machine import Floats, Ints, require_memory
from mpsepi.state.mps.algebra import MPS, bonds_of
from mpsepi.state.mps.kernels.sweep import robust_svd
from mpsepi.state.mps.truncation import Truncation, centred_basis, metric_for_counts, moment_basis
from mpsepi.system.deadline import check_deadline

_Layers = list[tuple[Floats, Floats]]  # For each site, both tensors as `[compartment, left, right]`.
_NO_ANCHORS = np.zeros(0, dtype=np.int64)
_SPARE_DIRECTIONS = 8


@dataclass(frozen=True)
class Overlap:
    """`marginals` and `pairs` are as `read_probabilities` gives them, and mean nothing if `sign` is 0."""

    marginals: Floats
    pairs: Floats
    sign: float
    log_size: float


@dataclass(frozen=True)
class Product:
    """`discarded` and `saturated` are as in a sweep's tally."""

    mps: list[Floats]
    discarded: float
    saturated: bool


def overlap(first: MPS, second: MPS, anchors: Ints = _NO_ANCHORS) -> Overlap:
    layers, n, d = _layers(first, second), len(first), first[0].shape[1]
    marginals, pairs = np.zeros((n, d)), np.zeros((n, len(anchors) * d, d))
    closed, right, log_size = [], np.ones((1, 1)), 0.0
    for a, b in reversed(layers):
        check_deadline()
        closed.append(a @ right @ b.transpose(0, 2, 1))
        right = closed[-1].sum(axis=0)
        if not 0 < (size := np.abs(right).max()) < np.inf:
            return Overlap(marginals, pairs, 0.0, -np.inf)
        right, log_size = right / size, log_size + np.log(size)
    lefts, mask = np.ones((1, 1, 1)), set(anchors.tolist())
    for site, (layer, slices) in enumerate(zip(layers, reversed(closed), strict=True)):
        check_deadline()
        table = lefts.reshape(len(lefts), -1) @ slices.reshape(d, -1).T
        if not (total := table[0].sum()):
            return Overlap(marginals, pairs, 0.0, -np.inf)
        marginals[site], pairs[site, : len(lefts) - 1] = table[0] / total, table[1:] / total
        carried = _carry(lefts / total, layer)
        lefts = np.concatenate([carried.sum(axis=1), carried[0, : d * (site in mask)]])
    return Overlap(marginals, pairs, float(right[0, 0]), float(log_size))


def multiplied(first: MPS, second: MPS, marginals: Floats, limit: Truncation) -> Product:
    """The product as one MPS, cut by the covariance rule, which keeps the `marginals` from `overlap` exactly.

    A limit without a metric gets the one for counts.
    Each cut sees the nodes ahead of it through the directions that the sweep before kept for them. The first of
    three sweeps knows only their sum, and chooses by size in the two MPSs' own gauge.
    """
    max_bond, cutoff, metric = limit.max_bond, limit.cutoff, limit.metric or metric_for_counts(marginals)
    widest = max(a * b for a, b in zip(bonds_of(first), bonds_of(second), strict=True))
    size = 8.0 * widest * min(widest, max_bond + _SPARE_DIRECTIONS) * (2 * len(first) + 8 * marginals.shape[1])
    require_memory(
        size, "Combining this state with the evidence", f"Raise {named('tol')}, or count in a smaller group."
    )
    layers, d = _layers(first, second), marginals.shape[1]
    bases = np.array([centred_basis(np.append(1, row[1:]), metric) for row in marginals])
    bases[:, 0], bases[:, 1] = bases[:, 0] @ moment_basis(d)[0], moment_basis(d)[1] @ bases[:, 1]
    mirrored = [(a.transpose(0, 2, 1), b.transpose(0, 2, 1)) for a, b in reversed(layers)]
    sums = [np.ones((1, 1, 1))]
    for layer in mirrored[:-1]:
        total = _carry(sums[-1], layer).sum(axis=1)
        sums.append(total / np.abs(total).max())
    _, views = _sweep(layers, bases, sums, max_bond + _SPARE_DIRECTIONS, None, metric.cap)
    _, views = _sweep(mirrored, bases[::-1], views, max_bond + _SPARE_DIRECTIONS, cutoff / 30, metric.cap)
    return _sweep(layers, bases, views, max_bond, cutoff, metric.cap)[0]


def multiplied_within(first: MPS, second: MPS, marginals: Floats, limit: Truncation) -> Product:
    """At whatever bond the cutoff needs, up to the limit's."""
    bond = min(16 + max(bonds_of(first)), limit.max_bond)
    while (
        product := multiplied(first, second, marginals, replace(limit, max_bond=bond))
    ).saturated and bond < limit.max_bond:
        bond = min(2 * bond, limit.max_bond)
    return product


def _layers(first: MPS, second: MPS) -> _Layers:
    return [(a.transpose(1, 0, 2).copy(), b.transpose(1, 0, 2).copy()) for a, b in zip(first, second, strict=True)]


def _carry(rows: Floats, layer: tuple[Floats, Floats]) -> Floats:
    """From `[k, first's bond, second's bond]` past one site, to `[k, compartment, first's, second's]`."""
    return layer[0].transpose(0, 2, 1) @ rows[:, None] @ layer[1]


def _sweep(
    layers: _Layers, bases: Floats, ahead: list[Floats], max_bond: int, cutoff: float | None, cap: float
) -> tuple[Product, list[Floats]]:
    """`ahead[k]` views the last k sites: row 0 is their sum, and the others are functions of them.

    Returns the MPS, and the same views of the first k sites. Without a cutoff, the MPS is of no use.
    """
    rows, views, mps, discarded, saturated = np.ones((1, 1, 1)), [], [], 0.0, False
    for layer, (into, back), view in zip(layers, bases, reversed(ahead), strict=True):
        check_deadline()
        views.append(rows)
        d, tests = len(into), view.reshape(len(view), -1)
        grown = (into @ _carry(rows, layer).reshape(len(rows), d, -1)).reshape(len(rows) * d, -1)
        grown /= grown[0] @ tests[0]
        column = grown @ tests[0]
        centred = grown[1:] - column[1:, None] * grown[0]
        covariance = centred if cutoff is None else centred @ tests[1:].T
        directions, values = robust_svd(covariance)[:2] if covariance.size else (centred[:, :0], np.zeros(0))
        wanted = min(int((values > (cutoff or 0.0)).sum()), grown.shape[1] - (cutoff is not None))
        kept = min(wanted, max_bond - 1)
        discarded, saturated = discarded + float((values[kept:] ** 2).sum()), saturated or kept < wanted
        excess = np.ones(kept) if cutoff is None else np.maximum(values[:kept] / cap, 1)
        tensor = np.zeros((len(grown), kept + 1))
        tensor[:, 0], tensor[1:, 1:] = column, directions[:, :kept] * excess
        mps.append(back @ tensor.reshape(len(rows), d, -1))
        rows = np.vstack([grown[:1], (directions[:, :kept] / excess).T @ centred]).reshape(-1, *view.shape[1:])
    return Product(mps, discarded, saturated), views
