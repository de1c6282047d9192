"""What a solver returns."""

import copy
import functools
import os
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from mpsepi.accuracy import NO_ESTIMATE, UNCHECKED, Accuracy
from mpsepi.errors import AccuracyWarning, InputError, as_count, as_number, counted, duration, named, setting, warn
from mpsepi.machine import Floats, Ints, one_blas_thread
from mpsepi.model.diagram import Model
from mpsepi.model.evidence import Compartments
from mpsepi.model.extinction import inactive_compartments
from mpsepi.model.labels import Nodes, Space
from mpsepi.model.moves import Move, balance_of, checked_move, move_name, moves_of
from mpsepi.model.network import as_given
from mpsepi.progress import Reporter, shows_progress
from mpsepi.runs.clock import Clock, OutOfTime
from mpsepi.runs.inputs import Inputs, own_copy
from mpsepi.runs.options import Options
from mpsepi.runs.problem import Problem
from mpsepi.runs.replay import STATE_MEMORY
from mpsepi.runs.transitions import Counter, Transitions, as_table, from_marginals, known_start
from mpsepi.shown import Shown
from mpsepi.state.base import State
from mpsepi.state.core import as_rows, is_resolved
from mpsepi.state.observables.counts import as_reported

if TYPE_CHECKING:
    from matplotlib.axes import Axes

States = Callable[[int], State]  # From the number of an output. It must pickle.


@dataclass(frozen=True)
class Solution:
    """A method's answer in plain data: `marginals[time, node, compartment]`, and xarray variables as `diagnostics`.

    `rows` holds what error control has read of the `watched` functions, by time and name, as from `State.measure`.
    """

    marginals: Floats
    accuracy: Accuracy
    states: States | None
    diagnostics: dict[str, Any] = field(default_factory=dict)
    standard_error: Floats | None = None
    reason: str | None = None  # Why error control stopped, if a budget did that.
    rows: dict[tuple[float, str], Any] = field(default_factory=dict)
    watched: dict[str, xr.DataArray] = field(default_factory=dict)
    watch_met: bool = True
    states_kept: bool = True  # Or else they are so large that each means repeating the run.
    saved: Sequence[int] | None = None  # The outputs that have a state, if a file holds only some.
    transitions: Counter | None = None  # It is called only on demand.
    paths: Callable[[int, bool, int | None], pd.DataFrame] | None = None  # From `count`, `start` and the default.
    state_bytes: float | None = None  # What a state of samples takes in a file.


def by_time(rows: Sequence[Any], times: Floats) -> xr.DataArray:
    """Results of `State.measure` as one array with the coordinate `error`."""
    tables = [
        row
        if isinstance(row, xr.DataArray)
        else xr.DataArray(float(row), {"error": np.inf if row.error is None else row.error})
        for row in rows
    ]
    if len({table.shape for table in tables}) > 1:
        raise InputError(
            "The function of a state returned arrays of different shapes. Return the same shape each time."
        )
    return xr.concat(tables, pd.Index(times, name="time"), coords=["error"], compat="override", join="override")


def _masked(table: xr.DataArray) -> xr.DataArray:
    """What is not resolved becomes NaN, and its error a bound."""
    known = is_resolved(table, table.error)
    return table.where(known).assign_coords(error=table.error + xr.where(known, 0, abs(table).fillna(0)))


def stopped_short(problem: Problem, reached: int, clock: Clock) -> str | None:
    """The advice for a single trial that the time limit ended after `reached` output times."""
    if reached == len(problem.times):
        return None
    if not reached:
        raise OutOfTime
    return (
        f"The time limit of {duration(clock.limit)} ended the run before time {problem.times[reached]:g}. "
        f"It holds the earlier times only. Raise {named('time_limit')}."
    )


def judged(accuracy: Accuracy, tol: float, reason: str | None) -> Accuracy:
    """With advice, if its error is above `tol`."""
    if accuracy.meets(tol):
        return accuracy
    size = f"about {accuracy.error:.1e}" if accuracy.meets(NO_ESTIMATE) else "1 or more"
    return accuracy.advised(f"The run did not converge: its error is {size}, above {setting('tol', tol)}. {reason}")


def unchecked(source: str, reason: str | None) -> Accuracy:
    """Of a result that has nothing to be compared with."""
    return UNCHECKED.advised(
        f"The run did not converge. Its result is {source}, unchecked and possibly far off. {reason}"
    )


