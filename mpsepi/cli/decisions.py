"""`mpsepi plan`, `compare`, `sensitivities` and `reproduction`."""

import inspect
import re
from collections.abc import Callable, Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from mpsepi.cli import inputs, models, outputs
from mpsepi.cli.flags import CompareFlags, DecisionFlags, PlanFlags, SensitivityFlags
from mpsepi.cli.job import Job
from mpsepi.cli.terminal import WARNINGS, say
from mpsepi.decisions.offers import EDGES
from mpsepi.decisions.outcome import Outcome, usual_move
from mpsepi.decisions.plans import best_plan
from mpsepi.decisions.reproduction import reproduction_number
from mpsepi.decisions.results import Comparison, Decision, Plan, ReproductionNumber, Sensitivities
from mpsepi.decisions.scenarios import compare_scenarios
from mpsepi.decisions.sensitivities import sensitivities
from mpsepi.errors import InputError, duration, show
from mpsepi.io.results import summaries
from mpsepi.io.scenario.schema import CompareKeys
from mpsepi.io.tables.labels import plain_label
from mpsepi.model.network import as_network
from mpsepi.model.rates import by_attribute
from mpsepi.report.decisions import save_picture
from mpsepi.report.page import decision_text, write_decision_report

_MOST_ROWS = 10
_NEXT_RATE = re.compile(r",(?=\s*\w+\s*=)")


def decide_and_write(path: Path, flags: DecisionFlags, command: str) -> Decision:
    call, of_flags, stem = _COMMANDS[command]
    job, takes = Job(path, flags, call.__name__), inspect.signature(call).parameters
    not_taken = [name for name in inputs.solver_arguments(flags) if name not in takes]
    inputs.note_no_effect(flags, f"on {command}", *not_taken)
    job.begin(outputs.FILES[command])
    question = of_flags(job) | {"initial": job.initial}
    if job.scenario or job.flags.observations is not None:
        if isinstance(seen := job.observations, dict):
            raise InputError(f"The observations hold the outbreaks {show(list(seen))}. Choose one with --outbreak.")
        question["observations"] = seen
    arguments = job.arguments(without=not_taken, **question)
    found: Decision = call(**{name: arguments[name] for name in arguments if name in takes}, progress=flags.progress)
    table = _rows(found)
    findings = decision_text(found, job.time_unit) if isinstance(found, Plan | Comparison) else found.headline
    say(f"{findings}\n\n{_leading(found, table)}\n\n{found.verdict} It took {duration(found.seconds)}.")
    with outputs.writing(job.flags.out) as folder:
        summaries.write_table(table, folder / f"{stem}.csv")
        if isinstance(found, Plan):
            summaries.write_table(found.by_budget.reset_index(), folder / "by_budget.csv")
        save_picture(found, folder / f"{stem}.png")
        if isinstance(found, Plan | Comparison) and job.flags.report:
            page = {"title": job.flags.title, "time_unit": job.time_unit, "warnings": tuple(WARNINGS)}
            write_decision_report(found, folder / "report.html", **page)
        found.save(folder / "result.nc")
        summaries.write_summary(_summary(found) | outputs.given(job, job.initial), folder)
    return found


def _said(job: Job) -> dict[str, Any]:
    return job.scenario.tasks.get(job.task, {}) if job.scenario else {}


def _nodes(job: Job, text: str) -> list[Hashable]:
    return list(map(inputs.node_reader(job.graph), inputs.split(plain_label(text))))


def _outcome(job: Job) -> dict[str, Any]:
    """Flags replace parts of a scenario's."""
    flags, said = job.flags, job.scenario and job.scenario.outcome
    by = (
        flags.by if flags.by is not None else None if said and not flags.given & {"times", "until"} else _last_time(job)
    )
    nodes = None if flags.outcome_nodes is None else _nodes(job, flags.outcome_nodes)
    if not said:
        return {"outcome": Outcome(flags.outcome or usual_move(job.model), by or 0.0, nodes)}
    given = {"move": flags.outcome, "by": by, "nodes": nodes}
    return {"outcome": replace(said, **{name: value for name, value in given.items() if value is not None})}


def _last_time(job: Job) -> float:
    if not (times := job.times(needed=False)):
        raise InputError("Say until when the outcome is counted, as in --by 21.")
    return max(times)


def _of_sensitivities(job: Job) -> dict[str, Any]:
    flags: SensitivityFlags = job.flags
    return _outcome(job) | ({} if flags.give is None else {"pulse": models.pulse_from(flags.give, "--give", job.graph)})


