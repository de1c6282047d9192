"""Plots of models, runs and states. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

import inspect
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator
from scipy import sparse

from mpsepi.errors import InputError, as_choice, setting, show, suggestion
from mpsepi.inference.fitting.fitted import Fit
from mpsepi.inference.fitting.posterior_fit import PosteriorFit
from mpsepi.inference.posterior import Posterior
from mpsepi.model.diagram import Model, checked_model
from mpsepi.model.network import as_network
from mpsepi.report import evidence, overview, rates
from mpsepi.report.compartments import colours_of
from mpsepi.report.diagram import draw_diagram
from mpsepi.report.focus import focus_compartment, leading_correlations, short_label
from mpsepi.report.infectors import plot_infectors
from mpsepi.report.layout import MOST_WITH_EDGES, lay_out
from mpsepi.runs.run import Run
from mpsepi.state.base import State

__all__ = [
    "bonds",
    "correlations",
    "counts",
    "curves",
    "diagram",
    "infectors",
    "network",
    "nodes",
    "profile",
    "risk",
    "shift",
    "sources",
]
_MOST_LABELS = 40


def diagram(model: Model, ax: Axes | None = None) -> Axes:
    """The compartments, and an arrow for each move."""
    return draw_diagram(checked_model(model), _axes(ax))


def curves(run: Run, ax: Axes | None = None) -> Axes:
    """The expected number of nodes in each compartment."""
    return _judged(overview.plot_curves(_given(run, Run), _axes(ax)), run)


def risk(run: Run, ax: Axes | None = None, *, compartment: str | None = None) -> Axes:
    """The 25 nodes most at risk, by time. The compartment is by default I, or else the last."""
    return _judged(overview.plot_risk(_given(run, Run), _axes(ax), compartment), run)


def nodes(
    result: Run | State, ax: Axes | None = None, *, time: float | None = None, compartment: str | None = None
) -> Axes:
    """The probabilities of the 25 nodes likeliest in the compartment. A run's `time` is by default its last."""
    (table, when), ax = _marginals(result, time), _axes(ax)
    focus = focus_compartment(result, compartment)
    rows = table[np.argsort(-table.sel(compartment=focus).values, kind="stable")[: overview.MOST_NODES]]
    names, left = rows.indexes["compartment"].tolist(), np.zeros(len(rows))
    for name in sorted(names, key=lambda name: name != focus):
        ax.barh(
            range(len(rows)),
            widths := rows.sel(compartment=name).values,
            left=left,
            label=name,
            color=colours_of(tuple(names))[name],
        )
        left = left + widths
    overview.label_nodes(ax, rows.indexes["node"])
    ax.set(
        xlim=(0, 1),
        ylim=(len(rows) - 0.4, -0.6),
        xlabel="probability",
        ylabel="node",
        title=f"Likeliest in {focus}{when}",
    )
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return _judged(ax, result)


