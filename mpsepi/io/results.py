"""A run's files, written so that earlier results are replaced together or not at all."""

import contextlib
import csv
import hashlib
import itertools
import json
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

from mpsepi.errors import InputError
from mpsepi.io.layout import NUMBER
from mpsepi.solvers.run import Run

SUMMARY = "summary.json"


def write_marginals(run: Run, path: Path) -> None:
    """Rows of `time,node,compartment,probability`, with every digit of each number."""
    nodes = [_as_cell(label) for label in run.marginals.indexes["node"]]
    times = [int(time) if time.is_integer() else time for time in run.times.tolist()]
    keys = itertools.product(times, nodes, run.model.compartments)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", "node", "compartment", "probability"])
        writer.writerows((*key, float(value)) for key, value in zip(keys, run.marginals.values.flat, strict=True))


def _as_cell(label: Hashable) -> str:
    """A spreadsheet would run a label such as =1+1. A leading apostrophe keeps it text."""
    text = str(label)
    return (
        f"'{text}"
        if text.lstrip("'").startswith(("=", "+", "-", "@", "\t", "\r")) and not NUMBER.fullmatch(text)
        else text
    )


def write_summary(run: Run, inputs: Mapping[str, Any], folder: Path) -> None:
    """Written last. It holds the checksums of the other files in `folder`, which shows that they belong together."""
    counts, diagnostics = run.marginals.sum("node"), run.diagnostics
    summary = {
        "converged": run.converged,
        "error": run.error,
        "tol": run.tol,
        "advice": run.advice,
        "method": run.method,
        **inputs,
        "times": run.times.tolist(),
        "expected_counts": {name: counts.sel(compartment=name).values.tolist() for name in run.model.compartments},
        "diagnostics": {
            name: (variable.max("cut", initial=1) if "cut" in variable.dims else variable).values.tolist()
            for name, variable in diagnostics.items()
        },
        "sha256": {file.name: _checksum(file) for file in sorted(folder.iterdir())},
    }
    (folder / SUMMARY).write_text(json.dumps(summary, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def check_writable(folder: Path, names: tuple[str, ...], keep: Path) -> None:
    """Find out before a long run, and without leaving anything behind, whether its results can be written."""
    for name in names:
        if (folder / name).resolve() == keep.resolve():
            raise InputError(f"The result {folder / name} would overwrite the input file. Choose another --out.")
        if (folder / name).is_dir():
            raise InputError(
                f"{folder / name} is a folder, so the result cannot be written there. Choose another --out."
            )
    try:
        tempfile.TemporaryFile(dir=next(path for path in (folder, *folder.absolute().parents) if path.exists())).close()
    except OSError as cause:
        raise InputError(f"Results cannot be written to {folder} ({cause.strerror}). Choose another --out.") from None


@contextlib.contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """An empty folder to write into. Its files move to `folder` only once all are whole; other files there stay."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".mpsepi-", dir=folder) as scratch:
            new, old = Path(scratch, "new"), Path(scratch, "old")
            new.mkdir()
            old.mkdir()
            yield new
            with _uninterrupted():
                _move_in(new, old, folder)
    except OSError as cause:
        raise InputError(
            f"Results could not be written to {folder} ({cause.strerror or cause}). Earlier ones are unchanged."
        ) from None


def _move_in(new: Path, old: Path, folder: Path) -> None:
    names, moved = sorted((file.name for file in new.iterdir()), key=lambda name: name == SUMMARY), []
    for name in names:
        with (new / name).open("rb+") as file:
            os.fsync(file.fileno())
        if (folder / name).exists():
            shutil.copy2(folder / name, old / name)
    try:
        for name in names:
            (new / name).replace(folder / name)
            moved.append(name)
    except OSError:
        for name in moved:
            if (old / name).exists():
                (old / name).replace(folder / name)
            else:
                (folder / name).unlink()
        raise


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C and a polite kill wait until the block has ended."""
    waiting: list[int] = []
    held = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, lambda number, _: waiting.append(number)) for number in held}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        for received in waiting:
            signal.raise_signal(received)
