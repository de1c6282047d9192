"""Arithmetic on parameters, such as "p * s" or "-log(1 - p) / days". It is parsed, and never run as Python.

    sum      = product, then any number of (+ or −, product)
    product  = signed, then any number of (* or /, signed)
    signed   = + or −, signed;  or an atom, perhaps with (^ or **, signed)
    atom     = a number, a name, (sum), or function(sum)

All numbers are floats, so a power takes no time however large it is. A step that is not finite makes the whole NaN.
"""

import functools
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from mpsepi.errors import InputError, show
from mpsepi.machine import Floats

NAME = r"[^\W\d]\w*"
MOST_CHARACTERS, MOST_DEPTH = 500, 20  # Spaces are not counted.
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|{NAME}|\*\*|\S")
_SIGNS = {"**": "^", "×": "*", "·": "*", "−": "-", "÷": "/"}
_FUNCTIONS = ("exp", "log", "sqrt")
_ALLOWED = f"A formula has numbers, parameters, + - * / ^, brackets, and the functions {', '.join(_FUNCTIONS)}."
_ROUNDING = 4 * np.finfo(float).eps

Values = Mapping[str, float | Floats]


def _sum(*terms: Floats) -> Floats:
    """1 − 0.9 − 0.1 is meant to be 0."""
    total = sum(terms[1:], terms[0])
    return np.where(np.abs(total) < sum(_ROUNDING * np.abs(term) for term in terms), 0.0, total)


_OPERATIONS: dict[str, Callable[..., Floats]] = {
    "+": _sum,
    "-": np.negative,
    "*": lambda *factors: functools.reduce(np.multiply, factors),
    "/": np.reciprocal,
    "^": lambda base, power: np.power(base, power) + 0 * base + 0 * power,  # NaN to the power 0 would be 1.
    **{name: getattr(np, name) for name in (*_FUNCTIONS, "log1p", "expm1")},
}


@dataclass(frozen=True)
class Operation:
    """Sums and products have any number of operands. "-" and "/" have one, so a / b is a · (/ b)."""

    sign: str
    operands: tuple["Formula", ...]


Formula = Operation | str | float


def names_in(formula: Formula) -> tuple[str, ...]:
    if isinstance(formula, Operation):
        return tuple(dict.fromkeys(name for each in formula.operands for name in names_in(each)))
    return (formula,) if isinstance(formula, str) else ()


def factors_of(formula: Formula) -> Iterator[Formula]:
    """Their product is the formula."""
    if not isinstance(formula, Operation) or formula.sign not in "*/-":
        yield formula
        return
    if formula.sign == "-":
        yield -1.0
    for operand in formula.operands:
        yield from (Operation("/", (each,)) if formula.sign == "/" else each for each in factors_of(operand))


def is_proportional(formula: Formula, name: str) -> bool:
    return [each for each in factors_of(formula) if name in names_in(each)] == [name]


def value_of(formula: Formula, values: Values) -> Floats:
    """Arrays are broadcast. It is NaN where it is infinite or undefined."""
    if not isinstance(formula, Operation):
        found = np.asarray(values[formula] if isinstance(formula, str) else formula, dtype=float)
    else:
        step = _without_cancellation(formula)
        with np.errstate(all="ignore"):
            found = _OPERATIONS[step.sign](*(value_of(each, values) for each in step.operands))
    return np.where(np.isfinite(found), found + 0.0, np.nan)  # Adding 0 takes the sign from −0.


def _without_cancellation(step: Operation) -> Operation:
    """As written, log(1 − p) and 1 − exp(−r) lose their digits where p and r are small."""
    match step:
        case Operation("log", (Operation("+", (1.0, small) | (small, 1.0)),)):
            return Operation("log1p", (small,))
        case Operation("+", (1.0, Operation("-", (Operation("exp", exponent),)))):
            return Operation("-", (Operation("expm1", exponent),))
        case Operation("+", (Operation("exp", exponent), Operation("-", (1.0,)))):
            return Operation("expm1", exponent)
    return step


class OutOfRange(InputError):
    """A formula is no rate at these values of its parameters."""


