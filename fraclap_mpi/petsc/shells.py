"""Operators and preconditioners as PETSc shells, which work on PETSc's own memory."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.petsc import methods
from fraclap_mpi.petsc.objects import PetscObjects, readonly_view, writable_view
from fraclap_mpi.petsc.settings import SolverSettings

# A linear map that reads its first argument and writes its second: blocks, or stacks of blocks.
Apply = Callable[[Array, Array], None]


def shell_matrix(
    objects: PetscObjects,
    shape: tuple[int, ...],
    multiply: Apply,
    diagonal: Callable[[Array], None],
    is_symmetric: bool,
) -> Any:
    """Make a matrix-free PETSc matrix, for vectors whose local parts have this shape.

    `diagonal` fills such an array with the matrix's diagonal. Collective.
    """
    kind = _SymmetricShell if is_symmetric else _MatrixShell
    if is_symmetric and methods.chosen_method(objects, "cg") == "pipecgrr":
        kind = _ShellWithNorm
    shell = kind(shape, multiply, diagonal)
    Mat, sizes = objects.PETSc.Mat, objects.sizes_for(shape)
    matrix = objects.manage(Mat().createPython((sizes, sizes), shell, comm=objects.grid.comm))
    matrix.setUp()
    matrix.setOption(Mat.Option.SYMMETRIC, is_symmetric)
    matrix.assemble()
    return matrix


def uses_shell_preconditioner(objects: PetscObjects, pc: Any, settings: SolverSettings) -> bool:
    """Reset a PC to "none", and tell whether it is to get one of the package's preconditioners.

    It is not if the settings ask for none, or if PETSc's options name a `-pc_type`.
    """
    pc.setType("none")
    is_named = objects.PETSc.Options(pc.getOptionsPrefix()).hasName("pc_type")
    return settings.preconditioner != "none" and not is_named


def attach(objects: PetscObjects, pc: Any, shape: tuple[int, ...], precondition: Apply) -> None:
    """Make a PC apply the function `precondition`, on local parts of this shape."""
    pc.setType("python")
    pc.setPythonContext(_PreconditionerShell(objects, shape, precondition))


def configure_krylov(
    objects: PetscObjects, ksp: Any, settings: SolverSettings, method: str
) -> None:
    """Set up a KSP like `methods.configure`, for right-hand sides of any size."""
    methods.configure(objects, ksp, settings, method)
    methods.remove_absolute_threshold(objects, ksp, settings)


@dataclass
class _MatrixShell:
    """The Python context of a PETSc shell matrix. PETSc calls its methods by name."""

    shape: tuple[int, ...]
    multiply: Apply
    fill_diagonal: Callable[[Array], None]

    def mult(self, _matrix: Any, x: Any, y: Any) -> None:
        """Set y to the matrix times x."""
        self.multiply(readonly_view(x, self.shape), writable_view(y, self.shape))

    def getDiagonal(self, _matrix: Any, d: Any) -> None:
        """Set d to the matrix's diagonal."""
        self.fill_diagonal(writable_view(d, self.shape))


class _SymmetricShell(_MatrixShell):
    """The context of a shell matrix that is its own transpose."""

    multTranspose = _MatrixShell.mult


class _ShellWithNorm(_SymmetricShell):
    """The context for pipecgrr, which estimates its round-off from the matrix's norm."""

    def norm(self, matrix: Any, _kind: Any) -> float:
        """Estimate the largest row sum by twice the largest diagonal entry."""
        diagonal = matrix.getDiagonal()
        diagonal.abs()
        largest = diagonal.max()[1]
        diagonal.destroy()
        return float(2 * largest)


class _PreconditionerShell:
    """The Python context of a PETSc shell preconditioner, which also times it."""

    def __init__(self, objects: PetscObjects, shape: tuple[int, ...], precondition: Apply) -> None:
        self._timers, self._shape, self._precondition = objects.grid.timers, shape, precondition

    def apply(self, _pc: Any, x: Any, y: Any) -> None:
        """Set y to the preconditioner applied to x."""
        size = x.norm()  # cached by the Krylov method's own test
        source, target = readonly_view(x, self._shape), writable_view(y, self._shape)
        with self._timers.phase("preconditioner"):
            # `size` is a norm, and one that is 0, infinite or NaN cannot be scaled to 1.
            if 1e-14 < size < 1e14 or not 0 < size < math.inf:
                self._precondition(source, target)
            else:  # normalise a vector that single precision could not hold
                self._precondition(source / size, target)
                target *= size

    applyTranspose = apply
