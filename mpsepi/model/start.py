"""Where an epidemic starts: every node on its own, or one unknown source."""

import functools
import numbers
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpsepi.errors import InputError, as_number, as_probability, show, warn, worded
from mpsepi.machine import Floats
from mpsepi.model.labels import Space

_ROUNDING = 1e-12
_ONE_FORM = 'Give either each compartment its nodes, as {"I": [nodes]}, or each node its compartment, as {node: "I"}.'


@dataclass(frozen=True)
class OneOf:
    compartment: str
    weights: Mapping[Hashable, float] | None


def one_of(compartment: str, weights: Mapping[Hashable, float] | None = None) -> OneOf:
    """A start with exactly one node in `compartment`, and nobody knows which.

    Every node is as likely as any other, unless `weights` gives the candidates and their relative chances.
    """
    if weights is not None:
        if not hasattr(weights, "items"):
            raise InputError(f"one_of: the weights are {show(weights)}. Give a mapping from node to number.")
        weights = {
            node: as_number(value, f"one_of: the weight of node {show(node)}") for node, value in weights.items()
        }
        if not any(weights.values()):
            raise InputError("one_of: no node has a weight above 0. Give at least one.")
    return OneOf(compartment, weights)


def source_chances(start: OneOf, space: Space, default: str | None) -> tuple[Floats, int, int]:
    """Each node's chance of being the source, the source's compartment, and everyone else's."""
    source, rest = space.compartment(start.compartment, "one_of"), _default(space, default, "all but the source")
    if source == rest:
        raise InputError(f"one_of: every node starts in {show(default)} anyway. Name another compartment.")
    chances = np.ones(space.n) if start.weights is None else np.zeros(space.n)
    if start.weights is not None:
        chances[space.nodes.indices(start.weights, "one_of")] = list(start.weights.values())
    chances /= chances.max()
    return chances / chances.sum(), source, rest


def by_compartment(initial: Any, space: Space) -> Any:
    """EoN's `{node: "I"}` as `{"I": [node]}`, and any other start as it is. A defaultdict speaks for every node."""
    if not isinstance(initial, Mapping):
        return initial

    def is_compartment(name: object) -> bool:
        return isinstance(name, str) and name in space.compartments

    def is_of_a_node(key: object, value: object) -> bool:
        if is_compartment(key):
            return key in space.nodes and is_compartment(value) and value not in space.nodes
        return is_compartment(value) or key in space.nodes

    rest, named = _default_of(initial), [key for key, value in initial.items() if is_of_a_node(key, value)]
    if not named and (initial or rest is None):
        twofold = all(key in space.nodes and is_compartment(value) for key, value in initial.items())
        if twofold and (key := next((key for key, value in initial.items() if initial.get(value) != key), None)):
            warn(
                f"initial has {show(key)} for {show(initial[key])}, and each is both a node and a compartment. It is "
                f"read as node {show(initial[key])} in {key}. To be plain, give each compartment a list of nodes."
            )
        return initial
    found: dict[str, list[Hashable]] = {}
    for node, name in {**({} if rest is None else dict.fromkeys(space.nodes.labels, rest)), **initial}.items():
        if is_compartment(node) and not (node in space.nodes and is_compartment(name)):
            other = f"the node {show(named[0])}" if named else "a default for every node"
            raise InputError(f"initial has the compartment {show(node)} as a key, and also {other}. {_ONE_FORM}")
        space.nodes.number(node, "initial")
        if not isinstance(name, str):
            raise InputError(
                f"initial gives node {show(node)} {show(name)}, which is no compartment. {_ONE_FORM} For a "
                f'probability, write {{"I": {{{show(node)}: 0.5}}}}.'
            )
        space.compartment(name, f"initial[{show(node)}]")
        found.setdefault(str(name), []).append(node)
    return found


def _default_of(initial: Any) -> str | None:
    made = initial.default_factory() if isinstance(initial, defaultdict) and initial.default_factory else None
    return made if made and isinstance(made, str) else None


def with_plain_default(initial: Any) -> Any:
    """A copy of a defaultdict of compartments that pickles, as one with a lambda does not. Anything else as it is."""
    return initial if (rest := _default_of(initial)) is None else defaultdict(functools.partial(str, rest), initial)


