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

# Pass on only these prefixes, since PETSc would misread a script's own -h or -v.
_PETSC_FLAG = re.compile(r"-(ksp|pc|snes|eps|st|bv|mat|vec|log|options|memory)_")
_given_options: list[str] | None = None


def set_options(arguments: Sequence[str]) -> None:
    """Have PETSc start with these options, and not with those in `sys.argv`."""
    global _given_options
    _given_options = list(arguments)


def start(grid: Grid) -> Any:
    """Start PETSc if it is not running, and return its module. Collective on the grid's ranks."""
    try:
        import petsc4py
    except ImportError as error:
        message = f"PETSc does not load ({error}). Run scripts/setup, or set PETSC_DIR."
        raise FraclapError(message) from None

    running = "petsc4py.PETSc" in sys.modules
    # Starting PETSc is collective. Unless all ranks start it here, each does so on COMM_SELF.
    all_start_here = not grid.comm.allreduce(running, op=MPI.LOR)
    all_start_here &= grid.comm.size == MPI.COMM_WORLD.size
    if not running:
        options = _script_options() if _given_options is None else _given_options
        comm = MPI.COMM_WORLD if all_start_here else MPI.COMM_SELF
        petsc4py.init(["fraclap", "-no_signal_handler", *options], comm=comm)
        atexit.register(_finalize)
    from petsc4py import PETSc

    if np.dtype(PETSc.ScalarType) != np.float64:
        message = "This PETSc is not built for real doubles. Point PETSC_DIR to one that is."
        raise FraclapError(message)
    return PETSc


def _finalize() -> None:
    """Finalise PETSc while Python still runs.

    petsc4py would do so after the interpreter has gone, and crash on any shell left undestroyed.
    """
    sys.modules["petsc4py.PETSc"]._finalize()


def _script_options() -> list[str]:
    """Pick PETSc's flags and their values out of `sys.argv`."""
    options, after_flag = [], False
    for word in sys.argv[1:]:
        is_flag = bool(_PETSC_FLAG.match(word))
        if is_flag or (after_flag and not re.match(r"-[-a-z]", word)):
            options.append(word)
        after_flag = is_flag
    return options


@contextmanager
def stage(grid: Grid, name: str) -> Iterator[None]:
    """Log the enclosed work as a named stage of PETSc's `-log_view`."""
    log_stage = start(grid).Log.Stage(f"fraclap {name}")
    log_stage.push()
    try:
        yield
    finally:
        log_stage.pop()


class PetscObjects:
    """A context that owns PETSc objects, and destroys them when it ends. Collective.

    Destroying is collective, so it cannot be left to each rank's garbage collector.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid, self.PETSc = grid, start(grid)
        self.sizes_for(grid.local_shape)  # refuses a grid that is too large for PETSc
        self._owned: list[Any] = []

    def manage(self, petsc_object: Any) -> Any:
        """Take ownership of an object and return it. A getter's result needs this too."""
        self._owned.append(petsc_object)
        return petsc_object

    def vector(self, block: Array, comm: MPI.Comm | None = None) -> Any:
        """Make a PETSc vector that shares the block's memory. Collective."""
        sizes, comm = (block.size, self.PETSc.DECIDE), comm or self.grid.comm
        return self.manage(self.PETSc.Vec().createWithArray(block.reshape(-1), sizes, comm=comm))

    def sizes_for(self, shape: tuple[int, ...]) -> tuple[int, int]:
        """Return the local and global size of a vector that holds a block, or a stack of blocks."""
        total = self.grid.size * math.prod(shape[: -self.grid.ndim])
        if total > np.iinfo(self.PETSc.IntType).max:
            raise InputError(
                f"{total:,} unknowns are more than this PETSc can count. Use one configured "
                "with --with-64-bit-indices."
            )
        return math.prod(shape), total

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
        # Destroy only after success or a FraclapError, which all ranks share. After another
        # exception, a collective destroy could hang before MPI_Abort.
        if error is None or isinstance(error, FraclapError):
            while self._owned:
                self._owned.pop().destroy()


def readonly_view(vector: Any, shape: tuple[int, ...]) -> Array:
    """View a vector's local part as a read-only array, as a callback's locked input requires."""
    return vector.getArray(readonly=True).reshape(shape)


def writable_view(vector: Any, shape: tuple[int, ...]) -> Array:
    """View a vector's local part as a writable array. Releasing it clears PETSc's cached norms."""
    return vector.getArray().reshape(shape)


def reason_name(reasons: Any, code: int) -> str:
    """Return the name of a code in one of PETSc's `ConvergedReason` enumerations."""
    return next((name for name in dir(reasons) if getattr(reasons, name) == code), str(code))


def require_slepc() -> None:
    """Check that slepc4py is installed. Importing it would start PETSc without its options."""
    if importlib.util.find_spec("slepc4py") is None:
        raise InputError(
            "Eigenvalues need SLEPc, and slepc4py is not installed. Run scripts/setup, or "
            "install the slepc4py that matches your petsc4py."
        )


def load_slepc() -> Any:
    """Import SLEPc. PETSc must have been started with its options first."""
    from slepc4py import SLEPc

    return SLEPc
