"""Compiled drawing of many configurations at once, site by site."""

import numpy as np

from mpsepi.machine import Floats, Ints, kernel, leaf


@kernel
def draw_sites(
    store: Floats,
    bonds: Ints,
    rights: Floats,
    uniforms: Floats,
    signed: bool,
    lefts: Floats,
    chances: Floats,
    drawn: Ints,
    logs: Floats,
) -> Floats:
    """Fill `drawn[site, sample]` on a stretch of sites, and give `lefts[bond, sample]` after it.

    `rights` are the sums to the right of each site, end to end. A negative probability counts as 0, or by its size if
    `signed`. `logs` gains each sample's log Σ|p| of the conditional probabilities, which `chances` holds meanwhile.
    """
    (d, count), source, place = chances.shape, 0, 0
    for site in range(len(uniforms)):
        left, right = bonds[site], bonds[site + 1]
        options = np.dot(store[source : source + left * d * right].reshape((left, d * right)).T, lefts)
        _close(options, rights, place, chances)
        lefts = np.empty((right, count))
        _pick(options, chances, uniforms, site, signed, lefts, drawn, logs)
        source, place = source + left * d * right, place + right
    return lefts


@leaf
def _close(options: Floats, rights: Floats, place: int, chances: Floats) -> None:
    """From `[(compartment, bond), sample]` to `[compartment, sample]`."""
    d, count = chances.shape
    right = len(options) // d
    for s in range(d):
        for k in range(count):
            chances[s, k] = 0.0
        for b in range(right):
            for k in range(count):
                chances[s, k] += options[s * right + b, k] * rights[place + b]


@leaf
def _pick(
    options: Floats,
    chances: Floats,
    uniforms: Floats,
    site: int,
    signed: bool,
    lefts: Floats,
    drawn: Ints,
    logs: Floats,
) -> None:
    d, count = chances.shape
    for k in range(count):
        positive = negative = cumulative = 0.0
        for s in range(d):
            positive, negative = positive + max(chances[s, k], 0.0), negative + max(-chances[s, k], 0.0)
        if negative:
            logs[k] += np.log1p(2 * negative)
        target, chosen = uniforms[site, k] * (positive + signed * negative), 0
        for s in range(d - 1):
            cumulative += abs(chances[s, k]) if signed else max(chances[s, k], 0.0)
            chosen += target >= cumulative
        drawn[site, k], scale = chosen, 1 / chances[chosen, k]
        for b in range(len(lefts)):
            lefts[b, k] = options[chosen * len(lefts) + b, k] * scale