def independent_start(initial: Any, space: Space, default: str | None) -> Floats:
    """`[node, compartment]` probabilities from `{"I": [nodes]}`, `{"I": 0.1}` or `{"I": {node: 0.1}}`.

    One probability for all skips the nodes that another compartment lists.
    """
    if not isinstance(initial, Mapping):
        raise InputError(
            f'initial is {show(initial)}. Give {{"I": [nodes]}}, {{"I": 0.1}}, {{"I": {{node: probability}}}}, '
            '{node: "I"}, one_of("I") or a State.'
        )
    table, for_all = np.zeros((space.n, space.d)), np.zeros(space.d)
    listed = np.zeros(space.n, dtype=bool)
    for name, value in initial.items():
        column, place = space.compartment(name, "initial"), f"initial[{show(name)}]"
        if getattr(value, "shape", None) == ():
            value = value.item()
        if isinstance(value, numbers.Number):
            for_all[column] = _probability_for_all(value, space, place)
        elif hasattr(value, "items"):
            chances = {node: _probability(chance, f"{place}[{show(node)}]") for node, chance in value.items()}
            table[space.nodes.indices(chances, place), column] = list(chances.values())
        else:
            rows = space.nodes.indices(_as_list(value, space, place), place)
            table[rows, column], listed[rows] = 1.0, True
    table[~listed] += for_all
    left = 1 - table.sum(axis=1)
    if left.min() < -_ROUNDING:
        row = int(left.argmin())
        parts = " and ".join(f"{p:g} in {name}" for name, p in zip(space.compartments, table[row], strict=True) if p)
        raise InputError(
            f"initial: the probabilities of node {show(space.nodes.labels[row])} add up to {1 - left[row]:g}, with "
            f"{parts}. Keep their sum at 1 or less, and list a node in one compartment only."
        )
    if left.max() > _ROUNDING:
        unnamed = f"node {show(space.nodes.labels[int(left.argmax())])}"
        table[:, _default(space, default, unnamed)] += np.where(left > _ROUNDING, left, 0)
    return table


def _default(space: Space, default: str | None, who: str) -> int:
    if default is None:
        argument = worded("compartments=", flags="--compartments ", keys="compartments = ")
        raise InputError(
            f"initial does not say where to start {who}, and the model has no compartment S. "
            f"Give the model {argument}[...], with the starting one first."
        )
    return space.compartments.index(default)


def _probability(value: object, place: str) -> float:
    return as_probability(value, f"The probability {place}")


def _probability_for_all(value: Any, space: Space, place: str) -> float:
    if isinstance(value, numbers.Integral) and value in space.nodes:
        both = f"{place} is {value}, and a bare number is every node's probability. For node {value}, write [{value}]"
        if value != 1:
            raise InputError(f"{both}; for a probability, write a decimal from 0.0 to 1.0.")
        warn(f"{both}; for everyone, 1.0 avoids this warning.")
    elif isinstance(value, numbers.Integral) and int(value) > 1 and str(value) in space.nodes:
        space.nodes.indices([value], place)
    return _probability(value, place)


def _as_list(value: Any, space: Space, place: str) -> list[Any]:
    if isinstance(value, str | bytes) or value in space.nodes:
        return [value]
    if not isinstance(value, Iterable):
        raise InputError(f"{place} is {show(value)}. Give a list of nodes, a probability, or probabilities by node.")
    nodes = list(value)
    # 1.0 and True both equal 1, so a vector with an entry for each node would pass for a list of nodes 0 and 1.
    kinds = bool | np.bool_ | float | np.floating
    disguised = any(isinstance(node, kinds) and node in (0, 1) for node in nodes)
    flags = len(nodes) == space.n > 2 and all(
        isinstance(node, numbers.Real) and 0 <= float(node) <= 1 for node in nodes
    )
    if (disguised or flags) and not any(isinstance(label, kinds) for label in space.nodes.labels):
        raise InputError(
            f"{place} is {show(nodes)}. List the nodes themselves, not a mask; or map nodes to probabilities."
        )
    return nodes
