"""Influenza in Hong Kong households in 2009: from the PCR results to rates, and to a decision. Writes to ./results.

    python examples/hong_kong.py hong_kong_hchar_h.csv hong_kong_home_pcr.csv

The tables are hchar_h.csv and home_pcr.csv of Cowling et al., N Engl J Med 362, 2175 (2010), who published them under
the Open Data Commons Public Domain Dedication and License. They are not part of mpsepi. docs/hong_kong.md explains.
"""

import argparse
import functools
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
from scipy import interpolate, stats

import mpsepi as me

VISITS = {1: "v1_day", 2: "v2_day", 3: "v3_day"}
OF_HOMES = ["hhID", "familysize", *VISITS.values()]
OF_SWABS = ["hhID", "member", "visit", "qPCR", "swine", "hasw", "AH1", "AH3"]
PUBLISHED = {"pandemic": (0.08, 0.03, 0.14), "seasonal": (0.09, 0.05, 0.15)}
DROP = stats.chi2.ppf(0.95, 1) / 2
DELAYS, HORIZON = (1, 2, 4), 60  # Days from the index case's onset: to its isolation, and to the end of the count.


@dataclass(frozen=True)
class Study:
    """A row a household, and a row a swab that has a result and a day. Member 0 is the index case."""

    homes: pd.DataFrame
    swabs: pd.DataFrame
    sensitivity: float = 0.9
    specificity: float = 0.995
    stages: int = 1

    def of_strain(self, strain: str) -> "Study":
        homes = self.homes[self.homes.strain == strain]
        return replace(self, homes=homes, swabs=self.swabs[self.swabs.hhID.isin(homes.index)])

    def model(self, tau: float, gamma: float) -> me.Model:
        return me.SIR(tau, gamma).with_stages(I=self.stages)

    def test(self, day: float, node: Any, positive: bool) -> me.Test:
        return me.Test(day, node, positive, self.sensitivity, self.specificity)

    @functools.cached_property
    def problem(self) -> tuple[nx.Graph, dict[str, list[Any]], list[me.Test]]:
        """The network, the start and the observations, as `fit` takes them."""
        sizes = self.homes.familysize.items()
        graph = nx.union_all(nx.complete_graph([(home, k) for k in range(int(size))]) for home, size in sizes)
        seen = [self.test(row.day, (row.hhID, row.member), row.qPCR > 0) for row in self.swabs.itertuples()]
        return graph, {"I": [(home, 0) for home in self.homes.index]}, seen


def read_table(path: Path, columns: list[str], others: list[str], keys: list[str]) -> pd.DataFrame:
    """`others` are the columns of the study's other table, and `keys` those that tell the rows apart."""
    try:
        table = pd.read_csv(path)
    except (OSError, ValueError) as cause:
        sys.exit(f"{path} cannot be read ({getattr(cause, 'strerror', cause)}). Give the path of the study's CSV file.")
    if lacking := [name for name in columns if name not in table]:
        cause = "is the study's other table" if set(others) <= set(table) else f"has no column {lacking[0]}"
        sys.exit(f"{path} {cause}. Give the households (hchar_h.csv) first, and the swabs (home_pcr.csv) second.")
    numbers = table[columns].apply(pd.to_numeric, errors="coerce")
    needed = np.isin(columns, [*keys, "familysize"])
    for row, column in np.argwhere(numbers.isna() & (table[columns].notna() | needed)):
        sys.exit(f"{path}, line {row + 2}: {columns[column]} is not a number. Correct it.")
    for row in np.flatnonzero(numbers.duplicated(keys)):
        sys.exit(f"{path}, line {row + 2}: an earlier row has the same {', '.join(keys)}. Keep one.")
    return numbers


def read_study(of_homes: Path, of_swabs: Path, **assumed: Any) -> Study:
    homes = read_table(of_homes, OF_HOMES, OF_SWABS, ["hhID"]).set_index("hhID")
    swabs = read_table(of_swabs, OF_SWABS, OF_HOMES, OF_SWABS[:3])
    for row in np.flatnonzero(~(swabs.member < swabs.hhID.map(homes.familysize))):
        sys.exit(f"{of_swabs}, line {row + 2}: {of_homes} has no such household or member. Give tables of one study.")
    days = homes[list(VISITS.values())].set_axis(list(VISITS), axis=1).stack().rename("day")
    swabs = swabs.join(days, on=["hhID", "visit"])
    kept = swabs.dropna(subset=["qPCR", "day"])
    if kept.empty:
        sys.exit(f"{of_swabs} has no swab with a result and a day. Check that it is the right file.")
    followed = homes[homes.index.isin(kept.hhID)]
    lost = int(swabs.qPCR.isna().sum())
    print(
        f"Kept {len(kept):,} swabs in {len(followed)} households. Skipped {lost} without a result, "
        f"{len(swabs) - len(kept) - lost} without a day, and {len(homes) - len(followed)} households with none left."
    )
    return Study(followed.assign(strain=strains(kept)), kept, **assumed)


