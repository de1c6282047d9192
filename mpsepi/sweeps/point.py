"""One point of a sweep, as a worker computes it."""

import pickle
from dataclasses import dataclass

from mpsepi.errors import SPELLING, DivergenceError, InputError
from mpsepi.machine import Floats
from mpsepi.runs.clock import Clock
from mpsepi.runs.method import Context
from mpsepi.solvers.evolve import run_of
from mpsepi.sweeps.notes import Note, noting
from mpsepi.system.resources import HEADROOM, explaining_memory, require_address_space
from mpsepi.version import __version__


@dataclass(frozen=True)
class Answer:
    """What a sweep keeps of a Run. `marginals` lacks the later times if the time limit came first.

    `stand_in` is the method that was taken in place of the default one, if any.
    """

    marginals: Floats
    standard_error: Floats | None
    error: float | None
    converged: bool
    seconds: float
    advice: str | None
    seed: int | None
    notes: tuple[Note, ...]
    stand_in: str | None = None


@dataclass(frozen=True)
class Failure:
    message: str
    notes: tuple[Note, ...] = ()

    @classmethod
    def of(cls, cause: BaseException, notes: tuple[Note, ...] = ()) -> "Failure":
        ours = isinstance(cause, InputError | DivergenceError)
        return cls(str(cause) if ours else f"{type(cause).__name__}: {cause}", notes)


def compute(version: str, question: bytes) -> Answer | Failure:
    """`question` is a Problem, its Options and a spelling, pickled by the client and opened only here."""
    if version != __version__:
        return Failure(f"The worker has mpsepi {__version__}, and the client {version}. Install the same on both.")
    with noting() as notes:
        try:
            problem, options, spelling = pickle.loads(question)
            SPELLING.set(spelling)
            require_address_space(HEADROOM, "a worker")
            clock = Clock(options.time_limit, None)
            with explaining_memory():
                run = run_of(problem, options, Context(clock), quiet=True)
        except Exception as cause:
            return Failure.of(cause, tuple(notes))
    return Answer(
        run.marginals.values,
        None if run.standard_error is None else run.standard_error.values,
        None if run.error is None else float(run.error),
        bool(run.converged),
        clock.elapsed,
        run.advice,
        options.seed if options.is_named or run.standard_error is not None else None,
        tuple(notes),
        None if options.is_named or run.method == options.method else run.method,
    )
