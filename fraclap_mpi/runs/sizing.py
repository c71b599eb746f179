"""What a case needs, worked out without running it."""

from __future__ import annotations

from fraclap_mpi.grid.decomposition import Decomposition
from fraclap_mpi.operator.footprint import operator_bytes
from fraclap_mpi.runs.case import Case
from fraclap_mpi.solvers.memory import solver_bytes
from fraclap_mpi.solvers.settings import block_size


def memory_per_rank(case: Case, split: Decomposition) -> float:
    """The peak on the fullest rank, in bytes, beyond the interpreter's own."""
    return operator_bytes(split) + solver_bytes(
        split,
        case["equation"],
        case["alpha"],
        case.settings,
        eigenvalues=case["problem.count"] or 0,
        masked=case.is_masked,
        corrected=case["domain.boundary_correction"],
        exterior_data=case.has_exterior_data,
    )


def checkpoint_bytes(case: Case) -> int:
    """u, the solver's state, and the domain's mask."""
    state = {"poisson": 1, "eigen": block_size(case["problem.count"] or 0)}.get(case["equation"], 2)
    return case.mesh.size * (8 * (1 + state) + case.is_masked)