def strains(swabs: pd.DataFrame) -> pd.Series:
    """By household: what the index case had at the first visit, by the authors' rule."""
    first = swabs.query("member == 0 and visit == 1").set_index("hhID")
    pandemic, seasonal = first.eval("swine > 0 or hasw > 0"), first.eval("qPCR > 0 and (AH1 == 1 or AH3 == 1)")
    return pd.Series(np.select([pandemic, seasonal], ["pandemic", "seasonal"], "untyped"), first.index)


def attack_rate(study: Study, ratio: float) -> float:
    """The expected share of contacts who are ever infected. It depends on the rates only through tau / gamma."""
    model, sizes, cases = study.model(tau=ratio, gamma=1), study.homes.familysize.astype(int), 0.0
    for size, count in sizes.value_counts().items():
        law = me.final_size(model, nx.complete_graph(size), {"I": [0]}, method="exact")
        cases += count * float((law * (law["count"] - 1)).sum())
    return cases / (sizes - 1).sum()


def ratio_interval(study: Study, fit: Any) -> tuple[float, float]:
    """The range of tau / gamma over all pairs of rates within DROP of the maximum: its profile interval.

    The rates' own intervals are the sides of the box around those pairs. A spline fills in the box.
    """
    box = np.array([fit.intervals["tau"], fit.intervals["gamma"]])
    if not (np.isfinite(box).all() and box.all()):
        sys.exit("These swabs leave a rate's interval open, so the attack rate has none. Give more households.")
    taus, gammas = np.linspace(*np.log(box).T, 5).T
    models = [[study.model(*np.exp([x, y])) for y in gammas] for x in taus]
    heights = [[me.log_likelihood(model, *study.problem, method="exact") for model in row] for row in models]
    surface = interpolate.RectBivariateSpline(taus, gammas, heights, kx=4, ky=4)
    taus, gammas = np.linspace(*np.log(box).T, 1000).T
    ratios = np.exp(np.subtract.outer(taus, gammas))[surface(taus, gammas) >= fit.log_likelihood - DROP]
    return ratios.min(), ratios.max()


def by_the_papers_rule(study: Study, model: me.Model, strain: str) -> tuple[int, int, float]:
    """The contacts, the cases among them, and the cases that the model expects.

    A household counts if at the first visit only its index case was positive. A case is a contact who was negative
    then and positive later.
    """
    swabs = study.swabs.assign(positive=study.swabs["swine" if strain == "pandemic" else "qPCR"] > 0)
    contacts, cases, expected = 0, 0, 0.0
    for home, own in swabs.groupby("hhID"):
        first = own[own.visit == 1]
        if first.member[first.positive].tolist() != [0]:
            continue
        problem = model, nx.complete_graph(int(study.homes.familysize[home])), {"I": [0]}
        given = [study.test(row.day, row.member, row.positive) for row in first.itertuples()]
        before = me.log_likelihood(*problem, given, method="exact")
        contacts += own.member[own.member > 0].nunique()
        for member, later in own[(own.visit > 1) & own.member.isin(first.member[~first.positive])].groupby("member"):
            spared = [study.test(day, member, False) for day in later.day]
            cases += later.positive.any()
            expected -= np.expm1(me.log_likelihood(*problem, given + spared, method="exact") - before)
    return contacts, cases, expected


def analyse(name: str, study: Study) -> dict[str, Any]:
    fit = me.fit(study.model(tau=0.1, gamma=0.3), *study.problem, method="exact")
    print(f"\n{name}: {len(study.homes)} households. {fit.verdict}")
    for rate, estimate in fit.estimates.items():
        print("  {:<28}{:.4f} ({:.4f} to {:.4f})".format(f"{rate}, a day", estimate, *fit.intervals[rate]), flush=True)
    ratios = fit.estimates["tau"] / fit.estimates["gamma"], *ratio_interval(study, fit)
    found = {"model": fit.model, "attack rate": [attack_rate(study, ratio) for ratio in ratios], **fit.estimates}
    print("  contacts ever infected      {:.1%} ({:.1%} to {:.1%})".format(*found["attack rate"]))
    if name in PUBLISHED:
        contacts, cases, expected = by_the_papers_rule(study, fit.model, name)
        if contacts:
            found["expected"] = expected / contacts
            print(f"  paper's rule, expected      {expected / contacts:.1%}")
            print(f"  paper's rule, counted       {cases / contacts:.1%}, or {cases} of {contacts}")
        print("  published                   {:.0%} ({:.0%} to {:.0%})".format(*PUBLISHED[name]), flush=True)
    return found


