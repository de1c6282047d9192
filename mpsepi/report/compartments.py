"""What a diagram's compartments stand for, as far as its reactions say, and the name and colour of each."""

import itertools
from typing import NamedTuple

import networkx as nx

from mpsepi.model.diagram import Model
from mpsepi.model.moves import infections_of, moves_of
from mpsepi.report.focus import short_label

_USUAL = {"S": "#0072b2", "E": "#c98a00", "I": "#d1401f", "R": "#00875f"}
_OTHERS = "#b8508f", "#3a9bc9", "#7a5c2e", "#6b7a00", "#3c4a8f", "#555555"
_OF_SEVERAL, _OF_EVER = "#8c1d40", "#6a4c93"


class Group(NamedTuple):
    """One compartment, or several that are counted together. `adjective` ends "3 people are …"."""

    members: tuple[str, ...]
    title: str
    adjective: str
    colour: str


def colours_of(compartments: tuple[str, ...]) -> dict[str, str]:
    spare = itertools.cycle([*_OTHERS, *(colour for name, colour in _USUAL.items() if name not in compartments)])
    return {name: _USUAL.get(name) or next(spare) for name in compartments}


class Roles:
    """A diagram is an epidemic if some compartments infect others, which themselves infect nobody.

    Attributes:
        infections: The moves that are infections, such as "S -> E", with those from outside the network.
        infected: The infectious, and those who will be without a further infection.
        ever: Where the infected are from then on. None if they can leave, or if others can come there too.
    """

    def __init__(self, model: Model) -> None:
        names, moves = model.compartments, sorted(infections_of(model))
        named = {(names[before], names[after]) for before, after in moves}
        pairs = [each for each in model.reactions if len(each.before) == 2]
        self._infectious = {each.before[0] for each in pairs if (each.before[1], each.after[1]) in named}
        self._susceptible = {before for before, _ in named}
        self.is_epidemic = bool(named) and self._susceptible.isdisjoint(self._infectious)
        self._others = nx.DiGraph([(names[a], names[b]) for a, b in moves_of(model) - set(moves)])
        self._others.add_nodes_from(names)
        self._others.add_edges_from((each.before, each.after) for each in model.pulses if max(each.times) > 0)
        self._names, self._entered = names, {after for _, after in named}
        self.infected = self._infected() if self.is_epidemic else None
        from_outside = set(itertools.product(self._susceptible, self.infected.members if self.infected else ()))
        self._others.remove_edges_from(from_outside)
        self.ever = self._ever() if self.is_epidemic else None
        made = {(names[before], names[after]) for before, after in moves_of(model)}
        self.infections = sorted(map(" -> ".join, named | (made & from_outside)))
        self.groups = {name: self._group(name, colour) for name, colour in colours_of(names).items()}
        if self.infected and len(self.infected.members) == 1:
            self.infected = self.groups[self.infected.members[0]]

    def _infected(self) -> Group:
        course = self._others.subgraph(set(self._names) - self._susceptible)
        later = self._entered.union(*(nx.descendants(course, name) for name in self._entered if name in course))
        earlier = set().union(*(nx.ancestors(course, name) for name in self._infectious))
        members = tuple(name for name in self._names if name in self._infectious | (later & earlier))
        return Group(members, f"Infected ({' or '.join(members)})", "infected", _OF_SEVERAL)

    def _ever(self) -> Group | None:
        first = {*self._entered, *(self.infected.members if self.infected else ())}
        later = first.union(*(nx.descendants(self._others, name) for name in first))
        if later & self._susceptible or any(a not in later and b in later for a, b in self._others.edges):
            return None
        return Group(tuple(name for name in self._names if name in later), "Ever infected", "ever infected", _OF_EVER)

    def _group(self, name: str, colour: str) -> Group:
        infected = self.infected.members if self.infected else ()
        if self._infectious == {name} and infected:
            word = "infectious"
        elif self._susceptible == {name} and infected:
            word = "susceptible"
        elif name == "E" and name in set(infected) - self._infectious:
            word = "exposed"
        elif name == "R" and infected and name not in {*infected, *self._susceptible}:
            word = "recovered" if set(self._others.predecessors(name)) <= set(infected) else "immune"
        else:
            return Group((name,), name, f"in {name}", colour)
        return Group((name,), f"{word.capitalize()} ({name})", word, colour)

    def people(self, count: int) -> str:
        one, many = ("person", "people") if self.is_epidemic else ("node", "nodes")
        return f"{count:,} {one if count == 1 else many}"

    def named(self, node: object) -> str:
        """A bare number would pass for a count."""
        return f"{self.noun.capitalize()} {label}" if (label := short_label(node))[:1].isdigit() else label

    @property
    def noun(self) -> str:
        return "person" if self.is_epidemic else "node"

    @property
    def plural(self) -> str:
        return "people" if self.is_epidemic else "nodes"
