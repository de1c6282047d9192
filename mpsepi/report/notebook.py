"""How models, states, runs and fits appear in a notebook. Nothing is computed that they do not hold already."""

import base64
import html
import io
from collections.abc import Callable, Iterable
from typing import Any

from matplotlib.figure import Figure

from mpsepi.decisions.results import Decision
from mpsepi.inference.fitting.fitted import Fit
from mpsepi.model.diagram import Model
from mpsepi.report import decisions, plots
from mpsepi.report.focus import rate_text
from mpsepi.runs.run import Run
from mpsepi.state.base import State
from mpsepi.system.overlap import ignoring

_MOST_DRAWN = 12  # Compartments.
_MOST_ROWS = 30


def as_html(shown: Any) -> str:
    if isinstance(shown, Model):
        rows = [
            (str(each), rate_text(shown.parameters[each.rate]) if isinstance(each.rate, str) else "")
            for each in shown.reactions[:_MOST_ROWS]
        ]
        rows += [("…", "")] * (len(shown.reactions) > _MOST_ROWS) + [
            (repr(pulse), "") for pulse in shown.pulses[:_MOST_ROWS]
        ]
        drawn = [plots.diagram] * ((count := len(shown.compartments)) <= _MOST_DRAWN)
        return (
            _heading(f"Model: {', '.join(shown.compartments)}", True)
            + _picture(shown, drawn, (1.9 * count, 3))
            + _table(rows)
        )
    if isinstance(shown, State):
        trusted = shown.error is not None and getattr(shown, "converged", True)
        return _heading(repr(shown)[1:-1], trusted) + _picture(
            shown, [plots.nodes], (6, 1.2 + 0.14 * min(shown.space.n, 25))
        )
    if isinstance(shown, Decision):
        panels = decisions.panels_of(shown)
        return _heading(repr(shown)[1:-1], shown.converged) + _picture(shown, panels, (5 * len(panels), 4.2))
    opening = _heading(repr(shown)[1:-1], getattr(shown, "_is_sound", shown.converged)) + (
        f"<p>{html.escape(shown.advice)}</p>" if shown.advice else ""
    )
    if isinstance(shown, Fit):
        return opening + str(shown.to_dataframe().to_html(float_format="{:.4g}".format))
    assert isinstance(shown, Run)
    second = plots.sources if getattr(shown, "has_sources", False) else plots.risk
    return opening + _picture(shown, [plots.curves, second], (10, 4.2))


def _heading(text: str, trusted: bool) -> str:
    return f'<p style="font-weight: bold{"" if trusted else "; color: firebrick"}">{html.escape(text)}</p>'


def _table(rows: Iterable[Iterable[str]]) -> str:
    cells = ("".join(f'<td style="text-align: left">{html.escape(cell)}</td>' for cell in row) for row in rows)
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"


def _picture(shown: Any, panels: list[Callable[..., Any]], size: tuple[float, float]) -> str:
    if not panels:
        return ""
    figure, image = Figure(size, layout="constrained"), io.BytesIO()
    for place, draw in enumerate(panels, 1):
        draw(shown, figure.add_subplot(1, len(panels), place))
    with ignoring():  # About glyphs, and about labels that leave the plot no room.
        figure.savefig(image, format="png", dpi=100, bbox_inches="tight")
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="" style="max-width: 100%" src="data:image/png;base64,{encoded}">'
