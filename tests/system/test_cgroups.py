"""On mock files that are laid out as the kernel's are."""

import math
import os

import pytest

from mpsepi.errors import InputError
from mpsepi.system import cgroups, resources

GIB = 2**30
NO_LIMIT_IN_V1 = 9223372036854771712


@pytest.fixture
def mounted(tmp_path, monkeypatch):
    def mount(membership, root, kind, files):
        top, process = tmp_path / "cgroup fs", tmp_path / "self"
        for name, content in files.items():
            (top / name).parent.mkdir(parents=True, exist_ok=True)
            (top / name).write_text(f"{content}\n")
        process.mkdir()
        (process / "cgroup").write_text(f"{membership}\n")
        point = str(top).replace(" ", r"\040")
        lines = "22 1 8:1 / / rw - ext4 /dev/sda1 rw", f"30 22 0:26 {root} {point} rw,nosuid shared:4 - {kind}"
        (process / "mountinfo").write_text("\n".join(lines) + "\n")
        monkeypatch.setattr(cgroups, "PROCESS", process)
        return top

    return mount


V1, V2, CPU_V1 = "cgroup cgroup rw,memory", "cgroup2 cgroup2 rw", "cgroup cgroup rw,cpu,cpuacct"


def v2(folder, limit, used, statistics=""):
    return {f"{folder}memory.max": limit, f"{folder}memory.current": used, f"{folder}memory.stat": statistics}


def v1(folder, limit, used, statistics=""):
    names = "limit_in_bytes", "usage_in_bytes", "stat"
    return {f"{folder}memory.{name}": value for name, value in zip(names, (limit, used, statistics), strict=True)}


LAYOUTS = {
    "v2 in a namespace": ("0::/", "/", V2, v2("", 1000, 300), 700),
    "v2 ancestor": ("0::/job/step", "/", V2, v2("job/", 1000, 800) | v2("job/step/", "max", 100), 200),
    "v2 own": ("0::/job/step", "/", V2, v2("job/", 1000, 200) | v2("job/step/", 500, 100), 400),
    "v2 sibling": ("0::/job", "/", V2, v2("job/", "max", 100) | v2("other/", 10, 1), math.inf),
    "v2 high": ("0::/", "/", V2, v2("", 1000, 300) | {"memory.high": 500}, 200),
    "v2 cache": ("0::/", "/", V2, v2("", 1000, 990, "file 700\nshmem 100\nactive_file 200\ninactive_file 400"), 610),
    "v2 moved out of its namespace": ("0::/../other", "/", V2, v2("../other/", 10, 1), math.inf),
    "v1 ancestor": ("4:memory:/a/b\n0::/", "/", V1, v1("a/", 1000, 600) | v1("a/b/", NO_LIMIT_IN_V1, 100), 400),
    "v1 own group mounted": ("4:memory:/docker/abc", "/docker/abc", V1, v1("", 1000, 300), 700),
    "v1 below the mounted one": ("4:memory:/docker/abc/x", "/docker/abc", V1, v1("x/", 1000, 300), 700),
    "v1 unrelated root": ("4:memory:/", "/docker/abc", V1, v1("", 1000, 300), 700),
    "v1 hidden ancestor": ("4:memory:/", "/", V1, v1("", NO_LIMIT_IN_V1, 300, "hierarchical_memory_limit 900"), 600),
    "v1 cache": ("4:memory:/", "/", V1, v1("", 1000, 990, "total_active_file 200\ntotal_inactive_file 400"), 610),
    "v1 without a limit": ("4:memory:/", "/", V1, v1("", NO_LIMIT_IN_V1, 300), math.inf),
    "damaged": ("nonsense", "/", V2, v2("", "x", "y", "z"), math.inf),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_memory_limit_binds(mounted, layout):
    *files, left = LAYOUTS[layout]
    mounted(*files)
    assert cgroups.memory_left() == left


def test_a_system_without_cgroups_has_no_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "PROCESS", tmp_path / "absent")
    assert cgroups.memory_left() == cgroups.cpu_quota() == math.inf


def test_free_memory_follows_the_usage_and_a_refusal_names_the_cgroup(mounted):
    top = mounted("0::/", "/", V2, v2("", GIB, GIB // 4))
    assert resources.free_memory() == GIB // 2
    with pytest.raises(InputError, match=r"0\.5 GiB is free in this container or job \(cgroup\)\. Less\."):
        resources.require_memory(GIB, "This", "Less.")
    (top / "memory.current").write_text(str(2 * GIB))
    assert resources.free_memory() == 0


@pytest.mark.parametrize(
    ("membership", "kind", "files", "cores"),
    [
        ("0::/a/b", V2, {"a/cpu.max": "300000 100000", "a/b/cpu.max": "max 100000"}, 3),
        ("0::/", V2, {"cpu.max": "10000 100000"}, 1),
        ("0::/", V2, {"cpu.max": "max 100000"}, 8),
        ("3:cpu,cpuacct:/a", CPU_V1, {"a/cpu.cfs_quota_us": 200000, "a/cpu.cfs_period_us": 100000}, 2),
        ("3:cpu,cpuacct:/a", CPU_V1, {"a/cpu.cfs_quota_us": -1, "a/cpu.cfs_period_us": 100000}, 8),
    ],
)
def test_a_cpu_quota_limits_the_cores(mounted, monkeypatch, membership, kind, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    mounted(membership, "/", kind, files)
    assert resources.cores() == cores
