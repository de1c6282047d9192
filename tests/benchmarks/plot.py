"""Error against seconds, a panel a case."""

import numpy as np
from matplotlib.figure import Figure

STYLES = {"quimb": "s:C2", "TeNPy": "x:C3"}


def plot_races(races):
    figure = Figure((11.6, 0.6 + 3 * (rows := -(-len(races) // 4))), layout="constrained")
    for race in races:
        axes = figure.add_subplot(rows, 4, len(figure.axes) + 1, sharey=next(iter(figure.axes), None))
        tol = race.case.tol
        runs = [*(race.case.evolve(factor) for factor in (100, 30, 10)), race.run]
        axes.loglog([run.seconds for run in runs], [run.error for run in runs], "o-C0", label="mpsepi, stated error")
        errors = np.array([3e-2, tol / 2])
        axes.loglog(race.sampler_seconds(errors), errors, "C1", label="sampler, one standard error")
        for name, tried in race.libraries.items():
            _, seconds, errors = np.transpose(tried)
            axes.loglog(seconds, np.minimum(errors, 1), STYLES[name], mfc="none", label=f"{name}, true error")
        axes.axhline(tol, color="0.6", linewidth=0.8, label="the tolerance")
        axes.set(title=race.case.name, xlabel="seconds")
    figure.supylabel("worst error of a node's probability")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure
