"""Fast parallel solvers for the integral fractional Laplacian (−Δ)^(α/2).

Names load on first use, so importing the package starts neither MPI nor PETSc.
"""

from __future__ import annotations

import sys as _sys
from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from fraclap_mpi.errors import ConvergenceError, FraclapError, InputError, Interrupted, StorageError
from fraclap_mpi.moved_modules import MovedModules as _MovedModules
from fraclap_mpi.parallel.startup import prepare_process as _prepare_process
from fraclap_mpi.version import __version__ as __version__

if TYPE_CHECKING:
    from fraclap_mpi.cases.execute import run_case
    from fraclap_mpi.equations.allen_cahn import solve_allen_cahn
    from fraclap_mpi.equations.base.results import Eigenpairs, Evolution, Solution, Step
    from fraclap_mpi.equations.eigen import solve_eigen
    from fraclap_mpi.equations.poisson import solve_poisson
    from fraclap_mpi.equations.reaction_diffusion import solve_reaction_diffusion
    from fraclap_mpi.equations.schrodinger import solve_schrodinger
    from fraclap_mpi.equations.steady import solve_steady
    from fraclap_mpi.fields.field import Field, Grid
    from fraclap_mpi.files.fieldfile import FieldFile
    from fraclap_mpi.geometry.facets import Polygon
    from fraclap_mpi.geometry.shapes import Ball, Ellipsoid
    from fraclap_mpi.grid.noise import noise
    from fraclap_mpi.operator.laplacian import FractionalLaplacian
    from fraclap_mpi.runs.loading import load
    from fraclap_mpi.runs.output import Output
    from fraclap_mpi.solvers.linear.matrix import petsc_matrix

__all__ = [
    "Ball",
    "ConvergenceError",
    "Eigenpairs",
    "Ellipsoid",
    "Evolution",
    "Field",
    "FieldFile",
    "FraclapError",
    "FractionalLaplacian",
    "Grid",
    "InputError",
    "Interrupted",
    "Output",
    "Polygon",
    "Solution",
    "Step",
    "StorageError",
    "load",
    "noise",
    "petsc_matrix",
    "run_case",
    "solve_allen_cahn",
    "solve_eigen",
    "solve_poisson",
    "solve_reaction_diffusion",
    "solve_schrodinger",
    "solve_steady",
]

_MODULES = {
    "geometry.shapes": ("Ball", "Ellipsoid"),
    "geometry.facets": ("Polygon",),
    "fields.field": ("Field", "Grid"),
    "files.fieldfile": ("FieldFile",),
    "grid.noise": ("noise",),
    "operator.laplacian": ("FractionalLaplacian",),
    "equations.allen_cahn": ("solve_allen_cahn",),
    "equations.eigen": ("solve_eigen",),
    "equations.poisson": ("solve_poisson",),
    "equations.reaction_diffusion": ("solve_reaction_diffusion",),
    "equations.schrodinger": ("solve_schrodinger",),
    "equations.steady": ("solve_steady",),
    "cases.execute": ("run_case",),
    "runs.loading": ("load",),
    "runs.output": ("Output",),
    "equations.base.results": ("Eigenpairs", "Evolution", "Solution", "Step"),
    "solvers.linear.matrix": ("petsc_matrix",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(_import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_sys.meta_path.insert(0, _MovedModules())
_prepare_process()
