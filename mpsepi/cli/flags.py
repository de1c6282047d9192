"""The flags that the commands share. Importing this loads no numerical library."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Group, Parameter

_FILE, _MODEL, _QUESTION, _SOLVER = (
    Parameter(group=Group.create_ordered(name)) for name in ("Network file", "Model", "Start and times", "Solver")
)
_Rate = Annotated[float | None, _MODEL]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Flags:
    contacts: Annotated[Literal["aggregate"] | None, _FILE] = None
    """The file lists timed contacts. A pair's weight is the share of the recording that it spent in contact."""
    time_unit: Annotated[str | None, _FILE] = None
    """The unit of rates and times with --contacts: second, minute, hour, day (the default) or week."""
    resolution: Annotated[float | None, _FILE] = None
    """The seconds that one stamped contact covers (default 20)."""
    directed: Annotated[bool, _FILE] = False
    """Each edge acts from its first node on its second only."""
    weight: Annotated[str | None, _FILE] = None
    """The name or position of the weights' column, or "none" to ignore weights."""
    columns: Annotated[str | None, _FILE] = None
    """Names or positions of the columns NODE,NODE; for contacts, TIME,NODE,NODE or START,END,NODE,NODE."""
    header: Annotated[bool | None, _FILE, Parameter(negative="--no-header")] = None
    """Whether the first row names the columns (guessed by default)."""
    encoding: Annotated[str | None, _FILE] = None
    """The file's encoding, if not UTF-8, UTF-16 or Windows-1252."""

    model: Annotated[str | None, _MODEL] = None
    """SI, SIS, SIR, SIRS or SEIR."""
    tau: _Rate = None
    """The rate of infection along an edge of weight 1."""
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

    infected: Annotated[tuple[str, ...], _QUESTION] = ()
    """The nodes that start in I, such as 7,12."""
    start: Annotated[tuple[str, ...], _QUESTION] = ()
    """COMPARTMENT=NODES, such as R=3,4."""
    chance: Annotated[tuple[str, ...], _QUESTION] = ()
    """COMPARTMENT=PROBABILITY for each other node on its own, such as I=0.1."""
    times: Annotated[str | None, _QUESTION] = None
    """The output times, such as 1,2,4."""
    until: Annotated[float | None, _QUESTION] = None
    """In place of --times: 0 and twelve even steps up to this time."""

    tol: Annotated[float, _SOLVER, Parameter(show_default=True)] = 1e-3
    """The bound on the error of every node's probability."""
    method: Annotated[str, _SOLVER] = "mps"
    """mps (the default), exact or gillespie."""
    max_bond: Annotated[int | None, _SOLVER] = None
    """A budget for the bond."""
    time_limit: Annotated[float | None, _SOLVER] = None
    """A budget in seconds (default one hour)."""
    dt: Annotated[float | None, _SOLVER] = None
    """With --max-bond: one plain run at this step, with no error estimate."""
    truncation: Annotated[str, _SOLVER] = "covariance"
    """covariance (the default), or svd for comparison."""
    runs: Annotated[float | None, _SOLVER] = None
    """The number of paths for gillespie (default: as many as --tol needs)."""
    seed: Annotated[int | None, _SOLVER] = None
    """Makes gillespie repeatable."""

    out: Annotated[Path, Parameter(group=Group.create_ordered("Output"), show_default=True)] = Path("results")
    """The folder to which `run` writes marginals.csv, marginals.png and summary.json."""
