"""The keys that each table of a scenario may have. A key that is left out is None, and the library's default holds."""

import datetime
from dataclasses import fields
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, create_model

from mpsepi.runs.options import Options

Label = str | int
Names = str | list[str]
Table = dict[str, Any]
Origin = datetime.datetime | datetime.date | datetime.time | str


class Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)

    def given(self, *names: str) -> dict[str, Any]:
        """Those of these keys, or of all, that the file has."""
        return {name: getattr(self, name) for name in names or type(self).model_fields if name in self.model_fields_set}


class Top(Keys):
    times: float | list[float] | None = None
    until: float | None = None
    every: float | None = None
    network: Table | str | None = None
    model: Table | None = None
    start: Table | None = None
    observations: Table | str | None = None
    solver: Table = {}
    watch: dict[str, Table] = {}
    output: Table = {}
    fit: Table | None = None
    sweep: Table | None = None
    study: Table | None = None
    stationary: Table | None = None
    quasi_stationary: Table | None = None
    final_size: Table | None = None
    extinction_time: Table | None = None
    outcome: Table | None = None
    best_plan: Table | None = None
    compare_scenarios: Table | None = None
    sensitivities: Table | None = None
    reproduction_number: Table | None = None


class File(Keys):
    file: str
    sheet: Label | None = None
    encoding: str | None = None


class NodeFile(File):
    column: Label | None = None
    header: bool | None = None


class AnyNetwork(Keys):
    nodes: Table | str | None = None


class NetworkFile(File, AnyNetwork):
    directed: bool | None = None
    weight: Label | bool | None = None
    columns: list[Label] | None = None
    header: bool | None = None
    format: Literal["edges", "matrix"] | None = None
    label: str | None = None


class ContactFile(File, AnyNetwork):
    contacts: Literal["aggregate", "timed"]
    columns: list[Label] | None = None
    header: bool | None = None
    resolution: float | None = None
    time_unit: str | None = None
    stamp_unit: str | float | None = None
    end_included: bool | None = None
    date_order: str | None = None
    origin: Origin | float | None = None
    until: Origin | float | None = None
    between: list[float] | None = None
    repeat: bool | float = False
    directed: bool | None = None
    weight: Label | bool = True
    weight_is: Literal["factor", "chance"] | None = None
    keep: dict[str, Label | list[Label | float]] | None = None
    ignore: list[Label] | None = None


class PeopleFile(File):
    node: Label | None = None
    stay: list[Label] | Literal[False, "auto"] = "auto"
    origin: Origin | None = None
    time_unit: str | None = None
    date_order: str | None = None

    def arguments(self, *without: str) -> dict[str, Any]:
        given = {name: value for name, value in self.given().items() if name not in ("file", *without)}
        return given | {"stay": None if self.stay is False else self.stay}


class GroupFile(PeopleFile, AnyNetwork):
    groups: Label | list[Label] | dict[str, Label]
    header: bool | None = None


class Edges(AnyNetwork):
    edges: list[list[Any]]
    labels: list[Label] = []
    directed: bool = False


class Shape(AnyNetwork):
    shape: Literal["path", "ring", "ladder", "grid", "tree", "complete"]
    size: int | list[int]


class Layered(AnyNetwork):
    layers: dict[str, Table | str]


class Snapshots(AnyNetwork):
    snapshots: list[Table]
    until: float | None = None
    repeat: bool = False


class Diagram(Keys):
    name: str | None = None
    reactions: list[str] | None = None
    compartments: list[str] | None = None
    rates: Table = {}
    stages: dict[str, int] = {}
    pulses: list[Table] = []


class PulseKeys(Keys):
    times: float | list[float]
    move: str
    probability: float | dict[str, float] = 1.0
    nodes: list[Label] | None = None


class ByNode(Keys):
    nodes: dict[str, float]
    others: float | None = None


class ByColumn(Keys):
    attribute: str
    values: dict[str, float] | None = None


class Scheduled(Keys):
    schedule: list[list[Any]]
    until: float | None = None
    repeat: bool = False


class ByLayer(Keys):
    layers: Table


class RampKeys(Keys):
    ramp: list[list[float]]


class WaveKeys(Keys):
    mean: float
    amplitude: float
    period: float
    peak: float = 0.0


class UnknownSource(Keys):
    one_of: str
    suspects: list[Label] | dict[str, float] | None = None


class SavedStart(Keys):
    saved: str
    time: float | None = None


