"""The operator and the preconditioner as PETSc shells, which work on PETSc's own memory."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fraclap_mpi.grid.mesh import Array
from fraclap_mpi.operator.laplacian import FractionalLaplacian, scheme_of
from fraclap_mpi.operator.scheme import Scheme
from fraclap_mpi.operator.sine import Preconditioner, SinePreconditioner
from fraclap_mpi.solvers.multigrid import multigrid
from fraclap_mpi.solvers.petsc import Objects
from fraclap_mpi.solvers.settings import Settings

# The methods that can stop on the residual itself. Others keep their own norm.
_TRUE_NORM_METHODS = (
    "cg", "fcg", "pipecg", "groppcg", "cr", "gmres", "fgmres", "lgmres", "gcr", "bcgs", "cgs",
    "richardson", "chebyshev",
)  # fmt: skip


def petsc_matrix(operator: FractionalLaplacian) -> Any:
    """The operator as a symmetric positive definite `petsc4py.PETSc.Mat`. Collective.

    A vector's local part is `field.local.ravel()`. Rows outside the domain hold only a diagonal
    entry. The caller destroys the matrix.
    """
    scheme = scheme_of(operator)
    return shell_matrix(Objects(scheme.grid), scheme, definite_diagonal(scheme))


def definite_diagonal(scheme: Scheme) -> Array | None:
    """D inside the domain. Outside, a value above A's spectrum keeps the matrix definite."""
    if scheme.domain.inside is None:
        return None
    inside = 0.0 if scheme.correction is None else scheme.correction
    return np.where(scheme.domain.inside, inside, 2 * scheme.centre)


def shell_matrix(
    objects: Objects, scheme: Scheme, diagonal: Array | None = None, factor: float = 1.0
) -> Any:
    """factor·K, with `diagonal` for D if it is given. Later changes to that array take effect."""
    shell = _MatrixShell(
        objects, scheme, scheme.correction if diagonal is None else diagonal, factor
    )
    Mat = objects.PETSc.Mat
    matrix = objects.own(Mat().createPython((objects.sizes,) * 2, shell, comm=scheme.grid.comm))
    matrix.setUp()
    matrix.setOption(Mat.Option.SYMMETRIC, True)
    matrix.assemble()
    return matrix


def attach_preconditioner(
    objects: Objects, pc: Any, scheme: Scheme, settings: Settings, shifted: bool = False
) -> Preconditioner | None:
    """Give a PC our preconditioner, unless PETSc's options name another."""
    masked = scheme.domain.inside is not None
    kind = settings.choose_preconditioner(scheme.alpha, min(scheme.grid.shape), masked, shifted)
    pc.setType("none")
    if kind == "none" or objects.PETSc.Options(pc.getOptionsPrefix()).hasName("pc_type"):
        return None
    with scheme.grid.timers.phase("setup"):
        chosen = multigrid(objects, scheme) if kind == "multigrid" else SinePreconditioner(scheme)
    pc.setType("python")
    pc.setPythonContext(_PreconditionerShell(objects, chosen))
    return chosen


def configure_krylov(objects: Objects, ksp: Any, settings: Settings) -> None:
    """Conjugate gradients on the unpreconditioned residual, unless PETSc's options differ."""
    method = objects.PETSc.Options().getString("ksp_type", "cg")
    ksp.setType("cg")
    if method in _TRUE_NORM_METHODS:
        ksp.setNormType(objects.PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=settings.rtol, atol=0.0, divtol=1e100, max_it=settings.max_iterations)


class _MatrixShell:
    def __init__(
        self, objects: Objects, scheme: Scheme, diagonal: Array | None, factor: float
    ) -> None:
        self._objects, self._scheme, self._diagonal = objects, scheme, diagonal
        self._factor = factor
        self.is_rough = False  # multiplies in single precision

    def mult(self, _matrix: Any, x: Any, y: Any) -> None:
        source, target = self._objects.read(x), self._objects.write(y)
        self._scheme.multiply(source, target, self._diagonal, self.is_rough)
        if self._factor != 1:
            y.scale(self._factor)

    multTranspose = mult

    def getDiagonal(self, _matrix: Any, d: Any) -> None:
        values = self._objects.write(d)
        values[...] = self._scheme.centre
        self._scheme.domain.restrict(values)
        if self._diagonal is not None:
            values += self._diagonal
        values *= self._factor


class _PreconditionerShell:
    def __init__(self, objects: Objects, preconditioner: Preconditioner) -> None:
        self._objects, self._preconditioner = objects, preconditioner

    def apply(self, _pc: Any, x: Any, y: Any) -> None:
        size = x.norm()  # cached by the Krylov method's own test
        source, target = self._objects.read(x), self._objects.write(y)
        with self._objects.grid.timers.phase("preconditioner"):
            if 1e-14 < size < 1e14 or not 0 < size < math.inf:
                self._preconditioner.apply(source, target)
            else:  # out of single precision's range
                self._preconditioner.apply(source / size, target)
                target *= size

    applyTranspose = apply
