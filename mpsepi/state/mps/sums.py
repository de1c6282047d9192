"""Sums over an MPS whose entries add up to 1: joint tables, covariances, counts, and operators."""

from collections.abc import Iterator, Sequence

import numpy as np

from mpsepi.errors import DivergenceError
from mpsepi.machine import Floats, Ints
from mpsepi.state.mps.algebra import MPS, packed_sums, partial_sums
from mpsepi.state.mps.packed import PackedMPS
from mpsepi.system.deadline import check_deadline

_NEGLIGIBLE = 1e-250  # Dropping such counts keeps the work near N^1.5, and subnormal numbers away.
_SITES_A_TRIM = 8


def joint_table(mps: MPS, sites: Ints) -> Floats:
    """The distribution of these distinct sites, an axis each in the order given."""
    lefts, rights = partial_sums(mps)
    rows, wanted = lefts[sites.min()][None], set(sites.tolist())
    for site in range(sites.min(), sites.max() + 1):
        tensor = mps[site] if site in wanted else mps[site].sum(axis=1)
        rows = np.tensordot(rows, tensor, 1).reshape(-1, tensor.shape[-1])
    table = (rows @ rights[sites.max() + 1]).reshape((mps[0].shape[1],) * len(sites))
    return table.transpose(sites.argsort().argsort().tolist())


def covariances(
    mps: MPS, first: Floats, second: Floats, until: Ints, ends: Ints | None = None
) -> Iterator[tuple[int, Ints, Floats]]:
    """For each site j in reach, the earlier i with `until[i]` ≥ j, ascending, and Cov(first[x_i], second[x_j]).

    Given the only sites j that matter, as `ends`, it passes over independent nodes.
    """
    packed, sites = PackedMPS.of(mps), np.arange(len(mps))
    idle = packed.alone & (until <= sites) & ~np.isin(sites, sites if ends is None else ends)
    idle[idle] = packed.rows(sites[idle]).sum(axis=1) == 1
    begin, (places, lefts, rights) = int(np.argmax(until > sites)), packed_sums(packed)
    starts, rows = np.zeros(0, dtype=np.int64), np.zeros((0, packed.bonds[begin]))
    for site in sites[~idle & (begin <= sites) & (sites <= until.max())].tolist():
        check_deadline()
        (here, there, beyond), tensor = places[site : site + 3], packed[site]
        left, right = lefts[here:there], rights[there:beyond]
        closed = tensor @ right
        chances = left @ closed
        yield site, starts, rows @ (closed @ (second - second @ chances))
        alive = until[starts] > site
        starts, rows = starts[alive], rows[alive] @ tensor.sum(axis=1)
        if until[site] > site:
            starts, rows = np.append(starts, site), np.vstack([rows, left @ ((first - first @ chances) @ tensor)])


def count_chances(mps: MPS, sites: Ints, mask: Floats, negligible: float = _NEGLIGIBLE) -> Floats:
    """The chance that 0, 1, … of `sites` are in a marked compartment, or 0 if it is `negligible` beside the peak."""
    packed, members = PackedMPS.of(mps), np.isin(np.arange(len(mps)), sites)
    certain = packed.alone
    table = packed.rows(np.flatnonzero(certain))
    certain[certain] = sure = (table.sum(axis=1) == 1) & (np.count_nonzero(table, axis=1) == 1)
    rows, least = np.ones((1, 1)), round(table[sure] @ mask @ members[certain])  # Those only shift the count.
    untrimmed = 0
    for site in np.flatnonzero(~certain).tolist():
        check_deadline()
        tensor = packed[site]
        if not members[site]:
            rows = rows @ tensor.sum(axis=1)
            continue
        grown = np.zeros((len(rows) + 1, tensor.shape[2]))
        grown[:-1] = rows @ ((1 - mask) @ tensor)
        grown[1:] += rows @ (mask @ tensor)
        rows, untrimmed = grown, untrimmed + 1
        if untrimmed == _SITES_A_TRIM:
            (rows, least), untrimmed = _trimmed(rows, least, negligible), 0
    rows, least = _trimmed(rows, least, negligible)
    return np.pad(rows[:, 0], (least, len(sites) + 1 - least - len(rows)))


def _trimmed(rows: Floats, least: int, negligible: float) -> tuple[Floats, int]:
    """Without the negligible counts at either end, and with the least count that is left."""
    sizes = np.abs(rows).max(axis=1)
    if not np.isfinite(sizes).all():
        raise DivergenceError(
            "The count's chances overflow, as the state is far from any distribution. Raise its bond."
        )
    first, last = np.flatnonzero(sizes >= negligible * sizes.max())[[0, -1]]
    return rows[first : last + 1], least + first


def stretch_sums(mps: MPS, sites: Ints, mask: Floats, longest: int) -> Floats:
    """For each length from 1, the expected number of stretches of the sequence `sites` that are all marked."""
    (lefts, rights), totals = partial_sums(mps), np.zeros(longest)
    if abs(np.diff(sites).sum()) == np.ptp(sites) == len(sites) - 1 == abs(np.diff(sites)).sum():
        rows = np.zeros((0, len(lefts[sites.min()])))  # One sweep serves all, as the sequence follows the MPS.
        for site in range(sites.min(), sites.max() + 1):
            rows = np.vstack([lefts[site], rows[: longest - 1]]) @ (mask @ mps[site])
            totals[: len(rows)] += rows @ rights[site + 1]
        return totals
    for first in range(len(sites)):
        check_deadline()
        window = sites[first : first + longest]
        rows = np.tile(lefts[window.min()], (len(window), 1))
        from_row = dict(zip(window.tolist(), range(len(window)), strict=True))
        for site in range(window.min(), window.max() + 1):
            split = from_row.get(site, len(window))
            rows = np.vstack([rows[:split] @ mps[site].sum(axis=1), rows[split:] @ (mask @ mps[site])])
        totals[: len(window)] += rows @ rights[window.max() + 1]
    return totals


def sandwich(bra: MPS, mpo: Sequence[Floats], ket: MPS) -> tuple[Floats, float]:
    """Σ bra(x) · (W ket)(x), split by each site's compartment: a table `[site, s]`, and the logarithm of its scale."""

    def carried(side: Floats, a: Floats, w: Floats, b: Floats) -> Floats:
        """From `[bra, mpo, ket]` past a site, to `[compartment, bra, mpo, ket]`."""
        joined = np.tensordot(np.tensordot(side, b, 1), w, ((1, 2), (0, 3)))  # [bra, ket, mpo, compartment]
        return np.array([np.tensordot(a[:, s], joined[..., s], (0, 0)).swapaxes(1, 2) for s in range(a.shape[1])])

    rights, logs = [np.ones((1, 1, 1))], [0.0]
    for a, w, b in zip(reversed(bra), reversed(mpo), reversed(ket), strict=True):
        check_deadline()
        side = carried(rights[-1], a.T, w.swapaxes(0, 1), b.T).sum(axis=0)
        rights.append(side / (size := np.abs(side).max() or 1.0))
        logs.append(logs[-1] + np.log(size))
    left, log_left, scale, rows = np.ones((1, 1, 1)), 0.0, logs[-2], []
    for a, w, b, right, log_right in zip(bra, mpo, ket, rights[-2::-1], logs[-2::-1], strict=True):
        check_deadline()
        parts = carried(left, a, w, b)
        rows.append(np.tensordot(parts, right, 3) * np.exp(log_left + log_right - scale))
        left = parts.sum(axis=0)
        left, log_left = left / (size := np.abs(left).max() or 1.0), log_left + np.log(size)
    return np.array(rows), float(scale)
