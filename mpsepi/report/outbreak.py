"""The size and the course of an outbreak, each figure with its error. An error that is not known is inf."""

import functools
from typing import NamedTuple

import numpy as np

from mpsepi.errors import InputError, InputWarning
from mpsepi.machine import Floats, Ints
from mpsepi.model.labels import Nodes, Space
from mpsepi.model.start import OneOf
from mpsepi.report import readings
from mpsepi.report.compartments import Group, Roles
from mpsepi.report.focus import focus_compartment
from mpsepi.report.words import TimeScale
from mpsepi.runs.run import Run
from mpsepi.runs.transitions import known_start
from mpsepi.system.overlap import ignoring


class Series(NamedTuple):
    times: Floats
    values: Floats
    errors: Floats


class Peak(NamedTuple):
    """The highest `output`. The curve's own peak is from `earliest` to `latest`, unless no output shows it."""

    output: int
    earliest: float
    latest: float


class Outbreak:
    """A run, with the words for it. Unless it `reads`, it builds no state."""

    def __init__(
        self, run: Run, compartment: str | None = None, time_unit: str | None = None, *, reads: bool = True
    ) -> None:
        self.reads = reads
        self.run, self.roles, self.times = run, Roles(run.model), run.times
        self.focus = self.roles.groups[focus_compartment(run, compartment)]
        self.labels = run.marginals.indexes["node"].tolist()
        unit = run._extras.get("time_unit") if time_unit is None else time_unit
        self.scale = TimeScale.of(run._inputs.known_clock, unit, run.times)
        self.last = len(run.times) - 1

    def _numbers(self, members: tuple[str, ...]) -> list[int]:
        return list(map(self.run.model.compartments.index, members))

    @functools.cached_property
    def _start(self) -> Floats | None:
        """`[node, compartment]` before any evidence."""
        run = self.run
        if self.times[0] == 0 and readings.as_posterior(run) is None:
            return np.asarray(run.marginals.values[0])
        if run._inputs.initial is None or run._inputs.network is None:
            return None
        try:
            with ignoring(InputWarning):  # The run has given them.
                return known_start(run.model, Space(Nodes(self.labels), run.model.compartments), run.initial, False)
        except InputError:
            return None

    @functools.cached_property
    def immune(self) -> Floats | None:
        """1 for each node that began where the infected end, and so never had it. None unless that is certain."""
        ever, infected = self.roles.ever, self.roles.infected
        if ever is None or infected is None or self._start is None:
            return None
        chances = self._start[:, self._numbers(tuple(set(ever.members) - set(infected.members)))].sum(axis=1)
        return chances.round() if np.allclose(chances, chances.round(), rtol=0, atol=1e-12) else None

    @property
    def ever(self) -> Group | None:
        return None if self.immune is None else self.roles.ever

    @property
    def _infected_at_first(self) -> Floats:
        assert self._start is not None and self.ever is not None
        return np.asarray(self.chances(self.ever, self._start[None])[0])

    @property
    def others(self) -> Ints:
        """The nodes that are not certain to be first cases. It needs `ever`."""
        return np.flatnonzero(self._infected_at_first < 1 - 1e-12)

    @property
    def first_cases(self) -> float:
        """Their number, or NaN unless that is certain. It needs `ever`."""
        chances = self._infected_at_first
        is_certain = isinstance(self.run._inputs.initial, OneOf) or np.allclose(chances, chances.round(), 0, 1e-12)
        return float(chances.sum().round()) if is_certain else np.nan

    def left_out(self, group: Group) -> int:
        """The nodes in its compartments that it does not count."""
        return int(self.immune.sum()) if self.immune is not None and group is self.ever else 0

    def chances(self, group: Group, marginals: Floats | None = None) -> Floats:
        """`[time, node]`, by default of the run's own marginals."""
        table = (self.run.marginals.values if marginals is None else marginals)[:, :, self._numbers(group.members)]
        return np.asarray(table.sum(axis=2) - (self.immune if self.immune is not None and group is self.ever else 0))

    def terms(self, group: Group) -> int:
        """How many probabilities' errors add up in one node's chance. Those of all compartments add up to 0."""
        return max(min(len(group.members), len(self.run.model.compartments) - len(group.members)), 1)

    def error(self, group: Group) -> float:
        """Of one node's chance."""
        return np.inf if (error := self.run.accuracy.error) is None else error * self.terms(group)

    def count(self, group: Group, output: int, *, read: bool = True) -> readings.Count | None:
        if (found := readings.count_at(self.run, group.members, output, read=read and self.reads)) is None:
            return None
        less = self.left_out(group)
        return found._replace(least=found.least - less, low=found.low - less, high=found.high - less)

    def total(self, group: Group, reading: int | None = None) -> Series:
        """The expected number. Its error is the sum of all nodes', or less at the outputs that have been read."""
        errors, members = np.full(len(self.times), len(self.labels) * self.error(group)), self._numbers(group.members)
        for output in range(len(errors)) if np.isfinite(errors).all() else ():
            bounds = [count.mean_error] if (count := self.count(group, output, read=output == reading)) else []
            if (
                parts := readings.errors_of_totals(self.run, output, read=self.reads and output == reading)
            ) is not None:
                bounds += [parts[members].sum(), np.delete(parts, members).sum()]
            # Two trials' totals can agree by chance, so the error of one node stays.
            errors[output] = min(errors[output], max(min(bounds, default=np.inf), self.error(group)))
        return Series(self.times, self.chances(group).sum(axis=1), errors)

    def peak(self, group: Group) -> Peak:
        """Any output that is within the errors of the highest could be that."""
        _, values, errors = self.total(group, top := int(self.chances(group).sum(axis=1).argmax()))
        errors = np.minimum(errors, errors[top])  # One that was not read has only a loose bound.
        errors = np.where(np.isfinite(errors), errors, 0.0)
        first, last = np.flatnonzero(values + errors >= values[top] - errors[top])[[0, -1]]
        return Peak(top, self.times[first - 1] if first else 0.0, self.times[min(last + 1, self.last)])

    def infections(self) -> Series | None:
        """The expected number so far, from time 0 if the number then is known, and up to a constant."""
        if self.ever is None:
            parts = [readings.moves_so_far(self.run, move) for move in self.roles.infections if self.roles.is_epidemic]
            if not parts or any(part is None for part in parts):
                return None
            found, first = Series(self.times, *np.sum(np.array(parts), axis=0)), 0.0
        else:
            found, first = self.total(self.ever), self.first_cases
            if np.isnan(first) and readings.as_posterior(self.run) is None:
                first = float(self._infected_at_first.sum())
        if self.times[0] == 0 or np.isnan(first):
            return found
        return Series(*(np.append(start, rest) for start, rest in zip((0.0, first, 0.0), found, strict=True)))

    def incidence(self) -> Series | None:
        """New infections in a unit of time, between each of its times and the next. So it has one time more."""
        if (found := self.infections()) is None or len(found.times) < 2:
            return None
        lengths = np.diff(found.times)
        rises = np.diff(found.values).clip(0)
        return Series(found.times, rises / lengths, (found.errors[1:] + found.errors[:-1]) / lengths)
