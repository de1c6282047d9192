"""The limits that Linux's control groups put on this process, as containers and batch systems do.

A limit on any ancestor binds too. Version 1 mounts a tree for each controller, and version 2 one tree for all.
"""

import contextlib
import functools
import math
import os
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")

_SECONDS_A_SEARCH = 10  # Limits seldom change, so only the usage is read at every call.
_UNLIMITED = 2**60  # Version 1 writes a number near 2**63.
_RECLAIMABLE = {
    "memory.current": ("active_file", "inactive_file", "slab_reclaimable"),
    "memory.usage_in_bytes": ("total_active_file", "total_inactive_file"),
}


@dataclass(frozen=True)
class _MemoryLimit:
    size: float
    usage: Path

    def left(self) -> float:
        """The kernel drops cached files before it kills, so they do not count as used."""
        statistics = _statistics(self.usage.parent)
        cache = sum(statistics.get(name, 0) for name in _RECLAIMABLE[self.usage.name])
        return self.size - max(0, _number(self.usage, default=0) - cache)


def memory_left() -> float:
    """Bytes until the tightest limit is reached; infinite without one."""
    return min((limit.left() for limit in _memory_limits(PROCESS, _period())), default=math.inf)


def cpu_quota() -> float:
    """In cores; infinite without one."""
    return _cpu_quota(PROCESS, _period())


def _period() -> int:
    return int(time.monotonic() // _SECONDS_A_SEARCH)


@functools.lru_cache(maxsize=1)
def _memory_limits(process: Path, _period: int) -> list[_MemoryLimit]:
    limits = []
    for group in _groups(process, "memory"):
        # Above memory.high a process is not killed, but all but stopped.
        size = min(_number(group / "memory.max"), _number(group / "memory.high"))
        limits.append(_MemoryLimit(size, group / "memory.current"))
        inherited = _statistics(group).get("hierarchical_memory_limit", math.inf)  # Also from hidden ancestors.
        size = min(_number(group / "memory.limit_in_bytes"), inherited)
        limits.append(_MemoryLimit(size, group / "memory.usage_in_bytes"))
    return [limit for limit in limits if limit.size < _UNLIMITED]


@functools.lru_cache(maxsize=1)
def _cpu_quota(process: Path, _period: int) -> float:
    quotas = [math.inf]
    for group in _groups(process, "cpu"):
        words = _text(group / "cpu.max") or f"{_text(group / 'cpu.cfs_quota_us')} {_text(group / 'cpu.cfs_period_us')}"
        with contextlib.suppress(ValueError, ZeroDivisionError):
            quota, period = map(int, words.split())
            quotas.append(quota / period)
    return min(quota for quota in quotas if quota > 0)


def _groups(process: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's group and of its ancestors, as far as they are mounted."""
    own = {}
    for names, path in re.findall(r"^\d+:([^:\n]*):(.*)$", _text(process / "cgroup"), re.MULTILINE):
        if not names or controller in names.split(","):
            own["cgroup" if names else "cgroup2"] = PurePosixPath(path)
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for root, mount, kind, options in re.findall(mounts, _text(process / "mountinfo"), re.MULTILINE):
        if kind in own and (kind == "cgroup2" or controller in options.split(",")):
            top = _unescaped(root)
            # A container may have only its own group mounted, under a name that it cannot relate to the path.
            below = own[kind].relative_to(top).parts if own[kind].is_relative_to(top) else ()
            for depth in range(1 if ".." in below else len(below) + 1):
                yield Path(_unescaped(mount), *below[:depth])


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), path)


def _statistics(group: Path) -> dict[str, int]:
    words = _text(group / "memory.stat").split()
    return {name: int(value) for name, value in zip(words[::2], words[1::2], strict=False) if value.isdecimal()}


def _number(path: Path, default: float = math.inf) -> float:
    return int(text) if (text := _text(path).strip()).isdecimal() else default


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
