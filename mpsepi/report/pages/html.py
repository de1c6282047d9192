"""A page as one HTML file that holds its data and its scripts, and that may load nothing else."""

import base64
import hashlib
import importlib.util
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from mpsepi.atomic import saving
from mpsepi.errors import InputError
from mpsepi.io.tables.source import PathLike, as_path
from mpsepi.report.pages.parts import Chart, Page, People, Trace
from mpsepi.version import __version__

_ASSETS = Path(__file__).parents[1] / "assets"
_SCRIPTS = ("shared.js", "charts.js", "network.js", "table.js", "people.js", "main.js")


def write_page(page: Page, path: PathLike) -> None:
    sections = [replace(each, blocks=blocks) for each in page.sections if (blocks := [*filter(None, each.blocks)])]
    parts = [*(block for each in sections for block in each.blocks), *page.diagnostics]
    charts = {each.name: _chart(each) for each in parts if isinstance(each, Chart)}
    people = next((each.data for each in parts if isinstance(each, People)), None)
    scripts = [*([_plotly()] if charts else []), "\n".join(map(_asset, _SCRIPTS))]
    digests = (base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, finalize=_unbroken
    )
    environment.filters["kind"] = lambda part: type(part).__name__
    text = environment.from_string(_asset("report.html")).render(
        page=replace(page, sections=sections),
        data=_plain({"charts": charts, "people": people, "mark": page.trust.mark}),
        style=_asset("report.css"),
        scripts=scripts,
        allowed=" ".join(f"'sha256-{digest}'" for digest in digests),
        version=__version__,
    )
    with saving(as_path(path)) as file:
        file.write(text.encode(errors="backslashreplace"))


def _unbroken(value: Any) -> Any:
    """A figure and its error stay on one line."""
    return value.replace(" ± ", "\xa0±\xa0") if type(value) is str else value


def _asset(name: str) -> str:
    return (_ASSETS / name).read_text("utf-8")


def _plotly() -> str:
    """Its script alone: the Python package is slow to import."""
    spec = importlib.util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise InputError("The report needs plotly, which is absent. Install mpsepi again, with its dependencies.")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")


def _chart(chart: Chart) -> dict[str, Any]:
    return {name: value for name, value in vars(chart).items() if name not in ("values", "note")}


def _plain(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, np.ndarray | np.number | float):
        array = np.asarray(value)
        return np.where(np.isfinite(array), array.astype(object), None).tolist()  # type: ignore[call-overload]
    if isinstance(value, Trace | dict):
        return {name: _plain(each) for name, each in (value if isinstance(value, dict) else vars(value)).items()}
    if isinstance(value, list | tuple) and value and not isinstance(value[0], str):
        return list(map(_plain, value))
    return value
