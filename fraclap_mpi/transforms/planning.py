"""FFTW plans, and the cache that keeps measured ones between runs."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel import machine
from fraclap_mpi.storage import atomic, file_system

FORWARD, BACKWARD, REAL_TO_COMPLEX, COMPLEX_TO_REAL = -1, 1, -2, 2

# On fewer unknowns, measuring takes longer than most runs.
_LEAST_TO_MEASURE = 50_000
# A plan that took less than this came from the cache.
_MEASURED_SECONDS = 0.005
_cache_loaded: set[str] = set()


class Planner:
    """Times some of FFTW's plans ("measure") or many ("patient"), or estimates ("repeatable")."""

    def __init__(self, grid: Grid, mode: str, once: bool = False) -> None:
        """Plans that are used `once` are not worth measuring."""
        self._grid, self.mode, self._once = grid, mode, once

    def plan(self, source: Array, target: Array, kind: int, *, once: bool = False) -> Any:
        """A transform of every row, which leaves `source` intact unless it is complex-to-real."""
        from mpi4py_fft import fftw
        from mpi4py_fft.fftw.factory import fftlib

        once |= self._once
        measure = self.mode != "repeatable" and not once and self._grid.size >= _LEAST_TO_MEASURE
        precision, start = source.dtype.char.upper(), perf_counter()
        library = fftlib[precision]
        if measure and precision not in _cache_loaded:
            # The first plan starts FFTW's threads, which wipes any wisdom read before it.
            fftw.get_planned_FFT(source, target, (1,), kind, 1, (fftw.FFTW_ESTIMATE,), 1.0)
            library.import_wisdom(os.fsencode(_cache_file(precision)))
            _cache_loaded.add(precision)
        elif self.mode == "repeatable":  # an estimate would use what was measured earlier
            library.forget_wisdom()
            _cache_loaded.discard(precision)
        effort = fftw.FFTW_PATIENT if self.mode == "patient" else fftw.FFTW_MEASURE
        flags = (effort if measure else fftw.FFTW_ESTIMATE,)
        plan = fftw.get_planned_FFT(source, target, (1,), kind, 1, flags, 1.0)
        if measure and self._grid.comm.rank == 0 and perf_counter() - start > _MEASURED_SECONDS:
            _save(library, _cache_file(precision))
        self._grid.timers.seconds["planning"] += perf_counter() - start
        source[...] = 0  # measuring writes into both
        target[...] = 0
        return plan


def has_single_precision() -> bool:
    """FFTW's default build has none."""
    from mpi4py_fft.fftw.factory import fftlib

    return "F" in fftlib


def aligned(shape: Sequence[int], dtype: DTypeLike) -> Array:
    """Zeros, on a boundary that suits any vector."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.full(size + 64, 0, np.uint8)  # unlike np.zeros, this asks for huge pages
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _cache_file(precision: str) -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    processor = re.sub(r"\W+", "-", machine.processor())
    return home / "fraclap-mpi" / f"{processor}-{precision}.wisdom"


def _save(library: Any, cache: Path) -> None:
    partial = atomic.partial_path(cache)
    with suppress(OSError):  # without a cache, the next run measures again
        cache.parent.mkdir(parents=True, exist_ok=True)
        if library.export_wisdom(os.fsencode(partial)):
            os.replace(partial, cache)
    file_system.discard(partial)