def network(
    result: Run | State,
    ax: Axes | None = None,
    *,
    time: float | None = None,
    compartment: str | None = None,
    graph: Any = None,
    pos: Mapping[Hashable, Any] | None = None,
) -> Axes:
    """The network, coloured by each node's probability. A State needs the `graph`. `pos` is as in networkx."""
    table, when = _marginals(result, time)
    focus, labels = focus_compartment(result, compartment), table.indexes["node"].tolist()
    own = as_network(graph, None) if graph is not None else result._inputs.network if isinstance(result, Run) else None
    if own is None:
        raise InputError("The result does not hold its network. Give it as graph=.")
    order = own.nodes.indices(labels, "graph")
    links, ax = own.links[order][:, order], _axes(ax)
    if pos is not None and (missing := [label for label in labels if label not in pos]):
        raise InputError(f"pos has no place for node {show(missing[0])}. Give one for every node.")
    places = lay_out(links, labels).places if pos is None else np.array([pos[label] for label in labels])
    if len(labels) <= MOST_WITH_EDGES:
        ends = np.transpose(sparse.triu(links).nonzero())
        ax.add_collection(LineCollection(list(places[ends]), color="0.75", linewidth=0.6, zorder=1))
    chances, size = table.sel(compartment=focus).values, min(260, 20_000 / len(labels))
    rim: dict[str, Any] = {"edgecolors": "0.4", "linewidths": 0.5 * (len(labels) <= MOST_WITH_EDGES)}
    dots = ax.scatter(
        places[:, 0],
        places[:, 1],
        c=chances,
        s=size,
        cmap="magma_r",
        vmin=0,
        vmax=max(chances.max(), 1e-12),
        zorder=2,
        **rim,
    )
    for label, place, chance in zip(labels, places, chances, strict=True) if len(labels) <= _MOST_LABELS else ():
        inside = len(text := short_label(label)) < 4
        look: dict[str, Any] = {"color": "white" if inside and chance > 0.45 * chances.max() else "black"}
        look |= {"ha": "center", "va": "center", "fontsize": 7, "parse_math": False}
        look["bbox"] = None if inside else {"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.8}
        ax.annotate(text, place, (0, 0 if inside else 13), textcoords="offset points", **look)
    ax.figure.colorbar(dots, ax=ax, label=f"probability of {focus}")
    ax.set(title=f"The network{when}", aspect="equal", adjustable="datalim", xmargin=0.06, ymargin=0.06)
    ax.set_axis_off()
    return _judged(ax, result)


def counts(
    result: Run | State, ax: Axes | None = None, *, time: float | None = None, compartment: str | None = None
) -> Axes:
    """The distribution of the number of nodes in the compartment, with error bars where it has errors."""
    (state, when), focus = _state(result, time), focus_compartment(result, compartment)
    table, ax = state.count_distribution(focus), _axes(ax)
    likely = np.flatnonzero(table.values > 1e-4 * table.values.max())
    table = table[likely[0] : likely[-1] + 1]
    known = bool(np.isfinite(table.error).all())
    ax.bar(table["count"], table, 0.9, yerr=table.error if known else None, error_kw={"linewidth": 0.7})
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(
        xlabel=f"number in {focus}",
        ylabel="probability",
        title=f"The count{when}{'' if known else ', with no error estimate'}",
    )
    ax.spines[["top", "right"]].set_visible(False)
    return _judged(ax, result)


def correlations(
    result: Run | State, ax: Axes | None = None, *, time: float | None = None, compartment: str | None = None
) -> Axes:
    """Pearson's coefficient among the 30 least certain nodes. What is not resolved is grey."""
    (state, when), focus = _state(result, time), focus_compartment(result, compartment)
    table, ax = leading_correlations(state, focus), _axes(ax)
    image = ax.imshow(table, cmap=colormaps["RdBu_r"].with_extremes(bad="0.8"), vmin=-1, vmax=1)
    overview.label_nodes(ax, labels := table.indexes["node"])
    ax.set_xticks(range(len(labels)), list(map(short_label, labels)), fontsize=8, rotation=90, parse_math=False)
    ax.figure.colorbar(image, ax=ax, label=f"correlation of being in {focus}")
    ax.set_title(f"Correlations{when}")
    return _judged(ax, result)


def bonds(result: Run | State, ax: Axes | None = None) -> Axes:
    """The bond dimension at each cut of the MPS: of a state, or of a run's finest trial at up to six times."""
    if isinstance(_given(result, Run, State), State):
        rows = {"": np.array(result.bond_dimensions)}  # type: ignore[union-attr]
    elif isinstance(result, Run) and (table := result._bonds()) is not None:
        chosen = np.unique(np.linspace(0, len(table) - 1, 6).round().astype(int))
        rows = {f"time {result.times[index]:g}": table[index] for index in chosen}
    else:
        raise InputError(f"The run has no bonds. They come from {setting('method', 'mps')}.")
    ax = _axes(ax)
    for name, row in rows.items():
        ax.plot(row, drawstyle="steps-mid", label=name)
    ax.set(xlabel="cut", ylabel="bond", title="Bonds", ylim=(0, None))
    if "" not in rows:
        ax.legend(frameon=False, fontsize=8)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def shift(posterior: Posterior, ax: Axes | None = None) -> Axes:
    """The outbreak's expected size without the evidence and with it. This computes `posterior.prior`."""
    return _judged(evidence.plot_shift(posterior, _given(posterior, Posterior).prior, _axes(ax)), posterior)


def sources(posterior: Posterior, ax: Axes | None = None) -> Axes:
    """The likeliest sources, and the 90% credible set."""
    return _judged(evidence.plot_sources(_given(posterior, Posterior), _axes(ax)), posterior)


def infectors(posterior: Posterior, ax: Axes | None = None) -> Axes:
    """The likeliest transmission tree, with the probability of each node's infector."""
    return _judged(plot_infectors(_given(posterior, Posterior), _axes(ax)), posterior)


def profile(fit: Fit, ax: Axes | None = None, *, rate: str | None = None) -> Axes:
    """The likelihood profile of one rate, by default the first. After priors, its posterior beside its prior."""
    names = _given(fit, Fit).estimates
    name = as_choice(rate or next(iter(names)), "The rate", names)
    if isinstance(fit, PosteriorFit):
        ax = rates.plot_posterior(fit, name, _axes(ax))
    else:
        ax = rates.plot_profile(fit, fit.profile(name), _axes(ax))
    return ax if fit.converged else _marked(ax, "NOT converged" if fit.advice else "no error estimate")


def by_name(kind: str, result: Run | State, ax: Axes | None, options: Mapping[str, Any]) -> Axes:
    if isinstance(kind, Axes):
        kind, ax = "nodes" if isinstance(result, State) else "curves", kind
    draw = globals()[as_choice(kind, "kind", (name for name in __all__ if name not in ("diagram", "profile")))]
    known = list(inspect.signature(draw).parameters)[2:]
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"The plot {kind} has no option {show(unknown[0])}.{suggestion(unknown[0], [*known, 'ax'])}")
    return draw(result, ax, **options)  # type: ignore[no-any-return]


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(layout="constrained").add_subplot()
    return _given(ax, Axes)  # type: ignore[no-any-return]


