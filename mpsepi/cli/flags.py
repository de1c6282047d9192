"""The flags that the commands share. Importing this loads no numerical library."""

from collections.abc import Iterable
from dataclasses import Field, dataclass, fields, make_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar, dataclass_transform, get_args

from cyclopts import Group, Parameter

from mpsepi.errors import InputError
from mpsepi.runs.options import Options

_T = TypeVar("_T")
_GROUPS = "Network file", "Model", "Start and times", "Evidence", "Decision", "Study", "Sweep", "Solver", "Output"
_FILE, _MODEL, _QUESTION, _EVIDENCE, _DECISION, _STUDY, _SWEEP, _SOLVER, _OUTPUT = (
    Parameter(group=Group.create_ordered(name)) for name in _GROUPS
)
_OF_PRIOR = (
    'For draws from the posterior, once for each rate: RATE=DISTRIBUTION, such as "tau=gamma(2, scale=5)". The others '
    "are exponential(mean=5), lognormal(median=0.3, sigma=1), halfnormal(sigma=2), uniform(0, 2), loguniform(0.01, 10)."
)
_Rate = Annotated[str | None, _MODEL, Parameter(allow_leading_hyphen=True)]


@dataclass_transform(frozen_default=True, kw_only_default=True)
def _flags(kind: type[_T]) -> type[_T]:
    """Each field is a flag. Generating comparisons and a repr of so many would slow every start."""
    return Parameter(name="*")(dataclass(frozen=True, kw_only=True, eq=False, repr=False)(kind))


def _as_flag(option: Field[Any]) -> tuple[str, Any, Any]:
    kind = float | None if option.name == "runs" else option.type  # It may be written 1e5.
    shown = Parameter(help=option.metadata["help"], show_default=isinstance(option.default, float))
    if option.name == "method":  # To name none is not to name "mps".
        return option.name, Annotated[str | None, _SOLVER, shown], None
    return option.name, Annotated[kind, _SOLVER, shown], option.default


if TYPE_CHECKING:
    _SolverFlags = Options
else:
    _COMMON = (_as_flag(option) for option in fields(Options) if option.metadata["task"] is None)
    _SolverFlags = make_dataclass("_SolverFlags", _COMMON, frozen=True, kw_only=True)


