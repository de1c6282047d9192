"""The question of one command, from its flags or from a scenario, some of whose values flags may replace."""

import functools
from collections.abc import Iterable
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import networkx as nx

from mpsepi.cli import inputs, models
from mpsepi.cli.flags import (
    OF_A_SCENARIO_ONLY,
    DecisionFlags,
    EvidenceFlags,
    FitFlags,
    Flags,
    InferFlags,
    RunFlags,
    is_scenario,
)
from mpsepi.cli.terminal import say
from mpsepi.errors import InputError, warn
from mpsepi.io.networks.edges import describe
from mpsepi.io.networks.parts import parts_of
from mpsepi.io.results.folder import check_writable
from mpsepi.io.timed import line_list
from mpsepi.io.timed.contacts import clock_of
from mpsepi.io.timed.observations import describe as describe_evidence
from mpsepi.io.timed.observations import read_observations
from mpsepi.model.contacts import Contacts
from mpsepi.model.diagram import Model
from mpsepi.model.network import as_network
from mpsepi.model.start import OneOf
from mpsepi.runs.inputs import clock_in

if TYPE_CHECKING:
    from mpsepi.io.scenario.scenario import Scenario

_OF_DATES = {"origin", "time_unit", "date_order"}
_WITH_WORKERS = RunFlags | InferFlags | FitFlags | DecisionFlags
_OF_EVIDENCE = ("sensitivity", "specificity", "outbreak", *sorted(_OF_DATES))


