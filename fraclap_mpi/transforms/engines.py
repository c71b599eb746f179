"""The interface of the two transform engines, the compiled kernel and FFTW, and their choice."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from fraclap_mpi.errors import InputError, require_choice
from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.mpi import MPI
from fraclap_mpi.transforms import ENGINES, PLANNING_MODES
from fraclap_mpi.transforms.compiled import library
from fraclap_mpi.transforms.compiled import matrices as compiled
from fraclap_mpi.transforms.compiled.workspace import Workspace
from fraclap_mpi.transforms.fftw import matrices as fftw
from fraclap_mpi.transforms.planning import Planner, has_single_precision
from fraclap_mpi.transforms.tucker import Entries

NOT_BUILT = "Install a C compiler, and then fraclap-mpi again."


class StructuredMatrix(Protocol):
    """A distributed matrix M that is applied by fast transforms, and never stored."""

    def apply(
        self, u: Array, out: Array, weight: Array | None = None, diagonal: Array | None = None
    ) -> None:
        """Compute out = weight·M(weight·u) + diagonal·u on this rank's block. Collective.

        `out` may be `u`. By default the weight is 1 and the diagonal is 0.
        """


class ShiftedSineInverse(StructuredMatrix, Protocol):
    """The inverse M = (shift·I + τ)⁻¹ of a matrix τ that the sine transform diagonalises."""

    def set_shift(self, shift: float) -> None:
        """Change the shift in (shift·I + τ)⁻¹. It is 0 at first."""


class ConvolutionBank(Protocol):
    """Several Toeplitz matrices T_q, whose products with one vector share its forward transform."""

    def add(self, u: Array, weight: Array | None, factors: Sequence[Array], total: Array) -> None:
        """Add Σ_q factors_q·T_q(weight·u) to `total`, for the Toeplitz matrices T_q. Collective."""


@dataclass(eq=False)
class TransformEngine(ABC):
    """A factory of matrices that are applied by fast transforms. Making one is collective.

    A `stencil` holds the entries t_m at the offsets m ≥ 0. It is even along each axis, and defines
    the Toeplitz matrix T_ij = t_|i−j|.
    """

    name: str  # the engine that runs
    asked: str  # the user's choice, which may be "auto"
    planning: str  # the mode of FFTW's planner

    @property
    def has_single_precision(self) -> bool:
        """Whether the engine can transform in single precision."""
        return True

    def single_threaded_blas(self) -> AbstractContextManager[Any]:
        """A context that limits BLAS to one thread, if the engine runs threads of its own."""
        return nullcontext()

    @abstractmethod
    def convolution(
        self, grid: Grid, stencil: Entries, dtype: DTypeLike = np.float64, once: bool = False
    ) -> StructuredMatrix:
        """Build the Toeplitz matrix of a stencil, to be applied by FFTs. Collective.

        If it is to be applied only `once`, FFTW spends no time on measuring plans.
        """

    @abstractmethod
    def bank(self, grid: Grid, stencils: Iterable[Entries]) -> ConvolutionBank:
        """Build several stencils' Toeplitz matrices, whose products share one forward FFT."""

    @abstractmethod
    def sine_inverse(self, grid: Grid, stencil: Entries, dtype: DTypeLike) -> ShiftedSineInverse:
        """Build (shift·I + τ)⁻¹, where τ approximates the stencil's Toeplitz matrix. Collective.

        The sine transform diagonalises τ. On lengths whose prime factors would make it slow, that
        transform is interpolated from a longer one, and is only approximate.
        """


class FftwEngine(TransformEngine):
    """The engine whose transforms are FFTW's."""

    @property
    def has_single_precision(self) -> bool:
        return has_single_precision()

    def convolution(
        self, grid: Grid, stencil: Entries, dtype: DTypeLike = np.float64, once: bool = False
    ) -> StructuredMatrix:
        return fftw.Convolution(grid, stencil, Planner(grid, self.planning, once), dtype)

    def bank(self, grid: Grid, stencils: Iterable[Entries]) -> ConvolutionBank:
        return fftw.ConvolutionBank(grid, stencils, Planner(grid, self.planning))

    def sine_inverse(self, grid: Grid, stencil: Entries, dtype: DTypeLike) -> ShiftedSineInverse:
        return fftw.SineInverse(grid, stencil, Planner(grid, self.planning), dtype)


@dataclass(eq=False)
class CompiledEngine(TransformEngine):
    """The engine whose transforms are the C kernel's. FFTW only computes the eigenvalues."""

    widths: list[int]  # the vector widths, in bytes, that every rank supports
    workspace: Workspace  # for the matrices on the grid that this engine was chosen for

    def single_threaded_blas(self) -> AbstractContextManager[Any]:
        # Idle BLAS threads spin on the cores that the kernel's threads need, and vice versa.
        if library.thread_count() == 1:
            return nullcontext()
        from threadpoolctl import threadpool_limits

        return threadpool_limits(1, user_api="blas")

    def convolution(
        self, grid: Grid, stencil: Entries, dtype: DTypeLike = np.float64, once: bool = False
    ) -> StructuredMatrix:
        planner, workspace = Planner(grid, self.planning, once), self._workspace(grid, once)
        return compiled.Convolution(grid, stencil, planner, dtype, self.widths, workspace)

    def bank(self, grid: Grid, stencils: Iterable[Entries]) -> ConvolutionBank:
        return compiled.ConvolutionBank(grid, stencils, Planner(grid, self.planning), self.widths)

    def sine_inverse(self, grid: Grid, stencil: Entries, dtype: DTypeLike) -> ShiftedSineInverse:
        planner, workspace = Planner(grid, self.planning), self._workspace(grid)
        return compiled.SineInverse(grid, stencil, planner, dtype, self.widths, workspace)

    def _workspace(self, grid: Grid, once: bool = False) -> Workspace | None:
        """The buffers for a matrix to share, or None if its own should be freed with it."""
        return self.workspace if grid is self.workspace.grid and not once else None


def is_compiled(engine: str, ndim: int, is_built: bool) -> bool:
    """Whether the user's choice of engine leads to the compiled kernel.

    "auto" takes FFTW in 1D, because the kernel's vectors run across lines, and there is only one.
    """
    return engine == "compiled" or (engine == "auto" and is_built and ndim > 1)


def choose_engine(grid: Grid, asked: str, planning: str) -> TransformEngine:
    """Check the user's choices of engine and planning, and return that engine. Collective."""
    asked = require_choice("engine", asked, ENGINES)
    planning = require_choice("planning", planning, PLANNING_MODES)
    # The ranks exchange whole vectors, so on mixed processors they keep the widths that all have.
    # The widths are powers of two, so their sum is a bit mask.
    common = grid.comm.allreduce(sum(library.widths()), MPI.BAND)
    widths = [width for width in library.WIDTHS if width & common]
    if not is_compiled(asked, grid.ndim, bool(widths)):
        return FftwEngine("fftw", asked, planning)
    if not widths:
        raise InputError(f'engine = "compiled", but the kernel is not built. {NOT_BUILT}')
    return CompiledEngine("compiled", asked, planning, widths, Workspace(grid))
