"""The table [outcome], and those that ask for a decision."""

from collections.abc import Hashable, Mapping
from typing import Any

from mpsepi.decisions.outcome import Outcome, usual_move
from mpsepi.errors import InputError, as_number, show
from mpsepi.io.scenario import schema
from mpsepi.io.scenario.models import model_from, pulse_from
from mpsepi.io.scenario.networks import Finder, network_from
from mpsepi.io.scenario.place import Place
from mpsepi.model.diagram import Model
from mpsepi.model.network import as_network
from mpsepi.model.rates import Rate, by_attribute


def outcome_from(top: schema.Top, place: Place, model: Model, find: Finder, times: list[float] | None) -> Outcome:
    """By default all infections until the last time."""
    keys = (place := place / "outcome").table(schema.OutcomeKeys, top.outcome or {})
    if keys.by is None and times is None:
        raise place.error("it has no time. Add one, as in by = 21.")
    with place.blamed():
        by = keys.by if times is None or keys.by is not None else times[-1]
        outcome = Outcome(keys.move or usual_move(model), by or 0.0, find.listed(keys.nodes, place / "nodes"))
        outcome.counted(model, find.nodes)
    return outcome


def arguments_from(
    keys: schema.Keys, top: schema.Top, place: Place, model: Model, network: Any, rates: Mapping[str, Rate]
) -> dict[str, Any]:
    """Those of one table's call, but for the outcome."""
    find, arguments = Finder(network), keys.given()
    if isinstance(keys, schema.SensitivityKeys | schema.PlanKeys) and isinstance(keys.pulse, dict):
        with (here := place / "pulse").blamed():
            arguments["pulse"] = pulse_from(here.table(schema.PulseKeys, keys.pulse), here, find)
    if isinstance(keys, schema.PlanKeys):
        return arguments | _of_plan(keys, place, network, find)
    if isinstance(keys, schema.CompareKeys):
        assert top.model is not None
        if (first := arguments.pop("first", keys.first)) in keys.scenarios:
            raise (place / "scenarios" / first).error("the file's own scenario has that name. Give first another.")
        others = {
            name: _scenario(data, place / "scenarios" / name, top.model, network, rates)
            for name, data in keys.scenarios.items()
        }
        return arguments | {"scenarios": {first: (model, network)} | others}
    return arguments


def _of_plan(keys: schema.PlanKeys, place: Place, network: Any, find: Finder) -> dict[str, Any]:
    def candidate(written: Any, here: Place) -> Hashable:
        if keys.pulse != "edges":
            return find.one(written, here)
        if not isinstance(written, list) or len(written) != 2:
            raise here.error(f"{show(written)} is no edge. Give its two nodes, as in [3, 7].")
        return tuple(find.listed(written, here))

    found: dict[str, Any] = {}
    if keys.candidates is not None:
        found["candidates"] = [candidate(each, place / "candidates") for each in keys.candidates]
    with (here := place / "costs").blamed():
        if isinstance(keys.costs, list):
            if keys.pulse != "edges" or any(len(row) != 3 for row in keys.costs):
                raise InputError("a list is for edges, each with its two nodes and its cost, as in [[3, 7, 2.5]].")
            found["costs"] = {candidate(row[:2], here): as_number(row[2], "a cost") for row in keys.costs}
        elif keys.costs is not None and keys.pulse == "edges":
            raise InputError("edges need a list, each with its two nodes and its cost, as in [[3, 7, 2.5]].")
        elif isinstance(keys.costs, str):
            found["costs"] = by_attribute(keys.costs).on(as_network(network), "The cost")
        elif keys.costs is not None:
            found["costs"] = find.keyed(keys.costs, here)
    return found


def _scenario(
    data: Any, place: Place, base: dict[str, Any], network: Any, rates: Mapping[str, Rate]
) -> tuple[Model, Any]:
    """The keys of its model replace the file's, and its pulses are added. A new diagram starts afresh."""
    keys = place.table(schema.ScenarioKeys, data)
    if not keys.model and keys.network is None:
        raise place.error("it changes nothing. Give it a model or a network, as in model.tau = 0.1.")
    network = network if keys.network is None else network_from(keys.network, place / "network")
    own = keys.model | (keys.model.get("rates", {}) if isinstance(keys.model.get("rates"), dict) else {})
    if "name" in keys.model or "reactions" in keys.model:
        return model_from(keys.model, place / "model", Finder(network), (), {})[0], network
    kept = {key: value for key, value in (base | base.get("rates", {})).items() if key not in (*own, "rates")}
    if isinstance(own.get("pulses"), list):
        keys.model["pulses"] = [*base.get("pulses", ()), *own["pulses"]]
    given = {name: rate for name, rate in rates.items() if name not in own}
    return model_from(kept | keys.model, place / "model", Finder(network), (), given)[0], network
