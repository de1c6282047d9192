"""The page of a posterior: the evidence, who is infected now, the source, who infected whom, and whom to test."""

from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from mpsepi.errors import setting as argument
from mpsepi.model.evidence import Test
from mpsepi.report import readings
from mpsepi.report.focus import short_label
from mpsepi.report.outbreak import Outbreak
from mpsepi.report.pages import course, observations, setting
from mpsepi.report.pages.parts import Bar, Block, Finding, Page, Section, Table
from mpsepi.report.pages.people import people_section
from mpsepi.report.words import NO_ERROR, is_known, listed, percent, rounded_up, sentence

if TYPE_CHECKING:
    from mpsepi.inference.posterior import Posterior

_MOST_RANKED, _MOST_INFECTED = 10, 500
_NOTHING = 1e-6  # Nats.


class Investigation:
    """Its `now` is the first output time that no observation follows."""

    def __init__(self, outbreak: Outbreak) -> None:
        self.outbreak, self.post = outbreak, cast("Posterior", outbreak.run)
        self.now, self.seen = (
            readings.present_of(self.post),
            observations.described(self.post.observations, outbreak.roles),
        )
        self.when = outbreak.scale.at(outbreak.times[self.now])
        self.infected = outbreak.roles.infected or outbreak.focus
        self.error = np.inf if (error := self.post.accuracy.error) is None else error
        self.quality = self._quality()
        self.tests = readings.next_tests(self.post, outbreak.focus.members[0], *self.quality)
        self.infectors = readings.infectors_of(self.post) if outbreak.roles.is_epidemic else None

    def _quality(self) -> tuple[float, float]:
        """The next test is as the command was told, or else like the latest, or else perfect."""
        tests = sorted((each for each in self.post.observations if isinstance(each, Test)), key=lambda x: x.time or 0)
        usual = (tests[-1].sensitivity, tests[-1].specificity) if tests else (1.0, 1.0)
        sensitivity, specificity = self.post._extras.get("next_test", usual)
        return float(sensitivity), float(specificity)

    def findings(self) -> list[Finding]:
        outbreak = self.outbreak
        found = [observations.evidence_finding(self.seen, outbreak.scale), self._present(), self._source()]
        size = course.size_finding(outbreak, outbreak.last)
        size = size if self.now == outbreak.last else replace(size, label=f"{size.label}, as forecast")
        is_repeat = self.now == outbreak.last and size.label == "At the end"
        found += [self._likeliest_infection(), self._whom_to_test(), None if is_repeat else size]
        return [each for each in found if each]

    def _present(self) -> Finding:
        outbreak, group = self.outbreak, self.infected
        time, last = outbreak.times[self.now], self.post.observation_times.max(initial=0.0)
        names = course.likeliest(outbreak.labels, outbreak.chances(group)[self.now], outbreak.error(group))
        note = f"Likeliest: {course.with_chances(names)}."
        if not (is_now := np.isclose(time, last, rtol=1e-9, atol=0)):
            note += f" The last observation is at {outbreak.scale.at(last)}, which was not computed."
        label = sentence(group.adjective) + (" now" if is_now else f" at {self.when}")
        being = " or ".join(outbreak.roles.groups[name].adjective for name in group.members)
        what = f"{outbreak.roles.plural} are {being} at {outbreak.scale.dated(time)}"
        return course.number_finding(outbreak, label, group, self.now, what, note)

    def _source(self) -> Finding | None:
        if not self.post.has_sources:
            return None
        ranking = self.post.sources
        labels, chances = ranking.index.tolist(), ranking.to_numpy()
        found = course.ranking_finding(self.outbreak, "Likely source", "first case", labels, chances, self.error)
        return replace(found, note=self._credible_text())

    def _credible_text(self) -> str:
        if (size := len(self.post.credible_sources())) == 1:
            return ""
        chance, error = self.post.sources.iloc[:size].sum(), size * self.error
        within = percent(chance, error) if error < 0.1 else f"about {chance:.0%} ({NO_ERROR})"
        return f"The source is among the likeliest {self.outbreak.roles.people(size)} with a chance of {within}."

    def _likeliest_infection(self) -> Finding | None:
        if self.infectors is None or self.infectors.empty:
            return None
        (first, chance), *others = (
            (f"{short_label(infector)} → {short_label(node)}", percent(chance, error))
            for infector, node, chance, error in self.infectors.head(3).itertuples(index=False)
        )
        detail = f"is the likeliest infection, with a chance of {chance}."
        detail += f" Next: {listed(f'{pair} ({chance})' for pair, chance in others)}." * bool(others)
        return Finding("Who infected whom", first, detail, has_error=is_known(self.infectors.error.iloc[0]))

    def _useful_tests(self) -> pd.DataFrame | None:
        if self.tests is None or (useful := self.tests[self.tests.information > _NOTHING]).empty:
            return None
        return useful.head(_MOST_RANKED)

    def _whom_to_test(self) -> Finding | None:
        if (useful := self._useful_tests()) is None:
            return None
        (first, *others), (nats, errors) = useful.index[:3], useful.to_numpy().T
        detail = f"is the one whose test at {self.when} would say most about the others."
        detail += f" Next: {listed(map(short_label, others))}." * bool(others)
        is_tied = is_known(errors[0]) and bool(others) and nats[0] - nats[1] < errors[0] + errors[1]
        detail += " The lead is within the error of calculation, so take these as a shortlist." * bool(is_tied)
        return Finding("Whom to test", self.outbreak.roles.named(first), detail, has_error=is_known(errors[0]))

    def source_section(self) -> Section:
        if not self.post.has_sources:
            return Section("source", "", [])
        ranking, before = self.post.sources.head(_MOST_RANKED), self.post.prior_sources.to_dict()
        rows: list[list[str | Bar]] = [
            [str(node), Bar(percent(chance, self.error), chance), percent(before[node], None)]
            for node, chance in ranking.items()
            if chance > 0
        ]
        titles = [sentence(self.outbreak.roles.noun), "Chance of being the source", "Assumed beforehand"]
        note = "" if is_known(self.error) else f"These chances have {NO_ERROR}."
        return Section("source", "The likely source", [self._credible_text(), Table(titles, rows, note=note)])

    def infectors_section(self) -> Section:
        if self.infectors is None or self.infectors.empty:
            return Section("infectors", "", [])
        by_node = self.infectors.groupby("node", sort=False)
        totals = by_node.probability.sum().to_dict()
        chosen = [node for node, total in totals.items() if total >= 0.5] or list(totals)[:_MOST_RANKED]
        rows: list[list[str | Bar]] = []
        for node in chosen[:_MOST_INFECTED]:
            (infector, _, chance, error), *others = by_node.get_group(node).head(3).itertuples(index=False)
            rest = ", ".join(f"{other} ({percent(p, e)})" for other, _, p, e in others if p >= 0.05)
            rows.append([str(node), str(infector), Bar(percent(chance, error), chance), rest])
        opening = (
            f"The likeliest infector of each person who was probably infected by another, up to "
            f"{self.outbreak.scale.at(self.outbreak.times[-1])}. A low chance means that the evidence leaves it open."
        )
        note = f"The other {len(chosen) - len(rows):,} are not listed. " * (len(chosen) > len(rows))
        note += "" if np.isfinite(self.infectors.error).all() else f"These chances have {NO_ERROR}."
        table = Table(["Person", "Infected by", "Chance", "Or else by"], rows, (0, 1, 3), note)
        return Section("infectors", "Who infected whom", [opening, table])

    def tests_section(self) -> Section:
        if (useful := self._useful_tests()) is None:
            return Section("tests", "", [])
        outbreak, focus = self.outbreak, self.outbreak.focus
        chances = dict(zip(outbreak.labels, outbreak.chances(focus)[self.now], strict=True))
        rows: list[list[str | Bar]] = [
            [
                str(node),
                Bar(f"{nats:.2g}" + f" ± {rounded_up(error)}" * is_known(error), nats / useful.information.max()),
                percent(chances[node], self.error),
            ]
            for node, nats, error in useful.itertuples()
        ]
        opening = (
            f"Whose result at {self.when} would say most about everybody else. These need not be the likeliest to be "
            f"{focus.adjective}. Each is ranked as the one next test, with a sensitivity of {100 * self.quality[0]:g}% "
            f"and a specificity of {100 * self.quality[1]:g}%."
        )
        note = "Information is the expected fall in the others' uncertainty, in nats."
        note += "" if np.isfinite(useful.error).all() else f" It has {NO_ERROR}, so take near values as ties."
        titles = [sentence(outbreak.roles.noun), "Information", f"Chance of being {focus.adjective}"]
        return Section("tests", "Whom to test next", [opening, Table(titles, rows, note=note)])

    def gaps(self) -> list[Block]:
        """What a reader would look for and not find."""
        lines: list[Block] = []
        if self.infectors is None and self.outbreak.roles.is_epidemic:
            lines.append(f"Who infected whom needs whole histories, which come from {argument('method', 'mcmc')}.")
        if self.tests is None:
            lines.append(
                f"Advice on whom to test needs a state at or after the last observation, and no more than "
                f"{self.outbreak.roles.people(readings.MOST_RANKED)}."
            )
        return lines