class Job:
    """Each part is made when it is first asked for. `open_rates` are fitted or varied, and need no value."""

    def __init__(self, path: Path, flags: Flags, task: str, open_rates: Iterable[str] = ()) -> None:
        self.path, self.task, self._open_rates = path, task, tuple(open_rates)
        self.flags: Any = flags
        self.scenario = self._read_scenario() if is_scenario(path) else None
        if self.scenario is not None:
            self.flags = _with_defaults(flags, self.scenario, task)
        self.starts_by_flags = self.scenario is None or inputs.has_start(flags)

    def _read_scenario(self) -> "Scenario":
        from mpsepi.io.scenario.read import read_with

        flags = self.flags
        of_the_file = _OF_DATES | ({"node", "stay"} if getattr(flags, "events", ()) else set())
        self._refuse(OF_A_SCENARIO_ONLY - (of_the_file if getattr(flags, "observations", None) else set()))
        if flags.given & {"observations_columns", "observations_sheet"} and "observations" not in flags.given:
            raise InputError("The columns and the sheet of the observations go with --observations. Give that too.")
        of_evidence = {name: value for name, value in self._evidence_options().items() if name in flags.given}
        if isinstance(flags, EvidenceFlags):
            listed = inputs.line_list_options(flags)
            of_evidence |= listed | ({"stay": False} if listed.get("stay", "auto") is None else {})
        if getattr(flags, "observations", None) is not None:
            file = flags.observations if self.path.parent == Path() else flags.observations.absolute()
            of_evidence |= {"file": str(file), **self._evidence_layout()}
        scenario = read_with(self.path, rates := models.rates_from(flags), self._open_rates, of_evidence)
        if clock_of(parts_of(scenario.network)):  # They would reach the observations, and not the contacts.
            self._refuse(_OF_DATES)
        varied = {*self._open_rates, *scenario.tasks.get("sweep", {}).get("parameters", ())}
        if self.task == "sweep" and (twice := sorted(varied & rates.keys())):
            raise InputError(f"The rate {twice[0]} is varied, and also has a flag. Give its values with --vary.")
        return scenario

    def _refuse(self, names: set[str]) -> None:
        if misplaced := sorted(self.flags.given & names):
            flag = misplaced[0].replace("_", "-")
            raise InputError(f"--{flag} does not go with a scenario. Say it in the tables of {self.path}.")

    def begin(self, results: tuple[str, ...]) -> None:
        """Finds the mistakes that need no reading, and then says what the network's files hold."""
        if self.scenario is None:
            models.model_from(self.flags, self._open_rates)
        if self.flags.until is None:
            inputs.note_no_effect(self.flags, "without --until", "every")
        if self.flags.times is not None or self.flags.until is not None:
            inputs.times_from(self.flags)
        check_writable(self.flags.out, results, keep=self.files)
        self.say_what_was_read()

    def say_what_was_read(self) -> None:
        for note in self.scenario.notes if self.scenario else [describe(self.path, self.network)]:
            say(note)

    @property
    def files(self) -> tuple[Path, ...]:
        """Those that results must not replace."""
        named = (getattr(self.flags, name, None) for name in ("nodes", "observations", "checkpoint"))
        return self.path, *filter(None, named), *(self.scenario.files if self.scenario else ())

    @functools.cached_property
    def network(self) -> Any:
        return self.scenario.network if self.scenario else inputs.network_from(self.path, self.flags)

    @functools.cached_property
    def graph(self) -> nx.Graph:
        """The network, or else one graph that has all of its nodes and links."""
        if isinstance(self.network, nx.Graph | Contacts):
            return self.network.aggregate() if isinstance(self.network, Contacts) else self.network
        whole = as_network(self.network)
        graph = nx.relabel_nodes(nx.from_scipy_sparse_array(whole.links), dict(enumerate(whole.nodes.labels)))
        for attributes in whole.attributes[:1]:
            nx.set_node_attributes(graph, dict(attributes))
        return graph

    @functools.cached_property
    def model(self) -> Model:
        if self.scenario:
            return self.scenario._model
        return models.on_network(models.model_from(self.flags, self._open_rates), self.flags, self.graph)

    @property
    def has_start(self) -> bool:
        return inputs.has_start(self.flags) or bool(self.scenario and self.scenario.initial is not None)

    @functools.cached_property
    def initial(self) -> Any:
        """None for a scenario without one."""
        said = self.scenario.initial if self.scenario else None
        if self.starts_by_flags:
            return inputs.initial_from(self.flags, self.graph, said)
        if isinstance(said, OneOf):
            return replace(said, compartment=self.flags.source_in)
        if "source_in" in self.flags.given:
            warn("--source-in has no effect without --unknown-source.")
        return said

    def times(self, *, needed: bool = True) -> list[float] | None:
        if self.flags.times is None and self.flags.until is None and (self.scenario or not needed):
            return self.scenario and self.scenario.times  # type: ignore[return-value]
        return inputs.times_from(self.flags)

    @functools.cached_property
    def observations(self) -> Any:
        if self.scenario:
            return self.scenario.observations
        if (path := self.flags.observations) is None:
            raise InputError("Give the table of observations, as in --observations tests.csv.")
        options = clock_of(parts_of(self.network)) | self._evidence_options() | self._evidence_layout()
        if self.flags.events:
            return self._line_list(path, options)
        inputs.note_no_effect(self.flags, "without --events", "unlisted", "infectors", "observed_until")
        seen = read_observations(path, encoding=self.flags.encoding, **options)
        say(describe_evidence(path, seen, with_outbreaks=self.task == "fit"))
        return seen

    def _line_list(self, path: Path, of_any_table: dict[str, Any]) -> line_list.LineList:
        inputs.note_no_effect(self.flags, "with --events", "outbreak", "observations_columns")
        options = {name: value for name, value in of_any_table.items() if name in (*_OF_DATES, "sheet")}
        options |= inputs.line_list_options(self.flags) | {"model": self.model}
        seen = line_list.read_line_list(path, network=self.network, encoding=self.flags.encoding, **options)
        line_list.note_absences(path, seen, self.network)
        say(line_list.describe(path, seen))
        return seen

    @property
    def time_unit(self) -> str | None:
        """As the network's files or the user have said it."""
        return clock_in(self.network).get("time_unit") or (self.flags.time_unit or "").strip() or None

    def _evidence_options(self) -> dict[str, Any]:
        options = {name: getattr(self.flags, name, None) for name in _OF_EVIDENCE}
        return {name: value for name, value in options.items() if value is not None}

    def _evidence_layout(self) -> dict[str, Any]:
        columns, sheet = self.flags.observations_columns, self.flags.observations_sheet
        return ({"columns": inputs.split(columns)} if columns else {}) | ({"sheet": sheet} if sheet else {})

    def arguments(self, *, without: Iterable[str] = (), **question: Any) -> dict[str, Any]:
        """All those of the library's call but `progress`."""
        options = {name: value for name, value in inputs.solver_arguments(self.flags).items() if name not in without}
        for name in ("checkpoint", "workers", "scheduler") if isinstance(self.flags, _WITH_WORKERS) else ():
            if getattr(self.flags, name, None) is not None:
                options[name] = getattr(self.flags, name)
        if self.scenario is None:
            return {"model": self.model, "graph": self.network} | question | options
        return self.scenario.arguments(
            self.task, **question, **{name: options[name] for name in options.keys() & self.flags.given}
        )


def _with_defaults(flags: Flags, scenario: "Scenario", task: str) -> Flags:
    """What the scenario says, for each flag that was not given."""
    said = scenario.defaults | scenario.options | scenario.output | {"out": scenario.output.get("folder")}
    if isinstance(moves := said.get("transitions", ()), str | list):
        said["transitions"] = (moves,) if isinstance(moves, str) else tuple(moves)
    if task == "study":
        own = scenario.tasks.get(task, {})
        said |= {name: ",".join(map(str, value)) if isinstance(value, list) else value for name, value in own.items()}
    open_flags = {field.name for field in fields(flags)} - flags.given
    return replace(flags, **{name: value for name, value in said.items() if name in open_flags and value is not None})
