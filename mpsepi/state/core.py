"""How a quantity that is read from a distribution gets its error."""

import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Self, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from mpsepi.accuracy import AS_GIVEN, Accuracy, Kind
from mpsepi.errors import InputError, TooCostly, setting, show, warn
from mpsepi.machine import Floats, Ints, one_blas_thread
from mpsepi.model.evidence import Compartments
from mpsepi.model.labels import Space
from mpsepi.state.dense import DenseStorage
from mpsepi.state.mps.algebra import MPS
from mpsepi.state.sampled.errors import estimate_by_halves, frequency_errors
from mpsepi.state.sampled.storage import SampledStorage
from mpsepi.state.storage import Storage

# From a function of a state to its value and error, by trying it on the answers that a solver has compared.
# The flag says that the function reads only a few nodes at a time.
Checks = Callable[[Callable[[Any], Floats], bool], tuple[Floats, Floats]]
_OWN_KINDS = ("rounding", "statistical")
_Method = TypeVar("_Method", bound=Callable[..., Any])


class Measured(float):
    """A float with an absolute `error`, which is None where nothing has checked it."""

    error: float | None
    _kind: Kind = "estimated"
    _advice: str | None = None

    @classmethod
    def of(cls, value: Any, error: Any, kind: Kind = "estimated", advice: str | None = None) -> Self:
        measured = cls(value)
        measured.error = float(error) if error is not None and np.isfinite(error) else None
        measured._kind, measured._advice = kind, advice
        return measured

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy.from_stated(self._kind, self.error, self._advice, np.inf)

    @property
    def resolved(self) -> bool:
        """Whether it is known to be well above its error."""
        return self.error is not None and bool(is_resolved(self, self.error))


def is_resolved(value: Any, error: Any) -> Any:
    return (2 * error < np.abs(value)) | (error == 0)


def as_values(result: Any) -> Floats:
    """What a user's function of a state has returned."""
    try:
        if np.asarray(result).dtype.kind in "biuf":
            return np.array(result, dtype=float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"The function of a state returned {show(result)}. Return a number or an array of numbers.")


def with_error(example: Any, values: Floats, errors: Floats) -> Measured | xr.DataArray:
    """With the dimensions and labels of a function's result, if it has any."""
    if not np.ndim(values):
        return Measured.of(values, errors)
    labelled = example.reset_coords(drop=True) if isinstance(example, xr.DataArray) else xr.DataArray(example)
    table = labelled.copy(data=values).drop_attrs()
    return table.assign_coords(error=(table.dims, errors))


def as_rows(table: xr.DataArray) -> pd.DataFrame:
    """A column for each dimension, and one for the values. A label that is a tuple stays one cell."""
    places = np.indices(table.shape).reshape(table.ndim, -1)
    columns = {name: table.indexes[name].take(place) for name, place in zip(table.dims, places, strict=True)}
    return pd.DataFrame(columns | {table.name: table.values.ravel()})


def from_the_mps(method: _Method) -> _Method:
    """For what only an MPS answers. Where no method was named and another was taken, the MPS is computed for it."""

    @functools.wraps(method)
    def asked(self: "Stored", *arguments: Any, **keywords: Any) -> Any:
        return method(self if self._by_mps is None else self._mps_state, *arguments, **keywords)

    return cast(_Method, asked)


def or_from_the_mps(method: _Method) -> _Method:
    """The same for what another storage answers unless that is too costly, as for a large tree of tensors."""

    @functools.wraps(method)
    def asked(self: "Stored", *arguments: Any, **keywords: Any) -> Any:
        try:
            return method(self, *arguments, **keywords)
        except TooCostly:
            if self._by_mps is None:
                raise
        return method(self._mps_state, *arguments, **keywords)

    return cast(_Method, asked)