class Evidence(Keys):
    sensitivity: float | None = None
    specificity: float | None = None
    outbreak: Label | None = None
    origin: Origin | None = None
    time_unit: str | None = None
    date_order: str | None = None


class EvidenceFile(File, Evidence):
    columns: list[Label] | None = None


class LineListFile(PeopleFile):
    events: dict[str, str]
    unlisted: Literal["healthy", "unobserved"] | None = None
    infectors: Label | dict[str, str] | Literal[False] | None = None
    until: float | Origin | None = None


class EvidenceRows(Evidence):
    rows: list[Table]


class EvidenceRow(Keys):
    time: float | Origin
    node: Label | list[Label]
    result: Names | bool
    sensitivity: float | None = None
    specificity: float | None = None
    detects: Names | None = None
    outbreak: Label | None = None


_solver_keys: dict[str, Any] = {option.name: (option.type, None) for option in fields(Options)}
_OptionKeys: Any = create_model("_OptionKeys", __base__=Keys, **_solver_keys)


class Solver(_OptionKeys):
    runs: float | None = None  # It may be written 1e5.
    order: list[Label] | None = None
    rtol: float | None = None
    atol: float | None = None
    checkpoint: str | None = None


class WatchedCount(Keys):
    count: Names
    at_least: int | None = None
    nodes: list[Label] | None = None


class WatchedEvent(Keys):
    event: dict[str, Names]


class Output(Keys):
    folder: str | None = None
    states: Literal["auto", "all", "last", "none"] | None = None
    report: bool | None = None
    title: str | None = None
    time_unit: str | None = None
    transitions: Names | None = None


class Fit(Keys):
    parameters: list[str] | None = None
    priors: dict[str, str] = {}
    level: float | None = None
    scheduler: str | None = None
    workers: int | None = None
    outbreaks: dict[str, Table] = {}


class OutbreakKeys(Keys):
    start: Table | None = None
    network: Table | str | None = None


class Sweep(Keys):
    vary: dict[str, list[float]] = {}
    sources: list[Label] | Literal["all"] | None = None
    source_in: str = "I"
    networks: dict[str, Table | str] = {}
    scheduler: str | None = None
    workers: int | None = None


class Study(Keys):
    bonds: list[int] | None = None
    dts: list[float] | None = None
    orders: list[Literal["chosen", "given", "random"]] | None = None
    truncations: list[Literal["covariance", "svd"]] | None = None
    methods: list[str] | None = None
    sizes: list[int] | None = None
    taus: list[float] | None = None


class WhileActive(Keys):
    active: Names | None = None


class FinalSize(WhileActive):
    smallest: float | None = None
    compartment: Names | None = None
    nodes: list[Label] | None = None


class OutcomeKeys(Keys):
    move: str | None = None
    by: float | None = None
    nodes: list[Label] | None = None


class SensitivityKeys(Keys):
    pulse: Table | None = None


class PlanKeys(Keys):
    pulse: Table | Literal["edges"]
    budget: float
    candidates: list[Label | list[Label]] | None = None
    costs: str | dict[str, float] | list[list[Label | float]] | None = None


class CompareKeys(Keys):
    scenarios: dict[str, Table]
    first: str = "baseline"
    peak: Names | None = None
    large: int | None = None


class ScenarioKeys(Keys):
    model: Table = {}
    network: Table | str | None = None


class ReproductionKeys(Keys):
    by: float | None = None


DECISIONS: dict[str, type[Keys]] = {
    "best_plan": PlanKeys,
    "compare_scenarios": CompareKeys,
    "sensitivities": SensitivityKeys,
    "reproduction_number": ReproductionKeys,
}
TASKS: dict[str, type[Keys]] = {
    "fit": Fit,
    "sweep": Sweep,
    "study": Study,
    "stationary": Keys,
    "quasi_stationary": WhileActive,
    "final_size": FinalSize,
    "extinction_time": WhileActive,
    **DECISIONS,
}
SECTIONS: dict[str, tuple[type[Keys], ...]] = {
    "the top, above every [table]": (Top,),
    "[network]": (NetworkFile, ContactFile, GroupFile),
    "[model]": (Diagram,),
    "[observations]": (EvidenceFile, LineListFile),
    "[solver]": (Solver,),
    "[output]": (Output,),
    "[outcome]": (OutcomeKeys,),
    **{f"[{name}]": (keys,) for name, keys in TASKS.items()},
}
