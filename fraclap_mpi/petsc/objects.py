"""Starting PETSc, viewing its vectors as blocks, and destroying its objects."""

from __future__ import annotations

import atexit
import importlib.util
import math
import re
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from fraclap_mpi.errors import FraclapError, InputError
from fraclap_mpi.fields.field import Grid
from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.parallel.mpi import MPI

# A script's own flags, such as -h and -v, mean something else to PETSc.
_PETSC_FLAG = re.compile(r"-(ksp|pc|snes|eps|st|bv|mat|vec|log|options|memory)_")
_given_options: list[str] | None = None


def set_options(arguments: Sequence[str]) -> None:
    """Have PETSc start with these options, and not with those in `sys.argv`."""
    global _given_options
    _given_options = list(arguments)


def start(grid: Grid) -> Any:
    """The PETSc module, ready for vectors on this grid. Collective."""
    try:
        import petsc4py
    except ImportError as error:
        raise FraclapError(
            f"PETSc does not load ({error}). Run scripts/setup, or set PETSC_DIR."
        ) from None

    running = "petsc4py.PETSc" in sys.modules
    # Starting is collective, so ranks that start apart each make a PETSc world of their own.
    together = not grid.comm.allreduce(running, op=MPI.LOR)
    together &= grid.comm.size == MPI.COMM_WORLD.size
    if not running:
        options = _script_options() if _given_options is None else _given_options
        comm = MPI.COMM_WORLD if together else MPI.COMM_SELF
        petsc4py.init(["fraclap", "-no_signal_handler", *options], comm=comm)
        atexit.register(_finalize)
    from petsc4py import PETSc

    if np.dtype(PETSc.ScalarType) != np.float64:
        raise FraclapError(
            "This PETSc is not built for real doubles. Point PETSC_DIR to one that is."
        )
    return PETSc


def _finalize() -> None:
    """petsc4py does this after Python has gone, and crashes then on any shell left undestroyed."""
    sys.modules["petsc4py.PETSc"]._finalize()


def _script_options() -> list[str]:
    options, after_flag = [], False
    for word in sys.argv[1:]:
        is_flag = bool(_PETSC_FLAG.match(word))
        if is_flag or (after_flag and not re.match(r"-[-a-z]", word)):
            options.append(word)
        after_flag = is_flag
    return options


@contextmanager
def stage(grid: Grid, name: str) -> Iterator[None]:
    """A named stage in `-log_view`."""
    log_stage = start(grid).Log.Stage(f"fraclap {name}")
    log_stage.push()
    try:
        yield
    finally:
        log_stage.pop()


class PetscObjects:
    """Owns PETSc objects and destroys them on all ranks at once, as garbage collection cannot."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.PETSc = grid, start(grid)
        self.sizes = self.sizes_for(grid.local_shape)
        self._owned: list[Any] = []

    def manage(self, petsc_object: Any) -> Any:
        """Also for what a getter returns, since that handle keeps the object alive."""
        self._owned.append(petsc_object)
        return petsc_object

    def vector(self, block: Array, comm: MPI.Comm | None = None) -> Any:
        """A vector that shares the block's memory. Collective."""
        sizes, comm = (block.size, self.PETSc.DECIDE), comm or self.grid.comm
        return self.manage(self.PETSc.Vec().createWithArray(block.reshape(-1), sizes, comm=comm))

    def sizes_for(self, shape: tuple[int, ...]) -> tuple[int, int]:
        """A vector's local and whole size, where it holds a block or a stack of this shape."""
        whole = self.grid.size * math.prod(shape[: -self.grid.ndim])
        if whole > np.iinfo(self.PETSc.IntType).max:
            raise InputError(
                f"{whole:,} unknowns are more than this PETSc can count. Use one configured "
                "with --with-64-bit-indices."
            )
        return math.prod(shape), whole

    @contextmanager
    def reporting_bad_options(self) -> Iterator[None]:
        """Report what PETSc refuses as bad input, if the user gave it options."""
        try:
            yield
        except self.PETSc.Error as error:
            given = self.PETSc.Options().getAll()
            words = [w for key, value in given.items() for w in (f"-{key}", value) if w]
            options = shlex.join(word for word in words if word != "-no_signal_handler")
            if not options:
                raise
            cause = re.sub(r"^\[\d+\] *", "", str(error).strip().splitlines()[-1])
            raise InputError(
                f"PETSc refuses the options '{options}': {cause.rstrip('.')}. Check them against "
                "PETSc's manual. The matrix is a shell, so no method that needs its entries works."
            ) from None

    def __enter__(self) -> PetscObjects:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        # Any other error may be this rank's alone, and must reach the abort without waiting.
        if error is None or isinstance(error, FraclapError):
            while self._owned:
                self._owned.pop().destroy()


def read(vector: Any, shape: tuple[int, ...]) -> Array:
    """A view for a callback's input, which PETSc locks against writing."""
    return vector.getArray(readonly=True).reshape(shape)


def write(vector: Any, shape: tuple[int, ...]) -> Array:
    """A view for writing. PETSc drops its cached norms when the view is released."""
    return vector.getArray().reshape(shape)


def reason_name(reasons: Any, code: int) -> str:
    return next((name for name in dir(reasons) if getattr(reasons, name) == code), str(code))


def require_slepc() -> None:
    """Look without importing, which would start PETSc before it has its options."""
    if importlib.util.find_spec("slepc4py") is None:
        raise InputError(
            "Eigenvalues need SLEPc, and slepc4py is not installed. Run scripts/setup, or "
            "install the slepc4py that matches your petsc4py."
        )


def load_slepc() -> Any:
    """Import SLEPc. PETSc must have been started with its options first."""
    from slepc4py import SLEPc

    return SLEPc