def compare_measures(study: Study, model: me.Model, tau: float, works: float) -> Any:
    """What isolating the index cases, or masks, would avert in new outbreaks in such households.

    Both effects are assumed: isolation stops the share `works` of index cases altogether, and masks halve `tau`.
    """
    graph, start, _ = study.problem
    scenarios = {"nothing": (model, graph)}
    for day in DELAYS:
        scenarios[f"isolation on day {day}"] = model.with_pulses(me.Pulse(day, "I -> R", works, start["I"])), graph
    scenarios["masks"] = model.with_rates(tau=tau / 2), graph
    found = me.compare_scenarios(scenarios, start, me.Outcome("S -> I", HORIZON), method="gillespie", seed=1)
    print(f"\nIf isolation stops {works:.0%} of index cases, and masks halve tau. {found.verdict}")
    for name, row in found.table.iterrows():
        print(f"  {name:<28}{row.outcome:.1f} contacts infected, {row.averted:.1f} ± {row.averted_error:.2f} averted")
    return found


def draw_positives(axes: Any, study: Study, model: me.Model) -> None:
    """The share of swabs that are positive on each day, beside the model's. A dot grows with the number of swabs."""
    graph, start, _ = study.problem
    days = np.union1d(study.swabs.day, np.linspace(0, study.swabs.day.max(), 25))
    ill = me.evolve(model, graph, start, days, method="exact").marginals.sel(compartment="I")
    positive = ill * study.sensitivity + (1 - ill) * (1 - study.specificity)
    for colour, label, is_index in (("C0", "index cases", True), ("C1", "contacts", False)):
        axes.plot(days, positive.isel(node=[(k == 0) == is_index for _, k in graph]).mean("node"), color=colour)
        swabs = study.swabs[(study.swabs.member == 0) == is_index]
        by_day = (swabs.qPCR > 0).groupby(swabs.day).agg(["mean", "size"])
        axes.scatter(by_day.index, by_day["mean"], 5 + by_day["size"], color=colour, alpha=0.6, label=label)
    axes.set(xlabel="day", ylabel="share of swabs positive", title="Swabs, and the fitted model")
    axes.legend()


def draw_attack_rates(axes: Any, results: dict[str, dict[str, Any]]) -> None:
    for name, found in results.items():
        rows = [("model: ever infected", "C0", found["attack rate"])]
        rows += [("model: by the paper's rule", "C2", [found["expected"]] * 3)] if "expected" in found else []
        rows += [("published", "black", PUBLISHED[name])] if name in PUBLISHED else []
        for label, colour, shares in rows:
            middle, low, high = 100 * np.array(shares)
            axes.errorbar(middle, f"{name}, {label}", xerr=[[middle - low], [high - middle]], fmt="o", color=colour)
    axes.set(xlim=(0, None), xlabel="% of household contacts, with 95% intervals", title="Secondary attack rate")
    axes.invert_yaxis()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("households", type=Path, help="hchar_h.csv: a row a household, with the day of each visit")
    parser.add_argument("swabs", type=Path, help="home_pcr.csv: a row a person and visit")
    parser.add_argument("--sensitivity", type=float, default=Study.sensitivity, help="of a swab (default %(default)s)")
    parser.add_argument("--specificity", type=float, default=Study.specificity, help="likewise (default %(default)s)")
    parser.add_argument("--stages", type=int, default=Study.stages, help="of the infectious period (default 1)")
    parser.add_argument("--works", type=float, default=0.7, help="the chance that isolation works (default 0.7)")
    given = vars(parser.parse_args())
    if not 0 <= (works := given.pop("works")) <= 1:
        parser.error(f"--works is {works:g}. Give a chance from 0 to 1.")
    study = read_study(given.pop("households"), given.pop("swabs"), **given)
    parts = {"all": study} | {name: study.of_strain(name) for name in PUBLISHED}
    results = {name: analyse(name, part) for name, part in parts.items() if len(part.homes)}

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    draw_positives(left, study, results["all"]["model"])
    draw_attack_rates(right, results)
    Path("results").mkdir(exist_ok=True)
    figure.savefig(Path("results", "hong_kong.png"), dpi=120)

    measures = compare_measures(study, results["all"]["model"], results["all"]["tau"], works)
    measures.report(Path("results", "hong_kong.html"), title="Isolating index cases at home", time_unit="day")


if __name__ == "__main__":
    try:
        main()
    except me.InputError as error:
        sys.exit(str(error))
