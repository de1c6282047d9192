"""The page of a forward run: how large the outbreak gets, when it peaks, and who is at risk."""

from dataclasses import replace

import numpy as np

from mpsepi.report.outbreak import Outbreak
from mpsepi.report.pages import course, setting
from mpsepi.report.pages.parts import Finding, Page
from mpsepi.report.pages.people import people_section


def findings_of(outbreak: Outbreak) -> list[Finding]:
    size, peak = course.size_finding(outbreak, outbreak.last), course.peak_finding(outbreak)
    is_repeat = peak is not None and size.label == "At the end" and peak.label == "Highest so far"
    return [each for each in (None if is_repeat else size, peak, _most_at_risk(outbreak)) if each]


def _most_at_risk(outbreak: Outbreak) -> Finding | None:
    group, when = outbreak.ever or outbreak.focus, outbreak.scale.at(outbreak.times[-1])
    if not len(nodes := outbreak.others if outbreak.ever else np.arange(len(outbreak.labels))):
        return None
    label = "Most at risk" if outbreak.roles.is_epidemic else "Likeliest"
    what = f"to have been infected by {when}" if outbreak.ever else f"to be {group.adjective} at {when}"
    labels, chances = [outbreak.labels[node] for node in nodes], outbreak.chances(group)[-1, nodes]
    if chances.max() <= 0:
        return None
    found = course.ranking_finding(outbreak, label, what, labels, chances, outbreak.error(group))
    return replace(
        found, colour=group.colour, note="That leaves out the first cases." * (len(nodes) < len(outbreak.labels))
    )


def page_of(outbreak: Outbreak, title: str | None) -> Page:
    roles, findings = outbreak.roles, findings_of(outbreak)
    top = outbreak.peak(outbreak.focus).output
    heading = "Who is at risk" if roles.is_epidemic else "Node by node"
    sections = [
        course.curves_section(outbreak, {}),
        course.size_section(outbreak, outbreak.last),
        course.watched_section(outbreak),
        people_section(outbreak, heading, outbreak.ever or outbreak.focus, outbreak.last),
        setting.setting_of(outbreak.run.model, outbreak.run._inputs, outbreak.scale, len(outbreak.labels)),
    ]
    return Page(
        "Forecast",
        title or f"{'An outbreak among' if roles.is_epidemic else 'A model on'} {roles.people(len(outbreak.labels))}",
        setting.lead_of(outbreak),
        setting.trust_in(outbreak.run),
        findings,
        sections,
        setting.diagnostics_of(outbreak, top),
        outbreak.run._extras.get("warnings", ()),
    )
