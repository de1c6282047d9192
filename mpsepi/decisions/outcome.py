"""What a decision is to keep small."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpsepi.errors import InputError, as_choice, as_number, counted, setting, show, worded
from mpsepi.model.diagram import Model
from mpsepi.model.labels import Nodes
from mpsepi.model.moves import infections_of, move_name, moves_of
from mpsepi.model.reactions import parse_move
from mpsepi.solvers.derivatives.tilt import Counted


@dataclass(frozen=True)
class Outcome:
    """The expected number of moves such as "S -> I" from time 0 to the time `by`, pulses aside.

        Outcome("S -> I", by=21)                      infections in three weeks
        Outcome("I -> D", by=60, nodes=residents)     deaths among some of the nodes

    A node that makes the move twice counts twice.
    """

    move: str
    by: float
    nodes: Iterable[Hashable] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "move", " -> ".join(parse_move(self.move, "The outcome's move")))
        object.__setattr__(self, "by", as_number(self.by, "The outcome's time, by,", positive=True))
        if self.nodes is not None:
            object.__setattr__(self, "nodes", tuple(listed(self.nodes, "The outcome's nodes")))

    def __str__(self) -> str:
        among = "" if self.nodes is None else f" among {counted(len(set(self.nodes)), 'node')}"
        return f"moves {self.move}{among} by time {self.by:g}"

    def among(self, nodes: Nodes) -> NDArray[np.bool_]:
        chosen = np.full(len(nodes), self.nodes is None)
        chosen[nodes.indices(self.nodes or (), "The outcome")] = True
        return chosen

    def counted(self, model: Model, nodes: Nodes, stages: Sequence[str] | None = None) -> Counted:
        """On the model's stages, or on a list of names that holds them."""
        names = [
            as_choice(name, f"In the outcome {show(self.move)}, a compartment", model.compartments)
            for name in self.ends
        ]
        if tuple(map(model.compartments.index, names)) not in (moves := moves_of(model)):
            known = ", ".join(show(move_name(model, move)) for move in sorted(moves))
            raise InputError(
                f"The model cannot produce the outcome: no reaction moves a node from {names[0]} to {names[1]}. Count "
                f"one of {known}."
            )
        before, after = (np.isin(stages or model.expanded().compartments, model.stages[name]) for name in names)
        return Counted(np.outer(before, after), self.among(nodes))

    @property
    def ends(self) -> list[str]:
        """The compartments before and after."""
        return self.move.split(" -> ")


def usual_move(model: Model) -> str:
    """The model's one infection."""
    if len(names := sorted(move_name(model, move) for move in infections_of(model))) != 1:
        example = setting(worded("move", flags="outcome"), (names or [move_name(model, min(moves_of(model)))])[0])
        raise InputError(
            f"The model has {counted(len(names), 'kind')} of infection. Name the move to count, as in {example}."
        )
    return names[0]


def checked_outcome(outcome: object) -> Outcome:
    if not isinstance(outcome, Outcome):
        raise InputError(f'The outcome is {show(outcome)}. Give one as in Outcome("S -> I", by=21).')
    return outcome


def listed(given: Any, what: str) -> list[Any]:
    """Of labels. A mask is refused, as True would pass for node 1."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"{what} are {show(given)}. Give a list, as in [{show(given)}].")
    if not (labels := list(given)):
        raise InputError(f"{what} are an empty list. Give one or more, or None for all.")
    if any(isinstance(label, bool | np.bool_) for label in labels):
        raise InputError(f"{what} are a mask. List the labels themselves.")
    return labels