@_flags
class Flags(_SolverFlags):
    given: Annotated[frozenset[str], Parameter(parse=False)] = frozenset()

    contacts: Annotated[Literal["aggregate", "timed"] | None, _FILE] = None
    """The file lists contacts. Follow their true times, or weight each pair by its share of the recording."""
    groups: Annotated[str | None, _FILE] = None
    """The file has a row a person. Join all who share a group in these columns, such as household,class; or auto."""
    node: Annotated[str | None, _FILE] = None
    """With --groups or --events: the name or position of the people's column."""
    stay: Annotated[str | None, _FILE] = None
    """With --groups or --events: the columns ADMISSION,DISCHARGE, or none (default: those with usual names)."""
    repeat: Annotated[bool, _FILE] = False
    """With --contacts timed: the recording begins again when it ends."""
    time_unit: Annotated[str | None, _FILE] = None
    """The unit of rates and times, for the report, contacts and dates: second, minute, hour, day or week."""
    resolution: Annotated[float | None, _FILE] = None
    """The seconds that one stamped contact covers (default 20, or one step)."""
    stamp_unit: Annotated[str | None, _FILE] = None
    """The unit of a contact list's numbers: millisecond, or as for --time-unit; or the seconds in a numbered step."""
    end_included: Annotated[bool | None, _FILE, Parameter(negative="--no-end-included")] = None
    """Whether a contact lasts through the step or day of its end (default: only in EpiModel's lists)."""
    recorded_until: Annotated[str | None, _FILE] = None
    """The time or date in a contact list at which the recording ends, and any open contact (default: its last)."""
    keep: Annotated[tuple[str, ...], _FILE] = ()
    """The rows that are contacts: a range such as distance=0..5 or rssi=-80.., values as in place=home,work, or all."""
    ignore: Annotated[str | None, _FILE, Parameter(allow_leading_hyphen=True)] = None
    """Labels in a contact list that are no nodes, such as -1,-2."""
    origin: Annotated[str | None, _FILE] = None
    """The date of time 0, such as 2024-03-01 (default: the start of the first contact)."""
    date_order: Annotated[Literal["dmy", "mdy", "ymd"] | None, _FILE] = None
    """For dates such as 01/02/2024."""
    directed: Annotated[bool | None, _FILE, Parameter(negative="--undirected")] = None
    """Each edge acts from its first node on its second only, or both ways (default: as the file says, else both)."""
    weight: Annotated[str | None, _FILE] = None
    """The name or position of the weights' column, or "none" to ignore weights."""
    weight_is: Annotated[Literal["factor", "chance"] | None, _FILE] = None
    """A contact's weight multiplies the rates, or is its chance of infection at the rate 1 (default: by the title)."""
    columns: Annotated[str | None, _FILE] = None
    """Names or positions of the columns NODE,NODE; for contacts, TIME,NODE,NODE or START,END,NODE,NODE."""
    header: Annotated[bool | None, _FILE, Parameter(negative="--no-header")] = None
    """Whether the first row names the columns (guessed by default)."""
    encoding: Annotated[str | None, _FILE] = None
    """The file's encoding, if not UTF-8, UTF-16 or Windows-1252."""
    sheet: Annotated[str | None, _FILE] = None
    """The sheet of a workbook, or the file in an archive."""
    format: Annotated[Literal["edges", "matrix"] | None, _FILE] = None
    """For a table that could be either."""
    label: Annotated[str | None, _FILE] = None
    """In GraphML, GEXF, GML, Pajek or JSON: the attribute that labels the nodes, or id."""
    nodes: Annotated[Path | None, _FILE] = None
    """A table with a row for each node. A rate can then be @COLUMN, or @COLUMN:KIND=RATE,KIND=RATE."""
    nodes_column: Annotated[str | None, _FILE] = None
    """The name or position of that table's column of labels."""
    nodes_sheet: Annotated[str | None, _FILE] = None
    """That table's sheet."""

    model: Annotated[str | None, _MODEL] = None
    """SI, SIS, SIR, SIRS, SEIR, births-and-deaths, two-strains, voter, rumour or predator-prey."""
    tau: _Rate = None
    """The rate of infection along an edge of weight 1. Any rate can change at set times, as in 0:0.3,10:0.1."""
    gamma: _Rate = None
    """The rate of recovery."""
    sigma: _Rate = None
    """The rate from E to I."""
    xi: _Rate = None
    """The rate from R to S."""
    epsilon: _Rate = None
    """The rate of infection from outside, in SIS."""
    reaction: Annotated[tuple[str, ...], _MODEL] = ()
    """In place of --model, and once for each: a reaction such as "I + S -> I + E : tau"."""
    rate: Annotated[tuple[str, ...], _MODEL] = ()
    """NAME=VALUE for any other rate that a reaction names."""
    compartments: Annotated[str | None, _MODEL] = None
    """The reactions' compartments, such as S,E,I,R. Nodes start in the first."""
    stages: Annotated[tuple[str, ...], _MODEL] = ()
    """COMPARTMENT=COUNT, such as I=3, for an Erlang-distributed stay."""
    pulse: Annotated[tuple[str, ...], _MODEL] = ()
    """TIMES : MOVE : PROBABILITY, such as "10 : S -> R : 0.6". For some nodes only, add ": 7,12"."""

    infected: Annotated[tuple[str, ...], _QUESTION] = ()
    """The nodes that start in I, such as 7,12."""
    start: Annotated[tuple[str, ...], _QUESTION] = ()
    """COMPARTMENT=NODES, such as R=3,4."""
    chance: Annotated[tuple[str, ...], _QUESTION] = ()
    """COMPARTMENT=PROBABILITY for each other node on its own, such as I=0.1."""
    unknown_source: Annotated[bool, _QUESTION] = False
    """In place of the three above: exactly one node starts in I, and nobody knows which."""
    suspects: Annotated[str | None, _QUESTION] = None
    """The unknown source is among these nodes, such as 7,12; or with prior weights, 7=3,12=1."""
    source_in: Annotated[str, _QUESTION] = "I"
    """The unknown source's compartment, if not I."""
    times: Annotated[str | None, _QUESTION] = None
    """The output times, such as 1,2,4."""
    until: Annotated[float | None, _QUESTION] = None
    """In place of --times: 0 and twelve even steps up to this time."""
    every: Annotated[float | None, _QUESTION] = None
    """With --until: the step between output times, such as 1 for each day."""

    out: Annotated[Path, _OUTPUT, Parameter(show_default=True)] = Path("results")
    """The folder for the results."""
    progress: Annotated[bool | None, _OUTPUT, Parameter(negative="--no-progress")] = None
    """Also write progress to a log, or never show it (default: a bar in a terminal)."""


