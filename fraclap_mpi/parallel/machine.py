"""The machine's cores and memory, and the versions of what runs on it."""

from __future__ import annotations

import os
import platform
import resource
import sys
from collections.abc import Iterator
from pathlib import Path

# Where a memory group is, the files of its limit and its use, and the prefix of its statistics.
_CGROUP_V1 = ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
_CGROUP_V2 = ("/sys/fs/cgroup", "memory.max", "memory.current", "")


def format_bytes(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1024
    return f"{count:.3g} PiB"


def usable_cores() -> set[str]:
    """A name for each core that this process may use. Its hardware threads count as one."""
    pinned = hasattr(os, "sched_getaffinity")
    cpus = os.sched_getaffinity(0) if pinned else range(os.cpu_count() or 1)
    siblings = "/sys/devices/system/cpu/cpu{}/topology/thread_siblings_list"
    return {_text(siblings.format(cpu)) or str(cpu) for cpu in cpus}


def processor() -> str:
    return _entry("/proc/cpuinfo", "model name") or platform.machine()


def peak_memory() -> int:
    """The most bytes that this process has held."""
    # ru_maxrss is inherited from the parent at a fork, so Linux's own mark comes first.
    if mark := _entry("/proc/self/status", "VmHWM"):
        return int(mark.split()[0]) * 1024
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def available_memory() -> int:
    """The bytes that this node can still give, within the limits of a container or a job."""
    if free := _entry("/proc/meminfo", "MemAvailable"):
        return min([int(free.split()[0]) * 1024, *_cgroup_headroom()])
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def address_space_limit() -> float:
    """What `ulimit -v` allows this process, in bytes."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return float("inf") if limit == resource.RLIM_INFINITY else limit


def _cgroup_headroom() -> Iterator[int]:
    """For each group above this process, its limit less what it uses and cannot give back."""
    for line in _text("/proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root, limit_name, usage_name, prefix = _CGROUP_V1 if controllers else _CGROUP_V2
        for group in (Path(path), *Path(path).parents):
            limit, usage = (
                _text(f"{root}{group}/{name}").strip() for name in (limit_name, usage_name)
            )
            if limit.isdigit():
                counts = dict(
                    row.split()[:2] for row in _text(f"{root}{group}/memory.stat").splitlines()
                )
                cache = sum(
                    int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive")
                )
                yield max(int(limit) - max(int(usage or 0) - cache, 0), 0)


def _entry(path: str, key: str) -> str:
    lines = (line for line in _text(path).splitlines() if line.startswith(key))
    return next(lines, ":").split(":", 1)[1].strip()


def _text(path: str) -> str:
    try:
        return Path(path).read_text()
    except OSError:
        return ""