def findings_of(outbreak: Outbreak) -> list[Finding]:
    return Investigation(outbreak).findings()


def page_of(outbreak: Outbreak, title: str | None) -> Page:
    found, roles = Investigation(outbreak), outbreak.roles
    findings, prior = found.findings(), readings.prior_of(found.post)
    marks = {"last observation": float(found.post.observation_times.max(initial=0.0))}
    heading = "Who is infected" if roles.is_epidemic else "Node by node"
    sections = [
        observations.evidence_section(found.seen, outbreak.scale),
        people_section(outbreak, heading, found.infected, found.now, prior),
        found.source_section(),
        found.infectors_section(),
        found.tests_section(),
        course.curves_section(outbreak, marks, prior["marginals"] if prior else None),
        course.size_section(outbreak, outbreak.last),
        course.watched_section(outbreak),
        setting.setting_of(found.post.model, found.post._inputs, outbreak.scale, len(outbreak.labels)),
        Section("gaps", "What this report cannot say", found.gaps()),
    ]
    return Page(
        "Outbreak investigation",
        title or f"What the evidence says about {roles.people(len(outbreak.labels))}",
        f"{setting.lead_of(outbreak)} Each course that it could take is weighed by how well it explains the evidence.",
        setting.trust_in(found.post),
        findings,
        sections,
        setting.diagnostics_of(outbreak, found.now),
        found.post._extras.get("warnings", ()),
    )