@_flags
class _OfAReport:
    report: Annotated[bool, _OUTPUT, Parameter(negative="--no-report")] = True
    """Whether to write report.html."""
    title: Annotated[str | None, _OUTPUT] = None
    """The report's title."""


@_flags
class _OfARun(_OfAReport):
    states: Annotated[Literal["auto", "all", "last", "none"], _OUTPUT] = "auto"
    """Which states result.nc holds. auto (the default) is all up to 256 MiB, and else the last up to 1 GiB."""
    transitions: Annotated[tuple[str, ...], _OUTPUT] = ()
    """A move such as "S -> I", whose expected numbers so far go to transitions.csv. Once for each."""


@_flags
class RunFlags(_OfARun, Flags):
    method: Annotated[str | None, _SOLVER] = None  # type: ignore[assignment]
    """mps, tebd, tdvp, tree, exact, gillespie, auto for the cheapest; or a closure: mean-field, pair or homogeneous.
    By default mps, unless it is far slower than another."""
    checkpoint: Annotated[Path | None, _SOLVER] = None
    """A file to which work is saved every few seconds. The same command goes on from it, to the same result."""
    workers: Annotated[int | None, _SOLVER] = None
    """The sampler's threads (default: one a core). A seed gives the same result for any number."""
    scheduler: Annotated[str | None, _SOLVER] = None
    """The address of a running Dask scheduler, on which to sample instead."""
    paths: Annotated[int | None, _OUTPUT] = None
    """Write every move of this many of the sampler's outbreaks to paths.csv."""


@_flags
class EvidenceFlags(Flags):
    observations: Annotated[Path | None, _EVIDENCE] = None
    """A table with the columns time, node and result. A result is a compartment, positive, negative, or a count."""
    sensitivity: Annotated[float, _EVIDENCE] = 1.0
    """Of the tests for which the table gives none (default 1)."""
    specificity: Annotated[float, _EVIDENCE] = 1.0
    """Likewise."""
    outbreak: Annotated[str | None, _EVIDENCE] = None
    """Use only the rows with this name in the column outbreak."""
    events: Annotated[tuple[str, ...], _EVIDENCE] = ()
    """The observations are a line list. COLUMN=MOVE, such as "onset=E -> I", once for each column of dates."""
    unlisted: Annotated[Literal["healthy", "unobserved"] | None, _EVIDENCE] = None
    """What is known of the nodes that the line list leaves out."""
    infectors: Annotated[str | None, _EVIDENCE] = None
    """The line list's column of who infected each person, or none. COLUMN=MOVE if the model has several infections."""
    observed_until: Annotated[str | None, _EVIDENCE] = None
    """The time, or the last date, up to which the line list was kept (default: its last date)."""
    observations_columns: Annotated[str | None, _EVIDENCE] = None
    """Names or positions of that table's columns TIME,NODE,RESULT."""
    observations_sheet: Annotated[str | None, _EVIDENCE] = None
    """That table's sheet."""


