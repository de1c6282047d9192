"""The epidemic threshold of individual-based mean field."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from mpsepi.errors import InputError, show, suggestion
from mpsepi.generator.terms import Terms, build_terms, resolved
from mpsepi.machine import one_blas_thread
from mpsepi.model.diagram import Model, checked_model
from mpsepi.model.evidence import Compartments
from mpsepi.model.extinction import inactive_compartments
from mpsepi.model.formulas import OutOfRange
from mpsepi.model.labels import Space
from mpsepi.model.network import as_network
from mpsepi.solvers.closures.next_generation import reproduction_number

Rate = float | Mapping[Hashable, float]

_AS_ONE = 1e-9  # A reproduction number this near to 1 is on neither side of it.
_DECADES, _BISECTIONS = 15, 40
_ONLY_THE_NUMBER = "rate=None gives that number alone."


@dataclass(frozen=True)
class Threshold:
    """`reproduction_number` is mean field's, at the model's own rates. It is 1 when the rate `rate` is `critical`."""

    reproduction_number: float
    rate: str | None
    critical: Rate | None

    def __repr__(self) -> str:
        parts = ", ".join(f"{name}={show(value)}" for name, value in vars(self).items())
        return f"<Threshold of mean field, not of the epidemic itself: {parts}>"


def mean_field_threshold(
    model: Model,
    graph: Any,
    rate: str | None = "tau",
    *,
    active: Compartments | None = None,
    weight: str | None = "weight",
) -> Threshold:
    """The reproduction number of individual-based mean field, and the value of one rate at which it is 1.

    For SIS and SIR these are τ·λ/γ and τ = γ/λ, where λ is the largest eigenvalue of the weighted adjacency matrix.
    They are those of the closure. The stochastic epidemic usually needs a higher rate of infection, and its cases
    may infect far fewer: `reproduction_number` gives how many.

    Args:
        rate: The name of the rate to vary, or None for the reproduction number alone. A rate by node is scaled as a
            whole, and its critical value is again a mapping.
        active: The compartments that carry the disease: by default, those that infect or may come to.
        weight: As in `evolve`.

    Raises:
        InputError: The model has no disease-free state, or no value of the rate makes the reproduction number 1.
    """
    network, stages = as_network(graph, weight), checked_model(model).stages
    if active is not None:
        chosen = Space(network.nodes, model.compartments).chosen(active, "active")
        active = [stage for number in chosen for stage in stages[model.compartments[number]]]
    terms = build_terms(model := model.expanded(), network)
    if rate is not None and (not isinstance(rate, str) or rate not in model.parameters):
        raise InputError(
            f"rate is {show(rate)}, and the model's named rates are: {', '.join(model.parameters) or 'none'}. Name one "
            f"of them; {_ONLY_THE_NUMBER}{suggestion(rate, model.parameters)}"
        )
    with one_blas_thread():
        number = _number(model, terms, active)
        if rate is None:
            return Threshold(number, None, None)
        given = resolved(model, network).parameters[rate]
        assert isinstance(given, float | Mapping)
        unit = given if any(given.values() if isinstance(given, Mapping) else [given]) else 1.0

        @functools.cache
        def number_at(factor: float) -> float:
            if factor == 1 and unit is given:
                return number
            varied = model.with_rates(**{rate: _scaled(unit, factor)})
            return _number(varied, build_terms(varied, network), active)

        return Threshold(number, rate, _scaled(unit, _critical_factor(number_at, rate)))


def _scaled(rate: Rate, factor: float) -> Rate:
    return {node: value * factor for node, value in rate.items()} if isinstance(rate, Mapping) else rate * factor


def _number(model: Model, terms: Terms, active: Compartments | None) -> float:
    try:
        inactive = inactive_compartments(model, active)
    except InputError as cause:
        raise InputError(f"A threshold needs a disease-free state. {cause}") from None
    if model.default not in inactive:
        raise InputError(
            "A threshold needs a disease-free state, and the model's nodes do not start in one. Give the model "
            'compartments=[...] with the susceptible one first, or name those with the disease, as in active="I".'
        )
    return reproduction_number(terms, ~np.isin(model.compartments, inactive), model.compartments.index(model.default))


def _critical_factor(number_at: Callable[[float], float], rate: str) -> float:
    """Usually the number is proportional to the rate, or to its inverse. Otherwise the search widens both ways."""

    def side(factor: float) -> int:
        return 0 if abs(number_at(factor) - 1) < _AS_ONE else int(np.sign(number_at(factor) - 1))

    def within_range(factor: float) -> float:
        """Or else the nearest at which no formula is negative."""
        good, bad = 1.0, factor
        for _ in range(_BISECTIONS):
            with contextlib.suppress(OutOfRange):
                number_at(factor)
                good = factor
            if good == bad:
                break
            bad = bad if good == factor else factor
            factor = float(np.sqrt(good * bad))
        return good

    if side(1.0) and 10.0**-_DECADES < (number := number_at(1.0)) < 10.0**_DECADES:
        for guess in map(within_range, (1 / number, number)):
            if abs(number_at(guess) - 1) < min(_AS_ONE, 1e-6 * abs(number - 1)):
                return guess
    seen = {1.0: side(1.0)}
    for factor in (within_range(10.0 ** (sign * decade)) for decade in range(1, _DECADES + 1) for sign in (1, -1)):
        seen[factor] = side(factor)
        if opposite := [other for other in seen if seen[other] * seen[factor] < 0]:
            ends = np.log([factor, min(opposite, key=lambda other: abs(np.log(other / factor)))])
            root = optimize.brentq(lambda log: 0.5 - 1 / (1 + number_at(np.exp(log))), *ends, xtol=1e-11)
            return float(np.exp(root))
    raise InputError(f"{rate} has no critical value: {_why_not([number_at(factor) for factor in seen])}")


def _why_not(numbers: list[float]) -> str:
    if min(numbers) == np.inf:
        return (
            "some nodes never stop infecting, so mean field's reproduction number is infinite. Let every node recover."
        )
    if max(numbers) == 0:
        return (
            "mean field's reproduction number is 0, as no chain of infections can return to where it began. The "
            f"network may have no edges or no directed cycle, or nobody may be susceptible. {_ONLY_THE_NUMBER}"
        )
    return (
        f"as it is scaled by 1e-{_DECADES} to 1e{_DECADES}, mean field's reproduction number stays between "
        f"{min(numbers):.3g} and {max(numbers):.3g} and does not cross 1. Name another rate; {_ONLY_THE_NUMBER}"
    )
