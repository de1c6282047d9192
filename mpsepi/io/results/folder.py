"""A folder of results, in which earlier ones are replaced together or not at all.

A scratch folder holds the files to come in `new`, copies of those that they replace in `old`, and a journal while they
move. A move that did not end is undone from these: by its own run or, after a forced kill, by the next.
"""

import contextlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from mpsepi.errors import InputError
from mpsepi.io.results.summaries import SUMMARY
from mpsepi.system.scratch import scratch
from mpsepi.system.signals import uninterrupted

_JOURNAL = "moving.json"


def check_writable(folder: Path, names: tuple[str, ...], keep: tuple[Path, ...]) -> None:
    """Find out before a long run, and without leaving anything behind, whether its results can be written."""
    for name in names:
        if (folder / name).resolve() in [path.resolve() for path in keep]:
            raise InputError(f"The result {folder / name} would overwrite the input file. Choose another --out.")
        if (folder / name).is_dir():
            raise InputError(
                f"{folder / name} is a folder, so the result cannot be written there. Choose another --out."
            )
    try:
        if folder.is_dir():
            with _scratch(folder):  # Also puts right what a killed run has left.
                return
        tempfile.TemporaryFile(dir=next(path for path in (folder, *folder.absolute().parents) if path.exists())).close()
    except OSError as cause:
        raise InputError(f"Results cannot be written to {folder} ({cause.strerror}). Choose another --out.") from None


@contextlib.contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """An empty folder to write into. Its files move to `folder` only once all are whole; other files there stay."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _scratch(folder) as work:
            (work / "new").mkdir()
            yield work / "new"
            with uninterrupted():
                try:
                    _move_in(work)
                finally:
                    _put_back(work)
    except OSError as cause:
        raise InputError(
            f"Results could not be written to {folder} ({cause.strerror or cause}). Earlier ones are unchanged."
        ) from None


def _scratch(folder: Path) -> contextlib.AbstractContextManager[Path]:
    return scratch(folder, "results", lambda path: path.mkdir(0o700), _undo_unfinished_move)


def _move_in(work: Path) -> None:
    new, old, folder = work / "new", work / "old", work.parent
    names = sorted((file.name for file in new.iterdir()), key=lambda name: name == SUMMARY)
    old.mkdir()
    for name in names:
        _sync(new / name)
        if (folder / name).exists():
            _sync(shutil.copyfile(folder / name, old / name))
            shutil.copystat(folder / name, old / name)
    journal = {name: {"stamp": _stamp(new / name), "replaces": (old / name).exists()} for name in names}
    (draft := work / "draft").write_text(json.dumps(journal))
    _sync(draft)
    draft.replace(work / _JOURNAL)
    for name in names:
        (new / name).replace(folder / name)
    (work / _JOURNAL).unlink()


def _put_back(work: Path) -> None:
    try:
        _undo_unfinished_move(work)
    except OSError as cause:
        raise InputError(
            f"Only some results could be written to {work.parent} ({cause.strerror or cause}). The files that they "
            f"replaced are in {work / 'old'}, and the next command that writes there puts them back."
        ) from None


def _undo_unfinished_move(work: Path) -> None:
    """A file that anybody has changed since it moved stays. This may itself be killed, and repeated."""
    try:
        journal = json.loads((work / _JOURNAL).read_text())
    except FileNotFoundError:
        return
    except ValueError as cause:
        raise OSError(f"{work / _JOURNAL} is damaged") from cause
    moved = [name for name in journal if not (work / "new" / name).exists()]
    for name in moved if len(moved) < len(journal) else ():
        earlier, target = work / "old" / name, work.parent / name
        if target.exists() and _stamp(target) == journal[name]["stamp"]:
            if earlier.exists():
                earlier.replace(target)
            elif not journal[name]["replaces"]:
                target.unlink()
    (work / _JOURNAL).unlink()


def _stamp(path: Path) -> list[int]:
    about = path.stat()
    return [about.st_size, about.st_mtime_ns]


def _sync(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())
