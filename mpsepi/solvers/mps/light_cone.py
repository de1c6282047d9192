"""How much of what truncation dropped can reach one node.

A faint correlation is made anew in every step, and may be dropped each time before it has grown. Trials at two bonds
then drop it alike, agree, and are both wrong. A Markov chain never magnifies a change in probability, so the harm is at
most the plain sum of what was dropped. But only the bonds within a node's light cone count: a few on a long path, and
all of them at a hub.
"""

import numpy as np
from scipy import sparse

from mpsepi.machine import Floats, Ints

_FEW_NEIGHBOURS = 4


def hub_factor(coupling: sparse.csr_array) -> float:
    """A length adds the faint correlations of a hub's k neighbours in quadrature, so their harm grows with √k."""
    return float(np.sqrt(max(1.0, np.diff(coupling.indptr).max() / _FEW_NEIGHBOURS)))


def cone_starts(speeds: Floats, time: float) -> Ints:
    """For each bond, the first of the light cone that ends there. `speeds` are in sites per unit of time, by bond."""
    crossed = np.cumsum(1 / np.maximum(speeds * time, 1.0))
    return np.searchsorted(crossed, crossed - 2)


def largest_sum(values: Floats, starts: Ints) -> float:
    """Of values by bond, over any one light cone."""
    running = np.append(0.0, values.cumsum())
    return float((running[1:] - running[starts]).max())
