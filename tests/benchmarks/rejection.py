"""`make bench-evidence`: time to a posterior error of 1e-3, beside rejection sampling. Needs an idle machine."""

import warnings

import networkx as nx
import numpy as np
from scipy import stats

import mpsepi as me
from mpsepi.errors import duration
from tests.inference.outbreaks import simulate

LADDER, TIMES, TOL, OUTBREAKS, BATCH = nx.ladder_graph(50), [1, 2, 3], 1e-3, 3, 300_000
CASES = {
    "SIS, each node with 0.1": (me.SIS(1, 1), {"I": 0.1}, (1, 5, 10, 20, 30, 50)),
    "SIR, each node with 0.1": (me.SIR(1, 1), {"I": 0.1}, (30,)),
    "SIS, one unknown source": (me.SIS(1, 1), me.one_of("I"), (30,)),
}


def observed(model, initial, seed, count):
    """The compartments of distinct random nodes, each at a random one of the times, in one simulated outbreak."""
    random = np.random.default_rng(seed)
    infected = np.flatnonzero(random.random(100) < 0.1) if isinstance(initial, dict) else [random.integers(100)]
    course = simulate(LADDER, 1, 1, infected, TIMES, random, "R" if "R" in model.compartments else "S")
    picks = zip(random.integers(len(TIMES), size=100), random.permutation(100).tolist(), strict=True)
    return [(TIMES[k], node, course[k][node]) for k, node in picks][:count]


def measure(model, initial, seen):
    """Our seconds, the sampler's, and the evidence's probability.

    The sampler is timed on a batch, and scaled until it would keep enough runs for a largest standard error of TOL.
    The share that it keeps is our likelihood, and the batch must agree with that and with our posterior.
    """
    problem = model, LADDER, initial, seen, [0, *TIMES]
    post = me.infer(*problem, tol=TOL)
    with warnings.catch_warnings(action="ignore", category=me.AccuracyWarning):
        sampled = me.infer(*problem, method="gillespie", runs=BATCH, seed=0)
    share, kept = np.exp(post.log_likelihood), int(sampled.diagnostics.kept_runs)
    assert post.converged and stats.binomtest(kept, BATCH, share).pvalue > 1e-4
    assert abs(post.marginals - sampled.marginals).max() <= post.error + sampled.error
    runs = float((post.marginals * (1 - post.marginals)).max()) / TOL**2 / share
    return float(post.diagnostics.seconds), float(sampled.diagnostics.seconds) * runs / BATCH, share


def rounded(ratio):
    return f"{float(f'{ratio:.2g}'):,.10g}×" if ratio < 1e6 else f"{ratio:.0e}×".replace("e+0", "e").replace("e+", "e")


def main():
    for method in ("mps", "gillespie"):  # Compiles.
        me.infer(me.SIS(1, 1), LADDER, {"I": 0.1}, [(0.1, 0, "S")], tol=0.1, method=method)
    print("| case | observations | their probability | mpsepi | rejection | ratio | range |\n" + "|---" * 7 + "|")
    for name, (model, initial, counts) in CASES.items():
        for count in counts:
            rows = [measure(model, initial, observed(model, initial, seed, count)) for seed in range(OUTBREAKS)]
            rows.sort(key=lambda row: row[1] / row[0])
            (ours, theirs, share), ratios = rows[len(rows) // 2], [rounded(row[1] / row[0]) for row in rows]
            cells = name, count, f"{share:.1g}", duration(ours), duration(theirs), ratios[len(rows) // 2]
            print("|", " | ".join(map(str, cells)), f"| {ratios[0]} to {ratios[-1]} |", flush=True)


if __name__ == "__main__":
    main()
