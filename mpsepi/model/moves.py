"""The moves of one node between compartments, and what the balance of probability says of their numbers.

For a set A of compartments, P(node in A) changes only by the moves into A and out of it. So if one move is all that
crosses A's border, its expected number is that change. Otherwise the other moves across the border are needed too.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import networkx as nx

from mpsepi.errors import InputError, as_choice, show, warn
from mpsepi.model.diagram import Model
from mpsepi.model.reactions import parse_move

Move = tuple[int, int]  # The numbers of a node's compartments before and after.


@dataclass(frozen=True)
class Balance:
    """A move's number is `sign` times the rise of P(node in `side`), plus the numbers of `others` times their signs."""

    side: list[int]
    sign: int
    others: dict[Move, int]


def moves_of(model: Model, sizes: tuple[int, ...] = (1, 2)) -> set[Move]:
    """Those of the reactions among so many nodes."""
    number = model.compartments.index
    return {
        (number(before), number(after))
        for reaction in model.reactions
        for before, after in zip(reaction.before, reaction.after, strict=True)
        if before != after and len(reaction.before) in sizes
    }


def infections_of(model: Model) -> set[Move]:
    """The moves that a neighbour brings about, into a compartment from which the node can come to do the same.

    So the isolation of a contact is no infection.
    """
    number, own = model.compartments.index, nx.DiGraph(list(moves_of(model, (1,))))
    own.add_nodes_from(range(len(model.compartments)))
    pairs = [(*map(number, each.before), number(each.after[1])) for each in model.reactions if len(each.before) == 2]
    return {
        (before, after)
        for _, before, after in pairs
        if any(nx.has_path(own, after, x) for x, y, _ in pairs if y == before)
    }


def infectious_of(model: Model) -> list[int]:
    """The compartments from which a node infects."""
    number, infections = model.compartments.index, infections_of(model)
    pairs = (each for each in model.reactions if len(each.before) == 2)
    return sorted({number(r.before[0]) for r in pairs if (number(r.before[1]), number(r.after[1])) in infections})


def move_name(model: Model, move: Move) -> str:
    return " -> ".join(model.compartments[each] for each in move)


def checked_move(model: Model, text: object) -> Move:
    """One that a reaction makes; or with a warning, one that only a pulse makes."""
    names = parse_move(text, "The transition")
    before, after = (
        model.compartments.index(as_choice(name, f"In {show(text)}, a compartment", model.compartments))
        for name in names
    )
    if (before, after) not in (moves := moves_of(model)):
        if not any((pulse.before, pulse.after) == names for pulse in model.pulses):
            listed = ", ".join(show(move_name(model, move)) for move in sorted(moves))
            raise InputError(f"No reaction moves a node from {names[0]} to {names[1]}. Give one of {listed}.")
        warn(f"Only a pulse makes the move {show(text)}. Pulses are not counted, so its transitions are 0.")
    return before, after


def balance_of(model: Model, move: Move) -> Balance:
    """With no other moves if that can be, or else with spontaneous ones only, or else with the move itself alone."""
    number, moves = model.compartments.index, moves_of(model)
    pulses = [(number(pulse.before), number(pulse.after)) for pulse in model.pulses if max(pulse.times) > 0]
    induced = moves_of(model, (2,))
    for avoided in (moves, induced) if move in induced else (moves,):
        if (cut := _cut(move, [*avoided - {move}, *pulses])) is not None:
            side, sign = cut
            crossings = {each: (each[0] in side) - (each[1] in side) for each in moves - {move}}
            return Balance(side, sign, {each: sign * way for each, way in crossings.items() if way})
    return Balance([], 1, {move: 1})


def _cut(move: Move, avoided: Iterable[Move]) -> tuple[list[int], int] | None:
    """The smallest set that `move` enters (1) or leaves (−1), and whose border none of the others crosses."""
    graph = nx.Graph(list(avoided))
    graph.add_nodes_from(move)
    left, entered = (sorted(nx.node_connected_component(graph, each)) for each in move)
    if left == entered:
        return None
    return (entered, 1) if len(entered) <= len(left) else (left, -1)
