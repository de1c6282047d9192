"""The report of any result. Each kind has a module in `pages/`, which makes a `Page` of findings, charts and tables."""

from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING

from mpsepi.io.tables.source import PathLike
from mpsepi.report.outbreak import Outbreak
from mpsepi.report.pages import forward, posterior
from mpsepi.report.pages.html import write_page
from mpsepi.report.pages.parts import as_text
from mpsepi.report.pages.setting import trust_in
from mpsepi.report.readings import as_posterior
from mpsepi.runs.run import Run

if TYPE_CHECKING:
    from mpsepi.decisions.results import Comparison, Plan
    from mpsepi.inference.fitting.fitted import Fit


def _module(run: Run) -> ModuleType:
    return posterior if as_posterior(run) else forward


def write_report(
    run: Run, path: PathLike, *, compartment: str | None = None, title: str | None = None, time_unit: str | None = None
) -> None:
    write_page(_module(run).page_of(Outbreak(run, compartment, time_unit), title or run._extras.get("title")), path)


def findings_text(run: Run, compartment: str | None = None, time_unit: str | None = None, *, reads: bool = True) -> str:
    """Those that open the page, a line each. Unless it `reads`, they lack what needs a state."""
    return as_text(trust_in(run), _module(run).findings_of(Outbreak(run, compartment, time_unit, reads=reads)))


def write_fit_report(fit: "Fit", path: PathLike, *, title: str | None = None, time_unit: str | None = None) -> None:
    from mpsepi.report.pages.fit import page_of  # A forward run need not load inference.

    write_page(page_of(fit, title, time_unit), path)


def write_decision_report(
    result: "Plan | Comparison",
    path: PathLike,
    *,
    title: str | None = None,
    time_unit: str | None = None,
    warnings: Sequence[str] = (),
) -> None:
    from mpsepi.report.pages.decisions import page_of

    others = [each for each in warnings if each != result.advice]
    write_page(replace(page_of(result, title, time_unit), warnings=others), path)


def decision_text(result: "Plan | Comparison", time_unit: str | None = None) -> str:
    """The findings that open the page, a line each."""
    from mpsepi.report.pages.decisions import page_of

    page = page_of(result, None, time_unit)
    return as_text(page.trust, page.findings)
