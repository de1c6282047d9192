"""From a scenario file to a Scenario."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

from mpsepi.errors import SPELLING, as_choice, as_number
from mpsepi.io.networks.parts import labels_of
from mpsepi.io.scenario import schema
from mpsepi.io.scenario.models import model_from
from mpsepi.io.scenario.networks import Finder, network_from
from mpsepi.io.scenario.place import Place, read_toml
from mpsepi.io.scenario.questions import observations_from, start_from, watched_from
from mpsepi.io.scenario.scenario import Scenario, chosen_task
from mpsepi.io.tables.labels import note_other_nodes
from mpsepi.io.tables.source import PathLike, as_path
from mpsepi.model.diagram import Model
from mpsepi.model.rates import Rate
from mpsepi.model.start import OneOf
from mpsepi.runs.options import Options
from mpsepi.runs.problem import checked_times, times_until
from mpsepi.solvers.table import EVOLVE

_HABITS = ("sensitivity", "specificity", "time_unit")  # Keys of [observations] that the command's flags take.


def read_scenario(path: PathLike, *, rates: Mapping[str, Rate] | None = None) -> Scenario:
    """Read a TOML scenario and the files that it names, whose paths are relative to it. `rates` replace its own.

    Raises:
        InputError: The message names the key, and the nearest known one if it is misspelt.
    """
    before = SPELLING.set("keys")
    try:
        return read_with(path, rates or {}, (), {})
    finally:
        SPELLING.reset(before)


def task_of(path: PathLike) -> str:
    """`Scenario.task`, without reading any other file."""
    place = Place(as_path(path))
    top = place.table(schema.Top, read_toml(place.path))
    return chosen_task(place.path, list(top.given(*schema.TASKS)), top.observations is not None)


def read_with(
    path: PathLike, rates: Mapping[str, Rate], open_rates: Iterable[str], of_evidence: dict[str, Any]
) -> Scenario:
    """`open_rates` need no value, and `of_evidence` replaces keys of [observations]."""
    place = Place(as_path(path))
    top = place.table(schema.Top, read_toml(place.path))
    tasks: dict[str, Any] = {
        name: (place / name).table(schema.TASKS[name], data) for name, data in top.given(*schema.TASKS).items()
    }
    solver = (place / "solver").table(schema.Solver, top.solver)
    output = (place / "output").table(schema.Output, top.output)
    sweep, fit = tasks.get("sweep", schema.Sweep()), tasks.get("fit", schema.Fit())
    if top.model is None or (top.network is None) != bool(sweep.networks):
        raise place.error("it needs a table [model], and either [network] or the networks of a [sweep].")
    times = _times(top, place)
    networks = {name: network_from(each, place / "sweep" / "networks" / name) for name, each in sweep.networks.items()}
    network = next(iter(networks.values())) if networks else network_from(top.network, place / "network")
    find = Finder(network)
    open_rates = [*open_rates, *sweep.vary, *(fit.parameters or ()), *fit.priors]
    model, lacking = model_from(top.model, place / "model", find, open_rates, rates)
    initial = None if top.start is None else start_from(top.start, place / "start", model, network)
    evidence = {"file": top.observations} if isinstance(top.observations, str) else top.observations
    if "file" in of_evidence:
        kept = {*schema.Evidence.model_fields, "events", "unlisted", "infectors", "until"}
        evidence = {key: value for key, value in (evidence or {}).items() if key in kept}
    asked = None if evidence is None else evidence | of_evidence
    seen = None if asked is None else observations_from(asked, place / "observations", network, model)
    options = _options(solver, place / "solver", find)
    if top.watch:
        options["watch"] = {
            name: watched_from(each, place / "watch" / name, model, find) for name, each in top.watch.items()
        }
    arguments = {name: keys.given() for name, keys in tasks.items()}
    if "sweep" in tasks:
        arguments["sweep"] = _sweep(sweep, top.start, place, model, networks, find)
    if "fit" in tasks:
        arguments["fit"] = _fit(fit, place / "fit", top.start, model, network, seen)
    if "nodes" in arguments.get("final_size", ()):
        arguments["final_size"]["nodes"] = find.listed(tasks["final_size"].nodes, place / "final_size" / "nodes")
    outcome = None
    if top.outcome is not None or tasks.keys() & schema.DECISIONS.keys():
        from mpsepi.io.scenario import decisions  # A forward run does not wait for this import.

        for name in tasks.keys() & schema.DECISIONS.keys():
            arguments[name] = decisions.arguments_from(tasks[name], top, place / name, model, network, rates)
        if top.outcome is not None or tasks.keys() & (schema.DECISIONS.keys() - {"reproduction_number"}):
            outcome = decisions.outcome_from(top, place, model, find, times)
    written = output.given() | ({} if output.folder is None else {"folder": place.relative(output.folder)})
    habits = {name: value for name, value in (evidence or {}).items() if name in _HABITS}
    source_in = initial.compartment if isinstance(initial, OneOf) else sweep.source_in
    return Scenario(
        *(place.path, model, network, initial, times, seen, options, arguments, written, place.files, place.notes),
        lacking=lacking,
        defaults=habits | {"source_in": source_in},
        outcome=outcome,
    )


def _times(top: schema.Top, place: Place) -> list[float] | None:
    if top.times is not None and top.until is not None:
        raise place.error("it has both times and until. Keep one.")
    if top.every is not None and top.until is None:
        raise (place / "every").error("it goes with until. Add that, or leave it out.")
    with place.blamed():
        if top.until is not None:
            return times_until(as_number(top.until, "until", positive=True), top.every)
        return None if top.times is None else list(checked_times(top.times).tolist())


def _as_method(name: Any, what: str) -> Any:
    """Of any task."""
    if name == "auto" or name in EVOLVE:
        return name
    from mpsepi.inference.methods.table import INFER  # A forward run does not wait for this import.

    return as_choice(name, what, tuple(dict.fromkeys(("auto", *EVOLVE, *INFER))))


def _options(solver: schema.Solver, place: Place, find: Finder) -> dict[str, Any]:
    """Values are checked here so that the message has their key, and again by the call, which knows its method."""
    options = solver.given()
    checks: dict[str, Any] = {option.name: option.metadata["check"] for option in fields(Options)} | {
        "method": _as_method,
        "rtol": functools.partial(as_number, positive=True),
    }
    for name in filter(checks.get, list(options)):
        options[name] = (place / name).checked(checks[name], options[name])
    if solver.order is not None:
        options["order"] = find.listed(solver.order, place / "order")
    if solver.checkpoint is not None:
        options["checkpoint"] = place.relative(solver.checkpoint)
    return options


def _sweep(
    keys: schema.Sweep, start: Any, place: Place, model: Model, networks: dict[str, Any], find: Finder
) -> dict[str, Any]:
    """A start is looked up in each network as that writes its labels. Each source joins the rest of the start."""

    def on_each(table: dict[str, Any], where: Place) -> Any:
        return functools.partial(start_from, table, Place(where.path, where.key), model)

    (place / "sweep" / "vary").check_keys(keys.vary, model.parameters)
    arguments = {"parameters": keys.vary, **keys.given("scheduler", "workers")}
    arguments |= {"graph": None, "networks": networks} if networks else {}
    if keys.sources is None:
        if keys.given("source_in"):
            raise (place / "sweep" / "source_in").error("it goes with sources. Add them, or leave it out.")
        return arguments | ({} if start is None else {"initial": on_each(start, place / "start")})
    here, rest = place / "sweep" / "sources", start or {}
    if keys.source_in in rest or any(key not in model.compartments for key in rest):
        raise here.error(f"it says who starts in {keys.source_in}. In [start], keep only other compartments.")
    (place / "sweep" / "source_in").checked(as_choice, keys.source_in, model.compartments)
    if keys.sources == "all":
        note_other_nodes(map(labels_of, networks.values()))
    sources = find.nodes.labels if keys.sources == "all" else find.listed(keys.sources, here)
    return arguments | {"initial": None, "sources": {x: on_each(rest | {keys.source_in: [x]}, here) for x in sources}}


def _fit(keys: schema.Fit, place: Place, start: Any, model: Model, network: Any, seen: Any) -> dict[str, Any]:
    from mpsepi.inference.fit import Outbreak
    from mpsepi.inference.fitting.parameters import named_parts
    from mpsepi.io.priors import parse_prior

    arguments = keys.given("parameters", "level", "scheduler", "workers")
    for key in ("parameters", "priors"):
        with (place / key).blamed():
            for name in getattr(keys, key) or ():
                named_parts(model, name, "one of them")
    if keys.priors:
        priors = keys.priors.items()
        arguments["priors"] = {name: (place / "priors" / name).checked(parse_prior, text) for name, text in priors}
    if not keys.outbreaks:
        return arguments
    if not isinstance(seen, dict):
        raise (place / "outbreaks").error("the observations need a column outbreak that names several. Add it.")
    (place / "outbreaks").check_keys(keys.outbreaks, seen)
    outbreaks = dict(seen)
    for name, data in keys.outbreaks.items():
        own = (here := place / "outbreaks" / name).table(schema.OutbreakKeys, data)
        graph = None if own.network is None else network_from(own.network, here / "network")
        table = own.start or start
        initial = table and start_from(table, here / "start", model, network if graph is None else graph)
        outbreaks[name] = Outbreak(seen[name], initial, graph)
    every = all(getattr(each, "initial", None) for each in outbreaks.values())
    return arguments | {"observations": outbreaks} | ({"initial": {}} if every and start is None else {})
