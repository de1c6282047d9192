"""Erlang-distributed stays: a compartment as a row of stages, each left k times as fast.

S ──▶ I ──γ──▶ R        becomes        S ──▶ I_1 ──3γ──▶ I_2 ──3γ──▶ I_3 ──3γ──▶ R
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpsepi.errors import InputError, as_choice, as_count, show
from mpsepi.model.reactions import Reaction, parse_move

_MOST_STAGES = 64


@dataclass(frozen=True)
class Stay:
    """`exits` are where the staged moves lead. Any other move can happen in every stage."""

    count: int
    exits: frozenset[str]


def checked_stays(given: Mapping[Any, Any], names: Sequence[str], reactions: Sequence[Reaction]) -> dict[str, Stay]:
    stays: dict[str, Stay] = {}
    for key, value in given.items():
        one_move = isinstance(key, str) and ("->" in key or "→" in key)
        name, only = parse_move(key, "The move") if one_move else (key, None)
        as_choice(name, "The compartment with stages", names)
        exits = frozenset(each.after[0] for each in reactions if each.before == (name,) and only in (None, *each.after))
        if not exits:
            raise InputError(
                f"{show(key)} cannot have stages: no reaction makes a node leave {name}"
                f"{f' for {only}' if only else ''} on its own."
            )
        if (count := as_count(value, f"The number of stages of {key}")) > _MOST_STAGES:
            raise InputError(f"{key} has {count:,} stages. Give {_MOST_STAGES} or fewer.")
        if name in stays and stays[name].count != count:
            raise InputError(f"{name} is given both {stays[name].count} and {count} stages. Give one number.")
        stays[name] = Stay(count, exits | (stays[name].exits if name in stays else frozenset()))
    return stays


def stage_names(names: Sequence[str], stays: Mapping[str, Stay]) -> dict[str, tuple[str, ...]]:
    """The stages of each compartment. One without any is its own."""
    stages = {name: tuple(f"{name}_{k + 1}" for k in range(stay.count)) for name, stay in stays.items()}
    if taken := [each for each in itertools.chain(*stages.values()) if each in names]:
        raise InputError(f"A stage would be called {show(taken[0])}, as a compartment is. Rename that compartment.")
    return {name: stages.get(name, (name,)) for name in names}


def by_stage(reaction: Reaction, stages: Mapping[str, Sequence[str]], stays: Mapping[str, Stay]) -> Iterator[Reaction]:
    """A node enters a compartment by its first stage, and keeps its stage while it only acts on another."""
    name, target = reaction.before[0], reaction.after[0]
    if len(reaction.before) == 1 and name in stays and target in stays[name].exits:
        for before, after in itertools.pairwise((*stages[name], stages[target][0])):
            yield replace(reaction, before=(before,), after=(after,), factor=stays[name].count * (reaction.factor or 1))
        return
    for befores in itertools.product(*(stages[each] for each in reaction.before)):
        ends = zip(befores, reaction.before, reaction.after, strict=True)
        yield replace(reaction, before=befores, after=tuple(own if a == b else stages[b][0] for own, a, b in ends))
