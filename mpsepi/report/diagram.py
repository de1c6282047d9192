"""The picture of a model: a box for each compartment, in a row, and an arrow for each move."""

from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from mpsepi.model.diagram import Model
from mpsepi.model.reactions import Reaction
from mpsepi.report.compartments import colours_of
from mpsepi.report.focus import rate_text

_MOST_LINES = 4


def _moves(model: Model) -> dict[tuple[str, str], list[str]]:
    moves: dict[tuple[str, str], list[str]] = {}
    rates = model.parameters

    def named(reaction: Reaction) -> str:
        value = (
            f"{reaction.rate} = {rate_text(rates[reaction.rate])}"
            if isinstance(reaction.rate, str)
            else f"{reaction.rate:g}"
        )
        return f"{reaction.factor} × {value}" if reaction.factor else value

    for reaction in model.reactions:
        for place, move in enumerate(zip(reaction.before, reaction.after, strict=True)):
            if move[0] != move[1]:
                cause = f", per {reaction.before[1 - place]}" if len(reaction.before) == 2 else ""
                moves.setdefault(move, []).append(
                    named(reaction) + cause + f" @ {reaction.layer}" * bool(reaction.layer)
                )
    for pulse in model.pulses:
        moves.setdefault((pulse.before, pulse.after), []).append(
            f"pulse at {pulse.times[0]:g}" + ", …" * (len(pulse.times) > 1)
        )
    return moves


def draw_diagram(model: Model, axes: Axes) -> Axes:
    """Arrows to the right pass above the boxes, and those to the left below. A longer one passes further out."""
    names, stages, reach = model.compartments, model.stages, [0.35, 0.35]
    colours = colours_of(names)
    boxes = [
        axes.text(
            place,
            0,
            name if len(stages[name]) == 1 else f"{name} ({len(stages[name])} stages)",
            ha="center",
            va="center",
            fontsize=13,
            bbox={"boxstyle": "round,pad=0.55", "facecolor": "white", "edgecolor": colours[name], "linewidth": 2},
        )
        for place, name in enumerate(names)
    ]
    for (before, after), causes in _moves(model).items():
        start, end = names.index(before), names.index(after)
        height = 0.2 * (end - start)
        ends = {"patchA": boxes[start].get_bbox_patch(), "patchB": boxes[end].get_bbox_patch()}
        curve = {"connectionstyle": "arc3,rad=-0.4", "arrowstyle": "-|>", "mutation_scale": 16, "color": "0.3"}
        axes.add_patch(FancyArrowPatch((start, 0), (end, 0), zorder=4, **ends, **curve))  # type: ignore[arg-type]
        lines = causes[:_MOST_LINES] + ["…"] * (len(causes) > _MOST_LINES)
        side, outer = ("bottom", 1.0) if height > 0 else ("top", -1.0)
        paper = {"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.85}
        axes.text(
            (start + end) / 2,
            height + 0.02 * outer,
            "\n".join(lines),
            ha="center",
            va=side,
            fontsize=8,
            parse_math=False,
            bbox=paper,
            zorder=5,
        )
        reach[height > 0] = max(reach[height > 0], abs(height) + 0.1 * len(lines) + 0.05)
    axes.set(xlim=(-0.45, len(names) - 0.55), ylim=(-reach[0], reach[1]), aspect="equal")
    axes.set_axis_off()
    return axes
