"""Rates that are functions of time and that a file can hold, as it cannot hold a Python function."""

import math
from dataclasses import dataclass

import numpy as np

from mpsepi.errors import InputError


@dataclass(frozen=True)
class Wave:
    """`mean + amplitude · cos(2π (t − peak) / period)`."""

    mean: float
    amplitude: float
    period: float
    peak: float

    def __call__(self, time: float) -> float:
        return self.mean + self.amplitude * math.cos(2 * math.pi * (time - self.peak) / self.period)


@dataclass(frozen=True)
class Ramp:
    """Straight lines between values at ascending times, and level before the first and after the last."""

    times: tuple[float, ...]
    values: tuple[float, ...]

    def __call__(self, time: float) -> float:
        return float(np.interp(time, self.times, self.values))


@dataclass(frozen=True)
class Unsaved:
    """Stands for a function in a model that was loaded."""

    name: str

    def __call__(self, time: float) -> float:
        raise InputError(
            f"A rate of this saved model was the Python function {self.name}, which a file cannot hold. Give it again, "
            "as in run.model.with_rates(tau=function)."
        )
