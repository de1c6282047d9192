"""What the calls for decisions return. Each holds plain arrays, whose first axis is a value and then its error."""

import functools
import os
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd

from mpsepi.accuracy import Accuracy
from mpsepi.decisions.edges import Edges
from mpsepi.decisions.outcome import Outcome
from mpsepi.errors import InputError, counted, show, suggestion, warn
from mpsepi.machine import Floats
from mpsepi.model.diagram import Model
from mpsepi.model.labels import Nodes
from mpsepi.model.pulses import Pulse
from mpsepi.runs.inputs import Inputs
from mpsepi.shown import Shown
from mpsepi.state.core import Measured

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TOL, SAMPLED_TOL, TOL_FROM_MCMC = 0.01, 0.05, 0.1


@dataclass(frozen=True)
class Basis:
    """What a result is of, and how it was found."""

    model: Model
    inputs: Inputs
    since: float
    method: str
    tol: float
    accuracy: Accuracy
    choice: str | None
    seconds: float


class Decision(Shown):
    """What all four results have.

    Attributes:
        since: The time of the last observation, from which on anything can be changed; or 0.
        accuracy: The `error`, with its kind. An error that is not known is inf.
        converged: Whether all errors are within `tol`. If not, `advice` says what to change.
        choice: Why `method` was taken, if none was named.
    """

    basis: Basis

    def __post_init__(self) -> None:
        basis = self.basis
        self.model, self.since, self.method, self.tol = basis.model, basis.since, basis.method, basis.tol
        self.accuracy, self.choice, self.seconds = basis.accuracy, basis.choice, basis.seconds
        self.error, self.advice = self.accuracy.stated(np.inf), self.accuracy.advice
        self.converged = self.advice is None

    def _measured(self, pair: Any) -> Measured:
        return Measured.of(pair[0] + 0.0, pair[1], self.accuracy.kind, self.advice)

    def _table(self, columns: dict[str, Any], index: pd.Index) -> pd.DataFrame:
        (table := pd.DataFrame(columns, index)).attrs.update(self.accuracy.attrs)
        return table

    @property
    def verdict(self) -> str:
        """How far to trust it."""
        if self.advice is not None:
            return f"NOT CONVERGED. {self.advice}"
        return f"Converged by {self.method}: errors are within {self.tol:g} of the largest value of their kind."

    @property
    def headline(self) -> str:
        """What was found, in a sentence."""
        raise NotImplementedError

    def to_dataframe(self) -> pd.DataFrame:
        """The main table."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.headline} {self.verdict}>"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it, with its inputs, to one NetCDF file that `load` opens."""
        from mpsepi.io.results.decisions import save_decision

        save_decision(self, path)

    def plot(self, kind: str | None = None, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw it: "ranking" or "budget" for a plan, and "edges", "rates" or "nodes" for sensitivities."""
        from mpsepi.report.decisions import by_name

        return by_name(kind, self, ax, options)


def with_error(value: float, error: float | None) -> str:
    """To the digits that the error leaves."""
    if error is None or not np.isfinite(error):
        return f"{value:.3g} (unchecked)"
    digits = int(np.clip(1 - np.floor(np.log10(max(error, abs(value) / 1e4, 1e-9))), 0, 9))
    return f"{value + 0.0:,.{digits}f} ± {np.ceil(error * 10**digits) / 10**digits:,.{digits}f}"


def _index(labels: Any, name: str) -> pd.Index:
    return Nodes(labels).index.rename(name)


class _Lookup(Mapping[Any, Measured]):
    """A mapping that explains a key that it lacks."""

    def __init__(self, keys: Callable[[], Any], find: Callable[[Any], Measured]) -> None:
        self._keys, self._find = functools.cache(keys), find

    def __getitem__(self, key: Any) -> Measured:
        try:
            return self._find(key)
        except InputError as cause:
            raise KeyError(str(cause)) from None

    def __iter__(self) -> Iterator[Any]:
        return iter(self._keys())

    def __len__(self) -> int:
        return len(self._keys())

    def __repr__(self) -> str:
        return show({key: float(f"{self[key]:.4g}") for key in self._keys()[:50]}, 400)


@dataclass(repr=False, eq=False)
class Sensitivities(Decision):
    """Every number is a float with an `error` of its own, and `error` is the largest of those."""

    basis: Basis
    outcome: Outcome
    count: Floats
    levels: dict[str, Any]
    by_rate: Floats
    reaction_names: list[str]
    by_reaction: Floats
    network_edges: Edges
    by_edge: Floats
    pulse: Pulse | None
    by_node: Floats

    @property
    def value(self) -> Measured:
        """The outcome itself."""
        return self._measured(self.count)

    @property
    def rates(self) -> Mapping[str, Measured]:
        """By each parameter, with parts such as "tau[10]" named as in `fit`. "tau" then adds the same to each."""
        names = list(self.levels)

        def find(name: Any) -> Measured:
            if not (parts := [k for k, each in enumerate(names) if name in (each, each.partition("[")[0])]):
                hint = " It is a function or an attribute: see reactions." * (name in self.model.parameters)
                raise InputError(f"{show(name)} is none of {', '.join(names)}.{hint or suggestion(name, names)}")
            if np.isnan(self.by_rate[0, parts]).any():
                warn(f"The sampler has no derivative by {name}, which leaves a rate at 0. Give it a value.")
            return self._measured(self.by_rate[:, parts].sum(axis=1))

        return _Lookup(lambda: names, find)

    @property
    def reactions(self) -> dict[str, Measured]:
        """By a factor on each reaction's rate, whatever form that has. So 0.01 of it is what 1% more would do."""
        return dict(zip(self.reaction_names, map(self._measured, self.by_reaction.T), strict=True))

    @property
    def edges(self) -> Mapping[tuple[Hashable, Hashable], Measured]:
        """By each edge's weight. Where the network changes with time, by a factor on all of a pair's weights."""
        edges = self.network_edges
        return _Lookup(
            lambda: edges.named(slice(None)), lambda pair: self._measured(self.by_edge[:, edges.number(pair, "edges")])
        )

    @property
    def nodes(self) -> dict[Hashable, Measured]:
        """What the `pulse` would add to the outcome if each node alone were given it. This is no linearisation."""
        if self.pulse is None:
            raise InputError('No pulse was priced. Give sensitivities one, as in pulse=Pulse(0, "S -> R").')
        return dict(zip(self.network_edges.nodes.labels, map(self._measured, self.by_node.T), strict=True))

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each rate, reaction, edge and node. Its `effect` is its `value` times its derivative."""
        edges, nodes = self.network_edges, self.network_edges.nodes.labels[: self.by_node.shape[1]]
        names: dict[str, Any] = {
            "rate": list(self.levels),
            "reaction": self.reaction_names,
            "edge": list(self.edges),
            "node": nodes,
        }
        weights = np.ones(len(edges)) if edges.weights is None else edges.weights
        values = np.concatenate(
            [list(self.levels.values()), np.ones(len(self.reaction_names)), weights, np.ones(len(nodes))]
        )
        derivatives, errors = np.hstack([self.by_rate, self.by_reaction, self.by_edge, self.by_node]) + 0.0
        columns = {
            "kind": [kind for kind, own in names.items() for _ in own],
            "name": pd.Series([name for own in names.values() for name in own], dtype=object),
            "value": values,
            "derivative": derivatives,
            "error": errors,
            "effect": values * derivatives,
        }
        return self._table(columns, pd.RangeIndex(len(values)))

    @property
    def headline(self) -> str:
        pairs = zip(self.levels, self.by_rate.T[:6], strict=False)
        rates = ", ".join(f"{with_error(*pair)} by {name}" for name, pair in pairs if not np.isnan(pair[0]))
        return f"{with_error(*self.count)} {self.outcome}." + f" Its derivative is {rates}." * bool(rates)


class _Reported(Decision):
    def report(self, path: str | os.PathLike[str], *, title: str | None = None, time_unit: str | None = None) -> None:
        """Write one HTML page that works offline."""
        from mpsepi.report.page import write_decision_report

        write_decision_report(cast("Plan | Comparison", self), path, title=title, time_unit=time_unit)


@dataclass(repr=False, eq=False)
class Plan(_Reported):
    """`error` is that of `averted`.

    Attributes:
        pulse: As it was offered; None if the plan cuts edges.
        optimal: Whether no plan within the budget is better. That is proved only where no two candidates fit together.
    """

    basis: Basis
    outcome: Outcome
    pulse: Pulse | None
    budget: float
    candidates: list[Hashable]
    costs: Floats
    alone: Floats
    members: list[int]
    check: Floats
    budgets: Floats
    curves: Floats  # [value or error, the plan or by degree or at random, budget]
    optimal: bool

    @property
    def chosen(self) -> list[Hashable]:
        """Nodes or edges. They may cost less than the budget, if no other candidate averts anything."""
        return [self.candidates[member] for member in self.members]

    @property
    def cost(self) -> float:
        """Of the chosen together."""
        return float(self.costs[self.members].sum())

    @property
    def baseline(self) -> Measured:
        """The outcome with no plan."""
        return self._measured(self.check[:, 0])

    @property
    def averted(self) -> Measured:
        """How much less of the outcome there is with the plan, by a run that had no part in choosing it."""
        return self._measured(self.check[:, 1])

    @property
    def by_degree(self) -> Measured:
        """The same for the candidates with the highest weighted degree for their cost."""
        return self._measured(self.curves[:, 1, -1])

    @property
    def at_random(self) -> Measured:
        """The same on average for candidates that are drawn at random."""
        return self._measured(self.curves[:, 2, -1])

    @property
    def ranking(self) -> pd.Series:
        """What each candidate would avert alone, the best first. `to_dataframe` has the errors."""
        return self.to_dataframe()["averted"]

    @property
    def by_budget(self) -> pd.DataFrame:
        """What smaller budgets avert: with the plan's first members, by degree and at random."""
        columns = {
            name + suffix: self.curves[part, number] + 0.0
            for number, name in enumerate(("plan", "by_degree", "at_random"))
            for part, suffix in enumerate(("", "_error"))
        }
        return self._table(columns, pd.Index(self.budgets, name="budget"))

    def to_dataframe(self) -> pd.DataFrame:
        """The ranking, with each candidate's error and cost, and whether it is chosen."""
        chosen = np.isin(np.arange(len(self.candidates)), self.members)
        columns = {"averted": self.alone[0] + 0.0, "error": self.alone[1], "cost": self.costs, "chosen": chosen}
        table = self._table(columns, _index(self.candidates, "edge" if self.pulse is None else "node"))
        return table.iloc[np.argsort(-self.alone[0], kind="stable")]

    @property
    def headline(self) -> str:
        whole = f"{with_error(*self.check[:, 0])} {self.outcome}"
        if not self.members:
            return f"No candidate averts any of the {whole}."
        names = ", ".join(map(show, self.chosen[:12])) + ", ..." * (len(self.members) > 12)
        action = f"Cutting {counted(len(self.members), 'edge')}"
        if self.pulse is not None:
            action = f"The pulse {self.pulse.before} -> {self.pulse.after} on {counted(len(self.members), 'node')}"
        others = (with_error(*self.curves[:, row, -1]) for row in (1, 2))
        proof = "No plan is better." if self.optimal else "A better plan may exist."
        return (
            f"{action} ({names}) averts {with_error(*self.check[:, 1])} of {whole}. Choosing by degree averts "
            f"{next(others)}, and at random {next(others)}. {proof}"
        )


@dataclass(repr=False, eq=False)
class Comparison(_Reported):
    """`error` is the largest of the outcome and of what is averted. `comparison[name]` is a row of `table`.

    Attributes:
        peak_of: The compartments whose peak it is.
        large: From so many moves on, an outbreak is large.
    """

    basis: Basis
    outcome: Outcome
    names: list[Hashable]
    models: list[Model]
    peak_of: list[str]
    large: int
    found: Floats

    @property
    def table(self) -> pd.DataFrame:
        """By scenario: the outcome, the expected peak and the chance of a large outbreak, and how much lower each is
        than in the first scenario. Every column has another for its error.
        """
        names = ("outcome", "averted"), ("peak", "peak_averted"), ("large_outbreak", "large_outbreak_averted")
        columns = {
            name + suffix: self.found[part, quantity, kind] + 0.0
            for quantity, both in enumerate(names)
            for kind, name in enumerate(both)
            for part, suffix in enumerate(("", "_error"))
        }
        return self._table(columns, _index(self.names, "scenario"))

    @property
    def averted(self) -> dict[Hashable, Measured]:
        """By scenario: how much less of the outcome there is than in the first."""
        return dict(zip(self.names, map(self._measured, self.found[:, 0, 1].T), strict=True))

    def __getitem__(self, name: Hashable) -> pd.Series:
        if name not in self.names:
            raise KeyError(f"{show(name)} is none of the scenarios {', '.join(map(show, self.names))}.")
        return self.table.iloc[self.names.index(name)]

    def to_dataframe(self) -> pd.DataFrame:
        return self.table

    @property
    def verdict(self) -> str:
        sampled = self.converged and self.accuracy.kind != "statistical"
        loose = max(self.tol, SAMPLED_TOL if self.basis.inputs.observations is None else TOL_FROM_MCMC)
        return super().verdict + f" The peak and large outbreaks are sampled, to {loose:g}." * sampled

    @property
    def headline(self) -> str:
        others = [
            f"{show(name)} {'averts' if value >= 0 else 'adds'} {with_error(abs(value), error)}"
            for name, (value, error) in list(zip(self.names, self.found[:, 0, 1].T, strict=True))[1:9]
        ]
        return f"{show(self.names[0])} has {with_error(*self.found[:, 0, 0, 0])} {self.outcome}; {', '.join(others)}."


@dataclass(repr=False, eq=False)
class ReproductionNumber(Decision, float):
    """A float: the expected number that the first cases infect, each.

    Attributes:
        by: The time until which infections are counted.
    """

    basis: Basis
    by: float
    ends: Floats
    found: Floats

    def __new__(cls, basis: Basis, by: float, ends: Floats, found: Floats) -> Self:
        return float.__new__(cls, found[0, 0])

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.basis, self.by, self.ends, self.found

    @property
    def value(self) -> Measured:
        """The same number."""
        return self._measured(self.found[:2, 0])

    @property
    def by_time(self) -> pd.DataFrame:
        """For the cases infected in the stretch that ends at each time, and at time 0 for the first cases.

        The columns are the number, its error, the expected `cases`, and the share of those that have not ended `by`
        then, whose number is too low. It is NaN where no path had a case.
        """
        columns = dict(zip(("reproduction_number", "error", "cases", "not_ended"), self.found, strict=True))
        return self._table(columns, pd.Index(np.append(0.0, self.ends), name="time"))

    def to_dataframe(self) -> pd.DataFrame:
        return self.by_time

    @property
    def verdict(self) -> str:
        met = f"Converged: its error is within {self.tol:g} of it, or of 1. Later cases have errors of their own."
        return met if self.converged else super().verdict

    @property
    def headline(self) -> str:
        cut = f" by time {self.by:g}" * bool(self.found[3, 0] > self.tol)
        return f"A first case infects {with_error(*self.found[:2, 0])} others on average{cut}."
