"""From flags to a Model."""

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import networkx as nx

from mpsepi.cli.flags import FitFlags, Flags, SweepFlags
from mpsepi.cli.inputs import assignments, node_reader, number, numbers, split
from mpsepi.errors import InputError, as_choice, show
from mpsepi.io.networks.nodes import by_kind
from mpsepi.io.tables.labels import plain_label
from mpsepi.model import presets
from mpsepi.model.diagram import Model, check_rate_name, with_open_rates
from mpsepi.model.pulses import Pulse
from mpsepi.model.rates import ByAttribute, Rate, by_attribute
from mpsepi.model.reactions import parse_reaction
from mpsepi.model.schedule import Schedule
from mpsepi.model.shapes import Ramp, Wave

_RATE_FLAGS = ("tau", "gamma", "sigma", "xi", "epsilon")


def rates_from(flags: Flags) -> dict[str, Any]:
    texts = {name: getattr(flags, name) for name in _RATE_FLAGS if getattr(flags, name) is not None}
    return rates_in([*map("=".join, texts.items()), *flags.rate])


def rates_in(assigned: list[str]) -> dict[str, Any]:
    texts: dict[str, str] = {}
    for name, text in assignments(assigned, "--rate", "beta=0.3"):
        if name in texts:
            raise InputError(f"The rate {show(name)} is given twice. Give it once.")
        check_rate_name(name)
        texts[name] = text
    return {name: _rate(name, text) for name, text in texts.items()}


def model_from(flags: Flags, fitted: Iterable[str] = ()) -> Model:
    """Rates that will be `fitted` or varied need no value. Pulses wait for the network."""
    rates = rates_from(flags)
    if (flags.model is None) == (not flags.reaction):
        raise InputError(f"Give either --model, one of {', '.join(presets.NAMES)}, or the diagram as --reaction flags.")
    if flags.model is None:
        named = {check_rate_name(name) for text in flags.reaction for name in parse_reaction(text).names}
        compartments = None if flags.compartments is None else split(flags.compartments)
        model = with_open_rates(flags.reaction, compartments, rates, (name for name in fitted if name in named))
    else:
        model = _preset(flags.model, flags, rates, fitted)
    counts = {name: number(text, "--stages") for name, text in assignments(flags.stages, "--stages", "I=3")}
    return model.with_stages(counts) if counts else model  # type: ignore[arg-type]


def _preset(written: str, flags: Flags, rates: dict[str, Any], fitted: Iterable[str]) -> Model:
    if flags.compartments is not None:
        raise InputError("--compartments goes with --reaction. Leave it out with --model.")
    preset = presets.by_name(written, "--model")
    parameters = inspect.signature(preset).parameters
    rates = {name: 0.0 for name in fitted if name in parameters} | rates
    if extra := [name for name in rates if name not in parameters]:
        raise InputError(
            f"{preset.__name__} has no rate {extra[0]}; its rates are {', '.join(parameters)}. Leave it out."
        )
    if missing := [
        f"--{name}" if name in _RATE_FLAGS else f"--rate {name}=VALUE"
        for name, each in parameters.items()
        if name not in rates and each.default is each.empty
    ]:
        raise InputError(
            f"{preset.__name__} needs {' and '.join(missing)}. Add {'it' if len(missing) == 1 else 'them'}."
            + (" A rate that --parameters or --prior names needs no value." if isinstance(flags, FitFlags) else "")
            + (" A rate that --vary names needs no flag of its own." if isinstance(flags, SweepFlags) else "")
        )
    return preset(**rates)


def _rate(name: str, text: str) -> Rate:
    """From 0.3, from 0:0.3,10:0.1 by time, from @column, or from @column:kind=0.3,other=0.1."""
    what = f"--{name}" if name in _RATE_FLAGS else f"The rate {name}"
    if not text.startswith("@"):
        if ":" not in text:
            return number(text, what)
        parts = [part.partition(":") for part in split(text)]
        values = {number(time, f"A time of the rate {name}"): number(value, what) for time, _, value in parts}
        if len(values) < len(parts):
            raise InputError(f"{what} has two values for one time. Give one.")
        return Schedule(values)
    column, _, kinds = plain_label(text[1:]).partition(":")
    pairs = assignments(split(kinds), f"--{name}", "@role:nurse=0.2,patient=0.1")
    return by_attribute(
        column.strip(), by_kind({kind: number(value, f"{what} for {kind}") for kind, value in pairs}) or None
    )


def on_network(model: Model, flags: Flags, graph: nx.Graph) -> Model:
    """With the pulses, whose nodes are matched as the network writes them."""
    for name, rate in model.parameters.items():
        if isinstance(rate, ByAttribute):
            columns = dict.fromkeys(column for _, data in graph.nodes(data=True) for column in data)
            if not columns:
                raise InputError(f'--{name} is "@{rate.name}", from a table of nodes. Give that with --nodes.')
            as_choice(rate.name, f"The column of {flags.nodes or 'the nodes'}", columns)
    return model.with_pulses(pulse_from(text, "--pulse", graph) for text in flags.pulse)


def pulse_from(text: str, flag: str, graph: nx.Graph) -> Pulse:
    times, move, chance, nodes = [*(part.strip() for part in text.split(":", 3)), None, None, None][:4]
    if not (times and move):
        raise InputError(f'{flag} is {show(text)}. Write it as in "10 : S -> R : 0.6", or "10 : I -> R : 1 : 7,12".')
    probability = number(chance, "The probability of a pulse") if chance else 1.0
    chosen = None if nodes is None else list(map(node_reader(graph), split(plain_label(nodes))))
    return Pulse(numbers(times, "The time of a pulse"), move, probability, chosen)


def varied_rates(flags: SweepFlags) -> dict[str, list[float]]:
    taken, varied = rates_from(flags), dict[str, list[float]]()
    for name, text in assignments(flags.vary, "--vary", "tau=0.1,0.2"):
        if name in taken or name in varied:
            raise InputError(f"The rate {show(name)} is given twice. Give all its values in one --vary.")
        check_rate_name(name)
        varied[name] = numbers(text, f"A value of {name}")
    return varied


def model_summary(model: Model) -> dict[str, Any]:
    """What JSON can hold."""

    def plain(rate: Rate) -> Any:
        if isinstance(rate, Schedule):
            ending = {} if rate.until is None else {"until": rate.until, "repeat": rate.repeat}
            return {"times": rate.times, "values": list(map(plain, rate.values)), **ending}
        if isinstance(rate, Wave | Ramp):
            return {type(rate).__name__.lower(): asdict(rate)}
        return {"attribute": rate.name, "values": rate.values} if isinstance(rate, ByAttribute) else rate

    def of_pulse(pulse: Pulse) -> dict[str, Any]:
        chance = dict(pulse.probability) if isinstance(pulse.probability, Mapping) else pulse.probability
        return {"times": pulse.times, "move": f"{pulse.before} -> {pulse.after}", "probability": chance}

    extras = {
        "stages": {name: len(stages) for name, stages in model.stages.items() if len(stages) > 1},
        "pulses": list(map(of_pulse, model.pulses)),
    }
    return {
        "reactions": list(map(str, model.reactions)),
        "compartments": model.compartments,
        "rates": {name: plain(rate) for name, rate in model.parameters.items()},
        **{name: value for name, value in extras.items() if value},
    }
