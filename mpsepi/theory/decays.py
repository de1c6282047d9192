"""Convolutions of a few decaying exponentials, which stay accurate where their rates meet or the time is short."""

from collections.abc import Sequence

import numpy as np

from mpsepi.machine import Floats

_TERMS = 20  # 1/20! is below rounding.


def convolved(rates: Sequence[float], gains: Sequence[float], times: Floats) -> Floats:
    """The inverse Laplace transform of Π gains / Π (s + rates), with one gain fewer than rates.

    It is the chance of being in the last of a row of states, which are left at `rates` and lead on at `gains`.
    """
    rates = sorted(rates)
    if not gains:
        return np.exp(-rates[0] * times)
    spread, values = rates[-1] - rates[0], np.empty_like(times)
    near = spread * times <= 1
    values[near] = _as_series(rates, gains, times[near])
    if len(far := times[~near]):
        slower, faster = (convolved(part, gains[1:], far) for part in (rates[:-1], rates[1:]))
        values[~near] = (slower - faster) * (gains[0] / spread)
    return values


def _as_series(rates: Sequence[float], gains: Sequence[float], times: Floats) -> Floats:
    """Around the fastest rate, where no term is negative. The terms are complete symmetric polynomials."""
    terms = np.zeros((_TERMS, len(times)))
    terms[0] = 1.0
    for rate in rates[:-1]:
        for power in range(1, _TERMS):
            terms[power] += (rates[-1] - rate) * times * terms[power - 1]
    factorials = np.cumprod(np.arange(1.0, _TERMS + len(gains)))[len(gains) - 1 :]
    decay = np.exp(-rates[-1] * times / len(gains))  # Shared among the gains, whose product alone may overflow.
    return np.prod([gain * times * decay for gain in gains], axis=0) * (terms / factorials[:, None]).sum(axis=0)