def _given(value: Any, *kinds: type) -> Any:
    if not isinstance(value, kinds):
        raise InputError(f"The plot needs {' or '.join(kind.__name__ for kind in kinds)}, and was given {show(value)}.")
    return value


def _time(result: Run | State, time: float | None) -> int | None:
    if isinstance(_given(result, Run, State), Run):
        return -1 if time is None else result._index(time)  # type: ignore[union-attr]
    if time is not None:
        raise InputError("A State is at one time. Leave time out.")
    return None


def _marginals(result: Any, time: float | None) -> tuple[Any, str]:
    index = _time(result, time)
    return (result.marginals(), "") if index is None else (result.marginals[index], f" at time {result.times[index]:g}")


def _state(result: Any, time: float | None) -> tuple[State, str]:
    if time is None and isinstance(result, Run) and len(result.state_times):
        time = result.state_times[-1]
    index = _time(result, time)
    return (result, "") if index is None else (result.state(result.times[index]), f" at time {result.times[index]:g}")


def _judged(ax: Axes, result: Run | State) -> Axes:
    """A picture travels without its warnings, so it says when it is not to be trusted."""
    if result.error is None or not getattr(result, "_is_sound", getattr(result, "converged", True)):
        note = "no error estimate" if result.error is None else f"NOT converged: error {result.error:.1g}"
        note = "from an uncertain start" if result.error is not None and result.converged else note  # type: ignore[union-attr]
        _marked(ax, note)
    return ax


def _marked(ax: Axes, note: str) -> Axes:
    ax.text(0.99, 0.01, note, transform=ax.transAxes, ha="right", va="bottom", fontsize=8, color="firebrick")
    return ax
