"""Chooses what makes a grid's filters: the compiled kernel, or mpi4py-fft's FFTW."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from fraclap_mpi.errors import InputError, require_choice
from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.transforms import ENGINES, PLANNING_MODES, filters
from fraclap_mpi.transforms.compiled import filters as compiled
from fraclap_mpi.transforms.compiled import library, plans
from fraclap_mpi.transforms.planning import Planner, has_single_precision

NOT_BUILT = "Install a C compiler, and then fraclap-mpi again."


class Filter(Protocol):
    def apply(
        self,
        source: Array,
        target: Array,
        weight: Array | None = None,
        diagonal: Array | None = None,
    ) -> None:
        """target = weight·F(weight·source) + diagonal·source. The two may be the same array."""


class ShiftedFilter(Filter, Protocol):
    def set_shift(self, shift: float) -> None: ...


class Bank(Protocol):
    def add(
        self, source: Array, weight: Array | None, shares: Sequence[Array], total: Array
    ) -> None:
        """total += Σ_q shares_q·F_q(weight·source), with one forward transform."""


def is_compiled(engine: str, ndim: int, is_built: bool) -> bool:
    """The kernel's vectors run across lines, and in 1D there is only one."""
    return engine == "compiled" or (engine == "auto" and is_built and ndim > 1)


class Engine:
    """`name` is the one that runs, and `asked` what the user said. All methods are collective."""

    def __init__(self, grid: Grid, asked: str, planning: str) -> None:
        self.asked = require_choice("engine", asked, ENGINES)
        self.planning = require_choice("planning", planning, PLANNING_MODES)
        # The ranks exchange whole vectors, so on mixed nodes all take those of the oldest.
        own = library.widths()
        common = grid.comm.allreduce(sum(own), MPI.BAND)
        self._widths = [width for width in own if width & common]
        if self.asked == "compiled" and not self._widths:
            raise InputError(f'engine = "compiled", but the kernel is not built. {NOT_BUILT}')
        self.name = "compiled" if is_compiled(self.asked, grid.ndim, bool(common)) else "fftw"

    @property
    def has_single_precision(self) -> bool:
        return self.name == "compiled" or has_single_precision()

    def single_threaded_blas(self) -> AbstractContextManager[object]:
        """BLAS's idle threads spin on the cores that the kernel's need, and the other way round."""
        if self.name != "compiled" or library.thread_count() == 1:
            return nullcontext()
        from threadpoolctl import threadpool_limits

        limited: AbstractContextManager[object] = threadpool_limits(1, user_api="blas")
        return limited

    def convolution(
        self, grid: Grid, stencil: Array, dtype: DTypeLike = np.float64, once: bool = False
    ) -> Filter:
        """The Toeplitz matrix of this rank's block of a stencil. One used `once` is not tuned."""
        planner = Planner(grid, self.planning, once)
        if self.name == "compiled":
            return compiled.Convolution(grid, stencil, planner, dtype, self._widths)
        return filters.Convolution(grid, stencil, planner, dtype)

    def bank(self, grid: Grid, stencils: Iterable[Array]) -> Bank:
        planner = Planner(grid, self.planning)
        if self.name == "compiled":
            return compiled.Bank(grid, stencils, planner, self._widths)
        return filters.Bank(grid, stencils, planner)

    def sine_inverse(self, grid: Grid, stencil: Array, dtype: DTypeLike) -> ShiftedFilter:
        planner = Planner(grid, self.planning)
        if self.name == "compiled" and all(map(plans.takes_sine, grid.shape)):
            return compiled.SineInverse(grid, stencil, planner, dtype, self._widths)
        dtype = dtype if has_single_precision() else np.float64
        return filters.SineInverse(grid, stencil, planner, dtype)
