"""Opening what `saved.py` wrote."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from mpsepi.accuracy import Accuracy, Kind
from mpsepi.errors import InputError
from mpsepi.inference.infer import infer
from mpsepi.inference.posterior import Filtering, Inference, Posterior
from mpsepi.io.results import netcdf
from mpsepi.io.results.codec import Decoder
from mpsepi.io.results.decisions import RECORDS
from mpsepi.io.results.saved import STEADY_FACTS, STORAGES
from mpsepi.io.tables.source import PathLike, as_path
from mpsepi.longrun.steady import SteadyState
from mpsepi.machine import Floats, few_collections
from mpsepi.model.labels import Nodes, Space
from mpsepi.runs.method import Feature
from mpsepi.runs.options import Options
from mpsepi.runs.run import Run, Solution, States
from mpsepi.solvers.evolve import evolve
from mpsepi.solvers.later_mps import STANDS_IN, offer_mps
from mpsepi.solvers.table import EVOLVE
from mpsepi.state.base import State
from mpsepi.state.dense import DenseStorage
from mpsepi.state.product import ProductStorage

RESULT = "result.nc"
_OF_EVIDENCE = ("log_likelihood", "observation_times", "sources", "prior_sources")
_KINDS: dict[str, Kind] = {"exact": "rounding", "gillespie": "statistical"}  # For a file that does not say.


@few_collections()
def load(path: PathLike) -> Any:
    """The Run, Posterior, State, Plan or other result that `save` wrote to this file, or a command to this folder.

    A loaded state has the same numbers and the same `error`. Quantities of many nodes, such as a count distribution,
    have no error of their own any more, and say so. That came from the solver's other trials, which are not saved.

    Raises:
        InputError: The file is no saved result, is damaged or cut short, or has a newer format.
    """
    path = as_path(path)
    with netcdf.reading(path / RESULT if (path / RESULT).is_file() else path) as file:
        record = file.record
        builders = {name: functools.partial(_state, kind) for name, kind in STORAGES.items()}
        decode = Decoder(file.pools, record.pop("nodes"), builders | RECORDS)
        facts = {name: decode(value) for name, value in record.items()}
        return (
            facts[facts["kind"]] if facts["kind"] in ("state", "decision") else _run(facts, file.tables, decode.nodes)
        )


def _state(
    held_as: Any,
    nodes: Nodes,
    compartments: Any,
    error: Any,
    magnified: Any,
    kind: Kind | None = None,
    facts: Any = None,
    **arrays: Any,
) -> State:
    if held_as is ProductStorage:
        arrays["others"] = [
            part and functools.partial(STORAGES[part[0]].from_arrays, **part[1]) for part in arrays["others"]
        ]
    storage, facts = held_as.from_arrays(len(nodes), len(compartments), **arrays), facts or {}
    accuracy = Accuracy.from_stated(
        kind or ("rounding" if held_as is DenseStorage else "estimated"), error, facts.get("advice")
    )
    state = (SteadyState if facts else State)(Space(nodes, compartments), storage, accuracy)
    vars(state).update({name: facts[name] for name in STEADY_FACTS if facts}, _magnified=magnified)
    return state


def _run(facts: dict[str, Any], tables: dict[str, Floats], nodes: Nodes) -> Run:
    times, options, model = tables["time"], Options(**facts["options"]), facts["model"]
    kind = facts.get("accuracy") or _KINDS.get(options.method, "estimated")
    accuracy = Accuracy.from_stated(kind, facts["error"], facts["advice"])
    has_states = facts["states"] or options.method not in EVOLVE or EVOLVE[options.method].has(Feature.STATES)

    def states(name: str) -> States | None:
        return functools.partial(_saved_state, dict(facts[name]), times) if has_states else None

    solution = Solution(
        tables["marginals"],
        accuracy,
        states("states"),
        facts["diagnostics"],
        tables.get("standard_error"),
        watched=facts["watched"],
        watch_met=bool(facts["converged"]),
        saved=sorted(output for output, _ in facts["states"]),
    )
    made: Any = Run
    if facts["kind"] != "run":
        log_kind = "statistical" if not has_states else "estimated" if kind == "unchecked" else kind
        evidence: dict[str, Any] = {name: facts.get(name) for name in _OF_EVIDENCE}
        evidence |= {"filtered": tables["filtered"], "filtered_states": states("filtered_states")}
        log_accuracy = Accuracy.from_stated(log_kind, facts["log_likelihood_error"], most=np.inf)
        if "filtering" in facts:
            own, log_accuracy = (Accuracy(*each) for each in facts["filtering"])
            found = tables["filtered"], own, facts["log_likelihood"], log_accuracy
            evidence["filtering"] = functools.partial(Filtering, *found)
        made, solution = Posterior, Inference(**vars(solution), **evidence, log_accuracy=log_accuracy)
    run: Run = made(model, Space(nodes, model.compartments), times, options, solution, facts["seconds"])
    run._inputs, run._extras, run.choice = facts["inputs"], facts["extras"], facts["choice"]
    if STANDS_IN in run._extras:
        offer_mps(run, evolve if made is Run else infer)
    run.diagnostics = xr.Dataset(facts["diagnostics"], {"time": times})
    return run


def _saved_state(states: dict[int, State], times: Floats, output: int) -> State:
    if output not in states:
        held = f"those at {', '.join(f'{time:g}' for time in times[sorted(states)][:20])} only" if states else "none"
        raise InputError(
            f"The state at time {times[output]:g} was not saved: the file holds {held}. Repeat the run, and save it "
            "with states=True."
        )
    return states[output]