class Run(Shown):
    """Every node's probabilities over time, and how far they can be trusted.

    Attributes:
        marginals: `(time, node, compartment)`, with the user's labels in the order of `list(graph)`.
        error: An estimate of the worst absolute error in `marginals`. None for a closure, or a run at a fixed `dt`.
        accuracy: The same with its kind, as every result has it.
        converged: Whether `error <= tol` at all the times asked for, and all that is watched is within `rtol`.
        advice: Why the run fell short and what to change, as the warning said it; otherwise None.
        choice: Why `method` was chosen, where there was a choice; otherwise None.
        seconds: The time that the call took.
        standard_error: Like `marginals`, from the sampler or MCMC; otherwise None.
        watched: For each name in `watch`, its values by time, with the coordinate `error`. NaN means unresolved.
    """

    _kind = "Run"

    def __init__(
        self, model: Model, space: Space, times: Floats, options: Options, solution: Solution, seconds: float
    ) -> None:
        self.model, self._options, self._solution, self.seconds = model, options, solution, seconds
        self.choice: str | None = None
        self._inputs = Inputs(None, "", None)
        self._extras: dict[str, Any] = {}  # What has been computed on demand, which is saved with the run.
        self._recent: dict[tuple[bool, int], State] = {}
        self.method, self.tol, self.accuracy = options.method, options.tol, solution.accuracy
        self.times: Floats = times[: len(solution.marginals)].copy()
        self.error, self.advice = self.accuracy.stated(), self.accuracy.advice
        self.converged = self.accuracy.meets(self.tol) and len(self.times) == len(times) and solution.watch_met
        self.watched = {name: _masked(t) if self.error is not None else t for name, t in solution.watched.items()}
        coordinates = {"time": self.times, **space.coordinates()}
        self.marginals = xr.DataArray(solution.marginals, coordinates, tuple(coordinates), "probability")
        self.standard_error: xr.DataArray | None = None
        if solution.standard_error is not None:
            self.standard_error = self.marginals.copy(data=solution.standard_error).rename("standard_error")

    def __getstate__(self) -> dict[str, Any]:
        """A State pickles without its checks, so it is made anew."""
        return vars(self) | {"_recent": {}}

    def _bonds(self) -> Ints | None:
        """`[time, cut]`, without the cost of all `diagnostics`. A method that stands in for the MPS has them all 0."""
        _, bonds = self._solution.diagnostics.get("bonds", (None, None))
        return None if bonds is None or not np.all(bonds) else np.asarray(bonds)

    def _state_sizes(self) -> Floats:
        """About how many bytes each time's state takes. A checked run's combines two trials."""
        _, n, d = self.marginals.shape
        if self._solution.state_bytes is not None:
            return np.full(len(self.times), float(self._solution.state_bytes))
        if (bonds := self._bonds()) is None:
            return np.full(len(self.times), 200.0 * n if self._solution.states is None else 8.0 * d ** min(n, 24))
        sizes = np.pad(np.where(bonds > 1, 2.0 * bonds, 1.0), ((0, 0), (1, 1)), constant_values=1)
        return np.asarray(8 * d * (sizes[:, :-1] * sizes[:, 1:]).sum(axis=1) + 150 * n)

    @property
    def state_times(self) -> Floats:
        """The times at which there is a `state`: all, or none from a closure, or those that were saved."""
        saved = [] if self._solution.states is None else self._solution.saved
        return self.times.copy() if saved is None else self.times[list(saved)]

    @functools.cached_property
    def network(self) -> Any:
        """The network as the solver had it, with each `weight` that it used, and the attributes that rates name."""
        return None if self._inputs.network is None else as_given(self._inputs.network)

    @property
    def initial(self) -> Any:
        """The start, as it was given."""
        return own_copy(self._inputs.initial)

    @property
    def settings(self) -> dict[str, Any]:
        """The solver's arguments, ready to be passed on as `**run.settings`. They leave out `watch`."""
        chosen = asdict(self._options) | {"order": self._inputs.order}
        return {name: value for name, value in chosen.items() if value is not None}

    def save(self, path: str | os.PathLike[str], *, states: bool | float | Iterable[float] = True) -> None:
        """Write the results, the inputs and the states to one NetCDF file, which `load` and xarray open.

        Args:
            path: An earlier file there is replaced only once the new one is whole.
            states: All, none, or those at some of the output times.
        """
        from mpsepi.io.results.saved import save_run

        save_run(self, path, states)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        compartment: str | None = None,
        title: str | None = None,
        time_unit: str | None = None,
    ) -> None:
        """Write the findings as one HTML page that works offline.

        Args:
            compartment: That whose peak is given: by default I, or else the last.
            time_unit: That of the rates and times, such as "day". By default the network's file's, if it has one.
        """
        from mpsepi.report.page import write_report

        write_report(self, path, compartment=compartment, title=title, time_unit=time_unit)

    def plot(self, kind: str = "curves", ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw with the function of this name in `plots`: curves, risk, network, counts, correlations or bonds."""
        from mpsepi.report.plots import by_name

        return by_name(kind, self, ax, options)

    def to_dataframe(self) -> pd.DataFrame:
        """The marginals, with the columns time, node, compartment and probability."""
        return as_rows(self.marginals)

    def state(self, time: float) -> State:
        """The whole distribution at one of the output times. Its marginals are the run's."""
        return self._state_from(self._solution.states, time)

    def measure(self, function: Callable[[State], Any]) -> xr.DataArray:
        """`function(state)` by time, with the coordinate `error`, as from `State.measure`."""
        return by_time([self.state(time).measure(function) for time in self.times], self.times)

    def extinction_probability(self, active: Compartments | None = None) -> xr.DataArray:
        """The chance, by time, that the outbreak is over. It has errors as `State.count_distribution` has.

        It is over once no node is in an `active` compartment: by default, one that infects or may come to.
        """
        rest = inactive_compartments(self.model, active)
        table = self.measure(lambda state: state.probability(dict.fromkeys(state.nodes, rest)))
        return as_reported(table.values, table.error.values, self.error, "time", self.times, "extinction")

    @shows_progress
    def transitions(self, move: str, *, time_limit: float | None = None, progress: Reporter = None) -> xr.DataArray:
        """The expected number of times that each node has made a move such as "S -> I" so far, pulses aside.

        It is `(time, node)` with the coordinate `error`, which is inf if none is known. Where the marginals do not
        determine it, as under reinfection, the run is repeated. The answer is then kept, and saved with the run.

        Args:
            time_limit: A budget in seconds for that, by default the run's own. Giving one counts anew.
            progress: As in `evolve`.
        """
        numbers, limit = checked_move(self.model, move), Options.among({"time_limit": time_limit}).time_limit
        name = move_name(self.model, numbers)
        if (found := self._implied(numbers)) is None:
            if limit is not None or name not in self._extras.get("transitions", ()):
                counts = self._counted(numbers, limit or self._options.time_limit, progress)
                self._extras.setdefault("transitions", {})[name] = counts._asdict()
            found = Transitions(**self._extras["transitions"][name])
        if found.advice is not None:
            warn(found.advice, AccuracyWarning)
        return as_table(found, self.marginals, name)

    def _implied(self, move: Move) -> Transitions | None:
        """By the marginals alone. A closure may begin from an average, and not from the start."""
        if move not in moves_of(self.model):
            return Transitions(zeros := np.zeros(self.marginals.shape[:2]), zeros, "rounding")
        inputs, balance, start = self._inputs, balance_of(self.model, move), None
        if not balance.others and inputs.initial is not None and (self.error is not None or self._solution.states):
            space = Space(Nodes(self.marginals.indexes["node"]), self.model.compartments)
            start = known_start(self.model, space, inputs.initial, inputs.observations is not None)
        return from_marginals(balance, self.marginals.values, start, self.accuracy, self.times)

    def _counted(self, move: Move, time_limit: float | None, progress: Reporter) -> Transitions:
        from mpsepi.inference.repeat import repeated

        if self._inputs.network is None and move in moves_of(self.model, (2,)) & {*balance_of(self.model, move).others}:
            raise InputError("The infinite line gives only the moves that its marginals imply. Use evolve on a ring.")
        clock = Clock(time_limit, progress)
        remedy = "Ask for them before saving the run, and they are saved with it."
        run = self if self._solution.transitions else repeated(self, "these transitions", remedy, time_limit, progress)
        try:
            if (counter := run._solution.transitions) is None or len(run.times) < len(self.times):
                raise InputError(f"The transitions cannot be counted. {run.advice or f'{run.method} gives none.'}")
            with one_blas_thread(), clock.enforced():
                found = counter(*move, clock)
        except OutOfTime:
            raise InputError(f"The transitions could not be counted. {clock.late}") from None
        last = slice(-len(self.times), None)  # A posterior may have begun with time 0, for the sources.
        return found._replace(values=found.values[last], errors=found.errors[last])

    def paths(self, count: int = 100, *, start: bool = False) -> pd.DataFrame:
        """The sampler's first `count` outbreaks, a row a move: path, time, node, before, after and cause.

        The cause is the neighbour that brought the move about, "pulse", or None if the node moved on its own. With
        `start`, each node that starts outside the default compartment has a row at time 0 with the cause "start".
        A posterior's are drawn by MCMC, which after another method is run for them.
        """
        count, default = as_count(count, "The number of paths"), self.model.default
        return self._path_table()(count, start, None if default is None else self.model.compartments.index(default))

    def _path_table(self) -> Callable[[int, bool, int | None], pd.DataFrame]:
        from mpsepi.inference.repeat import repeated

        if (paths := self._solution.paths) is None and self.standard_error is not None:
            one = copy.copy(self)  # A loaded run. Its seed gives the same paths, however many it drew.
            one._options = replace(self._options, runs=1)
            paths = repeated(one, "its paths", "Ask for them before saving the run.", None, False)._solution.paths
        if paths is None:
            raise InputError(
                f"This run has no paths. Those come from a forward run with {setting('method', 'gillespie')}."
            )
        return paths

    def spectra(self, truncation: str = "covariance") -> xr.DataArray:
        """`State.spectra` by time."""
        rows = [self.state(time).spectra(truncation) for time in self.times]
        return xr.concat(rows, pd.Index(self.times, name="time"), join="outer", fill_value=0.0)

    def cut_entropy(self, truncation: str = "covariance") -> xr.DataArray:
        """`State.cut_entropy` by time."""
        return xr.concat(
            [self.state(time).cut_entropy(truncation) for time in self.times], pd.Index(self.times, name="time")
        )

    def _state_from(self, states: States | None, time: float) -> State:
        """The latest ones are kept, as far as memory allows."""
        if states is None:
            raise InputError(f'method="{self.method}" gives marginals only. For a State, use method="mps" or "exact".')
        key = states is self._solution.states, self._index(time)
        with one_blas_thread():
            self._recent[key] = state = self._recent.pop(key, None) or states(key[1])
        if len(self._recent) > self._most_recent:
            self._recent.pop(next(iter(self._recent)), None)
        if state.error is not None and self._inherited != 0 and state is not self._inputs.initial:
            state._magnified = NO_ESTIMATE if self._inherited is None else self._inherited + state.error
        return state

    @functools.cached_property
    def _most_recent(self) -> int:
        return max(2, int(STATE_MEMORY / self._state_sizes().max()))

    def _index(self, time: float) -> int:
        time = as_number(time, "The time")
        nearest = int(np.abs(self.times - time).argmin())
        if abs(self.times[nearest] - time) > 1e-9 * time:
            raise InputError(
                f"The run has no state at time {time:g}; the nearest is at {self.times[nearest]:.12g}. "
                f"Add {time:g} to times."
            )
        return nearest

    @functools.cached_property
    def diagnostics(self) -> xr.Dataset:
        """How the answer was reached. The variables depend on the method; the manual lists them."""
        return self._diagnostics_of(range(len(self.times)))

    def _negative_mass(self, time: float) -> float:
        return self.state(time).negative_mass() if self._solution.states_kept else np.nan

    def _diagnostics_of(self, states: Container[int]) -> xr.Dataset:
        """The negative mass costs a state, so it is measured only for these."""
        if "diagnostics" in vars(self):
            return self.diagnostics
        variables = {**self._solution.diagnostics, "seconds": self.seconds}
        if self._bonds() is not None:
            masses = [self._negative_mass(time) if k in states else np.nan for k, time in enumerate(self.times)]
            variables["negative_mass"] = "time", masses
        return xr.Dataset(variables, {"time": self.times})

    @property
    def _inherited(self) -> float | None:
        """The error of a State that was the start, which `error` leaves out. None if nothing has checked that."""
        return start._doubt if isinstance(start := self._inputs.initial, State) else 0.0

    @property
    def _is_sound(self) -> bool:
        """Converged, and from a start that is as good."""
        return self.converged and self._inherited is not None and self._inherited <= self.tol

    @property
    def verdict(self) -> str:
        """A sentence on how far the run can be trusted."""
        if self.error is None and self._solution.states is None:
            short = " The run also fell short: see its warning." if self.advice else ""
            return f"No error estimate: {self.method} is a closure, which can be far from the truth.{short}"
        if self.error is None:
            return "No error estimate: one plain run at a fixed step and bond."
        outcome = "Converged" if self.converged else "NOT converged"
        verdict = f"{outcome}: estimated error {self.error:.2g} for a tolerance of {self.tol:g}."
        if (inherited := self._inherited) is not None and inherited <= self.error:
            return verdict
        size = "unknown" if inherited is None or inherited >= NO_ESTIMATE else f"{inherited:.2g}"
        return f"{verdict} That leaves out the error of its start, which is {size}."

    def __repr__(self) -> str:
        times, nodes, _ = self.marginals.shape
        size = f"{counted(nodes, 'node')}, {counted(times, 'time')}"
        return f"<{self._kind} by {self.method}: {size}. {self.verdict}>"
