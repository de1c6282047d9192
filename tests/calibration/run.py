"""`make calibrate`: true over stated error, on seeded cases with known answers. It fails on a broken promise."""

import argparse
import functools
import multiprocessing
import os
import sys
import time
from concurrent import futures

import pandas as pd

from mpsepi.machine import cores
from tests.benchmarks.tables import head, row, small
from tests.calibration.questions import OF_MCMC, SHARES, Settings, findings, question_of

_QUANTILES = (0.1, 0.5, 0.9, 0.99, 1.0)


def _case(seed, settings):
    began = time.perf_counter()
    try:
        found, refusal = findings(seed, settings)
    except Exception as cause:
        raise RuntimeError(f"Case {seed} ended in an exception.") from cause
    about = {
        "seed": seed,
        "question": question_of(seed, settings.method).__name__,
        "seconds": time.perf_counter() - began,
    }
    return [about | vars(each) | {"asked": each.of_tolerance is not None} for each in found], refusal


def _ratio(value):
    return small(value) if value < 1e-3 else f"{value:.3g}" if value > 0.99 else f"{value:.2g}"


def _summary(name, table):
    """The quantiles leave out answers that are as good as their reference."""
    asked, ratios = table.of_tolerance[table.asked], table.ratio[table.ratio > 0]
    counts = (asked.notna().sum(), (asked > 1).sum()) if len(asked) else ("", "")
    row(name, len(table), *counts, (table.ratio > 1).sum(), *map(_ratio, ratios.quantile(_QUANTILES)))


def main():
    parser = argparse.ArgumentParser(prog="make calibrate FLAGS=...", description=__doc__)
    parser.add_argument("--method", default=Settings.method, help="passed to every function that takes one")
    parser.add_argument("--cases", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument(
        "--only", nargs="+", choices=[question.__name__ for question in {*SHARES, *OF_MCMC}], metavar="QUESTION"
    )
    parser.add_argument(
        "--tightest", type=float, default=Settings.tightest, help="the smallest tol; try 1e-2 to sample"
    )
    parser.add_argument("--time-limit", type=float, default=Settings.time_limit, help="seconds for each call")
    parser.add_argument("--jobs", type=int, default=cores())
    parser.add_argument("--csv", help="a file for every finding")
    flags = parser.parse_args()
    seeds = range(flags.first, flags.first + flags.cases)
    seeds = [seed for seed in seeds if not flags.only or question_of(seed, flags.method).__name__ in flags.only]
    ask = functools.partial(_case, settings=Settings(flags.method, flags.tightest, flags.time_limit))

    os.environ["OPENBLAS_NUM_THREADS"], rows, refusals = "1", [], {}
    with futures.ProcessPoolExecutor(flags.jobs, multiprocessing.get_context("spawn")) as pool:
        for seed, (found, refusal) in zip(seeds, pool.map(ask, seeds), strict=True):
            rows += found
            refusals |= {seed: refusal} if refusal else {}
            for each in found:
                if each["ratio"] > 1 or (each["of_tolerance"] or 0) > 1:
                    print("Case {seed}, {function}: {ratio:.3g} times its stated error".format(**each), flush=True)
    if not rows:
        sys.exit(f"No case was answered. {next(iter(refusals.values()), '')}")
    table = pd.DataFrame(rows).astype({"of_tolerance": float})
    if flags.csv:
        table.to_csv(flags.csv, index=False)
    print(f"\n{len(seeds):,} cases by {flags.method}, of which {len(refusals):,} were refused.")
    for seed, refusal in list(refusals.items())[:3]:
        print(f"Case {seed}: {refusal}")
    head("function", "answers", "converged", "outside `tol`", "outside `error`", "10%", "median", "90%", "99%", "worst")
    for name, part in table.groupby("function", sort=False):
        _summary(name, part)
    _summary("all", table)
    if len(broken := table.seed[table.of_tolerance > 1].unique()):
        sys.exit(f"Converged answers are outside their tolerance, in the cases {', '.join(map(str, broken))}.")


if __name__ == "__main__":
    main()
