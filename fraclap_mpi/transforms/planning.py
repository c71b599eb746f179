"""FFTW's plans, the files that keep its wisdom between runs, and aligned arrays."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel import machine
from fraclap_mpi.storage import atomic, file_system

# The kinds of transform, as mpi4py-fft numbers them.
FORWARD, BACKWARD, REAL_TO_COMPLEX, COMPLEX_TO_REAL = -1, 1, -2, 2

# On fewer unknowns, measuring takes longer than most runs.
_LEAST_TO_MEASURE = 50_000
# A plan that took less than this came from the cache.
_MEASURED_SECONDS = 0.005
# The precisions whose cached wisdom this process has read.
_cache_loaded: set[str] = set()


@dataclass(frozen=True)
class Planner:
    """Makes FFTW's plans for a grid, and charges the time to that grid's timers."""

    grid: Grid
    mode: str  # time some candidates ("measure") or many ("patient"), or estimate ("repeatable")
    once: bool = False  # whether the plans serve only once, and so are not worth measuring

    def plan(self, source: Array, target: Array, kind: int) -> Any:
        """Plan the FFT of every row of `source` into `target`, and zero both arrays.

        Calling the plan runs it. That leaves `source` intact, unless it is complex-to-real.
        """
        from mpi4py_fft import fftw
        from mpi4py_fft.fftw.factory import fftlib

        is_worthwhile = not self.once and self.grid.size >= _LEAST_TO_MEASURE
        measure = is_worthwhile and self.mode != "repeatable"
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
        if measure and self.grid.comm.rank == 0 and perf_counter() - start > _MEASURED_SECONDS:
            _save_wisdom(library, _cache_file(precision))
        self.grid.timers.seconds["planning"] += perf_counter() - start
        source[...] = 0  # measuring writes into both
        target[...] = 0
        return plan


def has_single_precision() -> bool:
    """Whether mpi4py-fft has FFTW in single precision, which FFTW's default build lacks."""
    from mpi4py_fft.fftw.factory import fftlib

    return "F" in fftlib


def aligned(shape: Sequence[int], dtype: DTypeLike) -> Array:
    """An array of zeros that starts on a multiple of 64 bytes, which suits any SIMD vector."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.full(size + 64, 0, np.uint8)  # unlike np.zeros, this asks for huge pages
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _cache_file(precision: str) -> Path:
    """The path of FFTW's saved plans (wisdom) for this processor and a precision, "D" or "F"."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    processor = re.sub(r"\W+", "-", machine.processor())
    return home / "fraclap-mpi" / f"{processor}-{precision}.wisdom"


def _save_wisdom(library: Any, cache: Path) -> None:
    """Replace the cache file atomically by FFTW's current wisdom, if it can be written."""
    partial = atomic.partial_path(cache)
    with suppress(OSError):  # without a cache, the next run measures again
        cache.parent.mkdir(parents=True, exist_ok=True)
        if library.export_wisdom(os.fsencode(partial)):
            os.replace(partial, cache)
    file_system.discard(partial)
