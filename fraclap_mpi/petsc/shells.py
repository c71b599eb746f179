"""Operators and preconditioners as PETSc shells, which work on PETSc's own memory."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.petsc.objects import PetscObjects, read, write
from fraclap_mpi.petsc.settings import SolverSettings

# From a source to its target: two blocks, or two stacks of them.
Apply = Callable[[Array, Array], None]

# The methods that can stop on the residual itself. Others keep their own norm.
_TRUE_NORM_METHODS = (
    "cg", "fcg", "pipecg", "groppcg", "cr", "gmres", "fgmres", "lgmres", "gcr", "bcgs", "cgs",
    "richardson", "chebyshev",
)  # fmt: skip


def shell_matrix(
    objects: PetscObjects,
    shape: tuple[int, ...],
    multiply: Apply,
    diagonal: Callable[[Array], None],
    is_symmetric: bool,
) -> Any:
    """On vectors whose local parts have this shape. `diagonal` fills one with the entries."""
    shell = (_SymmetricShell if is_symmetric else _MatrixShell)(shape, multiply, diagonal)
    Mat, sizes = objects.PETSc.Mat, objects.sizes_for(shape)
    matrix = objects.manage(Mat().createPython((sizes, sizes), shell, comm=objects.grid.comm))
    matrix.setUp()
    matrix.setOption(Mat.Option.SYMMETRIC, is_symmetric)
    matrix.assemble()
    return matrix


def uses_shell_preconditioner(objects: PetscObjects, pc: Any, settings: SolverSettings) -> bool:
    """Whether a PC is to get our preconditioner. PETSc's options may name another."""
    pc.setType("none")
    is_named = objects.PETSc.Options(pc.getOptionsPrefix()).hasName("pc_type")
    return settings.preconditioner != "none" and not is_named


def attach(objects: PetscObjects, pc: Any, shape: tuple[int, ...], precondition: Apply) -> None:
    pc.setType("python")
    pc.setPythonContext(_PreconditionerShell(objects, shape, precondition))


def configure_krylov(
    objects: PetscObjects, ksp: Any, settings: SolverSettings, method: str
) -> None:
    """On the unpreconditioned residual where possible, and unless PETSc's options differ."""
    ksp.setType(method)
    if objects.PETSc.Options().getString("ksp_type", method) in _TRUE_NORM_METHODS:
        ksp.setNormType(objects.PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=settings.rtol, atol=0.0, divtol=1e100, max_it=settings.max_iterations)


class _MatrixShell:
    def __init__(
        self, shape: tuple[int, ...], multiply: Apply, diagonal: Callable[[Array], None]
    ) -> None:
        self._shape, self._multiply, self._diagonal = shape, multiply, diagonal

    def mult(self, _matrix: Any, x: Any, y: Any) -> None:
        self._multiply(read(x, self._shape), write(y, self._shape))

    def getDiagonal(self, _matrix: Any, d: Any) -> None:
        self._diagonal(write(d, self._shape))


class _SymmetricShell(_MatrixShell):
    multTranspose = _MatrixShell.mult


class _PreconditionerShell:
    def __init__(self, objects: PetscObjects, shape: tuple[int, ...], precondition: Apply) -> None:
        self._timers, self._shape, self._precondition = objects.grid.timers, shape, precondition

    def apply(self, _pc: Any, x: Any, y: Any) -> None:
        size = x.norm()  # cached by the Krylov method's own test
        source, target = read(x, self._shape), write(y, self._shape)
        with self._timers.phase("preconditioner"):
            if 1e-14 < size < 1e14 or not 0 < size < math.inf:
                self._precondition(source, target)
            else:  # out of single precision's range
                self._precondition(source / size, target)
                target *= size

    applyTranspose = apply
