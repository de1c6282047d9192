"""A compartment diagram: its compartments, its reactions and the values of their rates."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mpsepi.errors import InputError, as_choice, setting, show, suggestion, warn, worded
from mpsepi.limits import check_compartments
from mpsepi.machine import Floats
from mpsepi.model.formulas import Formula, checked_value, factors_of, names_in, parse_formula, spelt, value_of
from mpsepi.model.labels import Nodes
from mpsepi.model.pulses import Pulse
from mpsepi.model.rates import Rate, at_nodes, checked_rate, varies
from mpsepi.model.reactions import Reaction, is_name, parse_reaction
from mpsepi.model.schedule import Layers
from mpsepi.model.stages import Stay, by_stage, checked_stays, stage_names
from mpsepi.shown import Shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Model(Shown):
    """Any diagram, written as reactions.

        Model(["I + S -> I + E : tau", "E -> I : 0.5", "I -> R : gamma"],
              compartments=["S", "E", "I", "R"], tau=0.3, gamma={"ann": 0.1, "bo": 0.2})

    In `A + B -> C + D`, one node goes from A to C and its neighbour from B to D, at the rate times the edge's weight.
    On a directed edge i→j the node that changes is j; if both change, the first is i. An undirected edge counts as
    one directed edge each way. A rate is a number, a parameter, or arithmetic on parameters such as `p * s`. A
    parameter is a number, or a mapping from node to number that is looked up at j. It can also be `by_attribute`, a
    `Schedule`, a function of time, or `Layers` of those.

    Nodes that a start does not name begin in the first of `compartments`, or in S when there is no such list.
    """

    def __init__(self, reactions: Iterable[str], compartments: Sequence[str] | None = None, **parameters: Rate) -> None:
        self._define(reactions, compartments, parameters)
        self._check_formulas()

    def _define(
        self, reactions: Iterable[str], compartments: Sequence[str] | None, parameters: dict[str, Rate]
    ) -> None:
        if isinstance(reactions, str):
            reactions = [line for line in reactions.splitlines() if line.strip()]
        if not isinstance(reactions, Iterable):
            raise InputError(f'The reactions are {show(reactions)}. Give a list such as ["I -> R : gamma"].')
        self.reactions = tuple(parse_reaction(text) for text in reactions)
        if not self.reactions:
            raise InputError('The model has no reactions. Give at least one, such as "I + S -> I + I : tau".')
        self.compartments = _compartments(self.reactions, compartments)
        if compartments is None:
            _note_twins(self.compartments)
        self.default = self.compartments[0] if compartments is not None or "S" in self.compartments else None
        _refuse_variables(self.reactions, self.compartments, parameters)
        _check_names(self._names(), parameters)
        self.reactions, parameters = _by_layer(self.reactions, parameters)
        self._parameters = {name: checked_rate(name, value) for name, value in parameters.items()}

    pulses: tuple[Pulse, ...] = ()
    _stays: Mapping[str, Stay] = {}
    _held: Mapping[str, Formula] = {}

    @property
    def parameters(self) -> dict[str, Rate]:
        """A copy of the named rates."""
        return {name: dict(value) if isinstance(value, Mapping) else value for name, value in self._parameters.items()}

    def with_rates(self, **parameters: Rate) -> "Model":
        """A copy with other values for some of the named rates."""
        _check_names(self._names(), self._parameters | parameters)
        other = copy.copy(self)
        other._parameters = self._parameters | {name: checked_rate(name, rate) for name, rate in parameters.items()}
        return other

    def with_pulses(self, *pulses: Pulse | Iterable[Pulse]) -> "Model":
        """A copy with these pulses too. Those at one time act in the order given."""
        listed = [each for given in pulses for each in (given if isinstance(given, Iterable) else [given])]
        for pulse in listed:
            if not isinstance(pulse, Pulse):
                raise InputError(f'The pulses are {show(pulses)}. Give each as in Pulse(10, "S -> R", 0.6).')
            for name in (pulse.before, pulse.after):
                as_choice(name, f"{pulse.name} has a compartment that", self.compartments)
        other = copy.copy(self)
        other.pulses = (*self.pulses, *listed)
        return other

    def with_stages(self, stages: Mapping[str, int] | None = None, /, **counts: int) -> "Model":
        """A copy in which the stay in some compartments is Erlang distributed, with the same mean.

        `with_stages(I=3)` covers every move that a node makes out of I on its own. With `with_stages({"I -> R": 3})`
        the others, such as death, can come in any stage. Results name I, and never its stages.
        """
        if stages is not None and not isinstance(stages, Mapping):
            raise InputError(f"The stages are {show(stages)}. Name their compartment, as in with_stages(I=3).")
        other = copy.copy(self)
        stays = checked_stays({**(stages or {}), **counts}, self.compartments, self.reactions)
        stays |= {name: stay for name, stay in self._stays.items() if name not in stays}
        other._stays = {name: stay for name, stay in stays.items() if stay.count > 1}
        check_compartments(sum(map(len, other.stages.values())))
        return other

    @property
    def stages(self) -> dict[str, tuple[str, ...]]:
        """The names that each compartment's stages have in `expanded`."""
        return stage_names(self.compartments, self._stays)

    def expanded(self) -> "Model":
        """The same model with a compartment for each stage: I_1, I_2, … for I."""
        if not self._stays:
            return self
        other, stages = copy.copy(self), self.stages
        other.compartments, other._stays = sum(stages.values(), ()), {}
        other.default = self.default and stages[self.default][0]
        other.reactions = tuple(new for each in self.reactions for new in by_stage(each, stages, self._stays))
        other.pulses = tuple(
            Pulse(each.times, f"{stage} -> {stages[each.after][0]}", each.probability)
            for each in self.pulses
            for stage in stages[each.before]
        )
        return other

    @property
    def varies(self) -> bool:
        """Whether it has pulses, or rates that change with time."""
        return bool(self.pulses) or any(map(varies, self._parameters.values()))

    def formula(self, rate: str | float) -> Formula:
        """That of a reaction's `rate`, parsed."""
        return self._held.get(rate, parse_formula(rate)) if isinstance(rate, str) else rate

    def _names(self) -> list[str]:
        return [name for reaction in self.reactions for name in names_in(self.formula(reaction.rate))]

    def holding(self, formulas: Mapping[str, Formula], new: Mapping[str, Rate] | None = None) -> "Model":
        """A copy in which some rates keep their text and have other formulas and `new` parameters."""
        other = copy.copy(self)
        other._held = {**self._held, **formulas}
        used = set(other._names())
        other._parameters = {name: rate for name, rate in {**self._parameters, **(new or {})}.items() if name in used}
        return other

    def _check_formulas(self) -> None:
        """Those on numbers alone. The others need a network and a time."""
        for reaction in self.reactions:
            if reaction.has_formula and all(isinstance(self._parameters[name], float) for name in reaction.names):
                self.rates(reaction, Nodes([]))

    def rates(self, reaction: Reaction, nodes: Nodes) -> Floats:
        """The reaction's rate at each node. Its parameters must be numbers or mappings."""
        formula = self.formula(reaction.rate)
        values = {name: at_nodes(name, self._parameters[name], nodes) for name in names_in(formula)}
        rates = checked_value(str(reaction.rate), formula, values, lambda k: f"at node {show(nodes.labels[k])}")
        return np.full(len(nodes), rates) * (reaction.factor or 1)

    def is_idle(self, reaction: Reaction) -> bool:
        """Whether numbers and mappings alone show that its rate is 0 at every node."""
        for factor in factors_of(self.formula(reaction.rate)):
            rates = {name: self._parameters[name] for name in names_in(factor)}
            mappings = [rate for rate in rates.values() if isinstance(rate, Mapping)]
            nodes = Nodes(dict.fromkeys(node for rate in mappings for node in rate))
            is_known = all(
                isinstance(x, float) or (isinstance(x, Mapping) and len(x) == len(nodes)) for x in rates.values()
            )
            if is_known and not value_of(factor, {name: at_nodes(name, x, nodes) for name, x in rates.items()}).any():
                return True
        return False

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the compartments, and an arrow for each move."""
        from mpsepi.report.plots import diagram

        return diagram(self, ax)

    def __repr__(self) -> str:
        parts = [repr([str(reaction) for reaction in self.reactions])]
        if self.default is not None:
            parts.append(f"compartments={list(self.compartments)}")
        parts += [f"{name}={show(value)}" for name, value in self._parameters.items()]
        text = f"Model({', '.join(parts)})"
        if stays := {f"{name} -> {to}": stay.count for name, stay in self._stays.items() for to in sorted(stay.exits)}:
            text += f".with_stages({stays})"
        return text + (f".with_pulses({', '.join(map(repr, self.pulses))})" if self.pulses else "")


def with_open_rates(
    reactions: Iterable[str], compartments: Sequence[str] | None, rates: dict[str, Rate], unknown: Iterable[str]
) -> Model:
    """The `unknown` rates are 0 until they are fitted or varied, even where a formula divides by them."""
    if not (zeros := {name: 0.0 for name in unknown if name not in rates}):
        return Model(reactions, compartments, **rates)
    model = Model.__new__(Model)
    model._define(reactions, compartments, zeros | rates)
    return model


def checked_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"The model is {show(model)}. Give a Model, such as SIR(tau=0.3, gamma=0.1).")
    return model


def check_rate_name(name: str) -> str:
    """For names from a file or a flag, which are passed on as keywords."""
    if name in ("self", "reactions", "compartments"):
        raise InputError(f"A rate cannot be called {show(name)}. Give it another name.")
    return name


def _by_layer(reactions: Sequence[Reaction], rates: Mapping[str, Rate]) -> tuple[tuple[Reaction, ...], dict[str, Rate]]:
    """A reaction whose rate is given by layer becomes one for each, with a rate of its own."""
    split, named = [], dict[str, Rate]()
    for reaction in reactions:
        layers = {name: rate.by_name for name in reaction.names if isinstance(rate := rates[name], Layers)}
        if not layers:
            split.append(reaction)
            continue
        first = next(iter(layers))
        if len(reaction.before) == 1 or reaction.layer:
            raise InputError(f"{show(str(reaction))} cannot have a rate for each layer. Give {first} one value.")
        if odd := [name for name, own in layers.items() if own.keys() != layers[first].keys()]:
            raise InputError(f"In {show(str(reaction))}, {first} and {odd[0]} differ in their layers. Give the same.")
        for layer in layers[first]:
            text = spelt(str(reaction.rate), {name: f"{name}_{layer}" for name in layers})
            split.append(replace(reaction, rate=text, layer=layer))
    for name, rate in rates.items():
        parts = {f"{name}_{k}": each for k, each in rate.by_name.items()} if isinstance(rate, Layers) else {name: rate}
        if taken := named.keys() & parts.keys():
            raise InputError(f"Two rates would be called {show(taken.pop())}. Rename one of them, or the layer.")
        named |= parts
    return tuple(split), named


def _note_twins(names: Sequence[str]) -> None:
    first: dict[str, str] = {}
    if twin := next((name for name in names if first.setdefault(name.casefold(), name) != name), None):
        warn(
            f"{first[twin.casefold()]} and {twin} are read as two compartments. If they are one, spell them alike; "
            "if not, list the compartments."
        )


def _compartments(reactions: Sequence[Reaction], listed: Sequence[str] | None) -> tuple[str, ...]:
    if listed is None:
        used = dict.fromkeys(name for reaction in reactions for name in reaction.before + reaction.after)
        check_compartments(len(used))
        return tuple(sorted(used, key=lambda name: name != "S"))
    if isinstance(listed, str | set | frozenset) or not isinstance(listed, Iterable):
        raise InputError(f'compartments is {show(listed)}. Give a list in order, such as ["S", "I", "R"].')
    check_compartments(len(names := tuple(listed)))
    for name in names:
        if not is_name(name):
            raise InputError(f"The compartment {show(name)} needs another name: a letter, then letters, digits or _.")
        if names.count(name) > 1:
            raise InputError(f"The compartment {show(name)} is listed twice. List it once.")
    for reaction in reactions:
        for name in reaction.before + reaction.after:
            if name not in names:
                raise InputError(
                    f"The reaction {show(str(reaction))} uses the compartment {show(name)}, which is not in "
                    f"{setting('compartments', list(names))}. Add it there, or correct the reaction."
                    + suggestion(name, names)
                )
    return tuple(map(str, names))


def _refuse_variables(reactions: Sequence[Reaction], compartments: Sequence[str], given: Mapping[str, Rate]) -> None:
    """Rates copied from differential equations, as in "beta * I / N". A number for I would give a wrong epidemic."""
    for reaction in (each for each in reactions if each.has_formula):
        for name in (each for each in reaction.names if each not in given):
            if name in compartments:
                raise InputError(
                    f"In {show(str(reaction))}, {name} is a compartment, and a rate cannot depend on its size. Give "
                    'the rate for one node or one edge, as in "I + S -> I + I : tau".'
                )
            if name in ("t", "time"):
                raise InputError(
                    f"In {show(str(reaction))}, {show(name)} has no value: a formula does not know the time. Give "
                    f"{name} a number, or use a parameter that is a schedule or a function of time."
                )


def _check_names(used: Sequence[str], parameters: Mapping[str, Rate]) -> None:
    unused = [name for name in parameters if name not in used]
    for name in used:
        if name not in parameters:
            example = worded(setting(name, 0.5), flags=f"--rate {name}=0.5")
            raise InputError(
                f"The rate {show(name)} has no value. Give it one, as in {example}.{suggestion(name, unused)}"
            )
    if unused:
        raise InputError(
            f"No reaction uses the rate {show(unused[0])}. Use it or leave it out.{suggestion(unused[0], used)}"
        )
