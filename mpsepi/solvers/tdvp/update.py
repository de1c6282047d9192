"""One site of a sweep: evolve the centre, split it, evolve the bond matrix backward, and move on. Compiled.

    ──[ centre ]──[ next ]──   →   ──[ ket ]──( bond )──[ next ]──   →   ──[ ket ]──[ centre ]──
          │          │                  │                  │                  │          │

One-site TDVP cannot grow a bond, and never sees a far edge whose two ends are both missing from it. So the split is by
subspace expansion: it ranks the centre's own directions together with those that the channels ahead lead to.
"""

from typing import NamedTuple

import numpy as np

from mpsepi.machine import Floats, Ints, kernel
from mpsepi.solvers.tdvp import environments, krylov
from mpsepi.solvers.tdvp.environments import (
    Effective,
    add,
    carried_through,
    centred_bases,
    effective,
    extended,
    with_site,
)
from mpsepi.solvers.tdvp.krylov import exponentiate
from mpsepi.state.mps.kernels import single, split, tiles
from mpsepi.state.mps.kernels.single import Singles
from mpsepi.state.mps.kernels.split import BEHIND, CENTRE, LOG_SCALE, MATRIX, SATURATED, VECTORS
from mpsepi.state.mps.kernels.sweep import CANCELLED
from mpsepi.state.mps.kernels.tiles import multiply, transpose

CALLS = (environments, krylov, single, split, tiles)
# What the expansion counts for. Most of it is in the bond already, so in a full one it must not crowd out the rest.
_WITH_ROOM, _WHEN_FULL = 1.0, 0.01
_FEWEST_COLUMNS = 3


class Settings(NamedTuple):
    """A sweep evolves by `time`, and expands for what happens within `horizon`. `tolerance` is Arnoldi's."""

    time: float
    horizon: float
    tolerance: float
    max_bond: int
    cutoff: float
    cap: float
    margin: float


@kernel
def next_environment(
    ket: Floats,
    behind: Floats,
    own: Floats,
    ending: Floats,
    carry: Floats,
    beginning: Floats,
    contrasts: Floats,
    room: Singles,
) -> Floats:
    carried, channels = carried_through(behind, carry)
    return extended(ket, contrasts, with_site(behind, ending, own, 1.0), carried, channels, beginning, room)


@kernel
def update(
    centre: Floats,
    following: Floats,
    behind: Floats,
    ahead: Floats,
    own: Floats,
    ending: Floats,
    carry: Floats,
    beginning: Floats,
    strengths: Floats,
    contrasts: Floats,
    room: Singles,
    settings: Settings,
    tally: Floats,
) -> tuple[Floats, Floats, Floats, float]:
    """The ket, its environment, the next centre and the squared length of what was left out, NaN on divergence.

    `centre` is changed. At the end of the MPS `following` is empty, and `centre` is all that counts.
    """
    d, a, b = centre.shape
    flat, (carried, channels) = centre.reshape(-1), carried_through(behind, carry)
    near, far = with_site(behind, ending, own, 1.0), with_site(ahead, beginning, own, 0.0)
    on_site = effective(d, a, b, near, far, carried, channels, ahead.reshape(-1), room)
    sound = _evolve(on_site, flat, settings.time, settings, tally)
    if not (sound and _is_within(centre, settings.margin)):
        return centre, behind, centre, np.nan
    if not following.size:
        return centre, behind, centre, 0.0
    for full in (b >= settings.max_bond, True):  # Again, if it has only now turned out to be full.
        cut = np.zeros(len(tally))
        ket, bond, rest = _split(centre, carried, channels, beginning, strengths, contrasts, settings, full, cut)
        if full or not cut[SATURATED] or not settings.horizon:
            break
    add(cut, 1.0, tally, len(tally))
    environment = extended(ket, contrasts, near, carried, channels, beginning, room)
    m, count, inner, outer = ket.shape[2], len(strengths), environment.reshape(-1), ahead.reshape(-1)
    between = effective(1, m, b, inner[count * m * m :], outer[count * b * b :], inner, np.arange(count), outer, room)
    sound = _evolve(between, bond, -settings.time, settings, tally)
    return ket, environment, _absorbed(bond, m, following), rest if sound else np.nan


