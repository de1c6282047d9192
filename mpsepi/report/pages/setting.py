"""What was simulated, in plain words, and how the answer was reached."""

from typing import Any

import numpy as np

from mpsepi.errors import counted, duration, show
from mpsepi.model.diagram import Model
from mpsepi.model.reactions import Reaction
from mpsepi.model.start import OneOf
from mpsepi.report import readings
from mpsepi.report.compartments import Roles
from mpsepi.report.focus import rate_text, short_label
from mpsepi.report.outbreak import Outbreak
from mpsepi.report.pages.parts import Block, Chart, Facts, Section, Table, Trace, Trust
from mpsepi.report.words import NO_ERROR, TimeScale, figure, listed, rounded_up, sentence
from mpsepi.runs.inputs import Inputs
from mpsepi.runs.run import Run
from mpsepi.solvers.table import EVOLVE
from mpsepi.state.base import State

OF_THE_WORLD = "It says nothing of how well the model fits the world."
_MOST_LISTED, _MOST_CUTS = 200, 500
_BASIS = {
    "statistical": "That is a 99.9% bound on the noise of sampling.",
    "rounding": "That is rounding alone.",
    "estimated": "That is an estimate from comparing coarser and finer runs, not a proof.",
}


def trust_in(run: Run) -> Trust:
    if run.accuracy.error is None:
        quick = f"The method {run.method} is a quick approximation. " * (run._solution.states is None)
        why = f"{quick}Nothing has checked the figures on this page, so they have {NO_ERROR}."
        return Trust.of(False, run.error is not None, run.advice, why)
    size = rounded_up(100 * run.accuracy.error)
    meaning = (
        f"Each {Roles(run.model).noun}'s chances should lie within {size} percentage points of the model's exact "
        f"answer. {_BASIS[run.accuracy.kind]} A ± on this page is such an error of calculation. {OF_THE_WORLD}"
    )
    inherited = "" if run._inherited == 0 else f"The run began from an earlier result. {run.verdict}"
    if run.converged and not run._is_sound:
        return Trust("unknown", [inherited, meaning])
    return Trust.of(run.converged, True, run.advice, inherited, meaning)


def lead_of(outbreak: Outbreak) -> str:
    run, roles = outbreak.run, outbreak.roles
    what = "An infection spreads by chance" if roles.is_epidemic else "The model runs by chance"
    where = "a window of an endless line, with" if run._inputs.network is None else "a network of"
    return (
        f"{what} on {where} {roles.people(len(outbreak.labels))}, up to "
        f"{outbreak.scale.dated(run.times[-1])}. At the start, {'; '.join(start_text(run._inputs.initial, roles, 6))}."
    )


def start_text(initial: Any, roles: Roles, most: int) -> list[str]:
    if isinstance(initial, OneOf):
        among = "" if initial.weights is None else f", among {listed(initial.weights, most)}"
        return [f"one unknown {roles.noun} is {roles.groups[initial.compartment].adjective}{among}"]
    if isinstance(initial, State) or not hasattr(initial, "items"):
        return ["everything is as in an earlier result"]
    parts = [_starters(part, roles.groups[name].adjective, roles, most) for name, part in initial.items()]
    return parts or [f"no {roles.noun} is set apart"]


def _starters(part: Any, adjective: str, roles: Roles, most: int) -> str:
    if isinstance(part, int | float | np.number):
        return f"each {roles.noun} is {adjective} with a chance of {100 * float(part):g}%"
    if hasattr(part, "items"):
        return f"{roles.people(len(part))} may be {adjective}, each with a chance of their own"
    if isinstance(part, tuple):  # One label, or several.
        return f"{adjective}: {show(part, 200)}"
    nodes = list(part) if hasattr(part, "__len__") and not isinstance(part, str) else [part]
    names = f" ({listed(nodes, most)})" if nodes else ""
    return f"{roles.people(len(nodes))}{names} {'is' if len(nodes) == 1 else 'are'} {adjective}"


def reaction_text(reaction: Reaction, roles: Roles) -> str:
    before, after = ([roles.groups[name].adjective for name in side] for side in (reaction.before, reaction.after))
    text = f"from {before[-1].removeprefix('in ')} to {after[-1].removeprefix('in ')}"
    if len(before) == 2:
        text += f", through each contact who is {before[0]}" + f" and is then {after[0]}" * (before[0] != after[0])
    return sentence(text + (f" ({reaction.layer})" if reaction.layer else ""))


def model_table(model: Model, scale: TimeScale) -> Table:
    def rate_of(reaction: Reaction) -> str:
        values = listed(f"{name} = {rate_text(rates[name], whole=True)}" for name in reaction.names)
        return f"{reaction.rate}, with {values}" if reaction.has_formula else values or f"{reaction.rate:g}"

    roles, rates = Roles(model), model.parameters
    rows = [[reaction_text(each, roles), rate_of(each)] for each in model.reactions[:_MOST_LISTED]]
    note = " ".join(["A rate through a contact is multiplied by that contact's weight.", *model_notes(model, scale)])
    return Table(["Change", f"Rate {scale.per}"], rows, (0, 1), note)


