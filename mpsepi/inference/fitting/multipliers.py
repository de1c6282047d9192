"""Formulas in the Gibbs step, which needs every rate to be proportional to one number that it draws.

The factors of a formula that have fitted parameters make one such number, its *multiplier*: "R0 * gamma * age" has the
multiplier R0 · gamma. A path with the statistics N and X then has the likelihood Π mᴺ·exp(−mX) over the multipliers m,
as for plain rates. A part that is the only fitted factor of its rates is a multiplier itself.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mpsepi.errors import InputError, setting, show
from mpsepi.inference.fitting.formulas import formulas_with
from mpsepi.inference.fitting.parameters import parts_of
from mpsepi.inference.fitting.priors import SCORES, Prior
from mpsepi.machine import Floats
from mpsepi.model.diagram import Model
from mpsepi.model.formulas import Formula, Operation, factors_of, names_in, value_of

_SHRINKINGS = 40


@dataclass(frozen=True)
class Multipliers:
    """Their `formulas`, by name, on the `fitted` parts and on the `numbers` of the other parameters."""

    formulas: Mapping[str, Formula]
    fitted: Sequence[str]
    numbers: Mapping[str, float]

    def __call__(self, levels: Floats) -> Floats:
        """Along the last axis. They are NaN where they are no rates."""
        values = {**self.numbers, **dict(zip(self.fitted, np.moveaxis(levels, -1, 0), strict=True))}
        found = np.stack([value_of(each, values) for each in self.formulas.values()], axis=-1)
        return np.where(found >= 0, found, np.nan)


class NoMultiplier(InputError):
    """A formula has no form that the Gibbs step can take."""


def with_multipliers(model: Model, names: Sequence[str]) -> tuple[Model, Multipliers] | None:
    """The model whose parameters they are; or None if they are the parts themselves. Its rates must be above 0."""
    parts, rates = parts_of(model), model.parameters
    numbers = {name: rate for name, rate in rates.items() if isinstance(rate, float)}
    fitted, named, held = {parts[name].rate for name in names}, dict[Formula, str](), dict[str, Formula]()
    for text, formula in {k: v for name in names for k, v in formulas_with(model, name).items()}.items():
        own = [each for each in factors_of(formula) if fitted.intersection(names_in(each))]
        if len(own) == 1 and isinstance(own[0], str):
            continue
        if varied := [name for each in own for name in names_in(each) if name not in numbers]:
            raise NoMultiplier(
                f"{setting('method', 'mcmc')} cannot fit the rate {show(text)}, as {varied[0]} differs between nodes "
                "or times. It takes such a parameter as a factor that is not fitted, or as the only one that is. "
                "Fit fewer parameters, or give the rate one parameter of its own."
            )
        sign = -1.0 if value_of(Operation("*", tuple(own)), numbers) < 0 else 1.0
        name = named.setdefault(Operation("*", (sign, *own)), text)
        held[text] = Operation("*", (name, sign, *(each for each in factors_of(formula) if each not in own)))
    if not held:
        return None
    model = model.holding(held, {name: float(value_of(formula, numbers)) for formula, name in named.items()})
    formulas: dict[str, Formula] = {name: name for name in names if parts[name].rate in model.parameters}
    return model, Multipliers(formulas | {name: formula for formula, name in named.items()}, list(names), numbers)


class SliceStep:
    """Draws the parameters given a path's statistics, by slice sampling of their normal scores (Neal, 2003).

    It goes along each score, and along one diagonal of two, on which their product or their ratio hardly changes.
    """

    def __init__(self, multipliers: Multipliers, priors: Sequence[Prior]) -> None:
        self._multipliers, self._logs = multipliers, np.log([prior.rates for prior in priors])
        self._spreads = np.array([np.log(prior.rate(1.0) / prior.rate(-1.0)) for prior in priors]).clip(1e-6)

    def at(self, scores: Floats) -> tuple[Floats, Floats]:
        """The parameters and the multipliers, along the last axis."""
        logs = [np.interp(scores[..., k], SCORES, own) for k, own in enumerate(self._logs)]
        levels = np.exp(np.stack(logs, axis=-1))
        return levels, self._multipliers(levels)

    def __call__(
        self, scores: Floats, moves: Floats, exposures: Floats, random: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The `scores` change in place."""
        ways = list(np.eye(len(scores)))
        if len(ways) > 1:
            i, j = random.permutation(len(ways))[:2]
            diagonal = ways[i] / self._spreads[i] + (1 if random.random() < 0.5 else -1) * ways[j] / self._spreads[j]
            ways.append(diagonal / np.abs(diagonal).max())
        for way in ways:
            tried = scores + np.outer(_shrinking(random), way)
            rates = self.at(tried)[1]
            with np.errstate(all="ignore"):
                logs = np.log(rates) @ moves - rates @ exposures - (tried**2).sum(axis=1) / 2
            is_in = (logs >= logs[-1] - random.standard_exponential()) & (np.abs(tried).max(axis=1) < SCORES[-1])
            scores[:] = tried[is_in.argmax()] if is_in.any() else scores
        return self.at(scores)


def _shrinking(random: np.random.Generator) -> list[float]:
    """The steps that would be tried if each were refused, and then 0. They need no density, so are tried at once."""
    first, *shares = random.random(_SHRINKINGS + 1).tolist()
    low, high, steps = -first * SCORES[-1], (1 - first) * SCORES[-1], []
    for share in shares:
        steps.append(step := low + (high - low) * share)
        low, high = (step, high) if step < 0 else (low, step)
    return [*steps, 0.0]