@_flags
class InferFlags(_OfARun, EvidenceFlags):
    method: Annotated[str | None, _SOLVER] = None  # type: ignore[assignment]
    """mps, tebd, tdvp, tree, exact, mcmc, gillespie for rejection sampling, or auto for the cheapest. By default mps,
    unless it is far slower than another."""
    checkpoint: Annotated[Path | None, _SOLVER] = None
    """A file to which work is saved every few seconds. The same command goes on from it, to the same result."""
    chains: Annotated[int | None, _SOLVER] = None
    """The number of Markov chains of mcmc (default 8)."""
    workers: Annotated[int | None, _SOLVER] = None
    """The threads that they run on (default: one a core). A seed gives the same result for any number."""
    scheduler: Annotated[str | None, _SOLVER] = None
    """The address of a running Dask scheduler, on which to run them instead."""


@_flags
class FitFlags(EvidenceFlags):
    parameters: Annotated[str | None, _EVIDENCE] = None
    """The rates or parts to fit, such as tau[10],gamma (default: those with priors, or else all above 0)."""
    prior: Annotated[tuple[str, ...], _EVIDENCE, Parameter(help=_OF_PRIOR)] = ()
    level: Annotated[float, _EVIDENCE, Parameter(show_default=True)] = 0.95
    """The confidence of the intervals, or their posterior probability."""
    tol: Annotated[float | None, _SOLVER] = None  # type: ignore[assignment]
    """The bound on the error of the log-likelihood (default 0.01); with priors, of a posterior probability (0.03)."""
    time_limit: Annotated[float | None, _SOLVER] = None
    """A budget in seconds (default one hour, and with priors ten minutes)."""
    method: Annotated[str, _SOLVER] = "auto"
    """auto (the default), mps, tebd, tdvp, tree, exact or mcmc."""
    chains: Annotated[int | None, _SOLVER] = None
    """The number of Markov chains."""
    workers: Annotated[int | None, _SOLVER] = None
    """The threads that those of mcmc run on (default: one a core). A seed gives the same result for any number."""
    scheduler: Annotated[str | None, _SOLVER] = None
    """The address of a running Dask scheduler, on which to run them instead."""


@_flags
class DecisionFlags(EvidenceFlags):
    by: Annotated[float | None, _DECISION] = None
    """The time until which moves are counted."""
    tol: Annotated[float | None, _SOLVER] = None  # type: ignore[assignment]
    """The bound on each error, as a share of the largest effect (default 0.01; if sampled 0.05, or 0.1 by MCMC)."""
    time_limit: Annotated[float | None, _SOLVER] = None
    """A budget in seconds (default ten minutes)."""
    method: Annotated[str | None, _SOLVER] = None  # type: ignore[assignment]
    """exact, mps, tebd, tdvp, tree or gillespie. By default an engine where that is quick, and else the sampler."""
    workers: Annotated[int | None, _SOLVER] = None
    """The sampler's threads (default: one a core). A seed gives the same result for any number."""


@_flags
class _OfAnOutcome(DecisionFlags):
    outcome: Annotated[str | None, _DECISION] = None
    """The move to count, such as "I -> D" (default: infection)."""
    outcome_nodes: Annotated[str | None, _DECISION] = None
    """Count it only at these nodes, such as 7,12."""


@_flags
class SensitivityFlags(_OfAnOutcome):
    give: Annotated[str | None, _DECISION] = None
    """A pulse to price node by node: TIME : MOVE : PROBABILITY, such as "0 : S -> R : 0.8"."""


@_flags
class PlanFlags(_OfAReport, SensitivityFlags):
    cut: Annotated[bool, _DECISION] = False
    """In place of --give: choose edges to cut."""
    budget: Annotated[float | None, _DECISION] = None
    """How many may be chosen, or with --costs what they may cost together."""
    candidates: Annotated[str | None, _DECISION] = None
    """Nodes such as 7,12, or edges such as 3:7,3:9 (default: all)."""
    costs: Annotated[str | None, _DECISION] = None
    """Each candidate's, such as 7=2,12=0.5; or @COLUMN of --nodes."""