def model_notes(model: Model, scale: TimeScale) -> list[str]:
    """Its stages and its pulses."""
    plural = Roles(model).plural
    notes = [f"The stay in {name} has {len(parts)} stages." for name, parts in model.stages.items() if len(parts) > 1]
    for pulse in model.pulses[:_MOST_LISTED]:
        chances = pulse.probability
        who = plural if isinstance(chances, float) else listed(chances)
        notes.append(
            f"At {scale.unit or 'time'} {listed(f'{time:g}' for time in pulse.times)}, {who} move from "
            f"{pulse.before} to {pulse.after} with the chance {rate_text(chances)}."
        )
    return notes


def time_text(scale: TimeScale) -> str:
    if scale.unit is None:
        return "Times are in the unit of the rates, which was not named."
    return f"Times are in {scale.plural}" + (f", from {scale.dated(0)}." if scale.zero else ".")


def setting_of(model: Model, inputs: Inputs, scale: TimeScale, nodes: int) -> Section:
    size = (roles := Roles(model)).people(nodes)
    if (network := inputs.network) is not None:
        size += f", with {counted(network.links.nnz // 2, 'pair')} in contact" + " at some time" * network.varies
    facts = {
        "Network": [size, *filter(None, [inputs.description])],
        "Start": list(map(sentence, start_text(inputs.initial, roles, 30))),
        "Time": [time_text(scale)],
    }
    return Section("setting", "What was simulated", [Facts(dict(facts)), model_table(model, scale)])


def diagnostics_of(outbreak: Outbreak, output: int) -> list[Block]:
    """The correlations are at this output."""
    run, method = outbreak.run, EVOLVE.get(outbreak.run.method)
    settings = ", ".join(
        f"{name} {value}"
        for name, value in run.settings.items()
        if name not in ("method", "order") and (name != "truncation" or (method and name in method.options))
    )
    facts = {
        "Verdict": [run.verdict],
        "Method": [
            f"{method.title if method else run.method}, in {duration(run.seconds)}",
            *filter(None, [run.choice]),
        ],
        "Settings": [settings],
        "Reactions": list(map(str, run.model.reactions[:_MOST_LISTED])),
    }
    if (post := readings.as_posterior(run)) is not None:
        if readings.has_likelihood(post):
            facts["Log-likelihood"] = [readings.likelihood_text(post)]
        if prior := readings.prior_of(post):
            facts["Without the evidence"] = [prior["verdict"]]
    return [Facts(dict(facts)), _correlations(outbreak, output), _bonds(outbreak)]


def _correlations(outbreak: Outbreak, output: int) -> Chart | None:
    found = readings.correlations_at(outbreak.run, outbreak.focus.members[0], output)
    if found is None or not len(pairs := np.argwhere(np.triu(np.isfinite(values := found["values"]), 1))):
        return None
    names = [short_label(outbreak.labels[node]) for node in found["nodes"]]
    pairs = pairs[np.argsort(-np.abs(values[tuple(pairs.T)]), kind="stable")[:20]]
    rows = [[names[a], names[b], figure(values[a, b], found["errors"][a, b])] for a, b in pairs]
    known = np.isfinite(found["errors"][tuple(pairs.T)]).all()
    note = (
        f"Pearson's correlation of being {outbreak.focus.adjective} at {outbreak.scale.at(outbreak.times[output])}, "
        f"among the {len(names)} least certain nodes. "
    ) + ("Grey is not resolved: within twice its error of 0, or all but certain." if known else f"It has {NO_ERROR}.")
    table = Table(["Node", "Other node", "Correlation"], rows, (0, 1), "These are the strongest.")
    return Chart("correlations", "", "", [Trace("grid", "Correlation", names, values)], table, note)


def _bonds(outbreak: Outbreak) -> Chart | None:
    """A long MPS is shown by the widest cut of each stretch."""
    if (bonds := outbreak.run._bonds()) is None or not bonds.size:
        return None
    cuts = np.arange(0, bonds.shape[1], -(-bonds.shape[1] // _MOST_CUTS))
    trace = Trace("line", "Bond dimension", cuts, np.maximum.reduceat(bonds.max(axis=0), cuts))
    rows = [[outbreak.scale.number(time), str(row.max())] for time, row in zip(outbreak.times, bonds, strict=True)]
    note = "The largest bond dimension that the finest trial had at each cut between its tensors."
    return Chart("bonds", "Cut", "Bond dimension", [trace], Table([outbreak.scale.axis, "Largest"], rows), note)
