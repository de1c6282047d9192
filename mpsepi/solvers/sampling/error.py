"""The error of sampled frequencies."""

import numpy as np
import scipy

from mpsepi.machine import Floats, Ints
from mpsepi.state.sampled.storage import RISK


def sampling_error(counts: Floats | Ints, runs: int) -> float:
    """A bound on the worst error of all the frequencies at once, which fails with a chance of about `RISK`.

    Adding a few paths to either side keeps it honest for counts near 0, whose sample variance says nothing.
    """
    chances = (_distinct(counts) + 8) / (runs + 16)
    return min(1.0, worst_deviation(np.sqrt(chances * (1 - chances) / runs)))


def runs_needed(marginals: Floats, tol: float) -> float:
    chances = _distinct(marginals)
    return max((worst_deviation(np.sqrt(chances * (1 - chances)) + 1e-9) / tol) ** 2, 12 / tol)


def errors_of_means(means: Floats, squares: Floats, runs: int) -> Floats:
    """Bounds that hold at once, for counts `[time, node]` with these mean squares.

    A few paths are added, each with the largest count that is typical of any node which has one.
    """
    typical = (squares / np.maximum(means, 1e-300)).max(axis=1, keepdims=True).clip(1)
    variances = np.maximum(squares - means**2, 0) + 8 * typical**2 / runs
    return np.asarray(-scipy.special.ndtri(RISK / 2 / means.size) * np.sqrt(variances / runs))


def _distinct(table: Floats | Ints) -> Floats:
    """With two compartments, one's error is the other's."""
    return np.ravel(table[..., 1:] if table.shape[-1] == 2 else table).astype(float)


def worst_deviation(deviations: Floats) -> float:
    """The level that independent normal errors all stay within, but for the risk; correlation only helps."""
    largest = deviations.max()
    scaled = deviations[deviations > largest / 4] / largest
    return float(
        largest * scipy.optimize.brentq(lambda z: 2 * scipy.special.ndtr(-z / scaled).sum() - RISK, 1, 10, xtol=1e-3)
    )
