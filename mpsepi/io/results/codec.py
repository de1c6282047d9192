"""Values as JSON, and back. Only the kinds that are listed here are ever built, so a file cannot run code.

Finite numbers, text, booleans, null and lists are themselves. Anything else is `{"kind": content}`.
"""

import datetime
import decimal
import fractions
import math
import numbers
import re
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from mpsepi import limits
from mpsepi.errors import InputError, show
from mpsepi.model import evidence, shapes
from mpsepi.model.contacts import Contacts
from mpsepi.model.diagram import Model
from mpsepi.model.labels import Nodes
from mpsepi.model.network import Network
from mpsepi.model.pulses import Pulse
from mpsepi.model.rates import ByAttribute
from mpsepi.model.reactions import Reaction
from mpsepi.model.schedule import Schedule
from mpsepi.model.stages import Stay
from mpsepi.model.start import OneOf
from mpsepi.runs.inputs import Inputs
from mpsepi.state.core import Measured

# The names on the left, those of the classes' fields and those of the builders' arguments are part of the format.
_RECORDS: dict[str, Any] = {
    "test": evidence.Test,
    "pooled_test": evidence.PooledTest,
    "count": evidence.Count,
    "event": evidence.Event,
    "one_of": OneOf,
    "by_attribute": ByAttribute,
    "wave": shapes.Wave,
    "ramp": shapes.Ramp,
    "function": shapes.Unsaved,
    "reaction": Reaction,
    "stay": Stay,
    "contacts": Contacts,
    "network": Network,
    "inputs": Inputs,
}
_NAMES = {kind: name for name, kind in _RECORDS.items()}
_AS_TEXT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "fraction": (fractions.Fraction, str, lambda text: fractions.Fraction(*map(int, text.split("/")))),
    "timestamp": (pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
}
_COLLECTIONS: dict[str, Any] = {"tuple": tuple, "frozenset": frozenset, "set": set}


class Encoder:
    """`store` takes an array's numbers, and says where they are. `others` is asked first, and may give None."""

    def __init__(
        self, nodes: Nodes, store: Callable[[np.ndarray], tuple[str, int]], others: Callable[..., Any]
    ) -> None:
        self._nodes, self._store, self._others = nodes, store, others

    def __call__(self, value: Any) -> Any:
        if isinstance(value, Measured):
            return {"measured": self([float(value), value.error])}
        if isinstance(value, np.datetime64):
            return self(pd.Timestamp(value))
        if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
            return self(value.item())
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list):
            return list(value) if set(map(type, value)) <= {int, str} else list(map(self, value))
        return dict([self._others(value, self) or self._of_the_package(value) or self._general(value)])

    def named(self, **parts: Any) -> dict[str, Any]:
        return {name: self(part) for name, part in parts.items()}

    def _of_the_package(self, value: Any) -> tuple[str, Any] | None:
        if type(value) in _NAMES:
            parts = {field.name: getattr(value, field.name) for field in fields(value)}
            origin = {"origin": _without_folders(parts["origin"])} if isinstance(parts.get("origin"), str) else {}
            return _NAMES[type(value)], self.named(**parts | origin)
        if isinstance(value, Nodes):
            return "nodes", None if value.labels == self._nodes.labels else self(list(value.labels))
        if isinstance(value, evidence.Row):
            return "row", self.named(cells=list(value), origin=value.origin and _without_folders(value.origin))
        if isinstance(value, Pulse):
            return "pulse", self.named(
                times=value.times, move=f"{value.before} -> {value.after}", probability=value.probability
            )
        if isinstance(value, Schedule):
            distinct = {id(each): each for each in value.values}
            place = {key: k for k, key in enumerate(distinct)}
            places = [place[id(each)] for each in value.values]
            return "schedule", self.named(
                times=list(value.times),
                places=places,
                values=list(distinct.values()),
                until=value.until,
                repeat=value.repeat,
            )
        if isinstance(value, Model):
            rates = {name: _without_code(rate) for name, rate in value.parameters.items()}
            diagram = {name: getattr(value, name) for name in ("reactions", "compartments", "default", "pulses")}
            return "model", self.named(**diagram, rates=rates, stays=value._stays)
        return None

    def _general(self, value: Any) -> tuple[str, Any]:
        for name, (kind, written, _) in _AS_TEXT.items():
            if isinstance(value, kind):
                return name, written(value)
        for name, kind in _COLLECTIONS.items():
            if isinstance(value, kind):
                return name, list(map(self, value))
        if isinstance(value, range):
            return "range", [value.start, value.stop, value.step]
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            return "array", [*self._store(value), value.shape, value.dtype.kind == "b"]
        if isinstance(value, np.ndarray):
            return "objects", [self(list(value.flat)), value.shape]
        if sparse.issparse(value):
            return "matrix", self([value.row, value.col, value.data, value.shape[0]])
        if isinstance(value, xr.DataArray):
            coordinates = {name: (each.dims, each.values) for name, each in value.coords.items()}
            return "table", self([value.values, value.dims, coordinates, value.name])
        if hasattr(value, "items"):
            return "mapping", [[self(key), self(each)] for key, each in value.items()]
        if isinstance(value, Iterable) and not isinstance(value, Iterator):
            return "list", list(map(self, value))
        if isinstance(value, numbers.Real):
            return "float", float(value)
        raise InputError(
            f"{show(value)}, a {type(value).__name__}, cannot be saved. Labels and attributes may be numbers, text, "
            "dates, and tuples or frozensets of those. Relabel the nodes, or keep run.to_dataframe()."
        )


