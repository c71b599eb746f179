"""What a case needs, worked out without running it."""

from __future__ import annotations

from fraclap_mpi.cases.case import Case
from fraclap_mpi.grid.decomposition import Decomposition
from fraclap_mpi.grid.geometry.shapes import Ellipsoid
from fraclap_mpi.operator.footprint import operator_bytes
from fraclap_mpi.solvers.memory import solver_bytes


def memory_per_rank(case: Case, split: Decomposition) -> float:
    """The peak on the fullest rank, in bytes, beyond the interpreter's own."""
    equation = case.equation()
    return operator_bytes(split, case["solver.engine"]) + solver_bytes(
        split,
        equation.fields_in_memory,
        case["alpha"],
        case.settings,
        case["solver.engine"],
        stepping=equation.is_stepped,
        masked=case.is_masked,
        corrected=case["domain.boundary_correction"],
        exterior_data=case.has_exterior_data,
        far_formula=callable(case.source("domain.far_field")),
        any_shape=case.is_masked and not isinstance(case.shape, Ellipsoid),
    )


def checkpoint_bytes(case: Case) -> int:
    """u, the solver's state, and the domain's mask."""
    return case.mesh.size * (8 * (1 + case.equation().fields_in_state) + case.is_masked)
