"""The eigenvalue problem (−Δ)^(α/2) u + V·u = λu, with u = 0 outside the domain."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from fraclap_mpi.domain.boundary_condition import ExteriorData
from fraclap_mpi.equations.base.docstrings import with_shared_entries
from fraclap_mpi.equations.base.identity import of_potential
from fraclap_mpi.equations.base.keys import POTENTIAL, Key
from fraclap_mpi.equations.base.problem import Problem
from fraclap_mpi.equations.base.results import Eigenpairs
from fraclap_mpi.equations.base.stationary import StationaryEquation
from fraclap_mpi.errors import InputError, require_integer
from fraclap_mpi.fields.field import Field
from fraclap_mpi.fields.sources import FieldSource
from fraclap_mpi.operator.laplacian import FractionalLaplacian, discrete_operator
from fraclap_mpi.petsc.objects import PetscObjects, require_slepc
from fraclap_mpi.petsc.settings import MAX_ITERATIONS, RTOL, SolverSettings
from fraclap_mpi.runs.identity import Identity
from fraclap_mpi.runs.output import Destination, request_for
from fraclap_mpi.runs.run import Run
from fraclap_mpi.solvers.linear.eigen import FIELDS_PER_VECTOR, EigenSolver, block_size
from fraclap_mpi.solvers.linear.no_flux import NoFluxEigenSolver


@with_shared_entries
def solve_eigen(
    A: FractionalLaplacian,
    count: int = 6,
    *,
    potential: FieldSource | None = None,
    rtol: float = RTOL,
    max_iterations: int = MAX_ITERATIONS,
    preconditioner: str = "auto",
    output: Destination = None,
) -> Eigenpairs:
    """Find the smallest eigenvalues of the operator, and their eigenfunctions.

    The problem in the domain, with u = 0 outside it or a no-flux boundary, is::

        (−Δ)^(α/2) u + V·u = λ·u.

    It is solved by SLEPc's LOBPCG, which finds every copy of a repeated eigenvalue. A problem
    with few nodes for its `count` is solved densely, which counts as one iteration.

    {field_like}

    Parameters
    ----------
    {A}
    count : int, default 6
        How many eigenvalues to find, counted with their multiplicity. It may be as large as the
        number of nodes in the domain.
    potential : field_like, optional
        The potential V. The default is 0.
    rtol : float, default 1e-8
        The bound on each pair's residual, relative to the size of its eigenvalue.
    {solver}
    {output}

    Returns
    -------
    Eigenpairs
        The eigenvalues ``values`` in increasing order, and the normalised ``functions``.

    {raises}

    Examples
    --------
    For α = 2 on (0, π), the eigenvalues are the squares of the whole numbers.

    >>> import math
    >>> import fraclap_mpi as fl
    >>> A = fl.FractionalLaplacian(fl.Grid([(0, math.pi)], n=200), alpha=2)
    >>> fl.solve_eigen(A, count=3).values.round(2).tolist()
    [1.0, 4.0, 9.0]
    """
    settings = SolverSettings(rtol, max_iterations, preconditioner)
    equation = Eigen(count, potential)
    return equation.solve(discrete_operator(A), settings, request_for(output), ExteriorData())


class Eigen(StationaryEquation[EigenSolver, Eigenpairs]):
    """The equation "eigen": (−Δ)^(α/2) u + V·u = λ·u."""

    name = "eigen"
    keys: ClassVar[Mapping[str, Key]] = {"problem.count": Key("integer", 6), **POTENTIAL}
    vanishes_outside = needs_symmetry = True
    sized_by = "count or n"

    def __init__(self, count: int, potential: FieldSource | None) -> None:
        self._given_potential = potential
        self.count = require_integer("count", count, least=1)
        self._estimate_memory(block_size(self.count))

    def check(self, unknowns: int) -> None:
        if self.count > unknowns:
            raise InputError(
                f"count = {self.count} needs at least as many nodes, and the domain has no more "
                f"than {unknowns}. Raise n, or lower count."
            )
        self._estimate_memory(min(block_size(self.count), unknowns))

    def _estimate_memory(self, vectors: int) -> None:
        """Count the fields for a block of so many vectors. The dense solver checks its own."""
        self.fields_in_state = vectors
        for_potential = 0 if self._given_potential is None else 6
        self.fields_in_memory = 4 + FIELDS_PER_VECTOR * vectors + for_potential

    def prepare(self, problem: Problem) -> None:
        require_slepc()
        self._potential = problem.potential(self._given_potential)

    def identity(self, problem: Problem) -> Identity:
        return {**super().identity(problem), **of_potential(problem.grid, self._potential)}

    def make_solver(self, problem: Problem, objects: PetscObjects) -> EigenSolver:
        solver = NoFluxEigenSolver if problem.domain.is_closed else EigenSolver
        return solver(objects, problem.operator, self.count, self._potential, problem.settings)

    def current_field(self, solver: EigenSolver) -> Field:
        return solver.functions()[0]

    def result(self, problem: Problem, solver: EigenSolver) -> Eigenpairs:
        return Eigenpairs(solver.values, solver.functions(), solver.iterations, solver.residual)

    def store(self, run: Run, result: Eigenpairs) -> None:
        values = {"eigenvalues": result.values.tolist()}
        run.summary.statistics.update(values)
        functions = {"eigenfunctions": [u.local for u in result.functions]}
        run.finish({"u": result.functions[0]}, functions, values)

    def stored(self, problem: Problem, run: Run, fields: dict[str, Any]) -> Eigenpairs:
        summary = run.previous_summary
        functions = list(map(problem.field, fields["eigenfunctions"]))
        values = np.array(summary["eigenvalues"])
        return Eigenpairs(values, functions, summary["iterations"], summary["residual"])
