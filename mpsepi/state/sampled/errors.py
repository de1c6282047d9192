"""The errors of what is read from samples that are `worth` so many independent ones. Each holds for a whole table."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from mpsepi.accuracy import Accuracy
from mpsepi.errors import InputError
from mpsepi.machine import Floats
from mpsepi.state.sampled.storage import GROUPS, RISK, SampledStorage

_MISSED = -math.log(RISK / 2)  # A set that this many samples should fall in gets none with a chance of the risk.


def accuracy_of_some(storage: SampledStorage, of_all: Accuracy) -> Accuracy:
    """Of a state that holds only some of a run's samples."""
    return Accuracy.from_stated("statistical", max(storage.error, of_all.stated() or 0.0), of_all.advice)


def frequency_errors(frequencies: Floats, worth: float) -> Floats:
    """Clopper and Pearson's bounds, which hold also for an event that was never seen."""
    chances, places = np.unique(frequencies, return_inverse=True)
    seen, risk = chances.clip(0, 1) * worth, RISK / 2 / np.size(frequencies)

    def lowest(count: Floats) -> Floats:
        return np.where(count > 1e-9, scipy.special.betaincinv(np.maximum(count, 1e-9), worth - count + 1, risk), 0.0)

    return np.maximum(chances - lowest(seen), 1 - lowest(worth - seen) - chances)[places].reshape(np.shape(frequencies))


def covariance_errors(covariances: Floats, p: Floats, q: Floats, worth: float) -> Floats:
    """Of events with the chances p and q, by Bernstein's inequality with a few samples added to the variance."""
    squares = covariances * (1 - 2 * p) * (1 - 2 * q) + p * (1 - p) * q * (1 - q)
    level = (_MISSED + math.log(covariances.size)) / worth
    return np.asarray(np.sqrt(2 * level * (np.maximum(squares - covariances**2, 0) + level)))


def estimate_by_halves(function: Callable[[SampledStorage], Floats], storage: SampledStorage) -> tuple[Floats, Floats]:
    """Any function with its error, by balanced repeated replication.

    Its value on half of the samples differs from that on all by as much as the latter differs from the truth. Unlike a
    jackknife, that holds for a median or a maximum too. It says nothing of what no sample has shown, so the function is
    also tried on frequencies that are moved by as much as could have been missed.
    """
    value = function(storage)

    def change(copy: SampledStorage) -> Floats:
        try:
            other = function(copy)
        except InputError:  # It conditions on an event that this half lacks.
            return np.full(value.shape, np.inf)
        return other - value if other.shape == value.shape else np.full(value.shape, np.inf)

    if (worth := storage.worth) < 2 * GROUPS:
        return value, np.full(value.shape, np.inf)
    unseen = (_MISSED + math.log(max(value.size, 1))) / worth
    with np.errstate(invalid="ignore", divide="ignore"):
        halves = np.array([change(replace(storage, chosen=row > 0)) for row in scipy.linalg.hadamard(GROUPS)[1:]])
        noise = -scipy.special.stdtrit(GROUPS - 1, RISK / 2 / max(value.size, 1)) * np.sqrt((halves**2).mean(axis=0))
        missed, of_all = (np.abs(change(replace(storage, unseen=unseen, all_counts=each))) for each in (False, True))
        # Moving every count overstates what is missed in a sum of many, and one sample does no more than a half.
        largest = unseen * worth * np.abs(halves).max(axis=0)
        missed = np.where(missed > 0, missed, np.where(largest > 0, np.minimum(of_all, largest), of_all))
        error = noise + np.abs(halves.mean(axis=0)) + np.where(missed == 0, unseen, missed)
    return value, np.where(np.isnan(error), np.inf, error)
