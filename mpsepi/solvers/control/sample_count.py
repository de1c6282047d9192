"""The loop of error control for a sampler: draw more paths until their error is within `tol`."""

from typing import Protocol

from mpsepi.errors import TooCostly, duration, named
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.options import Options


class Sampler(Protocol):
    """While few paths have been seen the error falls faster than their root, so `wanted` rises by `growth` at most."""

    runs: int
    wanted: int
    growth: float

    @property
    def error(self) -> float: ...

    def run_until(self, runs: int) -> None: ...

    def refusal(self, tol: float, seconds: float) -> str | None:
        """What `tol` needs, once that is known to take longer."""


def sample_to_tolerance(sampler: Sampler, options: Options, clock: Clock) -> str:
    """Returns what to change, should the error be above `tol`."""
    try:
        while True:
            clock.begin(f"sampling {sampler.wanted:,} runs", sampler.wanted - sampler.runs)
            sampler.run_until(sampler.wanted)
            if options.runs is not None or (error := min(sampler.error, 1.0)) <= options.tol:
                return f"Raise {named('runs')}, or leave it out."
            sampler.wanted = int(sampler.runs * min(1.02 * (error / options.tol) ** 2, sampler.growth)) + 1
            if options.time_limit is None and (refusal := sampler.refusal(options.tol, 1.5 * clock.limit)):
                raise TooCostly(f"{refusal} Raise {named('tol')}, or give {named('runs', 'time_limit')}.")
    except OutOfTime:
        return f"The time limit of {duration(clock.limit)} ended the sampling. Raise {named('time_limit')}."
