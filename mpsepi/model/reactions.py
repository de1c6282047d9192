"""The text of one reaction, such as "I + S -> I + E : tau". It is matched against patterns and never evaluated."""

import re
from dataclasses import dataclass

from mpsepi.errors import InputError, as_number, show
from mpsepi.model.formulas import NAME, checked_value, names_in, parse_formula, spelt

_NAME = re.compile(NAME)
_FORMS = 'Write it as "I -> R : gamma" or "I + S -> I + I : 0.3".'


@dataclass(frozen=True)
class Reaction:
    """One node, or both ends of an edge, going from `before` to `after`.

    With two nodes, the first is the tail of a directed edge and the last is its head, which always changes. It happens
    in one `layer`, or else in all. `rate` is a number, a parameter's name or a formula's text. A stage's rate is
    `factor` times that of its compartment.
    """

    before: tuple[str, ...]
    after: tuple[str, ...]
    rate: str | float
    layer: str | None = None
    factor: int | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """Of the parameters in its rate."""
        return names_in(parse_formula(self.rate)) if isinstance(self.rate, str) else ()

    @property
    def has_formula(self) -> bool:
        return isinstance(self.rate, str) and not is_name(self.rate)

    @property
    def rate_with_factor(self) -> str:
        if not self.factor:
            return f"{self.rate}"
        return f"{self.factor} × ({self.rate})" if self.has_formula else f"{self.factor} × {self.rate}"

    def __str__(self) -> str:
        rate = self.rate_with_factor + (f" @ {self.layer}" if self.layer else "")
        return f"{' + '.join(self.before)} -> {' + '.join(self.after)} : {rate}"


def is_name(text: object) -> bool:
    return isinstance(text, str) and _NAME.fullmatch(text) is not None


def parse_reaction(text: str) -> Reaction:
    if not isinstance(text, str):
        raise InputError(f"The reaction {show(text)} is not text. {_FORMS}")
    place = f"The reaction {show(text)}"
    change, colon, rate = text.replace("→", "->").partition(":")
    if change.count("->") != 1:
        raise InputError(f'{place} needs exactly one arrow "->". {_FORMS}')
    if not colon or not rate.strip():
        raise InputError(f"{place} has no rate after a colon. {_FORMS}")
    before, after = (_parse_side(side, place) for side in change.split("->"))
    if len(before) != len(after) or len(before) > 2:
        raise InputError(f"{place} needs one node on each side of the arrow, or two on each side. {_FORMS}")
    if before == after:
        raise InputError(f"{place} changes nothing. Correct it or leave it out.")
    if before[-1] == after[-1]:
        before, after = before[::-1], after[::-1]
    rate, at, layer = (part.strip() for part in rate.partition("@"))
    if at and not (is_name(layer) and len(before) == 2):
        raise InputError(f'{place} needs two nodes and the name of a layer, as in "I + S -> I + I : tau @ home".')
    return Reaction(before, after, _parse_rate(rate, place), layer or None)


def parse_move(text: object, what: str) -> tuple[str, str]:
    """The two compartments of "S -> R"."""
    names = [name.strip() for name in text.replace("→", "->").split("->")] if isinstance(text, str) else []
    if len(names) != 2 or not all(map(is_name, names)) or names[0] == names[1]:
        raise InputError(f'{what} is {show(text)}. Give two different compartments, as in "S -> R".')
    return names[0], names[1]


def _parse_side(side: str, place: str) -> tuple[str, ...]:
    names = tuple(name.strip() for name in side.split("+"))
    for name in names:
        if not is_name(name):
            found = f"has {show(name)} for a compartment" if name else "lacks a compartment"
            raise InputError(f"{place} {found}. A name is a letter, then letters, digits or _. {_FORMS}")
    return names


def _parse_rate(text: str, place: str) -> str | float:
    try:
        number = float(text)
    except ValueError:
        return _parse_formula(text, place)
    return as_number(number, f"{place} has a rate that")


def _parse_formula(text: str, place: str) -> str | float:
    try:
        formula = parse_formula(text)
    except InputError as cause:
        raise InputError(f"{place} has the rate {show(text)}, which cannot be read: {cause}") from None
    if not names_in(formula):
        return float(checked_value(text, formula, {}))
    return formula if isinstance(formula, str) else spelt(text)
