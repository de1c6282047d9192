"""The expected number of moves from one compartment to another, as a method gives it."""

from collections.abc import Callable
from typing import NamedTuple

from mpsepi.accuracy import Kind
from mpsepi.machine import Floats
from mpsepi.runs.clock import Clock


class Transitions(NamedTuple):
    """`values[time, node]` count the moves up to each output time, pulses aside. An unknown error is inf."""

    values: Floats
    errors: Floats
    kind: Kind
    advice: str | None = None


# From the numbers of the compartments before and after, which are never stages. It must pickle.
Counter = Callable[[int, int, Clock], Transitions]