@kernel
def _evolve(operator: Effective, x: Floats, time: float, settings: Settings, tally: Floats) -> bool:
    """The total is x[0], and it stays 1. False if nothing was left of it."""
    if not time:
        return True
    log_factor, total = exponentiate(operator, x, time, settings.tolerance), x[0]
    size = 0.0
    for j in range(len(x)):
        size += abs(x[j])
        x[j] /= total
    tally[LOG_SCALE] += log_factor + np.log(total)
    return bool(total > CANCELLED * size and np.isfinite(log_factor))


@kernel
def _is_within(centre: Floats, margin: float) -> bool:
    rest = 1.0
    for s in range(1, len(centre)):
        rest -= centre[s, 0, 0]
        if not centre[s, 0, 0] >= -margin:
            return False
    return bool(rest >= -margin)


@kernel
def _absorbed(bond: Floats, m: int, following: Floats) -> Floats:
    d, outer, inner = following.shape
    centre, turned = np.empty((d, m, outer)), np.empty(inner * outer)
    for s in range(d):
        transpose(following[s].reshape(-1), outer, inner, turned)
        multiply(bond, inner, 1, turned, centre[s].reshape(-1), m, inner, outer, False)
    return centre


@kernel
def _candidates(centre: Floats, columns: int, carried: Floats, channels: Ints, beginning: Floats) -> Floats:
    """Each channel's operator times the centre's first columns: `[channel, state, column, behind]`."""
    d, a, _ = centre.shape
    count, size = len(beginning) - 1, a * columns
    first, out, product = np.empty(d * size), np.empty(count * d * size), np.empty(size)
    for s in range(d):
        for i in range(a):
            for j in range(columns):
                first[(s * columns + j) * a + i] = centre[s, i, j]
    multiply(beginning.reshape(-1), d, 1, first, out, count * d, d, size, False)
    for k in range(len(channels)):
        for s in range(d):
            multiply(first[s * size :], a, 1, carried[k * a * a :], product, columns, a, a, False)
            add(product, 1.0, out[(channels[k] * d + s) * size :], size)
    return out


@kernel
def _split(
    centre: Floats,
    carried: Floats,
    channels: Ints,
    beginning: Floats,
    strengths: Floats,
    contrasts: Floats,
    settings: Settings,
    full: bool,
    tally: Floats,
) -> tuple[Floats, Floats, float]:
    """The covariance rule on the centre and its candidates side by side: the ket, the flat bond matrix, the rest."""
    (d, a, b), count = centre.shape, len(strengths)
    rows, weight = d * a, settings.horizon * (_WHEN_FULL if full else _WITH_ROOM)
    wanted = (rows // 2 if full else 2 * rows) // max(count, 1)  # Columns, for about so many candidates.
    each = min(b, max(_FEWEST_COLUMNS, 1 + wanted)) if weight else 0
    candidates, columns = _candidates(centre, each, carried, channels, beginning), b + count * each
    work = np.empty((VECTORS + 1, max(rows, 4) * max(rows, columns, 4)))
    wide, bases = work[BEHIND], centred_bases(centre, contrasts)
    for s in range(d):
        for i in range(a):
            row = wide[(s * a + i) * columns :]
            for j in range(b):
                row[j] = centre[s, i, j]
            for c in range(count):
                for j in range(each):
                    row[b + c * each + j] = weight * strengths[c] * candidates[((c * d + s) * each + j) * a + i]
    multiply(bases[0].reshape(-1), d, 1, wide, work[MATRIX], d, d, a * columns, False)
    m, rest = split.split(work, rows, columns, False, settings.max_bond, settings.cutoff, settings.cap, tally)
    ket, bond = np.empty((d, a, m)), np.empty(m * b)
    transpose(work[BEHIND], m, rows, work[MATRIX])
    multiply(bases[1].reshape(-1), d, 1, work[MATRIX], ket.reshape(-1), d, d, a * m, False)
    for k in range(m):
        for j in range(b):
            bond[k * b + j] = work[CENTRE, k * columns + j]
    return ket, bond, rest
