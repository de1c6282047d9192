"""The table [model]: the diagram, its rates in every form, its stages and its pulses."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

from mpsepi.errors import InputError, as_number, show
from mpsepi.io.networks.nodes import by_kind
from mpsepi.io.scenario import schema
from mpsepi.io.scenario.networks import Finder
from mpsepi.io.scenario.place import Place
from mpsepi.model import presets
from mpsepi.model.diagram import Model, check_rate_name, with_open_rates
from mpsepi.model.pulses import Pulse
from mpsepi.model.rates import Rate, by_attribute
from mpsepi.model.reactions import parse_reaction
from mpsepi.model.schedule import Layers, Schedule
from mpsepi.model.shapes import Ramp, Wave

_RATES: dict[str, type[schema.Keys]] = {
    "nodes": schema.ByNode,
    "attribute": schema.ByColumn,
    "schedule": schema.Scheduled,
    "layers": schema.ByLayer,
    "ramp": schema.RampKeys,
    "mean": schema.WaveKeys,
}


def model_from(
    data: dict[str, Any], place: Place, find: Finder, open_rates: Iterable[str], overrides: Mapping[str, Rate]
) -> tuple[Model, list[str]]:
    """Any other key is a rate. `open_rates` are fitted or varied: those that have no value are 0, and are listed."""
    own = schema.Diagram.model_fields
    keys = place.table(schema.Diagram, {key: value for key, value in data.items() if key in own})
    loose = {key: value for key, value in data.items() if key not in own}
    if (keys.name is None) == (keys.reactions is None) or (keys.name and keys.compartments is not None):
        if keys.name is None and (strange := [key for key, value in loose.items() if isinstance(value, str | list)]):
            raise place.unknown(strange[0], own)
        raise place.error('give either a name, as in name = "SIR", or reactions and perhaps compartments.')
    with (place / ("name" if keys.reactions is None else "reactions")).blamed():
        preset = None if keys.name is None else presets.by_name(keys.name, "it")
        needed = _rates_of(preset, keys.reactions or [])
    rates: dict[str, Any] = {}
    for here, table in ((place, loose), (place / "rates", keys.rates)):
        here.check_keys(table, [*needed, *(own if table is loose else ())])
        for name, value in table.items():
            if table is not loose and name in loose:
                raise (here / name).error("the rate is given twice. Give it once.")
            rates[name] = _rate(value, here / name, find)
    rates |= {name: rate for name, rate in overrides.items() if name in needed}
    lacking = [name for name in dict.fromkeys(open_rates) if needed.get(name) and name not in rates]
    if missing := [name for name, required in needed.items() if required and name not in (*rates, *lacking)]:
        raise place.error(f"the rate {missing[0]} is missing. Add it, as in {missing[0]} = 0.5.")
    with place.blamed():
        if preset:
            model = preset(**rates, **dict.fromkeys(lacking, 0.0))
        else:
            model = with_open_rates(keys.reactions or [], keys.compartments, rates, lacking)
    by_layer = {name: rate for name, rate in overrides.items() if name not in needed}
    if strange := [name for name in by_layer if name not in model.parameters]:
        raise place.error(f"it has no rate {show(strange[0])}. Its rates are: {', '.join(model.parameters)}.")
    model = model.with_rates(**by_layer)
    with (place / "stages").blamed():
        model = model.with_stages(keys.stages) if keys.stages else model
    for k, pulse in enumerate(keys.pulses):
        with (here := place / "pulses" / k).blamed():
            model = model.with_pulses(pulse_from(here.table(schema.PulseKeys, pulse), here, find))
    return model, lacking


def _rates_of(preset: Any, reactions: list[str]) -> dict[str, bool]:
    """And whether each must be given."""
    if preset:
        return {name: each.default is each.empty for name, each in inspect.signature(preset).parameters.items()}
    return {check_rate_name(name): True for text in reactions for name in parse_reaction(text).names}


def _rate(value: Any, place: Place, find: Finder) -> Rate:
    with place.blamed():
        if not isinstance(value, dict):
            return as_number(value, "it")
        keys = place.one_of(_RATES, value)
        if isinstance(keys, schema.ByNode):
            others = {} if keys.others is None else dict.fromkeys(find.nodes.labels, keys.others)
            by_node = others | find.keyed(keys.nodes, place / "nodes")
            if left := [x for x in find.nodes.labels if x not in by_node]:
                raise InputError(f"it has no value for node {show(left[0])}. Add one, or the key others.")
            return {x: as_number(rate, f"that of {show(x)}") for x, rate in by_node.items()}
        if isinstance(keys, schema.ByColumn):
            return by_attribute(keys.attribute, None if keys.values is None else by_kind(keys.values))
        if isinstance(keys, schema.ByLayer):
            return Layers({name: _rate(each, place / "layers" / name, find) for name, each in keys.layers.items()})
        if isinstance(keys, schema.Scheduled):
            timed = {time: _rate(each, place / "schedule", find) for time, each in _timed(keys.schedule).items()}
            return Schedule(timed, until=keys.until, repeat=keys.repeat)
        if isinstance(keys, schema.RampKeys):
            timed = _timed(keys.ramp)
            return Ramp(tuple(timed), tuple(as_number(each, "a value of the ramp") for each in timed.values()))
        wave = Wave(
            *(as_number(getattr(keys, name), name, positive=name == "period") for name in type(keys).model_fields)
        )
        if wave.amplitude > wave.mean:
            raise InputError("the amplitude is above the mean, so the rate would fall below 0. Lower it.")
        return wave


def _timed(pairs: list[list[Any]]) -> dict[float, Any]:
    timed = {as_number(pair[0], "a time"): pair[1] for pair in pairs if len(pair) == 2}
    if not timed or len(timed) < len(pairs):
        raise InputError(
            f"it is {show(pairs)}. Give pairs of a time and a value, each time once: [[0, 0.3], [10, 0.1]]."
        )
    return dict(sorted(timed.items()))


def pulse_from(keys: schema.PulseKeys, place: Place, find: Finder) -> Pulse:
    chance = (
        find.keyed(keys.probability, place / "probability") if isinstance(keys.probability, dict) else keys.probability
    )
    return Pulse(keys.times, keys.move, chance, find.listed(keys.nodes, place / "nodes"))
