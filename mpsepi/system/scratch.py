"""Scratch files and folders that do not outlive their use, even if their process is killed.

A name says who made it: `.mpsepi-HOST-PID-RANDOM.KIND`. So a later run can tell whether the maker has died, without
locks, which a network disk may not share between hosts. Of another host's processes nothing is known, and what they
made counts as abandoned only when nothing in it has changed for a week.
"""

import contextlib
import functools
import hashlib
import os
import re
import shutil
import socket
import stat
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil

from mpsepi.system.signals import unwinding_on_termination

SECONDS_UNTIL_ABANDONED = 7 * 86400

_MANY_FILES = 1000
_in_use: set[str] = set()
_searched_once: set[tuple[Path, str]] = set()  # A store of many points is not listed again for each of them.


@contextlib.contextmanager
def scratch(
    folder: Path, kind: str, make: Callable[[Path], object], settle: Callable[[Path], object] = lambda _: None
) -> Iterator[Path]:
    """A new path in `folder`, which `make` creates. It is removed at the end, and dead runs' of its kind at the start.

    `settle` is called before each removal. If it raises OSError, the path stays for a later run.
    """
    with unwinding_on_termination(), _claimed(folder, kind, settle) as path:
        make(path)
        for other in _abandoned(path, kind):
            # Of two runs that find it, only one can rename it.
            with contextlib.suppress(OSError), _claimed(folder, kind, settle) as claimed:
                other.rename(claimed)
        yield path


@contextlib.contextmanager
def _claimed(folder: Path, kind: str, settle: Callable[[Path], object]) -> Iterator[Path]:
    path = folder / f".mpsepi-{_host()}-{os.getpid()}-{uuid.uuid4().hex[:12]}.{kind}"
    _in_use.add(path.name)
    try:
        yield path
    finally:
        with contextlib.suppress(OSError):
            settle(path)
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink()
        _in_use.discard(path.name)


def _abandoned(own: Path, kind: str) -> list[Path]:
    """Our own new path tells the disk's time, and who we are on that disk. Other users' paths are left alone."""
    if (own.parent, kind) in _searched_once:
        return []
    try:
        ours, beside = own.stat(), list(own.parent.iterdir())
    except OSError:
        return []
    if len(beside) > _MANY_FILES and kind == "part":
        _searched_once.add((own.parent, kind))
    found = []
    for path in beside:
        if maker := re.fullmatch(rf"\.mpsepi-([0-9a-f]{{12}})-([0-9]{{1,9}})-[0-9a-f]{{12}}\.{kind}", path.name):
            with contextlib.suppress(OSError):
                theirs = path.lstat()
                alike = theirs.st_uid == ours.st_uid and stat.S_IFMT(theirs.st_mode) == stat.S_IFMT(ours.st_mode)
                if alike and _has_ended(path, maker[1], int(maker[2]), ours.st_mtime):
                    found.append(path)
    return found


def _has_ended(path: Path, host: str, pid: int, now: float) -> bool:
    if host != _host():
        return now - max(each.lstat().st_mtime for each in (path, *path.rglob("*"))) > SECONDS_UNTIL_ABANDONED
    # A restarted container gives its process the same number again.
    return path.name not in _in_use if pid == os.getpid() else not psutil.pid_exists(pid)


@functools.cache
def _host() -> str:
    """The same for processes that can see each other. Two machines may have one name, and containers one machine."""
    try:
        life = Path("/proc/sys/kernel/random/boot_id").read_text() + str(Path("/proc/self/ns/pid").readlink())
    except OSError:
        life = str(psutil.boot_time() // 600)
    return hashlib.sha256(os.fsencode(socket.gethostname() + life)).hexdigest()[:12]
