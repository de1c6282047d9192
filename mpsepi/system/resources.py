"""How much memory and how many cores this process may use. It loads no numerical library.

Two kinds of limit apply. The machine, a cgroup and a worker's share count the pages that are written, and the penalty
is a kill. `ulimit -v` and `ulimit -d` count address space, written or not, and the penalty is a failed allocation.
NumPy raises MemoryError for that, but OpenBLAS and LLVM end the process, so some room is always kept for them.
"""

import contextlib
import errno
import math
import os
import sys
from collections.abc import Iterator
from typing import NamedTuple

import psutil

from mpsepi.errors import InputError, OutOfMemoryError, TooCostly, named
from mpsepi.system import cgroups

MIB = 2**20
HEADROOM = 256 * MIB  # For what no estimate counts: compiling, BLAS's buffers, libraries that load late.

_ROOM_FOR_THREADS = 1024 * MIB  # Each reserves a stack, an arena of malloc and a buffer of BLAS.
_ROOM_TO_LOAD, _OF_WHICH_CODE = 504 * MIB, 300 * MIB
_LACK_OF_MEMORY = ("can't start new thread", "failed to map segment", "cannot map zero-fill pages", "bad_alloc")


class Room(NamedTuple):
    """`where` names the limit, as the end of a sentence."""

    size: float
    where: str = ""


class Share(NamedTuple):
    """What one of several worker processes may use in all."""

    memory: float = math.inf
    cores: float = math.inf


_share = Share()


def keep_to(share: Share) -> None:
    global _share
    _share = share


def usable_cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(min(allowed, cgroups.cpu_quota() + 0.5, _share.cores)))


def cores() -> int:
    """How many threads may compute at once."""
    return usable_cores() if address_space().size >= _ROOM_FOR_THREADS else 1


def physical_memory() -> Room:
    """What can still be written to. Other processes draw on it too."""
    rooms = [Room(psutil.virtual_memory().available), Room(cgroups.memory_left(), " in this container or job (cgroup)")]
    if _share.memory < math.inf:
        rooms.append(Room(_share.memory - psutil.Process().memory_info().rss, " in this worker's share"))
    return min(rooms)


def address_space(code: float = 0) -> Room:
    """What can still be reserved; infinite without a limit. `ulimit -d` does not count so many bytes of `code`."""
    rooms = [Room(math.inf)]
    if sys.platform == "linux":  # Elsewhere these limits are absent, or count other things.
        import resource

        for kind, used, flag, exempt in (
            (resource.RLIMIT_AS, "vms", "-v", 0),
            (resource.RLIMIT_DATA, "data", "-d", code),
        ):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                taken = getattr(psutil.Process().memory_info(), used)
                rooms.append(Room(limit + exempt - taken, f" under ulimit {flag}"))
    return min(rooms)


def _free() -> Room:
    size, where = min(physical_memory(), address_space())
    return Room(max(0, size - HEADROOM, size / 2), where)


def free_memory() -> int:
    """The bytes that arrays may still take, under the tightest limit."""
    return int(_free().size)


def too_little_memory(what: str) -> str:
    """A sentence that names the tightest limit."""
    return f"{what} does not fit into the memory that is free{_free().where}."


def reservable_memory() -> int:
    """The bytes for an array that may stay mostly unwritten. Where that counts too, half is left for the others."""
    return int(min(free_memory(), max(0, address_space().size - HEADROOM / 2) / 2))


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse, before allocating, a request for `size` bytes that the machine cannot meet."""
    if size > (free := _free()).size:
        raise TooCostly(
            f"{what} needs {size / 2**30:.3g} GiB of memory, and {free.size / 2**30:.3g} GiB is free{free.where}. "
            + remedy
        )


def require_address_space(size: float, what: str, code: float = 0) -> None:
    """Refuse work in which a failed allocation would end the process."""
    if size > (left := address_space(code)).size:
        raise OutOfMemoryError(
            f"Too little memory is free{left.where}: {what} needs {math.ceil((size - left.size) / MIB):,} MiB more. "
            "Raise that limit."
        )


def require_room_to_load(spare: float = 0) -> None:
    """OpenBLAS reserves its buffers as it loads, and hangs or exits if it cannot."""
    if "scipy.linalg" not in sys.modules:
        require_address_space(_ROOM_TO_LOAD + spare, "loading the numerical libraries", code=_OF_WHICH_CODE)


@contextlib.contextmanager
def explaining_memory() -> Iterator[None]:
    """A lack of memory that no estimate foresaw becomes an InputError that names the limit."""
    try:
        yield
    except InputError:
        raise
    except Exception as cause:
        if not _is_lack_of_memory(cause):
            raise
        where = min(physical_memory(), address_space()).where
        raise OutOfMemoryError(
            f"Memory ran out{where}{f' ({cause})' if str(cause) else ''}. "
            f"Allow more memory, lower {named('max_bond')}, ask for fewer times, or use a smaller network."
        ) from cause


def _is_lack_of_memory(cause: BaseException) -> bool:
    if isinstance(cause, MemoryError) or (isinstance(cause, OSError) and cause.errno == errno.ENOMEM):
        return True
    return address_space().size < math.inf and any(words in str(cause) for words in _LACK_OF_MEMORY)
