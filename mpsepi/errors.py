"""What mpsepi raises and warns, and the checks and phrases that its messages share."""

import contextlib
import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Iterable
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any, Literal

# How the user writes arguments: as a call's keywords, a command's flags or a scenario's keys.
SPELLING: ContextVar[Literal["keywords", "flags", "keys"]] = ContextVar("spelling", default="keywords")


class InputError(ValueError):
    """The input cannot be used. The message names the value and the remedy."""


class OutOfMemoryError(InputError, MemoryError):
    """The memory that this process may use does not suffice. The message names the limit."""


class DivergenceError(ArithmeticError):
    """A run at fixed settings left the range of probabilities for good."""


class TooCostly(InputError):
    """One method refuses a problem that another may take."""


class InputWarning(UserWarning):
    """Part of the input was ignored, or read in one of two possible ways."""


class AccuracyWarning(UserWarning):
    """A result is not known to be as accurate as was asked."""


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Warn at the first line outside this package, which is the user's own call."""
    package = str(Path(__file__).parent), contextlib.__file__  # It wraps some calls.
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def show(value: object, longest: int = 80) -> str:
    """A value as a message quotes it: text in quotes, numbers bare, nothing very long."""
    if isinstance(value, str):
        text = f'"{value}"' if value.isprintable() else repr(value)
    else:
        text = str(value) if isinstance(value, numbers.Number) else repr(value)
    return text if len(text) <= longest else text[: longest - 3] + "..."


def named(*arguments: str) -> str:
    """One argument, or a choice of several, as the user would write it: max_bond, or --max-bond."""
    return " or ".join(f"--{name.replace('_', '-')}" if SPELLING.get() == "flags" else name for name in arguments)


def setting(argument: str, value: object) -> str:
    """Likewise with its value: method="exact", --method exact, or method = "exact"."""
    text = f"{value:g}" if isinstance(value, float) else show(value)
    if SPELLING.get() == "flags":
        return f"{named(argument)} {value if isinstance(value, str) else text}"
    return f"{argument}={text}" if SPELLING.get() == "keywords" else f"{argument} = {text}"


def worded(usual: str, *, flags: str | None = None, keys: str | None = None) -> str:
    """A phrase that differs as a whole for the user of flags, or of keys."""
    own = {"flags": flags, "keys": keys}.get(SPELLING.get())
    return usual if own is None else own


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def duration(seconds: float) -> str:
    for unit, size in (("year", 3.156e7), ("day", 86400.0), ("hour", 3600.0), ("minute", 60.0)):
        if seconds >= 2 * size:
            return counted(round(seconds / size), unit) if seconds < 3e10 else "a thousand years or more"
    return counted(round(seconds), "second") if seconds >= 0.995 else f"{seconds:.2g} seconds"


def suggestion(word: object, choices: Iterable[str]) -> str:
    """A sentence, with a leading space, offering the nearest of `choices`; empty when none is near."""
    by_lower = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    return f" Did you mean {show(by_lower[near[0]])}?" if near else ""


def as_number(value: Any, what: str, *, positive: bool = False) -> float:
    """`value` as a finite float that is not negative. `what` opens the message, as in "The rate tau"."""
    if getattr(value, "shape", None) == ():  # From NumPy, xarray or JAX.
        value = value.item()
    try:
        number = math.nan if isinstance(value, str | bytes | bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        raise InputError(f"{what} is {show(value)}. Give a finite number {'above 0' if positive else 'of 0 or more'}.")
    return number


def as_probability(value: Any, what: str) -> float:
    if (chance := as_number(value, what)) > 1:
        raise InputError(f"{what} is {show(value)}. Give a number from 0 to 1.")
    return chance


def as_count(value: Any, what: str, *, least: int = 1) -> int:
    """`value` as a whole number of at least `least`; 1e6 counts as whole."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or int(value) < least:
        raise InputError(f"{what} is {show(value)}. Give a whole number of {least} or more.")
    return int(value)


def as_choice(value: object, what: str, choices: Iterable[str]) -> str:
    choices = tuple(choices)
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(show, choices))
        raise InputError(f"{what} is {show(value)}. Choose one of {listed}.{suggestion(value, choices)}")
    return value
