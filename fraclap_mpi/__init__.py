"""Fast parallel solvers for the integral fractional Laplacian (−Δ)^(α/2).

A script makes a `Grid`, puts a `FractionalLaplacian` on it, and passes that to a solver:

>>> import fraclap_mpi as fl
>>> grid = fl.Grid([(-1, 1)], n=1000)
>>> A = fl.FractionalLaplacian(grid, alpha=1)
>>> u = fl.solve_poisson(A, f=1).u
>>> round(u(0.6), 2)  # the exact solution is sqrt(1 − x²)
0.8

The same script runs under ``mpirun``, where each rank holds one block of a 2D or 3D grid. A call
that is described as *collective* must then be made by every rank.

Grids and data
    `Grid`; `Field`, which acts like a NumPy array; `FieldFile`, for data in a file; `noise`.
The operator and its domain
    `FractionalLaplacian`, `petsc_matrix`; the shapes `Ball`, `Ellipsoid` and `Polygon`.
Stationary problems
    `solve_poisson` and `solve_steady` return a `Solution`, and `solve_eigen` `Eigenpairs`.
    `solve_ground_state` returns a `GroundState`.
Time-dependent problems
    `solve_reaction_diffusion`, `solve_allen_cahn` and `solve_schrodinger` return an `Evolution`,
    and can show each `Step` to an observer.
Runs on disk
    `Output` says what a solver writes, `load` opens it again, and `run_case` runs a case file, as
    the command ``fraclap run`` does.
Errors
    `InputError`, `ConvergenceError`, `StorageError` and `Interrupted` derive from `FraclapError`.

Only the names in ``__all__`` are public. They load on first use, so importing the package starts
neither MPI nor PETSc. The import does limit BLAS to one thread, unless the environment sets a
number, and sets ``sys.excepthook``, so that an uncaught error on one rank ends the whole job.
"""

import sys as _sys
from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from fraclap_mpi.moved_modules import MovedModules as _MovedModules
from fraclap_mpi.parallel.startup import prepare_process as _prepare_process
from fraclap_mpi.version import __version__ as __version__

# The public names, by the module that defines them. Each is imported on first use.
_MODULES = {
    "errors": ("ConvergenceError", "FraclapError", "InputError", "Interrupted", "StorageError"),
    "geometry.shapes": ("Ball", "Ellipsoid"),
    "geometry.facets": ("Polygon",),
    "fields.field": ("Field", "Grid"),
    "files.fieldfile": ("FieldFile",),
    "grid.noise": ("noise",),
    "operator.laplacian": ("FractionalLaplacian",),
    "equations.allen_cahn": ("solve_allen_cahn",),
    "equations.eigen": ("solve_eigen",),
    "equations.ground_state": ("GroundState", "solve_ground_state"),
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
_PUBLIC_NAMES = sorted(name for names in _MODULES.values() for name in names)

# Type checkers and editors run no code, so they need the same names as plain imports.
if TYPE_CHECKING:
    from fraclap_mpi.cases.execute import run_case as run_case
    from fraclap_mpi.equations.allen_cahn import solve_allen_cahn as solve_allen_cahn
    from fraclap_mpi.equations.base.results import Eigenpairs as Eigenpairs
    from fraclap_mpi.equations.base.results import Evolution as Evolution
    from fraclap_mpi.equations.base.results import Solution as Solution
    from fraclap_mpi.equations.base.results import Step as Step
    from fraclap_mpi.equations.eigen import solve_eigen as solve_eigen
    from fraclap_mpi.equations.ground_state import GroundState as GroundState
    from fraclap_mpi.equations.ground_state import solve_ground_state as solve_ground_state
    from fraclap_mpi.equations.poisson import solve_poisson as solve_poisson
    from fraclap_mpi.equations.reaction_diffusion import (
        solve_reaction_diffusion as solve_reaction_diffusion,
    )
    from fraclap_mpi.equations.schrodinger import solve_schrodinger as solve_schrodinger
    from fraclap_mpi.equations.steady import solve_steady as solve_steady
    from fraclap_mpi.errors import ConvergenceError as ConvergenceError
    from fraclap_mpi.errors import FraclapError as FraclapError
    from fraclap_mpi.errors import InputError as InputError
    from fraclap_mpi.errors import Interrupted as Interrupted
    from fraclap_mpi.errors import StorageError as StorageError
    from fraclap_mpi.fields.field import Field as Field
    from fraclap_mpi.fields.field import Grid as Grid
    from fraclap_mpi.files.fieldfile import FieldFile as FieldFile
    from fraclap_mpi.geometry.facets import Polygon as Polygon
    from fraclap_mpi.geometry.shapes import Ball as Ball
    from fraclap_mpi.geometry.shapes import Ellipsoid as Ellipsoid
    from fraclap_mpi.grid.noise import noise as noise
    from fraclap_mpi.operator.laplacian import FractionalLaplacian as FractionalLaplacian
    from fraclap_mpi.runs.loading import load as load
    from fraclap_mpi.runs.output import Output as Output
    from fraclap_mpi.solvers.linear.matrix import petsc_matrix as petsc_matrix
else:
    __all__ = _PUBLIC_NAMES


def __getattr__(name: str) -> Any:
    """Import a public name from the module that defines it."""
    for module, names in _MODULES.items():
        if name in names:
            return getattr(_import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*_PUBLIC_NAMES, "__version__"]


_sys.meta_path.insert(0, _MovedModules())
_prepare_process()
