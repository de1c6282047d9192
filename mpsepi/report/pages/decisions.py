"""The pages of a plan and of a comparison of scenarios: what to do, and how much it would avert."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from mpsepi.decisions.results import Comparison, Plan
from mpsepi.errors import counted, duration
from mpsepi.machine import Floats
from mpsepi.model.diagram import Model
from mpsepi.report.compartments import Roles
from mpsepi.report.focus import rate_text
from mpsepi.report.pages import observations, setting
from mpsepi.report.pages.parts import ACCENT, MUTED, Bar, Chart, Facts, Finding, Page, Section, Table, Trace, Trust
from mpsepi.report.words import NO_ERROR, TimeScale, figure, is_known, listed, sentence

_MOST_RANKED = 2_000


class _Words:
    """`counted` names what the outcome counts, such as "new infections"."""

    def __init__(self, result: Plan | Comparison, time_unit: str | None) -> None:
        self.result, self.roles, outcome = result, Roles(result.model), result.outcome
        self.scale = TimeScale.of(result.basis.inputs.known_clock, time_unit)
        is_infection = self.roles.is_epidemic and outcome.move in self.roles.infections
        self.counted = "new infections" if is_infection else f"changes {self.move(*outcome.ends)}"
        among = "" if outcome.nodes is None else f" among {self.roles.people(len(set(outcome.nodes)))}"
        self.when = f"{among} by {self.scale.dated(outcome.by)}".strip()

    def move(self, *ends: str) -> str:
        return "from {} to {}".format(*(self.roles.groups[name].adjective.removeprefix("in ") for name in ends))

    def page(self, kind: str, title: str, lead: str, findings: list[Finding], sections: list[Section]) -> Page:
        result, inputs = self.result, self.result.basis.inputs
        if seen := observations.described(inputs.observations, self.roles):
            lead += f" It starts from {counted(len(seen), 'observation')}, up to {self.scale.dated(result.since)}."
        sections += [
            observations.evidence_section(seen, self.scale),
            setting.setting_of(result.model, inputs, self.scale, len(inputs.network.nodes) if inputs.network else 0),
        ]
        method = [f"{result.method}, in {duration(result.seconds)}", *filter(None, [result.choice])]
        facts = Facts({"Verdict": [result.verdict], "Method": method})
        return Page(kind, title, lead, trust_in(result), findings, sections, [facts])


def trust_in(result: Plan | Comparison) -> Trust:
    meaning = "A ± on this page is an error of calculation, and not the spread between outbreaks."
    return Trust.of(result.converged, True, result.advice, f"{meaning} {setting.OF_THE_WORLD}")


def _figure(pair: Any) -> str:
    return figure(pair[0], pair[1]) + f" ({NO_ERROR})" * (not is_known(pair[1]))


def _bars(pairs: Floats, colours: Sequence[str] | None = None) -> list[Bar]:
    """From `[value or error, row]`."""
    shares = np.nan_to_num(pairs[0] / (np.abs(pairs[0]).max(initial=0.0) or 1.0))
    return list(map(Bar, map(_figure, pairs.T), shares, colours or [ACCENT] * len(shares)))


def _name(plan: Plan, candidate: Any) -> str:
    return " – ".join(map(str, candidate)) if plan.pulse is None else str(candidate)


def _of_a_plan(plan: Plan, words: _Words) -> list[Finding]:
    if not plan.members:
        detail = f"No candidate averts any of the {_figure(plan.check[:, 0])} {words.counted} {words.when}."
        return [Finding("The plan", "Nothing to choose.", detail)]
    count, names = len(plan.members), listed(_name(plan, each) for each in plan.chosen)
    who = f"Cut {counted(count, 'contact')}:" if plan.pulse is None else f"Choose {words.roles.people(count)}:"
    proof = "No plan within the budget is better." if plan.optimal else "A better plan may exist."
    (_, averted), (_, error) = plan.check
    simpler = f"are averted by choosing the best connected, and {_figure(plan.curves[:, 2, -1])} by choosing at random."
    lead, doubt = averted - plan.curves[0, 1, -1], error + plan.curves[1, 1, -1]
    tie = " Within the errors of calculation, the plan is not clearly better." * bool(lead <= doubt)
    of = f"of the {_figure(plan.check[:, 0])} {words.counted} expected {words.when} without the plan."
    return [
        Finding("The plan", who, f"{names}.", f"It uses {plan.cost:g} of a budget of {plan.budget:g}. {proof}"),
        Finding(
            "Averted",
            figure(averted, error),
            of,
            "That is from a run that had no part in choosing.",
            has_error=is_known(error),
        ),
        Finding("Simpler choices", _figure(plan.curves[:, 1, -1]), simpler + tie, colour=MUTED),
    ]


def _budgets(plan: Plan, words: _Words) -> Chart:
    names = "The plan", "The best connected", "At random"
    kinds: Any = "line", "dashes", "dots"
    budgets, curves = np.append(0.0, plan.budgets), np.pad(plan.curves, ((0, 0), (0, 0), (1, 0)))
    traces = [
        Trace(kind, name, budgets, values, ACCENT if kind == "line" else MUTED, values - errors, values + errors)
        for kind, name, values, errors in zip(kinds, names, *curves, strict=True)
    ]
    rows = [[f"{budget:g}", *map(_figure, plan.curves[:, :, k].T)] for k, budget in enumerate(plan.budgets)]
    note = "A smaller budget takes the plan's first members. Whiskers are errors of calculation, where they are known."
    title = f"{sentence(words.counted)} averted"
    return Chart("budgets", "Budget", title, traces, Table(["Budget", *names], rows), note)


def _candidates(plan: Plan, numbers: Sequence[int], words: _Words, note: str = "") -> Table:
    chosen = set(plan.members)
    bars = _bars(plan.alone[:, numbers], [ACCENT if number in chosen else MUTED for number in numbers])
    rows: list[list[str | Bar]] = [
        [_name(plan, plan.candidates[number]), bar, f"{plan.costs[number]:g}", "yes" if number in chosen else "no"]
        for number, bar in zip(numbers, bars, strict=True)
    ]
    first = "Contact" if plan.pulse is None else sentence(words.roles.noun)
    return Table([first, "Averted alone", "Cost", "In the plan"], rows, note=note)


def _page_of_a_plan(plan: Plan, words: _Words, title: str | None) -> Page:
    if (pulse := plan.pulse) is None:
        action = f"Each chosen contact is cut for good, from {words.scale.dated(plan.since)}."
    else:
        chance = f"{100 * pulse.probability:g}%" if isinstance(pulse.probability, float) else "their own"
        move = words.move(pulse.before, pulse.after).replace("susceptible to recovered", "susceptible to immune")
        action = (
            f"At {listed(map(words.scale.dated, pulse.times))}, each chosen {words.roles.noun} goes "
            f"{move} with a chance of {chance}, as from a vaccine or isolation."
        )
    best = np.argsort(-plan.alone[0], kind="stable")[:_MOST_RANKED].tolist()
    rest = len(plan.candidates) - len(best)
    opening = "What each would avert if chosen alone. The figures do not add up, as two may block the same route."
    sections = [
        Section("chosen", "The plan in full", [_candidates(plan, plan.members, words)] if plan.members else []),
        Section("budget", "What a budget buys", [_budgets(plan, words)] if plan.members else []),
        Section(
            "ranking",
            "Every candidate",
            [opening, _candidates(plan, best, words, f"The other {rest:,} are not listed." * bool(rest))],
        ),
    ]
    what = "contacts to cut" if pulse is None else f"{words.roles.plural} to choose"
    lead = f"The plan is to avert as many {words.counted} as it can {words.when}, within a budget of {plan.budget:g}."
    return words.page("Plan", title or f"Which {what}", f"{lead} {action}", _of_a_plan(plan, words), sections)


def _of_a_comparison(comparison: Comparison, words: _Words) -> list[Finding]:
    (first, *_), (levels, falls) = comparison.names, comparison.found[:, 0].transpose(1, 0, 2)
    detail = f"{words.counted} {words.when}, on average. The others are measured against this."
    findings = [Finding(str(first), figure(*levels[:, 0]), detail, colour=MUTED, has_error=is_known(levels[1, 0]))]
    for number in 1 + np.argsort(-falls[0, 1:], kind="stable")[:5]:
        fall, error = falls[:, number]
        detail = f"{words.counted} than in “{first}”. The total is then {_figure(levels[:, number])}."
        detail += " The difference is within its error of calculation." * bool(is_known(error) and abs(fall) <= error)
        value = f"{figure(abs(fall), error)} {'fewer' if fall >= 0 else 'more'}"
        findings.append(Finding(str(comparison.names[number]), value, detail, has_error=is_known(error)))
    return findings


def _side_by_side(comparison: Comparison, quantity: int, title: str) -> Table:
    levels, falls = comparison.found[:, quantity].transpose(1, 0, 2) * (100 if quantity == 2 else 1)
    bars = _bars(levels, [MUTED, *[ACCENT] * (len(comparison.names) - 1)])
    changes = ["", *(f"{'+' * bool(fall < 0)}{_figure((-fall, error))}" for fall, error in falls.T[1:])]
    rows: list[Any] = list(zip(map(str, comparison.names), bars, changes, strict=True))
    return Table(["Scenario", title, f"Change from “{comparison.names[0]}”"], rows)


def _differences(names: Sequence[Hashable], models: Sequence[Model], scale: TimeScale) -> Table:
    def parts(model: Model) -> list[str]:
        rates = [f"{name} = {rate_text(rate, whole=True)}" for name, rate in model.parameters.items()]
        return [*rates, *map(str, model.reactions), *setting.model_notes(model, scale)]

    first, rows = parts(models[0]), []
    for name, own in zip(names[1:], map(parts, models[1:]), strict=True):
        changed = [each for each in own if each not in first] or [f"Without: {x}" for x in first if x not in own]
        rows.append([str(name), "; ".join(changed) or "Nothing in the model"])
    note = f"Their networks may differ too. What follows is the model and the network of “{names[0]}”."
    return Table(["Scenario", "What differs"], rows, (0, 1), note)


def _page_of_a_comparison(comparison: Comparison, words: _Words, title: str | None) -> Page:
    groups = words.roles.groups
    being = " or ".join(groups[name].adjective if name in groups else f"in {name}" for name in comparison.peak_of)
    peak = f"The most {words.roles.plural} who are {being} at once, averaged over outbreaks."
    large = f"An outbreak counts as large with {comparison.large:,} or more {words.counted} {words.when}."
    sections = [
        Section("outcome", sentence(words.counted), [_side_by_side(comparison, 0, "On average")]),
        Section("peak", "The peak", [peak, _side_by_side(comparison, 1, "Peak")]),
        Section("large", "The chance of a large outbreak", [large, _side_by_side(comparison, 2, "Chance (%)")]),
        Section("scenarios", "The scenarios", [_differences(comparison.names, comparison.models, words.scale)]),
    ]
    lead = f"Each scenario begins from the same start, and is judged by its {words.counted} {words.when}."
    title = title or f"{len(comparison.names):,} scenarios side by side"
    return words.page("Comparison", title, lead, _of_a_comparison(comparison, words), sections)


def page_of(result: Plan | Comparison, title: str | None, time_unit: str | None) -> Page:
    words = _Words(result, time_unit)
    if isinstance(result, Plan):
        return _page_of_a_plan(result, words, title)
    return _page_of_a_comparison(result, words, title)
