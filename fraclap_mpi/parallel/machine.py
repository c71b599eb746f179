"""What the operating system tells of this machine's processor, cores and memory."""

from __future__ import annotations

import os
import platform
import resource
import sys
from collections.abc import Iterator
from pathlib import Path

# For each version of Linux's control groups: where they are mounted, the files that hold a group's
# memory limit and usage, and the prefix of the keys in its memory.stat.
_CGROUP_V1 = ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
_CGROUP_V2 = ("/sys/fs/cgroup", "memory.max", "memory.current", "")
_FILE_CACHE_KEYS = ("active_file", "inactive_file")


def format_bytes(count: float) -> str:
    """Format a number of bytes with three digits and a binary unit, such as "1.5 GiB"."""
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1024
    return f"{count:.3g} PiB"


def usable_cores() -> set[str]:
    """Return a label for each core that this process may use. Its hardware threads count as one."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cpus = os.sched_getaffinity(0) if has_affinity else range(os.cpu_count() or 1)
    siblings = "/sys/devices/system/cpu/cpu{}/topology/thread_siblings_list"
    return {_read_or_empty(siblings.format(cpu)) or str(cpu) for cpu in cpus}


def processor() -> str:
    """Return the processor's model name, or its architecture if the name is unknown."""
    return _proc_entry("/proc/cpuinfo", "model name") or platform.machine()


def peak_memory() -> int:
    """Return the peak resident memory of this process, in bytes."""
    # ru_maxrss is inherited from the parent at a fork, so Linux's high-water mark is preferred.
    if peak := _proc_entry("/proc/self/status", "VmHWM"):
        return int(peak.split()[0]) * 1024
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def available_memory() -> int:
    """Return the bytes still free on this machine, within the limits of a container or a job."""
    if free := _proc_entry("/proc/meminfo", "MemAvailable"):
        return min([int(free.split()[0]) * 1024, *_cgroup_headroom()])
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def address_space_limit() -> float:
    """Return the bytes that `ulimit -v` allows this process, or infinity."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return float("inf") if limit == resource.RLIM_INFINITY else limit


def _cgroup_headroom() -> Iterator[int]:
    """Yield the bytes left under the memory limit of each control group that holds this process.

    The file cache counts as free, since the kernel can reclaim it.
    """
    for line in _read_or_empty("/proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root, limit_name, usage_name, prefix = _CGROUP_V1 if controllers else _CGROUP_V2
        for group in (Path(path), *Path(path).parents):
            limit = _read_or_empty(f"{root}{group}/{limit_name}").strip()
            if limit.isdigit():
                usage = int(_read_or_empty(f"{root}{group}/{usage_name}").strip() or 0)
                rows = _read_or_empty(f"{root}{group}/memory.stat").splitlines()
                statistics = dict(row.split()[:2] for row in rows)
                cache = sum(int(statistics.get(prefix + key, 0)) for key in _FILE_CACHE_KEYS)
                yield max(int(limit) - max(usage - cache, 0), 0)


def _proc_entry(path: str, key: str) -> str:
    """Return the value on the first line "key: value" of a file in /proc, or else ""."""
    lines = (line for line in _read_or_empty(path).splitlines() if line.startswith(key))
    return next(lines, ":").split(":", 1)[1].strip()


def _read_or_empty(path: str) -> str:
    """Return the text of a file, or "" if it cannot be read."""
    try:
        return Path(path).read_text()
    except OSError:
        return ""
