"""The time of a second start of `mpsepi run` on a tiny case, beside that of importing numba and xarray."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

RUN = "-m mpsepi run ring.csv --model SIR --tau 0.3 --gamma 0.1 --infected 1 --times 1,2"
REPEATS = 9
# An installed package has its bytecode, as the rivals do. A checkout gets it at the first start.
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}


def seconds(arguments, folder):
    """On the clock, and of the processor."""
    before, began = os.times(), time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, env=ENVIRONMENT, check=True, capture_output=True)
    return time.perf_counter() - began, sum(os.times()[2:4]) - sum(before[2:4])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "ring.csv").write_text("1,2\n2,3\n3,4\n4,1\n")
        commands = RUN.split(), ["-c", "import numba, xarray"]
        rounds = [[seconds(each, folder) for each in commands] for _ in range(1 + REPEATS)]
    for name, (run, imports) in zip(("elapsed", "processor"), np.median(rounds[1:], axis=0).T, strict=True):
        print(f"{name}: {run:.2f} s against {imports:.2f} s, a ratio of {run / imports:.2f}")