def _without_folders(place: str) -> str:
    """A saved run is passed on, and its author's folders are not part of it."""
    return re.split(r"[/\\]", place)[-1]


def _without_code(rate: Any) -> Any:
    return (
        shapes.Unsaved(getattr(rate, "__name__", type(rate).__name__))
        if callable(rate) and type(rate) not in _NAMES
        else rate
    )


class Decoder:
    """`others` builds further kinds from their named parts."""

    def __init__(self, pools: Mapping[str, np.ndarray], labels: Any, others: Mapping[str, Callable[..., Any]]) -> None:
        self._pools, self._named, self._depth = pools, {**_RECORDS, **_NAMED, **others}, 0
        self.nodes = Nodes(self(labels))

    def __call__(self, value: Any) -> Any:
        if not isinstance(value, list | dict):
            return value
        self._depth += 1
        limits.check_depth(self._depth, "The saved record")
        try:
            if isinstance(value, list):
                return list(map(self, value))
            ((kind, content),) = value.items()
            if isinstance(content, dict) and kind in self._named:
                return self._named[kind](**{name: self(each) for name, each in content.items()})
            return self._built(kind, self(content))
        finally:
            self._depth -= 1

    def _built(self, kind: str, content: Any) -> Any:
        if kind in _COLLECTIONS:
            return _COLLECTIONS[kind](content)
        if kind in _AS_TEXT:
            return _AS_TEXT[kind][2](content)
        if kind in ("list", "float", "mapping"):
            return {"list": list, "float": float, "mapping": dict}[kind](content)
        if kind == "nodes":
            return self.nodes if content is None else Nodes(content)
        return {"array": self._array, **_BUILDERS}[kind](*content)

    def _array(self, pool: str, start: int, shape: list[int], boolean: bool) -> np.ndarray:
        array = self._pools[pool][start : start + int(np.prod(shape))].reshape(shape)
        return array.astype(bool) if boolean else array


def _objects(cells: list[Any], shape: list[int]) -> np.ndarray:
    return np.fromiter(cells, object, len(cells)).reshape(shape)


def _table(values: Any, dims: tuple[str, ...], coordinates: dict[str, Any], name: Any) -> xr.DataArray:
    def axis(key: str, own: tuple[str, ...], labels: Any) -> Any:
        return Nodes(labels).index.rename(key) if own == (key,) and labels.dtype == object else (own, labels)

    return xr.DataArray(values, {key: axis(key, *each) for key, each in coordinates.items()}, dims, name)


def _row(cells: list[Any], origin: str | None) -> evidence.Row:
    (row := evidence.Row(cells)).origin = origin
    return row


def _schedule(times: list[float], places: list[int], values: list[Any], until: float | None, repeat: bool) -> Schedule:
    return Schedule(
        {time: values[place] for time, place in zip(times, places, strict=True)}, until=until, repeat=repeat
    )


def _model(
    reactions: Any, compartments: Any, default: str | None, rates: dict[str, Any], pulses: Any, stays: Any
) -> Model:
    """Stages give reactions a factor, which their text cannot say."""
    model = Model([str(Reaction(each.before, each.after, 0.0)) for each in reactions], compartments).with_pulses(pulses)
    model.reactions, model.default, model._stays = reactions, default, stays
    return model.with_rates(**rates)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "measured": Measured.of,
    "range": range,
    "objects": _objects,
    "matrix": lambda rows, columns, values, size: sparse.coo_array((values, (rows, columns)), shape=(size, size)),
    "table": _table,
}
_NAMED: dict[str, Callable[..., Any]] = {
    "row": _row,
    "pulse": lambda times, move, probability: Pulse(times, move, probability),
    "schedule": _schedule,
    "model": _model,
}
