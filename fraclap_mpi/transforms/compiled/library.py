"""Loads the builds of the C kernel that this processor can run, and counts their threads."""

from __future__ import annotations

import ctypes
import functools
import os
from pathlib import Path
from typing import Any

# The widths of SIMD vectors in bytes, widest first, with the names that users see.
WIDTHS = {64: "AVX-512", 32: "AVX2", 16: "128-bit vectors"}
# It must equal `interface_version` in c/kernel.c.
INTERFACE_VERSION = 3

_is_forked = False


@functools.cache
def load(precision: str, width: int) -> Any:
    """Load the kernel's build for a precision, "double" or "float", and a vector width.

    Return None if that build is missing or stale, as it may be after a `git pull`.
    """
    folder = Path(os.environ.get("FRACLAP_KERNELS") or Path(__file__).parent)
    try:
        build = ctypes.CDLL(str(next(folder.glob(f"_kernel_{precision}_{width}.*so"))))
        return build if build.interface_version() == INTERFACE_VERSION else None
    except (StopIteration, OSError, AttributeError):
        return None


def widths() -> list[int]:
    """The usable vector widths in bytes, widest first. There are none if no kernel was built."""
    baseline = load("double", 16)
    widest = baseline.widest_vector() if baseline else 0
    if (cap := os.environ.get("FRACLAP_VECTOR_BYTES", "")).isdigit():
        widest = min(widest, int(cap))
    supported = [width for width in WIDTHS if width <= widest]
    return [width for width in supported if load("double", width) and load("float", width)]


def thread_count() -> int:
    """How many threads the C code uses: OMP_NUM_THREADS or 1, at most this rank's processors."""
    wanted = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    baseline = load("double", 16)
    if _is_forked or not wanted.isdigit() or not baseline:
        return 1
    return max(1, min(int(wanted), int(baseline.usable_processors())))


def is_forked() -> bool:
    """Whether this process is a fork's child, which would wait for ever for OpenMP's threads."""
    return _is_forked


def _note_fork() -> None:
    """Record, in the child, that the process has been forked."""
    global _is_forked
    _is_forked = True


os.register_at_fork(after_in_child=_note_fork)