@_flags
class CompareFlags(_OfAReport, _OfAnOutcome):
    versus: Annotated[tuple[str, ...], _DECISION] = ()
    """A scenario and what it changes: "masks: tau=0.1", "closed: network=other.csv" or "doses: pulse=0 : S -> R : 0.6".
    Once for each change."""
    peak: Annotated[str | None, _DECISION] = None
    """The compartments whose highest number is the peak (default: those that infect)."""
    large: Annotated[int | None, _DECISION] = None
    """From so many moves on an outbreak is large (default: a tenth of the nodes)."""


@_flags
class StudyFlags(Flags):
    bonds: Annotated[str, _STUDY, Parameter(show_default=True)] = "2,4,8,16,32"
    """The bonds to scan."""
    dts: Annotated[str | None, _STUDY] = None
    """The steps to scan (default: two that suit the rates)."""
    orders: Annotated[str, _STUDY, Parameter(show_default=True)] = "chosen"
    """Any of chosen, given (the nodes' own) and random."""
    truncations: Annotated[str, _STUDY, Parameter(show_default=True)] = "covariance,svd"
    """The rules to scan."""
    methods: Annotated[str, _STUDY, Parameter(show_default=True)] = "tebd"
    """The engines to scan, such as tebd,tdvp,tree."""
    sizes: Annotated[str | None, _STUDY] = None
    """Also find the bond needed for the networks of this many nodes around the start, such as 10,20,40."""
    taus: Annotated[str | None, _STUDY] = None
    """Also find the bond needed at each of these values of tau."""
    tol: Annotated[float, _SOLVER, Parameter(show_default=True)] = 1e-4
    """For the reference, where there is no exact one, and for the bond needed."""
    max_bond: Annotated[int | None, _SOLVER] = None
    """The largest that is tried for the bond needed (default 64)."""


@_flags
class SweepFlags(Flags):
    vary: Annotated[tuple[str, ...], _SWEEP] = ()
    """RATE=VALUES, such as tau=0.1,0.2,0.4, in place of that rate's own flag. Once for each rate."""
    sources: Annotated[str | None, _SWEEP] = None
    """In place of --infected: each of these nodes in turn, such as 7,12, or all."""
    scheduler: Annotated[str | None, _SWEEP] = None
    """The address of a running Dask scheduler. By default a local cluster is started."""
    workers: Annotated[int | None, _SWEEP] = None
    """The processes of the local cluster (default: one a core)."""
    source_in: Annotated[str, _QUESTION] = "I"
    """The compartment of the unknown source or of --sources, if not I."""
    method: Annotated[str | None, _SOLVER] = None  # type: ignore[assignment]
    """As for run, but not auto. By default mps, at each point where it is not far slower than another."""
    time_limit: Annotated[float | None, _SOLVER] = None
    """A budget in seconds for each point (default one hour)."""


OF_A_SCENARIO_ONLY = {
    *(flag.name for flag in fields(Flags) if _FILE in get_args(flag.type)),
    *("model", "reaction", "compartments", "stages", "pulse"),
}


def is_scenario(path: Path) -> bool:
    return path.name.lower().endswith((".toml", ".toml.txt"))  # Windows' Notepad adds that.


def named_in(words: Iterable[str]) -> frozenset[str]:
    """The flags on a command line. One that is given its default value still outranks a scenario."""
    names = (word[2:].partition("=")[0].replace("-", "_") for word in words if word.startswith("--"))
    return frozenset(name.removeprefix("no_").replace("undirected", "directed") for name in names)


def as_flags_of(kind: type[Flags], flags: Flags) -> Flags:
    """The same flags for another command, with its own defaults."""
    names = {field.name for field in fields(kind)}
    if strange := sorted(flags.given - names):
        flag = "no-" * (getattr(flags, strange[0], None) is False) + strange[0]
        raise InputError(f"--{flag} has no effect on this scenario's task. Leave it out.")
    return kind(given=flags.given, **{name: getattr(flags, name) for name in flags.given})