def checked_value(text: str, formula: Formula, values: Values, place: Callable[[int], str] | None = None) -> Floats:
    """`formula` is the rate `text` or a factor of it. `place` names an entry of the arrays, as in "at time 3"."""
    found = value_of(formula, values)
    if (found >= 0).all():
        return found
    entry = int(np.argmin(found >= 0))
    fault = "negative" if found.flat[entry] < 0 else "infinite or undefined"
    known = [f"{name} = {np.broadcast_to(values[name], found.shape).flat[entry]:.6g}" for name in names_in(formula)]
    where = f" {place(entry)}" if place and found.ndim else ""
    raise OutOfRange(
        f"The rate {show(text)} is {fault}{where}{', with ' * bool(known)}{', '.join(known)}. A rate must be a "
        f"finite number, 0 or above: change the formula{' or those values' * bool(known)}."
    )


@functools.lru_cache(maxsize=1024)
def parse_formula(text: str) -> Formula:
    """A message has no subject: it goes on from the name of the place."""
    if re.fullmatch(NAME, text):
        return text
    if (length := len("".join(text.split()))) > MOST_CHARACTERS:
        raise InputError(f"it has {length:,} characters. Shorten it to {MOST_CHARACTERS}, or write several reactions.")
    return _Parser(_tokens(text)).whole()


def spelt(text: str, new_names: Mapping[str, str] | None = None) -> str:
    """A sound formula with the usual signs and spaces, so that "p*s" and "p × s" are one rate."""
    tokens, parts = _tokens(text), []
    for before, token, after in zip(["(", *tokens], tokens, [*tokens[1:], ""], strict=False):
        is_between = token in "+-*/" and before not in "(+-*/^"
        parts.append(f" {token} " if is_between else token if after == "(" else (new_names or {}).get(token, token))
    return "".join(parts)


def _tokens(text: str) -> list[str]:
    return [_SIGNS.get(token, token) for token in _TOKEN.findall(text)]


class _Parser:
    def __init__(self, tokens: list[str]) -> None:
        self._left = ["", *reversed(tokens)]

    def whole(self) -> Formula:
        formula = self._sum(0)
        if self._left[-1]:
            self._refuse("an operator, such as *,")
        return formula

    def _take(self, *signs: str) -> str | None:
        return self._left.pop() if self._left[-1] in signs else None

    def _refuse(self, wanted: str) -> NoReturn:
        place = f"in place of {show(self._left[-1])}" if self._left[-1] else "at its end"
        hint = "Write decimals with a point." if self._left[-1] == "," else _ALLOWED
        raise InputError(f"it needs {wanted} {place}. {hint}")

    def _chain(self, sign: str, inverse: str, operand: Callable[[], Formula]) -> Formula:
        operands = [operand()]
        while taken := self._take(sign, inverse):
            operands.append(operand() if taken == sign else Operation(inverse, (operand(),)))
        return Operation(sign, tuple(operands)) if len(operands) > 1 else operands[0]

    def _sum(self, depth: int) -> Formula:
        return self._chain("+", "-", lambda: self._chain("*", "/", lambda: self._signed(depth)))

    def _signed(self, depth: int) -> Formula:
        if depth > MOST_DEPTH:
            raise InputError(f"its brackets, signs and powers are nested over {MOST_DEPTH} deep. Simplify it.")
        if sign := self._take("+", "-"):
            operand = self._signed(depth + 1)
            return operand if sign == "+" else Operation("-", (operand,))
        base = self._atom(depth)
        return Operation("^", (base, self._signed(depth + 1))) if self._take("^") else base

    def _atom(self, depth: int) -> Formula:
        if re.fullmatch(_NUMBER, self._left[-1]):
            return float(self._left.pop())
        name = self._left.pop() if re.fullmatch(NAME, self._left[-1]) else None
        if not self._take("("):
            return name or self._refuse("a number or a parameter")
        if name and name not in _FUNCTIONS:
            remedy = "Write log, which is the natural one" if name == "ln" else "For a product, write * after it"
            raise InputError(f"{show(name)} is not a function. {remedy}. {_ALLOWED}")
        inner = self._sum(depth + 1)
        if not self._take(")"):
            self._refuse('an operator or ")"')
        return Operation(name, (inner,)) if name else inner