class Stored:
    """A distribution with its labels and its accuracy."""

    _magnified: float | None = None  # After conditioning, or from a start with an error: how large it may be.
    _twins: tuple["Stored", ...] = ()
    _by_mps: Callable[[], Any] | None = None  # Computes the same state by the MPS, for `from_the_mps`. It must pickle.

    def __init__(
        self, space: Space, storage: Storage, accuracy: Accuracy = AS_GIVEN, checks: Checks | None = None
    ) -> None:
        self.space, self.storage, self.accuracy, self._checks = space, storage, accuracy, checks

    @property
    def error(self) -> float | None:
        return self.accuracy.stated()

    @property
    def _doubt(self) -> float | None:
        """How far off it may be, or None if nothing has checked it."""
        return self.error if self._magnified is None else self._magnified

    @functools.cached_property
    def _mps_state(self) -> Any:
        assert self._by_mps is not None
        warn(
            "This needs an MPS, and the run took a method that was forecast to be much faster. The MPS is computed "
            f"now, which may take long. To have it from the start, give {setting('method', 'mps')}."
        )
        return self._by_mps()

    def __getstate__(self) -> dict[str, Any]:
        """The checks would drag a whole run along, so a copy has no errors beyond `error`."""
        return {**self.__dict__, "_checks": None, "_twins": ()}

    def measure(self, function: Callable[[Any], Any]) -> Measured | xr.DataArray:
        """`function(state)` with an error: a float that has an `error`, or an array with such a coordinate.

        The function is tried on each of the answers that error control compared, or on halves of the samples. An
        unknown error is inf.
        """
        if not callable(function):
            raise InputError(f"The function is {show(function)}. Give one that takes a State.")
        examples = []

        def values(state: Self) -> Floats:
            examples.append(function(state))
            return as_values(examples[-1])

        value, error = self._estimate(values)
        return with_error(examples[-1], value, error) if value.ndim else self._measured(value, error)

    def _estimate(self, function: Callable[[Any], Any], few_nodes: bool = False) -> tuple[Floats, Floats]:
        with one_blas_thread():
            if self.error and self._checks is not None:
                value, error = self._checks(lambda state: np.asarray(function(state), dtype=float), few_nodes)
                return np.asarray(value), np.asarray(error)
            if self.error and isinstance(self.storage, SampledStorage):
                return estimate_by_halves(
                    lambda copy: np.asarray(function(type(self)(self.space, copy)), dtype=float), self.storage
                )
            if self.error and self.accuracy.kind == "rounding" and isinstance(self.storage, DenseStorage):
                return self._with_rounding(function, self.storage, self.error, few_nodes)
            value = np.asarray(function(self), dtype=float)
        return value, np.full(value.shape, 0.0 if self.error == 0 else np.inf)

    def _probabilities(self, function: Callable[[Any], Any], few_nodes: bool = False) -> tuple[Floats, Floats]:
        """As `_estimate`, for the chances of events. Of samples, those are frequencies, whose errors are known."""
        if self.error and isinstance(self.storage, SampledStorage):
            value = np.asarray(function(self), dtype=float)
            return value, frequency_errors(value, self.storage.worth)
        return self._estimate(function, few_nodes)

    def _with_rounding(
        self, function: Callable[[Any], Any], dense: DenseStorage, error: float, few_nodes: bool
    ) -> tuple[Floats, Floats]:
        """From the vector as it is, and with its relative errors made real."""
        if not self._twins:
            shaken = dense.array * (1 + error * np.random.default_rng(0).uniform(-2, 2, dense.array.shape))
            self._twins = tuple(type(self)(self.space, each) for each in (dense, DenseStorage(shaken)))
        value, other = (np.asarray(function(twin), dtype=float) for twin in self._twins)
        return value, np.asarray(
            3 * np.abs(other - value) + error * (1.0 if few_nodes else np.abs(value)) + dense.floor
        )

    def _measured(self, value: Any, error: Any) -> Measured:
        return Measured.of(value, error, kind if (kind := self.accuracy.kind) in _OWN_KINDS else "estimated")

    def _mask(self, compartments: Compartments) -> Floats:
        return np.isin(np.arange(self.space.d), self.space.chosen(compartments, "compartment")).astype(float)

    def _numbers(self, nodes: Any, what: str = "nodes", *, repeats: bool = False) -> Ints:
        """Of one node, of several, or with None of all."""
        if nodes is None:
            return np.arange(self.space.n)
        one = nodes in self.space.nodes or isinstance(nodes, str) or not isinstance(nodes, Iterable)
        if not len(numbers := self.space.nodes.indices([nodes] if one else nodes, what)):
            raise InputError(f"{what} is empty. List one node or more.")
        if not repeats and (counts := np.bincount(numbers)).max() > 1:
            raise InputError(f"{what} lists node {show(self.space.nodes.labels[counts.argmax()])} twice. List it once.")
        return numbers

    def _places(self, numbers: Ints) -> Ints:
        """The sites of these nodes."""
        return self.storage.as_mps().site_of[numbers]

    @property
    def nodes(self) -> list[Hashable]:
        """The labels, in the order of `list(graph)`."""
        return list(self.space.nodes.labels)

    @property
    def compartments(self) -> tuple[str, ...]:
        return self.space.compartments

    def _sites(self) -> Ints:
        """The node number at each site, which for a dense vector costs no factorising."""
        return np.arange(self.space.n) if isinstance(self.storage, DenseStorage) else self.storage.as_mps().order

    def _mps(self) -> MPS:
        return self.storage.as_mps().tensors
