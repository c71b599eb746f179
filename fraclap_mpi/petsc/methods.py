"""What each of PETSc's Krylov methods needs, so that any that suits the matrix can be chosen."""

from __future__ import annotations

import math
from typing import Any

from fraclap_mpi.petsc.objects import PetscObjects
from fraclap_mpi.petsc.settings import SolverSettings

# The methods that can test convergence on the unpreconditioned residual. Others keep their default
# norm. cr is left out because PETSc 3.18 computes its unpreconditioned norm wrongly.
_UNPRECONDITIONED_NORM = (
    "cg", "fcg", "pipecg", "groppcg", "gmres", "fgmres", "lgmres", "gcr", "bcgs", "cgs",
    "richardson", "chebyshev",
)  # fmt: skip
# The methods that bear a preconditioner in single precision, which is not quite linear.
_FLEXIBLE = ("cg", "fcg", "fgmres", "gcr")
# The methods that take rᵀ·M·r below 1e-18 for a breakdown, whatever the size of the problem.
_WITH_THRESHOLD = ("minres", "symmlq")


def chosen_method(objects: PetscObjects, default: str) -> str:
    """Return the method that the option `-ksp_type` names, or else the default."""
    return str(objects.PETSc.Options().getString("ksp_type", default))


def needs_double_precision(objects: PetscObjects) -> bool:
    """Tell whether the options name a method that stalls if the preconditioner is in float32."""
    return chosen_method(objects, "cg") not in _FLEXIBLE


def configure(objects: PetscObjects, ksp: Any, settings: SolverSettings, method: str) -> None:
    """Set a KSP's method and tolerances, with the unpreconditioned norm where it has one.

    PETSc's options can override them later.
    """
    ksp.setType(method)
    if chosen_method(objects, method) in _UNPRECONDITIONED_NORM:
        ksp.setNormType(objects.PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=settings.rtol, atol=0.0, divtol=1e100, max_it=settings.max_iterations)


def remove_absolute_threshold(objects: PetscObjects, ksp: Any, settings: SolverSettings) -> None:
    """If the options name a method with an absolute threshold, run it on normalised vectors.

    `ksp` becomes a shell around a second KSP, to which the options apply. It starts from 0.
    """
    if (method := chosen_method(objects, ksp.getType())) not in _WITH_THRESHOLD:
        return
    inner = objects.manage(objects.PETSc.KSP().create(objects.grid.comm))
    configure(objects, inner, settings, method)
    pc = objects.manage(ksp.getPC())
    inner.setPC(pc)
    ksp.setOptionsPrefix("normalising_")
    pc.setOptionsPrefix(None)  # it has inherited the prefix
    ksp.setType("python")
    ksp.setPythonContext(_NormalisingShell(inner, pc))


class _NormalisingShell:
    """The Python context of a KSP that scales b to bᵀ·M·b = 1, and hands it to `inner`."""

    def __init__(self, inner: Any, pc: Any) -> None:
        self._inner, self._pc = inner, pc

    def setFromOptions(self, _ksp: Any) -> None:
        """Apply PETSc's options to the inner method."""
        self._inner.setFromOptions()

    def view(self, _ksp: Any, viewer: Any) -> None:
        """Describe the inner method."""
        self._inner.view(viewer)

    def solve(self, ksp: Any, b: Any, x: Any) -> None:
        """Solve for x, to the tolerance that the outer KSP has been given."""
        scaled = b.copy()
        size = scaled.normalize()
        self._pc.apply(scaled, x)
        energy_norm = math.sqrt(abs(scaled.dot(x))) or 1.0
        scaled.scale(1 / energy_norm)
        self._inner.setTolerances(rtol=ksp.getTolerances()[0])
        self._inner.solve(scaled, x)
        scaled.destroy()
        x.scale(size * energy_norm)
        ksp.setIterationNumber(self._inner.getIterationNumber())
        ksp.setConvergedReason(self._inner.getConvergedReason())
