"""A path of 100,000 through `mpsepi run`, from the start of the process to the last file, beside its own solve."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks.startup import seconds
from tests.benchmarks.tables import REPEATS, figure, head, row, span, times

NODES = 100_000
RUN = "-m mpsepi run {} --model SIS --tau 0.4 --gamma 1 --until 4 {}"
STARTS = {"One source": f"--infected {NODES // 2}", "1% infected": "--chance I=0.01"}


def measured(start, folder):
    """The seconds of the command and of its solve, and the bytes that it wrote."""
    shutil.rmtree(results := Path(folder, "results"), ignore_errors=True)
    elapsed, _ = seconds(RUN.format("path.csv", start).split(), folder)
    summary = json.loads((results / "summary.json").read_text())
    assert summary["converged"], summary["advice"]
    return elapsed, summary["diagnostics"]["seconds"], sum(file.stat().st_size for file in results.iterdir())


if __name__ == "__main__":
    head("a path of 100,000", "the command", "its solve", "ratio", "files")
    with tempfile.TemporaryDirectory() as folder:
        for name, size in (("short.csv", 100), ("path.csv", NODES)):
            Path(folder, name).write_text("".join(f"{k},{k + 1}\n" for k in range(size - 1)))
        seconds(RUN.format("short.csv", "--infected 50 --method mps").split(), folder)  # It compiles.
        for name, start in list(STARTS.items())[: None if "--long" in sys.argv else 1]:
            rounds = np.array([measured(start, folder) for _ in range(REPEATS)])
            (whole, solve, size), ratio = np.median(rounds, axis=0), np.median(rounds[:, 0] / rounds[:, 1])
            row(name, span(whole), span(solve), times(ratio), f"{figure(size / 1e6)} MB")
