"""Finds the kernel's builds that this processor runs."""

from __future__ import annotations

import ctypes
import functools
import os
from pathlib import Path
from typing import Any

# Of a vector, in bytes.
WIDTHS = {64: "AVX-512", 32: "AVX2", 16: "128-bit vectors"}
INTERFACE_VERSION = 2

_is_forked = False


@functools.cache
def load(precision: str, width: int) -> Any:
    """None where that build is missing, or is of other sources, as after a `git pull`."""
    folder = Path(os.environ.get("FRACLAP_KERNELS") or Path(__file__).parent)
    try:
        build = ctypes.CDLL(str(next(folder.glob(f"_kernel_{precision}_{width}.*so"))))
        return build if build.interface_version() == INTERFACE_VERSION else None
    except (StopIteration, OSError, AttributeError):
        return None


def widths() -> list[int]:
    """Widest first, and none if the package was installed without a compiler."""
    plain = load("double", 16)
    most = plain.widest_vector() if plain else 0
    if (cap := os.environ.get("FRACLAP_VECTOR_BYTES", "")).isdigit():
        most = min(most, int(cap))
    return [
        width
        for width in WIDTHS
        if width <= most and load("double", width) and load("float", width)
    ]


def thread_count() -> int:
    """As OMP_NUM_THREADS says, but no more than the processors that this rank may use."""
    wanted = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    plain = load("double", 16)
    if _is_forked or not wanted.isdigit() or not plain:
        return 1
    return max(1, min(int(wanted), int(plain.usable_processors())))


def is_forked() -> bool:
    """OpenMP's threads do not survive a fork, and the child would wait for them."""
    return _is_forked


def _note_fork() -> None:
    global _is_forked
    _is_forked = True


os.register_at_fork(after_in_child=_note_fork)
