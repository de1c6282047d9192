"""How far a result can be trusted. Every result carries one `Accuracy`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

from mpsepi.errors import InputError

Kind = Literal["rounding", "estimated", "statistical", "unchecked", "none"]
NO_ESTIMATE = 1.0  # The `error` attribute of probabilities that are unchecked. It is true of any probability.


@dataclass(frozen=True)
class Accuracy:
    """The error of a result, and what kind of statement that is.

    Attributes:
        kind: "rounding" for an exact method, "estimated" from comparing resolutions, and "statistical" for a bound on
            sampling noise. "unchecked" if a budget ended before anything could be compared, and "none" for a result
            that claims no error, such as a closure's.
        error: The worst absolute error. None for the last two kinds.
        advice: Why the result fell short of what was asked, and what to change; otherwise None.
    """

    kind: Kind
    error: float | None = None
    advice: str | None = None

    @classmethod
    def of(cls, result: Any) -> "Accuracy":
        """That of any result: its `accuracy`, or for an xarray or pandas table what its attributes or `error` say."""
        if isinstance(own := getattr(result, "accuracy", None), Accuracy):
            return own
        if "accuracy_kind" in (attrs := getattr(result, "attrs", {})):
            return cls(attrs["accuracy_kind"], attrs.get("accuracy_error"), attrs.get("accuracy_advice"))
        if not hasattr(result, "error"):
            raise InputError(
                f"This {type(result).__name__} says nothing of its error. Give the run or state that it is from."
            )
        worst = float(result.error.values.max(initial=0.0))
        return cls("estimated", worst) if worst < math.inf else NO_CLAIM

    @classmethod
    def from_stated(
        cls, kind: Kind, error: float | None, advice: str | None = None, most: float = NO_ESTIMATE
    ) -> "Accuracy":
        """From an `error` attribute, where None makes no claim, and `most` or more says nothing."""
        if error is None or not error < most:
            return cls("none" if error is None else "unchecked", None, advice)
        return cls(kind, float(error), advice)

    @classmethod
    def of_sum(cls, parts: Sequence["Accuracy"], error: float) -> "Accuracy":
        """With the weakest kind among the parts, and their first advice."""
        kind = max((part.kind for part in parts), key=get_args(Kind).index)
        advice = next((part.advice for part in parts if part.advice), None)
        return cls(kind, None if kind in ("unchecked", "none") else error, advice)

    def stated(self, most: float = NO_ESTIMATE) -> float | None:
        """As an `error` attribute."""
        return most if self.kind == "unchecked" else self.error

    def of_probabilities(self) -> "Accuracy":
        """An error of 1 or more says nothing of those."""
        return self if self.error is None else self.from_stated(self.kind, self.error, self.advice)

    def meets(self, tol: float) -> bool:
        return self.error is not None and self.error <= tol

    def advised(self, advice: str | None) -> "Accuracy":
        """With this advice, unless it has some already."""
        return replace(self, advice=self.advice or advice)

    @property
    def attrs(self) -> dict[str, Any]:
        """As the attributes of a table, in types that NetCDF holds."""
        return {f"accuracy_{name}": value for name, value in vars(self).items() if value is not None}


AS_GIVEN = Accuracy("rounding", 0.0)  # The numbers are to be taken as they are: a start, or one of a solver's trials.
NO_CLAIM, UNCHECKED = Accuracy("none"), Accuracy("unchecked")
