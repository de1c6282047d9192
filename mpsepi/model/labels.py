"""The user's names for nodes and compartments, and the numbers that stand for them inside."""

import functools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mpsepi.errors import InputError, counted, show, suggestion
from mpsepi.machine import Ints


class Nodes:
    """Node labels, numbered in the order of `list(graph)`."""

    def __init__(self, labels: Iterable[Hashable]) -> None:
        self.labels = tuple(labels)
        self._number = {label: number for number, label in enumerate(self.labels)}

    def __len__(self) -> int:
        return len(self.labels)

    def __contains__(self, label: object) -> bool:
        try:
            return label in self._number
        except TypeError:
            return False

    def number(self, label: Any, place: str) -> int:
        """`place` says where the label was given, for the message about an unknown one."""
        if label not in self:
            raise InputError(f"{place}: {self._unknown(label)}")
        return self._number[label]

    def indices(self, labels: Iterable[Any], place: str) -> Ints:
        return np.array([self.number(label, place) for label in labels], dtype=np.int64)

    def named(self, indices: Iterable[Any]) -> list[Hashable]:
        return [self.labels[index] for index in indices]

    @functools.cached_property
    def index(self) -> pd.Index:
        """The labels as a coordinate. Only a uniform type is converted, so 1 beside 2.5 stays 1."""
        uniform = len({type(label) for label in self.labels}) == 1
        return pd.Index(list(self.labels), dtype=None if uniform else object, name="node", tupleize_cols=False)

    def _unknown(self, label: object) -> str:
        absent = f"Node {show(label)} is not in the network"
        for twin in self.labels:
            if str(twin) == str(label):
                kind = "text" if isinstance(twin, str) else "not text"
                return f"{absent}, but {show(twin)} is: its labels are {kind}. Write {show(twin)}."
        examples = ", ".join(map(show, self.labels[:5])) + (", ..." if len(self) > 5 else "")
        near = suggestion(label, (text for text in self.labels[:10_000] if isinstance(text, str)))
        return f"{absent}. Use one of its labels: {examples}{'' if len(self) > 5 else '.'}{near}"


@dataclass(frozen=True)
class Space:
    """All configurations: each of `nodes` is in one of `compartments`."""

    nodes: Nodes
    compartments: tuple[str, ...]

    @property
    def n(self) -> int:
        return len(self.nodes)

    @property
    def d(self) -> int:
        return len(self.compartments)

    def __str__(self) -> str:
        return f"{counted(self.n, 'node')}, {'/'.join(self.compartments)}"

    def has_at_most(self, configurations: int) -> bool:
        return self.n <= configurations.bit_length() and self.d**self.n <= configurations

    def compartment(self, name: object, place: str) -> int:
        if not isinstance(name, str) or name not in self.compartments:
            raise InputError(
                f"{place}: the compartment {show(name)} is not in the model. "
                f"Use one of {', '.join(self.compartments)}.{suggestion(name, self.compartments)}"
            )
        return self.compartments.index(name)

    def chosen(self, names: Any, place: str) -> list[int]:
        """The numbers of one compartment, or of several."""
        listed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else names
        return [self.compartment(name, place) for name in listed]

    def coordinates(self) -> dict[str, pd.Index | Sequence[str]]:
        return {"node": self.nodes.index, "compartment": list(self.compartments)}
