"""`mpsepi report`."""

from pathlib import Path

from mpsepi.cli.terminal import say
from mpsepi.errors import InputError
from mpsepi.io.results.loaded import RESULT, load
from mpsepi.report.page import findings_text
from mpsepi.runs.run import Run


def report_and_write(
    path: Path, out: Path | None, compartment: str | None, title: str | None, time_unit: str | None = None
) -> None:
    if path.is_dir() and not (path := path / RESULT).exists():
        raise InputError(f"{path.parent} holds no {RESULT}. Name the folder of a run or of infer, or a saved run.")
    if not isinstance(run := load(path), Run):
        raise InputError(f"{path} holds one State, and a report is of a run. In Python, me.load(path).plot() draws it.")
    target = out or path.with_name("report.html" if path.name == RESULT else f"{path.stem}.html")
    target = target / "report.html" if target.is_dir() or not target.suffix else target
    if target.resolve() == path.resolve() or (target.exists() and target.suffix.lower() not in (".html", ".htm")):
        raise InputError(f"The report would overwrite {target}. Give --out a name that ends in .html.")
    run.report(target, compartment=compartment, title=title, time_unit=time_unit)
    say(f"{findings_text(run, compartment, time_unit)}\n{run.verdict}\nWrote {target}.")
