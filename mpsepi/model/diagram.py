"""A compartment diagram: its compartments, its reactions and the values of their rates."""

import copy
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np

from mpsepi.errors import InputError, as_number, counted, show, suggestion
from mpsepi.machine import Floats
from mpsepi.model.labels import Nodes
from mpsepi.model.reactions import Reaction, is_name, parse_reaction

Rate = float | Mapping[Hashable, float]


class Model:
    """Any diagram, written as reactions.

        Model(["I + S -> I + E : tau", "E -> I : 0.5", "I -> R : gamma"],
              compartments=["S", "E", "I", "R"], tau=0.3, gamma={"ann": 0.1, "bo": 0.2})

    In `A + B -> C + D`, one node goes from A to C and its neighbour from B to D, at the rate times the edge's weight.
    On a directed edge i→j the node that changes is j; if both change, the first is i. An undirected edge counts as
    one directed edge each way. A rate is a number, or a mapping from node to number that is looked up at j.

    Nodes that a start does not name begin in the first of `compartments`, or in S when there is no such list.
    """

    def __init__(self, reactions: Iterable[str], compartments: Sequence[str] | None = None, **parameters: Rate) -> None:
        if isinstance(reactions, str):
            reactions = [line for line in reactions.splitlines() if line.strip()]
        if not isinstance(reactions, Iterable):
            raise InputError(f'The reactions are {show(reactions)}. Give a list such as ["I -> R : gamma"].')
        self.reactions = tuple(parse_reaction(text) for text in reactions)
        if not self.reactions:
            raise InputError('The model has no reactions. Give at least one, such as "I + S -> I + I : tau".')
        self.compartments = _compartments(self.reactions, compartments)
        self.default = self.compartments[0] if compartments is not None or "S" in self.compartments else None
        _check_names(self.reactions, parameters)
        self._parameters = {name: _checked_rate(name, value) for name, value in parameters.items()}

    @property
    def parameters(self) -> dict[str, Rate]:
        """A copy of the named rates."""
        return {name: dict(value) if isinstance(value, Mapping) else value for name, value in self._parameters.items()}

    def with_rates(self, **parameters: Rate) -> "Model":
        """A copy with other values for some of the named rates."""
        _check_names(self.reactions, self._parameters | parameters)
        other = copy.copy(self)
        other._parameters = self._parameters | {name: _checked_rate(name, rate) for name, rate in parameters.items()}
        return other

    def rates(self, reaction: Reaction, nodes: Nodes) -> Floats:
        """The reaction's rate at each node."""
        value = self._parameters[reaction.rate] if isinstance(reaction.rate, str) else reaction.rate
        if not isinstance(value, Mapping):
            return np.full(len(nodes), value)
        rates = np.full(len(nodes), np.nan)
        rates[nodes.indices(value, f"The rate {reaction.rate}")] = list(value.values())
        if len(missing := np.flatnonzero(np.isnan(rates))):
            raise InputError(
                f"The rate {reaction.rate} has no value for {counted(len(missing), 'node')}, such as "
                f"{show(nodes.labels[missing[0]])}. Give one for every node."
            )
        return rates

    def __repr__(self) -> str:
        parts = [repr([str(reaction) for reaction in self.reactions])]
        if self.default is not None:
            parts.append(f"compartments={list(self.compartments)}")
        parts += [f"{name}={show(value)}" for name, value in self._parameters.items()]
        return f"Model({', '.join(parts)})"


def _compartments(reactions: Sequence[Reaction], listed: Sequence[str] | None) -> tuple[str, ...]:
    if listed is None:
        used = dict.fromkeys(name for reaction in reactions for name in reaction.before + reaction.after)
        return tuple(sorted(used, key=lambda name: name != "S"))
    if isinstance(listed, str | set | frozenset) or not isinstance(listed, Iterable):
        raise InputError(f'compartments is {show(listed)}. Give a list in order, such as ["S", "I", "R"].')
    names = tuple(listed)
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
                    f"compartments={list(names)}. Add it there, or correct the reaction.{suggestion(name, names)}"
                )
    return tuple(map(str, names))


def _check_names(reactions: Sequence[Reaction], parameters: Mapping[str, Rate]) -> None:
    used = [reaction.rate for reaction in reactions if isinstance(reaction.rate, str)]
    unused = [name for name in parameters if name not in used]
    for name in used:
        if name not in parameters:
            raise InputError(
                f"The rate {show(name)} has no value. Give it one, as in {name}=0.5.{suggestion(name, unused)}"
            )
    if unused:
        raise InputError(
            f"No reaction uses the rate {show(unused[0])}. Use it or leave it out.{suggestion(unused[0], used)}"
        )


def _checked_rate(name: str, value: Rate) -> Rate:
    if hasattr(value, "items"):  # A mapping, or a pandas Series.
        return {node: as_number(rate, f"The rate {name} of node {show(node)}") for node, rate in value.items()}
    if isinstance(value, list | tuple) or getattr(value, "shape", ()) != ():
        raise InputError(f"The rate {name} is a sequence. Give one number, or a mapping from node to number.")
    return as_number(value, f"The rate {name}")
