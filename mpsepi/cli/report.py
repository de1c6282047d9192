"""`mpsepi report`."""

from pathlib import Path

from mpsepi.cli.terminal import say
from mpsepi.decisions.results import Comparison, Plan
from mpsepi.errors import InputError, warn
from mpsepi.io.results.loaded import RESULT, load
from mpsepi.report.page import decision_text, findings_text, write_decision_report
from mpsepi.runs.run import Run
from mpsepi.state.base import State


def report_and_write(
    path: Path, out: Path | None, compartment: str | None, title: str | None, time_unit: str | None = None
) -> None:
    if path.is_dir() and not (path := path / RESULT).exists():
        raise InputError(f"{path.parent} holds no {RESULT}. Name the folder of a run or of infer, or a saved run.")
    if not isinstance(result := load(path), Run | Plan | Comparison):
        kind = "State" if isinstance(result, State) else type(result).__name__
        raise InputError(
            f"{path} holds one {kind}, and a report is of a run, a plan or a comparison. In Python, "
            "me.load(path).plot() draws it."
        )
    target = out or path.with_name("report.html" if path.name == RESULT else f"{path.stem}.html")
    target = target / "report.html" if target.is_dir() or not target.suffix else target
    if target.resolve() == path.resolve() or (target.exists() and target.suffix.lower() not in (".html", ".htm")):
        raise InputError(f"The report would overwrite {target}. Give --out a name that ends in .html.")
    if isinstance(result, Run):
        result.report(target, compartment=compartment, title=title, time_unit=time_unit)
        findings = findings_text(result, compartment, time_unit)
    else:
        if compartment is not None:
            warn("--compartment has no effect on a plan or a comparison.")
        write_decision_report(result, target, title=title, time_unit=time_unit)
        findings = decision_text(result, time_unit)
    say(f"{findings}\n\n{result.verdict}\nWrote {target}.")
