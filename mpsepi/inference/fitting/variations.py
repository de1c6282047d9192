"""What a parameter adds to a generator's rates, from generators at nearby values. Formulas need not be linear."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np

from mpsepi.errors import InputError
from mpsepi.generator.channels import Dynamics
from mpsepi.inference.fitting.parameters import level_of, with_levels
from mpsepi.machine import Floats
from mpsepi.model.diagram import Model

_CENTRAL, _ONE_SIDED = 2.0**-15, 2.0**-23  # Relative steps, at which rounding does about as much as curvature.


def varied(
    model: Model, names: Sequence[str], unit: float, dynamics: Callable[[Model], Dynamics], *, roughly: bool = False
) -> tuple[list[Dynamics], Floats, Floats]:
    """More generators, the `differences` of a `Wanted` that has them after the model's own, and each row's unit.

    A row is the derivative times its unit, which is the parameter's value, or `unit` where that is 0. It is right
    to about 1e-9, or `roughly` to 1e-7 from half as many generators.
    """
    others, units = list[Dynamics](), np.array([level_of(model, name) or unit for name in names])
    differences = np.zeros((len(names), 1 + 2 * len(names)))
    for row, name, own in zip(differences, names, units, strict=True):
        level = level_of(model, name)
        for steps in ((_CENTRAL, -_CENTRAL), (_ONE_SIDED,), (-_ONE_SIDED,))[roughly:]:
            with contextlib.suppress(InputError):  # A step may make a rate negative.
                made = [dynamics(with_levels(model, {name: level + step * own})) for step in steps]
                columns = [*range(1 + len(others), 1 + len(others) + len(steps)), 0][:2]
                row[columns] = np.array([1, -1]) / (len(steps) * steps[0])
                others += made
                break
        else:
            raise InputError(
                f"No derivative by {name} exists, as any change of it makes a rate negative. Move it away."
            )
    return others, differences[:, : 1 + len(others)].copy(), units
