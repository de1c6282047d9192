"""Observed moves as evidence on compartments, which every method takes.

A node that made a move within a window was, at its start, in a compartment that leads to the move, and at its end in
one that follows from it. Often nothing more is needed: in SEIR, "E -> I" between two times is S or E at the first, and
I or R at the second. Where the diagram has a loop or a way around the move, the move itself remains to be checked.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import networkx as nx
import numpy as np

from mpsepi.errors import InputError, show
from mpsepi.machine import Floats
from mpsepi.model.diagram import Model
from mpsepi.model.factors import Factor, ObservedMove
from mpsepi.model.moves import move_name, moves_of


def on_compartments(factors: Iterable[Factor], model: Model, start: Callable[[], Floats]) -> list[Factor]:
    """`start` gives the marginals at time 0. A factor keeps its `move` only if the compartments do not say it all."""
    result, exact = [], dict[tuple[int, float], Factor]()
    for factor in factors:
        if (seen := factor.move) is None:
            result.append(factor)
            continue
        _check(factor, seen, model)
        if seen.begin == seen.end and (other := exact.setdefault((seen.node, seen.end), factor)) is not factor:
            if other.move != seen:
                raise InputError(f"{factor.name}: the node has another move at just that time. Give one a window.")
            continue
        result += _implied(factor, seen, model, start)
    return result


def _check(factor: Factor, seen: ObservedMove, model: Model) -> None:
    name = show(move_name(model, seen.move))
    if seen.move not in (moves := moves_of(model)):
        listed = ", ".join(show(move_name(model, move)) for move in sorted(moves))
        raise InputError(f"{factor.name}: no reaction makes the move {name}. Give one of {listed}.")
    if seen.by is not None and seen.move not in (induced := moves_of(model, (2,))):
        listed = " or ".join(show(move_name(model, move)) for move in sorted(induced)) or "no move of this model"
        raise InputError(f"{factor.name}: no neighbour brings about the move {name}. An infector goes with {listed}.")


def _implied(factor: Factor, seen: ObservedMove, model: Model, start: Callable[[], Floats]) -> Iterator[Factor]:
    number, d = model.compartments.index, len(model.compartments)
    around = nx.DiGraph(list(moves_of(model) - {seen.move}))
    around.add_nodes_from(range(d))
    during = (pulse for pulse in model.pulses if any(seen.begin <= time <= seen.end and time for time in pulse.times))
    around.add_edges_from((number(pulse.before), number(pulse.after)) for pulse in during)
    whole = nx.DiGraph([*around.edges, seen.move])
    leading, following = (
        reach(whole, end) | {end} for reach, end in zip((nx.ancestors, nx.descendants), seen.move, strict=True)
    )

    def reached(compartments: set[int]) -> set[int]:
        return compartments.union(*(nx.descendants(around, each) for each in compartments))

    def among(time: float, compartments: set[int], move: ObservedMove | None = None) -> Factor:
        mask = tuple(float(each in compartments) for each in range(d))
        return replace(factor, time=time, likelihood=(seen.node, mask), move=move)

    if seen.happened and seen.begin == seen.end:
        yield among(seen.end, following, seen)
    elif seen.happened:
        yield among(seen.begin, leading)
        yield among(seen.end, following, None if seen.by is None and reached(leading).isdisjoint(following) else seen)
    else:
        first = set(range(d)) if seen.begin else set(np.flatnonzero(start()[seen.node]).tolist())
        possible = reached(first) if seen.by is None else set(range(d))
        is_settled = seen.move[0] not in possible or possible.isdisjoint(following)
        yield among(seen.end, possible, None if is_settled else seen)