def _of_plan(job: Job) -> dict[str, Any]:
    flags: PlanFlags = job.flags
    question = _of_sensitivities(job) | ({"pulse": EDGES} if flags.cut else {})
    if (flags.cut and flags.give) or not (pulse := (_said(job) | question).get("pulse")):
        raise InputError(
            'Say what the plan does: either give a pulse, as in --give "0 : S -> R : 0.8", or --cut edges.'
        )
    if flags.budget is None and "budget" not in _said(job):
        raise InputError("Say how much the plan may choose, as in --budget 5.")

    def candidate(text: str) -> Hashable:
        node_of = inputs.node_reader(job.graph)
        if pulse == EDGES and text.count(":") != 1:
            raise InputError(f"{show(text)} is no edge. Write its two nodes as in 3:7.")
        return tuple(node_of(end.strip()) for end in text.split(":")) if pulse == EDGES else node_of(text)

    if flags.candidates is not None:
        question["candidates"] = list(map(candidate, inputs.split(plain_label(flags.candidates))))
    if flags.costs is not None and flags.costs.startswith("@"):
        if pulse == EDGES:
            raise InputError(f"--costs {flags.costs} is a column of nodes. List the edges' costs, as in 3:7=2,3:9=1.")
        question["costs"] = by_attribute(plain_label(flags.costs[1:])).on(as_network(job.network), "The cost")
    elif flags.costs is not None:
        pairs = inputs.assignments(inputs.split(plain_label(flags.costs)), "--costs", "7=2,12=0.5")
        question["costs"] = {candidate(name): inputs.number(cost, f"The cost of {name}") for name, cost in pairs}
    return question | ({} if flags.budget is None else {"budget": flags.budget})


def _of_comparison(job: Job) -> dict[str, Any]:
    flags: CompareFlags = job.flags
    scenarios = dict(
        _said(job).get("scenarios") or {CompareKeys.model_fields["first"].default: (job.model, job.network)}
    )
    changed: dict[str, tuple[Any, Any]] = {}
    for text in flags.versus:
        name, _, change = map(str.strip, text.partition(":"))
        key, is_set, value = map(str.strip, change.partition("="))
        if not (name and is_set) or name in scenarios:
            forms = '"masks: tau=0.1", "closed: network=other.csv" or "doses: pulse=0 : S -> R : 0.6"'
            raise InputError(f"--versus is {show(text)}. Give a new name and a change, as in {forms}.")
        model, network = changed.get(name, (job.model, job.network))
        if key == "network":
            network = inputs.network_from(Path(value), flags)
        elif key == "pulse":
            model = model.with_pulses(models.pulse_from(value, "--versus", job.graph))
        else:
            model = model.with_rates(**models.rates_in([change] if "@" in value else _NEXT_RATE.split(change)))
        changed[name] = model, network
    if len(scenarios | changed) < 2:
        raise InputError('Give a scenario to compare with, as in --versus "masks: tau=0.1".')
    given = {"peak": flags.peak and inputs.split(flags.peak), "large": flags.large}
    return _outcome(job) | {"scenarios": scenarios | changed} | {k: v for k, v in given.items() if v is not None}


def _of_reproduction(job: Job) -> dict[str, Any]:
    given = {"by": job.flags.by, "times": job.times(needed=False)}
    return {name: value for name, value in given.items() if value is not None}


_COMMANDS: dict[str, tuple[Callable[..., Any], Callable[[Job], dict[str, Any]], str]] = {
    "plan": (best_plan, _of_plan, "ranking"),
    "compare": (compare_scenarios, _of_comparison, "scenarios"),
    "sensitivities": (sensitivities, _of_sensitivities, "sensitivities"),
    "reproduction": (reproduction_number, _of_reproduction, "reproduction"),
}


def _rows(found: Decision) -> pd.DataFrame:
    """With an edge's two nodes in a column each."""
    table = (table := found.to_dataframe()).reset_index(drop=table.index.name is None)
    if isinstance(found, Sensitivities) or (isinstance(found, Plan) and found.pulse is None):
        column = "name" if "name" in table else "edge"
        is_edge = table["kind"] == "edge" if "kind" in table else [True] * len(table)
        ends = [label if edge else (label, "") for label, edge in zip(table[column], is_edge, strict=True)]
        table[column] = pd.Series([first for first, _ in ends], dtype=object)
        table.insert(list(table).index(column) + 1, "other_node", pd.Series([last for _, last in ends], dtype=object))
        return table.rename(columns={"edge": "node"})
    return table


def _leading(found: Decision, table: pd.DataFrame) -> str:
    if isinstance(found, Comparison):
        return str(found.table.T.rename_axis(columns=None).to_string(float_format="{:.3g}".format))
    if isinstance(found, Sensitivities):
        table = table[table["kind"] != "reaction"] if found.levels else table
        table = table.iloc[table["effect"].abs().fillna(0).to_numpy().argsort(kind="stable")[::-1]]
    return str(table.head(_MOST_ROWS).to_string(index=False, float_format="{:.3g}".format))


def _summary(found: Decision) -> dict[str, Any]:
    summary = {name: getattr(found, name) for name in ("converged", "advice", "error", "tol", "method", "choice")}
    summary |= {"headline": found.headline, "since": found.since, "seconds": found.seconds}
    names = ["value"] if isinstance(found, Sensitivities | ReproductionNumber) else []
    if isinstance(found, Plan):
        summary |= {name: getattr(found, name) for name in ("chosen", "cost", "budget", "optimal")}
        names = ["baseline", "averted", "by_degree", "at_random"]
    for name in names:
        summary |= {name: float(getattr(found, name)), f"{name}_error": getattr(found, name).error}
    if isinstance(found, Plan | Comparison | Sensitivities):
        summary["outcome"] = vars(found.outcome)
    return summary
